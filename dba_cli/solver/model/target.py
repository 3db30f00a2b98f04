"""How accurate a point must be, beyond the tests of `Residuals.excess`.

The objective's error is the primal residual times a true y, plus the dual residual times a true x. Where the
coefficient range is wide, those can be millions of times larger than the point's own y and x.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats, Mask
from dba_cli.solver.model.backward import Backward
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model

# Unequal entries amplify an error along a chain of rows. Fitted to random LPs whose optima are known exactly.
HARMLESS_RANGE = np.array([5.0, 50.0])  # for the primal and the dual residual
CHAIN = 4
MOST_AMPLIFIED = 1e8
LEAST_LIMIT = 1e-12
WIDE_RANGE = HARMLESS_RANGE[0] * MOST_AMPLIFIED ** (1 / CHAIN)  # past it, no limit on a norm is enough


@dataclass(frozen=True, eq=False)
class Target:
    limits: Floats  # on the relative residuals, primal and dual
    roundings: float = math.inf  # on each equation's backward error, as a multiple of its rounding

    @staticmethod
    def plain(model: Model) -> Target:
        """The target that asks for the tests and nothing more."""
        return Target(
            np.full(2, math.inf if model.settings.stop == "paper" else model.settings.gap_tolerance)
        )

    @staticmethod
    def tightened(model: Model) -> Target:
        """Limits that allow for how large a true y and a true x may be, in typical sizes."""
        scaled = model.scaled
        chained = (scaled.coefficient_range / HARMLESS_RANGE) ** CHAIN
        # A row that is missed may cost the dearest column.
        amplified = np.minimum(np.maximum(chained, (scaled.dearest, 1.0)), MOST_AMPLIFIED)
        limits = np.maximum(model.settings.gap_tolerance / amplified, LEAST_LIMIT)
        return Target(limits, 1.0 if scaled.coefficient_range > WIDE_RANGE else math.inf)

    def no_finer_than(self, roundings: float) -> Target:
        """The same target for an engine that cannot reach a smaller backward error than this."""
        return replace(self, roundings=max(self.roundings, roundings))

    def missed(self, model: Model, residuals: Residuals, point: Callable[[], Point]) -> Mask:
        """Whether the point misses the target on the primal side, and on the dual side."""
        above = residuals.relative > self.limits
        return above if above.any() else self.unstable(model, point)

    def unstable(self, model: Model, point: Callable[[], Point]) -> Mask:
        """The sides on which some equation's backward error is too large."""
        if self.roundings == math.inf:
            return np.zeros(2, bool)
        return Backward(model.scaled, point(), model.team).roundings() > self.roundings
