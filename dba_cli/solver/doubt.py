"""When a point that passes the tests is still not believed.

The objective's error is the primal residual times a true y, plus the dual residual times a true x. Where the
matrix has very unequal entries, those can be millions of times larger than the point's own y and x.
"""

from __future__ import annotations

import math

import numpy as np

from dba_cli.solver.kkt import Residuals
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.settings import Settings
from formats.problem import Point
from formats.varying import Floats

# Unequal entries amplify an error along a chain of rows. Fitted to random LPs whose optima are known exactly.
HARMLESS_SPREAD = np.array([5.0, 50.0])  # for the primal and the dual residual
CHAIN = 4
MOST_AMPLIFIED = 1e8
LEAST_LIMIT = 1e-12
CLEARLY_BETTER = 0.1
RIVAL_GAP = 1e-2
FAR_SHORT = 1e3  # a point that rounding keeps this many times above its limits gets a warning


def residual_limits(spread: float, settings: Settings) -> Floats:
    """How small the relative residuals must be, if the scaled entries have this spread."""
    amplified = np.clip(spread / HARMLESS_SPREAD, 1.0, MOST_AMPLIFIED ** (1 / CHAIN)) ** CHAIN
    return np.maximum(settings.gap_tolerance / amplified, LEAST_LIMIT)


def error_estimate(scaled: Scaled, point: Point, found: Residuals, limits: Floats) -> float:
    """The objective's relative error if the residuals above their limits met the largest y or x."""
    stages = scaled.from_user(point)
    largest = np.max([[np.abs(part).max(initial=0.0) for part in (s.y, s.x)] for s in stages], axis=0)
    error = np.where(found.relative > limits, found.relative, 0.0) @ scaled.comm.max(largest)
    return float(error * scaled.first.objective / (1 + abs(found.value)))


def shortfall(error: float) -> str:
    return (
        f"the relative residuals fell only to {error:.0e}, and the matrix may amplify that in the objective; "
        "look for very small entries, and for rounded numbers in redundant rows or columns"
    )


class Doubt:
    """About one point, and what other points say of it."""

    def __init__(self, point: Residuals, limits: Floats, settings: Settings, earlier: Doubt | None) -> None:
        self.point, self.side = point, int(np.argmax(point.relative / limits))
        self.error = float(point.relative[self.side])
        # Just short of optimal, and the nearer the smaller the residuals are.
        self.excess = math.nextafter(1, 2) + LEAST_LIMIT * float(np.max(point.relative / limits))
        self.allowed = 2 * settings.gap_tolerance * (1 + abs(point.value))
        self.rival: Residuals | None = None  # the nearly optimal point that is best where this one is weak
        if earlier and earlier.rival:
            self.compare(earlier.rival)

    def compare(self, other: Residuals) -> None:
        to_beat = self.rival.relative[self.side] if self.rival else CLEARLY_BETTER * self.error
        if other.gap <= RIVAL_GAP and other.relative[self.side] < to_beat:
            self.rival = other

    @property
    def confirmed(self) -> bool:
        """Whether the objective lies outside the range that the rival leaves open."""
        if self.rival is None:
            return False
        low, high = sorted((self.rival.value, self.rival.dual_value))
        return not low - self.allowed <= self.point.value <= high + self.allowed

    def warning(self) -> str:
        if self.rival is not None and self.confirmed:
            return (
                f"the problem is too ill-conditioned: one nearly optimal point has the objective "
                f"{self.point.value:.6g} and another {self.rival.value:.6g}; look for very small matrix entries"
            )
        return shortfall(self.error)
