"""Compiled passes over the point of an LP. With NumPy they would take longer than the L-shaped method itself."""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, Stage, StagePoint
from dba_cli.formats.varying import Floats, Varying, VaryingMatrix
from dba_cli.solver.kernels.cache import Call
from dba_cli.solver.kernels.records import Field, Linear, Listed
from dba_cli.solver.model.kkt import Residuals, Sizes, Sums
from dba_cli.solver.model.model import Model


class Measured(NamedTuple):
    sums: Floats  # the fields of `Sums`, then B*ȳ
    violation: float  # the largest residual of a row
    scenario: int
    row: int


def _floats(array: Floats) -> Floats:
    return np.ascontiguousarray(array, float)


def field(vector: Varying) -> Field:
    return Field(_floats(vector.base), vector.slot, _floats(vector.values))


def _listed(matrix: VaryingMatrix) -> Listed:
    return Listed(matrix.rows.astype(np.uint32), matrix.columns.astype(np.uint32), field(matrix.data))


def _linear(stage: Stage) -> Linear:
    vectors = map(field, (stage.rhs, stage.cost, stage.lower, stage.upper))
    return Linear(_listed(stage.matrix), _listed(stage.coupling), _floats(stage.probability), *vectors)


def complete(stage: Stage, values: StagePoint) -> None:
    """z from y, and x within its bounds. In place."""
    Call("linear.complete", (_linear(stage), values.x, values.y, values.z)).take()


def measure(stage: Stage, values: StagePoint, x0: Floats, sizes: Sizes) -> Measured:
    count = len(Sums._fields)
    sums, worst, errors = np.zeros(count + len(x0)), np.zeros(3), np.zeros((2, max(stage.m, stage.n)))
    given = map(_floats, (x0, values.x, values.y, values.z, *sizes))
    Call("linear.measure", (_linear(stage), *given, errors, sums[:count], sums[count:], worst)).take()
    return Measured(sums, float(worst[0]), int(worst[1]), int(worst[2]))


def evaluate(model: Model, point: Point) -> Residuals:
    """The same as `Kkt.evaluate`."""

    def sums(job: tuple[int, slice, Stage]) -> Floats:
        k, which, chunk = job
        sizes = model.scaled.sizes[k]
        own = sizes._replace(weight=sizes.weight[which])
        return measure(chunk, point[k].scenarios(which), point[0].x[0], own).sums

    jobs = [(k, *chunk) for k, group in enumerate(model.problem.groups, 1) for chunk in group.chunks()]
    nothing = np.zeros(len(Sums._fields) + model.problem.first.n)
    return model.kkt.of_sums(point[0], sum(model.team.map(sums, jobs), nothing))
