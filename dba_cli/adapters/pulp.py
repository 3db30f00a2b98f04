"""A solver class for PuLP. Version 3 returns a status and puts it on the problem; version 4 returns statistics."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import pulp

from dba_cli.adapters.common import RESTATE, continued, keywords, marked, solve_flat
from dba_cli.adapters.names import distinct_names
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.builder import sparse
from dba_cli.formats.flat.program import FlatModel, Program
from dba_cli.result import Result
from dba_cli.solver.result import Status

_RETURNS_STATISTICS = hasattr(pulp, "LpSolveStatus")
_STATUSES = {
    Status.OPTIMAL: "Optimal", Status.INFEASIBLE: "Infeasible", Status.UNBOUNDED: "Unbounded",
    Status.TIME_LIMIT: "TimeLimit", Status.ITERATION_LIMIT: "IterationLimit", Status.INTERRUPTED: "Interrupted",
}  # fmt: skip


def _flat(
    problem: Any, column_of: Callable[[Any], int], variables: list[Any], rows: dict[str, Any]
) -> FlatModel:
    if problem.has_sos() if _RETURNS_STATISTICS else problem.sos1 or problem.sos2:
        raise InputError("special ordered sets are not supported", remedy=RESTATE)
    entries = [(value, i, column_of(x)) for i, row in enumerate(rows.values()) for x, value in row.items()]
    values, at, own = np.array(entries, float).reshape(-1, 3).T
    b, sides = (
        np.array([getattr(row, key) for row in rows.values()], float) for key in ("constant", "sense")
    )
    sense, cost = 1 if problem.sense == pulp.LpMinimize else -1, np.zeros(len(variables))
    for x, value in problem.objective.items():
        cost[column_of(x)] = sense * value
    program = Program(
        sparse(values, at, own, (len(rows), len(variables))),
        np.where(sides == pulp.LpConstraintLE, -np.inf, -b),
        np.where(sides == pulp.LpConstraintGE, np.inf, -b),
        cost,
        np.array([-np.inf if x.lowBound is None else x.lowBound for x in variables], float),
        np.array([np.inf if x.upBound is None else x.upBound for x in variables], float),
        np.array([x.cat != pulp.LpContinuous for x in variables], bool),
    )
    names = distinct_names([x.name for x in variables])
    return FlatModel(problem.name, program, names, list(rows), sense, problem.objective.constant)


class PulpSolver(pulp.LpSolver):
    """It takes PuLP's usual keywords and those of `dba_cli.solve`. `result` is the last solve's."""

    name = "DBA"
    result: Result

    def __init__(
        self,
        first_stage: Any = None,
        mip: bool = True,
        msg: bool = False,
        timeLimit: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(mip=mip, msg=msg, timeLimit=timeLimit, **options)
        self.first_stage = first_stage

    @property
    def _keywords(self) -> dict[str, Any]:
        """PuLP's users may also set these as attributes, after the solver is made."""
        return {
            "mip": self.mip,
            "msg": self.msg,
            "timeLimit": self.timeLimit,
            "options": self.options,
        } | self.optionsDict

    def available(self) -> bool:
        return True

    def copy(self) -> "PulpSolver":
        return PulpSolver(self.first_stage, **self._keywords)

    def actualSolve(self, lp: Any, **options: Any) -> Any:
        began = _RETURNS_STATISTICS and pulp.apis.core.clocks()
        options, variables = keywords(self._keywords, options), lp.variables()
        rows = (
            {row.name: row for row in lp.constraints()}
            if _RETURNS_STATISTICS
            else getattr(lp, "_constraints", None) or dict(lp.constraints)
        )
        # PuLP lets two variables have one name. They are then told apart as objects.
        key: Callable[[Any], object] = (
            attrgetter("name") if len({x.name for x in variables}) == len(variables) else id
        )
        columns = {key(x): j for j, x in enumerate(variables)}

        def columns_of(item: Any) -> Any:
            if not isinstance(item, pulp.LpVariable):
                return None
            return [columns[key(item)]] if key(item) in columns else []

        flat = marked(_flat(lp, lambda x: columns[key(x)], variables, rows), self.first_stage, columns_of)
        self.result = result = solve_flat(flat, **continued(getattr(self, "result", None), options))
        if (values := result.flat_values) is not None:
            for x, value, price in zip(variables, result.values.values(), result.reduced_costs.values()):
                if x.name != "__dummy":  # PuLP adds this one to an objective without variables.
                    x.varValue, x.dj = value, price
            lp.assignConsPi(result.duals)
            lp.assignConsSlack(
                dict(zip(rows, (flat.program.A @ values.x[: len(variables)]).tolist())), activity=True
            )
        else:  # The values of an earlier solve must not pass for this one's.
            for x in variables:
                x.varValue = x.dj = None
            for row in rows.values():
                row.pi = row.slack = None
        name, feasible = _STATUSES.get(result.status, "Undefined"), result.has_feasible_point
        if _RETURNS_STATISTICS:
            return self.buildStats(
                lp, pulp.LpSolveStatus[name], feasible, start=began, best_bound=result.dual_objective
            )
        if result.status.exit_code != 1:
            lp.assignStatus(getattr(pulp, f"LpStatus{name}"))
        else:  # PuLP's own solvers call a feasible point at a limit optimal, and say otherwise only in `sol_status`
            lp.assignStatus(
                *(
                    (pulp.LpStatusOptimal, pulp.LpSolutionIntegerFeasible)
                    if feasible
                    else (pulp.LpStatusNotSolved,)
                )
            )
        return lp.status


plugin = PulpSolver


def solve(problem: Any, first_stage: Any, **options: Any) -> Result:
    before = problem.solver
    problem.solve(solver := PulpSolver(first_stage), **options)
    problem.solver = before
    return solver.result
