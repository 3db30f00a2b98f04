"""The residuals of the paper's section 7.1, on the user's own data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.records import Sums
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings

CONE_WEIGHT = 0.2  # of η_K and η_θ in η


class Sizes(NamedTuple):
    """A typical magnitude for each row's and column's residual, in the user's units."""

    row: Floats
    column: Floats
    weight: Floats  # of each scenario's costs


class Units(NamedTuple):
    """The factors of a scaled stage of weight 1."""

    row: Floats
    column: Floats
    objective: float


class Norms(NamedTuple):
    """The norms and the sizes of one stage's data."""

    b: float
    c: float
    rows: float
    columns: float


@dataclass(frozen=True)
class Residuals:
    named: dict[str, float]
    value: float
    dual_value: float
    gap: float
    # Errors that the paper's tests can miss: see docs/methods.md.
    primal_priced: float
    dual_priced: float
    primal_relative: float
    dual_relative: float

    @property
    def eta(self) -> float:
        return max(
            value * (1 if name.startswith(("primal", "dual")) else CONE_WEIGHT)
            for name, value in self.named.items()
        )

    @property
    def relative(self) -> Floats:
        return np.array([self.primal_relative, self.dual_relative])

    def sides(self, settings: Settings) -> tuple[float, float]:
        """The primal and the dual errors as multiples of their tolerances."""
        primal, dual = (
            max(self.named[side], self.named[f"{side}_bar"]) / settings.tol for side in ("primal", "dual")
        )
        return (
            max(primal, max(self.primal_priced, self.primal_relative) / settings.gap_tolerance),
            max(dual, max(self.dual_priced, self.dual_relative) / settings.gap_tolerance),
        )

    def excess(self, settings: Settings) -> float:
        """The worst error as a multiple of its tolerance. At most 1 means optimal."""
        if not math.isfinite(sum(self.named.values()) + self.gap + self.primal_priced + self.dual_priced):
            return math.inf
        if settings.stop == "paper":
            return max(self.eta / settings.tol, self.gap / settings.gap_tolerance)
        # The paper's gap is about half of the objective's relative error.
        gap = abs(self.value - self.dual_value) / (1 + abs(self.value))
        return max(*self.sides(settings), self.eta / settings.tol, gap / settings.gap_tolerance)


def _square(array: Floats) -> float:
    flat = array.ravel("K")
    return float(flat @ flat)


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("ij,ij->", a, b))


def quadratic_slope(stage: Stage, x: Floats) -> Floats | None:
    """The gradient of θ's quadratic part, probabilities included."""
    slope = None if (own := stage.times_q(x)) is None else stage.probability[:, None] * own
    if stage.ridge is not None:
        slope = stage.ridge.dense() * x + (0.0 if slope is None else slope)
    return slope


def row_residuals(stage: Stage, x: Floats, x0: Floats) -> Floats:
    residual = stage.matrix.apply(x) - stage.rhs.dense()
    return residual + stage.coupling.apply(x0) if len(stage.coupling.rows) else residual


def column_residuals(
    stage: Stage, point: StagePoint, link: Floats | float
) -> tuple[Floats, Floats, Floats | None]:
    """The dual residual without v, then the cost and the slope in it. `link` is B*ȳ, or 0 in the second stage."""
    c, slope = stage.probability[:, None] * stage.cost.dense(), quadratic_slope(stage, point.x)
    residual = stage.matrix.transposed.apply(point.y) + point.z - c + link
    if slope is not None:
        residual -= slope
    return residual, c, slope


