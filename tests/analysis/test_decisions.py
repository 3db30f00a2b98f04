import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from dba_cli import facility_location, solve, write
from dba_cli.analysis.rounding import total_cost
from dba_cli.formats.arrays import add_quadratic
from tests.checker import Dense, close
from tests.models import core_with, random_problem, write_smps


def test_the_farmer_of_birge_and_louveaux(dba):
    report = dba("analyze", "farmer", "--json")
    expected = {"rp": 108390, "ws": 115405.56, "ev": 118600, "eev": 107240, "evpi": 7015.56, "vss": 1150}
    assert {key: report[key] for key in expected} == pytest.approx(expected, abs=0.01)
    assert list(report["first_stage"].values()) == pytest.approx([170, 80, 250], abs=1e-3)
    quantiles = report["spread"]["quantiles"]
    assert [quantiles[level] for level in ("0.05", "0.5", "0.95")] == pytest.approx(
        [48820, 109350, 167000], abs=0.1
    )
    assert "7015.55" in dba("analyze", "farmer").stdout


def test_signs_of_a_minimisation(dba, tmp_path):
    report = dba("analyze", write_smps(tmp_path), "--json")
    assert [report[key] for key in ("rp", "ws", "ev", "eev", "evpi", "vss")] == pytest.approx(
        [6, 4, 4, 7, 2, 1], abs=1e-6
    )


@pytest.mark.parametrize("kind", ["lp", "sparse-qp", "soc"])
def test_wait_and_see_is_the_mean_of_the_single_scenarios(dba, kind):
    problem = random_problem(kind, "varying")
    (group,) = problem.groups
    singles = [
        replace(problem, groups=replace(group.scenarios(slice(i, i + 1)), probability=np.ones(1)))
        for i in range(5)
    ]
    write(problem, "p.dba")
    report = dba("analyze", "p.dba", "--quad", 1, "--json")
    assert close(
        report["ws"],
        group.probability @ [Dense(add_quadratic(single, 1)).optimum() for single in singles],
        1e-6,
    )


def test_an_infeasible_expected_value_plan(dba, tmp_path):
    report = dba("analyze", write_smps(tmp_path, core_with(sections="BOUNDS\n UP B Y 1\n")), "--json")
    assert (report["eev"], report["vss"], report["blame"][0]["scenario"]) == (None, None, 2)
    assert "infeasible" in report["notes"][0] and close(report["rp"], 6)


def test_evaluate_prices_any_kind_of_plan_file(dba, tmp_path):
    dba("solve", "farmer", *itertools.chain(*(("--solution", f"s.{end}") for end in ("json", "csv", "npz"))))
    for name in ("s.json", "s.csv", "s.npz"):
        assert close(dba("evaluate", "farmer", name, "--json")["objective"], 108390)
    (tmp_path / "plan.csv").write_text("crop;acres\nACRES_WHEAT;120\nACRES_CORN;80\nACRES_BEETS;300\n")
    assert close(dba("evaluate", "farmer", "plan.csv", "--json")["objective"], 107240)
    sampled = dba("evaluate", "farmer", "plan.csv", "--sample", 2000, "--json")
    assert 0 < abs(sampled["objective"] - 107240) < 4 * sampled["standard_error"]


def test_evaluate_refuses_a_bad_plan(dba, tmp_path):
    def plan(**acres):
        (tmp_path / "plan.json").write_text(
            json.dumps({f"ACRES_{crop}": value for crop, value in acres.items()})
        )
        return "evaluate", "farmer", "plan.json"

    assert dba(*plan(WHEAT=300, CORN=300, BEETS=0), "--json", code=3)["blame"] == [
        {"scenario": None, "name": "LAND", "amount": 100, "scenario_name": None}
    ]
    assert "bounds of ACRES_CORN" in dba(*plan(WHEAT=1, CORN=-1, BEETS=0), code=3).stdout
    assert "Did you mean 'ACRES_BEETS'" in dba(*plan(WHEAT=1, CORN=1, BEATS=0), code=2).stderr
    assert "'ACRES_BEETS' has no value" in dba(*plan(WHEAT=1, CORN=1), code=2).stderr
    assert "not a finite number" in dba(*plan(WHEAT="1", CORN=1, BEETS=0), code=2).stderr


