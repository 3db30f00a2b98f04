"""Mehrotra's predictor-corrector method with Gondzio's correctors and proximal regularisation.

The barrier weights each scenario as the inner product does, so one μ serves any number of scenarios.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.interior.newton import NewtonSystem, assign, vector
from dba_cli.solver.interior.precise import PreciseSystem
from dba_cli.solver.interior.stage import BarrierStage
from dba_cli.solver.kernels.records import (
    Direction,
)
from dba_cli.solver.kkt import Kkt
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Status
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.tiles import Tiled
from dba_cli.solver.watch import TileWatch

MAX_ITERATIONS = 300
CORRECTORS = 2
GOOD_STEP = 0.8  # needs no corrector
SHORT_STEP = 0.7
LONG_STEP = 0.9
STANDING_NOISE = 1e-7  # the regularisation leaves this much in any problem
NEAR_FEASIBLE = 1e-5  # further off, there may be no feasible point, and more digits would only cost time
TO_BOUNDARY = 0.98
MEND_TO_BOUNDARY = 0.9999
OVERSHOOT_FLOOR = 0.3

Steps = tuple[float, float]  # primal and dual
Ways = tuple[Direction, Direction]  # of the first and the second stage


class Style(NamedTuple):
    bold: bool
    shift: float  # how far inside the bounds to start, in means of s and of z
    least_shift: float
    proximal: float
    delta: float
    refinements: int
    patience: int  # iterations without progress
    precise: bool = False


# Among thousands of scenarios a few always block the step. The bold style steps past them and holds their
# s and z back, which the residuals absorb. It needs a good start; the others are for when it fails.
STYLES: tuple[Style, ...] = (
    Style(True, 0.3, 3e-3, proximal=1e-9, delta=1e-8, refinements=0, patience=12),
    Style(False, 3.0, 10.0, proximal=1e-10, delta=1e-10, refinements=1, patience=20),
)
# In double-double arithmetic δ × proximal can fall to about 1e-34. The first style spends that on the primal
# residual, and the second on the dual one.
PRECISE: tuple[Style, ...] = (
    Style(False, 30.0, 1e3, proximal=1e-12, delta=1e-22, refinements=0, patience=25, precise=True),
    Style(False, 30.0, 1e3, proximal=1e-20, delta=1e-14, refinements=0, patience=25, precise=True),
)


class Probe(NamedTuple):
    """How far a direction can go, and what that does to μ."""

    primal: float
    dual: float
    products: Floats

    def steps(self, times: float = 1.0, plus: float = 0.0, most: float = 1.0) -> Steps:
        return min(times * self.primal + plus, most), min(times * self.dual + plus, most)

    def mu(self, primal: float, dual: float) -> float:
        return float(self.products @ (1.0, primal, dual, primal * dual))


class Headway:
    """Counts the iterations since some error that still matters fell."""

    def __init__(self) -> None:
        self.least: Floats | float = math.inf
        self.idle = 0

    def note(self, *multiples_of_tolerance: float) -> None:
        errors = np.maximum(multiples_of_tolerance, 1.0)
        fell = errors < 0.7 * self.least
        self.least, self.idle = np.where(fell, errors, self.least), 0 if fell.any() else self.idle + 1


class InteriorPoint:
    def __init__(
        self, scaled: Scaled, tiled: Tiled, kkt: Kkt, restore: Callable[[Point], Point], precise_fits: bool
    ) -> None:
        """`restore` turns a point of this problem into one of the problem that the monitor judges."""
        self.scaled, self.kkt, self.restore, self.comm = scaled, kkt, restore, scaled.comm
        self.first = BarrierStage(Tiled(scaled.first, np.zeros(0, np.int64), tiled.team, factored=False))
        self.second = BarrierStage(tiled)
        self.stages = (self.first, self.second)
        self.system, self.style = NewtonSystem(self.first, self.second, self.comm), STYLES[0]
        self.precise_fits = precise_fits
        self.watch, self.first_scratch = TileWatch(tiled, scaled), self.first.tiled.tally()
        self.way: Ways = self.first.direction(), self.second.direction()
        self.trial: Ways = self.first.direction(), self.second.direction()
        self.pairs = max(
            self.first.bounds + self.comm.total(self.second.bounds * scaled.second.weight.sum()), 1.0
        )
        # A corrector saves factorisations, so it pays only where they cost more than it does.
        self.correctors = CORRECTORS * scaled.comm.any(tiled.symbolic.factor_work > tiled.product_work)
        self.curved = any(stage.has_theta for stage in scaled.problem.stages)

    def start(self, point: Point | None, style: Style) -> None:
        """Begin at a point of the first-order phase, or cold, moved inside the bounds."""
        sources = self.scaled.sources(point)
        first, second = (stage.start_at(source) for stage, source in zip(self.stages, sources))
        shifts = np.maximum(style.shift * (first + self.comm.sum(second)) / self.pairs, style.least_shift)
        for stage in self.stages:
            stage.move_inside(*shifts)
        self._adopt(style)
        self._linearise()

    def run(self, monitor: Monitor) -> Status | None:
        """None if the method can get no further."""
        settings, limits, headway = monitor.settings, monitor.limits, Headway()
        thresholds = np.minimum(limits, STANDING_NOISE)
        errors, stood, mending = np.full(2, np.inf), np.zeros(2, bool), False  # primal and dual
        for _ in range(MAX_ITERATIONS):
            self.system.factorise(self.style.delta)
            mu, steps = self._mend() if mending else self._step()
            self._linearise()
            monitor.tick()
            residuals = self.watch.measure(self.second.inspect, self._first_point(), self.kkt)
            excess, fell = residuals.excess(settings), residuals.relative < errors / 2
            errors = residuals.relative
            # A long step that leaves a residual standing means that the regularisation hides a direction.
            long = np.greater(steps, LONG_STEP)
            standing = long & ~fell & (errors > thresholds)
            doubted = standing | (errors > limits)
            if (doubted & ~fell).any() and (standing.any() or excess <= 1):
                doubted &= fell | (errors > thresholds + self._rounding())
            if excess <= 1 and not doubted.any():
                doubted = monitor.rough(self._snapshot)
            if status := monitor.judge(residuals, self._snapshot, doubted=bool(doubted.any())):
                return status
            headway.note(excess, *residuals.sides(settings), mu / settings.tol**2, *(errors / limits))
            if headway.idle > self.style.patience or not math.isfinite(excess + mu):
                break
            stuck = doubted & ((long & mending) | (standing & stood)) & (errors.max() < NEAR_FEASIBLE)
            widened = bool(stuck.any()) and self._widen(PRECISE[int(np.argmax(stuck * errors / limits))])
            mending, stood = excess <= 1 and ((fell & doubted).any() or widened or not mending), standing
        return None

    def _widen(self, like: Style) -> bool:
        """Go on from this point in double-double arithmetic. False if that is no change."""
        if self.style.precise or not self.precise_fits:
            return False
        self._adopt(like._replace(bold=self.style.bold, patience=self.style.patience))
        self._linearise()
        return True

    def _adopt(self, style: Style) -> None:
        if isinstance(self.system, PreciseSystem) != style.precise:
            del self.system  # its factors are the largest arrays
            self.system = (PreciseSystem if style.precise else NewtonSystem)(
                self.first, self.second, self.comm
            )
        self.style = style

    def _rounding(self) -> Floats:
        x0 = vector(self.first.state.x)
        return self.comm.max(np.array([stage.rounding(x0) for stage in self.stages]).max(axis=0))

    def _step(self) -> tuple[float, Steps]:
        """One step. Returns the μ that it started from, and its lengths."""
        bold = self.style.bold
        predictor = self._direction(self.way, 0, 0.0)
        mu = predictor.mu(0.0, 0.0)
        reached = predictor.mu(*predictor.steps(plus=0.3 if bold else 0.0))
        target = mu * min(max(reached / mu, 1e-3), 1.0) ** 2 if mu > 0 else 0.0
        probe = self._direction(self.way, 1, target)
        for _ in range(self.correctors):
            if min(probe.steps()) > GOOD_STEP:
                break
            trial = self._direction(self.trial, 2, target, probe.steps(1.5, 0.3 if bold else 0.1))
            if not math.prod(trial.steps()) > 1.02 * math.prod(probe.steps()):
                break
            probe, self.way, self.trial = trial, self.trial, self.way
        steps, floor = probe.steps(TO_BOUNDARY), 1 - TO_BOUNDARY
        if bold and min(steps) < SHORT_STEP:
            longer = probe.steps(2.0, 0.2, most=0.9)
            steps, floor = (max(steps[0], longer[0]), max(steps[1], longer[1])), OVERSHOOT_FLOOR
        for stage, way in zip(self.stages, self.way):
            stage.move(way, steps, floor)
        return mu, steps

    def _mend(self) -> tuple[float, Steps]:
        """A step that removes the residuals and leaves μ alone, since a smaller μ would blur the pivots."""
        probe = self._direction(self.way, 3, 0.0)
        steps = probe.steps(MEND_TO_BOUNDARY)
        for stage, way in zip(self.stages, self.way):
            stage.move(way, steps, 1 - MEND_TO_BOUNDARY)
        return probe.mu(0.0, 0.0), steps

    def _direction(self, into: Ways, order: int, mu: float, steps: Steps = (1.0, 1.0)) -> Probe:
        for stage, old, new in zip(self.stages, self.way, into):
            stage.aim(old, new, order, mu, steps)
        self.system.solve(into, self.style.refinements if order else 0)
        (first_rates, first_sums), (rates, sums) = (stage.probe(way) for stage, way in zip(self.stages, into))
        primal, dual = 1 / np.maximum(np.maximum(first_rates, self.comm.max(rates)), 0.5)
        if self.curved:  # x enters the dual residual too
            primal = dual = min(primal, dual)
        return Probe(float(primal), float(dual), (first_sums + self.comm.sum(sums)) / self.pairs)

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
        scaled, restore, team = self.scaled, self.restore, self.second.tiled.team
        first, second = self._first_point(), self.watch.snapshot(self.second.inspect)
        return lambda: restore(scaled.to_user(first, second(), team))
