"""The best integer plan and the bound. No solver's word is taken for a plan: each must hold on the user's data."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from dba_cli.formats.editing import with_slacks
from dba_cli.formats.problem import Point, StagePoint, zero_point
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.integer.columns import LARGE_CONSTANT, IntegerSizes
from dba_cli.solver.log import Log
from dba_cli.solver.model.cleaning import VERTEX_NOISE, put_on_bounds
from dba_cli.solver.model.kkt import Kkt, row_residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer, BaseMonitor
from dba_cli.solver.result import Certificate, Finding, Start, Status

ROUNDING = 1e-9  # a gap that counts as none
LEAST_SIZE = 1e-2  # of a typical term of the objective; it stands in for an optimum near zero
FEASIBLE = 1e-6  # a row may be missed by this share of its terms and its typical size
NOT_CLOSED = "the search ended without closing the gap; look for very large or very small numbers"
UNTRUSTWORTHY = (
    "an integer column has an entry {:.0e} times the size of its row, so {} cannot be trusted; "
    "make such large constants as small as the model allows"
)


class IntegerMonitor(BaseMonitor):
    """Its values are those of the minimisation."""

    def __init__(self, model: Model, log: Log) -> None:
        super().__init__(model, log)
        self.problem, self.sizes = model.problem, IntegerSizes(model)
        # A row's floor is its typical size, as far as that keeps within the rule for `optimal`.
        self.floors = [np.minimum(rows, max(model.settings.tol / FEASIBLE, 1.0)) for rows in self.sizes.rows]
        self.kkt = Kkt(model.problem, model.scaled.sizes, model.comm, model.team, self.floors)
        self.least_size = LEAST_SIZE * model.scaled.first.objective
        self.wanted = max(model.settings.mip_gap, ROUNDING)
        self.upper, self.lower, self.nodes = math.inf, -math.inf, 0
        self.point: Callable[[], Point] | None = None
        self.hint: Floats | None = None  # the first stage of the start, which may no longer be feasible
        # This is a ray of the relaxation. With any integer plan, the problem is unbounded.
        self.ray: Certificate | None = None
        self.news: Callable[[], bool] | None = None  # from a solver beside the engine: whether it has ended
        self._shown = (math.inf, math.inf)

    def size(self, value: float) -> float:
        """Find what a gap is relative to. It changes with the unit of money as the objective does."""
        return max(abs(self.problem.objective(value)), self.least_size)

    @property
    def gap(self) -> float:
        return max(self.upper - self.lower, 0.0) / self.size(self.upper) if self.point else math.inf

    @property
    def closed(self) -> bool:
        return self.gap <= self.wanted

    def rounded_plan(self, x: Floats) -> Floats | None:
        """The first stage with its integers rounded, or None if that breaks one of its rows."""
        first = self.problem.first
        x = np.clip(x, first.lower.base, first.upper.base)
        x[first.integers] = x[first.integers].round()
        x = with_slacks(first, x)
        terms = self.floors[0] + np.abs(first.rhs.base) + abs(first.matrix.common) @ np.abs(x)
        return x if (np.abs(row_residuals(first, x[None], x[None])) <= FEASIBLE * terms).all() else None

    def _value(self, point: Point) -> float:
        """The cost of a point, which is rounded in place. It is infinite if the point then breaks a row."""
        for stage, part in zip(self.problem.stages, point):
            part.x[:] = np.clip(part.x, stage.lower.dense(), stage.upper.dense())
            part.x[:, stage.integers] = part.x[:, stage.integers].round()
            part.x[:] = with_slacks(stage, part.x, None if stage is self.problem.first else point[0].x[0])

        found = self.kkt.evaluate(point)
        holds = found.worst is not None and found.worst.primal <= FEASIBLE and math.isfinite(found.value)
        return self.problem.sense * (found.value - self.problem.constant) if holds else math.inf

    def offer(self, point: Point) -> bool:
        """Take a point if it is the best so far once it is rounded. Says whether it is feasible then."""
        value = self._value(point)
        self.improve(value, lambda: point)
        return value < math.inf

    def improve(self, value: float, point: Callable[[], Point]) -> None:
        """Take a plan whose recourse the oracle has solved. Its point is made later, and checked by `confirm`."""
        with self._lock:
            if value < self.upper:
                self.upper, self.point = float(value), cache(point)
            if self.lower > self.upper + self.wanted * self.size(self.upper):
                self.lower = -math.inf  # the plan shows that the bound was wrong

    def confirm(self) -> None:
        """Put the best plan's true cost in place of the claimed one, or drop the plan if it breaks a row."""
        value = self._value(self.point()) if self.point else math.inf
        with self._lock:
            self.upper, self.point = value, self.point if value < math.inf else None

    def bound(self, value: float) -> None:
        """Raise the bound, unless the best plan contradicts the new one."""
        if value > self.lower and not value > self.upper + self.wanted * self.size(self.upper):
            self.lower = float(value)

    def start_from(self, start: Start) -> bool:
        self.hint = self.rounded_plan(start.point[0].x[0])
        self.offer([StagePoint(part.x.copy(), part.y, part.z) for part in start.point])
        return False

    def measured_start(self) -> Start | None:
        return Start(self.point()) if self.point else None

    def conclude(self, finding: Finding | None) -> bool:
        if finding and finding.status is Status.UNBOUNDED:
            self.ray = finding.certificate
        elif finding and not self.point:
            self.finding = finding
        return self.settled

    @property
    def settled(self) -> bool:
        """Say whether there is a verdict: optimal, infeasible or unbounded."""
        return bool(self.finding or self.lower == math.inf or (self.ray and self.point) or self.closed)

    def over(self) -> bool:
        """Show the progress, save a checkpoint if one is due, and say whether the search should end."""
        overtaken = self.news is not None and self.news()
        if self.upper < self._shown[0] or self.gap < 0.98 * self._shown[1]:
            self._shown = self.upper, self.gap
            self.log.note_bounds(
                self.problem.objective(self.upper), self.problem.objective(self.lower), self.gap
            )
        return self.at_limit() or self.settled or overtaken

    def _facts(self) -> dict[str, Any]:
        bound = self.problem.objective(min(self.lower, self.upper))
        known = math.isfinite(bound)
        return {
            "bound": bound if known else None,
            "gap": self.gap if known and self.point else None,
            "nodes": self.nodes,
        }

    def _checkpoint(self) -> Callable[[], tuple[Start, dict[str, Any]]] | None:
        point = self.point
        return point and (lambda: (Start(point()), {"integer": self._facts()}))

    def _best_answer(self) -> Answer:
        point = self.point() if self.point else zero_point(self.problem)
        put_on_bounds(self.model, point, VERTEX_NOISE, largest_unit=1.0)
        found, facts = self.model.confirm(point), self._facts()
        found = replace(found, named={name: found.named[name] for name in ("primal", "primal_bar")})
        status = self.limit or Status.NUMERICAL_ERROR
        if self.ray and self.point:
            status = Status.UNBOUNDED
        elif self.finding or self.lower == math.inf:
            status = Status.INFEASIBLE
        elif self.closed:
            status = Status.OPTIMAL
        if status.exit_code == 3:
            facts |= {"bound": None, "gap": None}
        answer = Answer(status, point, 1.0, found, integer=facts, has_point=self.point is not None)
        if self.sizes.largest_constant > LARGE_CONSTANT and not (self.finding or self.ray):
            claim = "this verdict" if status is Status.INFEASIBLE else "the bound"
            answer = answer.warned(UNTRUSTWORTHY.format(self.sizes.largest_constant, claim))
        if status is Status.NUMERICAL_ERROR:
            return answer.warned(NOT_CLOSED)
        return answer._replace(certificate=self.ray if status is Status.UNBOUNDED else None)
