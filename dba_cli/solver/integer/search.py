"""The best integer plan and the bound, as every engine reports them."""

import math
from collections.abc import Callable
from functools import cache

from dba_cli.formats.problem import Point, Problem
from dba_cli.solver.log import Log
from dba_cli.solver.result import Status

ROUNDING = 1e-9  # a gap that counts as none


class Search:
    """Values are those of the minimisation."""

    def __init__(self, problem: Problem, log: Log) -> None:
        self.problem, self.log, self.wanted = problem, log, max(log.settings.mip_gap, ROUNDING)
        self.upper, self.lower, self.nodes = math.inf, -math.inf, 0
        self.point: Callable[[], Point] | None = None
        self.limit: Status | None = None
        self._shown = (math.inf, math.inf)

    def size(self, value: float) -> float:
        """What a gap is relative to."""
        return max(abs(self.problem.objective(value)), 1.0)

    @property
    def gap(self) -> float:
        return max(self.upper - self.lower, 0.0) / self.size(self.upper) if self.point else math.inf

    @property
    def closed(self) -> bool:
        return self.gap <= self.wanted

    def improve(self, value: float, point: Callable[[], Point]) -> bool:
        """The point is made only if it is needed."""
        if better := value < self.upper:
            self.upper, self.point = float(value), cache(point)
        return better

    def bound(self, value: float) -> None:
        self.lower = min(max(self.lower, float(value)), self.upper)

    def facts(self) -> dict[str, float | None]:
        bound = self.problem.objective(min(self.lower, self.upper))
        return {
            "bound": bound if math.isfinite(bound) else None,
            "gap": self.gap if self.point else None,
            "nodes": self.nodes,
        }

    def over(self) -> bool:
        """Show the progress, save a checkpoint if one is due, and say whether the search should end."""
        if self.log.phases and (self.upper < self._shown[0] or self.gap < 0.98 * self._shown[1]):
            self._shown = self.upper, self.gap
            self.log.note_bounds(
                self.problem.objective(self.upper), self.problem.objective(self.lower), self.gap
            )
        point = self.point
        self.limit = self.limit or self.log.limit(point and (lambda: (point(), 1.0)), self.facts)
        return self.closed or self.limit is not None
