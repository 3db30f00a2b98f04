"""The mean-CVaR model of a linear problem, after Rockafellar and Uryasev."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import add_columns, add_rows, widen_coupling
from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem
from dba_cli.formats.varying import VaryingMatrix


def mean_cvar(problem: Problem, alpha: float, weight: float) -> Problem:
    """(1 − weight) × the mean + weight × the mean of the worst 1 − alpha of the outcomes.

    The first stage gains the threshold t, and each block its excess e ≥ ⟨c̄, x̄⟩ − t.
    """
    if not (0 <= alpha < 1 and 0 <= weight <= 1):
        raise InputError("--cvar must lie in [0, 1) and --risk-weight in [0, 1]")
    if any(stage.has_theta for stage in problem.stages) or problem.periods > 2 or problem.facilities:
        raise InputError("--cvar needs a two-stage stochastic problem with a linear objective")
    if weight == 0:
        return problem
    # t is paid for in each scenario, so that probabilities need not total exactly 1.
    first = add_columns(problem.first, sp.csr_array((problem.first.m, 1)), lower=-np.inf)
    groups = []
    for group in problem.groups:
        paid = np.flatnonzero((group.cost.base != 0) | (group.cost.slot >= 0))
        costs = VaryingMatrix((1, group.n), np.zeros(len(paid), np.int64), paid, group.cost.take(paid))
        threshold = VaryingMatrix.shared(
            sp.csr_array(([1.0], ([1], [first.n - 1])), (2, first.n)), group.count
        )
        rows = add_rows(widen_coupling(group, first.n), replace(costs, shape=(2, group.n)), threshold)
        rows = replace(rows, cost=rows.cost.times(1 - weight))
        for entries, cost, lower in (
            ((-1, -1), weight, -np.inf),
            ((-1, 0), weight / (1 - alpha), 0.0),
            ((1, 0), 0.0, 0.0),
        ):
            column = np.append(np.zeros(group.m), entries)[:, None]  # the copy of t, e, and the slack
            rows = add_columns(rows, sp.csr_array(column), cost, lower)
        groups.append(replace(rows, slacks=np.append(group.slacks, rows.n - 1)))
    return replace(problem, first=first, groups=tuple(groups))
