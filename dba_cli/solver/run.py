"""The lifecycle of every solve: its threads and limits, the search, the checks, and the result."""

import gc
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dba_cli.formats.integrality import with_integer_bounds
from dba_cli.formats.machine import available_cores
from dba_cli.formats.problem import Point, Problem, zero_point
from dba_cli.formats.sources import ScenarioSource
from dba_cli.solver.checks import Accept, Budget, Check, Reject, Replace, Tighten, Verdict
from dba_cli.solver.checks.certificates import Diagnosis, crossed_bounds
from dba_cli.solver.checks.selection import applicable
from dba_cli.solver.engines.admm.engine import Admm
from dba_cli.solver.log import Hooks, Log
from dba_cli.solver.model.blame import largest_violation
from dba_cli.solver.model.cleaning import clean
from dba_cli.solver.model.kkt import projected
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Answer, BaseMonitor
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.process import BLAS_THREADS
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.parallel.watchdog import watched
from dba_cli.solver.plan import make_plan, solve_derived
from dba_cli.solver.result import LIMITS, Result, Start, Status
from dba_cli.solver.search import Turn, search
from dba_cli.solver.settings import Settings

THREADED_ORDER = 400  # a lone PSD cone from this order on gives the threads to BLAS
LARGE = 50_000  # entries, from which a solve leaves enough garbage to pay for collecting it
UNSETTLED = "the probe found large multipliers, and the search that should rule them out was stopped"
ON_A_SAMPLE = "the objective and the residuals are those of the plan on a small sample, not on all scenarios"
NO_OPTIMUM = "the L-shaped method found no optimum, and no other engine has room; a sample may show the cause"


