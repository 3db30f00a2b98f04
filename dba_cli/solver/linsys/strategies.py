"""The strategies of section 5.4, on arrays with one row per scenario.

With the weights, (M ȳ)ᵢ = Bᵢ Σ wⱼ Bⱼ* ȳⱼ + B̄ᵢB̄ᵢ* ȳᵢ + J̄ᵢ ȳᵢ. The sweep solves for the change in ȳ,
so a strategy's J̄ appears only here.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, VaryingMatrix
from dba_cli.solver.linsys.factor import (
    SMALL_ORDER,
    Cholesky,
    dense,
    gram,
    has_long_columns,
    largest_eigenvalues,
)
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.sparse import GramSolver
from dba_cli.solver.linsys.whole import WholeSolver
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled


class Strategy(Protocol):
    def solve(self, h: Floats) -> Floats:
        """M⁻¹ h."""

    def stand_in(self, y: Floats) -> Floats | None:
        """y times the block-diagonal matrix that J̄ puts in the place of B̄B̄*, if it does."""


class Coupling:
    """B and its adjoint, on the linking columns only."""

    def __init__(self, scaled: Scaled) -> None:
        self.columns, self.weight, self.comm = scaled.linking, scaled.second.weight, scaled.comm
        self.matrix = scaled.second.data.coupling.on_columns(self.columns)

    def apply(self, x: Floats) -> Floats:
        return self.matrix.apply(x[None])

    def local_adjoint(self, y: Floats) -> Floats:
        return self.matrix.transposed.weighted_sum(y, self.weight)

    def adjoint(self, y: Floats) -> Floats:
        return self.comm.sum(self.local_adjoint(y))

    def weighted(self, row_weights: Floats | float = 1.0) -> sp.csr_array:
        """All the Bᵢ below one another, each row times the root of its weight."""
        weights = np.broadcast_to(
            self.weight[:, None] * row_weights, (len(self.weight), self.matrix.shape[0])
        )
        return sp.csr_array(self.matrix.expanded(False) * np.sqrt(weights).reshape(-1, 1))


def _block_inverse(W: VaryingMatrix) -> Callable[[Floats], Floats]:
    """D̄⁻¹ for D̄ᵢ = B̄ᵢB̄ᵢ*. Its arguments have a row for every scenario, or one for all if B̄ is shared."""
    long = has_long_columns(W.columns, W.shape[0])
    if not (W.varies or long) and (W.shape[0] <= 5 * SMALL_ORDER or W.data.count == 1):
        square = gram(W.common)
        return Cholesky(square if W.data.count == 1 else dense(square)).solve
    factor = GramSolver.of(W.expanded(True)) if long else Cholesky(gram(W.expanded(True)))
    shape = (W.data.count, W.shape[0])
    return lambda h: factor.solve(np.broadcast_to(h, shape).ravel()).reshape(shape)


class Woodbury:
    """5.4(a) and (c): M⁻¹ = D̄⁻¹ − D̄⁻¹ B G⁻¹ B* D̄⁻¹, with G = I + B* D̄⁻¹ B factored."""

    def __init__(self, scaled: Scaled, B: Coupling) -> None:
        self.B = B
        self.block_solve = _block_inverse(scaled.second.data.matrix)
        self._prepare(scaled)

    def _prepare(self, scaled: Scaled) -> None:
        B, size = self.B, len(self.B.columns)
        local = np.zeros((size, size))
        for j, unit in enumerate(np.eye(size)):
            solved = self.block_solve(B.apply(unit))
            # Identical blocks give one row: then G = I + (Σ w) B* D̄⁻¹ B, as in 5.4(c).
            local[j] = (
                B.weight.sum() * (B.matrix.transposed.common @ solved[0])
                if len(solved) == 1
                else B.local_adjoint(solved)
            )
        self.G = Cholesky(np.eye(size) + B.comm.sum(local))

    def _solve_g(self, g: Floats) -> Floats:
        return self.G.solve(g)

    def stand_in(self, y: Floats) -> Floats | None:
        return None

    def solve(self, h: Floats) -> Floats:
        u = self.block_solve(h)
        return u - self.block_solve(self.B.apply(self._solve_g(self.B.adjoint(u))))


class DiagonalWoodbury(Woodbury):
    """5.4(a)(i): J̄ᵢ = λmax I − B̄ᵢB̄ᵢ*, so that D̄ is diagonal and G stays sparse."""

    def __init__(self, scaled: Scaled, B: Coupling) -> None:
        W, block = scaled.second.data.matrix, scaled.block_of_row
        shape = (W.data.count, W.shape[0])
        if not (W.varies or scaled.stacked):
            shape, block = (1, W.shape[0]), np.zeros(W.shape[0], np.int64)
        largest = largest_eigenvalues(
            lambda y: W.apply(W.transposed.apply(y.reshape(shape))).ravel(),
            block,
            int(block.max(initial=-1)) + 1,
        )
        inverse = 1 / np.where(largest > 0, largest, 1.0)[block].reshape(shape)
        self.B, self.block_solve = B, lambda h: h * inverse
        if B.matrix.varies or len(inverse) != 1:
            local = gram(B.weighted(inverse).T)
        else:
            local = B.weight.sum() * gram(sp.csr_array(B.matrix.common * np.sqrt(inverse.T)).T)
        if B.comm.shard.size > 1:
            local = B.comm.sum(dense(local))
        self.G, self.inverse = Cholesky(local + sp.eye_array(len(B.columns))), inverse

    def stand_in(self, y: Floats) -> Floats | None:
        return y / self.inverse


class ConjugateGradients(Woodbury):
    """5.4(a)(ii): G is never formed. The errors are summable even when weighted by k, as Halpern's method needs."""

    def _prepare(self, scaled: Scaled) -> None:
        self.diagonal = 1 + self.B.comm.sum((self.B.weighted() ** 2).sum(axis=0))
        self.solves = 0

    def _solve_g(self, g: Floats) -> Floats:
        self.solves += 1
        size = float(np.linalg.norm(g))
        tolerance = max(min(1e-6 * size, self.solves**-2.2), 1e-14 * size)
        x, residual = np.zeros_like(g), g
        direction = residual / self.diagonal
        energy = residual @ direction
        for _ in range(10 * len(g)):
            if not np.linalg.norm(residual) > tolerance:
                break
            image = direction + self.B.adjoint(self._blocks(self.block_solve(self.B.apply(direction))))
            step = energy / (direction @ image)
            x, residual = x + step * direction, residual - step * image
            energy, previous = residual @ (residual / self.diagonal), energy
            direction = residual / self.diagonal + energy / previous * direction
        return x

    def _blocks(self, rows: Floats) -> Floats:
        return np.broadcast_to(rows, (len(self.B.weight), rows.shape[1]))


