"""Projection onto a stage's set K: a box and cones."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from dba_cli.formats.cone_kinds import KINDS
from dba_cli.formats.problem import Stage
from dba_cli.formats.terms import Cone, rotation
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import Cones
from dba_cli.solver.parallel.team import Team

LANES = 16
PARTIAL_ORDER = 24  # from this order on, computing one side of the spectrum pays
QUICK_ORDERS = range(8, 513)  # the compiled projection beats LAPACK on these
SINGLE_FROM = 1e-6  # the tolerance that single precision meets


def project_soc(x: Floats, tolerance: float = 0.0) -> Floats:
    """Project onto second-order cones that lie along the last axis."""
    head, tail = x[..., :1], np.linalg.norm(x[..., 1:], axis=-1, keepdims=True)
    top = np.maximum((head + tail) / 2, 0.0)
    boundary = np.concatenate([top, x[..., 1:] * (top / np.maximum(tail, np.finfo(float).tiny))], axis=-1)
    return np.where(tail <= head, x, boundary)


def _turned(x: Floats) -> Floats:
    return np.concatenate([x[..., :2] @ _TURN, x[..., 2:]], axis=-1)


def project_rsoc(x: Floats, tolerance: float = 0.0) -> Floats:
    return _turned(project_soc(_turned(x)))


def project_nonsymmetric(kind: str, alpha: float, x: Floats, tolerance: float = 0.0) -> Floats:
    """Project onto exponential or power cones that lie along the last axis, many to an instruction."""
    vectors = x.reshape(-1, 3)
    tiles = np.resize(vectors, (-(-len(vectors) // LANES), LANES, 3)).transpose(0, 2, 1).copy()
    lists: tuple[list[int], ...] = ([KINDS.index(kind)], [3], [0], [0, 3], [], [], [], [])
    cone = Cones(*(np.array(own, np.int32) for own in lists), np.array([alpha], float))  # type: ignore[call-arg]
    Call("projections.each_vector", (cone, tiles, np.empty((1, 3, LANES))), (0, len(tiles))).take()
    return tiles.transpose(0, 2, 1).reshape(-1, 3)[: len(vectors)].reshape(x.shape)


_TURN = rotation(np.zeros(1, np.int64), 2).toarray()
_SECOND_ORDER = {"soc": project_soc, "rsoc": project_rsoc}


@cache
def _triangle(order: int) -> tuple[Ints, Floats]:
    """Find where svec's entries lie in the flat matrix, and their factors."""
    rows, columns = np.triu_indices(order)
    return rows * order + columns, np.where(rows == columns, 1.0, np.sqrt(2))


class PsdBatch:
    """Projects matrices of one order onto the PSD cone."""

    def __init__(self, order: int, team: Team) -> None:
        self.order, self.team = order, team
        self._spaces: dict[int, Any] = {}  # by thread

    def project(self, x: Floats, tolerance: float) -> Floats:
        if not math.isfinite(x.sum()):
            return np.full_like(x, np.nan)
        vectors, out = x.reshape(-1, x.shape[-1]), np.empty(x.shape)
        if len(vectors) == 1:
            self._project_share(0, 1, 0, vectors, out.reshape(1, -1), tolerance)
            return out
        workers = self.team.workers(len(vectors), len(vectors) * self.order**3, interpreted=True)
        self.team.run(
            self._project_share, len(vectors), workers, vectors, out.reshape(vectors.shape), tolerance
        )
        return out

    def _project_share(
        self, first: int, last: int, worker: int, vectors: Floats, out: Floats, tolerance: float
    ) -> None:
        quick = tolerance > 0 and self.order in QUICK_ORDERS
        if self.order < PARTIAL_ORDER and not quick:
            out[first:last] = self._by_all_eigenvectors(vectors[first:last])
            return
        if quick and worker not in self._spaces:
            from dba_cli.solver.model.quick_psd import QuickPsd

            self._spaces[worker] = QuickPsd(self.order)
        for k in range(first, last):
            if not (quick and self._spaces[worker].project(vectors[k], out[k], tolerance)):
                out[k] = self._by_smaller_side(vectors[k], np.float32 if tolerance >= SINGLE_FROM else float)

    def _upper(self, vectors: Floats, kind: type = float) -> Floats:
        places, factors = _triangle(self.order)
        flat: Floats = np.zeros((len(vectors), self.order**2), kind)
        flat[:, places] = vectors / factors
        return flat.reshape(-1, self.order, self.order)

    def _by_all_eigenvectors(self, vectors: Floats) -> Floats:
        places, factors = _triangle(self.order)
        values, basis = np.linalg.eigh(self._upper(vectors), "U")
        positive = (basis * np.maximum(values, 0.0)[:, None, :]) @ basis.transpose(0, 2, 1)
        return np.asarray(positive.reshape(len(vectors), -1)[:, places] * factors)

    def _by_smaller_side(self, vector: Floats, kind: type) -> Floats:
        from dba_cli.solver.model.spectrum import smaller_side

        places, factors = _triangle(self.order)
        size = np.abs(vector).max() or 1.0  # single precision has a narrow range
        sign, root = smaller_side(self._upper(vector[None] / size, kind)[0])
        part = (root.T @ root).ravel()[places] * (size * factors)
        return np.asarray(part if sign > 0 else vector + part)


