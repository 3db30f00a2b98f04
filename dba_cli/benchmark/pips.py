"""PIPS-IPM++ (Rehfeldt, Hobbie, Schönheit, Koch, Möst and Gleixner) as a peer, on one MPI rank for each thread.

The ranks are started, and read the problem, before the clock is. Run as a module, this is one of them.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

OPTIONS = {"SCALER": "geometricmean", "PRESOLVE": True, "SILENT": True}
MOST_BLOCKS = 64  # it is slow on many small ones, so they are joined
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # for each rank; more make it far slower
READY, ANSWER = "dba-ready", "dba-answer"


def pips(problem: Any, tol: float, gap_tol: float, threads: int) -> Any:
    from dba_cli.formats.editing import as_inequalities
    from dba_cli.formats.extensive import extensive_form

    form, count = extensive_form(problem, inequalities=True), problem.scenarios
    widths = np.repeat(
        [len(as_inequalities(g).kept) for g in problem.groups], [g.count for g in problem.groups]
    )
    blocks, equal = min(count, MOST_BLOCKS), form.row_lower == form.row_upper
    block = np.repeat(1 + np.arange(count) * blocks // count, widths)
    data = {
        "n_blocks": blocks, "var_block": np.pad(block, (len(form.c) - len(block), 0)), "c": form.c,
        "xlow": form.lower, "xupp": form.upper, "A_eq": form.A[equal], "b_eq": form.row_lower[equal],
        "A_ineq": form.A[~equal], "ineq_low": form.row_lower[~equal], "ineq_upp": form.row_upper[~equal],
    }  # fmt: skip
    beside = Path(sys.executable).with_name("mpiexec")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "problem")).write_bytes(pickle.dumps(data))
        command = [str(beside) if beside.exists() else "mpiexec", "-n", str(min(threads, blocks))]
        command += [sys.executable, "-P", "-m", __name__, str(path)]
        ranks = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=os.environ | ONE_THREAD,
        )
        lines = iter(ranks.stdout or ())
        ready = any(line.startswith(READY) for line in lines)

    def run() -> float | None:
        if ready:  # the ranks get this process's alarm, or they would outlive it
            print(signal.getitimer(signal.ITIMER_REAL)[0], file=ranks.stdin, flush=True)
        return next((float(line.split()[1]) for line in lines if line.startswith(ANSWER)), None)

    return run


def _rank(path: Path) -> None:
    import pipsipmpp
    from mpi4py import MPI

    comm, problem, seconds = MPI.COMM_WORLD, None, 0.0
    if comm.rank == 0:
        problem = pipsipmpp.StructuredProblem(**pickle.loads(path.read_bytes()))
        print(READY, flush=True)
        seconds = float(input())
    signal.setitimer(signal.ITIMER_REAL, comm.bcast(seconds))
    result = pipsipmpp.solve(problem, comm, OPTIONS)
    if comm.rank == 0 and result.status.name == "SUCCESSFUL_TERMINATION":
        print(f"\n{ANSWER} {result.objective!r}", flush=True)


if __name__ == "__main__":
    _rank(Path(sys.argv[1]))