class Direct:
    """M itself, factored. The roots of the weights make it symmetric."""

    def __init__(self, scaled: Scaled, B: Coupling) -> None:
        self.root = np.sqrt(B.weight)[:, None]
        self.factor = Cholesky(gram(B.weighted()) + gram(scaled.second.data.matrix.expanded(True)))

    def solve(self, h: Floats) -> Floats:
        return self.factor.solve((h * self.root).ravel()).reshape(h.shape) / self.root

    def stand_in(self, y: Floats) -> Floats | None:
        return None


class BlockDiagonal:
    """5.4(b): a J̄ that cancels the coupling between the blocks.

    `pairwise` bounds ‖BᵢBⱼ*‖ by ‖Bᵢ‖‖Bⱼ‖. That takes N norms instead of N², and is exact for identical Bᵢ.
    `standard` is (N + 1) diag(BᵢBᵢ*) − BB*.
    """

    def __init__(self, scaled: Scaled, B: Coupling, term: str) -> None:
        block, count = scaled.block_of_row, scaled.problem.scenarios
        entries = B.matrix.expanded(False).tocoo()
        places, columns = np.unique(block[entries.row] * entries.shape[1] + entries.col, return_inverse=True)
        own = gram(
            sp.csr_array((entries.data, (entries.row, columns)), (len(block), len(places)))
        )  # the BᵢBᵢ*
        weight = np.ones(count) if scaled.stacked else B.weight
        matrix = gram(scaled.second.data.matrix.expanded(True))
        if term == "standard":
            matrix = matrix + (scaled.scenarios + 1) * sp.diags_array(weight[block]) @ own
        else:
            norms = np.sqrt(largest_eigenvalues(lambda y: own @ y, block, count))
            others = norms * (B.comm.total(float(weight @ norms)) - weight * norms)
            matrix = matrix + sp.diags_array(weight[block]) @ own + sp.diags_array(others[block])
        self.factor, self.matrix = Cholesky(matrix), matrix

    def stand_in(self, y: Floats) -> Floats | None:
        return np.asarray(self.matrix @ y.ravel()).reshape(y.shape)

    def solve(self, h: Floats) -> Floats:
        return self.factor.solve(h.ravel()).reshape(h.shape)


def build(name: str, model: Model, B: Coupling) -> Strategy:
    scaled = model.scaled
    if name == "whole":
        return WholeSolver(layout_of(model).whole)
    if name == "block-diagonal":
        return BlockDiagonal(scaled, B, model.settings.block_term)
    kinds: dict[str, Callable[[Scaled, Coupling], Strategy]] = {
        "shared": Woodbury,
        "smw": Woodbury,
        "smw-diagonal": DiagonalWoodbury,
        "pcg": ConjugateGradients,
        "cholesky": Direct,
    }
    return kinds[name](scaled, B)
