"""What floating point can say of a run's best point: its status, and the warnings that go with it."""

from dba_cli.solver.backward import Backward
from dba_cli.solver.doubt import CHAIN_LOST, FAR_SHORT, UNCHECKED, error_estimate, roughness, shortfall
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Answer, Status
from dba_cli.solver.scaling import Scaled
from formats.problem import Point


def verdict(
    scaled: Scaled, monitor: Monitor, status: Status, point: Point, finished: bool, chain_lost: bool
) -> Answer:
    """An `optimal` may still be withheld here. `finished` says that the interior-point method had its turn."""
    found, doubt, settings = monitor.confirmed or monitor.kkt.evaluate(point), monitor.doubt, monitor.settings
    if status is not Status.OPTIMAL:
        return Answer(status, point, found, [doubt.warning()] if doubt else [])
    roundings = monitor.roundings(point).max() if monitor.roundings else None
    answer = Answer(status, point, found, [], stable=roundings is not None and roundings <= 1)
    if not finished and (found.relative > monitor.limits).any() and not monitor.can_check():
        return answer._replace(doubts=[UNCHECKED])
    if chain_lost:
        return answer._replace(status=Status.NUMERICAL_ERROR, doubts=[CHAIN_LOST])
    if doubt:
        if doubt.contradiction or found.excess(settings) > 1:
            return answer._replace(status=Status.NUMERICAL_ERROR, doubts=[doubt.warning()])
        if roundings is not None and not Backward(scaled, point).explained():
            return answer._replace(status=Status.NUMERICAL_ERROR, doubts=[roughness(roundings)])
        return answer._replace(doubts=[doubt.warning()])
    short = found.relative[found.relative > FAR_SHORT * monitor.limits]
    if not (finished and len(short)):
        return answer
    # Rounding explains these residuals, but that does not make them harmless.
    harmless = error_estimate(scaled, point, found, monitor.limits) <= settings.gap_tolerance
    return answer._replace(
        status=status if harmless else Status.NUMERICAL_ERROR, doubts=[shortfall(short.max())]
    )
