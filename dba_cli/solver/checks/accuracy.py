"""What residuals that stayed above their target mean for the answer."""

import numpy as np

from dba_cli.solver.checks import Accept, Budget, Reject, Verdict
from dba_cli.solver.model.backward import Backward
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import WIDE_RANGE
from dba_cli.solver.monitor import Answer
from dba_cli.solver.result import Status

PLAIN_ROUNDING = 1e-13
CLEARLY_BETTER = 0.1
RIVAL_GAP = 1e-2
FAR_SHORT = 1e3  # a point that rounding keeps this many times above its limits gets a warning
AMPLIFIED = (
    "and the matrix may amplify that in the objective; "
    "look for very small entries, and for rounded numbers in redundant rows or columns"
)
UNCHECKED = (
    "the coefficient range is wide, and the checks for that need all scenarios in memory; try a sample too"
)
UNREFINED = (
    "the coefficient range is wide, so the matrix may amplify the residuals in the objective; "
    "--finish on reduces them, and --exact on proves the objective"
)


def check_accuracy(model: Model, answer: Answer, budget: Budget) -> Verdict:
    if answer.status is not Status.OPTIMAL:
        return Accept()
    errors, target = answer.residuals.relative, answer.target
    if answer.rivals:
        budget.note_trouble()
        return _missed_target(model, answer)
    if len(short := errors[errors > FAR_SHORT * target.limits]):
        # The engine has put these down to rounding, but that does not make them harmless.
        budget.note_trouble()
        harmless = _objective_error(model, answer) <= model.settings.gap_tolerance
        warning = _shortfall(short.max())
        return Accept(warning) if harmless else Reject(warning)
    wide = model.scaled.coefficient_range > WIDE_RANGE and not model.nonsmooth
    return Accept(
        UNREFINED if wide and target.roundings == np.inf and errors.max() > PLAIN_ROUNDING else None
    )


def admit_unchecked(model: Model, answer: Answer, budget: Budget) -> Verdict:
    """The only check of generated scenarios, since the others need them all in memory."""
    doubtful = answer.target.roundings < np.inf or (answer.residuals.relative > answer.target.limits).any()
    return Accept(UNCHECKED if doubtful and answer.status is Status.OPTIMAL else None)


def _missed_target(model: Model, answer: Answer) -> Verdict:
    found = answer.residuals
    if rival := _contradiction(model, answer):
        return Reject(
            f"the problem is too ill-conditioned: one nearly optimal point has the objective "
            f"{found.value:.6g} and another {rival.value:.6g}; look for very small matrix entries"
        )
    warning = _shortfall(found.relative[np.argmax(found.relative / answer.target.limits)])
    if found.excess(model.settings) > 1:
        return Reject(warning)
    if (
        answer.target.roundings < np.inf
        and not (backward := Backward(model.scaled, answer.point, model.team)).explained()
    ):
        worst = backward.roundings().max()
        return Reject(f"an equation's residual fell only to {worst:.2g} times its rounding, {AMPLIFIED}")
    return Accept(warning)


def _contradiction(model: Model, answer: Answer) -> Residuals | None:
    """A nearly optimal point that is clearly better where the answer is weak, and rules out its objective."""
    found, rivals = answer.residuals, [rival for rival in answer.rivals if rival.gap <= RIVAL_GAP]
    multiples, allowed = found.relative / answer.target.limits, model.settings.allowed_error(found.value)
    # The sides above their limits, or the worse one: a standing residual misses the target below its limit too.
    for side in np.flatnonzero(multiples >= min(multiples.max(), 1.0)):
        rival = min(rivals, key=lambda other: other.relative[side], default=found)
        low, high = sorted((rival.value, rival.dual_value))
        agrees = low - allowed <= found.value <= high + allowed
        if rival.relative[side] < CLEARLY_BETTER * found.relative[side] and not agrees:
            return rival
    return None


def _objective_error(model: Model, answer: Answer) -> float:
    """Relative, if the residuals above their limits met the largest y or x."""
    found, stages = answer.residuals, model.scaled.from_user(answer.point)
    largest = np.max([[np.abs(part).max(initial=0.0) for part in (s.y, s.x)] for s in stages], axis=0)
    error = np.where(found.relative > answer.target.limits, found.relative, 0.0) @ model.comm.max(largest)
    return float(error * model.scaled.first.objective / (1 + abs(found.value)))


def _shortfall(error: float) -> str:
    return f"the relative residuals fell only to {error:.0e}, {AMPLIFIED}"
