"""A problem, with everything that the engines and the checks share."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.sources import ScenarioSource
from dba_cli.formats.varying import Floats
from dba_cli.solver.model.kkt import Kkt, Residuals, Worst, objective_size
from dba_cli.solver.model.lines import Sizes
from dba_cli.solver.model.scaling import Factors, Scaled
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings


class AsWritten(NamedTuple):
    """The user's own rows and columns, where the problem that is solved is a rewriting of them."""

    problem: Problem
    floors: list[Floats]  # of each stage's rows; those with an infinite one are not judged
    point: Callable[[Point], Point]  # takes a point of the rewritten problem to them, on every rank


class Model:
    """`problem` has the scenarios that this process holds in memory, and `source` gives all of its share."""

    def __init__(
        self,
        source: Problem | ScenarioSource,
        settings: Settings,
        comm: Communicator,
        team: Team,
        factors: Factors | None = None,
        as_written: AsWritten | None = None,
    ) -> None:
        self.source = ScenarioSource(source) if isinstance(source, Problem) else source
        self.problem, self.settings, self.comm, self.team = self.source.problem, settings, comm, team
        self.scaled = Scaled(self.problem, comm, factors)
        self.as_written = as_written
        self.scenarios = int(comm.total(self.source.count))  # on all ranks, whether held or generated
        self.memo: dict[str, Any] = {}  # what other packages work out from it only once

    def derive(self, problem: Problem, tolerance: float) -> "Model":
        """The model of a problem that serves this one, to be solved in the default way."""
        settings = Settings(tol=tolerance, presolve=self.settings.presolve, tuning=self.settings.tuning)
        return Model(problem, settings, self.comm, self.team)

    def variant(self, problem: Problem, team: Team) -> "Model":
        """The model of a problem with other bounds, in the same scaling. Making it involves no other rank."""
        other = copy(self)
        other.source, other.problem, other.team = ScenarioSource(problem), problem, team
        return other

    @cached_property
    def kkt(self) -> Kkt:
        return Kkt(self.problem, self.scaled.sizes, self.comm, self.team)

    def confirm(self, point: Point) -> Residuals:
        """Measure a point with the last word. The norms are those of the DBA form, and the lines are the user's own."""
        found = self.kkt.evaluate(point)
        if not self.as_written:
            return found
        written = self._as_written_kkt.evaluate(self.as_written.point(point))
        assert found.worst and found.violation and written.worst and written.violation
        worst, violation = written.worst, written.violation._replace(as_written=True)
        if self.has_cones:
            worst, violation = Worst(*map(max, worst, found.worst)), max(violation, found.violation)
        return replace(found, worst=worst, violation=violation)

    @cached_property
    def _as_written_kkt(self) -> Kkt:
        assert self.as_written is not None
        problem = self.as_written.problem
        sizes = [Sizes(np.ones(stage.m), np.ones(stage.n), np.ones(1)) for stage in problem.stages]
        return Kkt(problem, sizes, row_floors=self.as_written.floors)

    def gap_size(self, cost: float) -> float:
        """Find what an engine's own gap is relative to. A typical term stands in for an objective near zero."""
        return objective_size(self.problem, cost) + min(1.0, self.scaled.first.objective)

    @cached_property
    def entries(self) -> int:
        """The number of matrix entries and columns in the extensive form of the scenarios that are held."""
        return self.problem.entries

    @cached_property
    def has_cones(self) -> bool:
        return any(stage.cones for stage in self.problem.stages)

    @cached_property
    def has_theta(self) -> bool:
        return any(stage.has_theta for stage in self.problem.stages)

    @property
    def is_lp(self) -> bool:
        return not (self.has_cones or self.has_theta or self.problem.is_integer)

    @property
    def nonsmooth(self) -> str | None:
        """Find what makes it more than an LP or a QP, if anything does."""
        if self.has_cones:
            return "the problem has cones"
        return "θ has a nonsmooth term" if any(stage.term for stage in self.problem.stages) else None
