"""Mehrotra's predictor-corrector method, with proximal regularisation that falls with μ.

The barrier weights each scenario as the inner product does, so one μ serves any number of scenarios.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats
from dba_cli.solver.costs import NEWTON_PASSES, PASS, SECOND, Forecast
from dba_cli.solver.engines.interior.forms import form_of
from dba_cli.solver.engines.interior.lift import Lifted
from dba_cli.solver.engines.interior.newton import NewtonSystem
from dba_cli.solver.engines.interior.precision import DoubleDoubles, Doubles
from dba_cli.solver.engines.interior.stage import Stride
from dba_cli.solver.engines.interior.steering import Cramp, Headway, Mode, Sides
from dba_cli.solver.engines.interior.styles import DOUBLE_DOUBLE_STYLES, USUAL, Style
from dba_cli.solver.kernels.records import BOLD_STEPS, FEASIBILITY, MEHROTRA, PREDICTOR
from dba_cli.solver.model.digits import ROUNDING
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Start
from dba_cli.solver.settings import Settings

MAX_ITERATIONS = 300
# Measuring costs a fifth of an iteration. So it is done only this often, while the steps are at least this long and the
# gap is this many times that at which the bold steps end.
CHECK_EVERY, CRUISING_STEP, FAR = 5, 0.5, 2.0
TO_BOUNDARY = 0.98
FEASIBLY_TO_BOUNDARY = 0.9999
FULL_CORRECTION = 1 / 3  # after a shorter predictor, the corrector takes only a part of its second-order term
# Among very many bounds a few always block the step. A bold step goes past them, if their products s·z would fall
# below zero by at most this share of what it gains. It holds those s and z back, which the residuals absorb.
OVERSHOOT, OVERSHOOT_FLOOR = 0.1, 0.3
BOLD_GAP = (
    1e-2  # with cones, bold steps end at this gap, since a cone that is held back leaves a large residual
)
BOLD_PATIENCE = 10  # iterations without progress, after which the steps stay within the bounds
FAILING_PATIENCE = (
    50  # the same for the worst error alone, since μ can fall for long where there is no optimum
)
DEAR_PATIENCE = 6  # the same, before double-double arithmetic where that is dear
FREE_DISTANCE = 30.0  # a free column is held as if by a bound this many times 1 + |x| away
WIDENING = 10.0  # a cramped iterate moves inside by this many times the largest x and y
GROWTH = 0.3  # the radius of the regularisation grows by this share of the largest x or y
# A bound is active if the predictor leaves less than this share of its s (Tapia's indicator). Each is tried in turn.
LANDING_SHARES = (0.3, 0.02)
LANDING_REPAIRS = 16
LANDING_PATIENCE = 1  # repairs without progress, if they meet new bounds
LANDED_ROUNDINGS = (
    30.0  # the repairs leave this backward error; the gap ties the objective to the point before
)
LATE_LANDINGS = 4  # further steps, each of which shows the face more clearly
QUICK_PHASE = 0.1 * SECOND  # a phase that is expected to take longer gets only one of them


class Reach(NamedTuple):
    """How far a direction can go, and what that does to μ."""

    lengths: Floats  # primal and dual, up to the first bound
    products: Floats
    overshoots: Floats  # of each side, for each of the bold steps

    def mu(self, primal: float, dual: float) -> float:
        return float(self.products @ (1.0, primal, dual, primal * dual))

    def bold_lengths(self) -> Floats:
        allowed = self.overshoots <= OVERSHOOT * self.products[0] * np.array(BOLD_STEPS)
        return np.asarray((allowed * BOLD_STEPS).max(axis=1))


def _accuracy(residuals: Residuals, target: Target, settings: Settings) -> float:
    """The relative error that a Newton step may leave in the rows. The tests may ask more than the target."""
    rows = residuals.primal_relative
    passing = rows / max(residuals.sides(settings)[0], 1e-300)
    return max(1e-3 * rows, 1e-2 * min(target.limits[0], settings.tol, passing), ROUNDING)


class InteriorPoint:
    def __init__(self, model: Model, expected: Forecast) -> None:
        self.model, self.lifted = model, Lifted(model)
        self.form = form = form_of(self.lifted.model)
        self.stages, self.style = form.stages, USUAL
        self.system = self._system(double_double=False)
        self.ways = [stage.direction() for stage in self.stages]
        self.pairs = max(float(form.sum([np.array([stage.pairs]) for stage in self.stages])[0]), 1.0)
        self.curved = model.has_theta
        self.late_landings = LATE_LANDINGS if expected.finish <= QUICK_PHASE else 1
        self.conic = model.has_cones
        self.last_bold_gap = max(model.settings.gap_tolerance, BOLD_GAP if self.conic else 0.0)
        self.double_double_fits, self.dear = (
            expected.double_double_fits and not self.conic,
            expected.digits_are_dear,
        )

    def start(self, start: Start | None, style: Style) -> None:
        """Begin at a point of the first-order phase, or cold, moved inside the bounds."""
        self.form.load(start and self.lifted.lift(start.point))
        sums = self.form.sum([stage.enter() for stage in self.stages])
        self._adopt(style)
        self._move_inside(np.maximum(style.shift * sums / self.pairs, style.least_shift))
        self.accuracy = 1.0

    def _move_inside(self, shifts: Floats) -> None:
        """Add these to every s and every z."""
        for stage, way in zip(self.stages, self.ways):
            stage.move_inside(*shifts)
            for part in way.parts():
                part.fill(0.0)
        self._move(Stride(0.0, 0.0, 0.0, 0.0))

    def run(self, target: Target, monitor: Monitor) -> bool:
        """Whether it ends the search. If not, it can get no further."""
        settings, mode = self.model.settings, Mode.OPTIMALITY
        sides, headway, overall, cramp = Sides(target.limits), Headway(), Headway(), Cramp()
        tried = target.roundings < LANDED_ROUNDINGS
        residuals, unseen = None, 0
        for _ in range(MAX_ITERATIONS):
            self.system.factorise(self.delta)
            mu, step = (
                self.mu,
                self._optimality_step() if mode is Mode.OPTIMALITY else self._feasibility_step(),
            )
            urgent = monitor.log.tick(NEWTON_PASSES * PASS * self.model.entries) or monitor.log.hooks.iterate
            unseen += 1
            if residuals and unseen < CHECK_EVERY and not urgent and self._is_cruising(step, residuals):
                continue

            residuals = self.form.measure()
            excess = residuals.excess(settings)
            self.accuracy = _accuracy(residuals, target, settings)
            sides.note(residuals.relative, step[:2])
            missed = sides.missed(excess <= 1, self._rounding)
            if excess <= 1 and not missed.any():
                missed = target.unstable(self.model, lambda: monitor.copy(self._snapshot))
            # Landing repairs the primal side too, so it is tried once before that side is done, if it can do enough.
            landed = None
            if excess <= 1 and not missed[1] and not (missed[0] and tried) and not self.conic:
                tried, landed = (
                    True,
                    self._land(target if missed[0] else target.no_finer_than(LANDED_ROUNDINGS), monitor),
                )
            if monitor.record(landed or residuals, self._snapshot, target, not landed and bool(missed.any())):
                if not landed and not self.conic:
                    self._land_late(target.no_finer_than(LANDED_ROUNDINGS), monitor)
                return True

            headway.note(
                unseen,
                excess,
                *residuals.sides(settings),
                mu / settings.tol**2,
                *(sides.errors / target.limits),
            )
            overall.note(unseen, excess)
            unseen = 0
            if (
                headway.idle > self.style.patience
                or (
                    overall.idle > FAILING_PATIENCE and not (monitor.passes_tests or self.style.double_double)
                )
                or not math.isfinite(excess + mu)
            ):
                break
            if cramp.needs_room(step[:2], residuals.primal_priced + residuals.dual_priced):
                self._move_inside(WIDENING * np.maximum(self.largest, 1.0))
                headway = Headway()
            stuck = sides.stuck(missed, mode, excess <= 1)
            stuck = None if self.dear and headway.idle < DEAR_PATIENCE else stuck
            more_digits = stuck is not None and self._double_the_digits(DOUBLE_DOUBLE_STYLES[stuck])
            if excess <= 1 or self._gap(residuals) <= self.last_bold_gap or headway.idle > BOLD_PATIENCE:
                self.style = self.style._replace(bold=False)
            mode = sides.next_mode(mode, excess <= 1, missed, more_digits)
        return False

    def _gap(self, last: Residuals) -> float:
        """What μ makes of the relative gap."""
        return self.mu * self.pairs * self.form.scaled.first.objective / (1 + abs(last.value))

    def _is_cruising(self, step: Stride, last: Residuals) -> bool:
        """Whether the steps are long and the end is far off, so that no decision waits for the residuals."""
        return (
            self.style.bold and min(step[:2]) >= CRUISING_STEP and self._gap(last) > FAR * self.last_bold_gap
        )

    def _land(self, target: Target, monitor: Monitor) -> Residuals | None:
        """Ye's finite termination: x moves onto the face that the predictor heads for, if it is as accurate there."""
        self.system.factorise(self.delta)
        self._direction(PREDICTOR, 0.0)
        arrays = [(stage.state.x, stage.state.s, way.dx) for stage, way in zip(self.stages, self.ways)]
        inside = [[array.copy() for array in own] for own in arrays]
        for share in LANDING_SHARES:
            landed = self._repair(share, target, monitor)
            for (x, s, dx), (old_x, old_s, old_dx) in zip(arrays, inside):
                s[:] = old_s
                if not landed:
                    x[:], dx[:] = old_x, old_dx
            if landed:
                break
        self._linearise()
        return landed

    def _land_late(self, target: Target, monitor: Monitor) -> None:
        """The monitor has its answer, and gives it up only for one that is as accurate."""
        self.style = self.style._replace(bold=False)
        for _ in range(self.late_landings):
            if monitor.limit or monitor.at_limit():
                return
            self.system.factorise(self.delta)
            self._optimality_step()
            monitor.log.tick(NEWTON_PASSES * PASS * self.model.entries)
            if self._land(target, monitor) and monitor.prefer(self._snapshot, target):
                return

    def _repair(self, share: float, target: Target, monitor: Monitor) -> Residuals | None:
        """Onto the bounds and back to the rows in turn, while that helps. Only x off its bounds can move."""
        error, idle, resting = math.inf, 0, [np.zeros_like(stage.state.s) for stage in self.stages]
        active = 0.0  # the number of bounds that x rests on
        rounding = ROUNDING * max(target.roundings / LANDED_ROUNDINGS, 1.0)
        for repair in range(LANDING_REPAIRS):
            for stage, way, rests in zip(self.stages, self.ways, resting):
                stage.settle(way, rests, 0.0 if repair else share)
            active, before = float(self.form.sum([np.array([rests.sum()]) for rests in resting])[0]), active
            self._linearise()
            found = self.form.measure()
            error, idle = (found.relative[0], 0) if found.relative[0] < error / 2 else (error, idle + 1)
            # While the error falls, another repair costs less than a look at the backward error.
            early = not idle and found.relative[0] > rounding
            if (
                not early
                and found.excess(self.model.settings) <= 1
                and not target.missed(self.model, found, lambda: monitor.copy(self._snapshot)).any()
            ):
                return found
            if idle > (LANDING_PATIENCE if active > before else 0):
                break
            self.system.factorise(self.delta)
            self.system.solve(self.ways)
        return None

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
        form = self.form
        return NewtonSystem(
            form.model, form.first, form.second, DoubleDoubles() if double_double else Doubles()
        )

    def _rounding(self) -> Floats:
        x0 = self.form.first.state.x.take(self.form.first.linking)
        return self.form.max([np.array(stage.rounding(x0)) for stage in self.stages])

    def _optimality_step(self) -> Stride:
        predictor = self._direction(PREDICTOR, 0.0)
        lengths = np.minimum(predictor.lengths, 1.0)
        centring = min(max(predictor.mu(*lengths) / self.mu, 1e-3), 1.0) ** 2 if self.mu > 0 else 0.0
        reach = self._direction(MEHROTRA, centring * self.mu, min(lengths.min() / FULL_CORRECTION, 1.0))
        within = np.minimum(TO_BOUNDARY * reach.lengths, 1.0)
        lengths = np.maximum(within, self._equalised(reach.bold_lengths())) if self.style.bold else within
        return self._move(Stride(*lengths, *np.where(lengths > within, OVERSHOOT_FLOOR, 1 - TO_BOUNDARY)))

    def _feasibility_step(self) -> Stride:
        """μ stays, since a smaller one would blur the pivots."""
        share = TO_BOUNDARY if self.conic else FEASIBLY_TO_BOUNDARY
        lengths = np.minimum(share * self._direction(FEASIBILITY, self.mu).lengths, 1.0)
        return self._move(Stride(lengths[0], lengths[1], 1 - share, 1 - share))

    def _equalised(self, lengths: Floats) -> Floats:
        """With a quadratic term, x enters the dual residual too."""
        return np.full(2, lengths.min()) if self.curved else lengths

    def _direction(self, kind: int, mu: float, weight: float = 0.0) -> Reach:
        for stage, way in zip(self.stages, self.ways):
            stage.aim(way, kind, float(mu), float(weight))
        self.system.solve(self.ways, None if kind == PREDICTOR else self.accuracy)
        bold = self.style.bold and kind == MEHROTRA
        rates, sums = zip(*(stage.reach(way, bold) for stage, way in zip(self.stages, self.ways)))
        means = self.form.sum(sums) / self.pairs
        return Reach(
            self._equalised(1 / np.maximum(self.form.max(rates), 0.5)), means[:4], means[4:].reshape(2, -1)
        )

    def _move(self, step: Stride) -> Stride:
        squares, sums = zip(*(stage.move(way, step) for stage, way in zip(self.stages, self.ways)))
        self.mu, self.largest = float(self.form.sum(sums)[0]) / self.pairs, np.sqrt(self.form.max(squares))
        self._linearise()
        return step

    def _linearise(self) -> None:
        style = self.style
        proximal, delta = self.mu / (style.radius + GROWTH * self.largest) ** 2
        self.delta = float(style.delta + delta)
        loose = 0.0 if style.double_double else self.mu / FREE_DISTANCE**2
        self.form.linearise(float(style.proximal + proximal), loose)

    def _snapshot(self) -> Callable[[], Point]:
        convert, restore = self.form.snapshot(), self.lifted.restore
        return lambda: restore(convert())
