"""A solver for Pyomo's factories, under the name dba."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.base.component import ActiveComponent
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn import generate_standard_repn

from dba_cli import __version__
from dba_cli.adapters.common import RESTATE, continued, keywords, marked, solve_flat
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.builder import CONVEX_ROWS, ModelBuilder, NotConvex, sparse
from dba_cli.formats.flat.program import FlatModel, Program
from dba_cli.result import Result
from dba_cli.solver.result import Status

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.NUMERICAL_ERROR: TerminationCondition.error,
}
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)  # of the components that can be active


class _Translation(SolutionLoader):
    """A model as a matrix, and Pyomo's way to the answer."""

    result: Result

    def __init__(self, model: Any) -> None:
        self._pyomo_model, self.columns = model, ComponentMap()
        if not model.is_constructed():
            raise InputError("the model is abstract", remedy="Solve the result of create_instance.")
        for kind in model.collect_ctypes(active=True):
            if kind is pyo.SOSConstraint:
                raise InputError("special ordered sets are not supported", remedy=RESTATE)
            if (
                issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD
            ) or kind.__name__ == "DerivativeVar":
                raise InputError(
                    f"the model has an active {kind.__name__}",
                    remedy="Apply a transformation, such as gdp.bigm or network.expand_arcs.",
                )
        self.rows = list(model.component_data_objects(pyo.Constraint, active=True))
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            raise InputError("the model has several active objectives", remedy="Deactivate all but one.")
        self.objective = objectives[0] if objectives else None

    def _terms(self, owner: Any, expression: Any) -> tuple[float, Any, list[int], Any]:
        """The constant, the linear coefficients with their columns, and the entries of Q if there are any."""
        form, columns = generate_standard_repn(expression), self.columns
        if form.nonlinear_expr is not None:
            raise InputError(
                f"{owner.name} is nonlinear", remedy="Only linear and convex quadratic terms can be solved."
            )
        linear, products = [columns.setdefault(x, len(columns)) for x in form.linear_vars], None
        if form.quadratic_vars:
            i, j = np.array(
                [[columns.setdefault(x, len(columns)) for x in pair] for pair in form.quadratic_vars]
            ).T
            products = np.tile(np.array(form.quadratic_coefs, float), 2), np.append(i, j), np.append(j, i)
        return form.constant, form.linear_coefs, linear, products

    def flat(self) -> FlatModel:
        constant, costs, paid, squares = self._terms(
            self.objective, self.objective.expr if self.objective is not None else 0
        )
        sense = -1 if self.objective is not None and self.objective.sense == pyo.maximize else 1
        rows, variables = [self._terms(row, row.body) for row in self.rows], list(self.columns)
        shifts, n = np.array([row[0] for row in rows], float), len(variables)

        def bounds(items: list[Any]) -> list[np.ndarray]:
            return [
                np.array([-np.inf if item.lb is None else item.lb for item in items], float),
                np.array([np.inf if item.ub is None else item.ub for item in items], float),
            ]

        for x in variables:
            if not (x.is_continuous() or x.is_integer()):
                raise InputError(
                    f"the domain of {x.name} is neither an interval nor all integers in one", remedy=RESTATE
                )

        values, own = [value for row in rows for value in row[1]], [j for row in rows for j in row[2]]
        A = sparse(
            values, np.repeat(np.arange(len(rows)), [len(row[2]) for row in rows]), own, (len(rows), n)
        )
        (low, high), (lower, upper) = bounds(self.rows), bounds(variables)
        integer, cost = np.array([x.is_integer() for x in variables], bool), np.zeros(n)
        cost[paid] = costs
        program = Program(A, low - shifts, high - shifts, sense * cost, lower, upper, integer)
        if squares:
            program = replace(program, Q=sense * sparse(squares[0], squares[1], squares[2], (n, n)))
        names = [x.name for x in variables], [row.name for row in self.rows]
        builder = ModelBuilder(FlatModel(self._pyomo_model.name, program, *names, sense, constant))
        for i, (*_, products) in enumerate(rows):
            try:
                if products:
                    builder.add_quadratic(i, *products)
            except NotConvex:
                raise InputError(
                    f"the quadratic constraint {names[1][i]!r} is not convex", remedy=CONVEX_ROWS
                ) from None
        return builder.build()

    def columns_of(self, item: Any) -> list[int] | None:
        if getattr(item, "ctype", None) is not pyo.Var:
            return None
        return [
            self.columns[x] for x in (item.values() if item.is_indexed() else [item]) if x in self.columns
        ]

    def get_number_of_solutions(self) -> int:
        return int(self.result.flat_values is not None)

    def _pairs(self, items: Any, numbers: dict[str, float], wanted: Any) -> Any:
        if not self.get_number_of_solutions():
            raise NoSolutionError
        pairs = ComponentMap(zip(items, numbers.values()))
        return pairs if wanted is None else ComponentMap((item, pairs[item]) for item in wanted)

    def get_vars(self, vars_to_load: Any = None) -> Any:
        return self._pairs(self.columns, self.result.values, vars_to_load)

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        return self._pairs(self.columns, self.result.reduced_costs, vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        return dict(self._pairs(self.rows, self.result.duals, cons_to_load).items())

    def load_import_suffixes(self) -> None:
        if self.result.has_feasible_point:
            super().load_import_suffixes()

    def solve(self, first_stage: Any, options: dict[str, Any]) -> Result:
        # What an earlier solve left must not pass for this one's, even if this one finds nothing.
        StaleFlagManager.mark_all_as_stale()
        self.result = solve_flat(marked(self.flat(), first_stage, self.columns_of), **options)
        if not self.result.has_feasible_point:
            self._collect_and_clear_import_suffixes()
        return self.result


@SolverFactory.register("dba", doc="Dual block-angular convex programs")
class PyomoSolver(SolverBase):
    """Its options are the keywords of `dba_cli.solve`."""

    CONFIG = BranchAndBoundConfig()
    result: Result | None = None  # of the last solve

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def solve(self, model: Any, **given: Any) -> Any:
        config, results = self.config(value=given, preserve_implicit=True), Results()
        results.timing_info.start_timestamp = datetime.now(UTC)
        usual = {"time_limit": config.time_limit, "threads": config.threads, "mip_gap": config.rel_gap}
        options = keywords(usual, {"verbose": bool(config.tee)}, config.solver_options.value())
        results.solution_loader = translation = _Translation(model)
        self.result = result = translation.solve(
            options.pop("first_stage", None), continued(self.result, options)
        )
        feasible, optimal = result.has_feasible_point, result.status is Status.OPTIMAL
        results.termination_condition = _CONDITIONS[result.status]
        results.solution_status = SolutionStatus[
            "optimal" if optimal else "feasible" if feasible else "noSolution"
        ]
        results.incumbent_objective = result.objective if feasible else None
        results.objective_bound = result.dual_objective if optimal or result.integer else None
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        results.timing_info.wall_time = result.seconds["total"]
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise NoOptimalSolutionError
        if config.load_solutions and feasible:
            translation.load_solution()
        return results


def plugin(**options: Any) -> Any:
    solver = pyo.SolverFactory("dba")
    solver.options.update(options)
    return solver


def solve(model: Any, first_stage: Any, **options: Any) -> Result:
    options = keywords(options)
    load = options.pop("load_solutions", True)
    result = (translation := _Translation(model)).solve(first_stage, options)
    if load and result.has_feasible_point:
        translation.load_solution()
    return result
