"""How far a point is from optimal, on the user's own data: line by line, and in the norms of the paper's
section 7.1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.records import Sums
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.lines import Gauge, Measured, Sizes, Violation
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings

CONE_WEIGHT = 0.2  # of η_K and η_θ in η


class Norms(NamedTuple):
    """The norms and the sizes of one stage's data."""

    b: float
    c: float
    rows: float
    columns: float


class Worst(NamedTuple):
    """The largest errors of any one line, each relative to one plus the size of that line's own terms."""

    primal: float
    dual: float
    slackness: float


@dataclass(frozen=True)
class Residuals:
    named: dict[str, float]  # the parts of η
    value: float
    dual_value: float
    gap: float  # the paper's
    # The duality gap, ⟨y, primal residual⟩ and ⟨x, dual residual⟩, relative to the objective. The last two may cancel
    # in the first, so they count too.
    objective_error: float
    primal_priced: float
    dual_priced: float
    # The root mean squares of the residuals, in the typical sizes that the scaling has found.
    primal_relative: float
    dual_relative: float
    worst: Worst | None = None  # An engine's own estimate has none.
    violation: Violation | None = None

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
        """Give the norms of the primal and the dual errors as multiples of their tolerances."""
        primal, dual = (
            max(self.named[side], self.named[f"{side}_bar"]) / settings.tol for side in ("primal", "dual")
        )
        return (
            max(primal, max(self.primal_priced, self.primal_relative) / settings.gap_tolerance),
            max(dual, max(self.dual_priced, self.dual_relative) / settings.gap_tolerance),
        )

    def excess(self, settings: Settings) -> float:
        """Give the worst norm as a multiple of its tolerance. A first-order method goes on until this is at most 1."""
        if not math.isfinite(sum(self.named.values()) + self.gap + self.primal_priced + self.dual_priced):
            return math.inf
        if settings.stop == "paper":
            return max(self.eta / settings.tol, self.gap / settings.gap_tolerance)
        return max(
            *self.sides(settings), self.eta / settings.tol, self.objective_error / settings.gap_tolerance
        )

    def by_rule(self, settings: Settings, strictly: bool = False) -> float:
        """Apply the rule for `optimal`, which holds if the result is at most 1.

        A gap below the aim excuses single pairs x, z that are not complementary. Engines first try to do without that.
        """
        if settings.stop == "paper" or self.excess(settings) == math.inf:
            return self.excess(settings)
        assert self.worst is not None
        excused = not strictly and self.objective_error <= settings.aim
        gaps = (
            0.0 if excused else self.worst.slackness,
            self.objective_error,
            self.primal_priced,
            self.dual_priced,
        )
        return max(max(self.worst.primal, self.worst.dual) / settings.tol, max(gaps) / settings.gap_tolerance)


