"""A whole solve, from top to bottom: presolve, the engines in turn, the checks, and the result."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dba_cli.formats.problem import Point, Problem, zero_point
from dba_cli.solver.checks import Accept, Budget, Check, Reject, Replace, Tighten
from dba_cli.solver.checks.certificates import Diagnosis, Finding, crossed_bounds
from dba_cli.solver.checks.selection import applicable
from dba_cli.solver.engines import Outcome
from dba_cli.solver.handover import Handover
from dba_cli.solver.log import Hooks, Log
from dba_cli.solver.model.blame import largest_violation
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.team import Team, available_cores
from dba_cli.solver.parallel.watchdog import watched
from dba_cli.solver.result import Answer, Result, Start, Status
from dba_cli.solver.settings import Settings

FIRST_DIAGNOSIS_TOLERANCE = 1e-11
LATER_DIAGNOSIS_TOLERANCE = 1e-15
THREADED_ORDER = 400  # a lone PSD cone from this order on gives the threads to BLAS
UNSETTLED = "the probe found large multipliers, and the search that should rule them out was stopped"


def solve(
    problem: Problem,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:
    """Solve the problem, of which this process holds its share of the scenarios."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    team = Team(min(settings.threads or comm.cores, 4 * available_cores()))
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
        self.model = model = Model(self.problem, self.settings, self.comm, self.team)
        self.handover = handover = Handover(Presolved(model), self._solve_inner)
        checks = applicable(model, interior_point=handover.has_interior_point, refined=handover.refines)
        self.target = Target.tightened(model) if handover.refines else Target.plain(model)
        if self.log.hooks.started:
            self.log.hooks.started(*handover.choice, model.scaled.scenarios, model.scaled.rows)
        self.answer = self._search(start, self.target)
        if self.answer.status in (Status.OPTIMAL, Status.NUMERICAL_ERROR):
            self._check(checks)
        return self._result(self.answer)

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
        for turn, (engine, own_target) in enumerate(self.handover.engines(target, monitor)):
            for outcome in engine.run(
                self.handover.model, monitor.start() if turn or start else None, own_target, monitor
            ):
                if outcome in (Outcome.STALLED, Outcome.DIVERGED):
                    self.log.begin("diagnosis")
                    if finding := Diagnosis(
                        self.model, partial(self._solve_inner, tolerance=tolerance)
                    ).run():
                        return _without_optimum(monitor.answer(target), finding)
                    tolerance = LATER_DIAGNOSIS_TOLERANCE
                if outcome in (Outcome.FINISHED, Outcome.DIVERGED) or monitor.at_limit():
                    return monitor.answer(target)
        return monitor.answer(target)

    def _solve_inner(self, problem: Problem, tolerance: float) -> Point:
        """The best point of a derived problem. It has an optimum, and its use is checked, so it gets no checks."""
        with self.log.inner(Settings(tol=tolerance, presolve=self.settings.presolve)) as log:
            model = Model(problem, log.settings, self.comm, self.team)
            handover = Handover(Presolved(model), self._solve_inner)
            monitor = Monitor(handover.presolved, log)
            for turn, (engine, target) in enumerate(
                islice(handover.engines(Target.plain(model), monitor), 2)
            ):
                for outcome in engine.run(handover.model, None, target, monitor):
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
            match waiting.pop(0)(self.model, answer, budget):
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

    @np.errstate(all="ignore")
    def left_behind(self) -> Result:
        """The result, while `solve` is still busy with a step that cannot be interrupted."""
        limit, answer = self.log.cut_short() or Status.INTERRUPTED, self.answer
        self.log.close()
        if answer is None and self.monitor:
            answer = self.monitor.answer_so_far(self.target, limit)
        if answer is None:
            nothing = Result.unsolved(self.problem.name, limit, self.settings.method)
            return replace(nothing, **self._facts(), point=zero_point(self.problem))
        unproved = self.settings.exact == "on" and answer.exact_bounds is None
        return self._result(answer._replace(status=limit) if unproved and not answer.certificate else answer)

    def _result(self, answer: Answer) -> Result:
        problem, found = self.problem, None if answer.certificate else answer.residuals
        return Result(
            instance=problem.name,
            status=answer.status,
            objective=found.value if found else None,
            dual_objective=found.dual_value if found else None,
            exact_bounds=answer.exact_bounds,
            eta=found.eta if found else None,
            gap=found.gap if found else None,
            residuals=found.named if found else {},
            violation=largest_violation(problem, answer.point, self.comm, self.team) if found else None,
            method=self.settings.method,
            strategy=self.handover.choice.name,
            strategy_reason=self.handover.choice.reason,
            first_stage=problem.decisions(answer.point[0].x[0]) if found else {},
            certificate=answer.certificate,
            point=answer.point,
            sigma=answer.sigma,
            **self._facts(*answer.warnings),
        )

    def _facts(self, *warnings: str) -> dict[str, Any]:
        """What a result holds with or without an answer."""
        problem, log = self.problem, self.log
        log.end_phase()
        total, solving = log.seconds, sum(phase.seconds for phase in log.phases)
        return {
            "iterations": log.iterations,
            "phases": [replace(phase) for phase in log.phases],
            "scenarios": int(self.comm.total(problem.scenarios)),
            "sizes": problem.sizes,
            "relaxed_integers": problem.relaxed_integers,
            "mpi": self.comm.traffic(),
            "warnings": [*problem.warnings, *warnings],
            "seconds": {"read": 0.0, "setup": total - solving, "solve": solving, "total": total},
            "trace": list(log.trace),
        }


def _without_optimum(answer: Answer, finding: Finding) -> Answer:
    return answer._replace(status=finding[0], certificate=finding[1])
