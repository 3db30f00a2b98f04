"""A solve of a Problem, with what is added to the solver's answer: conflicts, risk, and facility sets."""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dba_cli.analysis import rounding
from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.flat.origin import FlatOrigin, WrittenRows, flat_origin
from dba_cli.formats.flat.program import Values
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.probabilities import with_checked_weights
from dba_cli.formats.problem import Point, Problem, StagePoint, zero_point
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.sources import ScenarioSource
from dba_cli.formats.steps import FAR
from dba_cli.result import Result
from dba_cli.solver import run as lifecycle
from dba_cli.solver.log import Hooks
from dba_cli.solver.model.kkt import link_image
from dba_cli.solver.model.model import AsWritten
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.result import Iterate, Start, Status
from dba_cli.solver.settings import Settings

EXPLAINING = 10.0  # Without a time limit, conflicts get this many seconds, or as long as the solve took.
UNEXPLAINED = (
    "the search for conflicts was stopped, so there may be more, and one may hold rows that can be spared"
)


def settings_of(keywords: dict[str, Any]) -> Settings:
    known = [field.name for field in fields(Settings)]
    for name in keywords.keys() - set(known):
        raise InputError(f"{name!r} is no keyword of solve", remedy=suggestion(name, known))
    return Settings(**keywords)


def solve_problem(
    problem: Problem,
    *,
    warm_start: Result | None = None,
    integer: bool | None = None,
    normalize: bool | None = None,
    callback: Callable[[Iterate], object] | None = None,
    verbose: bool = False,
    began: float | None = None,
    **keywords: Any,
) -> Result:
    """The time limit counts from `began`, which an adapter sets before it translates its model."""
    settings, hooks = settings_of(keywords), Hooks(iterate=callback, began=began or time.perf_counter())
    if (flat := flat_origin(problem)) and integer and not problem.is_integer:
        from dba_cli.formats.flat.blocks import find_blocks

        # Integer blocks are grouped in another way.
        problem = find_blocks(flat.model, integer=True)
    if integer is not None or problem.facilities:
        problem = with_integrality(problem, problem.is_integer if integer is None else bool(integer))
    if not (flat or any("probabilities" in text for text in problem.warnings)):
        known, problem = problem.warnings, with_checked_weights(problem, normalize)
        for text in problem.warnings[len(known) :]:
            warnings.warn(text, stacklevel=3)
    if callback and (problem.is_integer or settings.method == "benders"):
        raise InputError(
            "a callback sees the iterates of continuous methods, and the L-shaped method has none",
            remedy="Relax the problem with integer=False." if problem.is_integer else "",
        )
    if callback and settings.may_decompose:  # With a given σ, the sweep runs on all scenarios.
        settings = replace(settings, sigma=warm_start.sigma if warm_start else 1.0)
    start, report = None, None
    if warm_start:
        from dba_cli.analysis.restart import start_from

        start = start_from(warm_start, problem)
    if verbose:
        from dba_cli.read_options import ReadOptions
        from dba_cli.reporters.console import SolveReport

        report = SolveReport(settings, ReadOptions())
        hooks.started, hooks.phase, hooks.progress = report.started, report.phase, report.progress
        report.was_read(problem, [])
    with report or nullcontext():
        result = run(problem, settings, start, hooks)
    if report:
        report.finished(result)
    return result


def flat_values(origin: FlatOrigin, point: Point, comm: Communicator) -> Values:
    """Take a point back to the rows and columns of a flat model, on every rank."""
    if comm.shard.size > 1:
        groups = (zip(*comm.everyone((part.x, part.y, part.z))) for part in point[1:])
        point = [point[0], *(StagePoint(*map(np.concatenate, arrays)) for arrays in groups)]
    return origin.steps.back(point)


def _flat_certificate(origin: FlatOrigin, problem: Problem, vector: Point, comm: Communicator) -> Values:
    z = [-stage.matrix.transposed.apply(part.y) for stage, part in zip(problem.stages, vector)]
    z[0] -= link_image(problem, vector, comm)
    far = [StagePoint(FAR * part.x, FAR * part.y, FAR * own) for part, own in zip(vector, z)]
    return Values(*(part / FAR for part in flat_values(origin, far, comm)))


