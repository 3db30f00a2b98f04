"""An integer solve, from top to bottom: the relaxation, the engine that suits the problem, and the result."""

import math
from contextlib import closing, suppress
from copy import copy
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from dba_cli.formats.editing import with_slacks
from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Point, Problem, zero_point
from dba_cli.formats.varying import Floats
from dba_cli.solver import driver
from dba_cli.solver.engines.benders.by_highs import NoRecourse
from dba_cli.solver.engines.benders.engine import point_at
from dba_cli.solver.engines.benders.method import NoOptimum
from dba_cli.solver.engines.benders.oracle import Stopped
from dba_cli.solver.integer.extensive import ExtensiveForm
from dba_cli.solver.integer.facilities import FacilityCosts, Rounding
from dba_cli.solver.integer.fixing import binaries, with_whole_bounds, with_whole_values
from dba_cli.solver.integer.scenarios import ScenarioCosts
from dba_cli.solver.integer.search import Search
from dba_cli.solver.log import Hooks, Log
from dba_cli.solver.model.blame import largest_violation
from dba_cli.solver.model.cleaning import VERTEX_NOISE, put_on_bounds
from dba_cli.solver.model.kkt import row_residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.result import Result, Start, Status
from dba_cli.solver.settings import Settings

TREE, EXTENSIVE = "branch-and-cut", "extensive-form"
WIDE = 50  # linking columns for each scenario, past which cuts learn too slowly to beat the extensive form
FEASIBLE = 1e-7  # relative, for the rows of a plan that is given as a start
NOT_CLOSED = "the search ended without closing the gap; look for very large or very small numbers"


def has_closed_form(problem: Problem) -> bool:
    """Whether it is facility location with no other quadratic term than its own."""
    data, group = problem.facilities, problem.groups[0]
    return data is not None and not problem.first.has_theta and group.quadratic is None


def obstacle(model: Model) -> str | None:
    """Why there are no Benders cuts for it, if there are none."""
    problem, first, linking = model.problem, model.problem.first, model.scaled.linking
    if has_closed_form(problem):
        return None
    if any(stage.has_theta for stage in problem.stages):
        return "the objective is quadratic"
    if any(len(group.integers) for group in problem.groups):
        if problem.periods > 2:
            return "later periods have integer columns"
        binary = binaries(first)[linking]
        if not binary.all():
            name = first.column_name(linking[~binary][0])
            return f"the recourse is integer, and {name!r} links it but is not binary"
    if len(linking) > WIDE * max(model.scaled.scenarios, 4) and model.comm.shard.size == 1:
        return f"{len(linking):,} columns link only {model.scaled.scenarios:,} scenarios"
    return None


def solve(
    problem: Problem,
    settings: Settings,
    start: Start | None,
    hooks: Hooks | None,
    comm: Communicator,
    rounding: Rounding,
) -> Result:
    """`rounding` is for facility location."""
    if any(stage.cones or stage.term for stage in problem.stages):
        kind = "cones" if any(stage.cones for stage in problem.stages) else "a nonsmooth θ"
        raise InputError(f"integer columns cannot be kept in a problem with {kind}", remedy="Use --relax.")
    if settings.exact == "on" or settings.probe == "all":
        raise InputError("--exact on and --probe all are for continuous problems", remedy="Use --relax.")
    with (
        closing(team := driver.make_team(settings, comm)),
        threadpool_limits(1, "blas"),
        np.errstate(all="ignore"),
    ):
        log = Log(settings, hooks or Hooks(), comm)
        return _Run(Model(with_whole_bounds(problem), settings, comm, team), log, rounding).solve(
            start and start.point
        )


