"""Groups with different patterns as one block-diagonal block, so that no iteration loops over them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage, StagePoint
from dba_cli.formats.terms import Prox
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix


class StackedProx(Prox):
    """Unlike a user's, its `prox` takes a step for each column."""


@dataclass(frozen=True)
class _Terms:
    """The groups' nonsmooth terms side by side."""

    groups: tuple[Stage, ...]

    def _parts(self) -> list[tuple[Stage, slice]]:
        ends = np.cumsum([group.count * group.n for group in self.groups])
        return [
            (group, slice(end - group.count * group.n, end))
            for group, end in zip(self.groups, ends)
            if group.count
        ]

    def value(self, x: Floats) -> Floats:
        values = (
            g.probability @ g.term.value(x[0, at].reshape(g.count, g.n)) for g, at in self._parts() if g.term
        )
        return np.array([sum(values)], dtype=float)

    def prox(self, x: Floats, step: Floats) -> Floats:
        out, steps = x.copy(), np.broadcast_to(step, x.shape)
        for group, at in self._parts():
            if group.term:
                own = steps[0, at].reshape(group.count, group.n) * group.probability[:, None]
                own = own[:, :1] if isinstance(group.term, Prox) else own
                out[0, at] = group.term.prox(x[0, at].reshape(group.count, group.n), own).ravel()
        return out


def _stacked(matrices: list[VaryingMatrix], diagonal: bool) -> VaryingMatrix:
    """Those of all scenarios, along the diagonal or one below the other."""
    sizes = [matrix.data.count * len(matrix.rows) for matrix in matrices]
    rows, columns, values = (np.empty(sum(sizes), kind) for kind in (np.int64, np.int64, float))
    row = column = 0
    for matrix, size, stop in zip(matrices, sizes, np.cumsum(sizes)):
        count, (m, n), span = matrix.data.count, matrix.shape, slice(stop - size, stop)
        rows[span], columns[span] = matrix.expanded_places(diagonal)
        rows[span] += row
        columns[span] += column
        values[span] = matrix.data.dense().ravel()
        row, column = row + count * m, column + count * n * diagonal
    whole = VaryingMatrix((row, column if diagonal else n), rows, columns, Varying.shared(values, 1))
    return whole if values.all() else whole.entries(np.flatnonzero(values))


def stack(groups: tuple[Stage, ...]) -> Stage:
    """One block of probability 1, with each scenario's probability folded into its costs."""

    def joined(name: str, weighted: bool = False) -> Varying:
        rows = [getattr(g, name).dense() * (g.probability[:, None] if weighted else 1.0) for g in groups]
        return Varying.shared(np.concatenate([part.ravel() for part in rows]), 1)

    starts = np.cumsum([0] + [group.count * group.n for group in groups])
    cones = [
        replace(cone, start=int(start + i * group.n + cone.start))
        for group, start in zip(groups, starts)
        for cone in group.cones
        for i in range(group.count)
    ]

    def listed(name: str) -> Ints:
        parts = (s + getattr(g, name) + g.n * np.arange(g.count)[:, None] for g, s in zip(groups, starts))
        return np.concatenate([part.ravel() for part in parts])

    quadratic = ridge = term = None
    if any(group.curvature is not None for group in groups):
        none = (VaryingMatrix.shared(sp.csr_array((g.n, g.n)), g.count) for g in groups)
        weights = np.concatenate([np.repeat(group.probability, group.n) for group in groups])
        Q = _stacked([group.curvature or empty for group, empty in zip(groups, none)], diagonal=True)
        quadratic = Q.with_values(Q.data.base * weights[Q.rows])
    if any(group.ridge is not None for group in groups):
        ridge = Varying.shared(np.concatenate([group.diagonals()[1].dense().ravel() for group in groups]), 1)
    if any(group.term for group in groups):
        terms = _Terms(groups)
        term = StackedProx(terms.value, terms.prox)
    return Stage(
        _stacked([group.matrix for group in groups], diagonal=True),
        _stacked([group.coupling for group in groups], diagonal=False),
        joined("rhs"),
        joined("cost", weighted=True),
        joined("lower"),
        joined("upper"),
        np.ones(1),
        tuple(cones),
        quadratic,
        term,
        ridge,
        listed("slacks"),
        integers=listed("integers"),
    )


def split(vector: Floats, shapes: list[tuple[int, int]]) -> list[Floats]:
    parts = np.split(vector.ravel(), np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]


def unstack_point(point: StagePoint, groups: tuple[Stage, ...]) -> list[StagePoint]:
    paper = not any(group.term for group in groups)  # then a v can only be a quadratic's own
    columns = [(group.count, group.n) for group in groups]
    v = [None] * len(groups) if point.v is None else split(point.v, columns)
    y = split(point.y, [(group.count, group.m) for group in groups])
    parts = zip(groups, split(point.x, columns), y, split(point.z, columns), v)
    return [
        StagePoint(x, y, z, v if group.has_theta and (group.term or paper) else None)
        for group, x, y, z, v in parts
    ]


def stack_point(points: list[StagePoint]) -> StagePoint:
    parts = [(p.x, p.y, p.z, np.zeros_like(p.x) if p.v is None else p.v) for p in points]
    x, y, z, v = (np.concatenate([array.ravel() for array in arrays])[None] for arrays in zip(*parts))
    return StagePoint(x, y, z, v)
