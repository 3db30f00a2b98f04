"""The functions of the Python API. docs/python.md has examples."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.analysis import rounding
from dba_cli.formats.errors import InputError
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.problem import Problem
from dba_cli.formats.sources import ScenarioSource
from dba_cli.instances import load
from dba_cli.read_options import ReadOptions
from dba_cli.solver import run as lifecycle
from dba_cli.solver.log import Hooks
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.result import Result, Start, Status
from dba_cli.solver.settings import Settings

WEIGHT_SLACK = 1e-4


def read(*instance: str | os.PathLike[str], **options: Any) -> Problem:
    """Read what `dba solve` reads. The keywords are its reading options, such as `sample`, `seed` and `quad`."""
    return load([os.fspath(name) for name in instance], ReadOptions(**options))


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Store a problem as a native file."""
    from dba_cli.formats.native import write_problem

    write_problem(problem, Path(path))


def solve(
    problem: Problem, *, warm_start: Result | None = None, integer: bool | None = None, **settings: Any
) -> Result:
    """Solve a problem. The keywords are the solver options of `dba solve`, such as `tol` and `method`."""
    if not isinstance(problem, Problem):
        raise TypeError("solve takes a Problem; get one from read(path)")
    problem = _with_weight_warning(problem if integer is None else with_integrality(problem, bool(integer)))
    if warm_start is None:
        return run(problem, Settings(**settings))
    shapes = [((s.count, s.n), (s.count, s.m), s.term is None) for s in problem.stages]
    if shapes != [(part.x.shape, part.y.shape, part.v is None) for part in warm_start.point]:
        raise InputError("warm_start comes from a problem of other sizes")
    return run(problem, Settings(**settings), Start(warm_start.point, warm_start.sigma))


def _with_weight_warning(problem: Problem) -> Problem:
    """Weights that all are 1 make a plain sum, as in facility location. Readers give their own warning."""
    weights = np.concatenate([group.probability for group in problem.groups])
    total, known = weights.sum(), any("probabilities" in text for text in problem.warnings)
    if abs(total - 1) <= WEIGHT_SLACK or known or (weights == 1).all():
        return problem
    text = f"the probabilities total {total:.8g}, not 1; they are used as weights"
    warnings.warn(text, stacklevel=3)
    return replace(problem, warnings=(*problem.warnings, text))


def run(
    source: Problem | ScenarioSource,
    settings: Settings,
    start: Start | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
) -> Result:
    """Solve, and then add the plan's risk or the rounding of facility location."""
    problem = source if isinstance(source, Problem) else source.problem
    result = lifecycle.solve(source, settings, start, hooks, comm)
    result = replace(result, problem=problem)
    if problem.risk and result.objective is not None:
        from dba_cli.analysis.risk import risk_of_answer

        quiet = Hooks(stop=hooks.stop, began=hooks.began) if hooks else None
        result = replace(
            result,
            risk=risk_of_answer(
                problem.risk, result, lambda own: run(own, settings, None, quiet, comm), comm
            ),
        )
    if problem.facilities is None or result.objective is None:
        return result
    u = problem.facilities.openness(result.point[0].x[0])
    if result.integer:
        return replace(result, facilities=rounding.report(problem.facilities, result.dual_objective, u > 0.5))
    bound = result.objective if result.status is Status.OPTIMAL else None
    return replace(result, facilities=rounding.round_facilities(problem.facilities, u, bound))
