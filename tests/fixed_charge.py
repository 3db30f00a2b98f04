"""Fixed-charge models in any units, and their optima by HiGHS on each choice of the binaries, with no big-M left."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from dba_cli import Problem, blocks, first_stage
from tests.checker import Dense

BINARIES = 4


def _switches(big_m, others):
    """Rows q − M s + slack = 0, on the columns s, q, slack and some others."""
    unit = np.eye(BINARIES)
    return np.hstack([-big_m * unit, unit, unit, np.zeros((BINARIES, others))])


def lot_sizing(rng, unit, big_m, count):
    """Set-ups and lots come first. Stock and lost sales follow the demand."""
    n = BINARIES
    cost = np.concatenate([rng.uniform(100, 700, n) * unit, rng.uniform(1, 4, n), np.zeros(n)])
    upper = np.append(np.ones(n), np.full(2 * n, np.inf))
    first = first_stage(cost, _switches(big_m, 0), np.zeros(n), upper=upper, integer=range(n))
    B, W = np.eye(n, 3 * n, n), np.hstack([np.eye(n, k=-1) - np.eye(n), np.eye(n)])
    costs = np.append(rng.uniform(0.5, 2, n), rng.uniform(8, 35, n))
    return first, blocks(costs, B, W, rng.integers(5, 110, (count, n)) * unit, np.full(count, 1 / count))


def depots(rng, unit, big_m, count):
    """Only an open depot ships, so the big-M stands in the scenarios' rows."""
    n, customers = BINARIES, 3
    first = first_stage(rng.uniform(200, 900, n) * unit, upper=1, integer=range(n))
    W = np.block(
        [
            [np.kron(np.eye(n), np.ones(customers)), np.eye(n), np.zeros((n, customers))],
            [np.tile(np.eye(customers), n), np.zeros((customers, n)), np.eye(customers)],
        ]
    )
    cost = np.concatenate([rng.uniform(1, 15, n * customers), np.zeros(n), rng.uniform(12, 50, customers)])
    b = np.hstack([np.zeros((count, n)), rng.integers(5, 60, (count, customers)) * unit])
    return first, blocks(cost, -big_m * np.eye(n + customers, n), W, b, rng.dirichlet(np.ones(count)))


def portfolio(rng, unit, big_m, count):
    """A fund pays a fee for each asset that it buys, and falling short of a goal hurts."""
    n, fund = BINARIES, 100 * unit
    budget = np.concatenate([rng.uniform(0.002, 0.03, n) * fund, np.ones(n), np.zeros(n), [1]])
    A, upper = np.vstack([_switches(big_m, 1), budget]), np.append(np.ones(n), np.full(2 * n + 1, np.inf))
    first = first_stage(np.zeros(3 * n + 1), A, np.append(np.zeros(n), fund), upper=upper, integer=range(n))
    B = [[[*np.zeros(n), *rng.normal(1.08, 0.12, n), *np.zeros(n), 1]] for _ in range(count)]
    goal = rng.uniform(0.97, 1.05, (count, 1)) * fund
    return first, blocks([-1, rng.uniform(2, 6)], B, [[-1, 1]], goal, np.full(count, 1 / count))


def fixed_charge(shape, seed, unit, looseness):
    """Quantities are tens of `unit`, and the big-M is `looseness` times what would do."""
    rng = np.random.default_rng(seed)
    first, group = shape(rng, unit, 500 * unit * looseness, int(rng.choice([3, 8, 50])))
    if seed % 4:  # as a file's reader would, mark the columns that stand for inequalities
        if shape is depots:
            group = replace(group, slacks=3 * BINARIES + np.arange(BINARIES))
        else:
            first = replace(first, slacks=2 * BINARIES + np.arange(BINARIES))
    return Problem(first, group)


def optimum(shape, seed, unit):
    """All costs and quantities grow with the unit, so the model in units of 1 with a tight big-M gives it."""
    dense, values = Dense(fixed_charge(shape, seed, 1.0, 1.0)), []
    for plan in itertools.product([0.0, 1.0], repeat=BINARIES):
        bounds = np.column_stack([dense.lower, dense.upper])
        bounds[:BINARIES] = np.array(plan)[:, None]
        values.append(linprog(dense.c, A_eq=dense.A, b_eq=dense.b, bounds=bounds).fun)
    return unit * min(values)
