"""A solver class for CVXPY, which hands over: minimise ⟨c, x⟩ + ½⟨x, Px⟩ with b − A x in a product of cones."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.utilities.psd_utils import TriangleKind

from dba_cli.adapters.common import continued, keywords, marked, solve_flat
from dba_cli.adapters.names import IndexedNames, distinct_names
from dba_cli.formats import cone_kinds
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat import program as flat
from dba_cli.formats.flat.builder import plain_model
from dba_cli.result import Result
from dba_cli.solver.result import LIMITS, Status

_STATUSES = {Status.OPTIMAL: cp.OPTIMAL, Status.INFEASIBLE: cp.INFEASIBLE, Status.UNBOUNDED: cp.UNBOUNDED}


def _names(items: list[tuple[str, Any]]) -> IndexedNames:
    names = distinct_names([name for name, _ in items])
    return IndexedNames([(name, list(map(range, shape))) for name, (_, shape) in zip(names, items)], order=-1)


def _flat(data: dict[str, Any], sense: int, users_names: dict[int, str]) -> flat.FlatModel:
    dims = data[ConicSolver.DIMS]
    b = data[settings.B]
    c = data[settings.C]
    stuffed = data[settings.PARAM_PROB]
    A, free, linear = sp.csr_array(-data[settings.A]), np.full(len(c), np.inf), dims.zero + dims.nonneg
    A.eliminate_zeros()
    given = (data.get(settings.LOWER_BOUNDS), -free), (data.get(settings.UPPER_BOUNDS), free)
    lower, upper = (np.array(none if bounds is None else bounds, float) for bounds, none in given)
    binary, general = (
        np.isin(np.arange(len(c)), np.array(own, int))
        for own in (stuffed.x.boolean_idx, stuffed.x.integer_idx)
    )
    lower[binary], upper[binary], row_upper = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1), -b
    row_upper[dims.zero : linear] = np.inf
    counts = [len(dims.soc), len(dims.psd), dims.exp, len(dims.p3d)]
    kinds = np.repeat([cone_kinds.SOC, cone_kinds.PSD, cone_kinds.EXP, cone_kinds.POW], counts)
    orders = [*dims.soc, *dims.psd, *[3] * sum(counts[2:])]
    cones = flat.RowCones.in_a_run(linear, kinds, orders, np.append(np.zeros(sum(counts[:3])), dims.p3d))
    P = sp.csr_array(data.get(settings.P, (len(c), len(c))))
    program = flat.Program(
        A,
        -b,
        row_upper,
        c,
        lower,
        upper,
        binary | general,
        sp.csr_array(P + P.T) / 2 if P.count_nonzero() else None,
        cones,
    )
    variables = sorted(stuffed.variables, key=lambda x: stuffed.var_id_to_col[x.id])
    columns = _names([(users_names.get(x.id, x.name()), x.shape) for x in variables])
    rows = _names(
        [
            (users_names.get(own.id, f"constraint{own.id}"), (own.size,) * (own.size > 1))
            for own in stuffed.constraints
        ]
    )
    return flat.FlatModel(
        "CVXPY problem", program, columns, rows, sense, sense * float(data[settings.OFFSET])
    )


class CvxpySolver(ConicSolver):
    """The keywords, here or in `problem.solve`, are those of `dba_cli.solve`. `result` is the last solve's."""

    SUPPORTED_CONSTRAINTS = (*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D)
    EXP_CONE_ORDER = (2, 1, 0)  # CVXPY has the exponent first, and dba has it last.
    MI_SUPPORTED_CONSTRAINTS = ConicSolver.SUPPORTED_CONSTRAINTS
    MIP_CAPABLE = PSD_SQRT2_SCALING = True
    PSD_TRIANGLE_KIND = TriangleKind.LOWER  # column by column, which is our upper triangle row by row
    result: Result

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options, self.sense = options, 1
        # CVXPY replaces a variable that has attributes. This leads from the replacement to the user's variable.
        self.stand_ins: dict[int, Any] = {}
        self.row_names: dict[int, str] = {}

    def can_solve(self, problem_form: Any) -> bool:
        """Bounds come as bounds only in a plain LP. Elsewhere CVXPY would infer more of them, and some wrongly."""
        problem = problem_form._problem
        self.row_names = {
            row.id: row.label or f"constraints[{k}]" for k, row in enumerate(problem.constraints)
        }
        affine = all(own.is_affine() for row in (problem.objective, *problem.constraints) for own in row.args)
        self.BOUNDED_VARIABLES = affine and all(x.ndim < 2 for x in problem.variables())
        return bool(super().can_solve(problem_form))

    def name(self) -> str:
        return "DBA"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "Ding, Lam and Toh, on symmetric Gauss-Seidel ADMM for dual block-angular convex programs"

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> Any:
        data, inverse = super().apply(problem)
        return data | {
            settings.OFFSET: inverse[settings.OFFSET],
            settings.PARAM_PROB: data.get(settings.PARAM_PROB, problem),
        }, inverse

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        options = keywords(self.options, solver_opts, {"verbose": verbose or None})
        stuffed = data[settings.PARAM_PROB]
        options.pop("use_quad_obj", None)
        model = _flat(data, self.sense, self.row_names | {own: x.name() for own, x in self.stand_ins.items()})

        def columns_of(item: Any) -> list[int] | None:
            if not isinstance(item, cp.Variable):
                return [] if isinstance(item, cp.Expression) else None
            own = [x for x in stuffed.variables if self.stand_ins.get(x.id, x) is item]
            return [stuffed.var_id_to_col[x.id] + k for x in own for k in range(x.size)]

        options = continued(getattr(self, "result", None) if warm_start else None, options)
        self.result = result = solve_flat(
            marked(model, options.pop("first_stage", None), columns_of), **options
        )
        if result.flat_values is None or result.objective is None or result.status is Status.NUMERICAL_ERROR:
            proof = result.flat_certificate if result.status is Status.INFEASIBLE else None
            return {"status": _STATUSES.get(result.status, cp.SOLVER_ERROR), "dual": proof and proof.y}
        return {
            "status": cp.USER_LIMIT if result.status in LIMITS else cp.OPTIMAL,
            "value": self.sense * (result.objective - model.constant),
            "primal": result.flat_values.x,
            "dual": None if result.integer else result.flat_values.y,
        }

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        facts = {
            settings.SOLVE_TIME: self.result.seconds["total"],
            settings.NUM_ITERS: self.result.iterations,
        }
        duals = {}
        if (y := solution["dual"]) is not None:
            rows = [*inverse_data[self.EQ_CONSTR], *inverse_data[self.NEQ_CONSTR]]
            duals = utilities.get_dual_values(y, utilities.extract_dual_value, rows)
            for cone in (row for row in rows if isinstance(row, ExpCone)):
                duals[cone.id] = np.reshape(duals[cone.id], (-1, 3))[:, ::-1].ravel()
        if "primal" not in solution:
            return failure_solution(solution["status"], facts, duals)
        value = solution["value"] + inverse_data[settings.OFFSET]
        x = {inverse_data[self.VAR_ID]: solution["primal"]}
        return Solution(solution["status"], value, x, duals, facts)


