"""What every method reports to: it counts, keeps the best point, and alone decides when to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event

import numpy as np
from numpy.typing import NDArray

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats
from dba_cli.solver.doubt import LEAST_LIMIT, Doubt
from dba_cli.solver.kkt import Kkt, Residuals
from dba_cli.solver.result import Phase, Progress, Status
from dba_cli.solver.settings import Settings

Snapshot = Callable[[], Callable[[], Point]]  # copies the current point; the copy is converted on demand


@dataclass
class Hooks:
    """How a caller follows and steers a run."""

    started: Callable[[str, str, int, int], None] | None = None  # strategy, reason, N, m̄
    progress: Callable[[Progress], None] | None = None
    checkpoint: Callable[[Point, float], None] | None = None  # the best point, and σ
    checkpoint_seconds: float = 60.0
    stop: Event = field(default_factory=Event)


class Monitor:
    def __init__(self, kkt: Kkt, settings: Settings, hooks: Hooks, began: float) -> None:
        self.kkt, self.settings, self.hooks, self.began = kkt, settings, hooks, began
        self.iterations = 0
        self.phases: list[Phase] = []
        self.trace: list[Progress] = []
        self.least_excess = math.inf
        self.sigma = 1.0  # at the best point of the first-order phase
        self.confirmed: Residuals | None = None
        self.can_check: Callable[[], bool] = lambda: False  # whether doubting a point would lead anywhere
        self.limits = np.full(2, settings.gap_tolerance)  # relative residuals above these raise a doubt
        self.roundings: Callable[[Point], Floats] | None = None  # if residuals must fall to their rounding
        self.leeway: Callable[[], float] = lambda: 1.0  # or to this multiple of it
        self.doubt: Doubt | None = None  # about the best point
        self._best: Point | Callable[[], Point] | None = None
        self._phase_began, self._saved = time.perf_counter(), -math.inf

    def begin(self, name: str) -> None:
        self.end_phase()
        self.phases.append(Phase(name, 0, 0.0))

    def end_phase(self) -> None:
        now = time.perf_counter()
        if self.phases:
            self.phases[-1].seconds += now - self._phase_began
        self._phase_began = now

    def tick(self) -> bool:
        """Count an iteration, and say whether it must be judged at once."""
        self.iterations += 1
        self.phases[-1].iterations += 1
        if self.iterations >= self.settings.max_iter:
            return True
        # Ranks can only agree on the clock and on signals when they next meet.
        return self.kkt.comm.shard.size == 1 and self.cut_short() is not None

    def cut_short(self) -> Status | None:
        """Whether a signal or the clock ends the run, as this rank alone sees it."""
        if self.hooks.stop.is_set():
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.time_left() <= 0 else None

    def time_left(self) -> float:
        return (self.settings.time_limit or math.inf) - (time.perf_counter() - self.began)

    @property
    def has_point(self) -> bool:
        return self._best is not None

    def best_point(self) -> Point:
        if callable(self._best):
            self._best = self._best()
        assert self._best is not None
        return self._best

    def best_residuals(self) -> Residuals:
        self.confirmed = self.confirmed or self.kkt.evaluate(self.best_point())
        return self.confirmed

    def tighten(self) -> bool:
        """Ask for the least residuals that doubles can keep. False if the best point has them already."""
        if self.best_residuals().relative.max() <= LEAST_LIMIT:
            return False
        self.limits, self.least_excess = np.full(2, LEAST_LIMIT), math.inf
        return True

    def rough(self, snapshot: Snapshot) -> NDArray[np.bool_]:
        """Whether some primal, and whether some dual equation must still get closer to its rounding."""
        if self.roundings is None:
            return np.zeros(2, bool)
        if self.has_point:
            self.best_point()  # the snapshot would overwrite it
        return self.roundings(snapshot()()) > self.leeway()

    def judge(
        self, estimate: Residuals, snapshot: Snapshot, sigma: float | None = None, doubted: bool | None = None
    ) -> Status | None:
        """Take note of a point. It is optimal only once its residuals hold on the user's own data.

        A doubted point is kept, but does not end the run. If its method has no view, `limits` decide.
        """
        excess = estimate.excess(self.settings)
        doubt = None
        if excess <= 1 and doubted is None:
            suspect = (estimate.relative > self.limits).any() or self.rough(snapshot).any()
            doubted = bool(suspect) and self.can_check()
        if excess <= 1 and doubted:
            doubt = Doubt(estimate, self.limits, self.settings, self.doubt)
            excess = doubt.excess
        if self.doubt:
            self.doubt.compare(estimate)
        if excess < self.least_excess:
            self._best = None  # free it before the next is made
            self._best, self.least_excess, self.confirmed = snapshot(), excess, None
            self.doubt = doubt
            self.sigma = sigma or self.sigma
            if excess <= 1:
                self.confirmed = self.kkt.evaluate(self.best_point())
                self.least_excess = self.confirmed.excess(self.settings)
        self.log(estimate, sigma)
        if self.least_excess <= 1:
            return Status.OPTIMAL
        return self.limit()

    def judge_point(self, point: Point, sigma: float | None = None) -> Status | None:
        return self.judge(self.kkt.evaluate(point), lambda: lambda: point, sigma)

    def log(self, residuals: Residuals, sigma: float | None = None) -> None:
        seconds = time.perf_counter() - self.began
        progress = Progress.of(self.iterations, self.phases[-1].name, seconds, residuals, sigma)
        self.trace.append(progress)
        if self.hooks.progress:
            self.hooks.progress(progress)

    def limit(self) -> Status | None:
        hooks = self.hooks
        due = hooks.checkpoint is not None and time.perf_counter() - self._saved >= hooks.checkpoint_seconds
        stopped, late, due = self.kkt.comm.flags(hooks.stop.is_set(), self.time_left() <= 0, due)
        if stopped:
            return Status.INTERRUPTED
        if late:
            return Status.TIME_LIMIT
        if self.iterations >= self.settings.max_iter:
            return Status.ITERATION_LIMIT
        if due and hooks.checkpoint and self.has_point:
            hooks.checkpoint(self.best_point(), self.sigma)
            self._saved = time.perf_counter()
        return None
