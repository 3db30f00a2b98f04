"""The functions of the Python API. docs/python.md has examples."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem
from dba_cli.instances import load
from dba_cli.read_options import ReadOptions
from dba_cli.solver import driver
from dba_cli.solver.log import Hooks
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.result import Result, Start, Status
from dba_cli.solver.settings import Settings


def read(*instance: str | os.PathLike[str], **options: Any) -> Problem:
    """Read what `dba solve` reads. The keywords are its reading options, such as `sample`, `seed` and `quad`."""
    return load([os.fspath(name) for name in instance], ReadOptions(**options))


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Store a problem as a native file."""
    from dba_cli.formats.native import write_problem

    write_problem(problem, Path(path))


def solve(problem: Problem, *, warm_start: Result | None = None, **settings: Any) -> Result:
    """Solve a problem. The keywords are the solver options of `dba solve`, such as `tol` and `method`."""
    if not isinstance(problem, Problem):
        raise TypeError("solve takes a Problem; get one from read(path)")
    if warm_start is None:
        return run(problem, Settings(**settings))
    shapes = [((s.count, s.n), (s.count, s.m), s.term is None) for s in problem.stages]
    if shapes != [(part.x.shape, part.y.shape, part.v is None) for part in warm_start.point]:
        raise InputError("warm_start comes from a problem of other sizes")
    return run(problem, Settings(**settings), Start(warm_start.point, warm_start.sigma))


def run(
    problem: Problem,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:
    """The solver, and for facility location the rounding after it."""
    result = driver.solve(problem, settings, start, hooks, comm)
    if problem.facilities is None or result.objective is None:
        return result
    from dba_cli.analysis.rounding import round_facilities

    bound = result.objective if result.status is Status.OPTIMAL else None
    u = problem.facilities.openness(result.point[0].x[0])
    return replace(result, facilities=round_facilities(problem.facilities, u, bound))
