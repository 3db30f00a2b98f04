"""The first-order phase: sweeps, restarts and σ."""

import math

from dba_cli.solver.iterates import Moves
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Status
from dba_cli.solver.sweep import Sweep

CHECK_EVERY = 20
# Restart on enough decay, on some decay that has turned, or after a share of all iterations (HPR-LP).
SUFFICIENT, NECESSARY, LONG = 0.2, 0.6, 0.2
SIGMA_MOVE = 10.0  # the largest factor at one restart
SIGMA_RANGE = 1e8
LAG = 100.0  # σ never moves against a side whose relative residual is this many times the other's


def next_sigma(sigma: float, moves: Moves, primal: float, dual: float) -> float:
    """Halfway, geometrically, to ‖Δx‖/‖Δ dual variables‖. A larger σ favours the dual residual."""
    factor = (moves.x / moves.dual) ** 0.25 if moves.x > 0 and moves.dual > 0 else 1.0
    if primal > LAG * dual:
        factor = min(factor, 1.0)
    elif dual > LAG * primal:
        factor = max(factor, 1.0)
    factor = min(max(factor, 1 / SIGMA_MOVE), SIGMA_MOVE)
    return float(min(max(sigma * factor, 1 / SIGMA_RANGE), SIGMA_RANGE))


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
        (then, earlier), (now, error) = self.history[len(self.history) // 2], self.history[-1]
        if error >= earlier:
            return math.inf
        return (now - then) * math.log(max(error, 1.0)) / math.log(earlier / error)


class FirstOrder:
    """Runs the sweep until the monitor stops it, pausing at each check so that the caller can hand over."""

    def __init__(self, sweep: Sweep, monitor: Monitor) -> None:
        self.sweep, self.monitor = sweep, monitor
        self.iterations = self.since_restart = 0
        self.restart_step = self.last_step = math.inf
        self.to_tests, self.to_limits = Descent(), Descent()

    def run_to_check(self) -> Status | None:
        sweep, monitor = self.sweep, self.monitor
        while True:
            sweep.iterate()
            self.iterations += 1
            self.since_restart += 1
            urgent = monitor.tick()
            if urgent or self.iterations == 1 or self.iterations % CHECK_EVERY == 0:
                return self._check()
            sweep.advance(self.since_restart)

    def _check(self) -> Status | None:
        sweep, settings = self.sweep, self.monitor.settings
        residuals, moves = sweep.inspect(self.monitor.kkt)
        status = self.monitor.judge(residuals, sweep.snapshot, sweep.sigma)
        if status is None and not math.isfinite(residuals.excess(settings)):
            status = Status.NUMERICAL_ERROR
        if status is not None:
            return status
        self.to_tests.note(self.iterations, residuals.excess(settings))
        self.to_limits.note(self.iterations, float(max(residuals.relative / self.monitor.limits)))
        step = math.sqrt(max(moves.step, 0.0) / sweep.sigma)
        if self.iterations > 1 and (
            step <= SUFFICIENT * self.restart_step
            or self.last_step < step <= NECESSARY * self.restart_step
            or self.since_restart >= LONG * self.iterations
        ):
            sweep.restart(next_sigma(sweep.sigma, moves, residuals.primal_relative, residuals.dual_relative))
            self.since_restart, self.restart_step = 0, step
        else:
            sweep.advance(self.since_restart)
        self.last_step = step
        return None
