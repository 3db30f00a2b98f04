"""Branch-and-Benders-cut as an engine: the relaxation, its cuts, and then the tree."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from dba_cli.formats.problem import Problem
from dba_cli.formats.varying import Floats, Varying
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.benders.method import NoOptimum
from dba_cli.solver.engines.integer.beside import Beside
from dba_cli.solver.engines.integer.extensive import add_prices
from dba_cli.solver.engines.integer.facilities import FacilityCuts
from dba_cli.solver.engines.integer.monitor import IntegerMonitor
from dba_cli.solver.engines.integer.scenarios import ScenarioCuts
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer
from dba_cli.solver.recourse.by_highs import NoRecourse
from dba_cli.solver.recourse.workers import Stopped
from dba_cli.solver.result import Status

LARGE_BLOCK = 1_000  # rows
ROUNDED_UP_FROM = (1e-4, 0.5)
FIXED_TOLERANCE = 1e-8
Relaxation = Callable[[Model, Log], Answer | Floats]  # its answer, or only a plan from which to look for that


def has_closed_form(problem: Problem) -> bool:
    """Say whether it is facility location with no other quadratic term than its own."""
    return (
        problem.facilities is not None and not problem.first.has_theta and problem.groups[0].quadratic is None
    )


def _has_large_lp_blocks(problem: Problem) -> bool:
    groups = problem.groups
    return max(group.m for group in groups) >= LARGE_BLOCK and not any(
        len(group.integers) for group in groups
    )


@dataclass(frozen=True)
class BranchAndCut:
    relaxation: Relaxation
    has_rival: bool = False  # whether the extensive form may run beside it, or take over
    name = "branch-and-cut"

    def run(self, monitor: IntegerMonitor) -> Iterator[Outcome]:
        beside, stalled = Beside(monitor), False
        try:
            with closing(beside):
                self._search(monitor, beside)
        except Stopped:
            pass
        except (NoOptimum, NoRecourse):
            stalled = True
        if stalled:
            yield Outcome.STALLED
        monitor.confirm()
        if beside.ran:
            add_prices(monitor)
        yield Outcome.FINISHED if monitor.over() else Outcome.HAND_OVER

    def _search(self, monitor: IntegerMonitor, beside: Beside) -> None:
        from dba_cli.solver.engines.integer.tree import Tree

        model, log, problem = monitor.model, monitor.log, monitor.problem
        log.begin("relaxation")
        if self.has_rival and beside.few:
            beside.start()
        found = self.relaxation(model, log)
        centre = found.point[0].x[0] if isinstance(found, Answer) else found
        if isinstance(found, Answer) and found.status is Status.OPTIMAL:
            value = found.residuals.dual_value
            monitor.bound(
                problem.sense * (value - problem.constant) - 2 * model.settings.allowed_error(value)
            )
            if _has_large_lp_blocks(problem):
                self._round(monitor, centre)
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
                Tree(monitor, source, beside.step if self.has_rival else None).run()
        finally:
            source.credit()

    def _round(self, monitor: IntegerMonitor, centre: Floats) -> None:
        """A first plan long before the simplex method has solved such blocks: fix the integers, and solve again."""
        problem, at, tried = monitor.problem, monitor.problem.first.integers, set()
        for threshold in ROUNDED_UP_FROM:
            lower, upper = problem.first.lower.base.copy(), problem.first.upper.base.copy()
            lower[at] = upper[at] = np.clip(np.ceil(centre[at] - threshold), lower[at], upper[at]) + 0.0
            if lower.tobytes() in tried or monitor.over():
                continue
            tried.add(lower.tobytes())
            first = replace(problem.first, lower=Varying.shared(lower, 1), upper=Varying.shared(upper, 1))
            fixed = monitor.model.derive(replace(problem, first=first, relaxed=True), FIXED_TOLERANCE)
            if (
                isinstance(found := self.relaxation(fixed, monitor.log), Answer)
                and found.status is Status.OPTIMAL
            ):
                monitor.offer(found.point)
