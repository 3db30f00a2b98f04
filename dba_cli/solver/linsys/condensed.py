"""The quasi-definite matrix that stands for M Θ Mᵀ, as a list of terms.

[ Mₛ Θₛ Mₛᵀ + shift   Mₐ ]        Its nodes are the rows of M, and then the columns that stay apart:
[ Mₐᵀ            −Hₐ − Q ]        those that would fill the product, and those that Q joins.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints, Mask
from dba_cli.solver.linsys.cone_list import NO_CONES, ConeList
from dba_cli.solver.linsys.symbolic import LIGHT, LONG, indices, starts_of

VERY_LONG = 32  # entries of a column that always stays apart


class TermList(NamedTuple):
    """Each term adds its factor times one number of a source vector to an entry and its mirror image."""

    rows: Ints
    columns: Ints
    sources: Ints
    factors: Floats

    @staticmethod
    def joined(*parts: "TermList") -> "TermList":
        return TermList(*map(np.concatenate, zip(*parts)))


class Sources(NamedTuple):
    """Where each kind of number begins in the source vector, which starts with θ for every column."""

    blocks: int  # of Θ, for the cones
    hessians: int  # of the columns apart
    shifts: int  # of the rows
    one: int
    curved: int  # 1 to include Q, or else 0
    size: int


def long_columns(lengths: Ints) -> Mask:
    """The normal equations are the more accurate form, so columns stay in them if that takes little work."""
    moderate = lengths[lengths <= VERY_LONG].astype(float)
    return lengths > (VERY_LONG if moderate @ moderate <= LIGHT * moderate.sum() else LONG)


class Condensed:
    def __init__(
        self, M: sp.csc_array, apart: Mask, cones: ConeList = NO_CONES, Q: sp.coo_array | None = None
    ) -> None:
        """Q has no diagonal. Its columns must be apart, and those of the cones must not."""
        self.M, self.apart, self.cones, self.Q = M, np.flatnonzero(apart), cones, Q
        (self.m, n), count = M.shape, len(self.apart)
        self.size, self.node = self.m + count, indices(self.m + np.cumsum(apart) - 1)
        self.lengths = np.diff(M.indptr) * ~apart
        self.sources = Sources(*np.cumsum([n, (cones.length**2).sum(), count, self.m, 1, 1]).tolist())

    @property
    def sign(self) -> Floats:
        return np.where(np.arange(self.size) < self.m, 1.0, -1.0)

    @property
    def products(self) -> float:
        """The number of terms of Mₛ Θₛ Mₛᵀ."""
        lengths = np.bincount(self.cones.bundles(len(self.lengths)), self.lengths)
        return float(lengths @ (lengths + 1) / 2)

    def _product_terms(self) -> TermList:
        """Every entry meets the earlier ones of its column, or of its cone."""
        M, cones, n = self.M, self.cones, len(self.lengths)
        column, bundle = np.repeat(np.arange(n, dtype=np.int32), np.diff(M.indptr)), cones.bundles(n)
        begin = M.indptr[bundle][column]
        counts = (np.arange(1, M.nnz + 1, dtype=np.int32) - begin) * (self.lengths > 0)[column]
        later = np.repeat(np.arange(M.nnz, dtype=np.int32), counts)
        earlier = np.arange(len(later), dtype=np.int32) - np.repeat(starts_of(counts)[:-1] - begin, counts)
        rows = M.indices[later]
        columns = M.indices[earlier]
        sources = column[later]
        factors = M.data[later] * M.data[earlier]
        if len(cones.kind):
            row_start = np.arange(n)
            row_start[cones.members] = n + cones.theta_rows
            sources = row_start[sources] + (column[earlier] - bundle[sources])
            factors[(rows == columns) & (later != earlier)] *= 2
        return TermList(rows, columns, indices(sources), factors)

    @cached_property
    def terms(self) -> TermList:
        at, nodes, entries = self.sources, np.arange(self.size, dtype=np.int32), self.M[:, self.apart].tocoo()
        diagonal = np.append(at.shifts + nodes[: self.m], at.hessians + nodes[: len(self.apart)])
        parts = [
            self._product_terms(),
            TermList(nodes, nodes, diagonal, self.sign),
            TermList(entries.row, self.m + entries.col, np.full(entries.nnz, at.one, np.int32), entries.data),
        ]
        if self.Q is not None:
            Q = sp.tril(self.Q)
            parts.append(
                TermList(self.node[Q.row], self.node[Q.col], np.full(Q.nnz, at.curved, np.int32), -Q.data)
            )
        return TermList.joined(*parts)

    def gram_source(self, shifts: Floats | float = 0.0) -> Floats:
        """The source vector for M Mᵀ."""
        at, cones, source = self.sources, self.cones, np.ones(self.sources.size)
        source[at.blocks : at.hessians], source[at.shifts : at.one], source[at.curved] = 0.0, shifts, 0.0
        source[at.blocks + cones.theta_rows + cones.within] = 1.0
        return source
