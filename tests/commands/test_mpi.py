"""Real jobs under mpiexec, on this machine."""

import json
import os
import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest

from dba_cli import Problem, blocks, first_stage, write
from dba_cli.formats.problem import Shard
from dba_cli.instances import load
from dba_cli.read_options import ReadOptions
from tests.chains import halved_and_doubled
from tests.checker import close
from tests.commands.test_solve import ENDLESS, wait_for
from tests.models import DBA, DEMAND, core_with, random_problem, write_smps
from tests.solver.test_integer import TREE, sites, verdict

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
)
needs_mpi = pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason='needs pip install ".[mpi]"')


def launch(ranks, *arguments, code=0):
    command = [MPIEXEC, "-n", str(ranks), *DBA, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150, stdin=subprocess.DEVNULL)
    assert done.returncode == code, done.stdout + done.stderr
    return json.loads(done.stdout) if arguments[-1] == "--json" else done


@pytest.mark.parametrize("sampling", ["monte-carlo", "latin-hypercube"])
def test_a_sample_does_not_depend_on_the_split(sampling):
    def values(shard):
        return (
            load(["farmer_343"], ReadOptions(sample=2500, seed=3, sampling=sampling), shard)
            .groups[0]
            .coupling.data.values.tolist()
        )

    assert [row for rank in range(3) for row in values(Shard(rank, 3))] == values(Shard())


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "kind", "layout", "count", "options"),
    [
        (2, "lp", "varying", 37, ["--finish=on"]),
        (3, "lp", "shared", 2, ["--finish=on"]),
        (2, "lp", "varying", 150, []),
        (3, "lp", "shared", 2, ["--method=benders"]),
        (2, "lp", "different", 7, ["--method=benders"]),
        (3, "diagonal-qp", "varying", 2, ["--strategy=pcg", "--finish=off"]),
        (2, "sparse-qp", "different", 7, ["--finish=on"]),
        (3, "mixed", "different", 4, []),
        (3, "psd", "shared", 2, ["--method=alm", "--strategy=smw-diagonal"]),
        (2, "soc", "varying", 3, ["--strategy=block-diagonal"]),
        (2, "lp", "shared", 3, ["--method=pha"]),
        (3, "lp", "varying", 2, ["--strategy=whole", "--finish=on"]),
        (2, "diagonal-qp", "different", 5, ["--strategy=whole", "--finish=on"]),
        (2, "lp", "different", 5, ["--finish=on"]),
    ],
)
def test_ranks_get_the_serial_answer(dba, ranks, kind, layout, count, options):
    write(random_problem(kind, layout, count=count), "p.dba")
    serial = dba("solve", "p.dba", *options, "--exact=off", "--json")
    split = launch(ranks, "solve", "p.dba", *options, "--solution", "s.npz", "--json")
    phases = [phase["name"] for phase in serial["phases"]]
    if "benders" in phases:  # its samples and clusters depend on the ranks
        assert close(split["objective"], serial["objective"])
    else:
        assert close(split["objective"], serial["objective"], 1e-7)
        # Ranks add in another order, and rounding decides which step lands on the bounds.
        leeway = 4 if "interior-point" in phases else 0
        assert abs(split["iterations"] - serial["iterations"]) <= leeway
    assert (split["scenarios"], split["mpi"]["ranks"]) == (count, ranks)
    dba("verify", "p.dba", "s.npz")


@needs_mpi
@pytest.mark.parametrize(("ranks", "recourse", "count"), [(2, False, 7), (3, True, 2), (2, True, 7)])
def test_ranks_share_the_scenarios_of_an_integer_problem(dba, ranks, recourse, count):
    write(problem := sites(4, recourse, count=count), "p.dba")
    split = launch(ranks, "solve", "p.dba", "--integer", "--solution", "s.npz", "--json")
    assert close(split["objective"], verdict(problem)[1]) and split["integer"]["engine"] == TREE
    dba("verify", "p.dba", "s.npz")


@needs_mpi
@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_a_chain_that_only_one_rank_holds(dba, shift):
    W, cost = halved_and_doubled(20, 20)
    b = np.outer([0, 2], np.eye(41)[0]) + shift * W.sum(axis=1)
    write(
        Problem(first_stage([1.0]), blocks(cost, np.zeros((41, 1)), W, b, [0.5, 0.5], lower=shift)), "p.dba"
    )
    assert close(launch(3, "solve", "p.dba", "--json")["objective"], 1 + shift)


@needs_mpi
@pytest.mark.parametrize(
    "instance",
    [
        ["farmer_343", "--sample=100", "--cvar=0.9"],
        ["randQUFL-m5-n4", "--finish=on"],
        ["randQP-m3-n5-N2"],
        ["newsvendor_400_7"],
        ["shifts_400_4"],
        ["commit_500_4"],
    ],
)
def test_other_sources_on_three_ranks(dba, instance):
    assert close(
        launch(3, "solve", *instance, "--json")["objective"],
        dba("solve", *instance, "--json")["objective"],
        1e-6,
    )


@needs_mpi
def test_one_report_and_one_message(dba, tmp_path):
    assert launch(2, "solve", "farmer").stdout.count("Status") == 1
    for arguments in (
        ["solve", "absent.smps"],
        ["solve", "farmer", "--strategy=cholesky"],
        ["solve", "farmer", "--solution=no/s.json"],
        ["info", "farmer"],
    ):
        assert launch(2, *arguments, code=2).stderr.count("dba: error") == 1
    stem = write_smps(
        tmp_path, core_with(sections="BOUNDS\n UP B Y 1\n"), stoch=DEMAND.replace("DEMAND 6", "DEMAND 14")
    )
    assert launch(2, "solve", stem, "--json", code=3)["certificate"]["blame"][0]["scenario"] == 2
    assert launch(2, *ENDLESS[:-1], "--time-limit=1", "--json", code=1)["status"] == "time_limit"


@needs_mpi
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_to_one_rank_ends_the_job_and_it_resumes_on_other_ranks(dba, tmp_path, number):
    command = [MPIEXEC, "-n", "2", *DBA, *ENDLESS, "--checkpoint=c.npz"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as job:
        wait_for((tmp_path / "c.npz").exists, job)
        ranks = [
            child
            for child in psutil.Process(job.pid).children(recursive=True)
            if child.environ().get("PMI_RANK") == "1"
        ]
        ranks[0].send_signal(number)
        output = job.communicate(timeout=60)[0]
    assert job.returncode != 0 and (number == signal.SIGKILL or json.loads(output)["status"] == "interrupted")
    resumed = launch(3, "solve", "farmer_343", "--checkpoint=c.npz", "--json")
    assert close(resumed["objective"], dba("solve", "farmer_343", "--json")["objective"])


@needs_mpi
def test_an_exception_on_one_rank_ends_the_job():
    script = (
        "import os, dba_cli.solver.engines.admm.sweep as s\nfrom dba_cli.commands import main\n"
        "if os.environ['PMI_RANK'] == '1': s.Sweep.iterate = lambda self: 1 / 0\nmain(['solve', 'farmer'])"
    )
    done = subprocess.run(
        [MPIEXEC, "-n", "2", sys.executable, "-c", script],
        capture_output=True,
        text=True,
        timeout=120,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode != 0 and done.stderr.count("rank 1 failed: ZeroDivisionError") == 1


def test_a_launcher_without_mpi4py_is_an_error(dba, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert ".[mpi]" in dba("solve", "farmer", code=2).stderr
