"""The Newton system:

Θ⁻¹dx̄ − B̄*dȳ = ḡ,   B dx + B̄ dx̄ + δ dȳ = h̄       in each block
H dx − A*dy − B*dȳ = g,   A dx + δ dy = h             in the first stage
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.precision import Doubles
from dba_cli.solver.engines.interior.reduced import reduced_system
from dba_cli.solver.engines.interior.stage import BarrierStage
from dba_cli.solver.kernels.records import Array, Direction
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.sparse import lone_block
from dba_cli.solver.model.model import Model


def vector(tiles: Floats) -> Floats:
    """The first stage's values: the first lane of its only tile."""
    return tiles[0, :, 0] if tiles.ndim == 3 else tiles[0]


def assign(tiles: Floats, values: Floats) -> None:
    tiles[0] = values[:, None] if tiles.ndim == 3 else values


class NewtonSystem(ABC):
    def __init__(self, model: Model, first: BarrierStage, second: BarrierStage, precision: Doubles) -> None:
        self.first, self.second, self.comm, self.precision = first, second, model.comm, precision
        data, self.linking = model.scaled.first.data, model.scaled.linking
        self.A = data.matrix.common
        self.off_diagonal = sp.csr_array((data.n, data.n))  # of Q; the kernels know its diagonal
        if data.quadratic is not None:
            self.off_diagonal = sp.csr_array(data.quadratic - sp.diags_array(data.quadratic.diagonal()))

    @property
    def hessian(self) -> Floats:
        """The diagonal of H, with 1 for a fixed column."""
        return 1 / np.where(self.first.fixed, 1.0, vector(self.first.theta))

    @abstractmethod
    def factorise(self, delta: float) -> None: ...

    @abstractmethod
    def _solve(self, g: Floats, h: Floats, way: Direction, h_bar: Floats) -> tuple[Floats, Floats]:
        """way.dx holds ḡ on entry and dx̄ on return, and way.dy gets dȳ. Returns dx and dy."""

    def solve(self, ways: tuple[Direction, Direction], refinements: int) -> None:
        """Turn the right-hand sides in both stages' dx into the step."""
        g, h = vector(ways[0].dx).copy(), vector(self.first.rp)
        dx, dy = self._solve(g, h, ways[1], self.second.rp)
        tiled, way = self.second.tiled, ways[1]
        for _ in range(refinements):
            # Against the system without δ: the blocks' dual equations hold by construction.
            errors, link = tiled.zeros(tiled.m), tiled.scratch(len(self.linking))
            fix = Direction(way.target, tiled.zeros(tiled.n), tiled.zeros(tiled.m))
            arguments = (tiled.block, dx[self.linking], way.dx, way.dy, self.second.rp, errors, link)
            tiled.run("arrow.row_errors", 2 * tiled.product_work, *arguments)
            g_error = g - self.hessian * dx - self.off_diagonal @ dx + self.A.T @ dy
            g_error[self.linking] += self.comm.sum(tiled.added(link))
            dx_fix, dy_fix = self._solve(g_error, h - self.A @ dx, fix, errors)
            dx, dy = dx + dx_fix, dy + dy_fix
            np.add(way.dx, fix.dx, out=way.dx)
            np.add(way.dy, fix.dy, out=way.dy)
        assign(ways[0].dx, dx)
        assign(ways[0].dy, dy)


class _Blocks:
    """The two halves of a solve with some blocks' factors."""

    def __init__(self, factors: BlockFactors, precision: Doubles) -> None:
        tiled = factors.tiled
        self.factors, self.precision = factors, precision
        self.work = 2 * tiled.product_work + tiled.symbolic.solve_work
        sizes = max(tiled.n, tiled.m), len(tiled.linking)
        self.scratch, self.link = (precision.array(tiled.scratch(rows)) for rows in sizes)
        self.own_dy = precision.array(tiled.zeros(tiled.m)) if precision.terms > 1 else None

    def factorise(self, theta: Floats, delta: float) -> Array:
        self.theta = self.precision.array(theta)
        return self.factors.factorise(self.theta, self.precision.pivoting(delta))

    def eliminate(self, g: Floats, h: Floats, dy: Floats) -> None:
        self._run("arrow.eliminate", g, h, self.own_dy or dy, self.scratch, self.link)

    def substitute(self, move: Array, g: Floats, dy: Floats) -> None:
        self._run("arrow.substitute", move, g, self.own_dy or dy, self.scratch)
        if self.own_dy:
            dy[:] = self.own_dy.high

    def _run(self, kernel: str, *arguments: Array) -> None:
        tiled = self.factors.tiled
        tiled.run(kernel, self.work, tiled.block, self.factors.factor, self.theta, *arguments)


