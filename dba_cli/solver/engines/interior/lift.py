"""A cone that has no block of Θ to itself moves to new columns s, with rows s = x. A rotated one becomes plain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import add_columns, add_rows, unit_columns, widen_coupling
from dba_cli.formats.problem import Point, Stage, StagePoint
from dba_cli.formats.terms import Cone, rotation
from dba_cli.formats.varying import Ints, VaryingMatrix
from dba_cli.solver.linsys.layout import entangled_cones
from dba_cli.solver.model.model import Model


class _Lift(NamedTuple):
    stage: Stage
    columns: Ints  # of the cones that have moved
    turn: sp.csr_array  # s is this times those columns, and the reverse


def _lift(stage: Stage, moved: list[Cone]) -> _Lift:
    columns = np.array([j for cone in moved for j in range(cone.start, cone.stop)], np.int64)
    starts = np.cumsum([0, *(cone.stop - cone.start for cone in moved)])[:-1]
    turn = rotation(starts[[cone.kind == "rsoc" for cone in moved]], len(columns))
    if not moved:
        return _Lift(stage, columns, turn)
    taller = add_rows(stage, VaryingMatrix.shared(turn @ unit_columns(stage.n, columns).T, stage.count))
    wider = add_columns(
        taller, unit_columns(taller.m, stage.m + np.arange(len(columns)), -1.0), lower=-np.inf
    )
    new = (
        Cone("psd" if cone.kind == "psd" else "soc", stage.n + int(start), cone.order)
        for cone, start in zip(moved, starts)
    )
    kept = sorted(set(stage.cones) - set(moved), key=lambda cone: cone.start)
    return _Lift(replace(wider, cones=(*kept, *new)), columns, turn)


class Lifted:
    def __init__(self, model: Model) -> None:
        problem, self.original = model.problem, model.problem.stages
        moved = [
            set(entangled_cones(stage, None if k else model.scaled.linking) if stage.cones else ())
            for k, stage in enumerate(self.original)
        ]
        # A ridge may be zero in all of one rank's scenarios.
        marks = [
            model.comm.max(np.array([cone in own for cone in stage.cones], float))
            for stage, own in zip(self.original, moved)
            if stage.cones
        ]
        self.lifts = [
            _lift(
                stage, [cone for cone, mark in zip(stage.cones, marks.pop(0) if stage.cones else ()) if mark]
            )
            for stage in self.original
        ]
        self.model, (first, *groups) = model, (lift.stage for lift in self.lifts)
        if any(len(lift.columns) for lift in self.lifts):
            lifted = replace(
                problem,
                first=first,
                groups=tuple(widen_coupling(group, first.n) for group in groups),
                flat=None,
            )
            self.model = Model(lifted, model.settings, model.comm, model.team)

    def lift(self, point: Point) -> Point:
        lifted = []
        for (_, columns, turn), part in zip(self.lifts, point):
            if len(columns):
                s, z = part.x[:, columns] @ turn, part.z[:, columns] @ turn
                part = StagePoint(np.hstack([part.x, s]), np.hstack([part.y, z]), np.hstack([part.z, z]))
                part.z[:, columns] = 0.0
            lifted.append(part)
        return lifted

    def restore(self, point: Point) -> Point:
        restored = []
        for stage, (_, columns, turn), part in zip(self.original, self.lifts, point):
            if len(columns):
                for values in (part.x, part.z):
                    values[:, columns] = values[:, stage.n :] @ turn
                part = StagePoint(part.x[:, : stage.n], part.y[:, : stage.m], part.z[:, : stage.n])
            restored.append(part)
        return restored
