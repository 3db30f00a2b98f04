"""A whole solve, from top to bottom: presolve, the engines in turn, the checks, and the result."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dba_cli.formats.machine import available_cores, reuse_freed_memory
from dba_cli.formats.problem import Point, Problem, zero_point
from dba_cli.solver.checks import Accept, Budget, Check, Reject, Replace, Tighten, Verdict
from dba_cli.solver.checks.certificates import Diagnosis, Finding, crossed_bounds
from dba_cli.solver.checks.selection import applicable
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.admm.engine import Admm
from dba_cli.solver.engines.benders.opening import scenario_count
from dba_cli.solver.handover import Handover, Turn
from dba_cli.solver.log import Hooks, Log
from dba_cli.solver.model.blame import largest_violation
from dba_cli.solver.model.cleaning import clean
from dba_cli.solver.model.kkt import projected
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.parallel.watchdog import watched
from dba_cli.solver.result import Answer, Blame, Result, Start, Status
from dba_cli.solver.settings import Settings
from dba_cli.solver.streamed import ON_A_SAMPLE, StreamedSearch

FIRST_DIAGNOSIS_TOLERANCE = 1e-11
LATER_DIAGNOSIS_TOLERANCE = 1e-15
THREADED_ORDER = 400  # a lone PSD cone from this order on gives the threads to BLAS
SHORT_OF_MEMORY = "the finishing phase does not fit in memory, so sGS-ADMM went on alone"
UNSETTLED = "the probe found large multipliers, and the search that should rule them out was stopped"


def make_team(settings: Settings, comm: Communicator) -> Team:
    return Team(min(settings.threads or comm.cores, 4 * available_cores()))


def solve(
    problem: Problem,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:
    """Solve the problem, of which this process holds its share of the scenarios."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    reuse_freed_memory()
    team = make_team(settings, comm)
    orders = [cone.order for cone in problem.first.cones if cone.kind == "psd"]
    blas = team.size if len(orders) == 1 and orders[0] >= THREADED_ORDER else 1
    run = _Run(problem, Log(settings, hooks or Hooks(), comm), team)
    # Ranks can stop only together, when they meet.
    stoppable = comm.shard.size == 1 and (hooks or settings.time_limit)
    with closing(team), threadpool_limits(blas, "blas"):
        result = watched(partial(run.solve, start), run.log.cut_short) if stoppable else run.solve(start)
    return result or run.left_behind()


