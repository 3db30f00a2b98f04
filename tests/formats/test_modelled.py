"""A model with a table of scenarios, a folder of models, --set, and SMPS as it is written."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pulp
import pyomo.environ as pyomo
import pyscipopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import InputError, read, solve
from dba_cli.formats.modelled import plain
from dba_cli.formats.modelled import table as tables
from dba_cli.formats.modelled.entries import matches
from dba_cli.formats.smps import Source, read_core
from dba_cli.formats.smps_writer import write_smps
from tests.checker import Dense, close
from tests.models import CORE, core_with, random_problem, reducible_lp

# Build units of 4 at 5 each, then run them at `fuel` or buy at 6. Two units cost 10 + (3 + 14 + 30) / 3.
DEMANDS, FUELS, BUILT = [3, 7, 9], [1, 2, 3], 10 + 47 / 3
TINY = ("m.mps", "--first-stage", "X", "--scenarios", "t.csv")


def with_pulp(path, demand=1, fuel=1):
    model = pulp.LpProblem("plant")
    new = getattr(model, "add_variable", pulp.LpVariable)
    units, run, buy = new("units", 0, 9, "Integer"), new("run", 0), new("buy", 0)
    model += 5 * units + fuel * run + 6 * buy
    model += run <= 4 * units, "size"
    model += run + buy >= demand, "demand"
    (model.writeLP if path.endswith("lp") else model.writeMPS)(path)
    return "demand"


def with_pyomo(path, demand=1, fuel=1):
    m = pyomo.ConcreteModel()
    m.run, m.buy = pyomo.Var(bounds=(0, None)), pyomo.Var(bounds=(0, None))
    m.units = pyomo.Var(bounds=(0, 9), within=pyomo.Integers)
    m.cost = pyomo.Objective(expr=5 * m.units + fuel * m.run + 6 * m.buy)
    m.size = pyomo.Constraint(expr=m.run <= 4 * m.units)
    m.demand = pyomo.Constraint(expr=m.run + m.buy >= demand)
    m.write(path, io_options={"symbolic_solver_labels": True})
    return "c_l_demand_"


@pytest.mark.parametrize("extension", ["mps", "lp"])
@pytest.mark.parametrize("writer", [with_pulp, with_pyomo])
def test_one_optimum_from_a_table_a_folder_and_smps(dba, writer, extension):
    row = writer(model := f"m.{extension}")
    frame = pd.DataFrame({row: DEMANDS, "cost:run": FUELS})
    frame.to_csv("t.csv")
    frame.to_excel("t.xlsx")
    Path("f").mkdir()
    for k, own in enumerate(zip(DEMANDS, FUELS)):
        writer(f"f/s{k}.{extension}", *own)
    table = (model, "--first-stage", "un*", "--scenarios")
    dba("export", *table, "t.csv", "out.smps")
    for way in (
        (*table, "t.csv"),
        (*table, "t.xlsx"),
        ("f", "--first-stage", "units"),
        ("out.smps", "--integer"),
    ):
        result = dba("solve", *way, "--json")
        assert close(result["objective"], BUILT) and result["first_stage"] == {"units": 2}
    for scenarios in (frame, {row: np.array(DEMANDS), "cost:run": FUELS}):
        assert close(solve(read(model, first_stage="units", scenarios=scenarios)).objective, BUILT)
    assert close(dba("solve", *table, "t.csv", "--relax", "--json")["objective"], 8.75 + 50 / 3)
    assert len(read("f", first_stage="units").groups) == 1


def test_the_folder_of_mpi_sppy(dba):
    for k, (demand, p) in enumerate([(2, 0.75), (6, 0.25)]):
        Path(f"scen{k}.mps").write_text(core_with("DEMAND 4", f"DEMAND {demand}").replace(" X ", " X_1_ "))
        root = {"ROOT": {"nonAnts": ["X(1)"]}}
        data = {"scenarioData": {"scenProb": p}, "treeData": {"nodes": root} if k else root}
        Path(f"scen{k}_nonants.json").write_text(json.dumps(data))
    assert close(dba("solve", ".", "--json")["objective"], 2 + 0.25 * 12)


def test_first_stages_that_disagree_are_refused_with_the_difference(dba):
    Path("a.mps").write_text(CORE)
    Path("b.mps").write_text(core_with("CAP 10", "CAP 11"))
    assert "rhs:CAP is 11 here and 10 there" in dba("solve", ".", "--first-stage", "X", code=2).stderr


@pytest.fixture
def tiny(dba):
    def run(table, *more, command="solve", **words):
        Path("m.mps").write_text(CORE)
        Path("t.csv").write_text(table, encoding="utf-8")
        return dba(command, *TINY, *more, **words)

    return run


@pytest.mark.parametrize(
    ("table", "optimum"),
    [
        ("DEMAND\n2\n6\n", 6),
        ("scenario,probability,rhs:DEMAND\nlow,0.75,2\nhigh,0.25,6\n", 5),
        (
            "\ufeffDemands of 2025;;\n\nScenario;Probability;DEMAND\nlow;75%;2,0\nhigh;25%;6,0\nTotal;100%;8\n",
            5,
        ),
        ("cost:Y\tDEMAND\n0.5\t2\n1\t6\n", 3.5),
        ("coef:DEMAND:X,upper:Y\n1,0\n0.5,0\n", 8),
        ("lower:Y,DE*\n1,2\n1,6\n", 8),
        ("CAP,DEMAND\n3,2\n9,6\n", 7.5),
    ],
)
def test_tables(tiny, table, optimum):
    assert close(tiny(table, "--json")["objective"], optimum)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("DEMAND,cost:Y\n2,3\n6,\n", ["t.csv:3", "B3", "empty"]),
        ("DEMAND\n2\n\n6\n", ["t.csv:3", "empty"]),
        ("DEMAND,cost:Y\n2,3\nsix,3\n", ["t.csv:3", "A3", "six"]),
        ("cost:Y,DEMNAD\n3,2\n", ["t.csv:1", "B1", "Did you mean 'DEMAND'"]),
        ("DEMAND,cost:Z*\n2,3\n", ["B1", "matches no column"]),
        ("DEMAND,Y\n2,3\n", ["cost:Y"]),
        ("DEMAND,cost:X\n2,1\n6,2\n", ["B3", "first stage"]),
        ("DEMAND,rhs:DEMAND\n2,2\n", ["B1", "twice"]),
        ("DEMAND,probability\n2,0.5\n6,0.2\n", ["0.7", "--normalize"]),
        ("DEMAND,probability\n2,1.5\n6,-0.5\n", ["B3", "probability"]),
        ("DEMAND\n2\ninf\n", ["A3", "infinite"]),
        ("DEMAND\n", ["no scenario"]),
    ],
)
def test_a_bad_table_names_the_cell_and_the_cause(tiny, table, words):
    message = " ".join(tiny(table, code=2).stderr.split())
    assert all(word in message for word in words), message


CELLS = ["2", "0.5", "1.024", "1,024", "0,25", "1e3", " 7 ", "", "1_0", "nan", "1e30", "50%", "Total", "-"]


@settings(max_examples=400)
@given(
    st.sampled_from(",;\t"),
    st.lists(st.sampled_from(CELLS), min_size=1, max_size=3).flatmap(
        lambda cells: st.lists(st.lists(st.sampled_from(cells), min_size=2, max_size=4), max_size=3)
    ),
)
def test_the_quick_reader_agrees_with_the_careful_one(tmp_path_factory, delimiter, rows):
    path, core = tmp_path_factory.getbasetemp() / "quick.csv", read_core(Source(Path("m.mps"), CORE))
    lines = [["scenario", "DEMAND", "cost:Y"], ["a", "1", "3"], *rows]
    path.write_text("".join(delimiter.join(cells) + "\n" for cells in lines))

    def outcome():
        try:
            found = tables.read_table(path, core, np.array([True, False]))
        except InputError as error:
            return str(error)
        return found.values.tolist(), found.names, found.warnings

    quick = outcome()
    with mock.patch.object(tables, "plain_rows", return_value=None):
        assert quick == outcome()


@pytest.mark.parametrize("spelling", [{}, {"sep": ";", "decimal": ","}])
def test_what_pandas_saves_takes_the_quick_reader(tmp_path, monkeypatch, spelling):
    frame = pd.DataFrame({"DEMAND": [2.5, 1.024, 6], "cost:Y": [3, 1e-7, 4]}, ["low", "mid", "high"])
    frame.to_csv(tmp_path / "t.csv", **spelling)
    monkeypatch.setattr(plain, "PIECE", 10)
    monkeypatch.delattr(tables, "_any_rows")
    found = tables.read_table(tmp_path / "t.csv", read_core(Source(Path("m"), CORE)), np.array([True, False]))
    assert found.values.tolist() == frame.values.tolist() and found.names == tuple(frame.index)


def test_the_case_of_a_heading_matters_only_between_twins(dba, tiny):
    assert (
        tiny("Rhs:demand,COST:y\n2,3\n", "--json")["objective"]
        == tiny("DEMAND,cost:Y\n2,3\n", "--json")["objective"]
    )
    Path("m.mps").write_text(CORE.replace("CAP", "Demand"))
    Path("t.csv").write_text("demand\n2\n")
    assert "Did you mean" in dba("solve", *TINY, code=2).stderr


def test_a_lone_model_is_solved_as_it_stands(dba):
    Path("m.mps").write_text(CORE)
    assert dba("solve", "m.mps", "--json")["objective"] == pytest.approx(4)
    assert "Did you mean 'X'" in dba("solve", "m.mps", "--first-stage", "x", *TINY[3:], code=2).stderr


def test_so_is_one_beside_the_smps_files_of_another_core(dba):
    dba("export", "farmer", "m.smps")
    Path("m.mps").write_text(CORE)
    message = dba("solve", "m.mps", code=2).stderr
    assert "may belong to m.cor" in message and "--scenarios" in message


def test_arrays_are_checked_like_files(tiny):
    tiny("DEMAND\n2\n")
    for scenarios, words in (
        ({"DEMAND": [1, np.nan]}, "empty"),
        ({"DEMAND": [1, 2], "cost:Y": [1] * 3}, "shape"),
    ):
        with pytest.raises(InputError, match=words):
            read("m.mps", first_stage="X", scenarios=scenarios)


def test_brackets_are_literal():
    names = {"x[1]": 0, "x1": 1, "x[1,2]": 2}
    assert [matches(pattern, names) for pattern in ("x[1]", "x[*]", "x?", "*")] == [
        [0],
        [0, 2],
        [1],
        [0, 1, 2],
    ]


def test_info_shows_the_split(tiny):
    shown = tiny("DEMAND\n2\n6\n", command="info").stdout
    assert all(name in shown for name in ("X", "Y", "CAP", "DEMAND"))


def test_what_if(dba, tiny):
    assert close(tiny("DEMAND\n2\n6\n", "--set", "CAP=4", "--set", "cost:Y=4", "--json")["objective"], 8)
    assert "--set fixes" in tiny("DEMAND\n2\n6\n", "--set", "DEMAND=1", "--json")["warnings"][0]
    dba("export", *TINY, "p.dba")
    for way in (TINY, ["p.dba"]):
        changed = ("--set", "coef:DEMAND:X=2", "--set", "cost:X=1.5", "--solution", "s.json")
        assert close(dba("solve", *way, *changed, "--json")["objective"], 4.5)
        assert "Did you mean" in dba("solve", *way, "--set", "CAPP=1", code=2).stderr
    assert dba("verify", "p.dba", "s.json", "--json")["holds"]


def by_scip(index):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(index))
    scip.optimize()
    return scip.getObjVal()


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_written_smps_has_the_same_optimum_here_and_in_scip(tmp_path_factory, seed, bounds):
    problem = reducible_lp(seed) if bounds else random_problem("lp", "varying", seed)
    write_smps(problem, index := tmp_path_factory.mktemp("smps") / "out.smps")
    optimum = Dense(problem).optimum()
    assert close(Dense(read(index)).optimum(), optimum, 1e-6) and close(by_scip(index), optimum, 1e-6)


def test_scip_reads_a_maximisation_and_integers(dba):
    dba("export", "farmer", "f.smps")
    pd.DataFrame({with_pulp("m.mps"): DEMANDS, "cost:run": FUELS}).to_csv("t.csv")
    dba("export", "m.mps", "--first-stage", "units", "--scenarios", "t.csv", "i.smps")
    assert [by_scip("f.smps"), by_scip("i.smps")] == pytest.approx([108390, BUILT])
