"""The Newton system. Each block is eliminated, which leaves a system of the first stage's size:

Θ⁻¹dx̄ − B̄*dȳ = ḡ,   B dx + B̄ dx̄ + δ dȳ = h̄       in each block
H dx − A*dy − B*dȳ = g,   A dx + δ dy = h             in the first stage
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.stage import BarrierStage
from dba_cli.solver.kernels.records import (
    Array,
    Direction,
    Pivoting,
)
from dba_cli.solver.linsys.block_factors import BlockFactors, Precision
from dba_cli.solver.parallel.communicator import Communicator

DENSE_ORDER = 200  # up to here, or mostly filled by the Schur complement, the reduced system is dense


def vector(tiles: Floats) -> Floats:
    """The first stage's values: the first lane of its only tile."""
    return tiles[0, :, 0] if tiles.ndim == 3 else tiles[0]


def assign(tiles: Floats, values: Floats) -> None:
    tiles[0] = values[:, None] if tiles.ndim == 3 else values


class NewtonSystem:
    def __init__(
        self, first: BarrierStage, second: BarrierStage, comm: Communicator, precision: Precision = np.asarray
    ) -> None:
        self.first, self.second, self.comm = first, second, comm
        data, tiled = first.tiled.stage.data, second.tiled
        self.factors, self.linking = BlockFactors(tiled, precision), tiled.linking
        self.A = data.matrix.common
        self.off_diagonal = sp.csr_array((data.n, data.n))  # of Q; the kernels know its diagonal
        if data.quadratic is not None:
            self.off_diagonal = sp.csr_array(data.quadratic - sp.diags_array(data.quadratic.diagonal()))
        self.order = data.n + data.m
        self.free = np.concatenate([~first.fixed, np.ones(data.m, bool)]).astype(float)
        A, Q, size = self.A.tocoo(), self.off_diagonal.tocoo(), len(self.linking)
        diagonal = np.arange(self.order)
        self.rows = np.concatenate([Q.row, A.row + data.n, A.col, diagonal, np.repeat(self.linking, size)])
        self.columns = np.concatenate([Q.col, A.col, A.row + data.n, diagonal, np.tile(self.linking, size)])
        self.constant = np.concatenate([Q.data, A.data, A.data])
        self.mask = self.free[self.rows] * self.free[self.columns]
        self.dense = self.order <= DENSE_ORDER or 2 * size > self.order
        self.work = 2 * tiled.product_work + tiled.symbolic.solve_work
        self._work, self._link = (precision(tiled.scratch(rows)) for rows in (max(tiled.n, tiled.m), size))

    def _entries(self, delta: float, schur: Floats) -> Floats:
        """Of the reduced system, at `rows` and `columns`. A fixed column gets a row of the identity."""
        fixed = self.first.fixed
        self.hessian = 1 / np.where(fixed, 1.0, vector(self.first.theta))
        diagonal = np.concatenate([self.hessian, np.full(self.A.shape[0], -delta)])
        values = np.concatenate([self.constant, diagonal, schur.ravel()]) * self.mask
        values[len(self.constant) + np.flatnonzero(fixed)] = 1.0
        return values

    def factorise(self, delta: float) -> None:
        rule = Pivoting(shift=delta, threshold=1e-15, floor=delta, boost=1e-10)
        schur = self.comm.sum(self.factors.update(self.second.theta, rule)[0])
        values = self._entries(delta, schur)
        # Scaled to a unit diagonal in H, so that pivoting sees the true sizes.
        size = np.abs(self.hessian)
        size[self.linking] += np.abs(schur.diagonal())
        self.scale = np.concatenate([size**-0.5, np.ones(self.A.shape[0])])
        values *= self.scale[self.rows] * self.scale[self.columns]
        if not self.order:
            self._solve = lambda h: h
        elif self.dense:
            matrix = np.bincount(self.rows * self.order + self.columns, values, self.order**2)
            lu, pivots, _ = lapack.dgetrf(matrix.reshape(self.order, -1).T, overwrite_a=True)
            self._solve = lambda h: lapack.dgetrs(lu, pivots, h)[0]
        else:
            from scipy.sparse.linalg import splu

            matrix = sp.csc_array((values, (self.rows, self.columns)), (self.order, self.order))
            matrix.eliminate_zeros()
            try:
                self._solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
            except RuntimeError:  # singular: the method sees the NaN and gives up
                self._solve = lambda h: h * np.nan

    def _eliminate(self, theta: Array, g_bar: Floats, h_bar: Floats, dy: Array) -> None:
        self._run("arrow.eliminate", theta, g_bar, h_bar, dy, self._work, self._link)

    def _substitute(self, theta: Array, move: Array, g_bar: Floats, dy: Array) -> None:
        self._run("arrow.substitute", theta, move, g_bar, dy, self._work)

    def _run(self, kernel: str, *arguments: Array) -> None:
        tiled = self.second.tiled
        tiled.run(kernel, self.work, tiled.block, self.factors.factor, *arguments)

    def _arrow_solve(self, g: Floats, h: Floats, way: Direction, h_bar: Floats) -> tuple[Floats, Floats]:
        """way.dx holds ḡ on entry and dx̄ on return. Returns dx and dy."""
        self._eliminate(self.second.theta, way.dx, h_bar, way.dy)
        right = np.concatenate([g, h])
        right[self.linking] += self.comm.sum(self.second.tiled.added(self._link))
        solution = self.scale * self._solve(self.scale * right * self.free)
        dx = solution[: len(g)]
        self._substitute(self.second.theta, dx[self.linking], way.dx, way.dy)
        return dx, -solution[len(g) :]

    def solve(self, ways: tuple[Direction, Direction], refinements: int) -> None:
        """Turn the right-hand sides in both stages' dx into the step."""
        g, h = vector(ways[0].dx).copy(), vector(self.first.rp)
        dx, dy = self._arrow_solve(g, h, ways[1], self.second.rp)
        tiled, way = self.second.tiled, ways[1]
        for _ in range(refinements):
            # Against the system without δ: the blocks' dual equations hold by construction.
            errors, fix = (
                tiled.zeros(tiled.m),
                Direction(way.target, tiled.zeros(tiled.n), tiled.zeros(tiled.m)),
            )
            tiled.run(
                "arrow.row_errors",
                self.work,
                tiled.block,
                dx[self.linking],
                way.dx,
                way.dy,
                self.second.rp,
                errors,
                self._link,
            )
            g_error = g - self.hessian * dx - self.off_diagonal @ dx + self.A.T @ dy
            g_error[self.linking] += self.comm.sum(tiled.added(self._link))
            dx_fix, dy_fix = self._arrow_solve(g_error, h - self.A @ dx, fix, errors)
            dx, dy = dx + dx_fix, dy + dy_fix
            np.add(way.dx, fix.dx, out=way.dx)
            np.add(way.dy, fix.dy, out=way.dy)
        assign(ways[0].dx, dx)
        assign(ways[0].dy, dy)
