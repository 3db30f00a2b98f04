"""The Newton system in double-double arithmetic, for problems that doubles cannot resolve.

Eliminating a block squares its condition number. With twice the digits, the regularisation can be so small
that the step sees rows that are dependent up to 1e-10.
"""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.newton import NewtonSystem
from dba_cli.solver.engines.interior.stage import BarrierStage
from dba_cli.solver.kernels.cache import Call
from dba_cli.solver.kernels.records import Direction, DoubleDouble, Pivoting
from dba_cli.solver.linsys.block_factors import by_rows, empty_factor
from dba_cli.solver.linsys.symbolic import Pattern
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.tiles import indices

LOST_PIVOT = 1e-8


def as_double_double(values: Floats) -> DoubleDouble:
    return DoubleDouble(values, np.zeros_like(values))


def exact_sum(parts: DoubleDouble, comm: Communicator) -> Floats:
    """Two rows that add up to what the shares, lanes and processes gathered. `parts` is left zero."""
    axes = (0, 2) if parts.high.ndim == 3 else (0,)
    terms = comm.total(np.prod([parts.high.shape[axis] for axis in axes]))
    # Multiples of this number's last digit add up without rounding, and what is left over is tiny.
    grid = 4 * terms * comm.max(np.abs(parts.high).max(axis=axes, keepdims=True))
    coarse = (parts.high + grid) - grid
    rows = np.stack([coarse.sum(axis=axes), (parts.high - coarse + parts.low).sum(axis=axes)])
    parts.high.fill(0.0)
    parts.low.fill(0.0)
    return comm.sum(rows)


class DoubleDoubleSystem(NewtonSystem):
    def __init__(self, first: BarrierStage, second: BarrierStage, comm: Communicator) -> None:
        super().__init__(first, second, comm, as_double_double)
        tiled, order = second.tiled, self.order
        self.theta, self.dy = as_double_double(second.theta), as_double_double(tiled.zeros(tiled.m))
        # The reduced system is quasi-definite, so any order of elimination will do.
        entries = sp.csr_array((np.ones(len(self.rows)), (self.rows, self.columns)), (order, order))
        pattern = Pattern(entries + sp.diags_array(entries.sum(axis=0), shape=entries.shape))
        self.position = np.argsort(pattern.order)
        # Entries are added in, so the two rows of the Schur complement's sum come one after the other.
        rows, columns = (
            self.position[np.concatenate([side, side[len(side) - len(self.linking) ** 2 :]])]
            for side in (self.rows, self.columns)
        )
        self.lower = rows >= columns
        self.places = indices(pattern.places(rows[self.lower], columns[self.lower]))
        self.plan = by_rows(pattern)
        self.substitute = np.where(pattern.order < self.A.shape[1], LOST_PIVOT, -LOST_PIVOT)
        self.factor = empty_factor(pattern, lambda size: as_double_double(np.zeros((1, size))))

    def factorise(self, delta: float) -> None:
        rule = Pivoting(shift=delta, threshold=1e-30, floor=delta, boost=1e-26)
        schur = exact_sum(self.factors.factorise(self.theta, rule), self.comm)
        size = len(self.linking)
        coarse, fine = (self.factors.mirrored(part) for part in schur)
        values = self._entries(delta, coarse)
        values = np.concatenate([values, fine.ravel() * self.mask[len(values) - size**2 :]])[self.lower]
        work = as_double_double(np.zeros((1, 2 * self.order)))
        Call(
            "arrow.factorise_entries", (self.plan, self.factor, self.places, values, self.substitute, work)
        ).take()

    def _arrow_solve(self, g: Floats, h: Floats, way: Direction, h_bar: Floats) -> tuple[Floats, Floats]:
        self._eliminate(self.theta, way.dx, h_bar, self.dy)
        link = exact_sum(self._link, self.comm) * self.free[self.linking]
        values = np.concatenate([np.concatenate([g, h]) * self.free, *link])
        places = indices(np.concatenate([self.position, np.tile(self.position[self.linking], 2)]))
        solution = as_double_double(np.zeros((1, self.order)))
        Call("arrow.solve_entries", (self.factor, places, values, solution)).take()
        high, low = solution.high[0, self.position], solution.low[0, self.position]
        self._substitute(self.theta, DoubleDouble(high[self.linking], low[self.linking]), way.dx, self.dy)
        way.dy[:] = self.dy.high
        return high[: len(g)], -high[len(g) :]
