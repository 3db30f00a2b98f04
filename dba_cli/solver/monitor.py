"""What the engines of one search report to. It keeps the best answer so far, and alone decides when they stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from threading import RLock
from typing import Any, NamedTuple

from dba_cli.formats.problem import Point, zero_point
from dba_cli.formats.varying import Ints
from dba_cli.solver.log import Log
from dba_cli.solver.model.certificates import Refutation
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.whole_lp import SimplexRun
from dba_cli.solver.result import Certificate, Finding, Iterate, Start, Status

# After a point has failed the rule, the next is tried when the estimate has fallen at most this far.
LEAST_FALL = 0.3
Kept = Point | Callable[[], Point]
Snapshot = Callable[[], Callable[[], Point]]  # copies an engine's point, which is converted on demand


class Answer(NamedTuple):
    """The best point of a search, and what the checks have said of it so far."""

    status: Status
    point: Point
    sigma: float
    residuals: Residuals
    warnings: tuple[str, ...] = ()
    exact_bounds: list[float] | None = None
    certificate: Certificate | None = None
    streamed: bool = False  # whether it was measured on more scenarios than the point holds
    integer: dict[str, Any] | None = None  # the bound, the gap and the nodes of an integer search
    vertex: bool = False  # whether the point is known to be one
    has_point: bool = True  # an integer search may end without a plan

    @property
    def final(self) -> bool:
        """Say whether the point must stay as it is, since its residuals could not be measured again."""
        return self.streamed or self.integer is not None

    def warned(self, *warnings: str) -> "Answer":
        return self._replace(warnings=(*self.warnings, *warnings))


class BaseMonitor(ABC):
    """What the search loop and the lifecycle need, whether the problem is continuous or integer."""

    def __init__(self, model: Model, log: Log) -> None:
        self.model, self.log = model, log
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
        """Say whether a limit or a signal ends the search. If not, a checkpoint is saved when it is due."""
        with self._lock:
            self.limit = self.limit or self.log.limit(self._checkpoint())
        return self.limit is not None

    def answer(self) -> Answer:
        with self._lock:
            answer, finding = self._best_answer(), self.finding
        return answer._replace(status=finding.status, certificate=finding.certificate) if finding else answer

    def answer_so_far(self, limit: Status) -> Answer | None:
        """Give the best answer while an engine may still be at work."""
        with self._lock:
            self.limit = limit
            return self.answer() if self._checkpoint() or self.model.problem.is_integer else None


class _Unrestored:
    """A copy of an engine's point. The next engine takes it as it is, so postsolve waits until it is needed."""

    def __init__(self, presolved: Presolved, snapshot: Snapshot) -> None:
        self.restore, self.reduced = presolved.back, cache(snapshot())

    def __call__(self) -> Point:
        return self.restore(self.reduced())


