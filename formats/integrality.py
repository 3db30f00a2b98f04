"""Keeping or relaxing a problem's integer columns."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.ufllib import with_relaxation
from dba_cli.formats.varying import Varying

RELAXED = "integer columns are treated as continuous: this is a relaxation, not the integer optimum"
SLACK = 1e-9  # by which a bound may miss an integer
NONE_MARKED = "no column is marked as integer"


def relaxed_warning(count: int, remedy: str = "") -> str:
    return f"{count} {RELAXED}{remedy}"


def with_integrality(problem: Problem, keep: bool | None) -> Problem:
    """Keep or relax the integer columns; None keeps those that are marked. A relaxed problem remembers them."""
    if problem.risk:
        problem = replace(
            problem, risk=problem.risk._replace(plain=with_integrality(problem.risk.plain, keep))
        )
    # Stored problems have this warning in an older wording too.
    warnings = tuple(text for text in problem.warnings if "are treated as continuous" not in text)
    if problem.facilities and keep:
        problem = problem if problem.facilities.relaxation == "lp" else with_relaxation(problem, "lp")
        problem = replace(problem, first=replace(problem.first, integers=np.arange(problem.first.n)))
    marked = sum(len(stage.integers) for stage in problem.stages)
    if keep and problem.relaxed_integers and not marked:
        raise InputError(
            "this stored problem is a relaxation, without its integer markers",
            remedy="Export it again from its own files, without --relax.",
        )
    if keep or (keep is None and marked):
        warnings += (NONE_MARKED,) if not marked and NONE_MARKED not in warnings else ()
        return replace(problem, relaxed=False, relaxed_integers=0, warnings=warnings)
    count = len(problem.facilities.opening) if problem.facilities else problem.relaxed_integers or marked
    remedy = (
        "; its value is a lower bound, and --integer finds the best facility set"
        if problem.facilities
        else ""
    )
    warnings += (relaxed_warning(count, remedy),) if count else ()
    return replace(problem, relaxed=True, relaxed_integers=count, warnings=warnings)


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
