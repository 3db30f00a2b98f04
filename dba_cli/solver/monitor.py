"""What the engines of one search report to. It keeps the best answer so far, and alone decides when they stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from threading import RLock
from typing import Any, NamedTuple

from dba_cli.formats.problem import Point, zero_point
from dba_cli.formats.varying import Ints
from dba_cli.solver.log import Log
from dba_cli.solver.model.backward import Backward
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.target import Target
from dba_cli.solver.result import Blame, Certificate, Finding, Iterate, Start, Status

ROUNDINGS_OF_AN_ANSWER = 4.0  # the exact check may move a row by one or two, and storing it by another

Kept = Point | Callable[[], Point]
Snapshot = Callable[
    [], Callable[[], Point]
]  # copies an engine's current point; the copy is converted on demand


class Answer(NamedTuple):
    """The best point of a search, and what the checks have said of it so far."""

    status: Status
    point: Point
    sigma: float
    residuals: Residuals
    target: Target
    # If it missed the target: the residuals of all points since the first that passed the tests.
    rivals: tuple[Residuals, ...] = ()
    warnings: tuple[str, ...] = ()
    exact_bounds: list[float] | None = None
    certificate: Certificate | None = None
    violation: Blame | None = None  # if it was measured on more scenarios than the point holds
    integer: dict[str, Any] | None = None  # the bound, the gap and the nodes of an integer search
    has_point: bool = True  # an integer search may end without a plan

    @property
    def final(self) -> bool:
        """Whether the point must stay as it is, since its residuals could not be measured again."""
        return self.violation is not None or self.integer is not None

    def warned(self, *warnings: str) -> "Answer":
        return self._replace(warnings=(*self.warnings, *warnings))


class BaseMonitor(ABC):
    """What the search loop and the lifecycle need, whether the problem is continuous or integer."""

    def __init__(self, model: Model, log: Log, target: Target) -> None:
        self.model, self.log, self.target = model, log, target
        self.limit: Status | None = None  # that ended the search
        self.finding: Finding | None = None  # the proof that there is no optimum
        self.suspects: list[Ints] = []  # by group, scenarios that some plan has left infeasible
        self.passes_tests = False
        self._lock = RLock()  # the watchdog may ask for the answer at any time

    @abstractmethod
    def start_from(self, start: Start) -> bool:
        """Take an earlier answer as the best so far, and say whether the search is already over."""

    @abstractmethod
    def measured_start(self) -> Start | None:
        """The best point for another search to start from, if there is one with known residuals."""

    @abstractmethod
    def _best_answer(self) -> Answer: ...

    @abstractmethod
    def _checkpoint(self) -> Callable[[], tuple[Start, dict[str, Any]]] | None:
        """Makes what a checkpoint holds. None while there is nothing to save."""

    def conclude(self, finding: Finding | None) -> bool:
        """Take note of what a diagnosis found, and say whether that ends the search."""
        self.finding = finding
        return finding is not None

    def at_limit(self) -> bool:
        """Whether a limit or a signal ends the search. If not, a checkpoint is saved when it is due."""
        with self._lock:
            self.limit = self.limit or self.log.limit(self._checkpoint())
        return self.limit is not None

    def answer(self) -> Answer:
        with self._lock:
            answer, finding = self._best_answer(), self.finding
        return answer._replace(status=finding.status, certificate=finding.certificate) if finding else answer

    def answer_so_far(self, limit: Status) -> Answer | None:
        """The same while an engine may still be at work."""
        with self._lock:
            self.limit = limit
            return self.answer() if self._checkpoint() or self.model.problem.is_integer else None


class Grade(IntEnum):
    ACCURATE = 0  # it meets the target
    PASSES = 1  # it passes the tests only
    FAILS = 2


class _Unrestored:
    """A copy of an engine's point. The next engine takes it as it is, so postsolve waits until it is needed."""

    def __init__(self, presolved: Presolved, snapshot: Snapshot) -> None:
        self.restore, self.reduced = presolved.restore, cache(snapshot())

    def __call__(self) -> Point:
        return self.restore(self.reduced())


