"""A sparse Q̄ as a diagonal one: with Q̄ = FᵀF, ½⟨x̄, Q̄x̄⟩ is ½‖t‖² for new columns t = F x̄."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import root_of
from dba_cli.formats.editing import add_columns, add_rows, unit_columns
from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.varying import VaryingMatrix


class Lifted:
    def __init__(self, problem: Problem) -> None:
        self.original = problem
        self.roots = [
            None if stage.diagonal_quadratic else root_of(stage.quadratic) for stage in problem.groups
        ]
        self.grew = any(root is not None for root in self.roots)
        self.problem = replace(problem, groups=tuple(map(self._lift, problem.groups, self.roots)))

    @staticmethod
    def _lift(group: Stage, F: sp.csr_array | None) -> Stage:
        if F is None:
            return group
        rank = F.shape[0]
        taller = add_rows(group, VaryingMatrix.shared(F, group.count))
        wider = add_columns(taller, unit_columns(taller.m, group.m + np.arange(rank), -1.0), lower=-np.inf)
        return replace(
            wider, quadratic=sp.csr_array(sp.diags_array(np.append(np.zeros(group.n), np.ones(rank))))
        )

    def lift(self, point: Point) -> Point:
        if not self.grew:
            return point
        lifted = [point[0]]
        for group, F, part in zip(self.original.groups, self.roots, point[1:]):
            t = np.zeros((group.count, 0)) if F is None else (F @ part.x.T).T
            y = -group.probability[:, None] * t
            lifted.append(
                StagePoint(np.hstack([part.x, t]), np.hstack([part.y, y]), np.hstack([part.z, 0 * t]))
            )
        return lifted

    def restore(self, point: Point) -> Point:
        return [
            StagePoint(p.x[:, : s.n], p.y[:, : s.m], p.z[:, : s.n])
            for s, p in zip(self.original.stages, point)
        ]
