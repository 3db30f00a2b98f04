"""From an optimum of an LP to an optimal vertex.

An interior-point method ends in the middle of the optimal face. The columns with a clear reduced cost are at their
bounds on all of that face. A crossover pushes the others until they form a basis.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import fits
from dba_cli.formats.problem import Point, Problem
from dba_cli.solver import costs
from dba_cli.solver.kernels.records import AT_VERTEX, FEASIBLE_POINT
from dba_cli.solver.log import Log
from dba_cli.solver.model.crossover import ENTRY_BYTES, Crossover
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.whole_lp import SimplexRun, WholeLp, as_point, joined
from dba_cli.solver.monitor import Answer
from dba_cli.solver.result import Status

LEAST_SECONDS = 0.5  # that `auto` may take
PIECE = 10_000  # rows of the blocks that go to their vertices together, and then fit in the cache
# The basis gives the prices, unless a scaled reduced cost then has the wrong sign by more than this.
EXACT_PRICES = 1e-9
NO_VERTEX = "no vertex was found, so the answer may lie inside the optimal face"


def refuse_if_impossible(model: Model) -> None:
    if (
        model.settings.vertex == "on"
        and model.is_lp
        and (model.comm.shard.size > 1 or model.source.generated)
    ):
        raise InputError("--vertex on needs all scenarios in one process", remedy="Use --vertex auto.")


def _is_wanted(model: Model) -> bool:
    settings = model.settings
    usual = settings.stop == "strict" and (settings.may_finish or settings.method == "benders")
    possible = model.is_lp and model.comm.shard.size == 1 and not model.source.generated
    return possible and (settings.vertex == "on" or (settings.vertex == "auto" and usual))


def _pieces(problem: Problem) -> list[tuple[slice, slice]]:
    """Cut the rows and columns of the blocks into runs of whole scenarios."""
    pieces, top, left = [], problem.first.m, problem.first.n
    for group in problem.groups:
        step = 1 + PIECE // (1 + group.m)
        for start in range(0, group.count, step):
            count = min(step, group.count - start)
            pieces.append(
                (slice(top, top := top + count * group.m), slice(left, left := left + count * group.n))
            )
    return pieces


def _crossed_over(model: Model, point: Point, seconds: Callable[[], float]) -> tuple[Point, bool]:
    """Find a vertex or, if the time ends first, an optimum with fewer columns off their bounds. Say which it is."""
    stages, objective = list(zip(model.problem.stages, model.scaled.sizes)), model.scaled.first.objective
    row = joined([np.tile(sizes.row, stage.count) for stage, sizes in stages])
    column = joined([np.tile(objective / sizes.column, stage.count) for stage, sizes in stages])
    # Powers of two scale without rounding, so a plan of whole numbers comes out whole.
    row, column = np.exp2(np.round(np.log2(row))), np.exp2(np.round(np.log2(column)))
    weight = joined([np.repeat(sizes.weight, stage.n) for stage, sizes in stages])
    whole = WholeLp.of(model.problem)
    lp = whole.in_units(row, column, objective)
    x, y, z = (joined([getattr(part, name) for part in point]) for name in "xyz")
    x, pieces = x / column, _pieces(model.problem)
    crossover = Crossover.of(lp, x, z * column / objective, weight)
    outcome = crossover.round(seconds(), 1)
    if outcome == FEASIBLE_POINT:
        if len(pieces) > 1:
            model.team.map(partial(crossover.push_within, seconds), pieces)
        x = crossover.x.copy()
        outcome = crossover.run(seconds)
    elif outcome != AT_VERTEX:
        # The face is too unclear for the whole, but each block may still get its vertex.
        crossover.x[:] = x
        model.team.map(partial(crossover.push_within, seconds), pieces)
        x = crossover.x
    x = crossover.x if outcome >= FEASIBLE_POINT else x
    at_lower, at_upper = x == lp.lower, x == lp.upper
    x = np.where(at_lower, whole.lower, np.where(at_upper, whole.upper, x * column)) + 0.0
    if outcome != AT_VERTEX:
        return as_point(model.problem, x, y, z), False
    prices = y + crossover.correction() * objective / row
    reduced = whole.c - prices @ whole.A
    signed = np.clip(reduced, np.where(at_upper, -np.inf, 0.0), np.where(at_lower, np.inf, 0.0))
    if (np.abs(reduced - signed) * column <= EXACT_PRICES * objective * weight).all():
        y, z = prices, signed
    return as_point(model.problem, x, y, z), True


def _by_simplex(model: Model, point: Point, seconds: Callable[[], float]) -> tuple[Point, bool] | None:
    """Start afresh, which may take far longer than the solve did."""
    found = SimplexRun(WholeLp.of(model.problem), model.settings.tol, seconds()).result(lambda: not seconds())
    return (as_point(model.problem, *found[1:]), True) if found and found.verdict == "optimal" else None


def at_vertex(model: Model, answer: Answer, log: Log) -> Answer:
    if answer.status is not Status.OPTIMAL or answer.vertex or not _is_wanted(model):
        return answer
    insists = model.settings.vertex == "on"
    allowed = min(log.seconds_left, math.inf if insists else max(log.seconds, LEAST_SECONDS))
    affordable = costs.VERTEX_ENTRY * model.entries <= allowed * costs.SECOND and fits(
        ENTRY_BYTES * model.entries
    )
    if not (affordable or insists):
        return answer
    log.begin("vertex")
    deadline = log.seconds + allowed

    def seconds() -> float:
        return 0.0 if log.cut_short() else max(deadline - log.seconds, 0.0)

    for method in (_crossed_over, _by_simplex) if insists else (_crossed_over,):
        found = method(model, answer.point, seconds)
        if found and (residuals := model.confirm(found[0])).by_rule(model.settings) <= 1:
            if method is _by_simplex:
                log.credit("HiGHS", "the whole LP again, for a vertex")
            log.note(residuals)
            answer = answer._replace(point=found[0], residuals=residuals, vertex=found[1])
        if answer.vertex or not seconds():
            break
    return answer.warned(NO_VERTEX) if insists and not answer.vertex else answer
