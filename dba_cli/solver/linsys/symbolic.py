"""The patterns of a block's factor, found once for all scenarios. Work is in multiply-adds for one of them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dba_cli.formats.varying import Ints, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import ByRows
from dba_cli.solver.linsys.ordering import Ordering, minimum_degree

LONG = 4  # entries; a longer column may be better kept out of W Θ Wᵀ
LIGHT = 15.0  # work for each entry of W, up to which no other form is tried
CLEARLY_LESS = 0.7  # the normal equations are the more accurate form
DEEP = 64  # levels of an elimination tree
PIECE = 4  # levels that dissection leaves together
MOST_GROWTH = 4.0  # of L, by dissection
MOST_ENTRIES = 2**31 - 1


def indices(values: Any) -> Any:
    return np.ascontiguousarray(values, dtype=np.int32)


def starts_of(counts: Any, kind: type = np.int32) -> Any:
    """Find where runs of these lengths begin, followed by where the last one ends."""
    return np.append(0, np.cumsum(counts, dtype=np.int64)).astype(kind)


def ones(matrix: VaryingMatrix) -> sp.csr_array:
    return matrix.with_values(np.ones(len(matrix.rows)))


def _walk(lists: sp.csr_array, parent: NDArray[np.int32], grow: bool, most: float) -> sp.csc_array | None:
    """The pattern, by columns, with a row for each list. None if it has more entries than `most`."""
    start, index = np.zeros(lists.shape[0] + 1, np.int32), np.empty(int(min(most, MOST_ENTRIES)), np.int32)
    seen = np.full(len(parent), -1, np.int32)
    Call(
        "pattern.walk", (indices(lists.indptr), indices(lists.indices), parent, grow, seen, start, index)
    ).take()
    if lists.nnz and not start[-1]:
        return None
    return sp.csr_array((np.ones(start[-1], np.int8), index[: start[-1]], start), lists.shape).tocsc()


def _transposed(matrix: sp.csc_array) -> ByRows:
    numbered = sp.csc_array(
        (np.arange(matrix.nnz, dtype=np.int32), matrix.indices, matrix.indptr), matrix.shape
    )
    rows = numbered.tocsr()
    return ByRows(indices(rows.indptr), indices(rows.indices), indices(rows.data))


class Pattern:
    """The pattern of L for symmetric matrices with these entries. Only its order and size are found at once."""

    def __init__(self, entries: sp.csr_array, ordering: Ordering | None = None) -> None:
        self.entries, self.ordering = entries, ordering or minimum_degree(entries)
        self.order, self.position = self.ordering.order, np.argsort(self.ordering.order)

    @cached_property
    def _factor(self) -> tuple[sp.csc_array, NDArray[np.int32]]:
        entries, parent = self.entries.tocoo(), np.full(len(self.order), -1, np.int32)
        rows, columns = self.position[entries.row], self.position[entries.col]
        below = np.flatnonzero(rows > columns)
        lower = sp.csr_array((np.ones(len(below)), (rows[below], columns[below])), entries.shape)
        if (L := _walk(lower, parent, True, self.ordering.entries)) is None:
            raise MemoryError
        return L, parent

    @property
    def start(self) -> NDArray[np.int32]:
        return indices(self._factor[0].indptr)

    @property
    def index(self) -> NDArray[np.int32]:
        return indices(self._factor[0].indices)

    @cached_property
    def by_rows(self) -> ByRows:
        return _transposed(self._factor[0])


class Symbolic(Pattern):
    """The pattern of the factor of W Θ Wᵀ. The `long` columns stay apart, as further rows and columns."""

    def __init__(self, W: sp.csr_array, long: Ints, Q: sp.csr_array | None = None) -> None:
        """Q's columns must be among the long ones."""
        self.long, lengths = long, np.bincount(W.indices, minlength=W.shape[1]).astype(float)
        lengths[long] = 0.0
        if len(long):
            short, apart = W[:, lengths > 0], W[:, long]
            super().__init__(
                sp.csr_array(
                    sp.block_array(
                        [[short @ short.T, apart], [apart.T, None if Q is None else Q[long][:, long]]]
                    )
                )
            )
        else:
            super().__init__(sp.csr_array(W @ W.T))
        self.forming = float(lengths @ lengths / 2)

    @property
    def factor_work(self) -> float:
        return self.forming + self.ordering.work

    @property
    def solve_work(self) -> float:
        return 2.0 * self.ordering.entries + len(self.order)

    def dissected(self) -> "Symbolic | None":
        """An order with a shallow elimination tree, as in cyclic reduction. None if this one is, or L would grow much.

        A chain of periods makes a deep tree, and each column of F is as long as a path to its root. The rows in a
        column of L separate the nodes below it from the others. So those at half the depth go last, those at the
        quarters before them, and so on.
        """
        L, parent = self._factor
        depth, above = (parent >= 0).astype(np.int64), parent
        while (above >= 0).any():
            depth = depth + np.where(above >= 0, depth[above], 0)
            above = np.where(above >= 0, above[above], -1)
        if depth.max(initial=0) < DEEP:
            return None
        level, last = np.where(depth % PIECE, 0, depth & -depth), np.zeros(len(depth), np.int64)
        np.maximum.at(last, L.indices, np.repeat(level, np.diff(L.indptr)))
        other, order = object.__new__(Symbolic), self.order[np.argsort(last, kind="stable")]
        other.long, other.forming = self.long, self.forming
        Pattern.__init__(other, self.entries, Ordering(order, MOST_GROWTH * (L.nnz + len(order)), 0.0))
        try:
            heights = np.diff(other.start).astype(float)
        except MemoryError:
            return None
        other.ordering = Ordering(order, heights.sum(), heights @ heights / 2)
        return other

    @property
    def work(self) -> float:
        """The multiply-adds of an interior-point iteration."""
        return self.factor_work + 6 * self.solve_work

    def border(self, B: sp.csr_array, most: float = MOST_ENTRIES) -> "Border | None":
        """The pattern of F = L⁻¹B, or None if it has more entries than `most`."""
        entries, (_, parent) = B.tocoo(), self._factor
        lists = sp.csr_array(
            (entries.data, (entries.col, self.position[entries.row])), (B.shape[1], len(parent))
        )
        # A column of F holds every row on the paths from B's entries to the root of the elimination tree.
        F = _walk(lists, parent, False, min(most, float(B.shape[1]) * len(parent)))
        return None if F is None else Border(F, np.diff(self.start).astype(float))


