"""What goes with a plan: its prices, its risk, and no noise."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, read, solve
from dba_cli.analysis.risk import measures
from tests.checker import Dense, check_answer, close, engines, flat
from tests.models import CORE, core_with, write_smps

# With at most 10 ordered, a demand of 12 is met by buying at 3.
UNEVEN = "INDEP DISCRETE\n RHS DEMAND 2 TWO 0.2\n RHS DEMAND 12 TWO 0.8\n"
MODEL = ("m.mps", "--first-stage", "X", "--scenarios")


@pytest.mark.parametrize("words", [{}, {"finish": "on"}, {"method": "benders"}])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_price_is_per_unit_in_its_own_scenario(tmp_path, sense, words):
    core = CORE if sense == 1 else "OBJSENSE MAX\n" + core_with("COST 1", "COST -1", "COST 3", "COST -3")
    result = solve(read(write_smps(tmp_path, core, stoch=UNEVEN)), **words)
    assert result.prices["DEMAND"] == pytest.approx([0, 3 * sense], abs=1e-3)
    assert result.mean_prices == pytest.approx({"DEMAND": 2.4 * sense}, abs=1e-3)


def test_prices_under_cvar_are_still_costs(tmp_path):
    result = solve(read(write_smps(tmp_path, stoch=UNEVEN), cvar=0.5))
    assert result.prices["DEMAND"] == pytest.approx([0, 3], abs=1e-3)


def test_the_csv_has_prices_under_the_scenarios_names(dba):
    Path("m.mps").write_text(CORE)
    Path("t.csv").write_text("scenario,probability,DEMAND\n=calm,0.2,2\nstorm,0.8,12\n")
    dba("solve", *MODEL, "t.csv", "--solution", "s.csv")
    rows = list(csv.DictReader(Path("s.csv").read_text(encoding="utf-8-sig").splitlines()))
    found = {(row["kind"], row["scenario"]): float(row["value"]) for row in rows if row["name"] == "DEMAND"}
    assert found == pytest.approx({("price", "2"): 3, ("mean_price", ""): 2.4}, abs=1e-3)
    assert "'=calm" in {row["name"] for row in rows}


def is_clean(problem, result):
    x, dense = flat(result.point, "x"), Dense(problem)
    distance = np.minimum(x - dense.lower, dense.upper - x)
    return np.mean((distance > 0) & (distance < 1e-3)) < 0.01 and np.mean(distance == 0) > 0.2


@pytest.mark.parametrize("name", ["energy_6_4", "storage_40_3", "newsvendor_30_4", "shifts_20_3"])
def test_a_value_at_its_bound_is_reported_there(name):
    problem = read(name, integer=False)
    result = solve(problem, finish="on", exact="off")
    assert "interior-point" in engines(result)
    check_answer(problem, result)
    assert is_clean(problem, result)


@pytest.mark.parametrize(("cost", "left"), [(3, 0), (3e7, 2e-8)])
def test_noise_goes_unless_the_objective_needs_it(cost, left):
    cover = blocks([cost, 0.0], B=[[1.0]], B_bar=[[1.0, -1.0]], b=[[1 + 2e-8], [0.5]], probability=[0.5, 0.5])
    problem = Problem(first_stage([1.0], upper=1), cover)
    result = solve(problem, exact="on")
    assert result.point[1].x[0, 0] == pytest.approx(left, rel=1e-3, abs=0)
    assert close(result.objective, 1 + cost * 1e-8, 1e-6)


def test_an_integer_plan_has_no_negative_zero():
    plan = solve(read("energy_4_3", integer=True)).first_stage
    assert 0 in plan.values() and not np.signbit(list(plan.values())).any()


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.floats(0, 0.95), st.sampled_from([1, -1]))
def test_cvar_is_the_least_value_of_its_formula(seed, alpha, sense):
    rng = np.random.default_rng(seed)
    costs, p = rng.integers(-5, 5, 8).astype(float), rng.dirichlet(np.ones(8))
    found = measures(sense * costs, p, alpha, sense)
    assert close(
        sense * found["cvar"], min(t + p @ np.maximum(costs - t, 0) / (1 - alpha) for t in costs), 1e-9
    )
    assert (
        p[costs <= sense * found["var"]].sum() >= alpha - 1e-9
        and p[costs < sense * found["var"]].sum() <= alpha
    )


def test_the_risk_of_a_plan_is_the_same_when_it_is_priced(dba):
    for weight in (0.5, 1):
        result = dba(
            "solve", "farmer", "--cvar", 0.7, "--risk-weight", weight, "--solution", "s.json", "--json"
        )
        risk = result["risk"]
        assert close(result["objective"], (1 - weight) * risk["mean"] + weight * risk["cvar"])
        assert dba("evaluate", "farmer", "s.json", "--cvar", 0.7, "--json")["risk"] == pytest.approx(
            risk, rel=1e-3
        )
    assert "CVaR" in dba("solve", "farmer", "--cvar", 0.7).stdout


def test_the_frontier_trades_mean_for_safety(dba):
    points = dba("analyze", "farmer", "--cvar", 0.7, "--plot", "f.png", "--json")["frontier"]
    means, tails = (np.array([point[key] for point in points]) for key in ("mean", "cvar"))
    assert close(means[0], 108390) and close(tails[-1], 59950) and points[-1]["weight"] == 1
    assert (np.diff(means) < 0.1).all() and (np.diff(tails) > -0.1).all() and Path("f.png").stat().st_size
    assert "CVaR" in dba("analyze", "farmer", "--cvar", 0.7).stdout


def test_two_plans_on_another_table(dba):
    for name, text in (
        ("m.mps", CORE),
        ("new.csv", "DEMAND\n2\n4\n6\n"),
        ("a.csv", "X,6\n"),
        ("b.csv", "X,2\n"),
    ):
        Path(name).write_text(text)
    report = dba("evaluate", *MODEL, "new.csv", "a.csv", "--against", "b.csv", "--json")
    assert [report["objective"], report["against"]["objective"]] == pytest.approx([6, 8], abs=1e-3)
    assert report["difference"] == pytest.approx({"estimate": -2, "standard_error": 6 / 3**0.5}, abs=1e-3)
    assert "ifference" in dba("evaluate", *MODEL, "new.csv", "a.csv", "--against", "b.csv").stdout
