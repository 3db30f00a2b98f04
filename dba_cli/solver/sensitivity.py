"""How large a chain of equations can make a true y or a true x, measured on the first stage and few scenarios.

The point's own y says little: a residual within the tolerance may have cut off a far vertex of the dual polyhedron.
So each right-hand side is moved by about a typical size, and each column is pushed off the bound that it is near.
The multipliers of the cheapest repair are such a vertex, if there is one. The dual side is the mirror image.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.solver.equations import PRIMAL, Mask, curved
from dba_cli.solver.repair import repair_prices
from dba_cli.solver.scaling import Scaled
from formats.problem import Point
from formats.varying import Floats, Varying, VaryingMatrix

# In typical sizes:
NEAR = 0.03
ORDINARY = 1e3  # the tests themselves allow for multipliers up to this
STEP = 100.0
FINES = ORDINARY * STEP ** np.arange(1, 8)  # for missing a row; each caps the multipliers
LEVEL, EXACTLY_LEVEL = 0.5, 1e-4  # along a ray no column's price rises by this

MORE_WORK = 10  # times as much, for multipliers that are not ordinary

Sample = tuple[tuple[int, int], ...]  # stages, the first stage first, each with one of its scenarios


@dataclass
class Budget:
    work: float  # in multiply-adds
    cut_short: Callable[[], object]
    spent: float = 0.0


class Probe:
    """The first stage and some scenarios as one LP, in typical sizes."""

    def __init__(self, scaled: Scaled, point: Point, sample: Sample) -> None:
        stages, parts, vectors, m, n = [], [], [], 0, 0
        for number, scenario in sample:
            stage, part, sizes = scaled.problem.stages[number], point[number], scaled.sizes[number]
            stage = stage.scenarios(slice(scenario, scenario + 1)) if stage.count > 1 else stage
            stages.append(stage)
            parts += [(m, 0, stage.coupling), (m, n, stage.matrix)]
            z = part.z[scenario] / sizes.weight[scenario]
            vectors.append((part.x[scenario], z, sizes.row, sizes.column, curved(stage)[0]))
            m, n = m + stage.m, n + stage.n
        x, z, row, column, is_curved = map(np.concatenate, zip(*vectors))
        b, c, lower, upper = (
            Varying.join([getattr(stage, name) for stage in stages]).dense()[0]
            for name in ("rhs", "cost", "lower", "upper")
        )
        unit = scaled.first.objective / column
        self.matrix = VaryingMatrix.assemble((m, n), parts).scaled(1 / row, unit).expanded(diagonal=True)
        self.b, self.c, self.below, self.above = b / row, c / column, (x - lower) / unit, (upper - x) / unit
        self.fixed = lower == upper
        # In any other dual equation z or the slope can give way.
        self.tight = np.flatnonzero((np.abs(z) < NEAR * column) & ~(is_curved | self.fixed))

    def multipliers(self, side: int, budget: Budget) -> Floats:
        """|y| for the rows, or |x| for the dual equations. They are too low if the work runs out.

        Large ones take a while to settle, and are infinite if that is cut short.
        """
        budget.spent += self.matrix.nnz
        below, above, tight, rows = self.below, self.above, self.tight, len(self.b)
        near_lower, near_upper = below <= np.minimum(above, NEAR), above < np.minimum(below, NEAR)
        if side == PRIMAL:
            ways = ~(np.array([near_upper, near_lower]) | self.fixed)
            return _repair(self.matrix, self.c, ways, np.zeros(rows), budget)
        z_sign = np.select([near_lower, near_upper], [1.0, -1.0], 1.0 * np.isinf(above) - np.isinf(below))
        x = np.zeros(len(below))
        x[tight] = _repair(self.matrix.T[tight], self.b, np.ones((2, rows), bool), z_sign[tight], budget)
        return np.minimum(x, below + above)


def _repair(M: sp.sparray, cost: Floats, ways: Mask, slack: Floats, budget: Budget) -> Floats:
    """`ways` says which columns may rise, and which may fall."""
    (m, n), rng = M.shape, np.random.default_rng(0)
    push = M @ ((1.0 * ways[0] - ways[1]) * rng.uniform(1, 2, n)) + slack * rng.uniform(1, 2, m)
    b = rng.uniform(-0.5, 0.5, m) - push
    # Equal costs would make the simplex method stall.
    cost = np.where(ways, rng.uniform(0.5, 1.5, n) + np.abs(cost), np.inf)

    def prices(fine: float, work: float) -> tuple[Floats, bool]:
        y, finished, spent = repair_prices(M, b, cost, slack, fine, work)
        budget.spent += spent
        return y, finished

    y, _ = prices(ORDINARY, budget.work)
    for fine in FINES:
        if np.abs(y).max(initial=0.0) < 0.99 * fine / STEP:
            break
        if budget.cut_short():
            return np.full(m, np.inf)
        earlier, (y, finished) = y, prices(fine, MORE_WORK * budget.work)
        if not finished:  # so the test for a ray would fail
            y, _ = prices(FINES[-1], MORE_WORK * budget.work)
            return np.minimum(np.abs(y), _reach(np.append(y, y @ M)))
        rise = y - earlier
        if _is_ray(rise, np.append(np.outer([1, -1], rise @ M)[ways], slack * rise).max(initial=0.0)):
            return np.abs(earlier - rise / (STEP - 1))
    return np.abs(y)


def _is_ray(rise: Floats, price_rise: float) -> bool:
    """Whether y only moves because some bounds cannot all be left, which amplifies nothing.

    Rounded entries in dependent rows tilt a ray a little. A chain may tilt as little, but it has links of all sizes.
    """
    small_links = (np.abs(rise) > LEVEL) & (np.abs(rise) < STEP)
    return price_rise < (EXACTLY_LEVEL if small_links.any() else LEVEL)


def _reach(values: Floats) -> float:
    """How far these sizes climb without a gap. A chain has links of all sizes, and a ray only large ones."""
    sizes = np.sort(np.append(np.maximum(np.abs(values), ORDINARY / STEP), ORDINARY / STEP))
    gaps = np.flatnonzero(sizes[1:] > STEP * sizes[:-1])
    return float(sizes[gaps[0] if len(gaps) else -1])
