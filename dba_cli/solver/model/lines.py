"""The errors of one stage's rows, columns and cones at a point. A compiled pass takes the linear part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.problem import Stage, StagePoint
from dba_cli.formats.terms import Indicator, in_cones, nearest_in_domain
from dba_cli.formats.varying import Floats, Varying, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import (
    DUAL,
    PRIMAL,
    ROW,
    SCENARIO,
    SLACKNESS,
    SUM,
    VIOLATION,
    Candidate,
    Field,
    Linear,
    Listed,
    Yardsticks,
)
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.parallel.jobs import run_shares
from dba_cli.solver.parallel.team import Team

NOTHING = np.zeros((0, 0))


class Sizes(NamedTuple):
    """A typical magnitude for each row's and column's residual, in the user's units."""

    row: Floats
    column: Floats
    weight: Floats  # of each scenario's costs


class Violation(NamedTuple):
    """By how much a row, or a column's cone or domain, is missed, in the user's units."""

    amount: float = 0.0
    stage: int = 0
    scenario: int = 0  # within the stage
    is_row: bool = True
    line: int = 0
    as_written: bool = False  # whether these are the numbers of the user's own model, and not of its DBA form


class Measured(NamedTuple):
    sums: Floats  # the fields of `Sums`
    # Each first-stage column has its entry of B*ȳ, the size of those terms, and its rows' worth.
    link: Floats
    worst: Floats  # the fields of `Worst`
    violation: Violation

    @staticmethod
    def joined(parts: Sequence[Measured]) -> Measured:
        sums, links, worst, violations = zip(*parts)
        return Measured(np.sum(sums, axis=0), np.sum(links, axis=0), np.max(worst, axis=0), max(violations))


def _floats(array: Floats) -> Floats:
    return np.ascontiguousarray(array, float)


def _field(vector: Varying) -> Field:
    return Field(_floats(vector.base), vector.slot, _floats(vector.values))


def _listed(matrix: VaryingMatrix) -> Listed:
    return Listed(
        np.ascontiguousarray(matrix.rows, np.int64),
        np.ascontiguousarray(matrix.columns, np.int64),
        _field(matrix.data),
    )


def _linear(stage: Stage) -> Linear:
    vectors = map(_field, (stage.rhs, stage.cost, stage.lower, stage.upper))
    return Linear(_listed(stage.matrix), _listed(stage.coupling), _floats(stage.probability), *vectors)


def complete(stage: Stage, values: StagePoint) -> None:
    """Compute an LP's z from its y, and put x within its bounds, in place."""
    Call("kkt.complete", (_linear(stage), values.x, values.y, values.z)).take()


def quadratic_slope(stage: Stage, x: Floats) -> Floats | None:
    """Compute the gradient of θ's quadratic part, probabilities included."""
    slope = None if (own := stage.times_q(x)) is None else stage.probability[:, None] * own
    if stage.ridge is not None:
        slope = stage.ridge.dense() * x + (0.0 if slope is None else slope)
    return slope


