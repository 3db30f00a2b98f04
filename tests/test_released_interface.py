"""What a release offered stays. Add a file for each release to `stored/`; never rewrite one."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import click
import pytest

import dba_cli
from dba_cli.commands import main
from dba_cli.read_options import ReadOptions
from dba_cli.solver.settings import Settings

CHANGED = {"normalize", "probe", "stream"}  # Each has its upgrade step in the changelog.
UNDOCUMENTED = {"flat", "cells"}  # These fields of a Problem became its origin.
GONE = {
    "generate": {
        "--N",
        "--blocks",
        "--columns",
        "--customers",
        "--facilities",
        "--m",
        "--n",
        "--output",
        "--rows",
        "--scenarios",
        "-o",
    }
}
RELEASES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def options(command):
    return {
        flag: option
        for option in main.get_command(click.Context(main), command).params
        for flag in (*option.opts, *option.secondary_opts)
    }


def paths(value, prefix=""):
    if isinstance(value, dict):
        return {
            path for key, item in value.items() for path in (prefix + key, *paths(item, f"{prefix}{key}."))
        }
    return {path for item in value for path in paths(item, prefix)} if isinstance(value, list) else set()


def test_flags(released):
    for command, flags in released["flags"].items():
        assert options(command).keys() >= set(flags.split()) - GONE.get(command, {"--probe"}), command
    for flag, choices in released["choices"].items():
        assert flag == "--probe" or set(options("solve")[flag].type.choices) >= set(choices.split()), flag


def test_json_keys(dba, released):
    for command, keys in released["json_keys"].items():
        found = dba(*command.split(), "--json")
        empty = tuple(f"{key}." for key in found if isinstance(found, dict) and found[key] == [])
        assert paths(found) >= {key for key in keys.split() if not key.startswith(empty)}, command


def test_exported_names(released):
    assert set(dba_cli.__all__) >= released["names"].keys()
    for name, words in released["names"].items():
        offered = getattr(dba_cli, name)
        now = list(offered) if name == "Status" else inspect.signature(offered).parameters
        assert [word for word in now if word in words.split()] == [
            word for word in words.split() if word not in CHANGED | UNDOCUMENTED
        ], name
    for function, options_class in (("solve", Settings), ("read", ReadOptions)):
        now = json.loads(json.dumps(vars(options_class()), default=repr))
        kept = {name: value for name, value in released["keywords"][function].items() if name not in CHANGED}
        assert {name: now[name] for name in kept} == kept


def test_exit_codes():
    codes = {str(status): status.exit_code for status in dba_cli.Status}
    assert codes.items() >= {"optimal": 0, "infeasible": 3, "unbounded": 3}.items()
    assert {codes[name] for name in ("iteration_limit", "time_limit", "interrupted", "numerical_error")} == {
        1
    }


def test_a_users_own_formats_module_is_left_alone(tmp_path):
    (tmp_path / "formats.py").write_text("MINE = 'mine'\n")
    (tmp_path / "plan.py").write_text(
        "import formats\nfrom dba_cli import read, solve\nprint(formats.MINE, solve(read('farmer')).status)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "plan.py"], capture_output=True, text=True, check=True)
    assert done.stdout == "mine optimal\n"


def test_the_changelog_names_what_has_changed():
    changelog = (Path(__file__).parent.parent / "docs" / "changelog.md").read_text(encoding="utf-8")
    assert [name for name in CHANGED if name not in changelog] == []
