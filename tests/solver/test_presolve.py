"""Presolve and postsolve, against HiGHS and dense arithmetic on the user's own data."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dba_cli
from dba_cli import Problem, blocks, first_stage
from dba_cli.solver.model import presolve
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve.undo import Fixed, Forced, Substituted
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings
from dba_cli.solver.tuning import Tuning
from tests.checker import Dense, check_answer, close, flat
from tests.models import reducible_lp
from tests.solver.test_against_highs import highs

ANY_SIZE = Tuning(presolve_lines=0, presolve_gain=0.0)
solve = partial(dba_cli.solve, tuning=ANY_SIZE)


def presolved(problem):
    with np.errstate(all="ignore"):
        reduction = presolve.presolve(Model(problem, Settings(tuning=ANY_SIZE), SERIAL, Team(1)))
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
    point = reduction.back(result.point)
    x, y, z = (flat(point, name) for name in "xyz")
    assert dense.A @ x == pytest.approx(dense.b, abs=1e-6) and close(dense.value(x), result.objective, 1e-7)
    assert dense.A.T @ y + z == pytest.approx(dense.c + dense.Q @ x, abs=1e-6)
    assert x == pytest.approx(np.clip(x - z, dense.lower, dense.upper), abs=1e-4)
    dense.inside(x, 1e-12)
    back = reduction.forward(point)
    assert flat(back, "x") == pytest.approx(flat(result.point, "x"), abs=1e-9)


def test_the_random_problems_use_every_reduction():
    steps = [
        step for seed in range(20) for step in presolved(reducible_lp(seed, count=3)).step.reductions[0].steps
    ]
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


def one_block(seed, curved=False):
    """Copies of some columns and rows, slacks and a first stage give every reduction something to do."""
    rng, (group,) = np.random.default_rng(seed), reducible_lp(seed, curved, count=1).groups
    W, B, b = group.matrix.common.toarray(), group.coupling.common.toarray(), group.rhs.base
    copied, ratio, row = rng.choice(group.n, 3), rng.choice([-2, 1, 3], 3), rng.choice(group.m, 2)
    W = np.hstack([W, W[:, copied] * ratio, np.diag(rng.choice([-1, 0, 0, 1], group.m))])
    more = W.shape[1] - group.n
    cost = np.concatenate(
        [group.cost.base, group.cost.base[copied] * ratio + rng.integers(0, 2, 3), np.zeros(group.m)]
    )
    words = {
        "lower": np.append(group.lower.base, np.zeros(more)),
        "upper": np.append(group.upper.base, rng.choice([2, 5, np.inf], more)),
    }
    words |= (
        {"Q": np.append(group.quadratic.diagonal(), np.zeros(more))} if group.quadratic is not None else {}
    )
    rows = (np.concatenate([part, 2 * part[row]]) for part in (B, W, b))
    return Problem(first_stage([1, -1], upper=2), blocks(cost, *rows, **words))


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.booleans())
def test_the_way_back_from_each_reduction_of_single_lines(seed, curved):
    problem = one_block(seed, curved)
    reduction, dense = presolved(problem), Dense(problem)
    result = solve(reduction.model.problem, tol=1e-9, presolve="off", exact="off", vertex="off")
    if result.status != "optimal":
        assert result.status == solve(problem, presolve="off").status == "unbounded"
        return
    x, y, z = (flat(reduction.back(result.point), name) for name in "xyz")
    assert dense.A @ x == pytest.approx(dense.b, abs=1e-6) and close(dense.value(x), result.objective, 1e-7)
    assert dense.A.T @ y + z == pytest.approx(dense.c + dense.Q @ x, abs=1e-6)
    assert x == pytest.approx(np.clip(x - z, dense.lower, dense.upper), abs=1e-4)
    again = reduction.forward(reduction.back(result.point))
    assert close(Dense(result.problem).value(flat(again, "x")), result.objective, 1e-7)


def test_those_problems_take_every_kind_of_step():
    kinds = {kind for seed in range(30) for kind in presolved(one_block(seed)).step.tape[0][:, 0]}
    assert kinds == set(range(6))