class _Run:
    def __init__(self, problem: Problem, log: Log, team: Team) -> None:
        self.problem, self.log, self.team, self.settings, self.comm = (
            problem,
            log,
            team,
            log.settings,
            log.comm,
        )
        self.monitor: Monitor | None = None  # of the latest search
        self.answer: Answer | None = None

    @np.errstate(all="ignore")  # overflow in a diverging run is judged through the residuals
    def solve(self, start: Start | None) -> Result:
        checks = self._set_up(may_decompose=True)
        if self.log.hooks.started:
            rows = self.model.scaled.rows * scenario_count(self.model) // self.model.scaled.scenarios
            self.log.hooks.started(*self.handover.choice, scenario_count(self.model), rows)
        if stream := self.problem.stream:
            benders = self.handover.benders
            if benders and not (stream.fits and self.target.roundings < np.inf):
                self.monitor = Monitor(self.handover.presolved, self.log)
                search = StreamedSearch(self.monitor, self.target)
                if answer := search.run(benders, start, self._diagnose):
                    return self._result(answer, search.violation)
                benders = None
            self.problem, self.monitor, start = stream.whole(), None, None
            checks = self._set_up(may_decompose=benders is not None)
        self.answer = self._search(start, self.target)
        if self.answer.status in (Status.OPTIMAL, Status.NUMERICAL_ERROR):
            self._check(checks)
        if self.answer.status is Status.OPTIMAL and not self.settings.unprojected:
            found = clean(self.model, self.answer.point, self.answer.residuals)
            self.answer = self.answer._replace(residuals=found)
        return self._result(self.answer)

    def _set_up(self, may_decompose: bool) -> list[Check]:
        self.model = model = Model(self.problem, self.settings, self.comm, self.team)
        self.handover = handover = Handover(
            Presolved(model), self._solve_inner, self.log if may_decompose else None
        )
        checks = applicable(model, interior_point=handover.has_interior_point, refined=handover.refines)
        self.target = Target.tightened(model) if handover.refines else Target.plain(model)
        return checks

    def _diagnose(self, problem: Problem, tolerance: float = FIRST_DIAGNOSIS_TOLERANCE) -> Finding | None:
        self.log.begin("diagnosis")
        model = self.model if problem is self.problem else Model(problem, self.settings, self.comm, self.team)
        return Diagnosis(model, partial(self._solve_inner, tolerance=tolerance)).run()

    def _search(self, start: Start | None, target: Target) -> Answer:
        """The engines in turn, each from the best point so far. A stall raises the question of a certificate."""
        self.monitor = monitor = Monitor(self.handover.presolved, self.log)
        if finding := crossed_bounds(self.problem, self.comm):
            return _without_optimum(monitor.answer(target), finding)
        if start:
            self.log.begin("warm start")
            if monitor.judge_point(start.point, target, start.sigma):
                return monitor.answer(target)
        tolerance = FIRST_DIAGNOSIS_TOLERANCE
        for turn in self.handover.turns(target, monitor, warm=start is not None):
            for outcome in self._outcomes(turn, monitor):
                if outcome in (Outcome.STALLED, Outcome.DIVERGED):
                    if finding := self._diagnose(self.problem, tolerance):
                        return _without_optimum(monitor.answer(target), finding)
                    tolerance = LATER_DIAGNOSIS_TOLERANCE
                if outcome in (Outcome.FINISHED, Outcome.DIVERGED) or monitor.at_limit():
                    return monitor.answer(target)
        return monitor.answer(target)

    def _outcomes(self, turn: Turn, monitor: Monitor) -> Iterator[Outcome]:
        """A finishing phase that is refused memory hands back to the sweep. Ranks could not agree on that."""
        engine, model, target, warm = turn
        try:
            yield from engine.run(model, monitor.start(model) if warm else None, target, monitor)
        except MemoryError:
            if isinstance(engine, Admm) or self.comm.shard.size > 1 or not self.handover.finishes:
                raise
            self.handover.short_of_memory = engine is not self.handover.benders

    def _solve_inner(self, problem: Problem, tolerance: float) -> Point:
        """The best point of a derived problem. It has an optimum, and its use is checked, so it gets no checks."""
        with self.log.inner(Settings(tol=tolerance, presolve=self.settings.presolve)) as log:
            model = Model(problem, log.settings, self.comm, self.team)
            handover = Handover(Presolved(model), self._solve_inner)
            monitor = Monitor(handover.presolved, log)
            for turn, (engine, own, target, _) in enumerate(
                islice(handover.turns(Target.plain(model), monitor, False), 2)
            ):
                for outcome in engine.run(own, None, target, monitor):
                    spent = outcome is Outcome.STALLED and not turn  # the sweep is as accurate as it will get
                    if spent or outcome in (Outcome.FINISHED, Outcome.DIVERGED):
                        return monitor.point()
            return monitor.point()

    def _check(self, checks: list[Check]) -> None:
        """The checks in turn. After a second search they start over."""
        budget, waiting = Budget(self.model, self.log), list(checks)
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
                    if again.status not in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED):
                        self.answer, waiting = again, list(checks)

    def _verdict(self, check: Check, answer: Answer, budget: Budget) -> Verdict:
        try:
            return check(self.model, answer, budget)
        except MemoryError:
            if self.comm.shard.size > 1:
                raise
            return (Reject if self.settings.exact == "on" else Accept)(
                "a check was left out for lack of memory"
            )

    @np.errstate(all="ignore")
    def left_behind(self) -> Result:
        """The result, while `solve` is still busy with a step that cannot be interrupted."""
        limit, answer = self.log.cut_short() or Status.INTERRUPTED, self.answer
        self.log.close()
        if answer is None and self.monitor:
            answer = self.monitor.answer_so_far(self.target, limit)
        if answer is None:
            nothing = Result.unsolved(self.problem.name, limit, self.settings.method)
            return replace(nothing, **self.log.facts(self.problem), point=zero_point(self.problem))
        unproved = self.settings.exact == "on" and answer.exact_bounds is None
        return self._result(answer._replace(status=limit) if unproved and not answer.certificate else answer)

    def _result(self, answer: Answer, violation: Blame | None = None) -> Result:
        problem, found = self.problem, None if answer.certificate else answer.residuals
        if found and not violation:
            violation = largest_violation(problem, answer.point, self.comm, self.team)
            answer = answer.warned(*[ON_A_SAMPLE] * bool(problem.stream))
        return Result(
            instance=problem.name,
            status=answer.status,
            objective=found.value if found else None,
            dual_objective=found.dual_value if found else None,
            exact_bounds=answer.exact_bounds,
            eta=found.eta if found else None,
            gap=found.gap if found else None,
            residuals=found.named if found else {},
            strict=self._strictly(answer.point) if found and self.settings.stop == "paper" else None,
            violation=violation,
            method=self.settings.method,
            strategy=self.handover.choice.name,
            strategy_reason=self.handover.choice.reason,
            first_stage=problem.decisions(answer.point[0].x[0]) if found else {},
            certificate=answer.certificate,
            point=answer.point,
            sigma=answer.sigma,
            **self.log.facts(problem, *answer.warnings, *[SHORT_OF_MEMORY] * self.handover.short_of_memory),
        )

    def _strictly(self, point: Point) -> dict[str, Any]:
        found = self.model.kkt.evaluate(projected(self.problem, point))
        passes = found.excess(replace(self.settings, stop="strict")) <= 1
        return {"eta": found.eta, "gap": found.gap, "residuals": found.named, "passes": bool(passes)}


def _without_optimum(answer: Answer, finding: Finding) -> Answer:
    return answer._replace(status=finding[0], certificate=finding[1])
