"""A whole solve, from top to bottom: presolve, the engines in turn, the checks, and the result."""

import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Point, Problem
from dba_cli.solver.checks import Accept, Budget, Check, Reject, Replace, Tighten
from dba_cli.solver.checks.accuracy import check_accuracy
from dba_cli.solver.checks.certificates import Diagnosis, Finding, crossed_bounds
from dba_cli.solver.checks.exact import check as exact
from dba_cli.solver.checks.probe import Probe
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
    # Overflow in a diverging run is judged through the residuals, not by warnings.
    with closing(team), threadpool_limits(blas, "blas"), np.errstate(all="ignore"):
        log = Log(settings, hooks or Hooks(), comm, time.perf_counter())
        model = Model(problem, settings, comm, team)
        handover = Handover(Presolved(model), partial(_solve_inner, model, log))
        checks = _checks(model, handover)
        target = Target.tightened(model) if handover.refines else Target.plain(model)
        if log.hooks.started:
            log.hooks.started(*handover.choice, model.scaled.scenarios, model.scaled.rows)
        answer = _search(model, handover, start, target, log)
        answer = _check(model, handover, checks, answer, log)
        return _result(model, handover, answer, log)


def _search(model: Model, handover: Handover, start: Start | None, target: Target, log: Log) -> Answer:
    """The engines in turn, each from the best point so far. A stall raises the question of a certificate."""
    monitor, tolerance = Monitor(handover.presolved, log), FIRST_DIAGNOSIS_TOLERANCE
    if finding := crossed_bounds(model.problem, model.comm):
        return _without_optimum(monitor.answer(target), finding)
    if start:
        log.begin("warm start")
        if monitor.judge_point(start.point, target, start.sigma):
            return monitor.answer(target)
    for turn, (engine, own_target) in enumerate(handover.engines(target, monitor)):
        for outcome in engine.run(
            handover.model, monitor.start() if turn or start else None, own_target, monitor
        ):
            if outcome in (Outcome.STALLED, Outcome.DIVERGED):
                log.begin("diagnosis")
                if finding := Diagnosis(model, partial(_solve_inner, model, log, tolerance=tolerance)).run():
                    return _without_optimum(monitor.answer(target), finding)
                tolerance = LATER_DIAGNOSIS_TOLERANCE
            if outcome in (Outcome.FINISHED, Outcome.DIVERGED) or monitor.at_limit():
                return monitor.answer(target)
    return monitor.answer(target)


def _solve_inner(outer: Model, outer_log: Log, problem: Problem, tolerance: float) -> Point:
    """The best point of a derived problem. It has an optimum, and its use is checked, so it gets no checks."""
    with outer_log.inner(Settings(tol=tolerance)) as log:
        model = Model(problem, log.settings, outer.comm, outer.team)
        handover = Handover(Presolved(model), partial(_solve_inner, model, log))
        monitor = Monitor(handover.presolved, log)
        for turn, (engine, target) in enumerate(islice(handover.engines(Target.plain(model), monitor), 2)):
            for outcome in engine.run(handover.model, None, target, monitor):
                spent = outcome is Outcome.STALLED and not turn  # the sweep is as accurate as it will get
                if spent or outcome in (Outcome.FINISHED, Outcome.DIVERGED):
                    return monitor.point()
        return monitor.point()


def _without_optimum(answer: Answer, finding: Finding) -> Answer:
    return answer._replace(status=finding[0], certificate=finding[1])


def _checks(model: Model, handover: Handover) -> list[Check]:
    """Those that apply. One that the user has asked for must."""
    settings, checks = model.settings, list[Check]([check_accuracy])
    if handover.refines or (settings.probe == "all" and handover.has_interior_point):
        checks.append(Probe())
    elif settings.probe == "all":
        raise InputError("there is no probe without the interior-point phase", remedy="Use --probe auto.")
    reason = exact.obstacle(model)
    if reason and settings.exact == "on":
        raise InputError(f"there is no exact check when {reason}", remedy="Use --exact auto.")
    if not reason and settings.exact != "off":
        checks.append(exact.check_exactly)
    return checks


def _check(model: Model, handover: Handover, checks: list[Check], answer: Answer, log: Log) -> Answer:
    """The checks in turn. After a second search they start over."""
    if answer.status not in (Status.OPTIMAL, Status.NUMERICAL_ERROR):
        return answer
    budget, waiting = Budget(model, log), list(checks)
    log.begin("checks")
    while waiting:
        if answer.status is not Status.OPTIMAL:
            budget.note_trouble()
        match waiting.pop(0)(model, answer, budget):
            case Accept(warning, trouble) if warning:
                answer = answer._replace(warnings=(*answer.warnings, warning))
                if trouble:
                    budget.note_trouble()
            case Reject(warning):
                answer = answer._replace(status=Status.NUMERICAL_ERROR, warnings=(*answer.warnings, warning))
            case Replace(other):
                if other.point is not answer.point:
                    log.note(other.residuals)
                answer = other
            case Tighten(target):
                again = _search(model, handover, Start(answer.point, answer.sigma), target, log)
                log.begin("checks")
                if again.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED):
                    answer = answer._replace(warnings=(*answer.warnings, UNSETTLED))
                else:
                    answer, waiting = again, list(checks)
    return answer


def _result(model: Model, handover: Handover, answer: Answer, log: Log) -> Result:
    problem, found = model.problem, None if answer.certificate else answer.residuals
    violation = largest_violation(problem, answer.point, model.comm, model.team) if found else None
    log.end_phase()
    total, solving = log.seconds, sum(phase.seconds for phase in log.phases)
    return Result(
        instance=problem.name,
        status=answer.status,
        objective=found.value if found else None,
        dual_objective=found.dual_value if found else None,
        exact_bounds=answer.exact_bounds,
        eta=found.eta if found else None,
        gap=found.gap if found else None,
        residuals=found.named if found else {},
        violation=violation,
        iterations=log.iterations,
        phases=[replace(phase) for phase in log.phases],
        scenarios=model.scaled.scenarios,
        sizes=problem.sizes,
        method=model.settings.method,
        strategy=handover.choice.name,
        strategy_reason=handover.choice.reason,
        relaxed_integers=problem.relaxed_integers,
        first_stage=problem.decisions(answer.point[0].x[0]) if found else {},
        certificate=answer.certificate,
        mpi=model.comm.traffic(),
        warnings=[*problem.warnings, *answer.warnings],
        seconds={"read": 0.0, "setup": total - solving, "solve": solving, "total": total},
        point=answer.point,
        trace=log.trace,
        sigma=answer.sigma,
    )
