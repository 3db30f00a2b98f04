"""When a problem gets the exact check, and what its outcome does to the answer."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Answer, Status
from dba_cli.solver.scaling import Scaled
from formats.errors import InputError
from formats.terms import Prox

if TYPE_CHECKING:
    from dba_cli.solver.exact.program import Bracket

# The work that `auto` may spend, in updates of short tableau entries. A million take about a second.
ROUTINE_WORK = 4e5
DOUBTED_WORK = 4e6
WORK_PER_ENTRY = 120  # of the extensive form; few problems need more
WORK_BETWEEN_LOOKS = 2e4  # at the clock
FIRST_GAP = 1e-2  # of a QP's bracket, as a share of the error that `optimal` allows

DECEIVED = (
    "the problem is ill-conditioned: a point with the objective {:.6g} passes the tests, "
    "but the exact check refutes it"
)
SENSITIVE = (
    "the rounding in the data alone may move the optimum by {:.1g}; look for very small matrix entries"
)
UNROUNDABLE = (
    "the exact check bounds the optimum, but its point fails the tests in double precision; "
    "look for very small matrix entries"
)


class Unfinished(Exception):
    """The work, the time or the user's patience ran out."""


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
        """Confirm an answer, or replace it."""
        monitor, optimal = self.monitor, answer.status is Status.OPTIMAL
        if not (self.available and (optimal or answer.status is Status.NUMERICAL_ERROR)):
            return answer
        routine = optimal and not answer.doubts
        self.allowance = math.inf if self.forced else ROUTINE_WORK if routine else DOUBTED_WORK
        stages = self.scaled.problem.stages
        entries = sum(s.count * (len(s.matrix.rows) + len(s.coupling.rows) + s.n) for s in stages)
        if entries * WORK_PER_ENTRY > self.allowance:
            return answer
        monitor.begin("exact")
        reviewed = self._run(answer)
        monitor.end_phase()
        if not self.forced and reviewed.status is answer.status and reviewed.point is answer.point:
            monitor.phases.pop()  # it had no part in the answer
        return reviewed

    def _run(self, answer: Answer) -> Answer:
        from dba_cli.solver.exact.program import Program
        from dba_cli.solver.exact.simplex import NoOptimum

        assert answer.found is not None
        claim = answer.found.value if answer.found.excess(self.settings) <= 1 else None
        reviewed, first_gap = answer, FIRST_GAP * self.settings.allowed_error(claim or 0.0)
        try:
            for bracket in Program(self.scaled, answer.point, self._spend).brackets(first_gap):
                reviewed = self._weigh(answer, claim, bracket) or reviewed
                if reviewed.exact_bounds and reviewed.status is Status.OPTIMAL:
                    break
        except NoOptimum as finding:
            doubt = f"in exact arithmetic the problem is {finding}"
            doubt += ", though a point passes the tests; look for rounded numbers" * (claim is not None)
            return answer._replace(doubts=[*answer.doubts, doubt])
        except (Unfinished, OverflowError):  # the latter if the optimum has numbers beyond any double
            pass
        if self.forced and reviewed is answer:
            return answer._replace(doubts=[*answer.doubts, "the exact check reached no verdict"])
        return reviewed

    def _weigh(self, answer: Answer, claim: float | None, bracket: Bracket) -> Answer | None:
        """`claim` is the objective of a point that passes the tests. None if the bracket cannot decide on it."""
        low, high = sorted(map(self.scaled.problem.objective, (bracket.value - bracket.gap, bracket.value)))
        bounds = [low - bracket.rounding, high + bracket.rounding]
        allowed = self.settings.allowed_error(min(abs(low), abs(high)))

        def proved(objective: float) -> bool:
            return all(abs(objective - bound) <= allowed for bound in bounds)

        if claim is not None and proved(claim):
            return Answer(Status.OPTIMAL, answer.point, answer.found, [], bounds)
        if claim is not None and low - allowed <= claim <= high + allowed:
            return None
        found = self.monitor.kkt.evaluate(bracket.point)
        doubts = [] if claim is None else [DECEIVED.format(claim)]
        if bracket.rounding > allowed:
            doubts.append(SENSITIVE.format(bracket.rounding))
            return Answer(Status.NUMERICAL_ERROR, bracket.point, found, doubts)
        if found.excess(self.settings) <= 1 and proved(found.value):
            return Answer(Status.OPTIMAL, bracket.point, found, doubts, bounds)
        return Answer(Status.NUMERICAL_ERROR, bracket.point, found, [*doubts, UNROUNDABLE], bounds)

    def _spend(self, work: float) -> None:
        self.spent += work
        if self.spent >= self.next_look:
            self.next_look = self.spent + WORK_BETWEEN_LOOKS
            monitor = self.monitor
            if self.spent > self.allowance or monitor.hooks.stop.is_set() or monitor.time_left() <= 0:
                raise Unfinished
