"""Products with one matrix, between vectors that stay in place."""

from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.machine import usable_memory
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.parallel.jobs import Job
from dba_cli.solver.parallel.team import Team

DENSE_FROM = 0.4  # the share of entries from which BLAS is faster
LONG_ROW = 100
RUN = 1024  # rows
CACHED_ENTRIES = 1_000_000  # a product with more waits for memory
SINGLE_ERROR = 3e-8  # of entries that are rounded to single precision
Choice = TypeVar("Choice")


def rows_of(matrix: sp.csr_array) -> tuple[Any, Any, Floats]:
    """A matrix's rows as the kernels take them. Unsigned indices spare the test for a negative one."""
    index = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return (
        matrix.indptr.astype(np.int64),
        np.ascontiguousarray(index),
        np.ascontiguousarray(matrix.data, float),
    )


def rows_by_length(matrix: sp.csr_array, run_of_row: Ints) -> tuple[Any, ...]:
    """The rows and their places, sorted by length in each run, so that the processor foresees where a row ends."""
    lengths = np.diff(matrix.indptr)
    if matrix.nnz > LONG_ROW * len(lengths):
        return *rows_of(matrix), np.arange(len(lengths), dtype=np.uint32)
    place = np.lexsort((lengths, run_of_row))
    return *rows_of(matrix[place]), place.astype(np.uint32)


def precisions(rows: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """The rows as they are, and then in fewer bytes if that pays and fits."""
    start, index, values, place = rows
    if not CACHED_ENTRIES < len(values) < usable_memory() / 128:
        return [rows]
    narrow = index.astype(np.uint16) if index.max() < 2**16 else index
    return [rows, (start, narrow, values.astype(np.float32), place)]


def roughest(choices: list[Choice], tolerance: float) -> Choice:
    """The least precise of the choices from `precisions` that meets the tolerance."""
    return choices[-1 if tolerance >= SINGLE_ERROR else 0]


class Products:
    """Products with a matrix and its transpose. Each result is overwritten by the next of its kind."""

    def __init__(self, matrix: sp.csr_array, team: Team) -> None:
        m, n = matrix.shape
        self.dense = matrix.toarray() if matrix.nnz >= DENSE_FROM * m * n else None
        self._x, self._y, self._image = np.zeros(n), np.zeros(m), np.zeros(m)
        self.tolerance = 0.0  # of the entries, relative
        if self.dense is None:
            kinds, work = precisions(rows_by_length(matrix, np.arange(m) // RUN)), 2 * matrix.nnz
            self._parts = np.zeros((team.workers(m, work), n))
            self._apply, self._adjoint = (
                [Job.even(team, m, work, f"vectors.{kernel}", *rows, *vectors) for rows in kinds]
                for kernel, vectors in (
                    ("multiply", (self._x, self._image)),
                    ("multiply_transposed", (self._y, self._parts)),
                )
            )

    def apply(self, x: Floats) -> Floats:
        if self.dense is not None:
            return self.dense @ x
        self._x[:] = x
        roughest(self._apply, self.tolerance).run()
        return self._image

    def adjoint(self, y: Floats) -> Floats:
        if self.dense is not None:
            return y @ self.dense
        self._y[:] = y
        roughest(self._adjoint, self.tolerance).run()
        return self._parts[0] if len(self._parts) == 1 else self._parts.sum(axis=0)
