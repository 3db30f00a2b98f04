"""The documentation's commands and examples run, and say what it says they say."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import linopy
import pytest

DOCS = Path(__file__).parent.parent / "docs"


def code(page, language):
    return "\n".join(
        re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    )


def test_the_tutorial(dba):
    python = f'python() {{ "{sys.executable}" "$@"; }}\ndba() {{ python -m dba_cli "$@"; }}'
    script = f"{python}\n{code('tutorial.md', 'sh')}"
    output = subprocess.run(
        ["sh", "-ec", script], capture_output=True, text=True, check=True, env=os.environ
    ).stdout
    interval = [float(end) for end in re.search(r"between (\S+) and (\S+)", output).groups()]
    assert interval == pytest.approx([250, 250], abs=0.2)
    bold, cautious = (json.loads(Path(name).read_text()) for name in ("plan.json", "cautious.json"))
    assert bold["first_stage"] == pytest.approx({"plan_ovens": 3, "plan_loaves": 300})
    assert bold["objective"] == pytest.approx(356) and cautious["first_stage"]["plan_ovens"] == 1
    assert [cautious["risk"][key] for key in ("mean", "cvar")] == pytest.approx([356 - 176, 150])
    assert "market" in Path("bakery.html").read_text(encoding="utf-8") and Path("bakery.xlsx").exists()
    rows = csv.reader(Path("plan.csv").read_text().splitlines())
    prices = {(row[1], row[2]): float(row[3]) for row in rows if row[0] == "price"}
    assert prices == pytest.approx({("1", "demand"): 4, ("2", "demand"): 4, ("3", "stock"): 5})
    split = ("--first-stage", "plan_*", "--scenarios", "days.csv", "--json")
    risk = dba("evaluate", "bakery.mps", "plan.json", "--cvar", 0.8, *split)["risk"]
    assert risk["cvar"] == pytest.approx(-270)
    for change, ovens in ((["--relax"], 2.8), (["--set", "cost:plan_ovens=-250"], 2)):
        plan = dba("solve", "bakery.mps", *change, *split)["first_stage"]
        assert plan["plan_ovens"] == pytest.approx(ovens, abs=1e-3)


def test_each_modelling_library(capsys, monkeypatch):
    monkeypatch.setattr(linopy.Model, "solve", linopy.Model.solve)
    exec(code("flat.md", "python"), {})
    assert "Generator" in capsys.readouterr().out


def test_the_python_examples(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    exec(code("python.md", "python"), {})
    assert capsys.readouterr().out.startswith("optimal")


def test_the_studies(dba, monkeypatch):
    monkeypatch.setattr(linopy.Model, "solve", linopy.Model.solve)  # so that the plug-in is taken off again
    exec(code("studies.md", "python"), {})
    for line in code("studies.md", "sh").splitlines():
        dba(*line.split()[1:])
    assert Path("land.csv").read_text().count("optimal") == 5
