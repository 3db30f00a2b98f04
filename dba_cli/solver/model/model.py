"""A problem, with everything that the engines and the checks share."""

from copy import copy
from functools import cached_property

from dba_cli.formats.problem import Problem
from dba_cli.solver.linsys.layout import Layout
from dba_cli.solver.model.kkt import Kkt
from dba_cli.solver.model.scaling import Factors, Scaled
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings


class Model:
    """This process holds its share of the scenarios."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        comm: Communicator,
        team: Team,
        factors: Factors | None = None,
    ) -> None:
        self.problem, self.settings, self.comm, self.team = problem, settings, comm, team
        self.scaled = Scaled(problem, comm, factors)
        self.kkt = Kkt(problem, self.scaled.sizes, comm, team)

    @cached_property
    def estimator(self) -> Kkt:
        """For the sweep's own points, which need no second projection."""
        estimator = copy(self.kkt)
        estimator.complementary = not self.settings.unprojected
        return estimator

    @cached_property
    def layout(self) -> Layout:
        """Of the factors, which the sweep and the finishing phase have in common."""
        return Layout(self.scaled)

    @property
    def entries(self) -> int:
        """The extensive form's matrix entries and columns."""
        return sum(s.count * (len(s.matrix.rows) + len(s.coupling.rows) + s.n) for s in self.problem.stages)

    @property
    def nonsmooth(self) -> str | None:
        """What makes it more than an LP or a QP, if anything does."""
        if any(stage.cones for stage in self.problem.stages):
            return "the problem has cones"
        return "θ has a nonsmooth term" if any(stage.term for stage in self.problem.stages) else None
