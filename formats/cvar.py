"""The mean-CVaR model of a linear problem, after Rockafellar and Uryasev."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import add_columns, add_rows, widen_coupling
from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem, Risk, Stage
from dba_cli.formats.scenario_tree import Shape, tree_of
from dba_cli.formats.varying import Varying, VaryingMatrix


def mean_cvar(problem: Problem, alpha: float, weight: float) -> Problem:
    """(1 − weight) × the mean + weight × the mean of the worst 1 − alpha of the outcomes.

    The first stage gains the threshold t, and each block its excess e ≥ ⟨c̄, x̄⟩ − t.
    """
    tree = tree_of(problem)
    if any(stage.has_theta for stage in problem.stages) or problem.facilities:
        raise InputError("--cvar needs a stochastic problem with a linear objective")
    if problem.periods > 2 and not tree:
        raise InputError(
            "--cvar needs the tree, which this file does not hold",
            remedy="Export it again from the SMPS files.",
        )
    problem = replace(problem, risk=Risk(alpha, weight, problem))
    if weight == 0:
        return problem
    # t is paid for in each scenario, so that probabilities need not total exactly 1.
    first = add_columns(problem.first, sp.csr_array((problem.first.m, 1)), lower=-np.inf)
    if tree:
        subtrees = (
            _along_paths(group, shape, first.n, alpha, weight)
            for group, shape in zip(problem.groups, tree.shapes)
        )
        return replace(problem, first=first, groups=tuple(subtrees))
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


def _along_paths(group: Stage, shape: Shape, n0: int, alpha: float, weight: float) -> Stage:
    """Each node gains the cost of the path so far less t, which keeps the tree sparse.

    In a leaf that is e less a slack.
    """
    nodes, paid = len(shape.stages), np.flatnonzero((group.cost.base != 0) | (group.cost.slot >= 0))
    is_leaf, chance = shape.stages == shape.stages.max(), shape.conditional[:, shape.columns.node[paid]]
    own = Varying.from_rows(-group.cost.take(paid).dense() / np.where(chance > 0, chance, np.inf))
    costs = VaryingMatrix((nodes + 1, group.n), shape.columns.node[paid], paid, own)
    threshold = VaryingMatrix.shared(sp.csr_array(([1.0], ([nodes], [n0 - 1])), (nodes + 1, n0)), group.count)
    rows = add_rows(widen_coupling(replace(group, cost=group.cost.times(1 - weight)), n0), costs, threshold)
    # The last of these rows and columns makes a copy of −t, which is the top node's parent.
    above = sp.csr_array((np.ones(nodes), (np.arange(nodes), shape.parents % (nodes + 1))), (nodes + 1,) * 2)
    totals = sp.csr_array(sp.vstack([sp.csr_array((group.m, nodes + 1)), sp.eye_array(nodes + 1) - above]))
    rows = add_columns(rows, totals, lower=np.append(np.where(is_leaf, 0.0, -np.inf), -np.inf))
    cost = Varying.from_rows(
        np.column_stack([shape.conditional * is_leaf / (1 - alpha), -np.ones(group.count)]) * weight
    )
    rows = replace(rows, cost=Varying.join([rows.cost.take(np.arange(group.n)), cost]))
    return add_columns(rows, -totals[:, np.flatnonzero(is_leaf)])
