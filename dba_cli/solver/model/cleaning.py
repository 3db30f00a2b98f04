"""Values that miss their bound only by noise, from the barrier, unscaling, postsolve or a basis, are put on it."""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model

# These are relative to the bound and to the column's typical size.
NOISES = (1e-6, 1e-9, 1e-12)
VERTEX_NOISE = 1e-9  # the simplex methods' tolerance
TOLERANCE_SHARE = 1e-2  # of the tolerances, by which cleaning may move a row or the objective


class Moved(NamedTuple):
    x: Floats
    at: Ints  # flat
    before: Floats


def put_on_bounds(model: Model, point: Point, noise: float, largest_unit: float = np.inf) -> list[Moved]:
    """Put the values that are within the noise of a bound on it, in place, and return the moves."""
    scaled = model.scaled

    def settle(job: tuple[int, int, slice]) -> Moved:
        k, side, which = job
        stage, x = model.problem.stages[k], point[k].x[which]
        bound = stage.lower if side > 0 else stage.upper
        edge = bound.scenarios(which).dense() if len(bound.index) else bound.base
        reach = edge + side * noise * (
            np.abs(edge) + np.minimum(scaled.first.objective / scaled.sizes[k].column, largest_unit)
        )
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
    """Clean a point in place, as far as no row and no cost notices, and return its residuals."""
    settings, slight = model.settings, TOLERANCE_SHARE * model.settings.tol
    assert found.worst is not None
    for noise in NOISES:
        moves = put_on_bounds(model, point, noise)
        if not model.comm.any(bool(moves)):
            break
        cleaned = model.confirm(point)
        rows_hold = cleaned.worst is not None and cleaned.worst.primal <= found.worst.primal + slight
        if (
            rows_hold
            and cleaned.by_rule(settings) <= 1
            and abs(cleaned.value - found.value) <= slight * (1 + abs(found.value))
        ):
            return cleaned
        for x, at, before in reversed(moves):
            x.flat[at] = before
    return found
