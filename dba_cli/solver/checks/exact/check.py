"""When a problem gets the exact check, and what its outcome does to the answer."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dba_cli.formats.machine import usable_memory
from dba_cli.formats.terms import Prox
from dba_cli.solver.checks import Accept, Budget, OutOfBudget, Replace, Verdict
from dba_cli.solver.costs import RATIONAL_UPDATE
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer
from dba_cli.solver.result import Status

if TYPE_CHECKING:
    from dba_cli.solver.checks.exact.brackets import Bracket

UPDATES_PER_ENTRY = 120  # of the extensive form; few problems need more
UPDATES_BETWEEN_LOOKS = 5e3  # at the budget
BYTES_PER_ENTRY = 4_000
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


def obstacle(model: Model) -> str | None:
    """Why the problem cannot be checked, if it cannot."""
    stages = model.problem.stages
    if model.comm.shard.size > 1:
        return "the scenarios are split over several processes"
    if any(stage.cones for stage in stages):
        return "the problem has cones"
    if any(isinstance(stage.term, Prox) for stage in stages):
        return "θ is given by its own prox"
    if not all(stage.diagonal_quadratic for stage in stages):
        return "Q is not diagonal"
    if model.entries * BYTES_PER_ENTRY > usable_memory():
        return "the problem would not fit in memory as rational numbers"
    return None


def check_exactly(model: Model, answer: Answer, budget: Budget) -> Verdict:
    """Confirm an answer, or replace it. With `--exact on`, none is optimal without a proof."""
    asked, reviewed = model.settings.exact == "on", answer
    if answer.status not in (Status.OPTIMAL, Status.NUMERICAL_ERROR):
        return Accept()
    suspect = budget.trouble and bool(
        answer.warnings or answer.status is not Status.OPTIMAL
    )  # and not settled since
    room = budget.left if suspect else min(budget.left, budget.routine)
    if asked or RATIONAL_UPDATE * UPDATES_PER_ENTRY * model.entries <= room:
        reviewed = _Review(model, answer, budget).run()
    if reviewed is answer and (asked or suspect):
        reviewed = answer.warned(UNDECIDED if asked else UNPROVED)
    if asked and reviewed.status is Status.OPTIMAL and reviewed.exact_bounds is None:
        reviewed = reviewed._replace(status=budget.log.cut_short() or Status.NUMERICAL_ERROR)
    return Replace(reviewed)


class _Review:
    def __init__(self, model: Model, answer: Answer, budget: Budget) -> None:
        self.model, self.answer, self.budget, self.settings = model, answer, budget, model.settings
        self.asked, self.updates = model.settings.exact == "on", 0.0
        # The objective, if the point passes the tests.
        self.claim = answer.residuals.value if answer.residuals.excess(model.settings) <= 1 else None

    def run(self) -> Answer:
        from dba_cli.solver.checks.exact.brackets import brackets
        from dba_cli.solver.checks.exact.farkas import farkas_certificate
        from dba_cli.solver.checks.exact.program import RationalProgram
        from dba_cli.solver.checks.exact.simplex import NoExactOptimum

        answer = reviewed = self.answer
        slight = SLIGHT * self.settings.allowed_error(self.claim or 0.0)
        try:
            self._look()
            program = RationalProgram(self.model.scaled, answer.point, slight, self._spend)
            for bracket in brackets(program, slight):
                reviewed = self._weigh(bracket) or reviewed
                if reviewed.status is not Status.OPTIMAL:
                    self.budget.note_trouble()
                elif reviewed is not answer:
                    break
        except NoExactOptimum as finding:
            if certificate := farkas_certificate(self.model, program, finding):
                return answer._replace(status=Status.INFEASIBLE, certificate=certificate, warnings=())
            remark = ", though a point passes the tests; look for rounded numbers" * (self.claim is not None)
            return answer.warned(f"in exact arithmetic the problem is {finding}{remark}")
        except (OutOfBudget, OverflowError):  # the latter if the optimum has numbers beyond any double
            pass
        return reviewed

    def _weigh(self, bracket: Bracket) -> Answer | None:
        """The answer as this bracket leaves it, or None if the bracket cannot decide on the claim."""
        answer, claim = self.answer, self.claim
        low, high = sorted(map(self.model.problem.objective, (bracket.value - bracket.gap, bracket.value)))
        bounds = [float(low - bracket.rounding), float(high + bracket.rounding)]
        allowed = self.settings.allowed_error(min(abs(low), abs(high)))

        def proved(objective: float) -> bool:
            return all(abs(objective - bound) <= allowed for bound in bounds)

        found = self.model.confirm(bracket.point)
        passes = found.excess(self.settings) <= 1 and proved(found.value)
        proof = answer._replace(status=Status.OPTIMAL, warnings=(), exact_bounds=bounds)
        exact = proof._replace(point=bracket.point, residuals=found)
        if claim is not None and proved(claim):
            return exact if passes and not bracket.gap else proof
        sensitive = [SENSITIVE.format(bracket.rounding)] if bracket.rounding > allowed / 2 else []
        if claim is not None and low - allowed <= claim <= high + allowed:
            return answer.warned(*sensitive) if sensitive else None
        if claim is not None and max(low - claim, claim - high) <= allowed + bracket.last_digits:
            return answer.warned(LAST_DIGITS.format((low + high) / 2))
        self.budget.show("exact", answer)
        exact = exact if claim is None else exact.warned(DECEIVED.format(claim))
        if passes:
            return exact
        failed = exact._replace(status=Status.NUMERICAL_ERROR, exact_bounds=None if sensitive else bounds)
        return failed.warned(*(sensitive or [UNROUNDABLE]))

    def _spend(self, updates: float) -> None:
        self.updates += updates
        if self.updates >= UPDATES_BETWEEN_LOOKS:
            self._look()

    def _look(self) -> None:
        if self.asked or self.budget.trouble:
            self.budget.show("exact", self.answer)
        work, self.updates = RATIONAL_UPDATE * self.updates, 0.0
        self.budget.spend(work, self.asked)
