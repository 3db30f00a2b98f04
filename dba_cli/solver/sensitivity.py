"""How large a chain of equations can make a true y or a true x, measured on the first stage and few scenarios.

The point's own y says little: a residual within the tolerance may have cut off a far vertex of the dual polyhedron.
So each right-hand side is moved by about a typical size, and each column is pushed off the bound that it is near.
The multipliers of the cheapest repair are such a vertex, if there is one. The dual side is the mirror image.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.equations import PRIMAL, Mask
from dba_cli.solver.limits import Crowds
from dba_cli.solver.repair import repair_prices
from dba_cli.solver.scaling import Scaled

# In typical sizes:
ORDINARY = 1e3  # the tests themselves allow for multipliers up to this
STEP = 100.0
FINES = ORDINARY * STEP ** np.arange(1, 8)  # for missing a row; each caps the multipliers
LEVEL, EXACTLY_LEVEL = 0.5, 1e-4  # along a ray no column's price rises by this

SET_UP = 100.0  # multiply-adds of a probe, for each row and column
MORE_WORK = 10  # times as much, for multipliers that are not ordinary


@dataclass
class Budget:
    work: float  # in multiply-adds
    cut_short: Callable[[], object]
    spent: float = 0.0
    enough: bool = True


class Findings(NamedTuple):
    """For each LP."""

    harmful: Mask  # a multiplier amplifies its equation's error beyond 1
    masked: Mask  # limits of different members block each other, which may cut a chain short


def probe(scaled: Scaled, side: int, sample: list[Crowds], errors: Floats, budget: Budget) -> Findings:
    """Of several LPs: LP k has the k-th crowd of each part of the sample, and the first part is the first stage.

    A crowd has all limits of its members, so a repair of it serves each of them, and an alarm may hold for none.
    """
    matrix, b, c, width = _side_by_side(scaled, sample)
    count, (m, n) = len(b), matrix.shape
    rows, columns = np.repeat(np.arange(count), b.shape[1]), np.repeat(np.arange(count), c.shape[1])
    ways = _ways(scaled, sample)
    budget.spent += matrix.nnz + SET_UP * (m + n)
    if side == PRIMAL:
        ways = np.concatenate([ways, np.zeros((2, 2, m), bool)], axis=2)
        sizes, masked = _Repair(matrix, c.ravel(), ways, np.append(columns, rows), count).multipliers(budget)
    else:
        tight, sizes = np.flatnonzero(~ways[0].all(axis=0)), np.zeros(n)
        ways = np.concatenate([np.ones((2, 2, m), bool), ways[:, :, tight]], axis=2)
        repair = _Repair(matrix.T[tight], b.ravel(), ways, np.append(rows, columns[tight]), count)
        sizes[tight], masked = repair.multipliers(budget)
        sizes = np.minimum(sizes, np.tile(width, count))
    return Findings(np.max((sizes.reshape(count, -1) - ORDINARY) * errors > 1, axis=1, initial=False), masked)


def _side_by_side(scaled: Scaled, sample: list[Crowds]) -> tuple[sp.csr_array, Floats, Floats, Floats]:
    """The LPs' matrices along a diagonal, each one's b and c, and the widest boxes, all in typical sizes."""
    parts, b, c, vectors, m, n = [], [], [], [], 0, 0
    for crowds in sample:
        stage, sizes = scaled.problem.stages[crowds.stage], scaled.sizes[crowds.stage]
        leaders = crowds.leaders
        for start, matrix in (0, stage.coupling), (n, stage.matrix):
            parts.append((m, start, replace(matrix, data=matrix.data.scenarios(leaders))))
        b.append(stage.rhs.scenarios(leaders))
        c.append(stage.cost.scenarios(leaders))
        vectors.append((sizes.row, sizes.column, crowds.width))
        m, n = m + stage.m, n + stage.n
    row, column, width = map(np.concatenate, zip(*vectors))
    unit = scaled.first.objective / column
    whole = VaryingMatrix.assemble((m, n), parts).scaled(1 / row, unit).expanded(diagonal=True)
    return whole, Varying.join(b).dense() / row, Varying.join(c).dense() / column, width / unit


def _ways(scaled: Scaled, sample: list[Crowds]) -> Mask:
    """Which columns may rise and which may fall: in every member of their crowd, and in some."""
    stages = scaled.problem.stages
    limits = [np.unpackbits([part.some, part.every], axis=3, count=stages[part.stage].n) for part in sample]
    return np.asarray(np.concatenate(limits, axis=3).swapaxes(1, 2).reshape(2, 2, -1) == 0)


@dataclass
class _Repair:
    """Of `count` independent LPs. The masks and `owner` cover the columns of M, and then a slack for each row."""

    M: sp.sparray
    cost: Floats
    ways: Mask  # as `_ways` gives them
    owner: Ints
    count: int

    def multipliers(self, budget: Budget) -> tuple[Floats, Mask]:
        """Their sizes, and the LPs with a ray that some member lacks.

        They are too low if the work runs out. Large ones take a while to settle, and are infinite if that is cut short.
        """
        M, (m, n), rng = self.M, self.M.shape, np.random.default_rng(0)
        ways, loosest = self.ways
        away, owner = 1.0 * ways[0] - ways[1], self.owner[n:]
        push = away * rng.uniform(1, 2, n + m)
        b = rng.uniform(-0.5, 0.5, m) - (M @ push[:n] + push[n:])
        # Equal costs would make the simplex method stall.
        cost = np.where(ways[:, :n], rng.uniform(0.5, 1.5, n) + np.abs(self.cost), np.inf)

        def prices(fine: float, work: float) -> tuple[Floats, bool]:
            y, finished, spent = repair_prices(M, b * unsettled[owner], cost, away[n:], fine, work)
            budget.spent += spent
            budget.enough &= finished or spent < work
            return y, finished

        unsettled, masked = np.ones(self.count, bool), np.zeros(self.count, bool)
        y, _ = prices(ORDINARY, budget.work)
        sizes = np.abs(y)
        for fine in FINES:
            unsettled &= self._owns(owner[np.abs(y) >= 0.99 * fine / STEP])
            if not unsettled.any():
                break
            if budget.cut_short():
                return np.full(m, np.inf), masked
            rows = unsettled[owner]
            earlier, (y, finished) = y * rows, prices(fine, MORE_WORK * budget.work)
            if not finished:  # so the test for a ray would fail
                y, _ = prices(FINES[-1], MORE_WORK * budget.work)
                values = np.append(y @ M, y)
                for lp in np.flatnonzero(unsettled):
                    sizes[owner == lp] = np.minimum(np.abs(y[owner == lp]), _reach(values[self.owner == lp]))
                return sizes, masked | (unsettled & self._owns(self.owner[(ways != loosest).any(axis=0)]))
            rise = y - earlier
            ray = unsettled & self._is_ray(rise, ways)
            sizes[rows] = np.abs(np.where(ray[owner], earlier - rise / (STEP - 1), y))[rows]
            masked |= ray & ~self._is_ray(rise, loosest)
            unsettled &= ~ray
        return sizes, masked

    def _is_ray(self, rise: Floats, ways: Mask) -> Mask:
        """In which LPs y only moves because some bounds cannot all be left, which amplifies nothing.

        Rounded entries in dependent rows tilt a ray a little. A chain may tilt as little, but has links of all sizes.
        """
        links = (np.abs(rise) > LEVEL) & (np.abs(rise) < STEP)
        level = np.where(self._owns(self.owner[self.M.shape[1] :][links]), EXACTLY_LEVEL, LEVEL)
        price_rise = np.outer([1, -1], np.append(rise @ self.M, rise))
        return ~self._owns(self.owner[np.max(ways & (price_rise >= level[self.owner]), axis=0)])

    def _owns(self, owners: Ints) -> Mask:
        return np.bincount(owners, minlength=self.count) > 0


def _reach(values: Floats) -> float:
    """How far these sizes climb without a gap. A chain has links of all sizes, and a ray only large ones."""
    sizes = np.sort(np.append(np.maximum(np.abs(values), ORDINARY / STEP), ORDINARY / STEP))
    gaps = np.flatnonzero(sizes[1:] > STEP * sizes[:-1])
    return float(sizes[gaps[0] if len(gaps) else -1])
