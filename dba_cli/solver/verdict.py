"""What floating point can say of a run's best point: its status, and the warnings that go with it."""

from dba_cli.formats.problem import Point
from dba_cli.solver.backward import Backward
from dba_cli.solver.doubt import (
    CHAIN_LOST,
    FAR_SHORT,
    NEARLY_DEPENDENT,
    UNCHECKED,
    error_estimate,
    roughness,
    shortfall,
)
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Answer, Status
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.scrutiny import Hidden


def verdict(
    scaled: Scaled, monitor: Monitor, status: Status, point: Point, finished: bool, hidden: Hidden
) -> Answer:
    """An `optimal` may still be withheld here. `finished` says that the interior-point method had its turn."""
    found, doubt = monitor.confirmed or monitor.kkt.evaluate(point), monitor.doubt
    if status is not Status.OPTIMAL:
        return Answer(status, point, found, [doubt.warning()] if doubt else [])
    roundings = float(monitor.roundings(point).max()) if monitor.roundings else None
    stable = roundings is not None and roundings <= 1
    if hidden.chain:
        holds, doubts = False, [CHAIN_LOST]
    elif not finished and (found.relative > monitor.limits).any() and not monitor.can_check():
        holds, doubts = True, [UNCHECKED]
    else:
        holds, doubts = _weigh_residuals(scaled, monitor, finished, roundings)
        if holds and hidden.amplified:
            holds, doubts = False, [NEARLY_DEPENDENT]
    return Answer(status if holds else Status.NUMERICAL_ERROR, point, found, doubts, stable=stable)


def _weigh_residuals(
    scaled: Scaled, monitor: Monitor, finished: bool, roundings: float | None
) -> tuple[bool, list[str]]:
    """Whether residuals that stayed above their limits leave the point optimal, and the warning."""
    point, found, doubt, settings = (
        monitor.best_point(),
        monitor.best_residuals(),
        monitor.doubt,
        monitor.settings,
    )
    if doubt:
        if doubt.contradiction or found.excess(settings) > 1:
            return False, [doubt.warning()]
        if roundings is not None and not Backward(scaled, point).explained():
            return False, [roughness(roundings)]
        return True, [doubt.warning()]
    short = found.relative[found.relative > FAR_SHORT * monitor.limits]
    if not (finished and len(short)):
        return True, []
    # Rounding explains these residuals, but that does not make them harmless.
    harmless = error_estimate(scaled, point, found, monitor.limits) <= settings.gap_tolerance
    return harmless, [shortfall(short.max())]
