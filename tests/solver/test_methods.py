"""Every method and strategy, on every class of problem."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import L1, InputError, Problem, Prox, blocks, facility_location, first_stage, read, solve
from dba_cli.solver.linsys import tiles
from dba_cli.solver.parallel import team
from tests.checker import Dense, check_answer, close, engines
from tests.models import CLASSES, LAYOUTS, random_problem

WAYS = [
    {},
    *(
        {"strategy": name, "finish": "off"}
        for name in ("paper", "cholesky", "smw", "smw-diagonal", "pcg", "block-diagonal", "whole")
    ),
    {"strategy": "block-diagonal", "block_term": "standard", "finish": "off"},
    {"first_stage_term": "diagonal", "finish": "off"},
    {"newton": "on", "finish": "off"},
    {"plain": True},
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", CLASSES)
def test_all_ways_reach_one_optimum(kind, layout):
    problem = random_problem(kind, layout, seed=1)
    optimum = Dense(problem).optimum()
    ways = [*WAYS, {"method": "pha"}]
    if kind in ("lp", "soc", "psd"):
        ways += [{"method": "alm"}, {"method": "alm", "newton": "on", "strategy": "smw-diagonal"}]
    if kind.endswith(("lp", "qp")):
        ways.append({"finish": "on"})
    for way in ways:
        check_answer(problem, solve(problem, **way), optimum)


@pytest.mark.parametrize("second", ["lp", "diagonal-qp", "soc"])
@pytest.mark.parametrize("first", CLASSES)
def test_stages_of_different_classes(first, second):
    problem = random_problem(second, "varying", seed=2, first_kind=first)
    check_answer(problem, solve(problem, finish="off"), Dense(problem).optimum())


@settings(max_examples=40)
@given(st.sampled_from(CLASSES), st.sampled_from(LAYOUTS), st.integers(1, 10**6), st.integers(3, 20))
def test_random_problems(kind, layout, seed, count):
    problem = random_problem(kind, layout, seed, count)
    check_answer(problem, solve(problem))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", CLASSES[:3])
def test_the_finishing_phase_is_accurate(kind, layout):
    problem = random_problem(kind, layout, seed=4)
    result = solve(problem, finish="on", tol=1e-8, exact="off")
    assert engines(result) == ["admm", "interior-point"]
    check_answer(problem, result, tol=1e-8)


@pytest.mark.parametrize("finish", ["on", "off"])
@pytest.mark.parametrize("width", [1, 16])
def test_threads_and_narrower_tiles_change_nothing(monkeypatch, finish, width):
    problem = random_problem("diagonal-qp", "varying", count=50)
    expected = solve(problem, threads=1, finish=finish)
    monkeypatch.setattr(team, "WORK_PER_THREAD", 1)
    threaded = solve(problem, threads=3, finish=finish)
    monkeypatch.setattr(tiles, "LARGE_BLOCK", 0)
    monkeypatch.setattr(tiles, "TILE_COST", {width: 1.0})
    for result in (threaded, solve(problem, threads=2, finish=finish)):
        assert result.iterations == expected.iterations and close(result.objective, expected.objective, 1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_users_prox_acts_like_the_built_in_term(layout):
    problem = random_problem("lp", layout)
    own = Prox(lambda x: 0.3 * np.abs(x).sum(axis=1), lambda x, step: x - np.clip(x, -0.3 * step, 0.3 * step))

    def with_term(term):
        return Problem(
            replace(problem.first, term=term), [replace(group, term=term) for group in problem.groups]
        )

    result = solve(with_term(own))
    assert result.status == "optimal" and close(result.objective, Dense(with_term(L1(0.3))).optimum())


@pytest.mark.parametrize("way", [*WAYS, {"finish": "on"}, {"finish": "off"}, {"method": "alm"}])
def test_empty_and_dependent_rows(way):
    # The last row of each block has first-stage entries only, and pins x₂ to 1.
    A, b = [[1, 1], [2, 2], [0, 0]], [4, 8, 0]
    B, W = [[1, 0], [3, 0], [0, 0], [0, 1]], [[1, -1], [3, -3], [0, 0], [0, 0]]
    problem = Problem(
        first_stage([1, 0], A, b), blocks([3, 0], B, W, [[2, 6, 0, 1], [6, 18, 0, 1]], [0.5, 0.5])
    )
    check_answer(problem, solve(problem, **way), 7.5)


@pytest.mark.parametrize(
    "way", [{}, {"finish": "on"}, {"plain": True}, {"strategy": "pcg"}, {"strategy": "smw-diagonal"}]
)
def test_missing_parts(way):
    no_rows = Problem(first_stage([1.0]), blocks([3, 0], [[1]], [[1, -1]], [[2], [6]], [0.5, 0.5]))
    no_first_stage = Problem(
        first_stage([]), blocks([3, 1], np.zeros((1, 0)), [[1, 1]], [[2], [6]], [0.5, 0.5])
    )
    no_coupling_rows = Problem(
        first_stage([1, 2], [[1, 1]], [3]), blocks([-1], np.zeros((0, 2)), np.zeros((0, 1)), [], upper=2)
    )
    no_recourse = Problem(first_stage([1, 2]), blocks([], [[1, 1]], np.zeros((1, 0)), [3]))
    for problem, expected in ((no_rows, 6), (no_first_stage, 4), (no_coupling_rows, 1), (no_recourse, 3)):
        result = solve(problem, **way)
        assert result.status == "optimal" and close(result.objective, expected)


def test_refusals():
    with pytest.raises(InputError, match="without θ"):
        solve(random_problem("diagonal-qp"), method="alm")
    with pytest.raises(InputError, match="same B"):
        solve(random_problem("lp", "varying"), strategy="shared")
    with pytest.raises(InputError, match=r"not convex.*'y[12]'"):
        first_stage([0, 0], Q=[[1, 2], [2, 1]])
    with pytest.raises(InputError, match="shape"):
        blocks([1, 2, 3], [[1]], sp.eye_array(1), [1])


@pytest.mark.parametrize("finish", ["on", "off"])
@pytest.mark.parametrize("quadratic", [False, True])
def test_the_dnn_and_lp_relaxations_agree(quadratic, finish):
    rng = np.random.default_rng(5)
    costs = (
        rng.uniform(1, 30, 6),
        rng.uniform(0, 20, (6, 9)),
        rng.uniform(0, 20, (6, 9)) if quadratic else None,
    )
    problem = facility_location(*costs)
    result = solve(problem, finish=finish, tol=1e-7)
    assert ("lp-relaxation" in engines(result)) == (finish == "on")
    check_answer(problem, result, Dense(facility_location(*costs, relaxation="lp")).optimum(), tol=1e-7)
    assert result.facilities["cost"] >= result.objective - 1e-5


def test_side_constraints_make_the_dnn_bound_stronger():
    # 2u₁ + u₂ + u₃ = 2 has the solutions {1} and {2, 3} only, which U sees and u alone does not.
    costs, side = ([1, 1, 9], [[0, 8], [8, 0], [8, 8]]), {"H": [[2, 1, 1]], "beta": [2]}
    dnn, lp = (facility_location(*costs, **side, relaxation=name) for name in ("dnn", "lp"))
    result = solve(dnn)
    check_answer(dnn, result)
    assert close(solve(lp).objective, 5.5) and result.objective > 6 and result.facilities["open"] is None


def test_limits_return_the_best_point():
    problem = read("farmer_343")
    result = solve(problem, max_iter=10)
    assert (result.status, result.iterations) == ("iteration_limit", 10)
    assert close(
        result.objective,
        Dense(problem).value(np.concatenate([part.x.ravel() for part in result.point])),
        1e-9,
    )
    assert solve(problem, time_limit=1e-9).status == "time_limit"


@pytest.mark.parametrize("kind", ["lp", "mixed"])
def test_a_warm_start_needs_fewer_iterations(kind):
    problem = random_problem(kind, "varying")
    cold = solve(problem, finish="off")
    assert solve(problem, warm_start=cold, finish="off").iterations == 0
    changed = replace(problem, first=replace(problem.first, rhs=problem.first.rhs.times(1.001)))
    warm = solve(changed, warm_start=cold, finish="off")
    check_answer(changed, warm)
    assert 0 < warm.iterations < cold.iterations
