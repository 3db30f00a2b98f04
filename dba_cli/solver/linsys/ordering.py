"""Orders of elimination: SuiteSparse's approximate minimum degree, and METIS's nested dissection."""

import ctypes
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from dba_cli.formats.internals import amd_order
from dba_cli.formats.varying import Ints
from dba_cli.solver.parallel.team import Team

PART_ROWS = 10_000  # that are ordered together, so that their lists stay in the cache
# AMD puts rows last that are longer than DENSE times the root of the order. Shorter ones can still slow it down.
DENSE, LEAST_DENSE, DENSE_CUBE = 10.0, 0.7, 100
_ENTRIES, _WORK = 9, 11  # places in AMD's report


class Ordering(NamedTuple):
    order: Ints
    entries: float  # of L, at most
    work: float  # multiply-adds of the factorisation


def _in_parts(pattern: sp.csr_array, team: Team) -> Ints | None:
    """If the matrix is block diagonal as it stands, each thread orders some of the blocks."""
    n, entries = pattern.shape[0], pattern.tocoo()
    low, high = np.minimum(entries.row, entries.col), np.maximum(entries.row, entries.col)
    ends = 1 + np.flatnonzero(np.cumsum(np.bincount(low, minlength=n) - np.bincount(high, minlength=n)) == 0)
    goals = np.linspace(0, n, n // PART_ROWS + 2)[1:]
    edges = np.unique([0, *ends[np.minimum(np.searchsorted(ends, goals - 1), len(ends) - 1)], n]).tolist()
    if len(edges) < 3:
        return None
    parts = team.map(lambda span: fill_order(pattern[span, span]), list(map(slice, edges, edges[1:])))
    return np.concatenate([start + part for start, part in zip(edges, parts)])


def fill_order(triangle: sp.csr_array, team: Team | None = None) -> Ints:
    """Find a minimum degree order quickly. As many long rows go last as make a dense block of little work."""
    n = triangle.shape[0]
    if team and n > PART_ROWS and (order := _in_parts(triangle, team)) is not None:
        return order
    degrees = np.sort(np.diff(triangle.indptr) + np.bincount(triangle.indices, minlength=n))
    longest = degrees[-int(np.cbrt(DENSE_CUBE * n)) :].min(initial=n)
    return minimum_degree(triangle, float(np.clip(longest / np.sqrt(n or 1), LEAST_DENSE, DENSE))).order


def minimum_degree(pattern: sp.csr_array, dense: float = DENSE) -> Ordering:
    """The order in which to eliminate the rows of a symmetric matrix with this pattern. One triangle will do."""
    n = pattern.shape[0]
    if not n:
        return Ordering(np.zeros(0, np.int64), 0.0, 0.0)
    if (amd := amd_order()) is None:
        both = abs(pattern + pattern.T).astype(float)
        definite = both + sp.diags_array(1 + both.sum(axis=0))
        L, _, order = qdldl.Solver(sp.csc_array(definite)).factors()
        return Ordering(
            order.astype(np.int64), L.nnz, float(np.square(np.diff(L.indptr), dtype=float).sum() / 2)
        )
    pattern.sort_indices()
    order, report, control = np.empty(n, np.int64), np.zeros(20), np.array([dense, 1.0, 0.0, 0.0, 0.0])
    arrays = (
        pattern.indptr.astype(np.int64),
        np.append(pattern.indices, 0).astype(np.int64),
        order,
        control,
        report,
    )
    if amd(ctypes.c_int64(n), *(ctypes.c_void_p(array.ctypes.data) for array in arrays)) < 0:
        raise MemoryError
    return Ordering(order, float(report[_ENTRIES]), float(report[_WORK]))


def nested_dissection(triangle: sp.csr_array) -> Ints:
    import pymetis

    graph = sp.csr_array(triangle + triangle.T)
    return np.asarray(
        pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0], np.int64
    )
