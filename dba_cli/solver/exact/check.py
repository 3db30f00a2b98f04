"""When a problem gets the exact check, and what its outcome does to the answer."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import physical_memory
from dba_cli.formats.terms import Prox
from dba_cli.solver.doubt import beyond_limits
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Answer, Status
from dba_cli.solver.scaling import Scaled

if TYPE_CHECKING:
    from dba_cli.solver.exact.brackets import Bracket

# The work that `auto` may spend, in updates of short tableau entries. A million take about a second.
ROUTINE_WORK = 4e5
WILD_WORK = 4e6  # if the matrix is very unequal, and rounding leaves room to err
DOUBTED_WORK = 4e7  # if the residuals themselves raise a doubt
WORK_PER_ENTRY = 120  # of the extensive form; few problems need more
BYTES_PER_ENTRY = 4_000
WORK_BETWEEN_LOOKS = 2e4  # at the clock
SLIGHT = 1e-2  # as a share of the error that `optimal` allows

UNPROVED = "the problem looks ill-conditioned, and its objective is not proved; --exact on tries that, slowly"
UNDECIDED = "the exact check reached no verdict"
DECEIVED = (
    "the problem is ill-conditioned: a point with the objective {:.6g} passes the tests, "
    "but the exact check refutes it"
)
SENSITIVE = (
    "the rounding in the data alone may move the optimum by {:.1g}; look for very small matrix entries"
)
LAST_DIGITS = (
    "taken to their last digit, the matrix entries give an optimum near {:.6g}; "
    "look for rounded numbers in redundant rows or columns"
)
UNROUNDABLE = (
    "the exact check bounds the optimum, but its point fails the tests in double precision; "
    "look for very small matrix entries"
)


class Unfinished(Exception):
    """The work, the time or the user's patience ran out."""


def entries(scaled: Scaled) -> int:
    """The extensive form's matrix entries and columns."""
    return sum(s.count * (len(s.matrix.rows) + len(s.coupling.rows) + s.n) for s in scaled.problem.stages)


def obstacle(scaled: Scaled) -> str | None:
    """Why the problem cannot be checked, if it cannot."""
    stages = scaled.problem.stages
    if scaled.comm.shard.size > 1:
        return "the scenarios are spread over several processes"
    if any(stage.cones for stage in stages):
        return "the problem has cones"
    if any(isinstance(stage.term, Prox) for stage in stages):
        return "θ is given by its own prox"
    if not all(stage.diagonal_quadratic for stage in stages):
        return "Q is not diagonal"
    if entries(scaled) * BYTES_PER_ENTRY > physical_memory():
        return "the problem would not fit in memory as rational numbers"
    return None


