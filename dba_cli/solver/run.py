"""The lifecycle of every solve: its threads and limits, the search, the checks, and the result."""

import gc
import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.integrality import with_integer_bounds
from dba_cli.formats.machine import available_cores
from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.sources import ScenarioSource
from dba_cli.solver import vertex
from dba_cli.solver.diagnosis import diagnose, with_feasibility_settled
from dba_cli.solver.engines.simplex import wins_the_race
from dba_cli.solver.exact import check as exact
from dba_cli.solver.log import Hooks, Log
from dba_cli.solver.model.blame import blame_of
from dba_cli.solver.model.bounds import with_plain_bounds
from dba_cli.solver.model.certificates import crossed_bounds
from dba_cli.solver.model.cleaning import clean
from dba_cli.solver.model.kkt import projected
from dba_cli.solver.model.lines import Violation
from dba_cli.solver.model.model import AsWritten, Model
from dba_cli.solver.model.presolve import Presolved, presolve
from dba_cli.solver.model.whole_lp import SimplexRun, WholeLp
from dba_cli.solver.monitor import Answer, BaseMonitor, Monitor
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.process import BLAS_THREADS
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.parallel.watchdog import watched
from dba_cli.solver.plan import make_plan, may_race, outruns_simplex
from dba_cli.solver.result import LIMITS, Blame, Start, Status
from dba_cli.solver.search import Turn, search
from dba_cli.solver.settings import Settings

THREADED_ORDER = 400  # a lone PSD cone from this order on gives the threads to BLAS
LARGE = 50_000  # entries, from which a solve leaves enough garbage to pay for collecting it
ON_A_SAMPLE = "the objective and the residuals are those of the plan on a small sample, not on all scenarios"
NO_OPTIMUM = "the L-shaped method found no optimum, and no other engine has room; a sample may show the cause"


class Conclusion(NamedTuple):
    """How a solve has ended. Without an answer, it was stopped before its first point."""

    status: Status
    problem: Problem  # with the scenarios that the answer's point has
    scenarios: int  # on all ranks
    log: Log
    answer: Answer | None = None
    violation: Blame | None = None
    vertex: bool | None = None  # only for the optimum of an LP
    strict: dict[str, Any] | None = None  # After the paper's test, this is what the rule says.


def solve(
    source: Problem | ScenarioSource,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
    as_written: AsWritten | None = None,
) -> Conclusion:
    """Solve a problem, of which this process has its share of the scenarios."""
    source = ScenarioSource(source) if isinstance(source, Problem) else source
    source = replace(source, problem=with_plain_bounds(source.problem))
    if source.problem.is_integer:
        source = ScenarioSource(with_integer_bounds(source.problem))
    team = Team(min(settings.threads or comm.cores, 4 * available_cores()))
    orders = [cone.order for cone in source.problem.first.cones if cone.kind == "psd"]
    blas = team.size if len(orders) == 1 and orders[0] >= THREADED_ORDER else 1
    run = Run(source, Log(settings, hooks or Hooks(), comm), team, as_written)
    abandon = run.log.hooks.ends_process
    with closing(run.log), BLAS_THREADS.at(blas):
        try:
            if comm.shard.size > 1:  # Ranks can stop only together, when they meet.
                return run.solve(start)
            result = watched(partial(run.solve, start), run.log.cut_short, run.log.close, may_abandon=abandon)
        finally:
            team.close(wait=not abandon)
        result = result or run.halted()
    # Freeing the arrays of a halted solve takes a collection, since its frames refer to each other.
    del run
    if result.status in LIMITS and not abandon and source.problem.entries > LARGE:
        gc.collect()
    return result


