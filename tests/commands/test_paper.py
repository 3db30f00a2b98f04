"""The paper's stopping test and the layout of its tables."""

import csv
import shutil
import subprocess

import numpy as np
import pytest

from dba_cli import catalogue, read, solve
from dba_cli.formats.results import read_results
from dba_cli.reporters.columns import seconds
from tests.checker import close


def test_the_papers_test_is_on_the_multiplier_as_it_stands():
    problem = read("farmer")
    result = solve(problem, plain=True, stop="paper")
    (first, second), group = result.point, problem.groups[0]
    T, W = group.coupling.expanded(False), group.matrix.expanded(True)
    b, x, z = group.rhs.dense().ravel(), second.x, second.z
    rows = np.linalg.norm(T @ first.x[0] + W @ x.ravel() - b) / (1 + np.linalg.norm(b))
    inside = np.clip(x - z, group.lower.dense(), group.upper.dense())
    cone = np.linalg.norm(x - inside) / (1 + np.linalg.norm(x) + np.linalg.norm(z))
    assert result.status == "optimal" and result.stop == "paper" and max(rows, cone / 5) <= 1e-5
    assert (result.residuals["primal_bar"], result.residuals["cone_bar"]) == pytest.approx(
        (rows, cone), abs=1e-12
    )
    assert cone > 0 and result.gap <= 1e-4 and close(result.objective, 108390, 1e-3)


@pytest.mark.parametrize("options", [["--plain"], ["--plain", "--quad", 0.1], ["--method", "alm"], []])
def test_the_report_names_the_test_and_shows_the_strict_residuals(dba, options):
    strict = dba("solve", "farmer", *options, "--json")
    paper = dba("solve", "farmer", *options, "--stop", "paper", "--solution", "s.json", "--json")
    assert (strict["stop"], strict["strict"], paper["stop"]) == ("strict", None, "paper")
    assert paper["strict"]["residuals"].keys() == paper["residuals"].keys()
    assert paper["eta"] <= 1e-5 and close(paper["objective"], strict["objective"], 1e-3)
    report = dba("solve", "farmer", *options, "--stop", "paper", "--warm-start", "s.json").stdout
    assert "section 7.1" in report and "Strict test" in report


def test_every_row_of_the_papers_sets_has_its_published_figures():
    for name in ("lp", "qp", "ufl", "qufl", "randqp", "randsdp"):
        chosen = catalogue.sets()[name]
        options = {key: str(value) for key, value in chosen.options.items()}
        assert all("sGS-ADMM" in catalogue.published(instance, options) for instance in chosen.instances)
    assert catalogue.published("B1.1", {}) == {"sGS-ADMM": [1883, 4.08], "MOSEK": [24, 36.33]}
    assert not catalogue.published("4node_256", {"sample": "5"})


def test_batch_and_bench_side_by_side(dba, tmp_path, data):
    dba("batch", "B1.1", "AIRL_first", "--csv", "a.csv")
    dba("bench", "AIRL_first", "--peers", "highs-simplex", "--csv", "b.csv")
    facility, airline = read_results(tmp_path / "a.csv")
    assert (facility["order"], facility["integer_optimum"], facility["finish"]) == (
        51,
        23468,
        "lp-relaxation",
    )
    assert facility["relaxation_gap"] == pytest.approx(1 - 23368.4 / 23468, abs=1e-4)
    assert airline["sweeps"] and airline["finishing"]
    assert airline["sweeps"] + airline["finishing"] <= airline["iterations"]
    first, second, *_ = csv.DictReader(dba("table", "a.csv", "b.csv", "--csv").stdout.splitlines())
    assert (first["n₀|nᵢ"], first["sGS-ADMM (published): iterations"]) == ("51|100", "1883")
    assert not first["highs-simplex: time (s)"] and float(second["highs-simplex: time (s)"]) > 0
    for layout in ("runs", "paper"):
        for form in ([], ["--latex"], ["--markdown"], ["--csv"], ["--json", "-"]):
            assert "through the LP relaxation" in dba("table", "a.csv", "--layout", layout, *form).stdout
        text = dba("table", "a.csv", *["b.csv"] * (layout == "paper"), "--latex").stdout
        assert r"\caption{" in text and r"\label{" in text
        if shutil.which("pdflatex"):
            preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
            (tmp_path / "t.tex").write_text(f"{preamble}\n{text}\\end{{document}}")
            done = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], capture_output=True, check=True)
            assert b"Overfull" not in done.stdout


def test_no_time_is_printed_as_zero():
    assert [seconds(time) for time in (12.345, 0.0449, 0.00123, 1e-7)] == [
        "12.35",
        "0.045",
        "0.0012",
        "0.0001",
    ]
