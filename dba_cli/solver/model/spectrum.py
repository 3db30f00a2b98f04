"""The eigenvectors on the smaller side of a symmetric matrix's spectrum.

One reduction to tridiagonal form gives all eigenvalues cheaply; only the wanted vectors are then
computed and transformed back.
"""

from functools import partial

import numpy as np

from dba_cli.formats.internals import call_lapack
from dba_cli.formats.varying import Floats

FEW = 0.15  # inverse iteration beats divide and conquer for up to this share of the vectors


def smaller_side(upper: Floats) -> tuple[int, Floats]:
    """(sign, R) such that RᵀR is the positive part of sign × the matrix, with as few rows as possible.

    The matrix is given by its upper triangle, which LAPACK sees as the lower one. It is overwritten.
    Its type sets the precision.
    """
    n, kind, empty = len(upper), "d" if upper.dtype == float else "s", partial(np.empty, dtype=upper.dtype)
    diagonal, off, reflectors = empty(n), empty(n), empty(n)
    work = empty(64 * n + 65 * 64)
    call_lapack(kind + "sytrd", b"L", n, upper, n, diagonal, off, reflectors, work, len(work))
    values = diagonal.copy()
    call_lapack(kind + "sterf", n, values, off.copy())
    positive, negative = int(np.count_nonzero(values > 0)), int(np.count_nonzero(values < 0))
    sign, count = (1, positive) if positive <= negative else (-1, negative)
    if count == 0:
        return sign, np.zeros((0, n))
    wanted = slice(n - count, n) if sign > 0 else slice(0, count)
    vectors, integers = empty((count, n)), np.empty((3, n), np.intc)
    integers[0] = n  # the whole matrix as one block
    if count > FEW * n or not call_lapack(
        kind + "stein",
        n,
        diagonal,
        off,
        count,
        values[wanted],
        np.ones(n, np.intc),
        integers[0],
        vectors,
        n,
        work,
        integers[1],
        integers[2],
    ):
        basis, space, indices = empty((n, n)), empty(n * n + 4 * n + 1), np.empty(5 * n + 3, np.intc)
        if not call_lapack(
            kind + "stedc", b"I", n, diagonal, off, basis, n, space, len(space), indices, len(indices)
        ):
            return sign, np.full((1, n), np.nan)
        vectors = basis[wanted]
    call_lapack(kind + "ormtr", b"L", b"L", b"N", n, count, upper, n, reflectors, vectors, n, work, len(work))
    return sign, vectors * np.sqrt(np.abs(values[wanted]))[:, None]
