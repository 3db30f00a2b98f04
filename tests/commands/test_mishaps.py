"""Limits, full disks, closed pipes and signals, each brought about for real."""

import gzip
import json
import os
import signal
import subprocess
import sys
import zipfile

import numpy as np
import psutil
import pytest

from dba_cli import read, solve
from dba_cli.formats import atomic, files, launcher, machine
from dba_cli.solver.engines.interior import method
from tests.checker import close
from tests.commands.test_solve import ENDLESS, wait_for
from tests.models import DBA, core_with, write_smps

SMALL_SPACE = "AS", int(1.05 * 2**30)
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits and devices")


def run(*arguments, limit=None, env=None, **keywords):
    def lower():
        import resource

        resource.setrlimit(getattr(resource, f"RLIMIT_{limit[0]}"), (limit[1],) * 2)

    keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | keywords
    env = os.environ | (env or {})
    return subprocess.run(
        [*DBA, *map(str, arguments)], text=True, env=env, preexec_fn=limit and lower, **keywords
    )


@linux
def test_a_full_stdout_gives_a_message(tmp_path):
    with open("/dev/full", "w") as full:
        done = run("solve", "farmer", "--solution", tmp_path / "x.json", stdout=full)
    assert done.returncode == 2 and "cannot write to stdout: No space" in done.stderr
    assert "Traceback" not in done.stderr and (tmp_path / "x.json").exists()


