"""Steps that give the interior-point method only what it can hold: bounds, and short cones with a block of Θ each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import add_columns, add_rows, unit_columns, widen_coupling
from dba_cli.formats.problem import Point, Stage, StagePoint
from dba_cli.formats.steps import Chain, Step
from dba_cli.formats.terms import L1, Cone, rotation
from dba_cli.formats.varying import Ints, Varying, VaryingMatrix
from dba_cli.solver.linsys.layout import entangled_cones, is_long
from dba_cli.solver.model.model import Model

PIECE = 12  # entries of a long cone that one short cone takes


def _with_definitions(stage: Stage, old: sp.sparray, new: sp.sparray, **columns: Any) -> Stage:
    """Add columns, and the rows old·x + new·(those columns) = 0."""
    taller = add_rows(stage, VaryingMatrix.shared(old, stage.count))
    return add_columns(taller, sp.vstack([sp.csr_array((stage.m, new.shape[1])), new]), **columns)


def _members(cones: Sequence[Cone]) -> Ints:
    return np.array([j for cone in cones for j in range(cone.start, cone.stop)], np.int64)


class TermAsRows:
    """An ℓ1 term gets the rows x = p − q with a cost on p, q ≥ 0, and an indicator the rows x = t with a box on t."""

    def __init__(self, stage: Stage) -> None:
        self.before, term = stage, stage.term
        if isinstance(term, L1):
            weight = np.broadcast_to(term.weight, stage.n)
            self.columns = at = np.flatnonzero(weight)
            self.signs, added = np.array([1.0, -1.0]), {"cost": np.tile(weight[at], 2)}
        else:
            lower, upper = (np.broadcast_to(getattr(term, end), stage.n) for end in ("lower", "upper"))
            self.columns = at = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
            self.signs, added = np.ones(1), {"lower": lower[at], "upper": upper[at]}
        new = sp.kron(-self.signs[None], sp.eye_array(len(at)))
        self.result = _with_definitions(replace(stage, term=None), unit_columns(stage.n, at).T, new, **added)

    def forward(self, point: StagePoint) -> StagePoint:
        x, v = point.x[:, self.columns], (0 * point.z if point.v is None else point.v)[:, self.columns]
        new = np.hstack([sign * x for sign in self.signs])
        cost = self.result.probability[:, None] * self.result.cost.base[self.before.n :]
        z = cost + np.hstack([sign * v for sign in self.signs])
        new = np.maximum(new, self.result.lower.base[self.before.n :])
        return StagePoint(np.hstack([point.x, new]), np.hstack([point.y, v]), np.hstack([point.z, z]))

    def back(self, point: StagePoint) -> StagePoint:
        n, m = self.before.n, self.before.m
        v = np.zeros((len(point.x), n))
        v[:, self.columns] = point.y[:, m:]
        return StagePoint(point.x[:, :n], point.y[:, :m], point.z[:, :n], v)


class CopiedCones:
    """A cone that has no block of Θ to itself moves to new columns s, with rows s = x. A rotated one becomes plain."""

    def __init__(self, stage: Stage, moved: list[Cone]) -> None:
        self.before, self.columns = stage, _members(moved)
        starts = np.cumsum([0, *(cone.stop - cone.start for cone in moved)])[:-1]
        self.turn = rotation(starts[[cone.kind == "rsoc" for cone in moved]], len(self.columns))
        copies = self.turn @ unit_columns(stage.n, self.columns).T
        wider = _with_definitions(stage, copies, -sp.eye_array(len(self.columns)), lower=-np.inf)
        new = (
            replace(cone, kind=cone.kind.replace("rsoc", "soc"), start=stage.n + int(start))
            for cone, start in zip(moved, starts)
        )
        self.result = replace(
            wider, cones=(*sorted(set(stage.cones) - set(moved), key=lambda cone: cone.start), *new)
        )

    def forward(self, point: StagePoint) -> StagePoint:
        s, z = point.x[:, self.columns] @ self.turn, point.z[:, self.columns] @ self.turn
        lifted = StagePoint(np.hstack([point.x, s]), np.hstack([point.y, z]), np.hstack([point.z, z]))
        lifted.z[:, self.columns] = 0.0
        return lifted

    def back(self, point: StagePoint) -> StagePoint:
        n = self.before.n
        x, z = point.x[:, :n].copy(), point.z[:, :n].copy()
        x[:, self.columns], z[:, self.columns] = point.x[:, n:] @ self.turn, point.z[:, n:] @ self.turn
        return StagePoint(x, point.y[:, : self.before.m], z)


class SplitCones:
    """t ≥ ‖x‖ becomes t ≥ ‖u‖ with uₖ ≥ ‖the k-th piece of x‖, so that Θ has only small blocks.

    The entries move to new columns, and the old ones stay behind, empty and fixed at zero.
    """

    def __init__(self, stage: Stage, long: list[Cone]) -> None:
        self.before, self.place, end = stage, np.arange(stage.n), stage.n
        cones = [cone for cone in stage.cones if not is_long(cone)]
        self.pieces = list[Cone]()
        self.norms = list[int]()
        for cone in long:
            tails = range(cone.start + 1, cone.stop, PIECE)
            cones.append(Cone("soc", end, 1 + len(tails)))
            self.norms += range(end + 1, end + 1 + len(tails))
            self.place[cone.start], end = end, cones[-1].stop
            for start in tails:
                self.pieces.append(piece := Cone("soc", end, 1 + min(PIECE, cone.stop - start)))
                self.place[start : start + piece.order - 1], end = np.arange(end + 1, piece.stop), piece.stop
        self.heads, added = np.array([piece.start for piece in self.pieces]), end - stage.n
        ties = (unit_columns(end, np.array(self.norms)) - unit_columns(end, self.heads)).T.tocsc()
        wider = _with_definitions(stage, ties[:, : stage.n], ties[:, stage.n :], lower=-np.inf)
        W, source, left = wider.matrix, np.arange(end), np.isin(np.arange(end), _members(long))
        source[self.place[left[: stage.n]]], source[left] = np.flatnonzero(left), self.heads[0]
        lower, upper = (
            Varying(np.where(left, 0.0, bound.base), bound.index, bound.values)
            for bound in (wider.lower, wider.upper)
        )
        matrix = replace(W, columns=np.append(self.place, stage.n + np.arange(added))[W.columns])
        self.result = replace(
            wider,
            matrix=matrix,
            cost=wider.cost.take(source),
            lower=lower,
            upper=upper,
            cones=(*cones, *self.pieces),
        )

    def forward(self, point: StagePoint) -> StagePoint:
        x, z = np.zeros((2, len(point.x), self.result.n))
        x[:, self.place], z[:, self.place] = point.x, point.z
        for piece, norm in zip(self.pieces, self.norms):
            x[:, piece.start], z[:, piece.start] = (
                np.linalg.norm(own[:, piece.start : piece.stop], axis=1) for own in (x, z)
            )
            x[:, norm], z[:, norm] = x[:, piece.start], -z[:, piece.start]
        return StagePoint(x, np.hstack([point.y, z[:, self.heads]]), z)

    def back(self, point: StagePoint) -> StagePoint:
        return StagePoint(point.x[:, self.place], point.y[:, : self.before.m], point.z[:, self.place])


@dataclass(frozen=True)
class ByStage:
    """The step that takes a step of its own in each stage."""

    steps: list[Step[StagePoint, StagePoint]]

    def forward(self, point: Point) -> Point:
        return [step.forward(part) for step, part in zip(self.steps, point)]

    def back(self, point: Point) -> Point:
        return [step.back(part) for step, part in zip(self.steps, point)]


def _lift(stage: Stage, linking: Ints | None, model: Model) -> tuple[Stage, Chain]:
    steps: list[Any] = []
    if stage.term:
        steps.append(TermAsRows(stage))
        stage = steps[-1].result
    if stage.cones:
        own = set(entangled_cones(stage, linking))
        # A ridge may be zero in all of one rank's scenarios.
        marks = model.comm.max(np.array([cone in own for cone in stage.cones], float))
        if marks.any():
            steps.append(CopiedCones(stage, [cone for cone, mark in zip(stage.cones, marks) if mark]))
            stage = steps[-1].result
    while long := list(filter(is_long, stage.cones)):
        steps.append(SplitCones(stage, long))
        stage = steps[-1].result
    return stage, Chain(steps)


def lifted(model: Model) -> tuple[Model, Step[Point, Point]]:
    problem = model.problem
    (first, *groups), chains = zip(
        *(_lift(stage, None if k else model.scaled.linking, model) for k, stage in enumerate(problem.stages))
    )
    if not any(chain.steps for chain in chains):
        return model, Chain()
    problem = replace(problem, first=first, groups=tuple(widen_coupling(group, first.n) for group in groups))
    return Model(problem, model.settings, model.comm, model.team), ByStage(list(chains))
