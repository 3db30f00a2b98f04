"""When a problem gets the exact check, and what its outcome does to the answer."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import usable_memory
from dba_cli.formats.terms import Prox
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer
from dba_cli.solver.result import Status

if TYPE_CHECKING:
    from dba_cli.solver.exact.brackets import Bracket

UPDATES_BETWEEN_LOOKS = 5e3  # at the clock
WIDE_RANGE = 1e3  # Scaled entries that span more may hide a wrong objective behind small residuals.
BYTES_PER_ENTRY = 4_000
SLIGHT = 1e-2  # as a share of the error that `optimal` allows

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


def _obstacle(model: Model) -> str | None:
    """Say why the problem cannot be checked, if it cannot."""
    stages = model.problem.stages
    if model.problem.is_integer:
        return "the problem has integer columns, which --relax would drop"
    if model.comm.shard.size > 1 or model.source.generated:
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


def refuse_if_impossible(model: Model) -> None:
    if model.settings.exact == "on" and (reason := _obstacle(model)):
        raise InputError(f"there is no exact check when {reason}", remedy="Use --exact auto.")


def _is_due(model: Model, answer: Answer) -> bool:
    settings, entries = model.settings, model.entries
    if answer.certificate and not any(part.y.any() for part in answer.certificate.point):
        return False  # Bounds that cross need no arithmetic.
    if settings.exact != "auto":
        return settings.exact == "on"
    if settings.stop == "paper" or entries > settings.tuning.suspect_entries or _obstacle(model):
        return False
    return (
        entries <= settings.tuning.exact_entries
        or answer.status is Status.NUMERICAL_ERROR
        or model.scaled.coefficient_range > WIDE_RANGE
    )


def reviewed(model: Model, answer: Answer, log: Log) -> Answer:
    """Confirm an answer, or replace it. With `--exact on`, none is optimal without a proof."""
    if answer.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.NUMERICAL_ERROR) or not _is_due(
        model, answer
    ):
        return answer
    log.begin("exact")
    found = _Review(model, answer, log).run()
    if found.point is not answer.point:
        log.note(found.residuals)
    if model.settings.exact == "on" and found.status is Status.OPTIMAL and found.exact_bounds is None:
        return found.warned(UNDECIDED)._replace(status=log.cut_short() or Status.NUMERICAL_ERROR)
    return found


class _OutOfBudget(Exception):
    """The work, the time or the user's patience has run out."""


class _Review:
    def __init__(self, model: Model, answer: Answer, log: Log) -> None:
        self.model, self.answer, self.log, self.settings = model, answer, log, model.settings
        self.left = (
            math.inf
            if model.settings.exact == "on"
            else model.settings.tuning.exact_updates * (model.entries + 100.0)
        )
        self.unseen = UPDATES_BETWEEN_LOOKS  # updates since the last look at the clock
        self.claim = answer.residuals.value if answer.status is Status.OPTIMAL else None

    def run(self) -> Answer:
        from dba_cli.solver.exact.brackets import brackets
        from dba_cli.solver.exact.program import RationalProgram
        from dba_cli.solver.exact.proofs import finding_of
        from dba_cli.solver.exact.simplex import NoExactOptimum

        answer = reviewed = self.answer
        slight = SLIGHT * self.settings.allowed_error(self.claim or 0.0)
        try:
            program = RationalProgram(self.model.scaled, answer.point, slight, self._spend)
            for bracket in brackets(program, slight):
                reviewed = self._weigh(bracket) or reviewed
                if reviewed.status is Status.OPTIMAL and reviewed is not answer:
                    break
        except NoExactOptimum as error:
            if finding := finding_of(self.model, program, error):
                return answer._replace(status=finding.status, certificate=finding.certificate, warnings=())
        except (_OutOfBudget, OverflowError, MemoryError):  # An optimum may have numbers beyond any double.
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
        passes = found.by_rule(self.settings) <= 1 and proved(found.value)
        proof = answer._replace(status=Status.OPTIMAL, warnings=(), exact_bounds=bounds, certificate=None)
        exact = proof._replace(point=bracket.point, residuals=found)
        if claim is not None and proved(claim):
            return exact if passes and not bracket.gap else proof
        sensitive = [SENSITIVE.format(bracket.rounding)] if bracket.rounding > allowed / 2 else []
        if claim is not None and low - allowed <= claim <= high + allowed:
            return answer.warned(*sensitive) if sensitive else None
        if claim is not None and max(low - claim, claim - high) <= allowed + bracket.last_digits:
            return answer.warned(LAST_DIGITS.format((low + high) / 2))
        exact = exact if claim is None else exact.warned(DECEIVED.format(claim))
        if passes:
            return exact
        failed = exact._replace(status=Status.NUMERICAL_ERROR, exact_bounds=None if sensitive else bounds)
        return failed.warned(*(sensitive or [UNROUNDABLE]))

    def _spend(self, updates: float) -> None:
        self.left, self.unseen = self.left - updates, self.unseen + updates
        if self.unseen >= UPDATES_BETWEEN_LOOKS:
            self.unseen = 0.0
            if self.left < 0 or self.log.cut_short():
                raise _OutOfBudget
