"""How far each scenario stands out from the others of its stage."""

import numpy as np

from dba_cli.solver.digits import ROUNDING
from dba_cli.solver.parallel import Team
from formats.problem import Stage
from formats.varying import Floats

USUAL_SAMPLE = 20  # scenarios


def oddness(residuals: Floats) -> Floats:
    """Each scenario's squared residuals, in means of their equations. A chain stands out in several at once."""
    return np.asarray(np.square(residuals) @ (residuals.mean(axis=0) + ROUNDING) ** -2.0)


def distances(stage: Stage, x: Floats, least_x: Floats, team: Team) -> Floats:
    """Of each scenario's matrix entries and x from the usual ones, by ratios. An x below `least_x` hardly counts."""
    if stage.count <= 1:
        return np.zeros(stage.count)
    tables = [(x, least_x), *((m.data.values, np.finfo(float).tiny) for m in (stage.matrix, stage.coupling))]
    usuals = [np.median(table[:: 1 + stage.count // USUAL_SAMPLE], axis=0) for table, _ in tables]

    def distance(which: slice) -> Floats:
        total = np.zeros(len(x[which]))
        for (table, least), usual in zip(tables, usuals):
            change = np.abs(table[which] - usual)
            total += (change / (change + (np.abs(usual) + least))) @ np.ones(len(usual))
        return total

    return np.concatenate(team.map(distance, stage.chunk_slices()))
