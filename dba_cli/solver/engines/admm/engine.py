"""The loop around the sweep: tests, Halpern's restarts, σ, and a forecast of the sweeps that are left."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.solver.costs import PASS
from dba_cli.solver.engines import Descent, Outcome
from dba_cli.solver.engines.admm.iterates import Moves
from dba_cli.solver.engines.admm.metric import FIRST_CHANGE, GROWTH, adapted, may_adapt
from dba_cli.solver.engines.admm.sweep import LOOSEST_TOLERANCE, Sweep
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Start

FIRST_STALL = 1_000  # sweeps before a stall is reported; each further one waits four times as long
CHECK_EVERY = 20
# The fall of the error in the first sweeps makes the first forecast hopeful. A problem with a θ often bears that out.
# For any other, the forecast starts from this sweep.
FIRST_RATE = 10
LONG_RUN = 600  # from here on, half as many checks save more than they delay
# Restart on enough decay, on some decay that has turned, or after a share of all iterations (HPR-LP).
SUFFICIENT, NECESSARY, LONG = 0.2, 0.6, 0.2
SIGMA_MOVE = 10.0  # the largest factor at one restart
SIGMA_RANGE = 1e8
# On the aim of σ. It saves a tenth of the sweeps on DNN relaxations, and nothing without cones.
CONE_LEAN = 0.85
PROX_SHARE = 1e-3  # of η: the error of a prox that is not in closed form
LAG = 100.0  # σ never moves against a side whose relative residual is this many times the other's
# Under the paper's test, σ also moves by this factor towards a residual that is this many times the other side's.
NUDGE, UNBALANCED = 1.25, 5.0


def next_sigma(sigma: float, moves: Moves, lean: float, primal: float, dual: float) -> float:
    """Move σ halfway, geometrically, to ‖Δx‖/‖Δ dual variables‖. A larger σ favours the dual residual."""
    factor = (lean**2 * moves.x / moves.dual) ** 0.25 if moves.x > 0 and moves.dual > 0 else 1.0
    if primal > LAG * dual:
        factor = min(factor, 1.0)
    elif dual > LAG * primal:
        factor = max(factor, 1.0)
    factor = min(max(factor, 1 / SIGMA_MOVE), SIGMA_MOVE)
    return float(min(max(sigma * factor, 1 / SIGMA_RANGE), SIGMA_RANGE))


def nudge(residuals: Residuals) -> float:
    """The factor on σ under the paper's test, where the primal error shows in η_K and η_θ and not in the rows."""
    dual, primal = (
        max(value for name, value in residuals.named.items() if name.startswith("dual") == side)
        for side in (True, False)
    )
    return NUDGE if dual > UNBALANCED * primal else 1 / NUDGE if primal > UNBALANCED * dual else 1.0


@dataclass
class SweepProgress:
    """What a run of sweeps says of its own prospects."""

    warm: bool
    sweeps: int = 0
    spare: int = 0  # sweeps that the iteration limit leaves
    passes_tests: bool = False
    to_tests: Descent = field(default_factory=Descent)


def difference(point: Point, earlier: Point) -> Point:
    return [
        StagePoint(a.x - b.x, a.y - b.y, a.z - b.z, None if a.v is None or b.v is None else a.v - b.v)
        for a, b in zip(point, earlier)
    ]


class Restarts:
    """Decides when Halpern's iteration restarts. In the plain iteration, a restart only changes σ."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.since = sweep, 0
        self.lean = CONE_LEAN if sweep.settings.halpern and sweep.scaled.first.data.cones else 1.0
        self.anchor_step = self.last_step = math.inf

    def advance(self) -> None:
        self.since += 1
        self.sweep.advance(self.since)

    def advance_or_restart(self, sweeps: int, residuals: Residuals, moves: Moves) -> None:
        step = math.sqrt(max(moves.step, 0.0) / self.sweep.sigma)
        decayed = step <= SUFFICIENT * self.anchor_step
        turned = self.last_step < step <= NECESSARY * self.anchor_step
        if sweeps > 1 and (decayed or turned or self.since + 1 >= LONG * sweeps):
            sigma = self.sweep.sigma * (nudge(residuals) if self.sweep.settings.unprojected else 1.0)
            sigma = next_sigma(sigma, moves, self.lean, *residuals.relative)
            self.sweep.restart(self.sweep.sigma if self.sweep.settings.fixed_sigma else sigma)
            self.since, self.anchor_step = 0, step
        else:
            self.advance()
        self.last_step = step


@dataclass(frozen=True)
class Admm:
    strategy: str
    # This says whether the next engine would do better.
    hand_over: Callable[[SweepProgress], bool] = lambda progress: False

    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        model, log, start = monitor.presolved.model, monitor.log, monitor.presolved_start()
        progress, earlier = SweepProgress(start is not None), None
        sweep, next_stall = Sweep(model, self.strategy, start, model.settings.sigma), FIRST_STALL
        restarts, work = Restarts(sweep), PASS * model.entries
        del start  # it is as large as the sweep's own state
        current, began, next_change = model, 0, FIRST_CHANGE if may_adapt(model, self.strategy) else math.inf
        log.begin(model.settings.method)
        for k in count(1):
            sweep.iterate()
            urgent = log.tick(work)
            every = CHECK_EVERY * (2 if k > LONG_RUN and model.settings.halpern else 1)
            if not (urgent or k == 1 or k % every == 0):
                if log.hooks.iterate:
                    monitor.show(sweep.inspect()[0], sweep.snapshot, sweep.sigma)
                if k == FIRST_RATE and not model.has_theta:
                    progress.to_tests = Descent()
                    progress.to_tests.note(k, sweep.inspect()[0].excess(model.settings))
                restarts.advance()
                continue
            residuals, moves = sweep.inspect()
            excess = residuals.excess(model.settings)
            progress.passes_tests = monitor.judge(residuals, sweep.snapshot, sweep.sigma)
            progress.sweeps, progress.spare = k, log.settings.max_iter - k
            progress.to_tests.note(k, excess / (monitor.demand or 1.0))
            if progress.passes_tests or monitor.at_limit():
                yield (
                    Outcome.HAND_OVER
                    if progress.passes_tests and self.hand_over(progress)
                    else Outcome.FINISHED
                )
                return
            if not math.isfinite(excess):
                yield Outcome.DIVERGED
                return
            if self.hand_over(progress):
                yield Outcome.HAND_OVER
                return
            # Summable even when weighted by k, as Halpern's method needs.
            sweep.allow(max(min(LOOSEST_TOLERANCE, PROX_SHARE * residuals.eta, k**-2.1), 1e-15))
            stalled = k >= next_stall and progress.to_tests.stalled
            if stalled:  # Without an optimum, the iterates move along a certificate.
                point = monitor.presolved.back(monitor.copy(sweep.snapshot))
                if monitor.refute(point if earlier is None else difference(point, earlier)):
                    yield Outcome.FINISHED
                    return
                earlier = point
            if k >= next_change:
                start = Start(monitor.copy(sweep.snapshot), sweep.sigma)
                current, next_change = adapted(model, current, start.point), GROWTH * k
                sweep = Sweep(current, self.strategy, start)
                restarts, began = Restarts(sweep), k
            else:
                restarts.advance_or_restart(k - began, residuals, moves)
            if stalled:
                yield Outcome.STALLED
                next_stall = 4 * k
                log.begin(model.settings.method)