class _Run:
    def __init__(self, model: Model, log: Log, rounding: Rounding) -> None:
        self.model, self.problem, self.log, self.rounding = model, model.problem, log, rounding
        self.search, self.reason = Search(self.problem, log), obstacle(model)
        self.relaxation: Result | None = None

    def solve(self, start: Point | None) -> Result:
        self._need_one_process()
        if started := self.log.hooks.started:
            started(*self._engine(), self.model.scaled.scenarios, self.model.scaled.rows)
        verdict = None
        if self.reason is None:
            self.relaxation = relaxation = self._relax()
            if relaxation.status is Status.INFEASIBLE:
                return self._result(Status.INFEASIBLE)
            self.log.begin(TREE)
            if relaxation.status is Status.UNBOUNDED:
                self.reason = "the relaxation is unbounded"
            else:
                try:
                    with suppress(Stopped):
                        verdict = self._tree(relaxation, start)
                except (NoOptimum, NoRecourse):
                    self.reason = "the scenario LPs gave no usable cuts"
        if self.reason and not self.search.over():
            verdict = self._extensive(start)
        return self._result(verdict)

    def _engine(self) -> tuple[str, str]:
        if self.reason:
            return EXTENSIVE, f"a MIP solver gets the whole problem, since {self.reason}"
        if has_closed_form(self.problem):
            return TREE, "each customer's cut is in closed form"
        integer = any(len(group.integers) for group in self.problem.groups)
        return TREE, "cuts from the scenario LPs" + ", and from their MIPs where those find nothing" * integer

    def _need_one_process(self) -> None:
        if self.reason and self.model.comm.shard.size > 1:
            raise InputError(
                f"this integer problem cannot be split across ranks, since {self.reason}",
                remedy="Run without mpiexec.",
            )

    def _relax(self) -> Result:
        log, settings = self.log, replace(self.log.settings, exact="off")
        log.begin("relaxation")
        result = driver.solve(
            self.problem, settings, None, Hooks(stop=log.hooks.stop, began=log.hooks.began), log.comm
        )
        log.tick(0.0, result.iterations)
        if result.status is Status.OPTIMAL and result.dual_objective is not None:
            value = self.problem.sense * (result.dual_objective - self.problem.constant)
            self.search.bound(value - 2 * settings.allowed_error(result.dual_objective))
        return result

    def _tree(self, relaxation: Result, start: Point | None) -> Status | None:
        from dba_cli.solver.integer.tree import Tree

        search, centre = self.search, relaxation.point[0].x[0]
        if search.over():
            return None
        costs: FacilityCosts | ScenarioCosts = (
            FacilityCosts(search, self.rounding)
            if has_closed_form(self.problem)
            else ScenarioCosts(search, self.model, centre)
        )
        self.log.credit("SCIP", "the master problem's tree")
        try:
            if start and (plan := self._as_plan(start[0].x[0])) is not None:
                list(costs.at_whole_plan(plan))
            costs.try_rounding(centre)
            tree = Tree(search, costs, centre)
            if not search.over():
                tree.run(costs.starting_cuts(centre))
        finally:
            if isinstance(costs, ScenarioCosts):
                lps = int(self.log.comm.total(sum(worker.by_highs for worker in costs.recourse.workers)))
                mips = costs.mips.by_highs if costs.mips else 0
                self.log.credit(
                    "HiGHS",
                    "the relaxed master problems"
                    + f", {lps:,} scenario LPs" * bool(lps)
                    + f", {mips:,} scenario MIPs" * bool(mips),
                )
        return Status.INFEASIBLE if search.lower == math.inf else None

    def _as_plan(self, x: Floats) -> Floats | None:
        """If it is one, once it is rounded."""
        first, x = self.problem.first, x.copy()
        x[first.integers] = x[first.integers].round()
        x = with_slacks(first, np.clip(x, first.lower.base, first.upper.base))
        terms = 1 + np.abs(first.rhs.base) + abs(first.matrix.common) @ np.abs(x)
        return x if (np.abs(row_residuals(first, x[None], x[None])) <= FEASIBLE * terms).all() else None

    def _extensive(self, start: Point | None) -> Status | None:
        self._need_one_process()
        self.log.begin(EXTENSIVE)
        whole, search = ExtensiveForm(self.search), self.search
        self.log.credit(whole.solver, "the extensive form")
        verdict = whole.run(start)
        if search.point and search.closed and whole.solver == "HiGHS" and not verdict:
            point, fixed = search.point(), copy(self.model)
            fixed.problem = with_whole_values(self.problem, [part.x for part in point[1:]])
            priced = [replace(part, x=own.x) for part, own in zip(point_at(fixed, point[0].x[0]), point)]
            search.point = lambda: priced
        return verdict

    def _result(self, verdict: Status | None) -> Result:
        search, problem, model, (engine, reason) = self.search, self.problem, self.model, self._engine()
        if not verdict and self.log.phases:
            search.over()
        status = verdict or (Status.OPTIMAL if search.closed else search.limit or Status.NUMERICAL_ERROR)
        facts = {"bound": None, "gap": None, "nodes": search.nodes} if verdict else search.facts()
        result = replace(
            Result.unsolved(problem.name, status, model.settings.method),
            strategy=engine,
            strategy_reason=reason,
            dual_objective=facts["bound"],
            gap=facts["gap"],
            integer=facts | {"engine": engine},
            certificate=self.relaxation.certificate
            if self.relaxation and self.relaxation.status is verdict
            else None,
            point=zero_point(problem),
        )
        if search.point and not verdict:
            put_on_bounds(model, point := search.point(), VERTEX_NOISE)
            found = model.kkt.evaluate(point)
            rows = {name: found.named[name] for name in ("primal", "primal_bar")}
            sound = max(rows.values()) <= max(model.settings.tol, 1e-7) and abs(
                found.value - problem.objective(search.upper)
            ) <= max(search.wanted / 10, 1e-7) * search.size(search.upper)
            result = replace(
                result,
                status=status if sound or status is not Status.OPTIMAL else Status.NUMERICAL_ERROR,
                objective=found.value,
                eta=max(rows.values()),
                residuals=rows,
                violation=largest_violation(problem, point, model.comm, model.team),
                first_stage=problem.decisions(point[0].x[0]),
                point=point,
            )
        return replace(
            result, **self.log.facts(problem, *[NOT_CLOSED] * (result.status is Status.NUMERICAL_ERROR))
        )
