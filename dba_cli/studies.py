"""`analyze`, `evaluate` and `saa`, for Python and for the commands of the same names."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from dba_cli.analysis import uncertainty
from dba_cli.analysis.derived import complete_plan
from dba_cli.analysis.saa import Draw, estimate_bounds
from dba_cli.formats.archive import blaming
from dba_cli.formats.cvar import mean_cvar
from dba_cli.formats.errors import InputError
from dba_cli.formats.origin import DBA_FORM
from dba_cli.formats.plan import read_plan
from dba_cli.formats.problem import Problem
from dba_cli.formats.solution import named_numbers
from dba_cli.formats.varying import Floats
from dba_cli.instances import load, make_problem, open_instance
from dba_cli.read_options import ReadOptions
from dba_cli.result import Result
from dba_cli.solver.log import Hooks
from dba_cli.solver.result import Blame
from dba_cli.solver.settings import Settings
from dba_cli.solving import run, settings_of
from dba_cli.study import Study

TIGHT = 1e-8  # EVPI and VSS are small differences of large numbers

Name = str | os.PathLike[str]
Instance = Problem | Name | Sequence[Name]
Plan = Mapping[str, float] | Result | Name


def split_keywords(instance: Instance, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of `read`, and those of `solve`."""
    known = {field.name for field in fields(ReadOptions)}
    reading = {name: value for name, value in options.items() if name in known}
    if reading and isinstance(instance, Problem):
        raise InputError(f"the problem has been read already, so {next(iter(reading))} comes too late")
    return reading, {name: value for name, value in options.items() if name not in known}


def names_of(instance: Name | Sequence[Name]) -> list[str]:
    return [os.fspath(name) for name in ([instance] if isinstance(instance, str | os.PathLike) else instance)]


def _problem(instance: Instance, reading: dict[str, Any]) -> Problem:
    problem = instance if isinstance(instance, Problem) else load(names_of(instance), ReadOptions(**reading))
    return problem.risk.plain if problem.risk else problem


def _solver(settings: Settings, interrupt: Event | None, inner: bool = True) -> uncertainty.Solve:
    """The inner solves of a study get no exact check and no vertex unasked."""
    unasked: dict[str, Any] = {
        name: "off" for name in ("exact", "vertex") if inner and getattr(settings, name) == "auto"
    }
    chosen = replace(settings, **unasked)
    return lambda problem, start=None: run(
        problem, chosen, start, Hooks(stop=interrupt) if interrupt else None
    )


def analyze(
    problem: Instance, *, cvar: float | None = None, interrupt: Event | None = None, **options: Any
) -> Study:
    """EVPI, VSS and the spread of cost; with `cvar`, the frontier of mean against CVaR too.

    It takes a Problem or what `read` takes, and the keywords of `read` and `solve`. Setting `interrupt` stops it.
    """
    ReadOptions(cvar=cvar)
    reading, solving = split_keywords(problem, options)
    settings, own = settings_of({"tol": TIGHT, **solving}), _problem(problem, reading)
    if cvar is not None:
        mean_cvar(own, cvar, 0.0)  # refuses what it cannot take, before any solve
    return Study("analyze", *uncertainty.analyze(own, _solver(settings, interrupt), cvar))


def _completed(problem: Problem, plan: Plan) -> tuple[Floats, list[Blame]]:
    if isinstance(plan, str | os.PathLike):
        values = read_plan(Path(plan))
        with blaming(Path(plan), "the plan"):
            return complete_plan(problem, values)
    given = plan.first_stage if isinstance(plan, Result) else plan
    try:
        values = named_numbers({str(name): float(value) for name, value in given.items()})
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"a plan is a Result, a path, or a dict of names and numbers: {error}") from None
    return complete_plan(problem, values)


def evaluate(
    problem: Instance,
    plan: Plan,
    *,
    against: Plan | None = None,
    cvar: float | None = None,
    interrupt: Event | None = None,
    **options: Any,
) -> Study:
    """The price of a first-stage plan, and its difference from the plan `against`. Otherwise like `analyze`.

    A `sample` has the seed 1 by default, so that it differs from the one that `read` draws.
    """
    ReadOptions(cvar=cvar)
    reading, solving = split_keywords(problem, options)
    settings = settings_of(solving)
    own = _problem(problem, {"seed": int(reading.get("sample") is not None), **reading})
    plans = [_completed(own, each) for each in (plan, against) if each is not None]
    return Study(
        "evaluate", *uncertainty.evaluate(own, plans, _solver(settings, interrupt, inner=False), cvar)
    )


def _resampling(problem: Problem) -> Draw:
    """Draws from the scenarios that a problem holds."""
    problem.origin.require_probabilities("saa")
    if len(problem.groups) > 1 or problem.periods > 2 or problem.risk or problem.facilities:
        raise InputError(
            "saa needs a two-stage stochastic problem whose scenarios share their rows and columns"
        )
    group = problem.groups[0]
    if group.ridge:
        raise InputError("saa cannot draw from a problem whose quadratic term is not weighted by probability")

    def draw(count: int, seed: int) -> Problem:
        total = group.probability.sum()
        drawn = np.random.default_rng(seed).choice(group.count, count, p=group.probability / total)
        sample = replace(group.scenarios(drawn), probability=np.full(count, total / count))
        return replace(problem, groups=(sample,), scenario_names=(), origin=DBA_FORM, sampled=True)

    return draw


def saa(
    problem: Instance,
    sample: int,
    *,
    replications: int = 10,
    evaluation_sample: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    interrupt: Event | None = None,
    **options: Any,
) -> Study:
    """Statistical bounds on the true optimum, from repeated samples of this size. Otherwise like `analyze`."""
    if math.isnan(confidence):
        raise InputError("--confidence must be a number")
    if (
        not 0.5 <= confidence < 1
        or replications < 2
        or (evaluation_sample is not None and evaluation_sample < 1)
    ):
        raise InputError(
            "saa needs a confidence in [0.5, 1), two replications or more, and samples that are not empty"
        )
    given, solving = split_keywords(problem, options)
    reading, settings = ReadOptions(**given, sample=sample, seed=seed), settings_of(solving)
    if isinstance(problem, Problem):
        draw = _resampling(problem)
    else:
        source = open_instance(names_of(problem), reading)

        def draw(count: int, seed: int) -> Problem:
            return make_problem(source, replace(reading, sample=count, seed=seed))

    sizes = sample, replications, evaluation_sample or max(sample, 1000)
    report = estimate_bounds(draw, _solver(settings, interrupt), *sizes, confidence, seed)
    return Study("saa", report | {"sampling": reading.sampling})