class Kkt:
    """Measures points of one problem."""

    def __init__(
        self, problem: Problem, sizes: Sequence[Sizes], comm: Communicator = SERIAL, team: Team | None = None,
        row_floors: Sequence[Floats] | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.comm, self.team = problem, comm, team or Team(1)
        floors = row_floors or [np.ones(stage.m) for stage in problem.stages]
        self.gauges = list(map(Gauge, problem.stages, sizes, floors))
        self.norms = [_norms(data_totals([problem.first])), _norms(comm.sum(data_totals(problem.groups)))]

    def evaluate(self, point: Point, complementary: bool = False) -> Residuals:
        """Measure a point. An estimate of a `complementary` one takes the cones' x and z on trust."""
        parts = [
            gauge.measure(part, point[0].x[0], self.team, complementary, number=number)
            for number, (gauge, part) in enumerate(zip(self.gauges[1:], point[1:]), 1)
        ]
        return self.of_blocks(point[0], Measured.joined(parts), complementary)

    def of_blocks(self, first_point: StagePoint, blocks: Measured, complementary: bool = False) -> Residuals:
        """Finish the measurement, given that of this process's blocks."""
        totals = self.comm.sum(np.append(blocks.sums, blocks.link))
        second, link = Sums(*totals[: len(blocks.sums)].tolist()), totals[len(blocks.sums) :].reshape(-1, 3)
        first = self.gauges[0].measure(first_point, np.zeros(0), self.team, complementary, link)
        found = self._residuals(Sums(*first.sums.tolist()), second)
        if complementary:
            return found
        worst = Worst(*np.maximum(first.worst, self.comm.max(blocks.worst)).tolist())
        return replace(found, worst=worst, violation=max(first.violation, blocks.violation))

    def of_stream(self, first_point: StagePoint, blocks: Measured, data: Floats) -> Residuals:
        """Do the same for generated scenarios. Only a sample of them is held, so their `data_totals` are given."""
        whole = copy(self)
        whole.norms = [self.norms[0], _norms(self.comm.sum(data))]
        return whole.of_blocks(first_point, blocks)

    def estimate(self, first_point: StagePoint, second: Sums, image: Floats) -> Residuals:
        """Estimate the residuals from an engine's own sums over all scenarios, and from B*ȳ."""
        link = np.zeros((len(image), 3))
        link[:, 0] = image
        first = self.gauges[0].measure(first_point, np.zeros(0), Team(1), True, link)
        return self._residuals(Sums(*first.sums.tolist()), second)

    def _residuals(self, first: Sums, second: Sums) -> Residuals:
        named, stages = {}, list(zip((first, second), self.norms))
        for suffix, (sums, norms) in zip(("", "_bar"), stages):
            x = math.sqrt(sums.x)
            named[f"primal{suffix}"] = math.sqrt(sums.primal) / (1 + norms.b)
            named[f"dual{suffix}"] = math.sqrt(sums.dual) / (1 + norms.c)
            named[f"cone{suffix}"] = math.sqrt(sums.cone) / (1 + x + math.sqrt(sums.z))
            named[f"theta{suffix}"] = math.sqrt(sums.theta) / (1 + x + math.sqrt(sums.v))
        cost = float(first.value + second.value)
        value = self.problem.objective(cost)
        dual_value = self.problem.objective(float(first.dual_value + second.dual_value))
        size = 1 + objective_size(self.problem, cost)
        return Residuals(
            named,
            value,
            dual_value,
            abs(value - dual_value) / (1 + abs(value) + abs(dual_value)),
            abs(value - dual_value) / size,
            (abs(first.primal_priced) + abs(second.primal_priced)) / size,
            (abs(first.dual_priced) + abs(second.dual_priced)) / size,
            max(math.sqrt(sums.primal_relative / norms.rows) for sums, norms in stages),
            max(math.sqrt(sums.dual_relative / norms.columns) for sums, norms in stages),
        )


def objective_size(problem: Problem, cost: float) -> float:
    """Find what a gap is relative to: the objective with its constant or without it, whichever is smaller."""
    return min(abs(cost), abs(problem.objective(cost)))


def _norms(totals: Floats) -> Norms:
    return Norms(*np.sqrt(totals[:2]).tolist(), *np.maximum(totals[2:], 1).tolist())


def data_totals(stages: Sequence[Stage]) -> Floats:
    """Add up what `Norms` are made of: ‖b‖², ‖c‖², and the numbers of rows and columns."""
    totals = np.zeros(4)
    for stage in stages:
        for k, (vector, weights) in enumerate(
            ((stage.rhs, np.ones(stage.count)), (stage.cost, stage.probability**2))
        ):
            common = vector.base[vector.slot < 0]
            totals[k] += weights @ (common @ common + np.einsum("ij,ij->i", vector.values, vector.values))
        totals[2:] += stage.count * stage.m, stage.count * stage.n
    return totals


def row_residuals(stage: Stage, x: Floats, x0: Floats) -> Floats:
    residual = stage.matrix.apply(x) - stage.rhs.dense()
    return residual + stage.coupling.apply(x0) if len(stage.coupling.rows) else residual


def projected(problem: Problem, point: Point) -> Point:
    return [replace(part, x=Projection(stage)(part.x)) for stage, part in zip(problem.stages, point)]


def without_quadratic_v(problem: Problem, point: Point) -> Point:
    return [part if stage.term else replace(part, v=None) for stage, part in zip(problem.stages, point)]


def with_exact_z(problem: Problem, point: Point, comm: Communicator) -> Point:
    """Let an LP's z take up the dual residual wherever a bound supports it.

    That error then shows in the gap instead.
    """
    z = [
        stage.probability[:, None] * stage.cost.dense() - stage.matrix.transposed.apply(part.y)
        for stage, part in zip(problem.stages, point)
    ]
    z[0] -= link_image(problem, point, comm)
    supported = (
        np.isfinite(np.where(own > 0, stage.lower.dense(), stage.upper.dense()))
        for stage, own in zip(problem.stages, z)
    )
    return [replace(part, z=np.where(held, own, part.z)) for part, own, held in zip(point, z, supported)]


def link_image(problem: Problem, point: Point, comm: Communicator) -> Floats:
    """Compute B*ȳ over all ranks."""
    images = [
        group.coupling.transposed.weighted_sum(part.y, np.ones(group.count))
        for group, part in zip(problem.groups, point[1:])
    ]
    return comm.sum(np.sum(images, axis=0))
