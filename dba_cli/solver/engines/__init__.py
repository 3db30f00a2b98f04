"""The methods that search for an optimum. They report their points to a monitor, and know nothing of checks."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Protocol

from dba_cli.formats.problem import Point, Problem
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Start

InnerSolve = Callable[[Problem, float], Point]  # the best point of a derived problem, at a tolerance


class Outcome(Enum):
    FINISHED = auto()  # the monitor has ended the search: at the target, or at a limit
    STALLED = auto()  # there may be no optimum; the engine goes on if it is asked for its next outcome
    HAND_OVER = auto()  # the next engine should go on from the best point
    DIVERGED = auto()  # its numbers have overflowed


class Engine(Protocol):
    def obstacle(self, model: Model) -> str | None:
        """Why it cannot run on this model, if it cannot."""

    def run(self, model: Model, start: Start | None, target: Target, monitor: Monitor) -> Iterator[Outcome]:
        """Any number of stalls, and then one of the other outcomes."""
