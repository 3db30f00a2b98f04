"""Values that miss their bound only by rounding, from unscaling, postsolve or a basis, are put on it."""

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import WIDE_RANGE

NOISE = 1e-12  # of the bound and a typical size
VERTEX_NOISE = 1e-9  # the simplex methods' tolerance, for a point that is tested after it is cleaned
WIDE_NOISE = 1e-15  # where each row must hold up to its rounding


def clean(model: Model, point: Point, noise: float = NOISE) -> None:
    """In place."""
    scaled = model.scaled
    noise = WIDE_NOISE if scaled.coefficient_range > WIDE_RANGE else noise
    for stage, part, sizes in zip(model.problem.stages, point, scaled.sizes):
        for side, bound in ((1.0, stage.lower), (-1.0, stage.upper)):
            if not len(bound.index) and np.isinf(bound.base).all():
                continue
            for which in stage.chunk_slices():
                x, edge = part.x[which], bound.scenarios(which).dense() if len(bound.index) else bound.base
                reach = edge + side * noise * (np.abs(edge) + scaled.first.objective / sizes.column)
                np.copyto(x, edge, where=x < reach if side > 0 else x > reach)
