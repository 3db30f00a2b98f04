"""When a point that passes the tests is still not believed.

The objective's error is the rows' residual times a true multiplier, and y shows only the multiplier of the
rows as far as they hold. Where entries differ widely, the true one can be millions of times larger.
"""

import math

from dba_cli.solver.kkt import Residuals
from dba_cli.solver.settings import Settings

# Unequal entries amplify an error along a chain of rows. Fitted to random LPs whose optima are known exactly.
HARMLESS_SPREAD = 5.0
CHAIN = 4
MOST_AMPLIFIED = 1e8
LEAST_ROW_LIMIT = 1e-12
CLEARLY_BETTER = 0.1


def row_limit(spread: float, settings: Settings) -> float:
    """How well the rows must hold, each against its own size, if the scaled entries have this spread."""
    amplified = min(max(spread / HARMLESS_SPREAD, 1.0), MOST_AMPLIFIED ** (1 / CHAIN)) ** CHAIN
    return max(settings.gap_tolerance / amplified, LEAST_ROW_LIMIT)


class Doubt:
    """About one point, and what later points say of it."""

    def __init__(self, point: Residuals, settings: Settings) -> None:
        self.rows, self.value = point.primal_relative, point.value
        self.allowed = 2 * settings.gap_tolerance * (1 + abs(point.value))
        self.rival: Residuals | None = None  # the last point whose rows held clearly better

    @property
    def excess(self) -> float:
        """Just short of optimal, and the nearer the better the rows hold."""
        return math.nextafter(1, 2) + self.rows

    def compare(self, later: Residuals) -> None:
        if later.primal_relative < CLEARLY_BETTER * self.rows:
            self.rival = later

    @property
    def confirmed(self) -> bool:
        return self.rival is not None and abs(self.rival.value - self.value) > self.allowed

    def warning(self) -> str:
        if self.rival is not None and self.confirmed:
            return (
                f"the problem is too ill-conditioned to solve: the objective is {self.value:.6g} where the rows "
                f"hold to {self.rows:.0e}, but {self.rival.value:.6g} where they hold to "
                f"{self.rival.primal_relative:.0e}; look for very small matrix entries and redundant rows"
            )
        return (
            f"the rows hold only to {self.rows:.0e} of their size, and the matrix may amplify that in the "
            "objective; look for rounded right-hand sides in redundant rows"
        )
