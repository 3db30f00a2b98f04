"""The problem as the iterations see it, and the way back to the user's units.

Scenario i has weight wᵢ in the inner product, close to its probability, so its costs and multipliers
stay of one size however many scenarios there are. With row factors r, column factors d and a factor γ
on the objective, the user's values are x = d·x̃, y = γ·w·r·ỹ and z = γ·w·z̃/d.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.stacking import split, stack, stack_point, unstack_point
from dba_cli.formats.terms import Prox
from dba_cli.formats.varying import Floats, Ints, Mask
from dba_cli.solver.model.equilibrate import NOISE, Equilibration, column_bundles, without_noise
from dba_cli.solver.model.lines import Sizes
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.team import Team

LEAST_WEIGHT = 1e-2  # of the mean probability: an unlikely scenario's constraints still bind
EVERY = slice(None)

Source = Callable[[slice], StagePoint]  # makes some scenarios of a point, so that it is never held whole


@dataclass(frozen=True, eq=False)
class ScaledStage:
    data: Stage  # its term stays in the user's units
    row: Floats
    column: Floats
    weight: Floats
    objective: float
    # These are the roots of each row's and column's weight, if that acts through the factors.
    root: tuple[Floats, Floats] | None = None

    @property
    def row_size(self) -> Floats:
        """Give the size of a typical residual of each row."""
        return self.root[0] if self.root else np.ones(len(self.row))

    @property
    def column_size(self) -> Floats:
        return self.root[1] if self.root else np.ones(len(self.column))

    @cached_property
    def cost_share(self) -> Floats:
        """Find what remains of the probability once the weight is taken out."""
        return self.data.probability / self.weight

    def to_user(self, point: StagePoint, which: slice = EVERY) -> StagePoint:
        """Convert these scenarios in place, to spare memory."""
        part, weight = point.scenarios(which), self.objective * self.weight[which, None]
        np.multiply(part.x, self.column, out=part.x)
        for array, factor in ((part.y, self.row), (part.z, 1 / self.column), (part.v, 1 / self.column)):
            if array is not None:
                array *= factor
                array *= weight
        return part

    def from_user(self, point: StagePoint, which: slice = EVERY) -> StagePoint:
        """A converted copy of these scenarios."""
        part, weight = point.scenarios(which), self.objective * self.weight[which, None]
        v = None if part.v is None else part.v * self.column / weight
        return StagePoint(part.x / self.column, part.y / self.row / weight, part.z * self.column / weight, v)

    def cold_start(self, which: slice) -> StagePoint:
        """x = 0 and y = 0. z takes up the costs, or a big-M cost would be a residual that blocks each step."""
        z = self.cost_share[which, None] * self.data.cost.scenarios(which).dense()
        return StagePoint(np.zeros_like(z), np.zeros((len(z), self.data.m)), z)


class Factors(NamedTuple):
    """The scaling of the first and the second stage, before the weights."""

    rows: list[Floats]
    columns: list[Floats]
    unit: float  # the typical x
    objective: float


class Scaled:
    """Two scaled stages. Several groups become one stacked block."""

    def __init__(self, problem: Problem, comm: Communicator = SERIAL, factors: Factors | None = None) -> None:
        self.problem, self.comm = problem, comm
        groups = problem.groups
        self.stacked = len(groups) > 1
        self.common = SERIAL if self.stacked else comm  # joins values that belong to one pattern
        self.patterns_differ = self.common is not comm and comm.shard.size > 1  # between ranks
        self.scenarios = int(comm.total(problem.scenarios))
        self.rows = int(comm.total(sum(group.count * group.m for group in groups)))  # m̄
        self.weights = self._weights()
        second = stack(groups) if self.stacked else groups[0]
        stages = (problem.first, second)
        weights = [np.ones(1), np.ones(1) if self.stacked else self.weights[0]]
        # In a stacked block the weights act through the factors instead.
        row_root, column_root = (
            np.sqrt(np.concatenate([np.repeat(w, getattr(g, size)) for w, g in zip(self.weights, groups)]))
            if self.stacked
            else np.ones(1)
            for size in "mn"
        )
        self.factors = factors = factors or self._equilibrate(stages, weights[1], column_root)
        unit, objective = factors.unit, factors.objective
        rows = [factors.rows[0] / unit, factors.rows[1] * row_root / unit]
        columns = [factors.columns[0] * unit, factors.columns[1] / column_root * unit]
        self.first, self.second = (
            ScaledStage(_scale(stage, r, d, columns[0], objective), r, d, w, objective)
            for stage, r, d, w in zip(stages, rows, columns, weights)
        )
        self.second = replace(self.second, root=(row_root, column_root) if self.stacked else None)
        self.sizes = self._sizes()

    def _equilibrate(self, stages: tuple[Stage, Stage], weight: Floats, root: Floats) -> Factors:
        spans = _prox_spans(stages[:1]), _prox_spans(self.problem.groups)
        bundles = [column_bundles(stage, whole) for stage, whole in zip(stages, spans)]
        found = Equilibration(stages, bundles, self.scenarios if self.stacked else 1, self.comm, self.common)
        return Factors(found.rows, found.columns, *self._typical_sizes(stages, found, weight, root))

    def kept_factors(self, rows: list[Mask], columns: list[Mask]) -> Factors:
        """The factors of the problem that has only these rows and columns of each group."""
        copies = [group.count if self.stacked else 1 for group in self.problem.groups]
        kept_rows, kept_columns = (
            [own[0], own[1][np.concatenate(list(map(np.tile, masks, copies)))]]
            for own, masks in ((self.factors.rows, rows), (self.factors.columns, columns))
        )
        return self.factors._replace(rows=kept_rows, columns=kept_columns)

    def _weights(self) -> list[Floats]:
        groups = self.problem.groups
        mean = self.comm.total(sum(group.probability.sum() for group in groups)) / self.scenarios or 1.0
        if not self.stacked and not (groups[0].diagonal_quadratic or groups[0].own_quadratic):
            # One factor of I + σQ serves all scenarios only if the weight takes all of the probability.
            return [np.where(group.probability > 0, group.probability, mean) for group in groups]
        return [np.maximum(group.probability, LEAST_WEIGHT * mean) for group in groups]

    def _typical_sizes(
        self, stages: tuple[Stage, Stage], factors: Equilibration, weight: Floats, root: Floats
    ) -> tuple[float, float]:
        """The typical x and objective term after equilibration: geometric means, which big-M data hardly move."""
        share = 1 / self.scenarios if self.stacked else 1.0
        apart = self.comm if self.stacked else SERIAL

        def typical(first: Floats, second: Floats) -> float:
            logs = [np.log(v[(v > 0) & np.isfinite(v)]) for v in (first, second)]
            total, count = [logs[0].sum(), len(logs[0])] + share * apart.sum(
                np.array([logs[1].sum(), len(logs[1])])
            )
            return float(np.exp(total / count)) if count else 0.0

        def largest(name: str) -> list[Floats]:
            first, second = (getattr(stage, name).magnitude() for stage in stages)
            return [without_noise(first), without_noise(self.common.max(second))]

        # A bound that keeps a column from zero is no big-M, so a right-hand side far below it is noise.
        forced = max(
            (np.maximum(stage.lower.base, -stage.upper.base) / d).max(initial=0.0)
            for stage, d in zip(stages, factors.columns)
        )
        noise = NOISE * self.comm.max_of(forced)
        unit = typical(*(b * r * (b * r > noise) for b, r in zip(largest("rhs"), factors.rows)))
        unit = unit or typical(*(u / d for u, d in zip(largest("upper"), factors.columns))) or 1.0
        ridge_share = 1.0 if self.stacked else self.scenarios / self.comm.total(weight.sum())
        ridges = [stage.diagonals()[1].magnitude() for stage in stages]
        ridges[1] = ridge_share * self.common.max(ridges[1])
        slopes = [
            (c + (stage.diagonals()[0] + ridge) * d * unit) * d
            for stage, c, d, ridge in zip(stages, largest("cost"), factors.columns, ridges)
        ]
        return unit, unit * (typical(slopes[0], slopes[1] / root**2) or 1.0)

    def _sizes(self) -> list[Sizes]:
        groups, factors, unit, objective = self.problem.groups, self.factors, *self.factors[2:]
        rows, columns = [unit / r for r in factors.rows], [objective / (d * unit) for d in factors.columns]
        if self.stacked:
            rows[1:] = split(rows[1], [(group.count, group.m) for group in groups])
            columns[1:] = split(columns[1], [(group.count, group.n) for group in groups])
            rows[1:], columns[1:] = (
                [part.max(axis=0, initial=0.0) for part in side[1:]] for side in (rows, columns)
            )
        return [Sizes(*parts) for parts in zip(rows, columns, [np.ones(1), *self.weights])]

    @property
    def block_of_row(self) -> Ints:
        """The scenario of each of this process's second-stage rows."""
        groups = self.problem.groups
        sizes = np.repeat([group.m for group in groups], [group.count for group in groups])
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def linking(self) -> Ints:
        """The first-stage columns that some block uses."""
        used = np.zeros(self.problem.first.n)
        used[self.second.data.coupling.columns] = 1
        return np.flatnonzero(self.comm.max(used))

    @cached_property
    def coefficient_range(self) -> float:
        """The largest scaled matrix entry over the smallest. One that varies counts with its largest value."""
        second = self.second.data
        sizes = np.concatenate(
            [
                self.first.data.matrix.data.magnitude(),
                *(self.common.max(matrix.data.magnitude()) for matrix in (second.coupling, second.matrix)),
            ]
        )
        sizes = sizes[sizes > 0]
        return float(self.comm.max(np.array([sizes.max(initial=1.0), (1 / sizes).max(initial=1.0)])).prod())

    def to_user(self, first: StagePoint, second: StagePoint, team: Team) -> Point:
        team.map(partial(self.second.to_user, second), self.second.data.chunk_slices())
        return [
            self.first.to_user(first),
            *(unstack_point(second, self.problem.groups) if self.stacked else [second]),
        ]

    def from_user(self, point: Point) -> tuple[StagePoint, StagePoint]:
        first, second = (source(EVERY) for source in self.sources(point))
        return first, second

    def sources(self, point: Point | None) -> list[Source]:
        """The user's point in scaled units, or a cold start, for each of the two stages."""
        if point is None:
            return [self.first.cold_start, self.second.cold_start]
        second = stack_point(point[1:]) if self.stacked else point[1]
        return [partial(self.first.from_user, point[0]), partial(self.second.from_user, second)]


def _prox_spans(groups: tuple[Stage, ...]) -> list[slice]:
    """A user's prox takes one step for a whole block, so the block takes one factor."""
    spans, start = [], 0
    for group in groups:
        copies = group.count if len(groups) > 1 else 1
        if isinstance(group.term, Prox):
            spans += [slice(start + i * group.n, start + (i + 1) * group.n) for i in range(copies)]
        start += copies * group.n
    return spans


def _scale(stage: Stage, row: Floats, column: Floats, first_column: Floats, objective: float) -> Stage:
    diagonal = sp.diags_array(column) if stage.quadratic is not None else None
    return replace(
        stage,
        matrix=stage.matrix.scaled(row, column),
        coupling=stage.coupling.scaled(row, first_column),
        rhs=stage.rhs.times(row),
        cost=stage.cost.times(column / objective),
        lower=stage.lower.times(1 / column),
        upper=stage.upper.times(1 / column),
        quadratic=None
        if diagonal is None
        else sp.csr_array(diagonal @ stage.quadratic @ diagonal / objective),
        own_quadratic=stage.own_quadratic and stage.own_quadratic.scaled(column, column / objective),
        ridge=stage.ridge and stage.ridge.times(column**2 / objective),
    )
