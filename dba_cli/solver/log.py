"""The record of a whole solve, and the user's limits on it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any

from dba_cli.solver.kernels import progress
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.result import Iterate, Phase, Progress, Start, Status
from dba_cli.solver.settings import Settings

LEAST_INNER_ITERATIONS = 5_000
CLOCK_SLACK = 0.05  # seconds, so that the limit has passed on our clock when another solver stops at it


@dataclass
class Hooks:
    """How a caller follows and steers a run."""

    started: Callable[[str, str, int, int], None] | None = None  # strategy, reason, N, m̄
    phase: Callable[[str], None] | None = None
    progress: Callable[[Progress], None] | None = None
    iterate: Callable[[Iterate], object] | None = None  # a true value stops the run
    checkpoint: Callable[..., None] | None = None  # the best point, σ, and of an integer search `integer`
    checkpoint_seconds: float = 60.0
    ends_process: bool = False  # whether the program ends after the solve, so that no thread is waited for
    stop: Event = field(default_factory=Event)
    began: float = field(default_factory=time.perf_counter)  # the time limit counts from here

    def cut_short(self, settings: Settings) -> Status | None:
        if self.stop.is_set():
            return Status.INTERRUPTED
        return (
            Status.TIME_LIMIT
            if time.perf_counter() - self.began >= (settings.time_limit or math.inf)
            else None
        )


class Log:
    def __init__(self, settings: Settings, hooks: Hooks, comm: Communicator) -> None:
        self.settings, self.hooks, self.comm, self.began = settings, hooks, comm, time.perf_counter()
        self.iterations, self._units_before = 0, len(progress.load_seconds)
        self.work = 0.0  # so far, in the unit of `costs`
        self.choice = ("none", "")  # the name of the present strategy or route, and its reason
        self.ended_by: Status | None = None  # the limit that had been reached when the log was closed
        self.warnings: list[str] = []
        self.phases: list[Phase] = []
        self.trace: list[Progress] = []
        self.credits: dict[str, str] = {}  # what other solvers did
        self._phase_began, self._saved, self._closed = time.perf_counter(), -math.inf, Event()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def seconds_left(self) -> float:
        """Find what another solver may take. Ranks stop together, so there it gets no limit of its own."""
        limit = self.settings.time_limit if self.comm.shard.size == 1 else None
        return max((limit or math.inf) - (time.perf_counter() - self.hooks.began), 0.0) + CLOCK_SLACK

    def begin(self, name: str) -> None:
        self.end_phase()
        if not self.phases or self.phases[-1].name != name:
            self.phases.append(Phase(name, 0, 0.0))
            if self.hooks.phase:
                self.hooks.phase(name)

    def end_phase(self) -> None:
        now = time.perf_counter()
        if self.phases:
            self.phases[-1].seconds += now - self._phase_began
        self._phase_began = now

    def tick(self, work: float = 0.0, iterations: int = 1) -> bool:
        """Count an iteration, and say whether it must be judged at once."""
        self.iterations += iterations
        self.phases[-1].iterations += iterations
        self.work += work
        if self.iterations >= self.settings.max_iter:
            return True
        # Ranks can only agree on the clock and on signals when they next meet.
        return self.comm.shard.size == 1 and self.cut_short() is not None

    def note(self, found: Residuals, sigma: float | None = None) -> None:
        primal, dual = (max(found.named[side], found.named[f"{side}_bar"]) for side in ("primal", "dual"))
        self.show(found.value, found.dual_value, primal, dual, found.eta, found.gap, sigma=sigma)

    def note_bounds(self, value: float, bound: float, gap: float | None = None) -> None:
        """Show the progress of a method that has no residuals until its end."""
        gap = abs(value - bound) / (1 + abs(value) + abs(bound)) if gap is None else gap
        self.show(value, bound, math.nan, math.nan, math.nan, gap)

    def note_phase(self) -> None:
        """Show that a phase without figures of its own has got this far."""
        self.show(*[math.nan] * 6)

    def credit(self, solver: str, work: str) -> None:
        earlier = self.credits.get(solver, "")
        self.credits[solver] = earlier if work in earlier else f"{earlier}; {work}".removeprefix("; ")

    def warn(self, *warnings: str) -> None:
        self.warnings += [text for text in warnings if text not in self.warnings]

    def show(self, *figures: Any, sigma: float | None = None) -> None:
        """Add a line to the trace, from the figures of a `Progress`."""
        self.trace.append(Progress(self.iterations, self.phases[-1].name, self.seconds, *figures, sigma))  # type: ignore[call-arg]
        if self.hooks.progress:
            self.hooks.progress(self.trace[-1])

    def cut_short(self) -> Status | None:
        """Say whether a signal or the clock ends the run, as this rank alone sees it."""
        return Status.INTERRUPTED if self._closed.is_set() else self.hooks.cut_short(self.settings)

    def close(self) -> None:
        """Tell the work to stop. Nothing that it still does will reach the caller's hooks."""
        self.end_phase()
        self.ended_by = self.ended_by or self.cut_short()
        self.hooks = Hooks(began=self.hooks.began)
        self._closed.set()

    def limit(self, checkpoint: Callable[[], tuple[Start, dict[str, Any]]] | None = None) -> Status | None:
        """The limit that ends the run on all ranks. Without one, the best point is saved if that is due."""
        hooks, own = self.hooks, self.cut_short()
        due = hooks.checkpoint is not None and time.perf_counter() - self._saved >= hooks.checkpoint_seconds
        stopped, late, due = self.comm.flags(own is Status.INTERRUPTED, own is Status.TIME_LIMIT, due)
        if stopped or late:
            return Status.INTERRUPTED if stopped else Status.TIME_LIMIT
        if self.iterations >= self.settings.max_iter:
            return Status.ITERATION_LIMIT
        if due and checkpoint and hooks.checkpoint:
            start, facts = checkpoint()
            hooks.checkpoint(*start, **facts)
            self._saved = time.perf_counter()
        return None

    def times(self) -> dict[str, float]:
        """Say where the time has gone."""
        self.end_phase()
        total, solving = self.seconds, sum(phase.seconds for phase in self.phases)
        kernels = sum(progress.load_seconds[self._units_before :])
        return {"read": 0.0, "setup": total - solving, "solve": solving, "total": total, "kernels": kernels}

    @contextmanager
    def inner(self) -> Iterator[Log]:
        """The log of a derived problem, which is solved silently, within this run's limits and as part of its phase."""
        wanted = max(LEAST_INNER_ITERATIONS, 2 * self.iterations)
        iterations = max(min(wanted, self.settings.max_iter - self.iterations), 1)
        quiet = Hooks(stop=self.hooks.stop, began=self.hooks.began)
        inner = Log(replace(self.settings, max_iter=iterations), quiet, self.comm)
        inner._closed, inner.credits = self._closed, self.credits
        yield inner
        self.tick(inner.work, inner.iterations)
