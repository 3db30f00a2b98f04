"""A multistage problem's leaves, against HiGHS on a model that is written by nodes."""

import csv
import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import dba_cli
from dba_cli import read, solve
from tests.checker import close
from tests.models import write_smps

STAGES, PRICES, CHANCES = 4, (1.0, 2.1, 3.3, 4.6), (0.3, 0.7)
NODES = [path for depth in range(STAGES) for path in product((0, 1), repeat=depth)]
LEAVES = NODES[-(2 ** (STAGES - 1)) :]


def demand(node):
    return 2.0 + sum((3.1 + k) * branch for k, branch in enumerate(node))


def chance(node):
    return np.prod([CHANCES[branch] for branch in node])


def name(leaf):
    return "path" + "".join(map(str, leaf))


@pytest.fixture(params=["smps", "native"])
def tree(request, tmp_path):
    """Buy in each stage at a rising price, and keep up to 5.3 for later."""
    rows = "".join(f" E meet{t}\n" for t in range(STAGES))
    columns = "".join(
        f" buy{t} cost {PRICES[t]} meet{t} 1\n keep{t} cost 0.1 meet{t} -1\n"
        + f" keep{t} meet{t + 1} 1\n" * (t + 1 < STAGES)
        for t in range(STAGES)
    )
    bounds = "".join(f" UP B keep{t} 5.3\n" for t in range(STAGES))
    core = f"NAME TINY\nROWS\n N cost\n{rows}COLUMNS\n{columns}RHS\n RHS meet0 2\nBOUNDS\n{bounds}ENDATA\n"
    time = "TIME TINY\nPERIODS\n" + "".join(f" buy{t} meet{t} T{t}\n" for t in range(STAGES)) + "ENDATA\n"
    stoch = "SCENARIOS DISCRETE\n"
    for leaf in LEAVES:
        fork = max((k for k, branch in enumerate(leaf) if branch), default=0)
        parent = name(leaf[:fork] + (0,) * (len(leaf) - fork)) if fork else "ROOT"
        stoch += f" SC {name(leaf)} {parent} {chance(leaf)} T{fork + 1}\n"
        stoch += "".join(f" RHS meet{t} {demand(leaf[:t])}\n" for t in range(fork + 1, STAGES))
    path = write_smps(tmp_path, core, time, stoch)
    if request.param == "native":
        dba_cli.write(read(path), path := tmp_path / "tree.dba")
    return path


def by_nodes(weight=0.0, alpha=0.0, only=None):
    """The columns are what each node buys and keeps, CVaR's threshold, and each leaf's excess."""
    n, count = len(NODES), len(LEAVES)
    A, paths = np.zeros((n, 2 * n + 1 + count)), np.zeros((count, 2 * n + 1 + count))
    for i, node in enumerate(NODES):
        A[i, [i, n + i]] = 1, -1
        A[i, n + NODES.index(node[:-1])] += bool(node)
        for k in (k for k, leaf in enumerate(LEAVES) if leaf[: len(node)] == node):
            paths[k, [i, n + i]] = PRICES[len(node)], 0.1
    p = np.array([chance(leaf) if only is None else leaf == only for leaf in LEAVES], float)
    cost, excess = (1 - weight) * p @ paths, paths.copy()
    cost[2 * n :], excess[:, 2 * n :] = (
        weight * np.append(1, p / (1 - alpha)),
        -np.column_stack([np.ones(count), np.eye(count)]),
    )
    bounds = [(0, None)] * n + [(0, 5.3)] * n + [(None, None)] + [(0, None)] * count
    found = linprog(cost, excess, np.zeros(count), A, list(map(demand, NODES)), bounds)
    return found.fun, paths @ found.x, dict(zip(NODES, found.eqlin.marginals / list(map(chance, NODES))))


