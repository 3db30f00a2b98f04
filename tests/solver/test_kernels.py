"""The table of kernels, and how their machine code is found, made and removed."""

import json
import os
import signal
import subprocess
import sys
import time

import llvmlite.binding as llvm
import numpy as np
import psutil
import pytest

from dba_cli import read, solve
from dba_cli.solver.kernels import processor, store
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.table import units
from tests.models import DBA

UNIT = units()["model"]


@pytest.fixture
def empty(tmp_path, monkeypatch):
    """No code in the package, and none in the cache."""
    monkeypatch.setenv("DBA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(store, "SHIPPED", tmp_path)
    return tmp_path


def test_a_call_that_is_not_declared_fails():
    with pytest.raises(TypeError, match="does not declare"):
        Call("vectors.halpern", (np.zeros(3, np.float32),) * 4)


def test_the_python_result_has_the_kernels_time():
    seconds = solve(read("farmer")).seconds
    assert 0 <= seconds["kernels"] <= seconds["total"]


@pytest.mark.skipif(processor.runnable() == ["generic"], reason="the levels are those of x86-64")
@pytest.mark.parametrize(
    ("missing", "best"), [("", "x86-64-v4"), ("avx512vl", "x86-64-v3"), ("fma", None), ("popcnt", None)]
)
def test_a_wheel_gives_only_code_that_the_processor_can_run(empty, monkeypatch, missing, best):
    features = {name: name != missing for name in " ".join(processor.X86_LEVELS.values()).split()}
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: features)
    monkeypatch.setattr(processor, "runnable", processor.runnable.__wrapped__)
    for kind in processor.SHIPPED_LEVELS:
        (empty / store.shipped_name(UNIT, kind)).write_bytes(store.sealed(kind.encode()))
    assert store.find(UNIT) == (best and best.encode())


def test_a_damaged_entry_is_not_run(empty):
    store.keep(UNIT, processor.runnable()[0], b"code")
    assert store.find(UNIT) == b"code"
    (entry,) = (empty / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert store.find(UNIT) is None


def test_old_entries_leave_the_cache(empty):
    (cache := empty / "cache").mkdir()
    days = {f"model.generic-{k:024x}.o": k for k in range(1, 5)}
    days |= {f"sweep.advance-{0:024x}.o": 40, "someone_elses.o": 400}
    for name, age in days.items():
        (cache / name).touch()
        os.utime(cache / name, (time.time() - age * store.DAY,) * 2)
    store.keep(UNIT, "generic", b"code")
    assert sorted(days.get(path.name, 0) for path in cache.iterdir()) == [0, 1, 2, 400]


@pytest.mark.parametrize("number", [signal.SIGINT, None])
def test_limits_and_ctrl_c_apply_while_compiling(empty, number):
    command = [*DBA, "solve", "farmer", "--json", *([] if number else ["--time-limit", "1.5"])]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        compilers = []
        if number:
            assert process.stderr.readline().startswith("Compiling kernels")
            compilers = psutil.Process(process.pid).children()
            process.send_signal(number)
        answer = json.loads(process.communicate(timeout=100)[0])
    assert answer["status"] == ("interrupted" if number else "time_limit")
    assert all(own.status() == psutil.STATUS_ZOMBIE for own in psutil.wait_procs(compilers, 30)[1])


def test_compiling_needs_no_writable_folder_and_ignores_numbas_settings(empty):
    (empty / "cache").touch()
    code = (
        "import sys\nimport numpy as np\nfrom dba_cli.solver.kernels.calls import Call\n"
        "new, old = np.full(1, 3.0), np.ones(1)\n"
        "Call('vectors.halpern', (new, old, np.zeros(1), np.zeros(1))).take()\nprint(new[0], 'numba' in sys.modules)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "5.0 False\n"
