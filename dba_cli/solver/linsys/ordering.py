"""The approximate minimum degree order of SuiteSparse, with its prediction of the factor."""

import ctypes
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from dba_cli.formats.internals import amd_order
from dba_cli.formats.varying import Ints

_ENTRIES, _WORK = 9, 11  # places in AMD's report


class Ordering(NamedTuple):
    order: Ints
    entries: float  # of L, at most
    work: float  # multiply-adds of the factorisation


def minimum_degree(pattern: sp.csr_array) -> Ordering:
    """The order in which to eliminate the rows of a symmetric matrix with this pattern."""
    n = pattern.shape[0]
    if not n:
        return Ordering(np.zeros(0, np.int64), 0.0, 0.0)
    if (amd := amd_order()) is None:
        definite = abs(pattern) + sp.diags_array(1 + abs(pattern).sum(axis=0))
        L, _, order = qdldl.Solver(sp.csc_array(definite)).factors()
        return Ordering(
            order.astype(np.int64), L.nnz, float(np.square(np.diff(L.indptr), dtype=float).sum() / 2)
        )
    pattern.sort_indices()
    order, report = np.empty(n, np.int64), np.zeros(20)
    arrays = pattern.indptr.astype(np.int64), np.append(pattern.indices, 0).astype(np.int64), order, report
    *matrix_and_order, answers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    if amd(ctypes.c_int64(n), *matrix_and_order, None, answers) < 0:
        raise MemoryError
    return Ordering(order, float(report[_ENTRIES]), float(report[_WORK]))
