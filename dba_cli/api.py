"""The functions of the Python API. docs/python.md has examples."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from dba_cli.adapters import adapter_for
from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem
from dba_cli.instances import load
from dba_cli.read_options import ReadOptions
from dba_cli.result import Result
from dba_cli.solver.result import Iterate
from dba_cli.solving import solve_problem


def read(*instance: str | os.PathLike[str], **options: Any) -> Problem:
    """Read what `dba solve` reads. The keywords are its reading options, such as `sample`, `seed` and `quad`."""
    return load([os.fspath(name) for name in instance], ReadOptions(**options))


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Store a problem as a native file."""
    from dba_cli.formats.native import write_problem

    write_problem(problem, Path(path))


def report(answer: Any, path: str | os.PathLike[str]) -> None:
    """Write a Result or a Study as a workbook or a page, as --report does."""
    from dba_cli.reporters.report import content, write_report

    write_report((content.of_result if isinstance(answer, Result) else content.of_study)(answer), Path(path))


def solve(
    problem: Any,
    first_stage: Any = None,
    *,
    warm_start: Result | None = None,
    integer: bool | None = None,
    callback: Callable[[Iterate], object] | None = None,
    **settings: Any,
) -> Result:
    """Solve a Problem, or a model of linopy, PyPSA, Pyomo, PuLP or CVXPY, which then holds the answer too.

    The keywords are the solver options of `dba solve`, such as `tol` and `method`. For such a model, `first_stage`
    may give its variables or patterns of their names; otherwise the blocks are found. `callback` sees each iterate
    of the sweep and of the interior-point method, and stops the run by returning a true value.
    """
    settings |= {"warm_start": warm_start, "integer": integer, "callback": callback}
    if isinstance(problem, Problem):
        if first_stage is not None:
            raise InputError("a Problem has its first stage already", remedy="Give first_stage to read().")
        return solve_problem(problem, **settings)
    if not (adapter := adapter_for(problem)):
        raise TypeError(
            "solve takes a Problem, as from read(path), or a model of linopy, PyPSA, Pyomo, PuLP or CVXPY"
        )
    return adapter.solve(problem, first_stage, **settings)


def plugin(library: str, **options: Any) -> Any:
    """dba as a solver of "linopy", and so of PyPSA, or of "pyomo", "pulp" or "cvxpy".

    The keywords are those of `solve`.
    """
    if library.lower() not in ("linopy", "pyomo", "pulp", "cvxpy"):
        raise InputError(
            f"there is no plug-in for {library!r}",
            remedy="Choose linopy, which serves PyPSA too, pyomo, pulp or cvxpy, or call solve(model).",
        )
    return import_module(f"dba_cli.adapters.{library.lower()}").plugin(**options)
