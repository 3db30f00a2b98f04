"""Small inputs with the right result, from cases/expected.csv.

`mentions` are words that the output must hold, in any letter case. With `or_refused`, exit 2 is right too.
"""

import csv
import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from dba_cli.commands import main
from tests.checker import close

CASES = Path(__file__).parent.parent / "cases"
ROWS = list(csv.DictReader((CASES / "expected.csv").read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["case"])
def test_a_case(row, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES / row["case"], tmp_path / "case"))
    done = CliRunner().invoke(main, [*row["arguments"].split(), "--json"], catch_exceptions=False)
    assert all(word.lower() in done.output.lower() for word in row["mentions"].split()), done.output
    if not (row["or_refused"] and done.exit_code == 2):
        assert done.exit_code == int(row["exit"]), done.output
        if row["objective"]:
            assert close(json.loads(done.stdout)["objective"], float(row["objective"]), 1e-4)
