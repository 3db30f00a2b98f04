"""What is asked of an answer after its search. A check does not care which engine ran."""

from collections.abc import Callable
from typing import NamedTuple

from dba_cli.solver.costs import SECOND
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Answer

SHARE = 0.1  # of the solve's work
LEAST_WORK = 0.1 * SECOND
TROUBLE_WORK = 8 * SECOND  # after a real sign of trouble


class Accept(NamedTuple):
    warning: str | None = None


class Tighten(NamedTuple):
    """Search again from this point."""

    target: Target


class Replace(NamedTuple):
    answer: Answer


class Reject(NamedTuple):
    warning: str


Verdict = Accept | Tighten | Replace | Reject


class OutOfBudget(Exception):
    """The work, the time or the user's patience ran out."""


class Budget:
    """What the checks may spend together, unless the user has asked for them."""

    def __init__(self, log: Log) -> None:
        self.log, self.trouble = log, False
        self.left = self.routine = max(LEAST_WORK, SHARE * log.work)

    def note_trouble(self) -> None:
        """A real sign of trouble lets the checks go on."""
        if not self.trouble:
            self.left, self.trouble = max(self.left, TROUBLE_WORK), True

    def spend(self, work: float, asked: bool = False) -> None:
        self.left -= 0.0 if asked else work
        if (self.left < 0 and not asked) or self.log.cut_short():
            raise OutOfBudget

    def show(self, phase: str, answer: Answer) -> None:
        """A check that may take a while does so under its own name."""
        if self.log.phases[-1].name != phase:
            self.log.begin(phase)
            self.log.note(answer.residuals)


Check = Callable[[Model, Answer, Budget], Verdict]
