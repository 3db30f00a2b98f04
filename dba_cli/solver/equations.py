"""Each row's and each dual equation's residual beside its own terms, a few scenarios at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from dba_cli.solver.kkt import column_residuals, row_residuals
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from formats.problem import Point, Stage, StagePoint
from formats.varying import Floats

PRIMAL, DUAL = 0, 1
Finding = TypeVar("Finding")


class Equations(NamedTuple):
    """The rows or the columns of some scenarios, in typical sizes."""

    stage: int
    which: slice
    data: Stage
    residual: Floats
    terms: Floats  # the sum of their absolute values
    length: Floats


def visit(
    scaled: Scaled, point: Point, team: Team, side: int, look: Callable[[Equations], Finding]
) -> list[Finding]:
    """What `look` finds in each part of one side. It runs in the team's threads, and on the first stage last."""
    first = scaled.problem.first
    chunks = [
        (number, which, chunk)
        for number, group in enumerate(scaled.problem.groups, 1)
        for which, chunk in group.chunks()
    ]
    whole_first = (0, slice(None), first)
    if side == PRIMAL:
        return [
            *team.map(lambda chunk: look(_rows(scaled, point, *chunk)), chunks),
            look(_rows(scaled, point, *whole_first)),
        ]
    no_link = np.zeros((3, 1))
    parts = team.map(
        lambda chunk: (_link(point, *chunk), look(_columns(scaled, point, *chunk, no_link))), chunks
    )
    link = scaled.comm.sum(sum((link for link, _ in parts), np.zeros((3, first.n))))
    return [*(finding for _, finding in parts), look(_columns(scaled, point, *whole_first, link))]


def _rows(scaled: Scaled, point: Point, number: int, which: slice, stage: Stage) -> Equations:
    x, x0, unit = point[number].x[which], point[0].x, scaled.sizes[number].row
    residual, terms = row_residuals(stage, x, x0), row_residuals(_absolute(stage), np.abs(x), np.abs(x0))
    length = np.bincount(np.append(stage.matrix.rows, stage.coupling.rows), minlength=stage.m)
    return Equations(number, which, stage, np.abs(residual) / unit, terms / unit, length.astype(float))


def _columns(
    scaled: Scaled, point: Point, number: int, which: slice, stage: Stage, link: Floats
) -> Equations:
    part, sizes = point[number].scenarios(which), scaled.sizes[number]
    residual, _, slope = column_residuals(stage, part, link[0])
    terms = column_residuals(_absolute(stage), StagePoint(part.x, np.abs(part.y), np.abs(part.z)), link[1])[0]
    if slope is not None:
        terms += np.abs(slope)
    if not stage.diagonal_quadratic:  # the finishing phase knows such a Q to eleven digits only
        residual = residual * (stage.diagonals()[0] == 0)
    unit = sizes.weight[which, None] * sizes.column
    length = np.bincount(stage.matrix.columns, minlength=stage.n) + link[2]
    return Equations(number, which, stage, np.abs(residual) / unit, terms / unit, length)


def _link(point: Point, number: int, which: slice, stage: Stage) -> Floats:
    """B*ȳ, its terms, and their number."""
    coupling, y, ones = stage.coupling, point[number].y[which], np.ones(stage.count)
    return np.array(
        [
            coupling.transposed.weighted_sum(y, ones),
            coupling.absolute().transposed.weighted_sum(np.abs(y), ones),
            stage.count * np.bincount(coupling.columns, minlength=coupling.shape[1]),
        ]
    )


def _absolute(stage: Stage) -> Stage:
    """The stage whose residuals at |x|, |y| and |z| are the sums of the absolute terms."""
    rhs, cost = (replace(v, base=-np.abs(v.base), values=-np.abs(v.values)) for v in (stage.rhs, stage.cost))
    matrix, coupling = stage.matrix.absolute(), stage.coupling.absolute()
    return replace(stage, matrix=matrix, coupling=coupling, rhs=rhs, cost=cost, quadratic=None, ridge=None)