class SchurSystem(NewtonSystem):
    """Each block is eliminated, which leaves a system of the first stage's size."""

    def __init__(self, model: Model, first: BarrierStage, second: BarrierStage, precision: Doubles) -> None:
        super().__init__(model, first, second, precision)
        factors = BlockFactors(
            second.tiled, layout_of(model).border, model.scaled.patterns_differ, precision.array
        )
        self.blocks = _Blocks(factors, precision)
        (m, n), A, Q = self.A.shape, self.A.tocoo(), sp.tril(self.off_diagonal).tocoo()
        diagonal = np.arange(n + m)
        rows, columns = (
            np.concatenate([diagonal, *own, np.tile(self.linking[schur], precision.terms)])
            for own, schur in (((Q.row, A.row + n), factors.rows), ((Q.col, A.col), factors.columns))
        )
        # A fixed column gets a row of the identity.
        self.free = np.concatenate([~first.fixed, np.ones(m, bool)])
        self.mask = self.free[rows] & self.free[columns]
        self.mask[: n + m] = True
        self.constant, self.reduced = (
            np.append(Q.data, A.data),
            reduced_system(rows, columns, n, n + m, precision),
        )
        self.right_rows = np.append(diagonal, np.tile(self.linking, precision.terms))

    def factorise(self, delta: float) -> None:
        schur = self.precision.sum(self.blocks.factorise(self.second.theta, delta), self.comm)
        values = np.concatenate([self.hessian, np.full(self.A.shape[0], -delta), self.constant, *schur])
        self.reduced.factorise(values * self.mask)

    def _solve(self, g: Floats, h: Floats, way: Direction, h_bar: Floats) -> tuple[Floats, Floats]:
        self.blocks.eliminate(way.dx, h_bar, way.dy)
        right = np.concatenate([g, h, *self.precision.sum(self.blocks.link, self.comm)])
        solution, position = self.reduced.solve(self.right_rows, right * self.free[self.right_rows])
        self.blocks.substitute(self.precision.pick(solution, position[self.linking]), way.dx, way.dy)
        first = self.precision.rounded(solution)[0, position]
        return first[: len(g)], -first[len(g) :]


class WholeSystem(NewtonSystem):
    """One sparse factor, across the linking columns."""

    def __init__(self, model: Model, first: BarrierStage, second: BarrierStage, precision: Doubles) -> None:
        super().__init__(model, first, second, precision)
        self.whole, tiled = layout_of(model).whole, second.tiled
        self.blocks = _Blocks(lone_block(self.whole.matrix, self.whole.symbolic, precision.array), precision)
        position = self.whole.symbolic.position
        self.first_rows, self.rows = position[: self.whole.m0], position[self.whole.rows]
        self.row_places = tiled.places(tiled.m, tiled.position)
        self.column_places = tiled.places(tiled.n, np.arange(tiled.n))

    def _by_columns(self, first: Floats, second: Floats) -> Floats:
        values = np.zeros(self.whole.matrix.shape[1])
        values[self.whole.own_columns] = second.ravel()
        values = self.comm.sum(values)
        values[: len(first)] = first
        return values[None]

    def factorise(self, delta: float) -> None:
        self.blocks.factorise(
            self._by_columns(vector(self.first.theta), self.second.theta.take(self.column_places)), delta
        )

    def _solve(self, g: Floats, h: Floats, way: Direction, h_bar: Floats) -> tuple[Floats, Floats]:
        root, right = self.whole.root, np.zeros(len(self.whole.symbolic.order))
        dx = self._by_columns(g, way.dx.take(self.column_places) * root)
        right[self.rows] = h_bar.take(self.row_places) * root
        right, dy = self.comm.sum(right), np.zeros((1, len(right)))
        right[self.first_rows] = h
        self.blocks.eliminate(dx, right[None], dy)
        self.blocks.substitute(self.precision.array(np.zeros(0)), dx, dy)
        way.dx.reshape(-1)[self.column_places] = (
            dx[0, self.whole.own_columns].reshape(self.column_places.shape) / root
        )
        way.dy.reshape(-1)[self.row_places] = dy[0].take(self.rows) / root
        for tiles in (way.dx, way.dy):
            self.second.tiled.fill_lanes(tiles)
        return dx[0, : len(g)], dy[0, self.first_rows]
