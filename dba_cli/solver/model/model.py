"""A problem, with everything that the engines and the checks share."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.sources import ScenarioSource
from dba_cli.solver.model.kkt import Kkt, Residuals
from dba_cli.solver.model.scaling import Factors, Scaled
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings


class Model:
    """`problem` has the scenarios that this process holds in memory, and `source` gives all of its share."""

    def __init__(
        self,
        source: Problem | ScenarioSource,
        settings: Settings,
        comm: Communicator,
        team: Team,
        factors: Factors | None = None,
    ) -> None:
        self.source = ScenarioSource(source) if isinstance(source, Problem) else source
        self.problem, self.settings, self.comm, self.team = self.source.problem, settings, comm, team
        self.scaled = Scaled(self.problem, comm, factors)
        self.kkt = Kkt(self.problem, self.scaled.sizes, comm, team)
        self.scenarios = int(comm.total(self.source.count))  # on all ranks, whether held or generated
        self.memo: dict[str, Any] = {}  # what other packages work out from it only once

    def derive(self, problem: Problem, tolerance: float) -> "Model":
        """The model of a problem that serves this one, to be solved in the default way."""
        settings = Settings(tol=tolerance, presolve=self.settings.presolve)
        return Model(replace(problem, flat=None), settings, self.comm, self.team)

    def variant(self, problem: Problem, team: Team) -> "Model":
        """The model of a problem with other bounds, in the same scaling. Making it involves no other rank."""
        other = copy(self)
        other.source, other.problem, other.team = ScenarioSource(problem), problem, team
        return other

    def confirm(self, point: Point, found: Residuals | None = None) -> Residuals:
        """The residuals that have the last word: those of a flat model are on its matrix as given."""
        found = found or self.kkt.evaluate(point)
        if not self.problem.flat:
            return found
        from dba_cli.solver.model.as_given import flat_values, residuals_as_given

        return residuals_as_given(self.problem.flat, flat_values(self.problem, point, self.comm), found)

    @cached_property
    def estimator(self) -> Kkt:
        """Measures the sweep's own points, which need no second projection."""
        estimator = copy(self.kkt)
        estimator.complementary = not self.settings.unprojected
        return estimator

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
    def nonsmooth(self) -> str | None:
        """What makes it more than an LP or a QP, if anything does."""
        if self.has_cones:
            return "the problem has cones"
        return "θ has a nonsmooth term" if any(stage.term for stage in self.problem.stages) else None