def _projector(cone: Cone, team: Team | None = None) -> Callable[[Floats, float], Floats]:
    if cone.kind == "psd":
        return PsdBatch(cone.order, team or Team(1)).project
    return _SECOND_ORDER.get(cone.kind) or partial(project_nonsymmetric, cone.kind, cone.alpha)


class Projection:
    """Π_K for all of a stage's scenarios at once, with cones of one kind and order in one batch."""

    def __init__(self, stage: Stage, team: Team | None = None) -> None:
        self.lower, self.upper = (
            bound.dense() if len(bound.index) else bound.base for bound in (stage.lower, stage.upper)
        )
        alike: dict[tuple[str, int, float], list[Cone]] = defaultdict(list)
        for cone in stage.cones:
            alike[cone.kind, cone.order, cone.alpha].append(cone)
        self.batches = [(_columns(cones), len(cones), _projector(cones[0], team)) for cones in alike.values()]
        self.cones = stage.cones
        self.boxed = sum(cone.stop - cone.start for cone in stage.cones) < stage.n
        self._whole = self.batches[0][2] if len(stage.cones) == 1 and not self.boxed else None

    def __call__(self, x: Floats, tolerance: float = 0.0) -> Floats:
        """A PSD cone's error may be this share of its matrix's norm."""
        if self._whole and len(x):
            return self._whole(x, tolerance)
        projected = self.on_box(x) if self.boxed else np.empty_like(x)
        if len(x):
            for columns, cones, project in self.batches:
                projected[:, columns] = project(x[:, columns].reshape(len(x), cones, -1), tolerance).reshape(
                    len(x), -1
                )
        return projected

    def on_box(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def derivative(self, x: Floats, directions: Floats) -> Floats:
        """A generalised Jacobian of the projection at one point, applied to each row of `directions`."""
        out = directions * ((x > self.lower) & (x < self.upper))
        for cone in self.cones:
            span = slice(cone.start, cone.stop)
            if derivative := {"soc": _soc_derivative, "rsoc": _rsoc_derivative, "psd": _psd_derivative}.get(
                cone.kind
            ):
                out[:, span] = derivative(x[span], directions[:, span], cone.order)
            else:  # Central differences are accurate enough for a Newton method with a line search.
                step, project = 1e-6 * np.abs(x[span]).max() or 1.0, _projector(cone)
                ahead, behind = (project(x[span] + sign * step * np.eye(3), 0.0) for sign in (1, -1))
                out[:, span] = directions[:, span] @ (ahead - behind) / (2 * step)
        return np.asarray(out)


def _soc_derivative(x: Floats, directions: Floats, _: int) -> Floats:
    head, tail = x[0], float(np.linalg.norm(x[1:]))
    if tail <= abs(head):
        return directions * float(head > 0)
    unit, ratio = x[1:] / tail, head / tail
    along = directions[:, 1:] @ unit
    rest = (1 + ratio) * directions[:, 1:] + np.outer(directions[:, 0] - ratio * along, unit)
    return np.column_stack([directions[:, 0] + along, rest]) / 2


def _rsoc_derivative(x: Floats, directions: Floats, order: int) -> Floats:
    return _turned(_soc_derivative(_turned(x), _turned(directions), order))


def _psd_derivative(x: Floats, directions: Floats, order: int) -> Floats:
    places, factors = _triangle(order)
    flat = np.zeros((1 + len(directions), order * order))
    flat[:, places] = np.vstack([x, directions]) / factors
    upper = flat.reshape(-1, order, order)
    matrices = upper + np.triu(upper, 1).transpose(0, 2, 1)
    values, basis = np.linalg.eigh(matrices[0])
    positive, size = np.maximum(values, 0.0), np.abs(values) + np.finfo(float).tiny
    slopes = np.add.outer(positive, positive) / np.add.outer(size, size)
    changes = basis @ (slopes * (basis.T @ matrices[1:] @ basis)) @ basis.T
    return np.asarray(changes.reshape(len(directions), -1)[:, places] * factors)


def _columns(cones: list[Cone]) -> slice | Ints:
    if all(a.stop == b.start for a, b in pairwise(cones)):
        return slice(cones[0].start, cones[-1].stop)
    return np.concatenate([np.arange(cone.start, cone.stop) for cone in cones])
