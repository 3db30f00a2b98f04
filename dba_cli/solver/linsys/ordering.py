"""The approximate minimum degree order of SuiteSparse, with its prediction of the factor.

qdldl holds that library, but offers it only together with a numerical factorisation, which is the very cost
that is to be predicted. So its C function is called where the platform exports it.
"""

import ctypes
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from dba_cli.formats.varying import Ints

_ENTRIES, _WORK = 9, 11  # places in AMD's report
_amd = getattr(ctypes.CDLL(qdldl.__file__), "amd_l_order", None)


class Ordering(NamedTuple):
    order: Ints
    entries: float  # of L, at most
    work: float  # multiply-adds of the factorisation


def minimum_degree(pattern: sp.csr_array) -> Ordering:
    """Of a symmetric matrix."""
    n = pattern.shape[0]
    if not n:
        return Ordering(np.zeros(0, np.int64), 0.0, 0.0)
    if _amd is None:
        definite = abs(pattern) + sp.diags_array(1 + abs(pattern).sum(axis=0))
        L, _, order = qdldl.Solver(sp.csc_array(definite)).factors()
        return Ordering(
            order.astype(np.int64), L.nnz, float(np.square(np.diff(L.indptr), dtype=float).sum() / 2)
        )
    pattern.sort_indices()
    order, report = np.empty(n, np.int64), np.zeros(20)
    arrays = pattern.indptr.astype(np.int64), np.append(pattern.indices, 0).astype(np.int64), order, report
    *matrix_and_order, answers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    if _amd(ctypes.c_int64(n), *matrix_and_order, None, answers) < 0:
        raise MemoryError
    return Ordering(order, float(report[_ENTRIES]), float(report[_WORK]))
