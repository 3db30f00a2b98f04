"""How large a true y or a true x can be near a point, measured on the first stage and few scenarios.

The point's own y says little: a residual within the tolerance may have cut off a far vertex of the dual polyhedron.
So each right-hand side is moved by about a typical size, and each column is pushed off the bound that it is near.
The multipliers of the cheapest repair are such a vertex, if there is one. The dual side is the mirror image.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.solver.digits import digits, last_digit
from dba_cli.solver.equations import PRIMAL, Mask, curved
from dba_cli.solver.repair import repair_prices
from dba_cli.solver.scaling import Scaled
from formats.problem import Point, Stage
from formats.varying import Floats, Varying, VaryingMatrix

# In typical sizes:
NEAR = 0.03
ORDINARY = 1e3  # the tests themselves allow for multipliers up to this
BREAKDOWN = 1e6  # multipliers that outgrow the probe's own digits from here on count as beyond doubles

CANCELLED = 1e-12  # of its terms; a smaller sum is rounding
MORE_WORK = 20  # times as much, for multipliers that are large and still growing
USUAL_SAMPLE = 20  # scenarios


def distances(scaled: Scaled, point: Point, number: int, which: slice, stage: Stage) -> Floats:
    """Each column's least x − lower, upper − x and |z| in these scenarios, in typical sizes."""
    part, sizes = point[number].scenarios(which), scaled.sizes[number]
    each = (
        part.x - stage.lower.dense(),
        stage.upper.dense() - part.x,
        np.abs(part.z) / sizes.weight[which, None],
    )
    below, above, z = (values.min(axis=0) for values in each)
    unit = scaled.first.objective / sizes.column
    return np.array([below / unit, above / unit, z / sizes.column])


def most_unusual(group: Stage) -> int:
    """The scenario whose matrix entries are furthest from the usual ones, as ratios."""
    oddness = np.zeros(group.count)
    for values in (group.matrix.data.values, group.coupling.data.values):
        usual = np.median(values[:: 1 + group.count // USUAL_SAMPLE], axis=0)
        for which, _ in group.chunks() if len(usual) else ():
            sizes = np.abs(values[which]) + np.abs(usual)
            oddness[which] += (np.abs(values[which] - usual) / np.where(sizes > 0, sizes, 1.0)).sum(axis=1)
    return int(oddness.argmax())


class Sample(NamedTuple):
    """One scenario of a stage."""

    stage: int
    data: Stage
    distances: Floats

    @staticmethod
    def of(scaled: Scaled, point: Point, number: int, scenario: int) -> "Sample":
        which, stage = slice(scenario, scenario + 1), scaled.problem.stages[number]
        data = stage.scenarios(which) if stage.count > 1 else stage
        return Sample(number, data, distances(scaled, point, number, which, data))


class Probe:
    """The first stage and some scenarios as one LP, in typical sizes."""

    def __init__(self, scaled: Scaled, samples: list[Sample], work: float) -> None:
        """`work` limits each measurement, in multiply-adds. One that is cut short is too low."""
        stages, parts, m, n = [sample.data for sample in samples], [], 0, 0
        for stage in stages:
            parts += [(m, 0, stage.coupling), (m, n, stage.matrix)]
            m, n = m + stage.m, n + stage.n
        self.written = VaryingMatrix.assemble((m, n), parts)
        row, column, _ = map(np.concatenate, zip(*(scaled.sizes[sample.stage] for sample in samples)))
        b, c, lower, upper = (
            Varying.join([getattr(stage, name) for stage in stages]).dense()[0]
            for name in ("rhs", "cost", "lower", "upper")
        )
        unit = scaled.first.objective / column
        self.matrix = self.written.scaled(1 / row, unit).expanded(diagonal=True)
        self.b, self.c, self.width = b / row, c / column, (upper - lower) / unit
        self.curved = np.concatenate([curved(stage)[0] for stage in stages])
        self.distances = np.hstack([sample.distances for sample in samples])
        self.work, self.spent = work, float(self.matrix.nnz)

    def last_digit(self) -> float:
        """The share of its terms down to which a sum may cancel only because the entries were rounded for a file."""
        lengths = digits(self.written.data.dense()[0])
        return 10 * float(last_digit(1, np.zeros(len(lengths), np.int64), lengths)[0])

    def multipliers(self, side: int, cancelled: float) -> Floats:
        """|y| for the rows, or |x| for the dual equations."""
        below, above, z = self.distances
        near_lower, near_upper = below <= np.minimum(above, NEAR), above < np.minimum(below, NEAR)
        fixed, rows = self.width == 0, len(self.b)
        if side == PRIMAL:
            ways = ~(np.array([near_upper, near_lower]) | fixed)
            return self._repair(self.matrix, self.c, ways, np.zeros(rows), cancelled)
        # In any other dual equation z or the slope can give way.
        tight = np.flatnonzero((z < NEAR) & ~(self.curved | fixed))
        z_sign = np.select([near_lower, near_upper], [1.0, -1.0], 1.0 * np.isinf(above) - np.isinf(below))
        x = np.zeros(len(z))
        x[tight] = self._repair(
            self.matrix.T[tight], self.b, np.ones((2, rows), bool), z_sign[tight], cancelled
        )
        return np.minimum(x, self.width)

    def _repair(self, M: sp.sparray, cost: Floats, ways: Mask, slack: Floats, cancelled: float) -> Floats:
        """`ways` says which columns may rise, and which may fall."""
        (m, n), rng = M.shape, np.random.default_rng(0)
        push = M @ ((1.0 * ways[0] - ways[1]) * rng.uniform(1, 2, n)) + slack * rng.uniform(1, 2, m)
        # Equal costs would make the simplex method stall.
        cost = np.where(ways, rng.uniform(0.5, 1.5, n) + np.abs(cost), np.inf)
        b = rng.uniform(-0.5, 0.5, m) - push
        prices = repair_prices(M, b, cost, slack, cancelled, self.work)
        if prices.work >= self.work and np.abs(prices.y).max() > ORDINARY:
            prices = repair_prices(M, b, cost, slack, cancelled, MORE_WORK * self.work)
        self.spent += prices.work
        sizes = np.abs(prices.y)
        if prices.noisy and sizes.max() > BREAKDOWN:
            return sizes * max(1 / (np.finfo(float).eps * sizes.max()), 1.0)
        return sizes
