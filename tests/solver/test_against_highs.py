"""Sparse, degenerate LPs with free, fixed and boxed columns. Many of them have no optimum."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import solve
from dba_cli.formats.varying import Varying
from tests.checker import Dense, close
from tests.models import degenerate_lp


def highs(problem, **options):
    dense = Dense(problem)
    bounds = np.column_stack([dense.lower, dense.upper])
    found = linprog(
        dense.c, A_eq=dense.A, b_eq=dense.b, bounds=bounds, options={"presolve": False, **options}
    )
    return {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(found.status), found.fun


def with_some_bounds_dropped(problem, seed):
    """Each scenario loses other bounds."""
    rng, (group,) = np.random.default_rng(seed), problem.groups
    lower, upper = (
        Varying.from_rows(np.where(rng.random((group.count, group.n)) < share, none, bound.dense()))
        for bound, none, share in ((group.lower, -np.inf, 0.03), (group.upper, np.inf, 0.3))
    )
    return replace(problem, groups=(replace(group, lower=lower, upper=upper),))


def agrees(problem, status, value, **settings):
    result = solve(problem, max_iter=3000, **settings)
    assert result.status == status
    assert status != "optimal" or close(result.objective, value)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_status_and_objective(half):
    problem = degenerate_lp(2 * half)
    agrees(problem, *highs(problem))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_finishing_phase_takes_bounds_that_only_some_scenarios_have(half):
    problem = with_some_bounds_dropped(degenerate_lp(2 * half), half)
    agrees(problem, *highs(problem), finish="on", exact="off")


@pytest.mark.parametrize("seed", range(201, 321, 2))
def test_entries_over_four_orders(seed):
    """The seeds are fixed because HiGHS itself misjudges a few of these in a thousand."""
    problem = degenerate_lp(seed)
    strict = highs(problem, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    agrees(problem, *(strict if strict[0] else highs(problem)))
