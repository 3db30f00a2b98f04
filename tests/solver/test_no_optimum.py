"""Infeasible and unbounded problems get a proof; awkward feasible ones never do."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dba_cli import Cone, Indicator, Problem, blocks, first_stage, solve
from dba_cli.formats.editing import add_columns, unit_columns
from tests.checker import Dense, close, flat
from tests.models import DEMAND, LAYOUTS, core_with, random_problem, rescaled, write_smps

CAPPED = core_with(sections="BOUNDS\n UP B Y 1\n")


def ordering(demands, probability, cap=1.0, price=3.0):
    """x ≤ 10 and y ≤ cap must cover the demand."""
    rhs = np.array(demands, dtype=float)[:, None]
    return Problem(
        first_stage([1, 0], [[1, 1]], [10]),
        blocks([price, 0], [[1, 0]], [[1, -1]], rhs, probability, upper=[cap, np.inf]),
    )


def check_farkas(problem, result):
    assert result.status == "infeasible" and result.objective is None
    dense, y = Dense(problem), flat(result.certificate.point, "y")
    image = dense.A.T @ y
    image[np.abs(image) <= 1e-9 * (np.abs(dense.A.T) @ np.abs(y))] = 0
    assert dense.b @ y > dense.upper[image > 0] @ image[image > 0] + dense.lower[image < 0] @ image[image < 0]


def check_ray(problem, result):
    assert result.status == "unbounded" and result.objective is None
    dense, ray = Dense(problem), flat(result.certificate.point, "x")
    assert (np.abs(dense.A @ ray) <= 1e-9 * (np.abs(dense.A) @ np.abs(ray))).all() and dense.c @ ray < 0
    assert np.isinf(dense.upper[ray > 0]).all() and np.isinf(dense.lower[ray < 0]).all()


def test_infeasible_names_the_scenario_and_row(dba, tmp_path):
    stem = write_smps(tmp_path, CAPPED, stoch=DEMAND.replace("DEMAND 6", "DEMAND 14"))
    worst = dba("solve", stem, "--json", code=3)["certificate"]["blame"][0]
    assert worst == {"scenario": 2, "name": "DEMAND", "amount": pytest.approx(3), "scenario_name": None}
    assert "scenario 2" in dba("solve", stem, code=3).stdout


def test_crossed_bounds(dba, tmp_path):
    stem = write_smps(tmp_path, core_with(sections="BOUNDS\n LO B X 3\n UP B X 2\n"))
    assert dba("solve", stem, "--json", code=3)["certificate"]["blame"][0]["name"] == "bounds of X"


@pytest.mark.parametrize(
    "way", [{}, {"finish": "off"}, {"plain": True}, {"method": "alm"}, {"method": "pha"}]
)
def test_every_method_proves_it(way):
    problem = ordering([2, 12], [0.5, 0.5])
    check_farkas(problem, solve(problem, **way))
    problem = ordering([2, 6], [0.5, 0.5], cap=np.inf, price=-1)
    check_ray(problem, solve(problem, **way))


@pytest.mark.parametrize("chance", [0.0, 1e-9, 1e-3])
def test_an_unlikely_scenario_still_binds(chance):
    probability = np.append(np.full(999, (1 - chance) / 999), chance)
    result = solve(ordering([2] * 999 + [9], probability))
    assert result.status == "optimal" and close(result.objective, 8 + 3 * chance)
    problem = ordering([2] * 999 + [11.1], probability)
    result = solve(problem)
    check_farkas(problem, result)
    assert result.certificate.blame[0].scenario == 1000


def test_infeasible_wins_over_a_ray():
    problem = Problem(first_stage([-1, 0]), blocks([0], [[0, 1]], [[1]], [-1]))
    check_farkas(problem, solve(problem))


def test_curvature_bounds_a_ray():
    def problem(Q):
        return Problem(first_stage([-1, -1], Q=Q), blocks([0], [[1, 0]], [[-1]], [0]))

    assert close(solve(problem([1e-4, 1])).objective, -5000.5)
    check_ray(problem([1, 0]), solve(problem([1, 0])))


def test_cones():
    def problem(cost, row, rhs, **words):
        return Problem(first_stage([1.0]), blocks(cost, [[1]], [row], [rhs], **words))

    cone = {"cones": [Cone("soc", 0, 3)]}
    assert solve(problem([1, 0, 0], [1, 0.5, 0], -1, **cone)).status == "infeasible"
    assert solve(problem([1, -2, 0], [0, 0, 1], 1, **cone)).status == "unbounded"
    assert solve(problem([1, 0, 1], [1, 0, 1], -1, cones=[Cone("psd", 0, 2)])).status == "infeasible"
    assert solve(problem([1], [1], 1, theta=Indicator(2.0))).status == "infeasible"


@settings(max_examples=40)
@given(st.sampled_from(LAYOUTS), st.integers(0, 10**6))
def test_units_do_not_change_the_optimum(layout, seed):
    problem = random_problem("lp", layout, seed)
    result = solve(rescaled(problem, np.random.default_rng(seed)), max_iter=5000)
    assert result.status == "optimal" and close(result.objective, Dense(problem).optimum())


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_units_do_not_hide_a_proof(seed):
    rng = np.random.default_rng(seed)
    problem = rescaled(ordering([2, 6, 12], [0.5, 0.3, 0.2]), rng)
    check_farkas(problem, solve(problem, max_iter=5000))
    problem = rescaled(ordering([2, 6], [0.5, 0.5], cap=np.inf, price=-1), rng)
    check_ray(problem, solve(problem, max_iter=5000))


def with_big_m(big, seed):
    """The problem and its optimum, which the dear columns leave as it is."""
    problem = random_problem("lp", "varying", seed)
    (group,) = problem.groups
    penalised = add_columns(group, unit_columns(group.m, np.arange(group.m)), cost=big, upper=big)
    return Problem(problem.first, penalised), Dense(problem).optimum()


@settings(max_examples=15)
@given(st.sampled_from([1e6, 1e9, 1e12]), st.integers(0, 10**6))
@example(1e12, 6)  # the sweep runs far away, and only a cold start finishes
@example(1e12, 27)
def test_big_m_costs_and_bounds(big, seed):
    problem, optimum = with_big_m(big, seed)
    result = solve(problem, max_iter=3000)
    assert result.status == "optimal" and close(result.objective, optimum)


def test_big_m_data_do_not_mislead_the_sweep_alone():
    cases = [with_big_m(big, seed) for big in (1e6, 1e9, 1e12) for seed in range(3)]
    results = [(solve(problem, finish="off", max_iter=3000), optimum) for problem, optimum in cases]
    right = [
        close(result.objective, optimum) for result, optimum in results if result.status != "iteration_limit"
    ]
    assert len(right) >= 3 and all(right)


def test_a_feasible_problem_with_a_far_solution():
    # x − y = 1 and x − 1.000001·y = 0 meet at y = 10⁶.
    problem = Problem(first_stage([0.0]), blocks([1e-6], [[1], [1]], [[-1], [-1.000001]], [1, 0]))
    result = solve(problem, max_iter=3000)
    assert result.status == "optimal" and close(result.objective, 1)