def cheapest_symbolic(
    W: sp.csr_array, in_cones: Ints | None = None, Q: sp.csr_array | None = None
) -> Symbolic:
    """The normal equations, unless the quasi-definite form is predicted to take clearly less work.

    The columns that Q joins always stay apart, and those in cones never.
    """
    lengths = np.bincount(W.indices, minlength=W.shape[1]).astype(float)
    lengths[[] if in_cones is None else in_cones] = 0.0
    curved = np.zeros(0, np.int64) if Q is None else np.unique(Q.indices).astype(np.int64)
    lengths[curved] = 0.0
    long, forming, light = np.flatnonzero(lengths > LONG), lengths @ lengths / 2, LIGHT * W.nnz
    if not 0 < len(long) < W.shape[0]:
        return Symbolic(W, curved, Q)
    normal = Symbolic(W, curved, Q) if forming <= light / 2 else None
    if normal and normal.factor_work <= 2 * light:
        return normal
    apart = Symbolic(W, np.union1d(long, curved), Q)
    if (
        normal is None and lengths.max() ** 3 / 6 + 7 * forming < apart.work
    ):  # else even that much is too much
        normal = Symbolic(W, curved, Q)
    return normal if normal and CLEARLY_LESS * normal.work <= apart.work else apart


class Triangle(NamedTuple):
    """The lower triangle of the Schur complement, by rows."""

    start: NDArray[np.int32]
    column: NDArray[np.int32]
    overlap: NDArray[np.int32]


class Border:
    """The patterns of F = L⁻¹B and of the Schur complement Fᵀ D⁻¹ F."""

    def __init__(self, transposed: sp.csc_array, heights: NDArray[np.float64]) -> None:
        self.F, widths = transposed.T.tocsc(), np.diff(transposed.indptr).astype(float)
        self.widest, self.pairs = float(widths.max(initial=0.0)), float(widths @ (widths + 1) / 2)
        self.work = float(heights @ widths) + self.pairs

    @cached_property
    def triangle(self) -> Triangle:
        F, size = self.F, self.F.shape[1]
        most = int(min(self.pairs, size * (size + 1) // 2))
        out = Triangle(np.zeros(size + 1, np.int32), np.empty(most, np.int32), np.empty(most, np.int32))
        seen = np.full(size, -1, np.int32)
        Call(
            "pattern.overlaps", (indices(F.indptr), indices(F.indices), *_transposed(F).parts(), seen, *out)
        ).take()
        return Triangle(out.start, out.column[: out.start[-1]], out.overlap[: out.start[-1]])
