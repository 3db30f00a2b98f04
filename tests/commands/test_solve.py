import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from dba_cli import __version__, write
from dba_cli.formats.answers import read_solution
from tests.checker import close
from tests.models import CLASSES, CORE, DBA, DEMAND, TIME, core_with, random_problem, write_smps

KEYS = {
    "status",
    "objective",
    "dual_objective",
    "eta",
    "gap",
    "residuals",
    "iterations",
    "scenarios",
    "method",
    "strategy",
}
ENDLESS = ["solve", "farmer_343", "--finish", "off", "--tol", "1e-300", "--max-iter", "100000000", "--json"]


def test_json_and_exit_codes(dba):
    answer = dba("solve", "farmer", "--json")
    assert answer.keys() >= KEYS | {"first_stage", "warnings"} and answer["seconds"].keys() == {
        "read",
        "setup",
        "solve",
        "total",
        "kernels",
    }
    assert close(answer["objective"], 108390) and len(answer["residuals"]) == 8
    assert dba("solve", "farmer", "--max-iter", 3, "--json", code=1)["status"] == "iteration_limit"
    for option in (
        "--tol=0",
        "--tol=nan",
        "--threads=0",
        "--quad=-1",
        "--sample=0",
        "--cvar=1",
        "--relaxation=lp",
        "--risk-weight=1",
    ):
        assert "error" in dba("solve", "farmer", option, code=2).stderr


def test_the_report(dba):
    text = dba("solve", "farmer_343").stdout
    for words in (
        "343 scenarios",
        "m̄ = 1,029",
        "optimal",
        "η_P",
        "η_θ",
        "gap",
        "Violation",
        "set-up",
        "ACRES_BEETS",
    ):
        assert words in text
    assert "\x1b" not in text
    assert dba("solve", "farmer", "--quiet").stdout.split()[0] == "optimal"
    assert dba("--version").stdout == f"dba {__version__}\n"
    assert dba("info", "farmer_343", "--json")["random"] == {"matrix": 3}
    assert "343" in dba("info", "farmer_343").stdout


def test_names_stay_text(dba, tmp_path):
    name = "=[bold]X[/red]:smile:"
    stem = write_smps(tmp_path, CORE.replace(" X ", f" {name} "), TIME.replace(" X ", f" {name} "))
    assert name in dba("solve", stem, "--solution", "s.csv").stdout
    assert ["decision", "", f"'{name}"] in [
        row[:3] for row in csv.reader((tmp_path / "s.csv").read_text().splitlines())
    ]
    assert close(dba("evaluate", stem, "s.csv", "--json")["objective"], 6)


def imported_by(*arguments):
    code = f"import sys\nfrom dba_cli.commands import main\ntry: main({list(arguments)})\nfinally: print(*sys.modules)"
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()


def test_help_and_cached_solves_import_no_numba():
    assert not {"numba", "numpy"} & set(imported_by("--help"))
    imported_by("solve", "farmer")
    assert not {"numba", "numpy.f2py", "numpy.testing"} & set(imported_by("solve", "farmer"))


@pytest.mark.parametrize(
    "use",
    ["numpy.testing.assert_equal", "from numpy.testing import assert_equal", "from numpy.f2py import rules"],
)
def test_deferred_parts_of_numpy_still_load(use):
    code = f"import numpy, dba_cli.formats.internals as d\nd.defer_unused_numpy()\nimport scipy.sparse\n{use}"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_damaged_kernel_cache_is_rebuilt(tmp_path):
    from dba_cli.solver.kernels.store import cache_folder

    command = [*DBA, "solve", "farmer", "--max-iter", "2", "--json"]
    subprocess.run(command, capture_output=True)
    for path in cache_folder().glob("*.o"):
        (tmp_path / path.name).write_bytes(path.read_bytes()[: -9 if "vectors" in path.name else None])
    runs = [
        subprocess.run(command, capture_output=True, text=True, env=os.environ | {"DBA_CACHE": str(tmp_path)})
        for _ in range(2)
    ]
    assert [run.stderr.count("Compiling") for run in runs] == [1, 0]
    assert json.loads(runs[0].stdout)["objective"] == json.loads(runs[1].stdout)["objective"]


