"""Limits and signals in steps that never look at them. Each such step here waits until the test ends."""

import json
import os
import pty
import signal
import subprocess
import sys
import threading

import pytest

from dba_cli import read, solve
from dba_cli.solver import run
from dba_cli.solver.log import Hooks
from dba_cli.solver.settings import Settings
from tests.checker import close

STEPS = {
    "reading": "dba_cli.instances.load_source",
    "set-up": "dba_cli.solver.linsys.symbolic.minimum_degree",
    "interior-point": "dba_cli.solver.engines.interior.newton.NewtonSystem.factorise",
    "checks": "dba_cli.solver.checks.probe._amplifies",
}


@pytest.mark.parametrize(
    ("step", "exact", "status"),
    [
        ("set-up", "auto", "interrupted"),
        ("interior-point", "auto", "interrupted"),
        ("checks", "auto", "optimal"),
        ("checks", "on", "interrupted"),
    ],
)
def test_the_best_point_so_far_is_reported(monkeypatch, step, exact, status):
    hooks, release = Hooks(), threading.Event()
    monkeypatch.setattr(STEPS[step], lambda *_: (hooks.stop.set(), release.wait()))
    result = run.solve(read("farmer"), Settings(exact=exact), hooks=hooks)
    release.set()
    assert result.status == status and result.scenarios == 3
    if step == "set-up":
        assert (
            result.objective is None
            and result.to_dict().keys() == solve(read("farmer"), method="pha").to_dict().keys()
        )
    else:
        assert close(result.objective, 108390, 2e-4 if step == "checks" else 0.1)


def stuck_in(step, *arguments, **streams):
    module, _, name = STEPS[step].rpartition(".")
    script = (
        "import os, pkgutil, sys, threading\nfrom dba_cli.commands import main\n"
        "def stuck(*_):\n    os.write(2, b'stuck\\n')\n    threading.Event().wait()\n"
        f"setattr(pkgutil.resolve_name({module!r}), {name!r}, stuck)\nmain(['solve', 'farmer', *{arguments!r}])"
    )
    return subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, **streams)


@pytest.mark.parametrize("step", ["reading", "set-up"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, None])
def test_the_command_ends_and_leaves_an_earlier_solution_alone(tmp_path, step, number):
    (saved := tmp_path / "s.json").write_text("earlier")
    limit = [] if number else ["--time-limit", "1"]
    with stuck_in(step, "--json", "--solution", str(saved), *limit, stdout=subprocess.PIPE) as process:
        if number:
            assert b"stuck\n" in iter(process.stderr.readline, b"")
            process.send_signal(number)
        answer = json.loads(process.communicate(timeout=100)[0])
    assert (process.returncode, answer["status"]) == (1, "interrupted" if number else "time_limit")
    assert saved.read_text() == "earlier" and "no solution is saved" in answer["warnings"][0]


@pytest.mark.parametrize("step", ["reading", "set-up"])
def test_a_terminal_shows_the_phase_and_its_clock(step):
    screen, terminal = pty.openpty()
    with stuck_in(step, stdout=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        text = b""
        while f"{step}… 2s".encode() not in text and len(text) < 20_000:
            text += os.read(screen, 4096)
        process.terminate()
        process.communicate(timeout=100)
    os.close(screen)
    assert f"{step}… 2s".encode() in text
