"""Sparse, degenerate LPs with free, fixed and boxed columns. Many of them have no optimum."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import Problem, blocks, first_stage, solve
from tests.checker import Dense, close


def degenerate_lp(seed):
    """With an odd seed the entries span four orders of magnitude."""
    rng = np.random.default_rng(seed)
    m0, n0, m, n, count = (rng.integers(*span) for span in ((0, 6), (1, 9), (1, 9), (1, 14), (1, 25)))

    def matrix(*shape):
        if seed % 2:
            entries = rng.integers(-4, 5, shape) * (rng.random(shape) < rng.uniform(0.2, 0.6))
            return entries * 10.0 ** rng.integers(-2, 3, shape)
        return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.4)

    def box(size):
        kind = rng.integers(0, 6, size)
        upper = np.select([kind == 2, kind == 3], [3, 5 * rng.integers(0, 2, size)], np.inf)
        return {"lower": np.select([kind == 0, kind == 1], [-np.inf, -2]), "upper": upper}

    first, second, A, B, W = box(n0), box(n), matrix(m0, n0), matrix(m, n0), matrix(m, n)
    x = np.clip(rng.integers(-1, 3, n0), *first.values())
    b = B @ x + np.clip(rng.integers(-1, 3, (count, n)), *second.values()) @ W.T
    b = b + (seed % 7 == 0) * rng.integers(-1, 2, (count, m))
    return Problem(
        first_stage(rng.integers(-1, 5, n0), A, A @ x, **first),
        blocks(rng.integers(-1, 6, n), B, W, b, rng.dirichlet(np.ones(count)), **second),
    )


def agrees(problem):
    dense, result = Dense(problem), solve(problem, max_iter=3000)
    bounds = np.column_stack([dense.lower, dense.upper])
    highs = linprog(dense.c, A_eq=dense.A, b_eq=dense.b, bounds=bounds, options={"presolve": False})
    assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[highs.status]
    assert highs.status or close(result.objective, highs.fun)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_status_and_objective(half):
    agrees(degenerate_lp(2 * half))


def test_regularisation_does_not_hide_nearly_dependent_rows():
    agrees(degenerate_lp(29))
