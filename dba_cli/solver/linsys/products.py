"""Products with one matrix, between vectors that stay in place."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.machine import usable_memory
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import Terms
from dba_cli.solver.linsys.symbolic import indices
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


class Sum:
    """out[target] = Σ factor × source[its index], for a list of terms. Each thread has a run of the targets.

    A flat list has no loop for each row, whose end a processor could not foresee.
    """

    def __init__(
        self, team: Team, targets: Ints, sources: Ints, factors: Floats, size: int, picks: Ints | None = None
    ) -> None:
        """`picks` says where the base of each target is."""
        self.team, self.workers = team, team.workers(size, 2.5 * len(targets) + size)
        self.edges = [0, size]
        if self.workers > 1:
            sample = np.sort(np.append(targets[::64], np.arange(0, size, 256)))
            self.edges[1:1] = sample[np.arange(1, self.workers) * len(sample) // self.workers].tolist()
        listed = indices(targets), indices(sources), np.ascontiguousarray(factors, float)
        start, place, run = (np.zeros(self.workers + extra, np.int32) for extra in (1, 0, 0))
        target, source, factor = map(np.empty_like, listed)
        self.terms = Terms(start, target, source, indices([] if picks is None else picks), factor)
        Call("terms.share_out", (*listed, indices(self.edges), self.terms, place, run)).take()

    def job(
        self, source: Floats, out: Floats, base: Floats | None = None, weight: float = 1.0
    ) -> Callable[[], None]:
        """Prepare the sum for these arrays.

        With a base, which may be `out` itself, it is added to a multiple of that.
        """
        start = (source.reshape(-1), 0.0) if base is None else (base.reshape(-1), weight)
        arguments = (self.terms, source.reshape(-1), *start, out.reshape(1, -1))
        return Job(self.team, self.workers, "terms.accumulate", arguments, self.edges).run
