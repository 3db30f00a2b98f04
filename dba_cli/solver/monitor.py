"""What the engines of one search report to. It keeps the best point, and alone decides when they stop."""

import math
from collections.abc import Callable
from enum import IntEnum
from threading import RLock

from dba_cli.formats.problem import Point, zero_point
from dba_cli.solver.log import Log
from dba_cli.solver.model.backward import Backward
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.target import Target
from dba_cli.solver.result import Answer, Start, Status

ROUNDINGS_OF_AN_ANSWER = 4.0  # the exact check may move a row by one or two, and storing it by another

Kept = Point | Callable[[], Point]
Snapshot = Callable[[], Callable[[], Point]]  # copies the current point; the copy is converted on demand


class Grade(IntEnum):
    ACCURATE = 0  # it meets the target
    PASSES = 1  # the tests only
    FAILS = 2


class Monitor:
    """Engines report points of the presolved problem. The best one is kept, and confirmed, in the user's terms."""

    def __init__(self, presolved: Presolved, log: Log) -> None:
        self.presolved, self.model, self.log = presolved, presolved.original, log
        self.grade, self.error = Grade.FAILS, math.inf  # of the best point; the error ranks within a grade
        self.limit: Status | None = None  # that ended the search
        self._sigma = 1.0  # at the sweep's best point
        self._best: Kept | None = None
        self._confirmed: Residuals | None = None
        self._rivals: list[Residuals] = []
        self._lock = RLock()  # the watchdog may ask for the answer at any time

    def judge(
        self, estimate: Residuals, snapshot: Snapshot, target: Target, sigma: float | None = None
    ) -> bool:
        """Take note of a point, and say whether the search is over."""
        passes = estimate.excess(self.model.settings) <= 1
        missed = passes and bool(
            target.missed(self.presolved.model, estimate, lambda: self.copy(snapshot)).any()
        )
        return self.record(estimate, snapshot, target, missed, sigma)

    def judge_point(
        self, point: Point, target: Target, sigma: float | None = None, found: Residuals | None = None
    ) -> bool:
        """Of a point in the user's terms, such as an earlier answer, which rounding may excuse."""
        found = found or self.model.kkt.evaluate(point)
        passes = found.excess(self.model.settings) <= 1
        missed = passes and bool(target.missed(self.model, found, lambda: point).any())
        missed = missed and bool(
            Backward(self.model.scaled, point, self.model.team).roundings().max() > ROUNDINGS_OF_AN_ANSWER
        )
        return self._keep(found, lambda: point, target, missed, sigma, confirmed=True)

    def record(
        self,
        estimate: Residuals,
        snapshot: Snapshot,
        target: Target,
        missed: bool,
        sigma: float | None = None,
    ) -> bool:
        """The same for an engine that knows best whether it has missed the target."""

        def keep() -> Callable[[], Point]:
            convert = snapshot()
            return lambda: self.presolved.restore(convert())

        # The paper's test is on the user's data already, with a v that is not kept.
        return self._keep(estimate, keep, target, missed, sigma, confirmed=self.model.settings.unprojected)

    def prefer(self, snapshot: Snapshot, target: Target) -> bool:
        """Take a point that meets the target in place of the best, if the user's own data confirm it."""
        point = self.presolved.restore(self.copy(snapshot))
        found = self.model.kkt.evaluate(point)
        if taken := (rank := self._rank(found, target, False))[0] is Grade.ACCURATE:
            with self._lock:
                self._best, self._confirmed, (self.grade, self.error) = point, found, rank
            self.log.note(found)
        return taken

    def offer(self, point: Callable[[], Point]) -> None:
        """A point in the user's terms that is made only if it is needed. Any that was measured outranks it."""
        with self._lock:
            if self.error == math.inf:
                self._best, self._confirmed = point, None

    def _keep(
        self,
        estimate: Residuals,
        keep: Callable[[], Kept],
        target: Target,
        missed: bool,
        sigma: float | None,
        confirmed: bool,
    ) -> bool:
        if (rank := self._rank(estimate, target, missed)) < (self.grade, self.error):
            with self._lock:
                self._best = None  # free it before the next is made
                self._best, self._sigma = keep(), sigma or self._sigma
                self._confirmed = estimate if confirmed else None
                if rank[0] is Grade.ACCURATE:  # only the user's own data can say so
                    rank = self._rank(self.residuals(), target, missed)
                self.grade, self.error = rank
        if self.grade is Grade.PASSES:
            self._rivals.append(estimate)
        self.log.note(estimate, sigma)
        return self.grade is Grade.ACCURATE or self.at_limit()

    def _rank(self, residuals: Residuals, target: Target, missed: bool) -> tuple[Grade, float]:
        excess = residuals.excess(self.model.settings)
        if excess > 1:
            return Grade.FAILS, excess
        # Both sides count, or a residual that cannot fall would let the other one rise.
        return (
            (Grade.PASSES, math.prod(1 + residuals.relative / target.limits))
            if missed
            else (Grade.ACCURATE, excess)
        )

    def at_limit(self) -> bool:
        with self._lock:  # for the checkpoint
            self.limit = self.log.limit(None if self._best is None else lambda: (self.point(), self._sigma))
        return self.limit is not None

    def copy(self, snapshot: Snapshot) -> Point:
        """An engine's current point."""
        if self._best is not None:
            self.point()  # the snapshot would overwrite it
        return snapshot()()

    def point(self) -> Point:
        """The best so far."""
        with self._lock:
            if callable(self._best):
                self._best = self._best()
            return self._best or zero_point(self.model.problem)

    def residuals(self) -> Residuals:
        self._confirmed = self._confirmed or self.model.kkt.evaluate(self.point())
        return self._confirmed

    def start(self, model: Model) -> Start:
        """For the next engine, which runs on the user's model or on the presolved one."""
        return Start(
            self.point() if model is self.model else self.presolved.reduce(self.point()), self._sigma
        )

    def answer(self, target: Target) -> Answer:
        """A point that could not be brought to the target is left to the checks."""
        with self._lock:
            unfinished = Status.NUMERICAL_ERROR if self.grade is Grade.FAILS else Status.OPTIMAL
            status = Status.OPTIMAL if self.grade is Grade.ACCURATE else self.limit or unfinished
            rivals = self._rivals if self.grade is Grade.PASSES else []
            return Answer(status, self.point(), self._sigma, self.residuals(), target, tuple(rivals))

    def answer_so_far(self, target: Target, limit: Status) -> Answer | None:
        """While an engine may still be at work."""
        with self._lock:
            self.limit = limit
            return None if self._best is None else self.answer(target)
