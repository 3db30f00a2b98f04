"""Integer columns: their bounds, fixing them, and the units in which MIP solvers get a stage that has some."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.problem import Point, Stage
from dba_cli.formats.varying import Floats, Mask, Varying
from dba_cli.solver.model.model import Model
from dba_cli.solver.recourse.oracle import point_at

LARGE_CONSTANT = 1e8  # times the rest of its row; a tolerance on such an entry's column can outweigh the row
COMFORTABLE = 2.0**-4, 2.0**14  # sizes that suit the absolute tolerances of HiGHS and SCIP
MIDDLE = 2.0**5


def integer_mask(stage: Stage) -> Mask:
    return np.isin(np.arange(stage.n), stage.integers)


def binaries(stage: Stage) -> Mask:
    return np.asarray(integer_mask(stage) & (stage.lower.base >= 0) & (stage.upper.base <= 1))


def unit_for(size: Floats) -> Floats:
    """A power of two in which a size is comfortable. It is 1 where possible, which leaves ordinary models alone."""
    return np.where(
        (size < COMFORTABLE[0]) | (size > COMFORTABLE[1]), 2 ** np.round(np.log2(size)) / MIDDLE, 1.0
    )


class IntegerSizes:
    """By stage, the typical size of each column and row. An integer column has the size 1, whatever its entries are.

    A row has the size of its largest continuous term or, without any, of its smallest entry. So no big-M counts.
    """

    def __init__(self, model: Model) -> None:
        stages, objective = model.problem.stages, model.scaled.first.objective
        self.columns = [
            np.where(integer_mask(stage), 1.0, objective / sizes.column)
            for stage, sizes in zip(stages, model.scaled.sizes)
        ]
        self.rows, largest = [], 0.0
        for k, stage in enumerate(stages):
            own = np.isin(stage.matrix.columns, as_inequalities(stage).kept)
            parts = [(stage.matrix.entries(np.flatnonzero(own)), k), (stage.coupling, 0)]
            rows = np.concatenate([matrix.rows for matrix, _ in parts])
            integer = np.concatenate([integer_mask(stages[j])[matrix.columns] for matrix, j in parts])
            terms = np.concatenate(
                [matrix.data.magnitude() * self.columns[j][matrix.columns] for matrix, j in parts]
            )
            continuous, smallest = np.zeros(stage.m), np.full(stage.m, np.inf)
            np.maximum.at(continuous, rows[~integer], terms[~integer])
            np.minimum.at(smallest, rows[terms > 0], terms[terms > 0])
            self.rows.append(
                np.where(continuous > 0, continuous, np.where(np.isfinite(smallest), smallest, 1.0))
            )
            largest = max(largest, (terms / self.rows[k][rows]).max(initial=0.0))
        self.largest_constant = model.comm.max_of(largest)


def priced_point(model: Model, xs: list[Floats]) -> Point:
    """These values of all stages, with the multipliers of the LPs that are left once the integers are fixed."""

    def fixed(bound: Varying, group: Stage, x: Floats) -> Varying:
        index = np.union1d(bound.index, group.integers)
        return Varying(
            bound.base, index, np.where(integer_mask(group)[index], x[:, index], bound.take(index).dense())
        )

    pairs = zip(model.problem.groups, xs[1:])
    groups = tuple(replace(g, lower=fixed(g.lower, g, x), upper=fixed(g.upper, g, x)) for g, x in pairs)
    priced = point_at(model, xs[0][0], replace(model.problem, groups=groups))
    return [replace(part, x=x.copy()) for part, x in zip(priced, xs)]
