"""batch, bench and table."""

import csv
import json
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dba_cli import InputError, read, write
from dba_cli.benchmark import batch, compare, peers
from dba_cli.benchmark.process import run_python
from dba_cli.benchmark.splitting import split_form
from dba_cli.formats.extensive import extensive_form
from dba_cli.formats.results import BATCH, read_results, to_csv
from dba_cli.read_options import ReadOptions
from dba_cli.reporters.latex import latex_text
from dba_cli.reporters.tables import render
from dba_cli.solver.settings import Settings
from tests.checker import close
from tests.commands.test_solve import wait_for
from tests.models import DBA, random_problem, write_smps


def test_a_row_pays_for_loading_the_kernels(monkeypatch):
    task = batch.Task("farmer", ReadOptions(), Settings())
    outcome = run_python(task.command(), None, None)
    seconds = outcome.answer["seconds"]
    assert 0 < seconds["kernels"] < seconds["setup"] + seconds["solve"]
    seconds |= {"setup": 1.0, "solve": 20.5, "kernels": 20.0}
    monkeypatch.setattr(batch, "run_python", lambda *_: outcome)
    assert task.run(None)["time"] == 21.5


def test_failures_become_rows(dba, tmp_path):
    write_smps(tmp_path, core="ROWS\n X\n", name="bad")
    outputs = (
        "--csv",
        "r.csv",
        "--json",
        "r.json",
        "--latex",
        "r.tex",
        "--markdown",
        "r.md",
        "--plot",
        "r.png",
    )
    dba("batch", "bad.cor", "farmer", "--method", "admm,alm", *outputs, code=1)
    rows = read_results(tmp_path / "r.csv")
    assert [(row["method"], row["status"]) for row in rows] == [
        ("admm", "bad_input"),
        ("alm", "bad_input"),
        ("admm", "optimal"),
        ("alm", "optimal"),
    ]
    assert "bad.cor:2" in rows[0]["note"] and close(rows[2]["objective"], 108390) and rows[2]["N"] == 3
    assert rows == read_results(tmp_path / "r.json") and (tmp_path / "r.png").stat().st_size
    for saved in ("r.csv", "r.json"):
        assert dba("table", saved, "--latex").stdout == (tmp_path / "r.tex").read_text()
    for limit, status in (("--time-limit=1e-9", "time_limit"), ("--memory-limit=0.001", "memory_limit")):
        assert dba("batch", "farmer", limit, "--json", code=1)["rows"][0]["status"] == status


def test_a_killed_solve_is_a_failure_with_a_reason():
    assert run_python(["-c", "import os; os.kill(os.getpid(), 9)"], 60, None).failure() == (
        "killed",
        "by signal 9",
    )
    assert run_python(["-c", "import time; time.sleep(60)"], 0.1, None).failure()[0] == "time_limit"


@pytest.mark.parametrize(
    ("option", "name", "record"), [("--csv", "r.csv", "r.csv"), ("--latex", "r.tex", "r.tex.rows.json")]
)
def test_a_killed_batch_resumes(dba, tmp_path, option, name, record):
    names = [str(write_smps(tmp_path, name=f"tiny{k}")) for k in range(4)]
    with subprocess.Popen([*DBA, "batch", *names, option, name], stderr=subprocess.DEVNULL) as process:
        wait_for((tmp_path / record).exists, process)
        process.kill()
    before = read_results(tmp_path / record)
    dba("batch", *names, option, name, "--resume")
    after = read_results(tmp_path / record)
    assert len(before) < 4 and after[: len(before)] == before and [row["source"] for row in after] == names


def test_the_error_column_is_for_the_catalogues_own_data_only(dba, tmp_path, data):
    write_smps(tmp_path, name="chem")
    rows = dba("batch", "lands", "chem.cor", "--json")["rows"]
    assert rows[0]["error"] < 2e-4 and rows[1]["reference"] is None
    assert dba("batch", "lands", "--quad", 1, "--json")["rows"][0]["reference"] is None


def row(name):
    return {key: "" if kind is str else None for key, kind in BATCH.items()} | {
        "instance": name,
        "objective": -1 / 3,
    }


@given(st.text(st.characters(codec="utf-8", exclude_categories=["Cc", "Z"]) | st.sampled_from("=+-@'\",;")))
def test_any_name_survives_csv_and_is_no_formula(tmp_path, name):
    text = to_csv([row(name)])
    (tmp_path / "r.csv").write_text(text, encoding="utf-8", newline="")
    assert read_results(tmp_path / "r.csv") == [row(name)]
    assert not list(csv.reader(text.splitlines()))[1][0].startswith(tuple("=+-@"))


