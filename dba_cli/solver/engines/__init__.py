"""The methods that search for an optimum. They report their points to a monitor, and know nothing of checks."""

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Protocol, TypeVar

from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer, BaseMonitor

InnerSolve = Callable[[Model, Log], Answer]  # solves a derived problem within the log's run
AnyMonitor = TypeVar("AnyMonitor", bound=BaseMonitor, contravariant=True)


class Outcome(Enum):
    FINISHED = auto()  # the monitor has ended the search: with a verdict, or at a limit
    STALLED = auto()  # there may be no optimum; the engine goes on if it is asked for its next outcome
    HAND_OVER = auto()  # the next engine should go on from the best point
    DIVERGED = auto()  # its numbers have overflowed


class Engine(Protocol[AnyMonitor]):
    def run(self, monitor: AnyMonitor) -> Iterator[Outcome]:
        """Go on from the monitor's best point. Yields any number of stalls, and then one of the other outcomes."""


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
