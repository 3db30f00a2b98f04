"""From an optimum of a scaled LP to a vertex that costs no more, in rounds that each begin with a fresh factor."""

from collections.abc import Callable

import numpy as np

from dba_cli.formats.machine import fits
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels import halt
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import (
    FEASIBLE_POINT,
    NO_ROOM,
    OUTCOME,
    WORK,
    Etas,
    Face,
    empty_lists,
)
from dba_cli.solver.model.whole_lp import WholeLp

BUCKETS = 1024  # as in kernels/lu.py
UNIT_OF_WORK = 3e-9  # seconds
ROUND = 6  # A round's pushes may take this many times the work of its factor.
MOST_ROUNDS = 1_000
ENTRY_BYTES = 80
# A column that is nearer to a bound than this share of its reduced cost is at that bound on all of the optimal face.
CLEAR = 0.03
TINY = 1e-12


class Crossover:
    def __init__(self, lp: WholeLp, start: Floats, z: Floats, freedom: Floats) -> None:
        A = lp.A.tocsc()
        self.m, self.n = A.shape
        vectors = np.zeros((5, self.n + self.m))
        vectors[:, : self.n] = lp.lower, lp.upper, start, z, freedom
        pattern = (
            own.astype(np.int32, copy=False) for own in (A.indptr, A.indices, lp.A.indptr, lp.A.indices)
        )
        scratch = np.empty(self.m), *np.zeros((2, self.n + self.m), np.int32)
        self.face = Face(*pattern, A.data, lp.b, *vectors, *scratch, halt.flag.get())  # type: ignore[call-arg]
        self.lp, self.x, self.room = lp, self.face.x[: self.n], A.nnz + 10 * self.m + 10_000

    @staticmethod
    def of(lp: WholeLp, x: Floats, z: Floats, weight: Floats) -> "Crossover":
        """Start on the face of an optimum. `weight` is that of each column's scenario."""
        below, above, own = x - lp.lower, lp.upper - x, z / weight
        start = np.where(below < CLEAR * own, lp.lower, np.where(above < -CLEAR * own, lp.upper, x))
        freedom = np.sqrt(np.clip(np.minimum(below, above), TINY, 1.0) / np.maximum(np.abs(own), TINY))
        return Crossover(lp, start, z, freedom)

    def _factorise(self, columns: Ints, most_work: int) -> Etas:
        m, n, room, count = self.m, self.n, self.room, 3 * self.m + 1_000
        row, start, earlier = np.zeros((3, count + 1), np.int32)
        touched, is_touched = np.zeros((2, m), np.int32)
        due, due_runs = np.zeros((2, count // 8 + 128), np.int32)
        etas = Etas(
            np.zeros(OUTCOME + 1, np.int64), row, start, earlier, np.empty(count), np.empty(room, np.int32),
            np.empty(room), np.full(m, -1, np.int32), np.arange(n, n + m, dtype=np.int32), touched, is_touched,
            np.zeros(m), due, due_runs,
        )  # fmt: skip
        self.face.is_basic[:], self.face.priced[:], self.face.x[n:] = 0, -1, 0.0
        above, pivots = np.empty(m + n + room, np.int32), np.empty(m, np.int32)
        above[: m + n] = -1
        queue = (
            np.full(BUCKETS, -1, np.int32),
            np.empty(2 * (room + n), np.int32),
            np.full(m + n, BUCKETS, np.int32),
        )
        lists = empty_lists(m, n, room)
        Call("lu.factorise", (self.face, etas, lists, columns, *queue, above, pivots, most_work)).take()
        return etas

    def round(self, seconds: float, pushing: int = ROUND) -> int:
        """Factor the columns that are off their bounds, push some of the others, and return the outcome."""
        lp, most_work = self.lp, int(min(seconds, 1e6) / UNIT_OF_WORK)
        inner = np.flatnonzero((self.x != lp.lower) & (self.x != lp.upper))
        self.etas = etas = self._factorise(inner, most_work)
        while etas.counts[OUTCOME] == NO_ROOM:
            self.room *= 3
            if etas.counts[WORK] > most_work or not fits(ENTRY_BYTES * self.room) or self.room > 2**29:
                return NO_ROOM
            self.etas = etas = self._factorise(inner, most_work)
        work = pushing * (int(etas.counts[WORK]) + 2 * len(self.face.value) + 30_000)
        Call("crossover.push", (self.face, etas, inner, work, most_work)).take()
        if etas.counts[OUTCOME] >= FEASIBLE_POINT:
            np.clip(self.x, lp.lower, lp.upper, out=self.x)
        return int(etas.counts[OUTCOME])

    def run(self, seconds: Callable[[], float]) -> int:
        """Take rounds while there are seconds left, and return the last one's outcome."""
        for _ in range(MOST_ROUNDS):
            if (outcome := self.round(seconds())) != FEASIBLE_POINT or not seconds():
                break
        return outcome

    def push_within(self, seconds: Callable[[], float], lines: tuple[slice, slice]) -> None:
        """Take some blocks to their own vertex. The first stage is held, and so are the columns near their bounds."""
        (rows, columns), lp, face = lines, self.lp, self.face
        free = columns.start + np.flatnonzero(face.freedom[columns] ** 2 > CLEAR)
        A, x = lp.A[rows, columns][:, free - columns.start], self.x[free]
        own = lp._replace(A=A, b=A @ x, lower=lp.lower[free], upper=lp.upper[free])
        part = Crossover(own, x, face.z[free], face.freedom[free])
        if part.run(seconds) >= FEASIBLE_POINT:
            self.x[free] = part.x

    def correction(self) -> Floats:
        """Find the change of y that leaves no reduced cost on the columns between their bounds."""
        face, basic = self.face, self.etas.basic
        y = face.z[basic] * (np.minimum(face.x - face.lower, face.upper - face.x)[basic] > TINY)
        Call("etas.solve_transposed", (self.etas, y)).take()
        return np.asarray(y)
