"""The loop around the sweep: tests, Halpern's restarts, σ, and a forecast of the sweeps that are left."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count

from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.admm.iterates import Moves
from dba_cli.solver.engines.admm.sweep import LOOSEST_TOLERANCE, Sweep
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Grade, Monitor
from dba_cli.solver.result import Start

FIRST_STALL = 1_000  # sweeps before a stall is reported; each further one waits four times as long
CHECK_EVERY = 20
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
    """Halfway, geometrically, to ‖Δx‖/‖Δ dual variables‖. A larger σ favours the dual residual."""
    factor = (lean**2 * moves.x / moves.dual) ** 0.25 if moves.x > 0 and moves.dual > 0 else 1.0
    if primal > LAG * dual:
        factor = min(factor, 1.0)
    elif dual > LAG * primal:
        factor = max(factor, 1.0)
    factor = min(max(factor, 1 / SIGMA_MOVE), SIGMA_MOVE)
    return float(min(max(sigma * factor, 1 / SIGMA_RANGE), SIGMA_RANGE))


def nudge(residuals: Residuals) -> float:
    """At the unprojected multiplier the rows hold almost exactly, so the primal error shows in η_K and η_θ."""
    dual, primal = (
        max(value for name, value in residuals.named.items() if name.startswith("dual") == side)
        for side in (True, False)
    )
    return NUDGE if dual > UNBALANCED * primal else 1 / NUDGE if primal > UNBALANCED * dual else 1.0


class Descent:
    """The least value so far of an error that must fall to 1, at each check."""

    def __init__(self) -> None:
        self.history: list[tuple[int, float]] = []

    def note(self, iteration: int, error: float) -> None:
        self.history.append((iteration, min(error, self.history[-1][1] if self.history else math.inf)))

    @property
    def stalled(self) -> bool:
        return self.history[-1][1] > 0.95 * self.history[len(self.history) // 2][1]

    def iterations_left(self) -> float:
        """A forecast from the rate at which the error fell over the second half of the run."""
        (then, earlier), (now, error) = self.history[(len(self.history) - 1) // 2], self.history[-1]
        if error >= earlier:
            return math.inf
        return (now - then) * math.log(max(error, 1.0)) / math.log(earlier / error)


@dataclass
class Forecast:
    """What a run of sweeps says of its own prospects."""

    warm: bool
    sweeps: int = 0
    passes_tests: bool = False
    to_tests: Descent = field(default_factory=Descent)
    to_target: Descent = field(default_factory=Descent)


class Restarts:
    """Of Halpern's iteration. Without it, they only change σ."""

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
            self.sweep.restart(next_sigma(sigma, moves, self.lean, *residuals.relative))
            self.since, self.anchor_step = 0, step
        else:
            self.advance()
        self.last_step = step


@dataclass(frozen=True)
class Admm:
    strategy: str
    hand_over: Callable[[Forecast], bool]  # whether the next engine would do better
    first_stall: float = FIRST_STALL

    def obstacle(self, model: Model) -> str | None:
        if model.settings.method == "alm" and any(stage.has_theta for stage in model.problem.stages):
            return "method alm needs a problem without θ (no quadratic or other term)"
        return None

    def run(self, model: Model, start: Start | None, target: Target, monitor: Monitor) -> Iterator[Outcome]:
        sweep, log = Sweep(model, self.strategy, start), monitor.log
        restarts = Restarts(sweep)
        forecast, next_stall = Forecast(warm=start is not None), self.first_stall
        log.begin(model.settings.method)
        for k in count(1):
            sweep.iterate()
            urgent, every = log.tick(), CHECK_EVERY * (2 if k > LONG_RUN and model.settings.halpern else 1)
            if not (urgent or k == 1 or k % every == 0):
                restarts.advance()
                continue
            residuals, moves = sweep.inspect()
            excess = residuals.excess(model.settings)
            if monitor.judge(residuals, sweep.snapshot, target, sweep.sigma):
                yield Outcome.FINISHED
                return
            if not math.isfinite(excess):
                yield Outcome.DIVERGED
                return
            forecast.sweeps, forecast.passes_tests = k, monitor.grade is Grade.PASSES
            forecast.to_tests.note(k, excess)
            forecast.to_target.note(k, float(max(residuals.relative / target.limits)))
            if self.hand_over(forecast):
                yield Outcome.HAND_OVER
                return
            # Summable even when weighted by k, as Halpern's method needs.
            sweep.allow(max(min(LOOSEST_TOLERANCE, PROX_SHARE * residuals.eta, k**-2.1), 1e-15))
            restarts.advance_or_restart(k, residuals, moves)
            if k >= next_stall and forecast.to_tests.stalled and not forecast.passes_tests:
                yield Outcome.STALLED
                next_stall = 4 * k
                log.begin(model.settings.method)
