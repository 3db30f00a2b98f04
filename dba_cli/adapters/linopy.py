"""linopy's matrices are read, and the answer goes back through `assign_result`.

Its list of solvers is closed, so the plug-in wraps `Model.solve`.
"""

import inspect
from functools import wraps
from typing import Any

import linopy
import numpy as np
import scipy.sparse as sp
from linopy import constants
from linopy.sos_reformulation import sos_reformulation_context

from dba_cli.adapters.common import RESTATE, continued, keywords, marked, solve_flat
from dba_cli.adapters.names import IndexedNames
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.program import FlatModel, Program
from dba_cli.formats.varying import Floats, Ints
from dba_cli.result import Result
from dba_cli.solver.result import Status

# The other statuses have the same names in linopy.
_CONDITIONS = {Status.INTERRUPTED: "user_interrupt", Status.NUMERICAL_ERROR: "error"}
# dba writes no files for a solver, so these keywords of `Model.solve` have no effect.
_ABOUT_FILES = (
    "io_api", "explicit_coordinate_names", "set_names", "problem_fn", "solution_fn", "log_fn", "keep_files", "env",
    "sanitize_zeros", "sanitize_infinities", "slice_size", "progress",
)  # fmt: skip


def _names(container: Any, labels: Ints) -> IndexedNames:
    """A label counts through all arrays in the order in which they were added, those since removed included."""
    arrays = [
        (name, [own.coords[axis].to_index() for axis in own.labels.dims]) for name, own in container.items()
    ]
    names, firsts = IndexedNames(arrays), np.array([own.range[0] for _, own in container.items()], np.int64)
    order = np.argsort(firsts, kind="stable")
    owner = order[np.searchsorted(firsts[order], labels, "right") - 1]
    return IndexedNames(arrays, names.starts[owner] + labels - firsts[owner])


def _row_scaling(model: Any, matrices: Any) -> Floats:
    by_label = _by_label(model.constraints, matrices.clabels, np.ones(len(matrices.clabels)))
    for _, own in model.constraints.items():
        by_label[slice(*own.range)] = own.scaling.values.ravel()
    return by_label[matrices.clabels]


def _flat(model: Any, matrices: Any) -> FlatModel:
    for what, present in (
        ("special ordered sets", len(model.variables.sos)),
        ("semi-continuous variables", (matrices.vtypes == "S").any()),
        ("indicator constraints", matrices.indicator_A is not None),
    ):
        if present:
            raise InputError(f"{what} are not supported", remedy=RESTATE)
    # linopy's matrices are scaled for the solver. dba scales them itself, and answers in the user's units.
    column, row = matrices.var_scaling, _row_scaling(model, matrices)
    sense = 1 if model.objective.sense == "min" else -1
    A = sp.csr_array((0, len(column)) if matrices.A is None else matrices.A)
    A = sp.csr_array(sp.diags_array(1 / row) @ A @ sp.diags_array(column))
    A.sum_duplicates()
    A.eliminate_zeros()
    b, cost, D = matrices.b / row, sense / model.objective.scaling, sp.diags_array(column)
    program = Program(
        A, np.where(matrices.sense == "<", -np.inf, b), np.where(matrices.sense == ">", np.inf, b),
        cost * column * matrices.c, matrices.lb / column, matrices.ub / column, matrices.vtypes != "C",
        None if matrices.Q is None else sp.csr_array(cost * D @ matrices.Q @ D),
    )  # fmt: skip
    names = _names(model.variables, matrices.vlabels), _names(model.constraints, matrices.clabels)
    return FlatModel("linopy model", program, *names, sense)


def _by_label(container: Any, labels: Ints, values: Floats) -> Floats:
    spread = np.full(max((own.range[1] for _, own in container.items()), default=0), np.nan)
    spread[labels] = values
    return spread


def solve(model: Any, first_stage: Any, **options: Any) -> Result:
    options = keywords(options)
    model.reset_solution()
    model.constraints.sanitize_zeros()
    model.constraints.sanitize_infinities()
    flat, solution = _flat(model, matrices := model.matrices), None

    def columns_of(item: Any) -> Any:
        return np.isin(matrices.vlabels, item.labels.values) if isinstance(item, linopy.Variable) else None

    result = solve_flat(marked(flat, first_stage, columns_of), **options)
    if (values := result.flat_values) is not None:
        unit, y = model.objective.scaling, flat.duals(values) / _row_scaling(model, matrices)
        primal = _by_label(
            model.variables, matrices.vlabels, values.x[: flat.program.n] * matrices.var_scaling
        )
        # HiGHS gives an integer problem zeros, and PyPSA relies on them to replace earlier prices.
        dual = _by_label(model.constraints, matrices.clabels, 0 * y if result.integer else unit * y)
        solution = constants.Solution(primal, dual, unit * result.objective)
    status = constants.Status.from_termination_condition(_CONDITIONS.get(result.status, str(result.status)))
    model.solver = None
    model.assign_result(constants.Result(status, solution or constants.Solution(), solver_name="dba"))
    return result


class LinopySolver:
    """What `solver_name="dba"` calls. `result` is the last solve's, and the next one starts from it."""

    def __init__(self, **options: Any) -> None:
        self.options = options
        self.result: Result | None = None

    def __call__(self, model: Any, given: dict[str, Any]) -> tuple[str, str]:
        if given.pop("remote", None) is not None:
            raise InputError("dba solves on this machine only", remedy="Leave out remote.")
        for name in ("basis_fn", "warmstart_fn"):
            if given.pop(name, None) is not None:
                raise InputError(
                    f"dba has no use for {name}", remedy="Leave it out. Each solve starts from the last."
                )
        if model.objective.expression.empty:
            raise ValueError("No objective has been set on the model.")
        options = keywords(
            self.options, {name: value for name, value in given.items() if name not in _ABOUT_FILES}
        )
        with sos_reformulation_context(model, "highs", options.pop("reformulate_sos", False)):
            self.result = solve(model, options.pop("first_stage", None), **continued(self.result, options))
        return model.status, model.termination_condition


def plugin(**options: Any) -> LinopySolver:
    """A second call replaces the first one's options."""
    solver, usual = LinopySolver(**options), getattr(linopy.Model.solve, "without_dba", linopy.Model.solve)
    signature = inspect.signature(usual)

    @wraps(usual)
    def solve_or_pass_on(*arguments: Any, **named: Any) -> Any:
        given = dict(signature.bind(*arguments, **named).arguments)
        if str(given.pop("solver_name", None)).lower() != "dba" or given.pop("mock_solve", False):
            return usual(*arguments, **named)
        model, extra = given.pop("self"), given.pop("solver_options", {})
        return solver(model, extra | given)

    solve_or_pass_on.without_dba = usual  # type: ignore[attr-defined]
    linopy.Model.solve = solve_or_pass_on  # type: ignore[method-assign]
    return solver
