"""Limits and signals in steps that never look at them. Each such step here waits until the test ends."""

import json
import os
import pty
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dba_cli import read, solve, solving
from dba_cli.analysis import conflicts
from dba_cli.solver.kernels import halt
from dba_cli.solver.log import Hooks
from dba_cli.solver.settings import Settings
from dba_cli.solving import solved
from tests.checker import close

STEPS = {
    "reading": "dba_cli.instances.open_instance",
    "set-up": "dba_cli.solver.linsys.symbolic.minimum_degree",
    "interior-point": "dba_cli.solver.engines.interior.newton.NewtonSystem.factorise",
    "checks": "dba_cli.solver.exact.check._Review.run",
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
    def until_halted(*_):
        hooks.stop.set()
        while True:
            time.sleep(0.01)
            halt.check()

    hooks, threads = Hooks(), set(threading.enumerate())
    monkeypatch.setattr(STEPS[step], until_halted)
    result = solved(read("farmer"), Settings(exact=exact), hooks=hooks)
    assert set(threading.enumerate()) <= threads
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


def test_overlapping_solves_restore_the_threads_of_blas():
    def paused(began, go_on):
        solve(read("farmer"), callback=lambda _: (began.set(), go_on.wait(60))[0])

    solve(read("farmer"))
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before, first = threadpool_info(), pool.submit(paused, first_began, second_began)
        first_began.wait()
        second = pool.submit(paused, second_began, first_ended)
        first.result()
        first_ended.set()
        second.result()
        assert threadpool_info() == before


def test_a_limit_ends_the_search_for_conflicts(tmp_path, monkeypatch):
    (model := tmp_path / "m.lp").write_text(
        "min\n x + y\nst\n d: x + y >= 4\nbounds\n x <= 1\n y <= 1\nend\n"
    )
    hooks, find = Hooks(), conflicts._conflict
    monkeypatch.setattr(conflicts, "_conflict", lambda *given: (find(*given), hooks.stop.set())[0])
    result = solving.run(read(model, first_stage="x", scenarios={"d": [7, 7, 7]}), Settings(), hooks=hooks)
    assert (
        result.status == "infeasible"
        and len(result.conflicts) == 1
        and solving.UNEXPLAINED in result.warnings
    )


def test_a_large_integer_solve_leaves_no_process_behind():
    problem, before = read("warehouses_12_200"), psutil.Process().children()
    result = solve(problem, integer_engine="extensive-form", time_limit=2)
    assert result.status == "time_limit" and psutil.Process().children() == before
