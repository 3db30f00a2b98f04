"""Keeping or relaxing a problem's integer columns."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.ufllib import with_relaxation
from dba_cli.formats.varying import Varying

RELAXED = "integer columns are treated as continuous: this is the LP relaxation, not the integer optimum"
SLACK = 1e-9  # by which a bound may miss an integer
NONE_MARKED = "no column is marked as integer"


def relaxed_warning(count: int) -> str:
    return f"{count} {RELAXED}; --integer keeps them"


def with_integrality(problem: Problem, keep: bool) -> Problem:
    """A relaxed problem remembers its integer columns, and warns of them."""
    if problem.risk:
        problem = replace(
            problem, risk=problem.risk._replace(plain=with_integrality(problem.risk.plain, keep))
        )
    warnings = tuple(text for text in problem.warnings if RELAXED not in text)
    if problem.facilities and keep:
        problem = problem if problem.facilities.relaxation == "lp" else with_relaxation(problem, "lp")
        return replace(
            problem, first=replace(problem.first, integers=np.arange(problem.first.n)), relaxed=False
        )
    marked = sum(len(stage.integers) for stage in problem.stages)
    if not keep:
        count = 0 if problem.facilities else problem.relaxed_integers or marked
        if marked and count and warnings == problem.warnings:
            problem = replace(problem, warnings=(*warnings, relaxed_warning(count)))
        return replace(problem, relaxed=True, relaxed_integers=count)
    if problem.relaxed_integers and not marked:
        raise InputError(
            "this stored problem has lost its integer markers", remedy="Export it again from its SMPS files."
        )
    warnings += (NONE_MARKED,) * (not marked and NONE_MARKED not in warnings)
    return replace(problem, relaxed=False, relaxed_integers=0, warnings=warnings)


def with_integer_bounds(problem: Problem) -> Problem:
    """The same problem, with the bounds of its integer columns rounded inwards."""

    def rounded(stage: Stage, bound: Varying, side: int) -> Varying:
        integer = np.isin(np.arange(stage.n), stage.integers)
        base, values = (
            np.where(own, side * np.floor(side * part + SLACK), part)
            for own, part in ((integer, bound.base), (integer[bound.index], bound.values))
        )
        return Varying(base, bound.index, values)

    first, *groups = (
        replace(s, lower=rounded(s, s.lower, -1), upper=rounded(s, s.upper, 1)) for s in problem.stages
    )
    return replace(problem, first=first, groups=tuple(groups))