plugin = CvxpySolver
SOLVER_MAP_CONIC.setdefault("DBA", CvxpySolver())  # CVXPY looks the solver up by name for `perspective`.


def solve(problem: Any, first_stage: Any, **options: Any) -> Result:
    solver = CvxpySolver(first_stage=first_stage, **keywords(options))
    if not problem.variables():  # CVXPY evaluates such a problem itself, and passes nothing on.
        problem.solve(solver=solver)
        least = np.array([0.0 if problem.status == cp.OPTIMAL else 1.0])
        model = plain_model(
            "CVXPY problem", "flat model", (1, 0), least, least, np.zeros(0), [], ["constraints"]
        )
        return solve_flat(replace(model, constant=float(problem.objective.value)), **keywords(options))
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    except cp.SolverError:
        if not problem.is_mixed_integer():
            raise
        raise InputError(
            "integer variables cannot be kept in a problem with cones", remedy="Relax them."
        ) from None
    replaced = chain.compose_var_id_map()
    solver.stand_ins = {own: x for x in problem.variables() for own in replaced.get(x.id, ())}
    solver.sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
    solution = solver.solve_via_data(data, False, False, {})
    if solution["status"] != cp.SOLVER_ERROR:
        problem.unpack_results(solution, chain, inverse)
    else:  # The values of an earlier solve must not pass for this one's.
        problem._clear_solution()
    return solver.result
