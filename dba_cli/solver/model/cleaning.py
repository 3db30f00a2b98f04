"""Values that miss their bound only by noise, from unscaling, postsolve or a basis, are put on it."""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import WIDE_RANGE

TOLERANCE_SHARE = 1e-2  # of the tolerances, by which a value and the objective may move
# Relative to the bound and a typical size:
VERTEX_NOISE = 1e-9  # the simplex methods' tolerance
ROUNDING_NOISE = 1e-12
WIDE_NOISE = 1e-15  # where each row must hold up to its rounding


class Moved(NamedTuple):
    x: Floats
    at: Ints  # flat
    before: Floats


def put_on_bounds(model: Model, point: Point, noise: float) -> list[Moved]:
    """Put the values that are within the noise of a bound on it, in place, and return the moves."""
    scaled = model.scaled
    noise = WIDE_NOISE if scaled.coefficient_range > WIDE_RANGE else noise

    def settle(job: tuple[int, int, slice]) -> Moved:
        k, side, which = job
        stage, x = model.problem.stages[k], point[k].x[which]
        bound = stage.lower if side > 0 else stage.upper
        edge = bound.scenarios(which).dense() if len(bound.index) else bound.base
        reach = edge + side * noise * (np.abs(edge) + scaled.first.objective / scaled.sizes[k].column)
        at = np.flatnonzero((x < reach if side > 0 else x > reach) & (x != edge))
        moved = Moved(x, at, x.flat[at])
        x.flat[at] = np.broadcast_to(edge, x.shape).flat[at]
        return moved

    moves: list[Moved] = []
    for side in (1, -1):
        jobs = [
            (k, side, which)
            for k, stage in enumerate(model.problem.stages)
            for bound in [stage.lower if side > 0 else stage.upper]
            if len(bound.index) or np.isfinite(bound.base).any()
            for which in stage.chunk_slices()
        ]
        moves += model.team.map(settle, jobs)
    return [moved for moved in moves if len(moved.at)]


def clean(model: Model, point: Point, found: Residuals) -> Residuals:
    """Clean a point in place, as far as it still passes the tests with the same objective. Returns its residuals."""
    settings = model.settings
    for noise in (TOLERANCE_SHARE * settings.tol, ROUNDING_NOISE):
        moves = put_on_bounds(model, point, noise)
        if not model.comm.any(bool(moves)):
            break
        cleaned, leeway = model.confirm(point), TOLERANCE_SHARE * settings.allowed_error(found.value)
        if cleaned.excess(settings) <= 1 and abs(cleaned.value - found.value) <= leeway:
            return cleaned
        for x, at, before in reversed(moves):
            x.flat[at] = before
    return found
