"""Each row's and each dual equation's residual beside its own terms, a few scenarios at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from dba_cli.formats.problem import Point, Stage
from dba_cli.formats.varying import Floats, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.model.kkt import quadratic_slope
from dba_cli.solver.model.linear import listed
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.parallel.team import Team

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
    parts = team.map(lambda chunk: (_link(point, *chunk), look(_columns(scaled, point, *chunk))), chunks)
    link = scaled.comm.sum(sum((link for link, _ in parts), np.zeros((3, first.n))))
    return [*(finding for _, finding in parts), look(_columns(scaled, point, *whole_first, link))]


def products(
    matrix: VaryingMatrix, vectors: Floats, transposed: bool = False, plus: Floats | None = None
) -> Floats:
    """Each scenario's product with its vector, and the sums of the absolute terms. They are added to `plus`."""
    sums = np.zeros((2, matrix.data.count, matrix.shape[transposed])) if plus is None else plus
    if len(matrix.rows):
        Call(
            "terms.add_products", (listed(matrix, transposed), np.ascontiguousarray(vectors, float), *sums)
        ).take()
    return sums


def _signed_and_absolute(*terms: Floats) -> Floats:
    sums = np.zeros((2, *terms[0].shape))
    for term in terms:
        sums[0] += term
        sums[1] += np.abs(term)
    return sums


def _rows(scaled: Scaled, point: Point, number: int, which: slice, stage: Stage) -> Equations:
    sums = products(stage.matrix, point[number].x[which], plus=_signed_and_absolute(-stage.rhs.dense()))
    products(stage.coupling, point[0].x, plus=sums)
    sums /= scaled.sizes[number].row
    length = np.bincount(np.append(stage.matrix.rows, stage.coupling.rows), minlength=stage.m)
    return Equations(number, which, stage, np.abs(sums[0]), sums[1], length.astype(float))


def _columns(
    scaled: Scaled, point: Point, number: int, which: slice, stage: Stage, link: Floats | None = None
) -> Equations:
    part, sizes = point[number].scenarios(which), scaled.sizes[number]
    cost, slope = stage.probability[:, None] * stage.cost.dense(), quadratic_slope(stage, part.x)
    sums = _signed_and_absolute(part.z, -cost, *([] if slope is None else [-slope]))
    products(stage.matrix, part.y, transposed=True, plus=sums)
    length = np.bincount(stage.matrix.columns, minlength=stage.n).astype(float)
    if link is not None:
        sums[:, 0] += link[:2]
        length += link[2]
    if not stage.diagonal_quadratic:  # the finishing phase knows such a Q to eleven digits only
        sums[0] *= stage.diagonals()[0] == 0
    sums /= sizes.weight[which, None] * sizes.column
    return Equations(number, which, stage, np.abs(sums[0]), sums[1], length)


def _link(point: Point, number: int, which: slice, stage: Stage) -> Floats:
    """B*ȳ, its terms, and their number."""
    coupling, ones = stage.coupling, np.ones(stage.count)
    # Entry by entry, since `products` would give each scenario a row as long as the first stage.
    terms = coupling.data.dense() * point[number].y[which][:, coupling.rows]
    entries = ones @ terms, ones @ np.abs(terms), np.full(terms.shape[1], stage.count)
    return np.array([np.bincount(coupling.columns, sums, coupling.shape[1]) for sums in entries], float)
