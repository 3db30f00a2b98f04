"""Mehrotra's predictor-corrector method with Gondzio's correctors and proximal regularisation.

The barrier weights each scenario as the inner product does, so one μ serves any number of scenarios.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.costs import NEWTON_PASSES, PASS
from dba_cli.solver.engines.interior.lift import Lifted
from dba_cli.solver.engines.interior.newton import NewtonSystem, SchurSystem, WholeSystem, assign, vector
from dba_cli.solver.engines.interior.precision import DoubleDoubles, Doubles
from dba_cli.solver.engines.interior.stage import BarrierStage
from dba_cli.solver.engines.interior.steering import Headway, Mode, Sides
from dba_cli.solver.engines.interior.styles import DOUBLE_DOUBLE_STYLES, STYLES, Style
from dba_cli.solver.kernels.records import (
    FEASIBILITY,
    GONDZIO,
    MEHROTRA,
    PREDICTOR,
    Direction,
)
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.tiles import Tiled, best_width
from dba_cli.solver.linsys.watch import TileWatch
from dba_cli.solver.model.digits import ROUNDING
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Start

MAX_ITERATIONS = 300
CORRECTORS = 2
GOOD_STEP = 0.8  # needs no corrector
SHORT_STEP = 0.7
TO_BOUNDARY = 0.98
FEASIBLY_TO_BOUNDARY = 0.9999
OVERSHOOT_FLOOR = 0.3
# A bound is active if the predictor leaves less than this share of its s (Tapia's indicator). Each is tried in turn.
LANDING_SHARES = (0.3, 0.02)
LANDING_REPAIRS = 16
LANDING_PATIENCE = 1  # repairs without progress: one that meets new bounds makes none
LANDED_ROUNDINGS = (
    30.0  # the repairs leave this backward error; the gap ties the objective to the point before
)
LATE_LANDINGS = 4  # further steps, each of which shows the face more clearly

Steps = tuple[float, float]  # primal and dual
Ways = tuple[Direction, Direction]  # of the first and the second stage


class Reach(NamedTuple):
    """How far a direction can go, and what that does to μ."""

    primal: float
    dual: float
    products: Floats

    def steps(self, times: float = 1.0, plus: float = 0.0, most: float = 1.0) -> Steps:
        return min(times * self.primal + plus, most), min(times * self.dual + plus, most)

    def mu(self, primal: float, dual: float) -> float:
        return float(self.products @ (1.0, primal, dual, primal * dual))


class InteriorPoint:
    def __init__(self, model: Model, double_double_fits: bool) -> None:
        self.model, self.lifted, self.comm = model, Lifted(model.problem), model.comm
        inner = (
            Model(self.lifted.problem, model.settings, model.comm, model.team) if self.lifted.grew else model
        )
        self.scaled = scaled = inner.scaled
        self.inner, layout = inner, layout_of(inner)
        self.whole = layout.prefers_whole or (
            model.settings.strategy == "whole" and scaled.first.data.diagonal_quadratic
        )
        tiled = Tiled(scaled.second, scaled.linking, model.team, None if self.whole else layout.block)
        width = best_width(scaled.first.data, 1, small=tiled.width)
        self.first = BarrierStage(Tiled(scaled.first, np.zeros(0, np.int64), model.team, width=width))
        self.second = BarrierStage(tiled)
        self.stages = (self.first, self.second)
        self.style, self.system = STYLES[0], self._system(double_double=False)
        self.double_double_fits = double_double_fits
        self.watch, self.first_scratch = TileWatch(tiled, inner), self.first.tiled.tally()
        self.way: Ways = self.first.direction(), self.second.direction()
        self.trial: Ways = self.first.direction(), self.second.direction()
        self.pairs = max(
            self.first.bounds + self.comm.total(self.second.bounds * scaled.second.weight.sum()), 1.0
        )
        # A corrector saves factorisations, so it pays only where they cost more than it does.
        factor_work, direction_work = layout.factor_and_direction_work(self.whole, tiled.product_work)
        self.correctors = CORRECTORS * scaled.comm.any(factor_work > direction_work)
        self.curved = any(stage.has_theta for stage in scaled.problem.stages)

    def start(self, start: Start | None, style: Style) -> None:
        """Begin at a point of the first-order phase, or cold, moved inside the bounds."""
        sources = self.scaled.sources(start and self.lifted.lift(start.point))
        first, second = (stage.start_at(source) for stage, source in zip(self.stages, sources))
        shifts = np.maximum(style.shift * (first + self.comm.sum(second)) / self.pairs, style.least_shift)
        for stage in self.stages:
            stage.move_inside(*shifts)
        self._adopt(style)
        self._linearise()

    def run(self, target: Target, monitor: Monitor) -> bool:
        """Whether it ends the search. If not, it can get no further."""
        settings, mode = self.model.settings, Mode.OPTIMALITY
        sides, headway, tried = Sides(target.limits), Headway(), False
        for _ in range(MAX_ITERATIONS):
            self.system.factorise(self.style.delta)
            mu, steps = self._optimality_step() if mode is Mode.OPTIMALITY else self._feasibility_step()
            self._linearise()
            monitor.log.tick(NEWTON_PASSES * PASS * self.model.entries)

            residuals = self._measure()
            excess = residuals.excess(settings)
            sides.note(residuals.relative, steps)
            missed = sides.missed(excess <= 1, self._rounding)
            if excess <= 1 and not missed.any():
                missed = target.unstable(self.model, lambda: monitor.copy(self._snapshot))
            # Landing repairs the primal side too, so it is tried once before that side is done.
            landed = None
            if excess <= 1 and not missed[1] and not (missed[0] and tried):
                tried, landed = (
                    True,
                    self._land(target if missed[0] else target.no_finer_than(LANDED_ROUNDINGS), monitor),
                )
            if monitor.record(landed or residuals, self._snapshot, target, not landed and bool(missed.any())):
                if not landed:
                    self._land_late(target.no_finer_than(LANDED_ROUNDINGS), monitor)
                return True

            headway.note(
                excess, *residuals.sides(settings), mu / settings.tol**2, *(sides.errors / target.limits)
            )
            if headway.idle > self.style.patience or not math.isfinite(excess + mu):
                break
            stuck = sides.stuck(missed, mode, excess <= 1)
            more_digits = stuck is not None and self._double_the_digits(DOUBLE_DOUBLE_STYLES[stuck])
            if excess <= 1:  # overshooting would only undo what has been reached
                self.style = self.style._replace(bold=False)
            mode = sides.next_mode(mode, excess <= 1, missed, more_digits)
        return False

    def _measure(self) -> Residuals:
        return self.watch.measure(self.second.inspect, self._first_point())

    def _land(self, target: Target, monitor: Monitor) -> Residuals | None:
        """Ye's finite termination: x moves onto the face that the predictor heads for, if it is as accurate there."""
        self.system.factorise(self.style.delta)
        for stage, spare in zip(self.stages, self.trial):
            spare.dx[:] = stage.state.x
        seen: list[Residuals] = []
        for share in LANDING_SHARES:
            for found, falling in self._repairs(share):
                if falling and found in seen:  # the same face again
                    break
                seen.append(found)
                # A repair costs less than a look at the backward error.
                early = falling and target.roundings < math.inf and found.relative[0] > ROUNDING
                if (
                    not early
                    and found.excess(self.model.settings) <= 1
                    and not target.missed(self.model, found, lambda: monitor.copy(self._snapshot)).any()
                ):
                    return found
            for stage, spare in zip(self.stages, self.trial):
                stage.state.x[:] = spare.dx
            self._linearise()
        return None

    def _land_late(self, target: Target, monitor: Monitor) -> None:
        """The monitor has its answer, and gives it up only for one that is as accurate."""
        self.style = self.style._replace(bold=False)
        for _ in range(LATE_LANDINGS):
            if monitor.limit or monitor.at_limit():
                return
            self.system.factorise(self.style.delta)
            self._optimality_step()
            self._linearise()
            monitor.log.tick(NEWTON_PASSES * PASS * self.model.entries)
            if self._land(target, monitor) and monitor.prefer(self._snapshot, target):
                return

    def _repairs(self, share: float) -> Iterator[tuple[Residuals, bool]]:
        """Onto the bounds and back to the rows in turn, while that helps. s and z stay, so the factors still hold."""
        self._direction(self.way, PREDICTOR, 0.0)
        error, idle = math.inf, 0
        for spare in self.trial:
            spare.target.fill(0.0)
        for repair in range(LANDING_REPAIRS):
            for stage, way, spare in zip(self.stages, self.way, self.trial):
                stage.settle(way, spare.target, 0.0 if repair else share)
            self._linearise()
            found = self._measure()
            error, idle = (found.relative[0], 0) if found.relative[0] < error / 2 else (error, idle + 1)
            yield found, not idle
            if idle > LANDING_PATIENCE:
                return
            self.system.solve(self.way, 0)

    def _double_the_digits(self, like: Style) -> bool:
        """Go on from this point in double-double arithmetic, with this regularisation. False if that is no change."""
        style = like._replace(bold=self.style.bold, patience=self.style.patience)
        if style == self.style or not self.double_double_fits:
            return False
        self._adopt(style)
        self._linearise()
        return True

    def _adopt(self, style: Style) -> None:
        if style.double_double != self.style.double_double:
            del self.system  # its factors are the largest arrays
            self.system = self._system(style.double_double)
        self.style = style

    def _system(self, double_double: bool) -> NewtonSystem:
        kind = WholeSystem if self.whole else SchurSystem
        return kind(self.inner, self.first, self.second, DoubleDoubles() if double_double else Doubles())

    def _rounding(self) -> Floats:
        x0 = vector(self.first.state.x)
        return self.comm.max(np.array([stage.rounding(x0) for stage in self.stages]).max(axis=0))

    def _optimality_step(self) -> tuple[float, Steps]:
        """Returns the μ that it started from, and its lengths."""
        bold = self.style.bold
        predictor = self._direction(self.way, PREDICTOR, 0.0)
        mu = predictor.mu(0.0, 0.0)
        reached = predictor.mu(*predictor.steps(plus=0.3 if bold else 0.0))
        target = mu * min(max(reached / mu, 1e-3), 1.0) ** 2 if mu > 0 else 0.0
        reach = self._direction(self.way, MEHROTRA, target)
        for _ in range(self.correctors):
            if min(reach.steps()) > GOOD_STEP:
                break
            trial = self._direction(self.trial, GONDZIO, target, reach.steps(1.5, 0.3 if bold else 0.1))
            if not math.prod(trial.steps()) > 1.02 * math.prod(reach.steps()):
                break
            reach, self.way, self.trial = trial, self.trial, self.way
        steps, floor = reach.steps(TO_BOUNDARY), 1 - TO_BOUNDARY
        if bold and min(steps) < SHORT_STEP:
            longer = reach.steps(2.0, 0.2, most=0.9)
            steps, floor = (max(steps[0], longer[0]), max(steps[1], longer[1])), OVERSHOOT_FLOOR
        for stage, way in zip(self.stages, self.way):
            stage.move(way, steps, floor)
        return mu, steps

    def _feasibility_step(self) -> tuple[float, Steps]:
        """μ stays, since a smaller one would blur the pivots."""
        reach = self._direction(self.way, FEASIBILITY, 0.0)
        steps = reach.steps(FEASIBLY_TO_BOUNDARY)
        for stage, way in zip(self.stages, self.way):
            stage.move(way, steps, 1 - FEASIBLY_TO_BOUNDARY)
        return reach.mu(0.0, 0.0), steps

    def _direction(self, into: Ways, kind: int, mu: float, steps: Steps = (1.0, 1.0)) -> Reach:
        for stage, old, new in zip(self.stages, self.way, into):
            stage.aim(old, new, kind, mu, steps)
        self.system.solve(into, 0 if kind == PREDICTOR else self.style.refinements)
        (first_rates, first_sums), (rates, sums) = (stage.reach(way) for stage, way in zip(self.stages, into))
        primal, dual = 1 / np.maximum(np.maximum(first_rates, self.comm.max(rates)), 0.5)
        if self.curved:  # x enters the dual residual too
            primal = dual = min(primal, dual)
        return Reach(float(primal), float(dual), (first_sums + self.comm.sum(sums)) / self.pairs)

    def _linearise(self) -> None:
        first, system = self.first, self.system
        x = vector(first.state.x)
        link = self.comm.sum(self.second.linearise(x[system.linking], self.style.proximal))
        first.linearise(np.zeros(0), self.style.proximal)
        gradient = vector(first.gradient) + system.off_diagonal @ x
        gradient[system.linking] -= link
        assign(first.gradient, gradient)

    def _first_point(self) -> StagePoint:
        point, tally = self.first_scratch
        self.first.inspect(point, True, tally)
        return StagePoint(*(vector(part)[None].copy() for part in point.parts()))

    def _snapshot(self) -> Callable[[], Point]:
        scaled, restore, team = self.scaled, self.lifted.restore, self.second.tiled.team
        first, second = self._first_point(), self.watch.snapshot(self.second.inspect)
        return lambda: restore(scaled.to_user(first, second(), team))