def stage_sums(
    stage: Stage,
    point: StagePoint,
    x0: Floats,
    link: Floats | float,
    sizes: Sizes,
    complementary: bool = False,
    units: Units | None = None,
) -> Sums:
    """The sums of some scenarios. `complementary` takes a cone's x and z on trust; `units` undo a scaling."""
    x, y, z, b = point.x, point.y, point.z, stage.rhs.dense()
    primal = row_residuals(stage, x, x0)
    dual, c, slope = column_residuals(stage, point, link)
    dual_size = sizes.weight[:, None] * sizes.column + np.abs(c)
    project = Projection(stage)
    edge = np.where(z > 0, project.lower, project.upper)
    value, dual_value = _dot(c, x), _dot(b, y) + _dot(np.where(np.isfinite(edge), edge, 0.0), z)
    primal_priced, theta, v = _dot(y, primal), 0.0, 0.0
    if slope is not None:
        dual_size += np.abs(slope)
        value, dual_value = value + _dot(slope, x) / 2, dual_value - _dot(slope, x) / 2
    if stage.term is not None and point.v is not None:
        # At u = Prox_θ(x − v) the conjugate θ*(−v) is ⟨−v, u⟩ − θ(u), up to η_θ.
        u = stage.term.prox(x - point.v, stage.probability[:, None])
        term_at_u, term_at_x = (float(stage.probability @ stage.term.value(at)) for at in (u, x))
        dual += point.v
        value += term_at_x if math.isfinite(term_at_x) else term_at_u
        dual_value += _dot(point.v, u) + term_at_u
        primal_priced += _dot(point.v, x - u)
        theta, v = _square(x - u), _square(point.v)
    elif point.v is not None and slope is not None:  # the paper's test gives a quadratic its own v
        u = _quadratic_prox(stage, x - point.v)
        dual += point.v + slope
        dual_value += _dot(slope, x) / 2 + _dot(point.v, u) + _dot(quadratic_slope(stage, u), u) / 2  # type: ignore[arg-type]
        theta, v = _square(x - u), _square(point.v)
    relative = _square(primal / (sizes.row + np.abs(b))), _square(dual / dual_size)
    values = np.array([primal_priced, _dot(dual, x), value, dual_value])
    outside = x - project.on_box(x - z) if complementary else x - project(x - z)
    for cone in stage.cones if complementary else ():
        outside[:, cone.start : cone.stop] = 0.0
    if units:
        price = units.objective / units.column
        primal, dual, z, values = primal / units.row, dual * price, z * price, values * units.objective
        x, outside = x * units.column, outside * units.column
    return Sums(
        primal=_square(primal), primal_relative=relative[0], primal_priced=values[0],
        dual=_square(dual), dual_relative=relative[1], dual_priced=values[1], value=values[2], dual_value=values[3],
        cone=_square(outside), x=_square(x), z=_square(z), theta=theta, v=v,
    )  # fmt: skip


def _quadratic_prox(stage: Stage, s: Floats) -> Floats:
    """(I + pQ + ridge)⁻¹ s. Off the diagonal, by conjugate gradients."""
    diagonal, ridge = stage.diagonals()
    u = s / (1 + stage.probability[:, None] * diagonal + ridge.dense())
    if stage.diagonal_quadratic:
        return np.asarray(u)
    from scipy.sparse.linalg import LinearOperator, cg

    system = LinearOperator((s.size,) * 2, lambda w: w + np.ravel(quadratic_slope(stage, w.reshape(s.shape))))  # type: ignore[arg-type]
    return np.asarray(cg(system, s.ravel(), u.ravel(), rtol=1e-12)[0]).reshape(s.shape)


# Some scenarios' sums, followed by their part of B*ȳ: from their data, their values, x₀ and their sizes.
Measure = Callable[[Stage, StagePoint, Floats, Sizes], Floats]


def _chunk_sums(
    measure: Measure, x0: Floats, values: StagePoint, sizes: Sizes, chunk: tuple[slice, Stage]
) -> Floats:
    which, stage = chunk
    return measure(stage, values.scenarios(which), x0, sizes._replace(weight=sizes.weight[which]))


