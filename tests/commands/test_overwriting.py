"""No output replaces a file that the run reads, or a model file."""

import os
import resource
import subprocess
from pathlib import Path

import pytest
from openpyxl import Workbook

from tests.formats.test_read_or_refuse import ANTARES, MPS, SHOP, write
from tests.models import DBA

TABLE = ("shop.lp", "--first-stage", "order", "--scenarios", "data.csv")


@pytest.fixture
def files(dba):
    os.mkdir("years")
    write(
        {
            "shop.lp": SHOP.format(4),
            "data.csv": "demand\n2\n6\n",
            "a.mps": MPS.format(""),
            "bare": MPS.format(""),
        }
    )
    write({"ufl.txt": "FILE: u\n1 1 0\n1 2 3\n", "ufl.txt.opt": "0 5", "marks.txt": "order\n"})
    write({f"years/{name}": text for name, text in ANTARES.items()})
    write({"years/options.json": '{"SLAVE_WEIGHT": "w.csv"}', "years/w.csv": "a 1\nb 1\nWEIGHT_SUM 2\n"})
    write({"other.csv": "Scenario;demand\r\ncalm;2\r\n", "weights.csv": 'demand,"probability"\n2,1\n'})
    Workbook().save("other.xlsx")
    dba("export", "farmer", "stored.dba")
    os.link("data.csv", "link.csv")
    return lambda: {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        ("batch", "--json", "a.mps", "shop.lp"),
        ("batch", *TABLE, "--csv", "data.csv"),
        ("bench", *TABLE, "--csv", "data.csv"),
        ("solve", "--solution", "a.mps", "shop.lp"),
        ("solve", "--solution", "stored.dba", "shop.lp"),
        ("solve", "--checkpoint", "bare", "shop.lp"),
        ("solve", "shop.lp", "--report", "other.xlsx"),
        ("solve", "shop.lp", "--solution", "other.csv"),
        ("batch", "shop.lp", "--csv", "weights.csv"),
        ("solve", "--trace", "ufl.txt", "shop.lp"),
        ("solve", "--trace", "ufl.txt.opt", "ufl.txt"),
        ("solve", *TABLE, "--solution", "link.csv"),
        ("solve", "shop.lp", "--first-stage", "@marks.txt", "--trace", "marks.txt"),
        ("solve", "years", "--solution", "years/w.csv"),
        ("export", "years", "years/a.mps"),
        ("export", "shop.lp", "a.mps"),
        ("export", "shop.lp", "stored.dba"),
        ("generate", "qp", "a.mps"),
        ("generate", "qp", "stored.dba"),
    ],
    ids=" ".join,
)
def test_nothing_is_destroyed(dba, files, command):
    before = files()
    assert "Choose another name" in dba(*command, code=2).stderr and files() == before


@pytest.mark.parametrize(
    "command",
    [
        ("export", *TABLE, "out.mps"),
        ("export", *TABLE, "out.smps"),
        ("export", *TABLE, "out.dba"),
        ("generate", "qp", "out.dba"),
        ("solve", "shop.lp", "--solution", "out.json"),
        ("solve", "shop.lp", "--solution", "out.mps"),
        ("solve", "shop.lp", "--trace", "out.txt"),
    ],
    ids=" ".join,
)
def test_a_command_replaces_its_own_output_and_keeps_the_mode(dba, files, command):
    dba(*command)
    (output := Path(command[-1])).chmod(0o600)
    first = output.stat()
    dba(*command)
    assert output.stat().st_ino != first.st_ino and output.stat().st_mode == first.st_mode


@pytest.mark.parametrize("change", [("--set", "cost:buy=2"), ("--quad", "1"), ("--sample", "2")])
def test_a_checkpoint_belongs_to_one_problem(dba, files, change):
    dba("solve", *TABLE, "--checkpoint", "run.json")
    write({"shop.lp": "\\ The same numbers.\n" + SHOP.format(4)})
    assert "Resuming" in dba("solve", *TABLE, "--checkpoint", "run.json", "--tol", "1e-7").stdout
    before = files()
    assert "another problem" in dba("solve", *TABLE, *change, "--checkpoint", "run.json", code=2).stderr
    assert files() == before


@pytest.mark.parametrize(
    "command", [("export", *TABLE, "out.smps"), ("solve", *TABLE, "--report", "out.xlsx")]
)
def test_a_full_disk_leaves_the_earlier_output_whole(dba, files, command):
    dba(*command)
    write({"data.csv": "demand\n" + "".join(f"{k}\n" for k in range(100, 600))})
    before = files()
    run = subprocess.run(
        [*DBA, *command],
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
    )
    assert run.returncode == 2 and b"Traceback" not in run.stderr and files() == before
