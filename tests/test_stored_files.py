"""Files that a release wrote must open in every later one. Add samples here; never rewrite them."""

from pathlib import Path

import pytest

from dba_cli import read, solve
from dba_cli.formats.plan import read_plan
from dba_cli.formats.results import read_results
from tests.checker import Dense, close
from tests.formats.test_other_files import same

STORED = Path(__file__).parent / "stored"


def test_problems_of_version_1(dba):
    assert close(dba("solve", STORED / "farmer-v1.dba", "--json")["objective"], 108390)
    assert same(read(STORED / "farmer-v1.dba"), read("farmer"))
    for name, optimum in (("mixed-v1.dba", 37.1422997), ("qufl-v1.dba", 61.1950559)):
        assert close(Dense(read(STORED / name)).optimum(), optimum, 1e-6)
    assert dba("solve", STORED / "qufl-v1.dba", "--json")["facilities"]["open"]


@pytest.mark.parametrize("name", ["solution-v1.json", "solution-v1.npz", "solution-v1.csv"])
def test_solutions_of_version_1(dba, name):
    assert close(dba("evaluate", "farmer", STORED / name, "--json")["objective"], 108390)
    if not name.endswith("csv"):
        assert dba("verify", "farmer", STORED / name, "--json")["holds"]
        assert dba("solve", "farmer", "--warm-start", STORED / name, "--json")["iterations"] == 0


@pytest.mark.parametrize("kind", ["batch", "bench"])
def test_results_of_version_1(dba, kind):
    rows = read_results(STORED / f"{kind}-v1.csv")
    assert rows == read_results(STORED / f"{kind}-v1.json") and close(rows[0]["objective"], 108390)
    assert "farmer" in dba("table", STORED / f"{kind}-v1.csv", "--latex").stdout


def test_problems_of_version_2(dba):
    path = STORED / "ovens-v2.dba"
    assert close(dba("solve", path, "--json")["objective"], 356)
    assert close(dba("solve", path, "--relax", "--json")["objective"], 376)


@pytest.mark.parametrize("kind", ["batch", "bench"])
def test_results_of_version_2(dba, kind):
    rows = read_results(STORED / f"{kind}-v2.csv")
    assert rows == read_results(STORED / f"{kind}-v2.json") and close(rows[0]["objective"], 108390)
    assert [rows[0][key] for key in ("sweeps", "finishing", "finish")] == [20, 6, "interior-point"]
    assert "farmer" in dba("table", STORED / f"{kind}-v1.csv", STORED / f"{kind}-v2.csv", "--latex").stdout


@pytest.mark.parametrize("name", ["solution-v2.json", "solution-v2.npz"])
def test_solutions_of_version_2(dba, name):
    report = dba("verify", STORED / "shop.lp", STORED / name, "--json")
    assert report["holds"] and close(report["objective"], 5)
    assert dba("solve", STORED / "shop.lp", "--warm-start", STORED / name, "--json")["iterations"] == 0
    assert read_plan(STORED / "solution-v2.csv") == read_plan(STORED / name)


def test_problems_of_version_3():
    problem = read(STORED / "rotated-v3.dba")
    assert problem.groups[0].cones[0].kind == "rsoc" and problem.groups[0].own_quadratic.varies
    assert close(solve(problem).objective, Dense(problem).optimum())


def test_problems_of_version_4():
    problem = read(STORED / "bet-v4.dba")
    assert problem.groups[0].cones[0].alpha == 0.5 and close(solve(problem).objective, -(1.04**0.5))


def test_a_tree_of_version_4():
    stored, original = solve(read(STORED / "tree-v4.dba")), solve(read(STORED / "tree" / "tiny"))
    assert stored.scenario_names == original.scenario_names and len(stored.scenario_names) == 8
    assert stored.scenario_costs == pytest.approx(original.scenario_costs)


@pytest.mark.parametrize("name", ["solution-v3.json", "solution-v3.npz"])
def test_solutions_of_version_3(dba, name):
    assert dba("verify", STORED / "tree" / "tiny", STORED / name, "--json")["holds"]
    assert dba("solve", STORED / "tree" / "tiny", "--warm-start", STORED / name, "--json")["iterations"] == 0
    assert read_plan(STORED / "solution-v3.csv") == read_plan(STORED / name)


def test_a_trees_solution_of_version_1(dba):
    assert dba("verify", STORED / "tree" / "tiny", STORED / "tree" / "solution-v1.json", "--json")["holds"]
