"""The functions of the Python API. docs/python.md has examples."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.adapters import adapter_for
from dba_cli.analysis import rounding
from dba_cli.analysis.restart import flat_warm_start
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.blocks import find_blocks
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.problem import Problem
from dba_cli.formats.sources import ScenarioSource
from dba_cli.instances import load
from dba_cli.read_options import ReadOptions
from dba_cli.solver import run as lifecycle
from dba_cli.solver.log import Hooks
from dba_cli.solver.parallel.communicator import SERIAL, Communicator
from dba_cli.solver.result import Iterate, Result, Start, Status
from dba_cli.solver.settings import Settings

WEIGHT_SLACK = 1e-4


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
    if not isinstance(problem, Problem):
        if not (adapter := adapter_for(problem)):
            raise TypeError(
                "solve takes a Problem, as from read(path), or a model of linopy, PyPSA, Pyomo, PuLP or CVXPY"
            )
        return adapter.solve(
            problem, first_stage, warm_start=warm_start, integer=integer, callback=callback, **settings
        )
    if first_stage is not None:
        raise InputError("a Problem has its first stage already", remedy="Give first_stage to read().")
    if (
        problem.flat and integer and not problem.is_integer
    ):  # integer blocks are dealt to the scenarios otherwise
        problem = find_blocks(problem.flat.model, keeps_integers=True)
    problem = _with_weight_warning(problem if integer is None else with_integrality(problem, bool(integer)))
    chosen, hooks = Settings(**settings), Hooks(iterate=callback) if callback else None
    if callback and (problem.is_integer or chosen.method == "benders"):
        raise InputError(
            "a callback sees the iterates of continuous methods, and the L-shaped method has none"
        )
    if callback and chosen.may_decompose:  # so that the sweep runs on all scenarios
        chosen = replace(chosen, sigma=warm_start.sigma if warm_start else 1.0)
    if warm_start is None:
        return run(problem, chosen, None, hooks)
    if problem.flat:
        return run(problem, chosen, flat_warm_start(warm_start, problem), hooks)
    shapes = [((s.count, s.n), (s.count, s.m), s.term is None) for s in problem.stages]
    if shapes != [(part.x.shape, part.y.shape, part.v is None) for part in warm_start.point]:
        raise InputError("warm_start comes from a problem of other sizes")
    return run(problem, chosen, Start(warm_start.point, warm_start.sigma), hooks)


def plugin(library: str, **options: Any) -> Any:
    """dba as a solver of "pyomo", "pulp" or "cvxpy". The keywords are those of `solve`."""
    if library.lower() not in ("pyomo", "pulp", "cvxpy"):
        raise InputError(
            f"there is no plug-in for {library!r}",
            remedy="Choose pyomo, pulp or cvxpy, or call solve(model).",
        )
    return import_module(f"dba_cli.adapters.{library.lower()}").plugin(**options)


def _with_weight_warning(problem: Problem) -> Problem:
    """Weights that all are 1 make a plain sum, as in facility location. Readers give their own warning."""
    weights = np.concatenate([group.probability for group in problem.groups])
    total, known = weights.sum(), any("probabilities" in text for text in problem.warnings)
    if abs(total - 1) <= WEIGHT_SLACK or known or problem.flat or (weights == 1).all():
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
    """Solve, and then add what conflicts, the plan's risk, or the rounding of facility location."""
    problem = source if isinstance(source, Problem) else source.problem
    result = lifecycle.solve(source, settings, start, hooks, comm)
    result = replace(result, problem=problem)
    whole = comm.shard.size == 1 and problem.scenarios == result.scenarios
    if result.certificate and result.status is Status.INFEASIBLE and whole:
        from dba_cli.analysis.conflicts import conflicts

        if found := conflicts(problem, result.certificate.point):
            work = filter(
                None, [result.other_solvers.get("HiGHS"), "the small LPs that narrow down the conflict"]
            )
            credits = result.other_solvers | {"HiGHS": "; ".join(work)}
            result = replace(result, conflicts=found, other_solvers=credits)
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
