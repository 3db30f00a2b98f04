"""The factors of all blocks, held in tiles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.records import Array, ByRows, Elimination, Factor, Field, Pivoting
from dba_cli.solver.linsys.symbolic import Pattern
from dba_cli.solver.parallel.tiles import Tiled, indices

Precision = Callable[[Floats], Any]  # turns an array of doubles into one of the precision to compute in


def by_rows(pattern: Pattern) -> ByRows:
    rows = pattern.by_rows
    return ByRows(indices(rows.indptr), indices(rows.indices), indices(rows.data - 1))


def empty_factor(pattern: Pattern, table: Callable[[int], Array]) -> Factor:
    size = len(pattern.index) + len(pattern.order)
    values = Field(np.zeros(size), indices(np.arange(size)), table(size))
    return Factor(indices(pattern.start), indices(pattern.index), values)


class BlockFactors:
    """Each block's L D Lᵀ = W Θ Wᵀ, and the Schur complement Σ w Bᵀ (W Θ Wᵀ)⁻¹ B."""

    def __init__(self, tiled: Tiled, precision: Precision = np.asarray) -> None:
        self.tiled, self.precision = tiled, precision
        symbolic = tiled.symbolic
        F = symbolic.F
        self.plan = Elimination(by_rows(symbolic), *map(indices, (F.indptr, F.indices, symbolic.overlaps())))
        self.factor = empty_factor(symbolic, lambda size: precision(tiled.zeros(size)))
        self._scratch = precision(tiled.scratch(2 * tiled.m)), precision(tiled.scratch(F.nnz))
        self._weak = tiled.scratch(tiled.m)

    def factorise(self, theta: Array, rule: Pivoting) -> Array:
        """Each share's part of the Schur complement's lower triangle."""
        tiled = self.tiled
        work = tiled.symbolic.factor_work + tiled.product_work
        size = len(tiled.linking) ** 2
        coarse = size > tiled.width * tiled.product_work  # each share has a matrix of its own
        schur = self.precision(np.zeros((tiled.shares(tiled.workers(work), coarse), size)))
        arguments = (tiled.block, self.plan, self.factor, theta, rule, *self._scratch, self._weak, schur)
        tiled.run("arrow.factorise", work, *arguments, coarse=coarse)
        return schur

    def mirrored(self, triangle: Floats) -> Floats:
        size = len(self.tiled.linking)
        lower = triangle.reshape(size, size)
        return lower + np.tril(lower, -1).T

    def update(self, theta: Floats, rule: Pivoting) -> tuple[Floats, Floats]:
        """This process's part of the Schur complement, and each row's number of weak pivots."""
        return self.mirrored(self.factorise(theta, rule).sum(axis=0)), self.tiled.added(self._weak)