class Gauge:
    """Measures points of one stage."""

    def __init__(self, stage: Stage, sizes: Sizes, row_floor: Floats | None = None) -> None:
        self.stage = stage
        self.sizes = sizes
        self.row_floor = np.ones(stage.m) if row_floor is None else row_floor

    @cached_property
    def _records(self) -> tuple[Linear, Yardsticks]:
        vectors = (*self.sizes, self.row_floor, in_cones(self.stage.cones, self.stage.n))
        return _linear(self.stage), Yardsticks(*map(_floats, vectors))

    def measure(
        self,
        part: StagePoint,
        x0: Floats,
        team: Team,
        complementary: bool = False,
        link: Floats = NOTHING,
        number: int = 0,
    ) -> Measured:
        """Measure stage `number`. The first stage has no `x0`, and takes the blocks' `link` instead."""
        stage, slope, v = self.stage, quadratic_slope(self.stage, part.x), part.v
        if (
            v is not None and not stage.term
        ):  # The paper's test gives a quadratic its own v, in place of the slope.
            v = v if slope is None else v + slope
        arrays = (
            x0,
            part.x,
            part.y,
            part.z,
            NOTHING if slope is None else slope,
            NOTHING if v is None else v,
            link,
        )
        lines = len(stage.matrix.rows) + len(stage.coupling.rows) + stage.m + stage.n
        workers = team.workers(stage.count, 4 * stage.count * lines)
        sums, worst = np.zeros((workers, len(SUM))), np.zeros((workers, ROW + 1))
        work, links = np.empty((workers * (stage.m + stage.n), 3)), np.zeros((workers * len(x0), 3))
        arguments = (*self._records, Candidate(*map(_floats, arrays)), work, sums, links, worst)
        run_shares(
            team, workers, "kkt.measure", arguments, [stage.count * k // workers for k in range(workers + 1)]
        )
        amount, scenario, row = worst[worst[:, VIOLATION].argmax(), [VIOLATION, SCENARIO, ROW]].tolist()
        violation = Violation(amount, number, int(scenario), True, int(row))
        found = Measured(
            sums.sum(axis=0),
            links.reshape(workers, len(x0), 3).sum(axis=0),
            worst[:, :VIOLATION].max(axis=0),
            violation,
        )
        if part.v is None and (complementary or not stage.cones):
            return found
        rest = team.map_chunks(
            partial(self._nonlinear, part, complementary, number, np.zeros_like(found.link)), stage
        )
        return Measured.joined([found, *rest])

    def _nonlinear(
        self, whole: StagePoint, complementary: bool, number: int, link: Floats, chunk: tuple[slice, Stage]
    ) -> Measured:
        """Measure the cones and θ of some scenarios."""
        which, stage = chunk
        part, sums, worst = whole.scenarios(which), np.zeros(len(SUM)), np.zeros(VIOLATION)
        outside = np.zeros_like(part.x)
        if part.v is not None:
            _measure_theta(stage, part, sums, worst)
        if stage.term and not complementary:
            outside = np.abs(part.x - nearest_in_domain(stage.term, part.x))
        for columns, cones, project in () if complementary else Projection(stage).batches:
            x, z = (own[:, columns].reshape(len(own), cones, -1) for own in (part.x, part.z))
            off, weight = x - project(x, 0.0), self.sizes.weight[which, None]
            x_size, z_size, x_off, z_off = (
                np.linalg.norm(own, axis=2) for own in (x, z, off, project(-z, 0.0))
            )
            sums[SUM.cone] += np.square(x - project(x - z, 0.0)).sum()
            worst[PRIMAL] = max(worst[PRIMAL], (x_off / (1 + x_size)).max())
            worst[DUAL] = max(worst[DUAL], (z_off / (weight + z_size)).max())
            worst[SLACKNESS] = max(
                worst[SLACKNESS], (np.abs((x * z).sum(axis=2)) / ((weight + z_size) * (1 + x_size))).max()
            )
            outside[:, columns] = np.maximum(outside[:, columns], np.abs(off).reshape(len(x), -1))
        scenario, column = divmod(int(outside.argmax()), stage.n)
        return Measured(
            sums,
            link,
            worst,
            Violation(float(outside[scenario, column]), number, which.start + scenario, False, column),
        )


def _measure_theta(stage: Stage, part: StagePoint, sums: Floats, worst: Floats) -> None:
    """At u = Prox_θ(x − v), the conjugate θ*(−v) is ⟨−v, u⟩ − θ(u), up to η_θ."""
    assert part.v is not None
    x, v = part.x, part.v
    if stage.term:
        u = stage.term.prox(x - v, stage.probability[:, None])
        at_u, at_x = (float(stage.probability @ stage.term.value(own)) for own in (u, x))
        sums[SUM.value] += at_x if math.isfinite(at_x) else at_u
        sums[SUM.dual_value] += np.vdot(v, u) + at_u
        sums[SUM.primal_priced] += np.vdot(v, x - u)
    elif stage.has_theta:
        u = _quadratic_prox(stage, x - v)
        bends: list[Any] = [quadratic_slope(stage, own) for own in (x, u)]
        sums[SUM.dual_value] += np.vdot(v, u) + (np.vdot(bends[0], x) + np.vdot(bends[1], u)) / 2
    else:
        return
    sums[SUM.theta], sums[SUM.v] = np.vdot(x - u, x - u), np.vdot(v, v)
    size = 1 + np.abs(x) + np.abs(v)
    if isinstance(stage.term, Indicator):  # A box has the three errors of any bounds.
        unsupported = v * np.isinf(np.where(v > 0, stage.term.lower, stage.term.upper))
        errors = {PRIMAL: x - nearest_in_domain(stage.term, x), DUAL: unsupported, SLACKNESS: x - u}
    else:
        errors = {PRIMAL: x - u}
    for kind, error in errors.items():
        worst[kind] = (np.abs(error) / size).max()


def _quadratic_prox(stage: Stage, s: Floats) -> Floats:
    """Solve (I + pQ + ridge) u = s, by conjugate gradients if Q is not diagonal."""
    diagonal, ridge = stage.diagonals()
    u = s / (1 + stage.probability[:, None] * diagonal + ridge.dense())
    if stage.diagonal_quadratic:
        return np.asarray(u)
    from scipy.sparse.linalg import LinearOperator, cg

    system = LinearOperator((s.size,) * 2, lambda w: w + np.ravel(quadratic_slope(stage, w.reshape(s.shape))))  # type: ignore[arg-type]
    return np.asarray(cg(system, s.ravel(), u.ravel(), rtol=1e-12)[0]).reshape(s.shape)
