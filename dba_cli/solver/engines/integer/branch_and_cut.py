"""Branch-and-Benders-cut as an engine: the relaxation, its cuts, and then the tree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dba_cli.formats.problem import Problem
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.benders.method import NoOptimum
from dba_cli.solver.engines.integer.facilities import FacilityCuts
from dba_cli.solver.engines.integer.monitor import IntegerMonitor
from dba_cli.solver.engines.integer.scenarios import ScenarioCuts
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer
from dba_cli.solver.recourse.by_highs import NoRecourse
from dba_cli.solver.recourse.workers import Stopped
from dba_cli.solver.result import Status

Relaxation = Callable[[Model, Log], Answer | Floats]  # its answer, or only a plan from which to look for that


def has_closed_form(problem: Problem) -> bool:
    """Whether it is facility location with no other quadratic term than its own."""
    return (
        problem.facilities is not None and not problem.first.has_theta and problem.groups[0].quadratic is None
    )


@dataclass(frozen=True)
class BranchAndCut:
    relaxation: Relaxation
    name = "branch-and-cut"

    def run(self, monitor: IntegerMonitor) -> Iterator[Outcome]:
        try:
            self._search(monitor)
        except Stopped:
            pass
        except (NoOptimum, NoRecourse):
            yield Outcome.STALLED
        monitor.confirm()
        yield Outcome.FINISHED if monitor.over() else Outcome.HAND_OVER

    def _search(self, monitor: IntegerMonitor) -> None:
        from dba_cli.solver.engines.integer.tree import Tree

        model, log, problem = monitor.model, monitor.log, monitor.problem
        log.begin("relaxation")
        found = self.relaxation(model, log)
        centre = found.point[0].x[0] if isinstance(found, Answer) else found
        if isinstance(found, Answer) and found.status is Status.OPTIMAL:
            value = found.residuals.dual_value
            monitor.bound(
                problem.sense * (value - problem.constant) - 2 * model.settings.allowed_error(value)
            )
        if monitor.over():
            return
        if has_closed_form(problem):
            source: FacilityCuts | ScenarioCuts = FacilityCuts(monitor, centre)
        else:
            source = ScenarioCuts(monitor, centre, near=isinstance(found, Answer))
        try:
            log.begin(self.name)
            log.credit("SCIP", "the master problem's tree")
            if monitor.hint is not None:
                list(source.at_integer_plan(monitor.hint))
            source.try_rounding(source.centre)
            if not monitor.over():
                Tree(monitor, source).run()
        finally:
            source.credit()