class Monitor(BaseMonitor):
    """Engines report points of the presolved problem. The best one is kept, and confirmed, in the user's terms."""

    def __init__(self, presolved: Presolved, log: Log, target: Target) -> None:
        super().__init__(presolved.original, log, target)
        self.presolved = presolved
        self.grade, self.error = Grade.FAILS, math.inf  # of the best point; the error ranks within a grade
        self.violation: Blame | None = None  # of a point that was measured on generated scenarios
        self.start: Point | None = None  # that the user gave
        self._sigma = 1.0  # at the sweep's best point
        self._best: Kept | None = None
        self._offered: Kept | None = None
        self._confirmed: Residuals | None = None
        self._rivals: list[Residuals] = []

    def start_from(self, start: Start) -> bool:
        self.start = start.point
        if self.model.source.generated:  # residuals on the sample would say nothing of all scenarios
            self._offered = start.point
            return False
        self.log.begin("warm start")
        return self.judge_point(start.point, self.target, start.sigma)

    def judge(
        self, estimate: Residuals, snapshot: Snapshot, target: Target, sigma: float | None = None
    ) -> bool:
        """Take note of an engine's point, and say whether the search is over."""
        passes = estimate.excess(self.model.settings) <= 1
        missed = passes and bool(
            target.missed(self.presolved.model, estimate, lambda: self.copy(snapshot)).any()
        )
        return self.record(estimate, snapshot, target, missed, sigma)

    def judge_point(
        self, point: Point, target: Target, sigma: float | None = None, found: Residuals | None = None
    ) -> bool:
        """The same for a point in the user's terms. If it was an answer before, its rounding may excuse it."""
        found = self.model.confirm(point, found)
        passes = found.excess(self.model.settings) <= 1
        missed = passes and bool(target.missed(self.model, found, lambda: point).any())
        if missed:
            missed = bool(
                Backward(self.model.scaled, point, self.model.team).roundings().max() > ROUNDINGS_OF_AN_ANSWER
            )
        return self.keep(found, lambda: point, target, missed, sigma, confirmed=True)

    def record(
        self,
        estimate: Residuals,
        snapshot: Snapshot,
        target: Target,
        missed: bool,
        sigma: float | None = None,
    ) -> bool:
        """Like `judge`, for an engine that knows best whether it has missed the target."""
        self.show(estimate, snapshot, sigma)
        point = partial(_Unrestored, self.presolved, snapshot)
        # The paper's test is on the user's data already, with a v that is not kept.
        return self.keep(estimate, point, target, missed, sigma, confirmed=self.model.settings.unprojected)

    def show(self, found: Residuals, snapshot: Snapshot, sigma: float | None) -> None:
        """Pass an engine's point to the user's callback, if there is one."""
        if (callback := self.log.hooks.iterate) and not self.log.hooks.stop.is_set():
            point, phase = self.presolved.restore(self.copy(snapshot)), self.log.phases[-1].name
            if callback(Iterate(self.log.iterations, phase, found.value, found.eta, found.gap, sigma, point)):
                self.log.hooks.stop.set()

    def prefer(self, snapshot: Snapshot, target: Target) -> bool:
        """Take a point that meets the target in place of the best, if the user's own data confirm it."""
        point = self.presolved.restore(self.copy(snapshot))
        found = self.model.confirm(point)
        rank = self._rank(found, target, missed=False)
        if rank[0] is not Grade.ACCURATE:
            return False
        with self._lock:
            self._best, self._confirmed, (self.grade, self.error) = point, found, rank
        self.log.note(found)
        return True

    def offer(self, point: Callable[[], Point]) -> None:
        """A point that is made only if a limit or a checkpoint needs it. It stands in for a best one that fails."""
        with self._lock:
            self._offered = point

    def keep(
        self, estimate: Residuals, point: Callable[[], Kept], target: Target, missed: bool, sigma: float | None,
        confirmed: bool,
    ) -> bool:  # fmt: skip
        """Rank a point, and make it if it is the best. Residuals are `confirmed` if the user's data gave them."""
        rank = self._rank(estimate, target, missed)
        if rank < (self.grade, self.error):
            with self._lock:
                self._best = self._offered = None  # free them before the next is made
                self._best, self._sigma = point(), sigma or self._sigma
                self._confirmed = estimate if confirmed else None
                if rank[0] is Grade.ACCURATE:  # only the user's own data can say so
                    rank = self._rank(self._residuals(), target, missed)
                self.grade, self.error = rank
                self.passes_tests = self.grade is not Grade.FAILS
        if self.grade is Grade.PASSES:
            self._rivals.append(estimate)
        self.log.note(estimate, sigma)
        return self.grade is Grade.ACCURATE or self.at_limit()

    def _rank(self, residuals: Residuals, target: Target, missed: bool) -> tuple[Grade, float]:
        excess = residuals.excess(self.model.settings)
        if excess > 1:
            return Grade.FAILS, excess
        if not missed:
            return Grade.ACCURATE, excess
        # Both sides count, or a residual that cannot fall would let the other one rise.
        return Grade.PASSES, math.prod(1 + residuals.relative / target.limits)

    def copy(self, snapshot: Snapshot) -> Point:
        """An engine's current point."""
        self._best_reduced()  # the snapshot would overwrite it
        return snapshot()()

    def _best_reduced(self) -> Point | None:
        """The best point in the terms of the presolved problem, if it has not left those yet."""
        with self._lock:
            return self._best.reduced() if isinstance(self._best, _Unrestored) else None

    def _point(self) -> Point:
        with self._lock:
            if callable(self._best):
                self._best = self._best()
            return self._best or zero_point(self.model.problem)

    def _residuals(self) -> Residuals:
        self._confirmed = self._confirmed or self.model.confirm(self._point())
        return self._confirmed

    def _shown(self) -> Point:
        """The point for a checkpoint or an answer."""
        if self._offered is None or self.grade is not Grade.FAILS:
            return self._point()
        if callable(self._offered):
            self._offered = self._offered()
        return self._offered

    def measured_start(self) -> Start | None:
        return None if self._best is None else Start(self._point(), self._sigma)

    def presolved_start(self) -> Start | None:
        """The same in the terms of the presolved problem."""
        if point := self._best_reduced():
            return Start(point, self._sigma)
        start = self.measured_start()
        return start and start._replace(point=self.presolved.reduce(start.point))

    def _checkpoint(self) -> Callable[[], tuple[Start, dict[str, Any]]] | None:
        if self._best is None and self._offered is None:
            return None
        return lambda: (Start(self._shown(), self._sigma), {})

    def _best_answer(self) -> Answer:
        """A point that passes the tests but misses the target is left to the checks."""
        point = self._shown()
        found = self._residuals() if point is self._best else self.model.confirm(point)
        unfinished = Status.NUMERICAL_ERROR if self.grade is Grade.FAILS else Status.OPTIMAL
        status = Status.OPTIMAL if self.grade is Grade.ACCURATE else self.limit or unfinished
        rivals = tuple(self._rivals) if self.grade is Grade.PASSES else ()
        return Answer(status, point, self._sigma, found, self.target, rivals, violation=self.violation)
