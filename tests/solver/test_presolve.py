"""Presolve and postsolve, against HiGHS and dense arithmetic on the user's own data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, solve
from dba_cli.solver.model import presolve
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve.undo import Fixed, Forced, Substituted
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings
from tests.checker import Dense, check_answer, close, flat
from tests.models import reducible_lp
from tests.solver.test_against_highs import highs


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(presolve, "LEAST_LINES", 0)
    monkeypatch.setattr(presolve, "LEAST_GAIN", 0.0)


def presolved(problem):
    with np.errstate(all="ignore"):
        reduction = presolve.presolve(Model(problem, Settings(), SERIAL, Team(1)))
        assert reduction.model  # it is made on first use
    return reduction


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.booleans())
def test_an_optimum_of_the_reduced_problem_is_one_of_the_users(seed, curved):
    """It is solved apart, so that no search on the original can make up for a wrong multiplier."""
    problem = reducible_lp(seed, curved)
    reduction, dense = presolved(problem), Dense(problem)
    result = solve(reduction.model.problem, tol=1e-9, presolve="off", exact="off")
    assert result.status == "optimal" and close(result.objective, dense.optimum(), 1e-6)
    point = reduction.restore(result.point)
    x, y, z = (flat(point, name) for name in "xyz")
    assert dense.A @ x == pytest.approx(dense.b, abs=1e-6) and close(dense.value(x), result.objective, 1e-7)
    assert dense.A.T @ y + z == pytest.approx(dense.c + dense.Q @ x, abs=1e-6)
    assert x == pytest.approx(np.clip(x - z, dense.lower, dense.upper), abs=1e-4)
    dense.inside(x, 1e-12)
    back = reduction.reduce(point)
    assert flat(back, "x") == pytest.approx(flat(result.point, "x"), abs=1e-9)


def test_the_random_problems_use_every_reduction():
    steps = [step for seed in range(20) for step in presolved(reducible_lp(seed)).reductions[0].steps]
    assert any(isinstance(step, Fixed) for step in steps)
    assert {bool(step.side.any()) for step in steps if isinstance(step, Forced)} == {False, True}
    assert {step.bounds is None for step in steps if isinstance(step, Substituted)} == {False, True}


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_status_and_objective_with_random_right_hand_sides(seed):
    problem = reducible_lp(seed, feasible=False)
    (status, optimum), result = highs(problem), solve(problem, exact="off")
    assert result.status == status and (status != "optimal" or close(result.objective, optimum))


def test_a_row_that_becomes_a_bound_keeps_its_price():
    """Sell at 3 up to the stock, which costs 1, and up to a demand of 2 or 6."""
    W, b = [[1, 1, 0], [1, 0, 1]], [[0, 2], [0, 6]]
    problem = Problem(first_stage([1.0]), blocks([-3, 0, 0], [[-1], [0]], W, b, [0.5, 0.5]))
    result = solve(problem, tol=1e-9, exact="off")
    assert presolved(problem).model.problem.sizes["mi"] == 1
    check_answer(problem, result, -6)
    assert result.point[1].y == pytest.approx(np.array([[0, -1.5], [-1, -0.5]]), abs=1e-6)


def test_a_warm_start_passes_through_presolve():
    problem = reducible_lp(3)
    rough = solve(problem, tol=1e-3, exact="off", presolve="off")
    check_answer(problem, solve(problem, warm_start=rough, tol=1e-9, exact="off"), tol=1e-8)
