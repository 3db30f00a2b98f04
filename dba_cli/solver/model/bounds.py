"""Bounds as tools write them: huge ones where there are none, and pairs that miss each other by noise."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Floats, Varying, infinite_if_huge
from dba_cli.solver.model.certificates import FLOOR


def _upper(lower: Floats, upper: Floats) -> Floats:
    crossed_by_noise = (upper < lower) & (lower - upper <= FLOOR * (1 + np.abs(lower)))
    return np.where(crossed_by_noise, lower, infinite_if_huge(upper, 1))


def _plain(stage: Stage) -> Stage:
    lower = Varying.elementwise(lambda bound: infinite_if_huge(bound, -1), stage.lower)
    upper = Varying.elementwise(_upper, stage.lower, stage.upper)
    # An upper bound that all scenarios share stays shared.
    varies = (stage.upper.slot[upper.index] >= 0) | (upper.values != upper.base[upper.index]).any(axis=0)
    return replace(
        stage, lower=lower, upper=Varying(upper.base, upper.index[varies], upper.values[:, varies])
    )


@np.errstate(invalid="ignore")
def with_plain_bounds(problem: Problem) -> Problem:
    first, *groups = map(_plain, problem.stages)
    return replace(problem, first=first, groups=tuple(groups))
