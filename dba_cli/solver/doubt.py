"""When a point that passes the tests is still not believed.

The objective's error is the primal residual times a true y, plus the dual residual times a true x. Where the
matrix has very unequal entries, those can be millions of times larger than the point's own y and x.
"""

from __future__ import annotations

import math

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats
from dba_cli.solver.kkt import Residuals
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.settings import Settings

# Unequal entries amplify an error along a chain of rows. Fitted to random LPs whose optima are known exactly.
HARMLESS_SPREAD = np.array([5.0, 50.0])  # for the primal and the dual residual
CHAIN = 4
MOST_AMPLIFIED = 1e8
LEAST_LIMIT = 1e-12
WILD_SPREAD = HARMLESS_SPREAD[0] * MOST_AMPLIFIED ** (1 / CHAIN)
PLAIN_ROUNDING = 1e-13
CLEARLY_BETTER = 0.1
RIVAL_GAP = 1e-2
FAR_SHORT = 1e3  # a point that rounding keeps this many times above its limits gets a warning
AMPLIFIED = (
    "and the matrix may amplify that in the objective; "
    "look for very small entries, and for rounded numbers in redundant rows or columns"
)
CHAIN_LOST = (
    "a quantity shrinks along a chain of rows or columns until it is lost in the residuals, "
    "which may change the objective; give the small quantities units of their own"
)
NEARLY_DEPENDENT = (
    "some rows or columns are so nearly dependent that the residuals that are left may change the objective; "
    "look for long chains of rows, very small entries, and rounded numbers in redundant rows or columns"
)
UNCHECKED = (
    "the matrix may amplify the residuals in the objective, "
    "and the finishing phase was too large or too slow to check that; --finish on forces it"
)


def _amplification(scaled: Scaled) -> Floats:
    """How large a true y and a true x may be, in typical sizes."""
    chained = (scaled.spread / HARMLESS_SPREAD) ** CHAIN
    return np.maximum(chained, (scaled.dearest, 1.0))  # a row that is missed may cost the dearest column


def residual_limits(scaled: Scaled, settings: Settings) -> Floats:
    """How small the relative residuals must be."""
    return np.maximum(
        settings.gap_tolerance / np.minimum(_amplification(scaled), MOST_AMPLIFIED), LEAST_LIMIT
    )


def beyond_limits(scaled: Scaled, found: Residuals) -> bool:
    """Whether the matrix calls for limits below any that doubles can keep, and the point has room to err."""
    return bool(scaled.spread > WILD_SPREAD and found.relative.max() > PLAIN_ROUNDING)


def error_estimate(scaled: Scaled, point: Point, found: Residuals, limits: Floats) -> float:
    """The objective's relative error if the residuals above their limits met the largest y or x."""
    stages = scaled.from_user(point)
    largest = np.max([[np.abs(part).max(initial=0.0) for part in (s.y, s.x)] for s in stages], axis=0)
    error = np.where(found.relative > limits, found.relative, 0.0) @ scaled.comm.max(largest)
    return float(error * scaled.first.objective / (1 + abs(found.value)))


def shortfall(error: float) -> str:
    return f"the relative residuals fell only to {error:.0e}, {AMPLIFIED}"


def roughness(roundings: float) -> str:
    return f"an equation's residual fell only to {roundings:.2g} times its rounding, {AMPLIFIED}"


class Doubt:
    """About one point, and what other points say of it."""

    def __init__(self, point: Residuals, limits: Floats, settings: Settings, earlier: Doubt | None) -> None:
        self.point, multiples = point, point.relative / limits
        # The sides above their limits, or the worse one: a standing residual is doubted below its limit too.
        self.weak = np.flatnonzero(multiples >= min(multiples.max(), 1.0))
        self.error = float(point.relative[np.argmax(multiples)])
        # Just short of optimal, and the nearer the smaller the residuals are.
        self.excess = math.nextafter(1, 2) + LEAST_LIMIT * float(multiples.max())
        self.allowed = settings.allowed_error(point.value)
        # The nearly optimal points with the least primal and the least dual residual.
        self.rivals: list[Residuals] = earlier.rivals if earlier else [point, point]

    def compare(self, other: Residuals) -> None:
        for side, rival in enumerate(self.rivals):
            if other.gap <= RIVAL_GAP and other.relative[side] < rival.relative[side]:
                self.rivals[side] = other

    @property
    def contradiction(self) -> Residuals | None:
        """A rival that is clearly better where this point is weak, and rules out its objective."""
        for side in self.weak:
            rival = self.rivals[side]
            low, high = sorted((rival.value, rival.dual_value))
            agrees = low - self.allowed <= self.point.value <= high + self.allowed
            if rival.relative[side] < CLEARLY_BETTER * self.point.relative[side] and not agrees:
                return rival
        return None

    def warning(self) -> str:
        if rival := self.contradiction:
            return (
                f"the problem is too ill-conditioned: one nearly optimal point has the objective "
                f"{self.point.value:.6g} and another {rival.value:.6g}; look for very small matrix entries"
            )
        return shortfall(self.error)
