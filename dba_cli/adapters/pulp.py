"""A solver class for PuLP. Version 3 returns a status and puts it on the problem; version 4 returns statistics."""

from typing import Any

import numpy as np
import pulp

from dba_cli.adapters.common import RESTATE, marked, solve_flat
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.builder import sparse
from dba_cli.formats.flat.program import FlatModel, Program
from dba_cli.solver.result import Result, Status

_RETURNS_STATISTICS = hasattr(pulp, "LpSolveStatus")
_STATUSES = {
    Status.OPTIMAL: "Optimal", Status.INFEASIBLE: "Infeasible", Status.UNBOUNDED: "Unbounded",
    Status.TIME_LIMIT: "TimeLimit", Status.ITERATION_LIMIT: "IterationLimit", Status.INTERRUPTED: "Interrupted",
}  # fmt: skip


def _flat(problem: Any, columns: dict[str, int], variables: list[Any], rows: dict[str, Any]) -> FlatModel:
    if problem.has_sos() if _RETURNS_STATISTICS else problem.sos1 or problem.sos2:
        raise InputError("special ordered sets are not supported", remedy=RESTATE)
    if len(columns) < len(variables):
        raise InputError("two variables have the same name", remedy="Give each one a name of its own.")
    entries = [(value, i, columns[x.name]) for i, row in enumerate(rows.values()) for x, value in row.items()]
    values, at, own = np.array(entries, float).reshape(-1, 3).T
    b, sides = (
        np.array([getattr(row, key) for row in rows.values()], float) for key in ("constant", "sense")
    )
    sense, cost = 1 if problem.sense == pulp.LpMinimize else -1, np.zeros(len(columns))
    for x, value in problem.objective.items():
        cost[columns[x.name]] = sense * value
    program = Program(
        sparse(values, at, own, (len(rows), len(columns))),
        np.where(sides == pulp.LpConstraintLE, -np.inf, -b),
        np.where(sides == pulp.LpConstraintGE, np.inf, -b),
        cost,
        np.array([-np.inf if x.lowBound is None else x.lowBound for x in variables], float),
        np.array([np.inf if x.upBound is None else x.upBound for x in variables], float),
        np.array([x.cat != pulp.LpContinuous for x in variables], bool),
    )
    return FlatModel(problem.name, program, list(columns), list(rows), sense, problem.objective.constant)


class PulpSolver(pulp.LpSolver):
    """The keywords are those of `dba_cli.solve`. `result` is the last solve's."""

    name = "DBA"
    result: Result

    def __init__(self, first_stage: Any = None, **options: Any) -> None:
        super().__init__(msg=False)
        self.first_stage, self.keywords = first_stage, options

    def available(self) -> bool:
        return True

    def copy(self) -> "PulpSolver":
        return PulpSolver(self.first_stage, **self.keywords)

    def actualSolve(self, lp: Any, **options: Any) -> Any:
        began = _RETURNS_STATISTICS and pulp.apis.core.clocks()
        variables = lp.variables()
        rows = (
            {row.name: row for row in lp.constraints()}
            if _RETURNS_STATISTICS
            else getattr(lp, "_constraints", None) or dict(lp.constraints)
        )
        columns = {x.name: j for j, x in enumerate(variables)}

        def columns_of(item: Any) -> Any:
            return (
                [columns[item.name]] * (item.name in columns) if isinstance(item, pulp.LpVariable) else None
            )

        flat = marked(_flat(lp, columns, variables, rows), self.first_stage, columns_of)
        self.result = result = solve_flat(flat, **self.keywords | options)
        if (values := result.flat_values) is not None:
            lp.assignVarsVals(result.values)
            lp.assignVarsDj(result.reduced_costs)
            lp.assignConsPi(result.duals)
            lp.assignConsSlack(dict(zip(rows, (flat.program.A @ values.x).tolist())), activity=True)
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
    problem.solve(solver := PulpSolver(first_stage, **options))
    problem.solver = before
    return solver.result
