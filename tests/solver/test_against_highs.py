"""Sparse, degenerate LPs with free, fixed and boxed columns. Many of them have no optimum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import solve
from tests.checker import Dense, close
from tests.models import degenerate_lp


def highs(problem, **options):
    dense = Dense(problem)
    bounds = np.column_stack([dense.lower, dense.upper])
    found = linprog(
        dense.c, A_eq=dense.A, b_eq=dense.b, bounds=bounds, options={"presolve": False, **options}
    )
    return {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(found.status), found.fun


def agrees(problem, status, value):
    result = solve(problem, max_iter=3000)
    assert result.status == status
    assert status != "optimal" or close(result.objective, value)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_status_and_objective(half):
    problem = degenerate_lp(2 * half)
    agrees(problem, *highs(problem))


@pytest.mark.parametrize("seed", range(201, 321, 2))
def test_entries_over_four_orders(seed):
    """The seeds are fixed because HiGHS itself misjudges a few of these in a thousand."""
    problem = degenerate_lp(seed)
    strict = highs(problem, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    agrees(problem, *(strict if strict[0] else highs(problem)))
