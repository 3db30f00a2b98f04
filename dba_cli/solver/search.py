"""The one loop that runs engines."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from dba_cli.solver.engines import Engine, Outcome
from dba_cli.solver.linsys.choice import Choice
from dba_cli.solver.monitor import BaseMonitor
from dba_cli.solver.result import Start

SHORT_OF_MEMORY = "the finishing phase does not fit in memory, so sGS-ADMM went on alone"


class Turn(NamedTuple):
    engine: Engine[Any]
    choice: Choice  # how the report describes it
    last_resort: bool = False  # then it is left out if some point passes the tests
    optional: bool = False  # whether the search can go on without it, should it be refused memory


def search(
    turns: Sequence[Turn], monitor: BaseMonitor, start: Start | None, ends_at_stall: Callable[[Turn], bool]
) -> bool:
    """Run the engines in turn until one of them ends the search. Returns False if they all hand over."""
    log = monitor.log
    log.choice = turns[0].choice
    if start and monitor.start_from(start):
        return True
    for turn in turns:
        if turn.last_resort and monitor.passes_tests:
            break
        log.choice = turn.choice
        for outcome in _outcomes(turn, monitor):
            if outcome in (Outcome.STALLED, Outcome.DIVERGED) and ends_at_stall(turn):
                return True
            if outcome is Outcome.FINISHED or monitor.at_limit():
                return True
    return monitor.passes_tests


def _outcomes(turn: Turn, monitor: BaseMonitor) -> Iterator[Outcome]:
    try:
        yield from turn.engine.run(monitor)
    except MemoryError:
        if not turn.optional or monitor.log.comm.shard.size > 1:  # ranks could not agree to go on
            raise
        monitor.log.warn(SHORT_OF_MEMORY)