class Kkt:
    """Measures points of one problem."""

    complementary = False

    def __init__(
        self, problem: Problem, sizes: Sequence[Sizes], comm: Communicator = SERIAL, team: Team | None = None
    ) -> None:
        self.problem, self.sizes, self.comm, self.team = problem, sizes, comm, team or Team(1)
        self.norms = [_norms(data_totals([problem.first])), _norms(comm.sum(data_totals(problem.groups)))]

    def evaluate(self, point: Point, measure: Measure | None = None) -> Residuals:
        totals = np.zeros(len(Sums._fields) + self.problem.first.n)
        for group, values, sizes in zip(self.problem.groups, point[1:], self.sizes[1:]):
            sums = partial(_chunk_sums, measure or self._measure, point[0].x, values, sizes)
            totals += sum(self.team.map_chunks(sums, group))
        return self.of_sums(point[0], totals)

    def _measure(self, stage: Stage, part: StagePoint, x0: Floats, sizes: Sizes) -> Floats:
        sums = stage_sums(stage, part, x0, 0.0, sizes, self.complementary)
        return np.concatenate([sums, stage.coupling.transposed.weighted_sum(part.y, np.ones(stage.count))])

    def of_sums(self, first_point: StagePoint, totals: Floats) -> Residuals:
        """The residuals, from this process's sums of the second stage followed by its part of B*ȳ."""
        sums, link = np.split(self.comm.sum(totals), [len(Sums._fields)])
        return self.combine(first_point, Sums(*sums), link)

    def of_stream(self, first_point: StagePoint, totals: Floats) -> Residuals:
        """Like `of_sums`, with the `data_totals` of generated scenarios in front, since only a sample is held."""
        whole, (data, sums) = copy(self), np.split(totals, [len(Norms._fields)])
        whole.norms = [self.norms[0], _norms(self.comm.sum(data))]
        return whole.of_sums(first_point, sums)

    def combine(self, first_point: StagePoint, second: Sums, link: Floats) -> Residuals:
        """The residuals, given the second stage's sums and B*ȳ over all scenarios."""
        first = stage_sums(
            self.problem.first, first_point, first_point.x, link, self.sizes[0], self.complementary
        )
        named = {}
        for suffix, sums, norms in zip(("", "_bar"), (first, second), self.norms):
            x = math.sqrt(sums.x)
            named[f"primal{suffix}"] = float(math.sqrt(sums.primal) / (1 + norms.b))
            named[f"dual{suffix}"] = float(math.sqrt(sums.dual) / (1 + norms.c))
            named[f"cone{suffix}"] = math.sqrt(sums.cone) / (1 + x + math.sqrt(sums.z))
            named[f"theta{suffix}"] = math.sqrt(sums.theta) / (1 + x + math.sqrt(sums.v))
        value, dual_value = (
            float(self.problem.objective(total))
            for total in (first.value + second.value, first.dual_value + second.dual_value)
        )
        stages = list(zip((first, second), self.norms))
        return Residuals(
            named,
            value,
            dual_value,
            abs(value - dual_value) / (1 + abs(value) + abs(dual_value)),
            (abs(first.primal_priced) + abs(second.primal_priced)) / (1 + abs(value)),
            (abs(first.dual_priced) + abs(second.dual_priced)) / (1 + abs(value)),
            max(math.sqrt(sums.primal_relative / norms.rows) for sums, norms in stages),
            max(math.sqrt(sums.dual_relative / norms.columns) for sums, norms in stages),
        )


def _norms(totals: Floats) -> Norms:
    return Norms(*np.sqrt(totals[:2]), *np.maximum(totals[2:], 1))


def data_totals(stages: Sequence[Stage]) -> Floats:
    """The sums behind `Norms`: ‖b‖², ‖c‖², and the numbers of rows and columns."""
    totals = np.zeros(4)
    for stage in stages:
        for k, (vector, weights) in enumerate(
            ((stage.rhs, np.ones(stage.count)), (stage.cost, stage.probability**2))
        ):
            varying = np.einsum("ij,ij->i", vector.values, vector.values)
            totals[k] += weights @ (_square(vector.base[vector.slot < 0]) + varying)
        totals[2:] += stage.count * stage.m, stage.count * stage.n
    return totals


def projected(problem: Problem, point: Point) -> Point:
    return [replace(part, x=Projection(stage)(part.x)) for stage, part in zip(problem.stages, point)]


def without_quadratic_v(problem: Problem, point: Point) -> Point:
    return [part if stage.term else replace(part, v=None) for stage, part in zip(problem.stages, point)]
