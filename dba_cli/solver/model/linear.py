"""Compiled passes over the point of an LP. With NumPy they would take longer than the L-shaped method itself."""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, Stage, StagePoint
from dba_cli.formats.varying import Floats, Varying, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import Field, Linear, Listed, Sums
from dba_cli.solver.model.kkt import Residuals, Sizes
from dba_cli.solver.model.model import Model


class Measured(NamedTuple):
    sums: Floats  # the fields of `Sums`, then B*ȳ
    violation: float  # the largest residual of a row
    scenario: int
    row: int


def _floats(array: Floats) -> Floats:
    return np.ascontiguousarray(array, float)


def _field(vector: Varying) -> Field:
    return Field(_floats(vector.base), vector.slot, _floats(vector.values))


def listed(matrix: VaryingMatrix, transposed: bool = False) -> Listed:
    rows, columns = (matrix.rows, matrix.columns)[:: -1 if transposed else 1]
    return Listed(rows.astype(np.uint32), columns.astype(np.uint32), _field(matrix.data))


def _linear(stage: Stage) -> Linear:
    vectors = map(_field, (stage.rhs, stage.cost, stage.lower, stage.upper))
    return Linear(listed(stage.matrix), listed(stage.coupling), _floats(stage.probability), *vectors)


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
    return model.kkt.evaluate(point, lambda stage, part, x0, sizes: measure(stage, part, x0[0], sizes).sums)