class ExactCheck:
    def __init__(self, scaled: Scaled, monitor: Monitor) -> None:
        self.scaled, self.monitor, self.settings = scaled, monitor, monitor.settings
        self.forced, reason = self.settings.exact == "on", obstacle(scaled)
        if reason and self.forced:
            raise InputError(f"there is no exact check when {reason}", remedy="Use --exact auto.")
        self.available = self.settings.exact != "off" and reason is None
        self.allowance = self.spent = self.next_look = 0.0

    def review(self, answer: Answer) -> Answer:
        """Confirm an answer, or replace it. A forced check lets no answer be optimal without a proof."""
        if not (self.available and answer.status in (Status.OPTIMAL, Status.NUMERICAL_ERROR)):
            return answer
        assert answer.found is not None
        monitor, reviewed, self.allowance = self.monitor, answer, self._allowance(answer)
        routine, suspect = self.allowance == ROUTINE_WORK, self.allowance >= DOUBTED_WORK
        if entries(self.scaled) * WORK_PER_ENTRY <= self.allowance:
            monitor.begin("exact")
            if not routine:
                monitor.log(answer.found)  # it may take a while
            reviewed = self._run(answer)
            monitor.end_phase()
            if reviewed.found and reviewed.point is not answer.point:
                monitor.log(reviewed.found)
            elif routine:
                monitor.phases.pop()  # it was brief, and had no part in the answer
        if reviewed is answer and suspect:
            reviewed = answer._replace(doubts=[*answer.doubts, UNDECIDED if self.forced else UNPROVED])
        if self.forced and reviewed.status is Status.OPTIMAL and reviewed.exact_bounds is None:
            return reviewed._replace(status=monitor.cut_short() or Status.NUMERICAL_ERROR)
        return reviewed

    def _allowance(self, answer: Answer) -> float:
        assert answer.found is not None
        if self.forced:
            return math.inf
        if answer.doubts or answer.status is not Status.OPTIMAL:
            return DOUBTED_WORK
        if not beyond_limits(self.scaled, answer.found):
            return ROUTINE_WORK
        return WILD_WORK if answer.stable else DOUBTED_WORK

    def _run(self, answer: Answer) -> Answer:
        from dba_cli.solver.exact.brackets import brackets
        from dba_cli.solver.exact.program import Program
        from dba_cli.solver.exact.simplex import NoOptimum

        assert answer.found is not None
        claim = answer.found.value if answer.found.excess(self.settings) <= 1 else None
        reviewed, slight = answer, SLIGHT * self.settings.allowed_error(claim or 0.0)
        try:
            for bracket in brackets(Program(self.scaled, answer.point, slight, self._spend), slight):
                reviewed = self._weigh(answer, claim, bracket) or reviewed
                if reviewed.status is not Status.OPTIMAL:
                    self.allowance = max(self.allowance, DOUBTED_WORK)
                elif reviewed is not answer:
                    break
        except NoOptimum as finding:
            doubt = f"in exact arithmetic the problem is {finding}"
            doubt += ", though a point passes the tests; look for rounded numbers" * (claim is not None)
            return answer._replace(doubts=[*answer.doubts, doubt])
        except (Unfinished, OverflowError):  # the latter if the optimum has numbers beyond any double
            pass
        return reviewed

    def _weigh(self, answer: Answer, claim: float | None, bracket: Bracket) -> Answer | None:
        """`claim` is the objective of a point that passes the tests. None if the bracket cannot decide on it."""
        low, high = sorted(map(self.scaled.problem.objective, (bracket.value - bracket.gap, bracket.value)))
        bounds = [float(low - bracket.rounding), float(high + bracket.rounding)]
        allowed = self.settings.allowed_error(min(abs(low), abs(high)))

        def proved(objective: float) -> bool:
            return all(abs(objective - bound) <= allowed for bound in bounds)

        if claim is not None and proved(claim):
            return Answer(Status.OPTIMAL, answer.point, answer.found, [], bounds)
        sensitive = [SENSITIVE.format(bracket.rounding)] if bracket.rounding > allowed / 2 else []
        if claim is not None and low - allowed <= claim <= high + allowed:
            return answer._replace(doubts=answer.doubts + sensitive) if sensitive else None
        if claim is not None and max(low - claim, claim - high) <= allowed + bracket.last_digits:
            return answer._replace(doubts=[*answer.doubts, LAST_DIGITS.format((low + high) / 2)])
        found = self.monitor.kkt.evaluate(bracket.point)
        doubts = [] if claim is None else [DECEIVED.format(claim)]
        if found.excess(self.settings) <= 1 and proved(found.value):
            return Answer(Status.OPTIMAL, bracket.point, found, doubts, bounds)
        if sensitive:
            return Answer(Status.NUMERICAL_ERROR, bracket.point, found, doubts + sensitive)
        return Answer(Status.NUMERICAL_ERROR, bracket.point, found, [*doubts, UNROUNDABLE], bounds)

    def _spend(self, work: float) -> None:
        self.spent += work
        if self.spent >= self.next_look:
            self.next_look = self.spent + WORK_BETWEEN_LOOKS
            if self.spent > self.allowance or self.monitor.cut_short():
                raise Unfinished
