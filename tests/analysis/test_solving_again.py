"""Sweeps, warm starts after any change, and the plug-in for linopy."""

import csv
import gc
import threading
from pathlib import Path

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import dba_cli
from dba_cli import InputError, Result, solve
from tests.analysis.test_conflicts import model_of
from tests.checker import close
from tests.models import CORE, degenerate_lp
from tests.solver.test_against_highs import highs


def test_a_sweep_of_the_land(dba):
    study = dba(
        "sweep",
        "farmer",
        "--vary",
        "rhs:LAND=-100:500:3",
        "--csv",
        "s.csv",
        "--report",
        "s.html",
        "--plot",
        "s.png",
        "--json",
    )
    assert [row["status"] for row in study["rows"]] == ["infeasible", "optimal", "optimal"]
    assert close(
        study["rows"][1]["objective"], dba("solve", "farmer", "--set", "rhs:LAND=200", "--json")["objective"]
    )
    rows = list(csv.DictReader(Path("s.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert (
        close(float(rows[2]["objective"]), 108390)
        and close(float(rows[2]["ACRES_CORN"]), 80)
        and not rows[0]["objective"]
    )
    assert "108,390" in Path("s.html").read_text(encoding="utf-8") and Path("s.png").stat().st_size


def test_a_sweep_of_a_flat_model_and_of_a_table(dba):
    Path("m.mps").write_text(CORE)
    Path("t.csv").write_text("DEMAND\n2\n6\n")
    for problem, words, optima in (
        ("m.mps", {}, [4, 12]),
        (dba_cli.read("m.mps"), {}, [4, 12]),
        ("m.mps", {"first_stage": "X", "scenarios": "t.csv"}, [6, 12]),
    ):
        study = dba_cli.sweep(problem, "cost:X", [1, 4], **words)
        assert [row["objective"] for row in study.rows] == pytest.approx(optima, abs=1e-6)
    assert "infeasible" in dba("sweep", "m.mps", "--vary", "rhs:CAP=10,-1").stdout


@pytest.mark.parametrize(
    "vary", ["rhs:LANDS=1,2", "rhs:LAND", "rhs:LAND=1:2", "rhs:LAND=1:2:0.5", "cost:ACRES_CORN=1,inf"]
)
def test_a_bad_entry_is_refused_before_any_solve(vary):
    with pytest.raises(InputError):
        dba_cli.sweep("farmer", vary, progress=pytest.fail)


def test_an_interrupt_keeps_the_finished_rows():
    stop = threading.Event()
    study = dba_cli.sweep("farmer", "rhs:LAND=500,600,700", progress=lambda row: stop.set(), interrupt=stop)
    assert study.status == "interrupted" and [row["value"] for row in study.rows] == [500]


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_warm_agrees_with_highs_after_any_change(seed):
    rng, last = np.random.default_rng(seed), None
    A, b = rng.integers(-3, 4, (6, 5)) + 0.5, rng.integers(-2, 6, 6) * 1.0
    for _ in range(5):
        A = A + (rng.random(A.shape) < 0.1)
        b = b + rng.integers(-2, 3, len(b))
        if rng.random() < 0.3:
            A, b = np.vstack([A, rng.normal(size=5)]), np.append(b, 1.0)
        model, top, costs = model_of(A, b), int(rng.integers(1, 5)), rng.integers(-2, 3, 5).tolist()
        model.x.setub(top)
        model.cost.expr = sum(cost * model.x[j] for j, cost in enumerate(costs))
        last, known = solve(model, warm_start=last, exact="off"), linprog(costs, A, b, bounds=(0, top))
        assert last.status == ("optimal" if known.success else "infeasible")
        assert not known.success or close(last.objective, known.fun, 1e-6)


def test_a_start_from_any_other_problem_does_no_harm():
    last = None
    for seed in range(0, 40, 2):
        last, (status, optimum) = solve(problem := degenerate_lp(seed), warm_start=last), highs(problem)
        assert last.status == status and (status != "optimal" or close(last.objective, optimum))


def network():
    n, hours = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=12, freq="h")), np.arange(12)
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=10 + 3 * np.sin(hours))
    n.add("Generator", "gas", bus="town", p_nom=20, marginal_cost=5 + 0.1 * hours)
    n.add(
        "Generator", "wind", bus="town", p_nom_extendable=True, capital_cost=20, p_max_pu=np.cos(hours) ** 2
    )
    n.add("StorageUnit", "battery", bus="town", p_nom=2, max_hours=2, efficiency_store=0.9)
    return n


@pytest.fixture
def plugin(monkeypatch):
    monkeypatch.setattr(linopy.Model, "solve", linopy.Model.solve)  # so that the wrapper is taken off again
    return dba_cli.plugin("linopy")


@pytest.mark.filterwarnings("ignore")
def test_pypsas_own_calls(plugin):
    found = {}
    for solver in ("highs", "dba"):
        n, words = network(), {"solver_name": solver, "solver_options": {"time_limit": 60}}
        assert n.optimize(**words) == ("ok", "optimal") and (plugin.result is None) == (solver == "highs")
        cost = n.objective
        n.optimize.optimize_mga(slack=0.05, **words)
        least = n.generators.p_nom_opt["wind"]
        n.optimize.fix_optimal_capacities()
        n.optimize.optimize_with_rolling_horizon(horizon=4, **words)
        found[solver] = [cost, least, n.statistics.opex().sum()]
    assert found["dba"] == pytest.approx(found["highs"], rel=1e-5)


def test_a_plugin_holds_one_result(plugin):
    def results():
        gc.collect()
        return sum(type(own) is Result for own in gc.get_objects())

    model, before = linopy.Model(), results()
    x = model.add_variables(0, name="x")
    need = model.add_constraints(x >= 1)
    model.add_objective(2 * x)
    for least in range(1, 6):
        need.rhs = least
        assert model.solve("dba") == ("ok", "optimal") and close(model.objective.value, 2 * least)
    assert results() == before + 1 and plugin.result.phases[0].name == "warm start"
