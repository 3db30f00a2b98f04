"""What the interior-point method does next, from what its last steps did to the residuals."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from dba_cli.formats.varying import Floats, Mask

LONG_STEP, SHORT_STEP = 0.9, 0.1
SHORT_STEPS, MOST_WIDENINGS = 3, 3
FAR_FROM_FEASIBLE = 1e-2  # what the residuals are worth, as a share of the objective
PLUNGE = 0.03  # a residual that falls to this share in one step needs no more digits
STANDING_NOISE = 1e-7  # the regularisation leaves this much in any problem
NEAR_FEASIBLE = 1e-5  # further off, there may be no feasible point, and more digits would only cost time


class Mode(Enum):
    OPTIMALITY = auto()  # a predictor-corrector step, which lowers μ
    FEASIBILITY = auto()  # a step that removes the residuals and leaves μ alone


class Sides:
    """The state of the primal and of the dual residual. Each mask has an entry for both."""

    def __init__(self, limits: Floats) -> None:
        self.limits, self.noise = limits, np.minimum(limits, STANDING_NOISE)
        self.errors = np.full(2, np.inf)
        self.long = self.falling = self.plunging = self.standing = self.stood = np.zeros(2, bool)

    def note(self, errors: Floats, steps: tuple[float, float]) -> None:
        self.long, self.falling = np.greater(steps, LONG_STEP), errors < self.errors / 2
        self.plunging = errors < PLUNGE * self.errors
        self.errors, self.stood = errors, self.standing
        # A long step that leaves a residual standing means that the regularisation hides a direction.
        self.standing = self.long & ~self.falling & (errors > self.noise)

    def missed(self, passes_tests: bool, rounding: Callable[[], Floats]) -> Mask:
        """The sides that need more work. One that has stopped falling may be excused by its rounding."""
        missed = self.standing | (self.errors > self.limits)
        if (missed & ~self.falling).any() and (self.standing.any() or passes_tests):
            missed &= self.falling | (self.errors > self.noise + rounding())
        return missed

    def stuck(self, missed: Mask, mode: Mode, passes_tests: bool) -> int | None:
        """If a side needs more digits, the one that is further from its limit."""
        if mode is Mode.FEASIBILITY:
            unmoved = self.long & ~self.plunging
        else:  # with a point that passes, a feasibility step in doubles comes first
            unmoved = self.standing & self.stood & (not passes_tests)
        stuck = missed & unmoved & (self.errors.max() < NEAR_FEASIBLE)
        return int(np.argmax(missed * self.errors / self.limits)) if stuck.any() else None

    def next_mode(self, mode: Mode, passes_tests: bool, missed: Mask, more_digits: bool) -> Mode:
        """Once the tests hold, feasibility steps go on for as long as they help, and else take turns."""
        helping = bool((self.falling & missed).any()) or more_digits
        return Mode.FEASIBILITY if passes_tests and (helping or mode is Mode.OPTIMALITY) else Mode.OPTIMALITY


class Cramp:
    """Notices a start that is far smaller than the solution: steps stay short while the residuals dominate."""

    def __init__(self) -> None:
        self.short = self.widenings = 0

    def needs_room(self, steps: tuple[float, float], priced_residuals: float) -> bool:
        self.short = self.short + 1 if min(steps) < SHORT_STEP and priced_residuals > FAR_FROM_FEASIBLE else 0
        if self.short < SHORT_STEPS or self.widenings == MOST_WIDENINGS:
            return False
        self.short, self.widenings = 0, self.widenings + 1
        return True


class Headway:
    """Counts the iterations since some error that still matters fell."""

    def __init__(self) -> None:
        self.least: Floats | float = math.inf
        self.idle = 0

    def note(self, iterations: int, *multiples_of_tolerance: float) -> None:
        errors = np.maximum(multiples_of_tolerance, 1.0)
        fell = errors < 0.7 * self.least
        self.least, self.idle = (
            np.where(fell, errors, self.least),
            0 if fell.any() else self.idle + iterations,
        )
