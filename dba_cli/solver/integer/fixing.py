"""Problems whose integer columns have whole bounds, or are fixed."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Floats, Mask, Varying

SLACK = 1e-9  # by which a bound may miss a whole number


def with_whole_bounds(problem: Problem) -> Problem:
    def rounded(stage: Stage, bound: Varying, side: int) -> Varying:
        whole = np.isin(np.arange(stage.n), stage.integers)
        base, values = (
            np.where(own, side * np.floor(side * part + SLACK), part)
            for own, part in ((whole, bound.base), (whole[bound.index], bound.values))
        )
        return Varying(base, bound.index, values)

    first, *groups = (
        replace(s, lower=rounded(s, s.lower, -1), upper=rounded(s, s.upper, 1)) for s in problem.stages
    )
    return replace(problem, first=first, groups=tuple(groups))


def with_whole_values(problem: Problem, recourse: list[Floats]) -> Problem:
    """The second stage's integer columns are fixed at these values."""

    def fixed(bound: Varying, group: Stage, x: Floats) -> Varying:
        index = np.union1d(bound.index, group.integers)
        return Varying(
            bound.base,
            index,
            np.where(np.isin(index, group.integers), x[:, index], bound.take(index).dense()),
        )

    groups = (
        replace(g, lower=fixed(g.lower, g, x), upper=fixed(g.upper, g, x))
        for g, x in zip(problem.groups, recourse)
    )
    return replace(problem, groups=tuple(groups))


def binaries(first: Stage) -> Mask:
    return np.asarray(
        np.isin(np.arange(first.n), first.integers) & (first.lower.base >= 0) & (first.upper.base <= 1)
    )