def solved(
    source: Problem | ScenarioSource, settings: Settings, start: Start | None = None, hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:  # fmt: skip
    """Run the solver, and put its answer into the user's terms."""
    problem = source if isinstance(source, Problem) else source.problem
    if not (flat := flat_origin(problem)):
        result, tree = _result(lifecycle.solve(source, settings, start, hooks, comm)), tree_of(problem)
        return replace(result, scenarios=tree.leaves) if tree else result
    rows = WrittenRows(flat)
    as_written = AsWritten(
        rows.problem, rows.floors, lambda point: rows.point(flat_values(flat, point, comm))
    )
    result = _result(lifecycle.solve(source, settings, start, hooks, comm, as_written))
    result = replace(result, scenarios=flat.structure["blocks"], structure=flat.structure)
    if result.certificate:
        return replace(
            result, flat_certificate=_flat_certificate(flat, problem, result.certificate.point, comm)
        )
    if result.objective is None:
        return result
    values = flat_values(flat, result.point, comm)
    if result.vertex:  # Copies of a block that differ may hold the first stage in place only together.
        result.vertex = flat.stages.copies_agree(result.point)
    return replace(result, flat_values=values, first_stage=flat.decisions(values))


def _result(ending: lifecycle.Conclusion) -> Result:
    problem, log, answer = ending.problem, ending.log, ending.answer
    result = replace(
        Result.unsolved(problem.name, ending.status, log.settings.method), stop=log.settings.stop, seconds=log.times(),
        iterations=log.iterations, phases=[replace(phase) for phase in log.phases], scenarios=ending.scenarios,
        sizes=problem.sizes, relaxed_integers=problem.relaxed_integers, other_solvers=dict(log.credits),
        mpi=log.comm.traffic(), warnings=[*problem.warnings, *(answer.warnings if answer else ()), *log.warnings],
        trace=list(log.trace), point=answer.point if answer else zero_point(problem), violation=ending.violation,
        strict=ending.strict, vertex=ending.vertex,
    )  # fmt: skip
    if answer is None:
        return result
    result.strategy, result.strategy_reason = log.choice
    result.exact_bounds = answer.exact_bounds
    result.certificate = answer.certificate
    result.sigma = answer.sigma
    if answer.has_point:
        found, result.first_stage = answer.residuals, problem.decisions(answer.point[0].x[0])
        result.objective, result.dual_objective = found.value, found.dual_value
        result.eta, result.gap, result.residuals = found.eta, found.gap, found.named
    if facts := answer.integer:
        result.integer = facts | {"engine": result.strategy}
        result.dual_objective = facts["bound"]
        result.gap = facts["gap"]
    return result


def _with_conflicts(result: Result, problem: Problem, limited: Callable[[], object]) -> Result:
    from dba_cli.analysis.conflicts import conflicts, flat_conflicts

    if flat := flat_origin(problem):
        found = flat_conflicts(flat, result.flat_certificate.y if result.flat_certificate else None, limited)
    else:
        found = conflicts(problem, result.certificate.point if result.certificate else None, limited)
    result.warnings += [UNEXPLAINED] if limited() else []
    if found:
        work = [result.other_solvers.get("HiGHS"), "the small problems that narrow down the conflict"]
        result.other_solvers["HiGHS"] = "; ".join(filter(None, work))
    return replace(result, conflicts=found)


def run(
    source: Problem | ScenarioSource,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:
    """Solve, and then add the conflicts, the plan's risk, or the rounding of facility location."""
    problem, hooks = source if isinstance(source, Problem) else source.problem, hooks or Hooks()
    result = replace(solved(source, settings, start, hooks, comm), problem=problem)
    whole = comm.shard.size == 1 and (isinstance(source, Problem) or not source.generated)
    if (result.certificate or problem.is_integer) and result.status is Status.INFEASIBLE and whole:
        deadline = time.perf_counter() + (settings.time_limit or max(EXPLAINING, result.seconds["total"]))
        result = _with_conflicts(
            result, problem, lambda: hooks.cut_short(settings) or time.perf_counter() > deadline
        )
    if problem.risk and result.objective is not None:
        from dba_cli.analysis.risk import risk_of_answer

        quiet = Hooks(stop=hooks.stop, began=hooks.began)
        result = replace(
            result,
            risk=risk_of_answer(
                problem.risk, result, lambda own: run(own, settings, None, quiet, comm), comm
            ),
        )
    if problem.facilities is None or result.objective is None:
        return result
    u = problem.facilities.openness(result.point[0].x[0])
    if result.integer:
        return replace(result, facilities=rounding.report(problem.facilities, result.dual_objective, u > 0.5))
    bound = result.objective if result.status is Status.OPTIMAL else None
    return replace(result, facilities=rounding.round_facilities(problem.facilities, u, bound))
