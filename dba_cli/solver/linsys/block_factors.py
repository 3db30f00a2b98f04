"""The factors of all blocks, held in tiles."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels import halt
from dba_cli.solver.kernels.records import Array, Elimination, Factor, Field, Pivoting
from dba_cli.solver.linsys.symbolic import Border, indices
from dba_cli.solver.linsys.tiles import Tiled


class BlockFactors:
    """Each block's L D Lᵀ = W Θ Wᵀ, and the Schur complement Σ w Bᵀ (W Θ Wᵀ)⁻¹ B at `rows` and `columns`."""

    def __init__(self, tiled: Tiled, border: Border, full: bool = False) -> None:
        """`full` lists the whole lower triangle, for ranks whose patterns differ."""
        self.tiled, self.size = tiled, len(tiled.linking)
        symbolic, F, triangle = tiled.symbolic, border.F, border.triangle
        self.rows = np.repeat(np.arange(self.size), np.diff(triangle.start))
        self.columns, places = triangle.column.astype(np.int64), np.arange(len(self.rows))
        if full:
            places = self.rows * (self.rows + 1) // 2 + self.columns
            self.rows, self.columns = np.tril_indices(self.size)
        lists = map(indices, (F.indptr, F.indices, *triangle, places))
        self.plan = Elimination(symbolic.by_rows, *lists, halt.flag.get())  # type: ignore[call-arg]
        self.work = symbolic.factor_work + border.work + tiled.product_work
        size = len(symbolic.index) + len(symbolic.order)
        self.factor = Factor(
            symbolic.start, symbolic.index, Field(np.zeros(size), indices(np.arange(size)), tiled.zeros(size))
        )
        self._scratch = tiled.scratch(2 * tiled.m), tiled.scratch(F.nnz)
        self._weak = tiled.scratch(tiled.m)

    def factorise(self, theta: Array, rule: Pivoting, blocks: Floats | None = None) -> Array:
        """Each share's part of the Schur complement. `blocks` are those that Θ has for cones."""
        blocks = self.tiled.zeros(0) if blocks is None else blocks
        tiled, size = self.tiled, len(self.rows)
        coarse = size > tiled.width * tiled.product_work  # each share has a matrix of its own
        schur = np.zeros((tiled.shares(tiled.workers(self.work), coarse), size))
        arguments = (
            tiled.block,
            self.plan,
            self.factor,
            theta,
            blocks,
            rule,
            *self._scratch,
            self._weak,
            schur,
        )
        tiled.run("arrow.factorise", self.work, *arguments, coarse=coarse)
        halt.check()
        return schur

    def weak_pivots(self) -> Floats:
        """Each row's number of them, since this was last asked."""
        return self.tiled.added(self._weak)

    def symmetric(self, values: Floats) -> sp.csr_array:
        lower = sp.csr_array((values, (self.rows, self.columns)), (self.size, self.size))
        return sp.csr_array(lower + sp.tril(lower, -1).T)