class Monitor(BaseMonitor):
    """Engines report points of the presolved problem. The best one is kept, and confirmed, in the user's terms."""

    def __init__(self, presolved: Presolved, log: Log) -> None:
        super().__init__(presolved.original, log)
        self.presolved = presolved
        self.error = math.inf  # of the best point, as a multiple of the tolerance
        self.demand = 1.0  # An estimate must fall to this before its point is confirmed.
        self.start: Point | None = None  # that the user gave
        self.vertex = False  # whether the best point is known to be one
        self.beside: SimplexRun | None = None
        self.is_won: Callable[[Monitor], bool] = lambda monitor: False  # by the run beside the engines
        self._sigma = 1.0  # at the sweep's best point
        self._best: Kept | None = None
        self._offered: Kept | None = None
        self._confirmed: Residuals | None = None

    def start_from(self, start: Start) -> bool:
        self.start, self._sigma = start.point, start.sigma
        if self.model.source.generated:  # Residuals on the sample would say nothing of all scenarios.
            self._offered = start.point
            return False
        self.log.begin("warm start")
        return self.judge_point(start.point, strictly=False) or self.at_limit()

    @property
    def is_at_start(self) -> bool:
        """Say whether the best point is still the user's warm start."""
        return self.start is not None and self._best is self.start

    def at_limit(self) -> bool:
        return self.vertex or self.is_won(self) or super().at_limit()

    def judge(self, estimate: Residuals, snapshot: Snapshot, sigma: float) -> bool:
        """Take note of a first-order method's point, and say whether it is optimal."""
        self.show(estimate, snapshot, sigma)
        settings, error, passes = self.model.settings, estimate.excess(self.model.settings), False
        if error <= self.demand:
            point = self.presolved.back(self.copy(snapshot))
            # The paper's test is on the user's data already, with a v that is not kept.
            found = estimate if settings.unprojected else self.model.confirm(point)
            passes = self._keep(lambda: point, found.by_rule(settings) <= 1, error, found, sigma)
            self.demand = error * max(1 / max(found.by_rule(settings), 1.0), LEAST_FALL)
        else:
            self._keep(partial(_Unrestored, self.presolved, snapshot), False, error, None, sigma)
        self.log.note(estimate, sigma)
        return passes

    def judge_point(
        self,
        point: Point,
        found: Residuals | None = None,
        converged: bool | None = None,
        strictly: bool = True,
    ) -> bool:
        """Do the same for a point in the user's terms.

        The rule's floor of 1 says little of a model in tiny units. So the point must also have `converged` by its
        engine's scaled measure, or else by the norms of its residuals.
        """
        found, settings = found or self.model.confirm(point), self.model.settings
        converged = found.excess(settings) <= 1 if converged is None else converged

        self.log.note(found)
        error = found.by_rule(settings, strictly)
        return self._keep(
            lambda: point,
            converged and error <= 1,
            error if converged else max(error, found.excess(settings)),
            found,
        )

    def _keep(
        self,
        point: Callable[[], Kept],
        passes: bool,
        error: float,
        found: Residuals | None,
        sigma: float | None = None,
    ) -> bool:
        """Make the point if it is the best so far. Of two that pass, the later engine's is the more accurate."""
        if passes or (not self.passes_tests and error < self.error):
            with self._lock:
                self._best = self._offered = None  # This frees them before the next is made.
                self._best, self._sigma, self._confirmed = point(), sigma or self._sigma, found
                self.passes_tests, self.error = passes, error
        return passes

    def refute(self, point: Point, infeasible: bool = True, unbounded: bool = True) -> bool:
        """Try a point as a proof that there is no optimum, and say whether it is one."""
        refutation = Refutation(self.model)
        finding = refutation.infeasible(point) if infeasible else None
        return self.conclude(finding or (refutation.unbounded(point) if unbounded else None))

    def show(self, found: Residuals, snapshot: Snapshot, sigma: float) -> None:
        """Pass an engine's point to the user's callback, if there is one."""
        if self.log.hooks.iterate:
            self.tell(found, self.presolved.back(self.copy(snapshot)), sigma)

    def tell(self, found: Residuals, point: Point, sigma: float | None) -> None:
        log = self.log
        iterate = Iterate(
            log.iterations, log.phases[-1].name, found.value, found.eta, found.gap, sigma, point
        )
        if log.hooks.iterate and not log.hooks.stop.is_set() and log.hooks.iterate(iterate):
            log.hooks.stop.set()

    def offer(self, point: Callable[[], Point]) -> None:
        """A point that is made only if a limit or a checkpoint needs it. It stands in for a best one that fails."""
        with self._lock:
            self._offered = point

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
        if self._offered is None or self.passes_tests:
            return self._point()
        if callable(self._offered):
            self._offered = self._offered()
        return self._offered

    def measured_start(self) -> Start | None:
        return None if self._best is None else Start(self._point(), self._sigma)

    def presolved_start(self) -> Start | None:
        """Give the best measured point in the terms of the presolved problem."""
        if point := self._best_reduced():
            return Start(point, self._sigma)
        start = self.measured_start()
        return start and start._replace(point=self.presolved.forward(start.point))

    def _checkpoint(self) -> Callable[[], tuple[Start, dict[str, Any]]] | None:
        if self._best is None and self._offered is None:
            return None
        return lambda: (Start(self._shown(), self._sigma), {})

    def _best_answer(self) -> Answer:
        point = self._shown()
        found = self._residuals() if point is self._best else self.model.confirm(point)
        status = Status.OPTIMAL if self.passes_tests else self.limit or Status.NUMERICAL_ERROR
        return Answer(
            status,
            point,
            self._sigma,
            found,
            streamed=self.passes_tests and self.model.source.generated,
            vertex=self.vertex,
        )
