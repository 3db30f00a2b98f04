"""Basic solutions, confirmed by the rank of a dense matrix, and the race with HiGHS."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, read, solve
from dba_cli.formats.highs import load_lp, quiet_highs, run_lp
from dba_cli.solver.model.whole_lp import SimplexRun
from dba_cli.solver.tuning import Tuning
from tests.checker import Dense, check_answer, close, flat
from tests.models import degenerate_lp, random_problem, reducible_lp


def is_basic(problem, result):
    dense, x = Dense(problem), flat(result.point, "x")
    free_at_zero = np.isinf(dense.lower) & np.isinf(dense.upper) & (x == 0)
    inner = (x > dense.lower + 1e-9) & (x < dense.upper - 1e-9) & ~free_at_zero
    return not inner.any() or np.linalg.matrix_rank(dense.A[:, inner]) == inner.sum()


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([{}, {"method": "benders"}, {"finish": "off"}]))
def test_an_answer_is_basic_when_that_is_asked(half, way):
    problem = degenerate_lp(2 * half, dual=True)
    result = solve(problem, vertex="on", **way)
    check_answer(problem, result)
    assert result.vertex and is_basic(problem, result)


def tied_lp(seed, count=4, m=6, n=14):
    """Most costs are zero and some rows repeat, so the optimal face is wide and its bases are degenerate."""
    rng = np.random.default_rng(seed)
    W, B = (rng.integers(-2, 3, shape) * (rng.random(shape) < 0.5) for shape in ((m, n), (m, 3)))
    W[-1], B[-1] = W[0], B[0]
    b = rng.integers(0, 4, (count, n)) @ W.T + B @ rng.integers(0, 4, 3)
    lower, costs = np.where(np.arange(n) < 2, -np.inf, 0.0), rng.integers(0, 3, n) * (rng.random(n) < 0.3)
    costs[:2] = 0
    second = blocks(
        costs, B, W, b, np.full(count, 1 / count), lower=lower, upper=np.where(lower < 0, np.inf, 5)
    )
    return Problem(first_stage([0, 0, 1], upper=4), second)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_the_crossover_alone_leaves_a_wide_face(seed):
    problem = tied_lp(seed)
    middle, corner = (solve(problem, vertex=way, exact="off") for way in ("off", "on"))
    check_answer(problem, corner, middle.objective)
    assert corner.vertex and is_basic(problem, corner) and not corner.other_solvers


def test_blocks_go_to_their_vertices_in_pieces():
    problem = read("storage_2000_5")
    middle, corner = (solve(problem, vertex=way, beside="off") for way in ("off", "on"))
    assert corner.vertex and not corner.other_solvers and close(corner.objective, middle.objective, 1e-7)
    inner = sum(
        np.count_nonzero((part.x > stage.lower.dense()) & (part.x < stage.upper.dense()))
        for stage, part in zip(problem.stages, corner.point)
    )
    assert inner <= sum(stage.count * stage.m for stage in problem.stages)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_a_vertex_of_the_presolved_lp_is_one_of_the_users(seed):
    problem = reducible_lp(seed, count=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SimplexRun, "has_ended", property(lambda run: run._thread.join() or True))
        result = solve(problem, threads=2, tuning=Tuning(race_entries=0, presolve_gain=0), exact="off")
    assert result.status != "optimal" or (result.vertex and is_basic(problem, result))


def test_two_equally_cheap_suppliers():
    problem = Problem(first_stage([5.0]), blocks([1, 1], [[1]], [[1, 1]], [[4], [6]], [0.5, 0.5]))
    middle, corner = (solve(problem, vertex=way, exact="off") for way in ("off", "on"))
    assert middle.vertex is False and not is_basic(problem, middle)
    assert corner.to_dict()["vertex"] and np.sort(corner.point[1].x).tolist() == [[0, 4], [0, 6]]
    assert not corner.other_solvers
    assert solve(random_problem("diagonal-qp"), vertex="on").vertex is None


def test_the_winner_of_the_race_is_named_and_the_loser_stops(monkeypatch):
    problem, threads = read("storage_40_1"), set(threading.enumerate())
    ways = {"threads": 2, "tuning": Tuning(race_entries=0), "exact": "off", "vertex": "off"}
    alone = solve(problem, beside="off", **ways)
    with monkeypatch.context() as patch:
        patch.setattr(SimplexRun, "has_ended", False)
        assert not solve(problem, **ways).other_solvers
    monkeypatch.setattr(SimplexRun, "has_ended", property(lambda run: run._thread.join() or True))
    lost = solve(problem, **ways)
    assert (
        "beside" in lost.other_solvers["HiGHS"]
        and lost.vertex
        and close(lost.objective, alone.objective, 1e-7)
    )
    assert not alone.other_solvers and not solve(problem, **ways | {"threads": 1}).other_solvers
    assert set(threading.enumerate()) <= threads


def test_a_ray_comes_from_a_run_that_can_be_stopped():
    highs, one = quiet_highs(), np.ones(2)
    load_lp(highs, one, 0 * one, one, sp.csr_array([[1.0, 1]]), np.array([3.0]), np.array([3.0]))
    found = run_lp(highs)
    assert found.verdict == "infeasible" and found.y[0] > 0 and highs.getOptionValue("presolve")[1] == "off"