def test_trace_and_plot(dba, tmp_path):
    answer = dba("solve", "farmer", "--trace", "log.csv", "--plot", "--json")
    assert (
        int(list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))[-1]["iteration"])
        == answer["iterations"]
    )
    assert (tmp_path / "residuals.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("name", ["s.json", "s.npz"])
def test_saved_answers_verify(dba, kind, name):
    write(random_problem(kind, "different"), "p.dba")
    objective = dba("solve", "p.dba", "--solution", name, "--json")["objective"]
    assert dba("verify", "p.dba", name, "--json")["objective"] == pytest.approx(objective)
    assert dba("solve", "p.dba", "--warm-start", name, "--json")["iterations"] == 0
    dba("solve", "p.dba", "--solution", name, "--max-iter", 10, code=1)
    dba("verify", "p.dba", name, code=1)


def test_a_solution_is_in_the_users_terms(dba, tmp_path):
    dba("solve", "farmer", "--tol", 1e-8, "--solution", "s.json")
    saved = json.loads((tmp_path / "s.json").read_text())
    assert saved["duals"] == {"LAND": pytest.approx(275, abs=0.01)}  # one more acre earns this
    assert saved["scenario_costs"] == pytest.approx([167000, 109350, 48820], abs=0.1)


def test_verify_catches_each_kind_of_change(dba, tmp_path):
    dba("solve", "farmer", "--sample", 9, "--seed", 4, "--quad", 0.01, "--solution", "s.json")
    original = (tmp_path / "s.json").read_text()
    assert "holds" in dba("verify", "farmer", "s.json").stdout
    for key, place, check in [
        ("first_stage", "ACRES_CORN", "first-stage rows"),
        ("duals", "LAND", "first-stage dual equations"),
        ("scenario_costs", 3, "stated scenario costs"),
        (None, "objective", "stated objective"),
    ]:
        saved = json.loads(original)
        (saved[key] if key else saved)[place] += 50
        (tmp_path / "s.json").write_text(json.dumps(saved))
        assert check in [
            c["name"] for c in dba("verify", "farmer", "s.json", "--json", code=1)["checks"] if not c["holds"]
        ]
    saved = json.loads(original)
    saved["stage1/values"][4][0] += 7
    (tmp_path / "s.json").write_text(json.dumps(saved))
    worst = dba("verify", "farmer", "s.json", "--json", code=1)["worst"][0]
    assert (worst["scenario"], worst["name"]) == (5, "WHEAT")
    assert "does not fit" in dba("verify", write_smps(tmp_path), "s.json", code=2).stderr
    for damaged in (
        original[:-40],
        original.replace('"duals"', '"x"'),
        original.replace('"sample": 9', '"sample": "x"'),
        "[]",
    ):
        (tmp_path / "s.json").write_text(damaged)
        assert "s.json" in dba("verify", "farmer", "s.json", code=2).stderr


def test_warm_start_after_a_change(dba, tmp_path):
    dba("solve", write_smps(tmp_path), "--solution", "s.npz")
    more = write_smps(
        tmp_path, core_with("COST 3", "COST 4"), stoch=DEMAND.replace("0.5", "0.25") + " RHS DEMAND 7 0.5\n"
    )
    assert close(dba("solve", more, "--warm-start", "s.npz", "--json")["objective"], 7)
    assert "does not fit" in dba("solve", "farmer", "--warm-start", "s.npz", code=2).stderr


def test_outputs_are_checked_before_the_solve(dba, tmp_path):
    for option in ("--solution", "--checkpoint", "--trace"):
        result = dba("solve", "farmer", option, "missing/file.json", code=2)
        assert "cannot write" in result.stderr and result.stdout == ""
    (tmp_path / "notes.txt").write_text("mine")
    dba("solve", "farmer", "--checkpoint", "notes.txt", code=2)
    dba("solve", "farmer", "--checkpoint", "c.npz")
    assert "another problem" in dba("solve", "farmer_343", "--checkpoint", "c.npz", code=2).stderr
    assert (tmp_path / "notes.txt").read_text() == "mine"


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_resumes(dba, tmp_path, number):
    path = tmp_path / "c.npz"
    with subprocess.Popen(
        [*DBA, *ENDLESS, "--checkpoint", path, "--checkpoint-interval", "0"], stdout=subprocess.PIPE
    ) as process:
        wait_for(lambda: path.exists() and np.abs(read_solution(path).point[0].y).max() > 100, process)
        process.send_signal(number)
        output = process.communicate(timeout=60)[0]
    if number != signal.SIGKILL:
        assert process.returncode == 1 and json.loads(output)["status"] == "interrupted"
    resumed = dba("solve", "farmer_343", "--checkpoint", path, "--json")
    assert resumed["phases"][0]["name"] == "warm start"
    assert close(resumed["objective"], dba("solve", "farmer_343", "--json")["objective"])