def solve(
    source: Problem | ScenarioSource,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:
    """Solve a problem, of which this process has its share of the scenarios."""
    source = ScenarioSource(source) if isinstance(source, Problem) else source
    if source.problem.is_integer:
        source = ScenarioSource(with_integer_bounds(source.problem))
    team = Team(min(settings.threads or comm.cores, 4 * available_cores()))
    orders = [cone.order for cone in source.problem.first.cones if cone.kind == "psd"]
    blas = team.size if len(orders) == 1 and orders[0] >= THREADED_ORDER else 1
    run = Run(source, Log(settings, hooks or Hooks(), comm), team)
    abandon = run.log.hooks.ends_process
    with closing(run.log), BLAS_THREADS.at(blas):
        try:
            if comm.shard.size > 1:  # Ranks can stop only together, when they meet.
                return run.solve(start)
            result = watched(partial(run.solve, start), run.log.cut_short, run.log.close, may_abandon=abandon)
        finally:
            team.close(wait=not abandon)
        result = result or run.halted()
    # The objects of a solve refer to each other, so only a collection frees their arrays.
    large = not abandon and source.problem.entries > LARGE
    del run
    if large:
        gc.collect()
    return result


class Run:
    def __init__(self, source: ScenarioSource, log: Log, team: Team) -> None:
        self.source, self.log, self.team = source, log, team
        self.settings, self.comm = log.settings, log.comm
        self.monitor: BaseMonitor | None = None  # of the latest search
        self.answer: Answer | None = None

    @property
    def model(self) -> Model:
        return self.plan.model

    @np.errstate(all="ignore")  # overflow in a diverging run is judged through the residuals
    def solve(self, start: Start | None) -> Result:
        self.plan = make_plan(Model(self.source, self.settings, self.comm, self.team))
        self._checks()  # one that cannot be made as asked is refused before any work
        if started := self.log.hooks.started:
            rows = self.model.scaled.rows * self.model.scenarios // self.model.scaled.scenarios
            started(*self.plan.turns[0].choice, self.model.scenarios, rows)
        self.answer = self._search(start)
        if self.answer.status in (Status.OPTIMAL, Status.NUMERICAL_ERROR):
            self._check()
        answer = self.answer
        if answer.status is Status.OPTIMAL and not (answer.final or self.settings.unprojected):
            self.answer = answer._replace(residuals=clean(self.model, answer.point, answer.residuals))
        return self._result(self.answer)

    def _checks(self) -> list[Check]:
        return applicable(self.model, self.plan.has_interior_point, self.plan.refines)

    def _search(self, start: Start | None, target: Target | None = None) -> Answer:
        """Follow the plan, and then its fallback. Each stall raises the question of a certificate."""
        plan, diagnosis = self.plan, Diagnosis(self.log, solve_derived)
        self.monitor = monitor = plan.monitor(self.log, target or plan.target)
        self.log.choice = plan.turns[0].choice
        if start and len(start.point[1].x) != plan.model.problem.groups[0].count:
            start = None  # it is of a stream's sample, and all scenarios are held now
        if monitor.conclude(crossed_bounds(plan.model.problem, self.comm)):
            return monitor.answer()
        self.log.warn(*plan.warnings)

        def has_no_optimum(turn: Turn) -> bool:
            return monitor.conclude(diagnosis(plan.model, monitor.suspects, isinstance(turn.engine, Admm)))

        if search(plan.turns, monitor, start, has_no_optimum):
            return monitor.answer()
        if not plan.model.source.fits:
            return monitor.answer().warned(NO_OPTIMUM)
        if plan.fallback is None:
            return monitor.answer()
        self.plan = plan.fallback()
        return self._search(monitor.measured_start(), target)

    def _check(self) -> None:
        """Make the checks in turn. After a second search they start over."""
        checks, budget = self._checks(), Budget(self.log)
        waiting = list(checks)
        if checks:
            self.log.begin("checks")
        while waiting and (answer := self.answer):
            if answer.status is not Status.OPTIMAL:
                budget.note_trouble()
            match self._verdict(waiting.pop(0), answer, budget):
                case Accept(warning) if warning:
                    self.answer = answer.warned(warning)
                case Reject(warning):
                    self.answer = answer.warned(warning)._replace(status=Status.NUMERICAL_ERROR)
                case Replace(other):
                    self.answer = other
                    if other.point is not answer.point:
                        self.log.note(other.residuals)
                case Tighten(target):
                    self.answer = answer.warned(UNSETTLED)
                    again = self._search(Start(answer.point, answer.sigma), target)
                    self.log.begin("checks")
                    if again.status not in LIMITS:
                        self.answer, waiting = again, list(checks)

    def _verdict(self, check: Check, answer: Answer, budget: Budget) -> Verdict:
        try:
            return check(self.model, answer, budget)
        except MemoryError:
            if self.comm.shard.size > 1:
                raise
            kind = Reject if self.settings.exact == "on" else Accept
            return kind("a check was left out for lack of memory")

    @np.errstate(all="ignore")
    def halted(self) -> Result:
        """Make the result of a solve that was halted in the middle of a step."""
        limit = self.log.ended_by or Status.INTERRUPTED
        answer = self.answer or (self.monitor and self.monitor.answer_so_far(limit))
        if not answer:
            problem = self.source.problem
            nothing = Result.unsolved(problem.name, limit, self.settings.method)
            return replace(nothing, **self.log.facts(problem, self.source.count), point=zero_point(problem))
        unproved = self.settings.exact == "on" and answer.exact_bounds is None and not answer.certificate
        return self._result(answer._replace(status=limit) if unproved else answer)

    def _result(self, answer: Answer) -> Result:
        problem, violation = self.model.problem, answer.violation
        found = answer.residuals if answer.status.exit_code != 3 and answer.has_point else None
        if found and not violation:
            violation = largest_violation(problem, answer.point, self.comm, self.team)
            answer = answer.warned(ON_A_SAMPLE) if self.model.source.generated else answer
        result = Result(
            instance=problem.name,
            status=answer.status,
            objective=found.value if found else None,
            dual_objective=found.dual_value if found else None,
            exact_bounds=answer.exact_bounds,
            eta=found.eta if found else None,
            gap=found.gap if found else None,
            residuals=found.named if found else {},
            violation=violation,
            method=self.settings.method,
            strategy=self.log.choice[0],
            strategy_reason=self.log.choice[1],
            first_stage=problem.decisions(answer.point[0].x[0]) if found else {},
            certificate=answer.certificate,
            point=answer.point,
            sigma=answer.sigma,
            **self.log.facts(problem, self.model.scenarios, *answer.warnings),
        )
        if problem.flat and found:
            from dba_cli.solver.model.as_given import flat_values

            values = flat_values(problem, answer.point, self.comm)
            result = replace(result, flat_values=values, first_stage=problem.flat.decisions(values))
        if facts := answer.integer:
            integer = facts | {"engine": result.strategy}
            return replace(result, integer=integer, dual_objective=facts["bound"], gap=facts["gap"])
        paper = found and self.settings.stop == "paper"
        return replace(result, strict=self._strictly(answer.point)) if paper else result

    def _strictly(self, point: Point) -> dict[str, Any]:
        """What the strict test says of a point that has passed the paper's."""
        found = self.model.kkt.evaluate(projected(self.model.problem, point))
        passes = found.excess(replace(self.settings, stop="strict")) <= 1
        return {"eta": found.eta, "gap": found.gap, "residuals": found.named, "passes": bool(passes)}