class Run:
    def __init__(self, source: ScenarioSource, log: Log, team: Team, as_written: AsWritten | None) -> None:
        self.source, self.log, self.team, self.as_written = source, log, team, as_written
        self.settings, self.comm = log.settings, log.comm
        self.monitor: BaseMonitor | None = None  # of the latest search
        self.answer: Answer | None = None
        self.beside: SimplexRun | None = None

    @property
    def model(self) -> Model:
        return self.plan.model

    @np.errstate(all="ignore")  # overflow in a diverging run is judged through the residuals
    def solve(self, start: Start | None) -> Conclusion:
        model = Model(self.source, self.settings, self.comm, self.team, as_written=self.as_written)
        exact.refuse_if_impossible(model)
        vertex.refuse_if_impossible(model)
        rivalled = presolve(model) if may_race(model) and not self.log.hooks.iterate else None
        with self._race(rivalled):
            self.plan = make_plan(model, rivalled)
            answer = self._first_answer(start)
        if answer.status is Status.UNBOUNDED and not answer.integer:
            answer = with_feasibility_settled(self.model, self.log, answer)
        self.answer = answer
        if isinstance(self.monitor, Monitor):  # The crossover can use the memory of the factors' patterns.
            self.monitor.presolved.model.memo.clear()
        self.answer = vertex.at_vertex(self.model, self.answer, self.log)
        self.answer = answer = exact.reviewed(self.model, self.answer, self.log)
        if answer.status is Status.OPTIMAL and not (answer.final or self.settings.unprojected):
            self.answer = answer._replace(residuals=clean(self.model, answer.point, answer.residuals))
        return self._conclusion(self.answer)

    @contextmanager
    def _race(self, presolved: Presolved | None) -> Iterator[None]:
        """Lend one thread to HiGHS's simplex method, where that may be quicker."""
        if not presolved or outruns_simplex(presolved.model):
            yield
            return
        self.beside = SimplexRun(
            WholeLp.of(presolved.model.problem), self.settings.tol, self.log.seconds_left
        )
        self.team.lent = 1
        try:
            yield
        finally:
            self.beside.stop()
            self.beside, self.team.lent = None, 0

    def _first_answer(self, start: Start | None) -> Answer:
        if started := self.log.hooks.started:
            rows = self.model.scaled.rows * self.model.scenarios // self.model.scaled.scenarios
            started(*self.plan.turns[0].choice, self.model.scenarios, rows)
        return self._search(start)

    def _search(self, start: Start | None) -> Answer:
        """Follow the plan, and then its fallback. The first stall raises the question of a certificate."""
        plan, stalls = self.plan, itertools.count()
        self.monitor = monitor = plan.monitor(self.log)
        if self.beside and isinstance(monitor, Monitor):
            monitor.beside, monitor.is_won = self.beside, wins_the_race
        self.log.choice = plan.turns[0].choice
        if start and len(start.point[1].x) != plan.model.problem.groups[0].count:
            start = None  # It is of a stream's sample, and all scenarios are held now.
        if monitor.conclude(crossed_bounds(plan.model.problem, self.comm)):
            return monitor.answer()
        if isinstance(monitor, Monitor) and (hint := monitor.presolved.contradiction):
            self.log.begin("presolve")
            if monitor.refute(hint, unbounded=False):
                return monitor.answer()
        self.log.warn(*plan.warnings)

        def has_no_optimum(turn: Turn) -> bool:
            return not (turn.last_resort or next(stalls)) and monitor.conclude(
                diagnose(plan.model, self.log, monitor.suspects)
            )

        if search(plan.turns, monitor, start, has_no_optimum):
            return monitor.answer()
        if not plan.model.source.fits:
            return monitor.answer().warned(NO_OPTIMUM)
        if plan.fallback is None:
            return monitor.answer()
        self.plan = plan.fallback()
        return self._search(monitor.measured_start())

    @np.errstate(all="ignore")
    def halted(self) -> Conclusion:
        """Make the result of a solve that was halted in the middle of a step."""
        limit = self.log.ended_by or Status.INTERRUPTED
        answer = self.answer or (self.monitor and self.monitor.answer_so_far(limit))
        if not answer:
            return Conclusion(limit, self.source.problem, self.source.count, self.log)
        unproved = self.settings.exact == "on" and answer.exact_bounds is None and not answer.certificate
        return self._conclusion(answer._replace(status=limit) if unproved else answer)

    def _conclusion(self, answer: Answer) -> Conclusion:
        model, problem, written = self.model, self.model.problem, self.as_written
        if answer.status.exit_code == 3 or not answer.has_point:
            return Conclusion(
                answer.status, problem, model.scenarios, self.log, answer._replace(has_point=False)
            )
        worst = answer.residuals.violation or model.confirm(answer.point).violation or Violation()
        violation = (
            blame_of(written.problem, SERIAL, worst)
            if written and not self.comm.any(not worst.as_written)
            else blame_of(problem, self.comm, Violation() if worst.as_written else worst, answer.streamed)
        )
        answer = answer.warned(ON_A_SAMPLE) if model.source.generated and not answer.streamed else answer
        basic = answer.vertex if model.is_lp and answer.status is Status.OPTIMAL else None
        strict = (
            self._strictly(answer.point) if self.settings.stop == "paper" and not answer.integer else None
        )
        return Conclusion(answer.status, problem, model.scenarios, self.log, answer, violation, basic, strict)

    def _strictly(self, point: Point) -> dict[str, Any]:
        """Find what the strict test says of a point that has passed the paper's."""
        found = self.model.kkt.evaluate(projected(self.model.problem, point))
        passes = found.by_rule(replace(self.settings, stop="strict")) <= 1
        return {"eta": found.eta, "gap": found.gap, "residuals": found.named, "passes": bool(passes)}
