"""What the adapters share: the marks of a first stage, and the solve of a flat model."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.blocks import find_blocks
from dba_cli.formats.flat.builder import checked_objective
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.modelled.entries import matches
from dba_cli.formats.modelled.split import marked_columns
from dba_cli.result import Result
from dba_cli.solving import solve_problem

TOLERANCE = 1e-7  # that these libraries' usual solvers have, and so their users expect
RESTATE = "Restate them with binary columns and ordinary rows."
# The words that these libraries and their solvers have for dba's keywords.
_SPELLINGS = {
    spelling: keyword
    for keyword, spellings in {
        "time_limit": "timelimit timeLimit TimeLimit time_limit_secs",
        "verbose": "tee msg log_to_console output_flag",
        "mip_gap": "gapRel rel_gap mip_rel_gap MIPGap mipgap",
        "max_iter": "max_iters",
        "threads": "Threads",
    }.items()
    for spelling in spellings.split()
}
_NESTED = ("solver_options", "options", "solver_opts")
# These are about files that are passed to a solver, and dba needs none.
_WITHOUT_EFFECT = (
    "keepfiles",
    "keepFiles",
    "keep_files",
    "symbolic_solver_labels",
    "io_api",
    "warmStart",
    "warmstart",
)


def keywords(*layers: dict[str, Any]) -> dict[str, Any]:
    """Translate a library's usual keywords into dba's. A later layer overrules an earlier one."""
    found: dict[str, Any] = {"began": time.perf_counter()}
    for name, value in (item for layer in layers for item in layer.items()):
        if value is None or name in _WITHOUT_EFFECT or (name == "warm_start" and isinstance(value, bool)):
            continue
        if name in _NESTED and (isinstance(value, Mapping) or not value):
            found |= keywords(found, dict(value))
        elif name == "mip":
            found |= {} if value else {"integer": False}
        else:
            found[_SPELLINGS.get(name, name)] = value
    return found


def continued(last: Result | None, options: dict[str, Any]) -> dict[str, Any]:
    """A plug-in starts from its last result, unless the user has given another start."""
    return options if last is None or last.flat_values is None else {"warm_start": last} | options


def marked(model: FlatModel, first_stage: Any, columns_of: Callable[[Any], Any]) -> FlatModel:
    """`first_stage` holds patterns, or the library's own variables, whose columns `columns_of` gives."""
    if first_stage is None:
        return model
    first, waiting = np.zeros(model.program.n, bool), [first_stage]
    while waiting:
        item = waiting.pop()
        if isinstance(item, str):
            names = dict(zip(model.column_names, range(len(first))))
            indexed = not matches(item, names) and matches(f"{item}[*", names)
            first |= marked_columns(names, [f"{item}[*" if indexed else item], None)
        elif (columns := columns_of(item)) is not None:
            first[columns] = True
        elif isinstance(item, Iterable):
            waiting += item.values() if isinstance(item, dict) else item
        else:
            raise InputError(
                f"first_stage takes the model's variables or patterns of names, and not {item!r}"
            )
    return replace(model, marked=first, marked_by="first_stage") if first.any() else model


def solve_flat(model: FlatModel, integer: bool | None = None, **options: Any) -> Result:
    """The options are those that `keywords` returns."""
    if not model.program.n:  # All variables are fixed, and the rows alone decide.
        zero, A = np.zeros(1), sp.csr_array((model.program.m, 1))
        program = replace(model.program, A=A, c=zero, lower=zero, upper=zero, integer=zero > 0, Q=None)
        model = replace(model, program=program, column_names=["(no variable)"])
    began, program = options["began"], model.program
    numbers = (program.A.data, program.c, [model.constant], [] if program.Q is None else program.Q.data)
    bounds = (program.lower, program.row_lower, -program.upper, -program.row_upper)
    if not all(np.isfinite(part).all() for part in numbers) or not all(
        (part < np.inf).all() for part in bounds
    ):
        raise InputError("the model holds a NaN, or an infinite number that is no missing bound")
    last = getattr(options.get("warm_start"), "problem", None)
    problem = find_blocks(
        checked_objective(model), None if integer else integer, earlier=flat_origin(last) if last else None
    )
    read = time.perf_counter() - began
    result = solve_problem(problem, **{"tol": TOLERANCE, **options})
    result.seconds |= {"read": read, "total": time.perf_counter() - began}
    return result