@pytest.mark.parametrize(("alpha", "weight"), [(0.0, 1.0), (0.5, 0.3), (0.9, 0.5), (0.7, 1.0)])
def test_cvar_against_an_extensive_form_built_here(dba, alpha, weight):
    """Columns: 3 crops, the threshold, then for each year 6 trades and the excess loss."""
    planting, trading = np.array([150, 230, 260]), np.array([238, -170, 210, -150, -36, -10])
    c, rows, rhs = np.zeros(25), [np.pad([1, 1, 1], (0, 22))], [500]
    c[:3], c[3] = (1 - weight) * planting, weight
    for year, factor in enumerate((1.2, 1.0, 0.8)):
        own = slice(4 + 7 * year, 11 + 7 * year)
        c[own] = np.append((1 - weight) * trading, weight / (1 - alpha)) / 3
        block = np.zeros((5, 25))
        block[:3, :3], block[4, :4] = -factor * np.diag([2.5, 3, 20]), [*planting, -1]
        block[:, own] = [
            [-1, 1, 0, 0, 0, 0, 0],
            [0, 0, -1, 1, 0, 0, 0],
            [0, 0, 0, 0, 1, 1, 0],
            [0, 0, 0, 0, 1, 0, 0],
            [*trading, -1],
        ]
        rows, rhs = [*rows, *block], [*rhs, -200, -240, 0, 6000, 0]
    expected = -linprog(
        c, rows, rhs, bounds=[(None if j == 3 else 0, None) for j in range(25)], method="highs"
    ).fun
    assert close(
        dba("solve", "farmer", "--cvar", alpha, "--risk-weight", weight, "--json")["objective"], expected
    )


def test_saa_covers_the_optimum_at_about_the_stated_rate(dba, tmp_path):
    # Demand is uniform on [0, 9], so ordering x costs x + (9 − x)²/6, which is least, 7.5, at x = 6.
    stem, covered, gap_covered = write_smps(tmp_path, stoch="INDEP UNIFORM\n RHS DEMAND 0 9\n"), 0, 0
    for seed in range(30):
        options = (
            "--sample",
            30,
            "--replications",
            3,
            "--evaluation-sample",
            30,
            "--confidence",
            0.8,
            "--seed",
            seed,
        )
        report = dba("saa", stem, *options, "--json")
        x = report["first_stage"]["X"]
        covered += report["interval"][0] <= 7.5 <= report["interval"][1]
        gap_covered += x + (9 - x) ** 2 / 6 - 7.5 <= report["gap"]["high"]
    assert 21 <= covered < 30 and gap_covered >= 21


def test_saa_of_a_maximisation_with_latin_hypercubes(dba):
    optimum = dba("solve", "farmer_343", "--json")["objective"]
    plain, latin = (
        dba(
            "saa",
            "farmer_343",
            "--sample",
            200,
            "--replications",
            5,
            "--confidence",
            0.99,
            "--sampling",
            how,
            "--json",
        )
        for how in ("monte-carlo", "latin-hypercube")
    )
    assert latin["upper_bound"]["estimate"] == pytest.approx(np.mean(latin["optima"]))
    assert latin["interval"][0] - 1 <= optimum <= latin["interval"][1] + 1
    assert latin["upper_bound"]["standard_error"] < plain["upper_bound"]["standard_error"] / 5


@pytest.mark.parametrize("seed", range(5))
def test_rounding_is_priced_right_and_locally_best(seed):
    rng = np.random.default_rng(seed)
    opening, serving = rng.uniform(5, 40, 9), rng.uniform(0, 30, (9, 14))
    found = solve(facility_location(opening, serving, relaxation="lp")).facilities

    def cost(chosen):
        return opening[list(chosen)].sum() + serving[list(chosen)].min(axis=0).sum() if chosen else np.inf

    chosen = {i - 1 for i in found["open"]}
    assert found["cost"] == pytest.approx(cost(chosen))
    assert all(
        cost(chosen - {out} | {new} - {9}) >= found["cost"] - 1e-9 for out in range(10) for new in range(10)
    )


def test_the_cost_of_a_quadratic_facility_set():
    linear, squares = np.array([1.0, 2.0, 9.0]), np.array([4.0, 1.0, 1.0])
    data = facility_location(np.ones(3), linear[:, None], squares[:, None]).facilities
    best = minimize(
        lambda s: linear @ s + squares @ s**2 / 2,
        np.ones(3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda s: s.sum() - 1},
    )
    assert total_cost(data, np.ones(3, bool)) == pytest.approx(3 + best.fun, abs=1e-5)