def test_the_scenarios_are_the_leaves(tree):
    result, (optimum, costs, prices) = solve(read(tree)), by_nodes()
    assert (
        result.scenarios == 8
        and result.scenario_names == list(map(name, LEAVES))
        and close(result.objective, optimum)
    )
    assert result.scenario_costs == pytest.approx(costs, abs=1e-6)
    for t in range(1, STAGES):
        assert result.prices[f"meet{t}"] == pytest.approx([prices[leaf[:t]] for leaf in LEAVES], abs=1e-6)
    nodes = result.nodes
    assert np.bincount(nodes["stage"]).tolist() == [1, 2, 4, 8] and nodes["parent"][0] == -1
    assert np.bincount(nodes["parent"][1:], nodes["probability"][1:], 15) == pytest.approx(
        nodes["probability"] * (nodes["stage"] < 3)
    )
    assert np.array_equal(~np.isnan(result.node_values["buy2"]), nodes["stage"] == 2)


@pytest.mark.parametrize(("weight", "alpha"), [(0.5, 0.8), (0.95, 0.6)])
def test_cvar_is_that_of_the_total_along_a_path(tree, weight, alpha):
    result = solve(read(tree, cvar=alpha, risk_weight=weight))
    assert close(result.objective, by_nodes(weight, alpha)[0], 1e-7)
    assert close(result.objective, (1 - weight) * result.risk["mean"] + weight * result.risk["cvar"], 1e-7)
    buys = result.node_values["buy3"][result.nodes["stage"] == 3] > 1e-6
    assert buys.any() and result.prices["meet3"][buys] == pytest.approx(PRICES[3], abs=1e-5)


def test_analyze(tree):
    study = dba_cli.analyze(tree, cvar=0.8)
    known = sum(chance(leaf) * by_nodes(only=leaf)[0] for leaf in LEAVES)
    assert [study.ws, study.evpi] == pytest.approx(
        [known, by_nodes()[0] - known], abs=1e-6
    ) and study.scenarios == 8
    assert (
        close(study.spread["max"], by_nodes()[1].max())
        and "first stage" in study.notes[0]
        and len(study.frontier) == 11
    )


def test_files_and_reports(dba, tree):
    dba(
        "solve",
        tree,
        "--solution",
        "s.json",
        "--solution",
        "s.csv",
        "--report",
        "r.html",
        "--report",
        "r.xlsx",
    )
    saved, costs = json.loads(Path("s.json").read_text()), by_nodes()[1]
    assert saved["scenario_costs"] == pytest.approx(costs) and len(saved["node_values"]["keep2"]) == 4
    rows = list(csv.DictReader(Path("s.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["name"] for row in rows if row["kind"] == "probability"] == saved["scenario_names"]
    page = Path("r.html").read_text(encoding="utf-8")
    assert (
        "Over the stages: buy*" in page
        and "At worst, in path111" in page
        and "@" not in page.split("<body>")[1]
    )
    dba("verify", tree, "s.json")
    assert close(dba("evaluate", tree, "s.csv", "--json")["spread"]["max"], costs.max())


def test_each_command_counts_the_leaves(dba, tree):
    assert int(dba("info", tree, "--json")["scenarios"]) == 8
    assert "8 scenarios" in dba("export", tree, "all.mps").output
    for command in (("batch",), ("bench", "--peers", "highs-simplex")):
        assert {row["N"] for row in dba(*command, tree, "--json")["rows"]} == {8}


def test_two_stages_keep_the_names_too(tmp_path):
    stoch = "SCENARIOS\n SC calm ROOT 0.5 TWO\n RHS DEMAND 2\n SC storm ROOT 0.5 TWO\n RHS DEMAND 6\n"
    problem = read(write_smps(tmp_path, stoch=stoch))
    dba_cli.write(problem, tmp_path / "two.dba")
    assert (
        solve(problem).scenario_names == solve(read(tmp_path / "two.dba")).scenario_names == ["calm", "storm"]
    )
