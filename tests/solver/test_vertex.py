"""Basic solutions, confirmed by the rank of a dense matrix, and the race with HiGHS."""

import threading

import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, read, solve
from dba_cli.formats.highs import load_lp, quiet_highs, run_lp
from dba_cli.solver.model.whole_lp import SimplexRun
from dba_cli.solver.tuning import Tuning
from tests.checker import Dense, check_answer, close, flat
from tests.models import degenerate_lp, random_problem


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