def test_latex_and_markdown_escape_names():
    assert latex_text(r"[a_b]&%\é--中") == r"{[}a\_b]\&\%\textbackslash{}\'{e}-{}-(U+4E2D)"
    assert [render("latex", [row("a")] * count).count(r"\begin{table}") for count in (1, 46)] == [1, 2]
    assert r"| a\|\*b\*\<c_d |" in render("markdown", [row("a|*b*<c_d")])


def test_malformed_results(dba, tmp_path):
    for text, words in (
        ("a,b\n", "r.csv:1: column 'instance'"),
        (to_csv([row("a")]).replace("-0.3", "x0.3"), "r.csv:2"),
        ("{", "JSON"),
    ):
        (tmp_path / "r.csv").write_text(text)
        assert words in dba("table", "r.csv", code=2).stderr
    (tmp_path / "r.csv").write_bytes(to_csv([row("склад")]).encode("cp1251"))
    assert "UTF-8" in dba("table", "r.csv", code=2).stderr


def test_bench_runs_every_peer(dba, tmp_path):
    dba("bench", "farmer", "--json", "b.json")
    rows = json.loads((tmp_path / "b.json").read_text())["rows"]
    assert [r["solver"] for r in rows if r["status"] == "unsupported"] == ["highs-active-set"]
    rows = [r for r in rows if r["solver"] != "highs-active-set"]
    assert len(rows) == 10 and all(
        r["status"] == "optimal" and close(r["objective"], 108390) and r["memory_mib"] > 0 for r in rows
    )
    assert rows[0]["speedup"] == min(r["time"] for r in rows[1:]) / rows[0]["time"]
    assert "geometric mean" in dba("table", "b.json").stdout


def test_peers_get_a_flat_conic_model_as_it_is_written(dba):
    rows = dba("bench", "lyapunov_2_3", "weber_2_3", "--peers", "clarabel,scs", "--json")["rows"]
    assert [row["status"] for row in rows] == ["optimal"] * 6


def test_peers_get_the_same_conic_problem(dba):
    write(random_problem("mixed", "different"), "p.dba")
    rows = dba("bench", "p.dba", "--peers", "clarabel,scs,piqp", "--json")["rows"]
    assert [r["status"] for r in rows] == ["optimal"] * 3 + ["unsupported"]


def test_a_qp_gets_the_methods_of_highs_that_take_one(dba):
    rows = dba("bench", "farmer", "--quad", 0.01, "--peers", "highs", "--json")["rows"]
    assert {r["solver"] for r in rows if r["status"] == "optimal"} == {
        "dba",
        "highs-active-set",
        "highs-hipo",
    }


def test_an_option_that_highs_refuses_is_an_error():
    with pytest.raises(InputError, match="does not accept solver"):
        peers._highs("fastest", extensive_form(read("farmer")), 1e-5, 1e-4, 1)


@pytest.mark.parametrize("kind", ["lp", "diagonal-qp", "mixed"])
def test_the_split_form_has_the_same_optimum_and_no_long_column(kind):
    problem = random_problem(kind, "different", count=150)
    whole = extensive_form(problem, inequalities=True)
    split = split_form(whole, problem)
    assert close(*(peers.PEERS["clarabel"].prepare(form, 1e-9, 1e-9, 1)() for form in (whole, split)), 1e-6)
    assert np.bincount(split.A.indices).max() <= 3 * 64 + 1 < np.bincount(whole.A.indices).max()


@pytest.mark.parametrize(("split_time", "time", "note"), [(2.0, 2.0, "split"), (9.0, 4.0, "")])
def test_an_interior_point_peer_gets_its_better_form(monkeypatch, split_time, time, note):
    def measure(job, solver, settings, gib, certify=False, split=False):
        row = {"solver": solver, "status": "optimal", "N": 100, "objective": 5.0}
        return row | ({"time": split_time, "note": "split"} if split else {"time": 4.0, "note": ""})

    monkeypatch.setattr(compare, "_measure", measure)
    rows = compare.compare(
        batch.Task("x", ReadOptions(), Settings()), ["piqp", "scs"], 1.0, False, lambda _: None
    )
    assert [(row["time"], row["note"]) for row in rows[1:]] == [(time, note), (4.0, "")]


def test_a_wrong_peer_has_no_time(monkeypatch):
    def measure(job, solver, settings, gib, **_):
        return {"solver": solver, "status": "optimal", "N": 1, "speedup": None} | dict(
            zip(("objective", "time"), answers[solver])
        )

    answers = {"dba": (5.0, 1.0), "scs": (5.1, 0.1), "piqp": (5.0, 4.0)}
    monkeypatch.setattr(compare, "_measure", measure)
    rows = compare.compare(
        batch.Task("x", ReadOptions(), Settings()), ["scs", "piqp"], 1.0, False, lambda _: None
    )
    assert [(r["status"], r["speedup"]) for r in rows] == [
        ("optimal", 4.0),
        ("wrong", None),
        ("optimal", 1.0),
    ]
