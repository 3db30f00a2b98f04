"""Which scenarios of a stage stand out from the others, so that they may hold a chain."""

import numpy as np

from dba_cli.formats.problem import Point, Stage
from dba_cli.formats.varying import Floats
from dba_cli.solver.digits import ROUNDING
from dba_cli.solver.limits import near_distance, nearness
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled

USUAL_SAMPLE = 20  # scenarios


def oddness(residuals: Floats) -> Floats:
    """Each scenario's squared residuals, in means of their equations. A chain stands out in several at once."""
    return np.asarray(np.square(residuals) @ (residuals.mean(axis=0) + ROUNDING) ** -2.0)


def notable(scaled: Scaled, point: Point, number: int, team: Team) -> list[int]:
    """The least usual scenario of a stage, and the most usual, since a chain may be the rule.

    A third has the most columns whose slack and z are both small, as those of a chain's links are.
    """
    stage = scaled.problem.stages[number]
    if stage.count <= 1:
        return [0]
    tables: list[tuple[Floats, Floats | float]] = [
        (point[number].x, near_distance(scaled, number)),
        *((matrix.data.values, float(np.finfo(float).tiny)) for matrix in (stage.matrix, stage.coupling)),
    ]
    usuals = [np.median(table[:: 1 + stage.count // USUAL_SAMPLE], axis=0) for table, _ in tables]

    def scores(chunk: tuple[slice, Stage]) -> Floats:
        which = chunk[0]
        distance = sum(_distance(table[which], usual, least) for (table, least), usual in zip(tables, usuals))
        lower, upper, small_z = nearness(scaled, point, number, *chunk)
        return np.array([distance, -distance, np.count_nonzero((lower | upper) & small_z, axis=1)])

    return list(np.hstack(team.map_chunks(scores, stage)).argmax(axis=1).tolist())


def _distance(rows: Floats, usual: Floats, least: Floats | float) -> Floats:
    """By ratios. A number below `least` hardly counts."""
    change = np.abs(rows - usual)
    return np.asarray((change / (change + (np.abs(usual) + least))) @ np.ones(len(usual)))
