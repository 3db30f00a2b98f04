"""From an optimum of an LP to an optimal vertex.

An interior-point method ends in the middle of the optimal face. The columns with a clear reduced cost are at their
bounds on all of that face. HiGHS's crossover pushes the others until they form a basis.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver import costs
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.whole_lp import SimplexRun, WholeLp, as_point, joined
from dba_cli.solver.monitor import Answer
from dba_cli.solver.result import Status

LEAST_SECONDS = 0.5  # that `auto` may take
NO_VERTEX = "no vertex was found, so the answer may lie inside the optimal face"


def refuse_if_impossible(model: Model) -> None:
    if (
        model.settings.vertex == "on"
        and model.is_lp
        and (model.comm.shard.size > 1 or model.source.generated)
    ):
        raise InputError("--vertex on needs all scenarios in one process", remedy="Use --vertex auto.")


def _sides(model: Model, point: Point) -> list[Ints]:
    """Give each column −1 or 1 if its reduced cost outweighs its distance from that bound, in typical sizes,
    or else 0.
    """
    found = []
    for stage, part, sizes in zip(model.problem.stages, point, model.scaled.sizes):
        lower, upper = stage.lower.dense(), stage.upper.dense()
        z = part.z * model.scaled.first.objective / sizes.column**2 / sizes.weight[:, None]
        found.append(np.where((part.x - lower < z) | (lower == upper), -1, 1 * (upper - part.x < -z)))
    return found


def _is_wanted(model: Model) -> bool:
    settings = model.settings
    usual = settings.stop == "strict" and (settings.may_finish or settings.method == "benders")
    possible = model.is_lp and model.comm.shard.size == 1 and not model.source.generated
    return possible and (settings.vertex == "on" or (settings.vertex == "auto" and usual))


def _candidates(model: Model, point: Point, sides: Ints, seconds: Callable[[], float]) -> Iterator[Point]:
    """Find vertices in ever more expensive ways, for as long as the caller asks."""
    lp, tolerance = WholeLp.of(model.problem), model.settings.tol
    x, y, z = (joined([getattr(part, name) for part in point]) for name in "xyz")
    x = np.select([sides < 0, sides > 0], [lp.lower, lp.upper], x)

    def found(run: SimplexRun, shift: Floats) -> Iterator[Point]:
        if (own := run.result(lambda: not seconds())) and own.verdict == "optimal":
            yield as_point(model.problem, np.clip(own.x, lp.lower, lp.upper) + 0.0, own.y + shift, own.z)

    # On the rows, the reduced costs differ from the costs by a constant. Without their noise, x is complementary.
    yield from found(run := SimplexRun(lp._replace(c=np.where(sides, z, 0.0)), tolerance, seconds(), x), y)
    if run.answer and seconds():
        yield from found(run.with_costs(lp.c - y @ lp.A, seconds()), y)
    if seconds():
        yield from found(SimplexRun(lp, tolerance, seconds()), 0 * y)


def at_vertex(model: Model, answer: Answer, log: Log) -> Answer:
    if answer.status is not Status.OPTIMAL or answer.vertex or not _is_wanted(model):
        return answer
    allowed = min(
        log.seconds_left, math.inf if model.settings.vertex == "on" else max(log.seconds, LEAST_SECONDS)
    )
    affordable = math.inf if model.settings.vertex == "on" else allowed * costs.SECOND
    if answer.basic_blocks and model.settings.vertex == "auto":  # Little is left to gain.
        affordable = min(affordable, log.seconds * costs.SECOND)
    if costs.vertex(model.entries) > affordable:  # Even a look at the columns would be wasted.
        return answer
    sides, rows = joined(_sides(model, answer.point)), sum(part.y.size for part in answer.point)
    if costs.vertex(model.entries, rows, int(np.count_nonzero(sides == 0))) > affordable:
        return answer
    log.begin("vertex")
    deadline = log.seconds + allowed
    for point in _candidates(
        model, answer.point, sides, lambda: 0.0 if log.cut_short() else max(deadline - log.seconds, 0.0)
    ):
        if (residuals := model.confirm(point)).by_rule(model.settings) <= 1:
            log.credit("HiGHS", "the step to a vertex")
            log.note(residuals)
            return answer._replace(point=point, residuals=residuals, vertex=True)
    return answer.warned(NO_VERTEX) if model.settings.vertex == "on" else answer
