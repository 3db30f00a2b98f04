"""The patterns of a block's factor, found once for all scenarios."""

import numpy as np
import qdldl
import scipy.sparse as sp

from dba_cli.formats.varying import Ints, VaryingMatrix


def _pattern(matrix: VaryingMatrix) -> sp.csr_array:
    return matrix.with_values(np.ones(len(matrix.rows)))


class Pattern:
    """A fill-reducing order for matrices with the entries of this definite one, and in that order L's pattern."""

    def __init__(self, definite: sp.sparray) -> None:
        m = definite.shape[0]
        self.order: Ints = np.arange(m)
        L = sp.csc_array((m, m))
        if m:
            L, _, order = qdldl.Solver(sp.csc_array(definite)).factors()
            self.order = order.astype(np.int64)
            L.sort_indices()
        self.start, self.index = L.indptr.astype(np.int64), L.indices.astype(np.int64)
        self.by_rows = sp.csc_array(
            (np.arange(1, len(self.index) + 1), self.index, self.start), (m, m)
        ).tocsr()

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where these entries of the ordered lower triangle lie among L's, which the diagonal follows."""
        m = len(self.order)
        keys = np.repeat(np.arange(m), np.diff(self.start)) * m + self.index
        return np.where(rows == columns, len(keys) + rows, np.searchsorted(keys, columns * m + rows))


class Symbolic(Pattern):
    """The patterns of L D Lᵀ = W Θ Wᵀ, for any positive diagonal Θ, and of F = L⁻¹B."""

    def __init__(self, W: VaryingMatrix, B: VaryingMatrix) -> None:
        m = W.shape[0]
        super().__init__(_pattern(W) @ _pattern(W).T + sp.eye_array(m))
        # A column of F holds every row on the paths from B's entries to the root of the elimination tree.
        children = np.flatnonzero(np.diff(self.start))
        jump = sp.csr_array((np.ones(len(children)), (self.index[self.start[children]], children)), (m, m))
        F = _pattern(B)[self.order]
        while jump.nnz:
            F, jump = F + jump @ F, jump @ jump
        self.F = sp.csc_array(F)
        self.F.sort_indices()
        heights, widths = (
            np.diff(self.start).astype(float),
            np.bincount(self.F.indices, minlength=m).astype(float),
        )
        forming = (np.bincount(W.columns).astype(float) ** 2).sum() / 2
        # Multiply-adds for one scenario.
        self.solve_work = 2.0 * len(self.index) + m
        self.factor_work = float(forming + heights @ heights / 2 + heights @ widths + widths @ widths / 2)

    def overlaps(self) -> Ints:
        """[a, b]: the first entry of F's column b whose row is also in column a, or a number past its end."""
        F, size = self.F, self.F.shape[1]
        table = np.full((size, size), F.nnz, np.int32)
        filled, positions = np.flatnonzero(np.diff(F.indptr)), np.arange(F.nnz)
        for a in filled:
            present = np.zeros(F.shape[0], bool)
            present[F.indices[F.indptr[a] : F.indptr[a + 1]]] = True
            table[a, filled] = np.minimum.reduceat(
                np.where(present[F.indices], positions, F.nnz), F.indptr[filled]
            )
        return table.ravel()
