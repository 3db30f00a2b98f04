"""A saved answer as the starting point for a problem that may have changed."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.origin import FlatOrigin, flat_origin
from dba_cli.formats.flat.program import Values
from dba_cli.formats.flat.saved import FlatSolution
from dba_cli.formats.problem import Point, Problem, StagePoint
from dba_cli.formats.solution import Solution, make_solution
from dba_cli.formats.varying import Floats
from dba_cli.result import Result
from dba_cli.solver.result import Start


def _by_name(values: Floats, old: tuple[str, ...], new: tuple[str, ...], size: int) -> Floats:
    if old == new and values.shape[1] == size:
        return values
    place = {name: k for k, name in enumerate(old)}
    known = [k for k, name in enumerate(new) if name in place]
    moved = np.zeros((len(values), size))
    moved[:, known] = values[:, [place[new[k]] for k in known]]
    return moved


def is_of(solution: Solution | FlatSolution, problem: Problem, total: int) -> bool:
    """Say whether a solution that fits well enough for a start is one of this very problem."""
    if isinstance(solution, FlatSolution):
        flat = flat_origin(problem)
        return flat is not None and solution.misfit(flat.model) is None
    return len(solution.probabilities) == total and solution.column_names[0] == problem.first.column_names


def _flat_start(solution: FlatSolution, blocks: FlatOrigin, span: range) -> Point:
    first, *groups = blocks.steps.forward(solution.on(blocks.model))
    starts = np.cumsum([0, *(len(part.x) for part in groups)])
    own = (slice(max(span.start - start, 0), max(span.stop - start, 0)) for start in starts)
    return [first, *map(StagePoint.scenarios, groups, own)]


def start_from(earlier: Result, problem: Problem) -> Start | None:
    """Use as much of an earlier result as fits. A start changes only the time, so one that does not fit is dropped."""
    if earlier.objective is None:
        return None
    old, new = earlier.problem and flat_origin(earlier.problem), flat_origin(problem)
    if old and new and earlier.flat_values:
        values = _matched(earlier.flat_values, old, new)
        return values and Start(new.steps.forward(values), earlier.sigma)
    shapes = [((s.count, s.n), (s.count, s.m), s.term is None) for s in problem.stages]
    if shapes == [(part.x.shape, part.y.shape, part.v is None) for part in earlier.point]:
        return Start(earlier.point, earlier.sigma)
    if old or new or earlier.problem is None or earlier.problem.scenarios != earlier.scenarios:
        return None
    with suppress(InputError):
        saved = make_solution(earlier.problem, earlier.point, {})
        return Start(
            starting_point(saved, problem, range(problem.scenarios), problem.scenarios), earlier.sigma
        )
    return None


def _knows_half(names: Iterable[str], flat: FlatOrigin) -> bool:
    return 2 * len(set(names).intersection(flat.model.column_names)) >= flat.model.program.n


def _matched(values: Values, old: FlatOrigin, new: FlatOrigin) -> Values | None:
    """Match by position if the matrices have one pattern, and otherwise by name."""
    before, after = old.model.program.A, new.model.program.A
    if before.shape == after.shape and np.array_equal(before.indices, after.indices):
        return values
    if _knows_half(old.model.column_names, new):
        return FlatSolution.of(old, values, {}).on(new.model)
    return values if before.shape == after.shape else None


def starting_point(
    solution: Solution | FlatSolution, problem: Problem, span: range, total: int, path: Path | None = None
) -> Point:
    """For the span of all `total` scenarios that `problem` holds.

    Rows and columns are matched by name. If the number of scenarios changed, each starts from the mean.
    """
    misfit = InputError(
        f"this solution of {solution.facts['instance']!r} does not fit {problem.name!r}", path
    )
    if isinstance(solution, FlatSolution):
        flat = flat_origin(problem)
        if not flat or not _knows_half(solution.column_names, flat):
            raise misfit
        return _flat_start(solution, flat, span)
    first, saved = problem.first, solution.point
    names = set(first.column_names)
    common = len(names.intersection(solution.column_names[0]))
    alike = 2 * common >= len(names) if names else saved[0].x.shape[1] == first.n
    if len(saved) != len(problem.stages) or not alike or flat_origin(problem):
        raise misfit
    starts = np.cumsum([0, *(len(part.x) for part in saved[1:])])
    point = []
    for k, (stage, part) in enumerate(zip(problem.stages, saved)):
        if k:
            own = slice(max(span.start - starts[k - 1], 0), max(span.stop - starts[k - 1], 0))
            weights = solution.probabilities[starts[k - 1] : starts[k]]
            part = _for_scenarios(part, weights, own if starts[-1] == total else None, stage.probability)
        columns = (solution.column_names[k], stage.column_names, stage.n)
        rows = (solution.row_names[k], stage.row_names, stage.m)
        v = None if stage.term is None else _by_name(0 * part.z if part.v is None else part.v, *columns)
        point.append(
            StagePoint(_by_name(part.x, *columns), _by_name(part.y, *rows), _by_name(part.z, *columns), v)
        )
    return point


def _for_scenarios(part: StagePoint, old: Floats, own: slice | None, new: Floats) -> StagePoint:
    """Multipliers hold their scenario's probability, so they change with it."""
    if own is not None and len(old[own]) == len(new):
        ratio = np.divide(new, old[own], out=np.ones(len(new)), where=old[own] > 0)[:, None]
        part = part.scenarios(own)
        return StagePoint(
            part.x.copy(), part.y * ratio, part.z * ratio, None if part.v is None else part.v * ratio
        )
    share = new / (old.sum() or 1.0)
    y, z, v = (
        None if array is None else np.outer(share, array.sum(axis=0)) for array in (part.y, part.z, part.v)
    )
    return StagePoint(np.tile(old @ part.x / (old.sum() or 1.0), (len(new), 1)), y, z, v)  # type: ignore[arg-type]
