"""Projection onto a stage's set K: a box, second-order cones and PSD cones."""

from collections import defaultdict
from functools import cache
from itertools import pairwise

import numpy as np

from dba_cli.formats.problem import Stage
from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.parallel.team import Team

PARTIAL_ORDER = 24  # from this order on, computing one side of the spectrum pays


def project_soc(x: Floats) -> Floats:
    """Cones along the last axis."""
    head, tail = x[..., :1], np.linalg.norm(x[..., 1:], axis=-1, keepdims=True)
    top = np.maximum((head + tail) / 2, 0.0)
    boundary = np.concatenate([top, x[..., 1:] * (top / np.maximum(tail, np.finfo(float).tiny))], axis=-1)
    return np.where(tail <= head, x, boundary)


@cache
def _triangle(order: int) -> tuple[Ints, Floats]:
    """Where svec's entries lie in the flat matrix, and their factors."""
    rows, columns = np.triu_indices(order)
    return rows * order + columns, np.where(rows == columns, 1.0, np.sqrt(2))


class PsdBatch:
    """Matrices of one order."""

    def __init__(self, order: int, team: Team) -> None:
        self.order, self.team = order, team

    def project(self, x: Floats) -> Floats:
        if not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        vectors = x.reshape(-1, x.shape[-1])
        out = np.empty_like(vectors)
        workers = self.team.workers(len(vectors), len(vectors) * self.order**3)
        self.team.run(self._project_share, len(vectors), workers, vectors, out)
        return out.reshape(x.shape)

    def _project_share(self, first: int, last: int, _: int, vectors: Floats, out: Floats) -> None:
        order = self.order
        places, factors = _triangle(order)
        flat = np.zeros((last - first, order * order))
        flat[:, places] = vectors[first:last] / factors
        upper = flat.reshape(-1, order, order)
        if order < PARTIAL_ORDER:
            values, basis = np.linalg.eigh(upper, "U")
            positive = (basis * np.maximum(values, 0.0)[:, None, :]) @ basis.transpose(0, 2, 1)
            out[first:last] = positive.reshape(flat.shape)[:, places] * factors
            return
        from dba_cli.solver.model.spectrum import smaller_side

        for k, matrix in enumerate(upper, first):
            sign, root = smaller_side(matrix)
            part = (root.T @ root).ravel()[places] * factors
            out[k] = part if sign > 0 else vectors[k] + part


class Projection:
    """Π_K for all of a stage's scenarios at once, with cones of one kind and order in one batch."""

    def __init__(self, stage: Stage, team: Team | None = None) -> None:
        self.lower, self.upper = (
            bound.dense() if len(bound.index) else bound.base for bound in (stage.lower, stage.upper)
        )
        alike: dict[tuple[str, int], list[Cone]] = defaultdict(list)
        for cone in stage.cones:
            alike[cone.kind, cone.order].append(cone)
        self.batches = [
            (
                _columns(cones),
                len(cones),
                project_soc if kind == "soc" else PsdBatch(order, team or Team(1)).project,
            )
            for (kind, order), cones in alike.items()
        ]
        self.cones = stage.cones
        self.boxed = sum(cone.stop - cone.start for cone in stage.cones) < stage.n

    def __call__(self, x: Floats) -> Floats:
        projected = np.minimum(np.maximum(x, self.lower), self.upper) if self.boxed else np.empty_like(x)
        if len(x):
            for columns, cones, project in self.batches:
                projected[:, columns] = project(x[:, columns].reshape(len(x), cones, -1)).reshape(len(x), -1)
        return projected

    def derivative(self, x: Floats, directions: Floats) -> Floats:
        """A generalised Jacobian of the projection at one point, applied to each row of `directions`."""
        out = directions * ((x > self.lower) & (x < self.upper))
        for cone in self.cones:
            span = slice(cone.start, cone.stop)
            derivative = _soc_derivative if cone.kind == "soc" else _psd_derivative
            out[:, span] = derivative(x[span], directions[:, span], cone.order)
        return np.asarray(out)


def _soc_derivative(x: Floats, directions: Floats, _: int) -> Floats:
    head, tail = x[0], float(np.linalg.norm(x[1:]))
    if tail <= abs(head):
        return directions * float(head > 0)
    unit, ratio = x[1:] / tail, head / tail
    along = directions[:, 1:] @ unit
    rest = (1 + ratio) * directions[:, 1:] + np.outer(directions[:, 0] - ratio * along, unit)
    return np.column_stack([directions[:, 0] + along, rest]) / 2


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