def test_a_closed_pipe_does_not_stop_the_solution(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    assert (
        run("solve", "farmer", "--solution", tmp_path / "x.json", stdout=writer, stderr=writer).returncode
        == 0
    )
    os.close(writer)
    assert close(json.loads((tmp_path / "x.json").read_text())["objective"], 108390)


@linux
def test_a_failed_checkpoint_warns(tmp_path):
    done = run("solve", "farmer", "--checkpoint", tmp_path / "c.npz", "--json", limit=("FSIZE", 500))
    answer = json.loads(done.stdout)
    assert answer["status"] == "optimal" and "was not saved" in answer["warnings"][0]
    assert (
        done.returncode == 0 and done.stderr.count("the solve goes on") == 1 and not any(tmp_path.iterdir())
    )


@linux
def test_sigterm_to_a_batch_ends_its_child():
    batch = psutil.Popen([*DBA, "batch", *ENDLESS[1:]], stderr=subprocess.PIPE, text=True)
    wait_for(batch.children, batch)
    (child,) = batch.children()
    batch.terminate()
    assert "Interrupted" in batch.communicate(timeout=60)[1]
    assert batch.returncode == -signal.SIGTERM and not child.is_running()


@linux
def test_what_a_killed_writer_left_is_removed(tmp_path):
    code = "from dba_cli.formats.atomic import *\nwith atomic_write(Path('x[1]')): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        for left in (1, 0):
            with atomic.atomic_write(tmp_path / "x[1]") as file:
                file.write("whole")
            assert len(list(tmp_path.glob(".*.part"))) == left
            writer.kill()
            writer.wait()


@linux
def test_the_sweep_goes_on_where_the_finishing_phase_does_not_fit(data):
    options = ("solve", "4node_32768", "--finish", "on", "--threads", 1, "--max-iter", 100, "--json")
    answer = json.loads(run(*options, limit=SMALL_SPACE).stdout)
    assert answer["status"] == "iteration_limit" and "does not fit in memory" in answer["warnings"][-1]


@linux
def test_idle_threads_leave_the_address_space_to_the_answer(dba, data):
    options = ("solve", "4node_32768", "--threads", 2, "--solution", "x.npz", "--json")
    dba("solve", "4node_1024")  # compiling is not what is tested
    assert close(json.loads(run(*options, limit=SMALL_SPACE).stdout)["objective"], 446.85625)
    assert np.load("x.npz")["scenario_costs"].shape == (32768,)


def test_the_sweep_goes_on_if_memory_is_refused_unforeseen(monkeypatch):
    monkeypatch.setattr(method.InteriorPoint, "step", lambda *_: np.empty(2**58))
    result = solve(read("farmer"), finish="on")
    assert result.status == "optimal" and close(result.objective, 108390)


@pytest.mark.parametrize(
    ("line", "kind", "limits"),
    [
        (
            "0::/job/step",
            "cgroup2 cgroup2 rw",
            {"memory.max": "1000000", "cpu.max": "150000 100000", "step/memory.max": "max"},
        ),
        (
            "4:cpu,memory:/job/step",
            "cgroup cgroup rw,cpu,memory",
            {
                "memory.limit_in_bytes": "1000000",
                "cpu.cfs_quota_us": "150",
                "cpu.cfs_period_us": "100",
                "step/cpu.cfs_quota_us": "-1",
            },
        ),
    ],
)
def test_a_parent_cgroup_limits_all_ranks_together(tmp_path, monkeypatch, line, kind, limits):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(line + "\n")
    (tmp_path / "mountinfo").write_text(f"30 23 0:26 / {tmp_path} rw - {kind}\n")
    for name, text in limits.items():
        (tmp_path / "job" / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "PROCESS", tmp_path)
    monkeypatch.setattr(machine, "core_set", lambda: set(range(64)))
    for name in ("_resident_limit", "core_quota"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert (machine.usable_memory(), machine.available_cores()) == (1_000_000, 2)
    monkeypatch.setattr(launcher, "ranks_on_host", 2)
    assert (machine.usable_memory(), machine.available_cores()) == (500_000, 1)


def test_a_file_that_expands_without_end_is_refused(dba, tmp_path, monkeypatch):
    stem = write_smps(tmp_path)
    stem.with_suffix(".sto").write_bytes(gzip.compress(b"*" * 2**24) * 600)
    assert "expands to more than 1.00 GiB" in dba("solve", stem, code=2).stderr
    monkeypatch.setattr(files, "MAX_EXPANDED", 1000)
    with zipfile.ZipFile(tmp_path / "x.dba", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", " " * 2000)
    assert "expands to more" in dba("solve", "x.dba", code=2).stderr


@linux
def test_a_tree_that_cannot_fit_is_refused_by_its_size(tmp_path):
    core = core_with("RHS\n", "".join(f" Y{k} COST 1\n" for k in range(10_000)) + "RHS\n")
    stoch = "SCENARIOS\n" + "".join(f" SC S{k} ROOT 0.0001 TWO\n Y{k} COST 2\n" for k in range(10_000))
    done = run(
        "info",
        write_smps(tmp_path, core, stoch=stoch),
        limit=("AS", 2**31),
    )
    assert (
        done.returncode == 2
        and "tiny.sto:3: the tree is too large" in done.stderr
        and "2.00 GiB" in done.stderr
    )


def test_the_solvers_warnings_reach_every_command(dba, tmp_path, monkeypatch):
    monkeypatch.setattr(method.InteriorPoint, "step", lambda *_: np.empty(2**58))
    (tmp_path / "plan.csv").write_text("ACRES_WHEAT,120\nACRES_CORN,80\nACRES_BEETS,300\nTotal,500\n")
    for command in (
        ["analyze", "farmer"],
        ["saa", "farmer", "--sample", 3, "--replications", 2],
        ["evaluate", "farmer", "plan.csv"],
    ):
        assert (
            "does not fit in memory"
            in dba(*command, "--finish", "on", "--presolve", "off", "--tol", 1e-7).stdout
        )


def test_a_proved_shortfall_is_infeasible(dba, tmp_path):
    answer = dba(
        "solve",
        write_smps(tmp_path, core_with("CAP 10", "CAP 5.99998", sections="BOUNDS\n FX B Y 0\n")),
        "--json",
        code=3,
    )
    assert answer["status"] == "infeasible" and answer["objective"] is None
    assert [blame["amount"] for blame in answer["certificate"]["blame"]] == pytest.approx(
        [2e-5] * 2, rel=1e-3
    )


def test_hedging_analyses_and_resumes(dba):
    assert close(dba("analyze", "farmer", "--method", "pha", "--tol", 1e-6, "--json")["evpi"], 7015.56, 1e-2)
    cold = dba("solve", "farmer", "--method", "pha", "--json")["iterations"]
    dba("solve", "farmer", "--method", "pha", "--checkpoint", "c.npz", "--max-iter", 3 * cold // 4, code=1)
    warm = dba("solve", "farmer", "--method", "pha", "--checkpoint", "c.npz", "--json")
    assert close(warm["objective"], 108390) and warm["iterations"] < 0.7 * cold


def test_a_slurm_shell_has_an_override(dba, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "4")
    assert "DBA_MPI=0" in dba("info", "farmer", code=2).stderr
    monkeypatch.setenv("DBA_MPI", "0")
    assert dba("solve", "farmer", "--json")["mpi"] is None


@pytest.mark.parametrize(
    "env",
    [
        {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0"},
        {"PMI_RANK": "0", "PMI_SIZE": "2", "PMI_FD": "99"},
    ],
)
def test_another_librarys_launcher_gets_our_message(env):
    pytest.importorskip("mpi4py")
    done = run("solve", "farmer", env=env)
    assert done.returncode == 2 and done.stderr.startswith("dba: error: the launcher does not match")
