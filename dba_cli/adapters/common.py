"""What the adapters share: the marks of a first stage, and the solve of a flat model."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dba_cli import api
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.blocks import find_blocks
from dba_cli.formats.flat.builder import checked_objective
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.modelled.entries import matches
from dba_cli.formats.modelled.split import marked_columns
from dba_cli.solver.result import Result

TOLERANCE = 1e-7  # that these libraries' usual solvers have, and so their users expect
RESTATE = "Restate them with binary columns and ordinary rows."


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
    began, program = time.perf_counter(), model.program
    if not program.n:
        raise InputError("the model has no variable")
    numbers = (program.A.data, program.c, [model.constant], [] if program.Q is None else program.Q.data)
    bounds = (program.lower, program.row_lower, -program.upper, -program.row_upper)
    if not all(np.isfinite(part).all() for part in numbers) or not all(
        (part < np.inf).all() for part in bounds
    ):
        raise InputError("the model holds a NaN, or an infinite number that is no missing bound")
    problem = find_blocks(
        checked_objective(model), bool(program.integer.any() if integer is None else integer)
    )
    read = time.perf_counter() - began
    result = api.solve(problem, **{"tol": TOLERANCE, **options})
    result.seconds |= {"read": read, "total": time.perf_counter() - began}
    return result
