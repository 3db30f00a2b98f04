"""The documentation's commands and examples run, and say what it says they say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parent.parent / "docs"


def code(page, language):
    return "\n".join(
        re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    )


def test_the_tutorial(dba):
    script = f'dba() {{ "{sys.executable}" -m dba_cli "$@"; }}\n{code("tutorial.md", "sh")}'
    output = subprocess.run(
        ["sh", "-ec", script], capture_output=True, text=True, check=True, env=os.environ
    ).stdout
    assert [float(end) for end in re.search(r"between (\S+) and (\S+)", output).groups()] == pytest.approx(
        [400, 400], abs=0.2
    )
    report = dba("analyze", "bakery", "--json")
    figures = [
        report["first_stage"]["BAKE"],
        report["rp"],
        report["ws"],
        report["evpi"],
        report["vss"],
        report["spread"]["min"],
    ]
    assert figures == pytest.approx([200, 280, 360, 80, 0, 100], abs=1e-3)
    spread = dba("evaluate", "bakery", "cautious.json", "--json")["spread"]
    assert [spread["min"], spread["max"]] == pytest.approx([200, 200], abs=0.1)


def test_the_python_examples(capsys):
    exec(code("python.md", "python"), {})
    assert capsys.readouterr().out.startswith("optimal")
