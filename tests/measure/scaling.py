"""Measurements of size, threads and reading, without a peer: python -m tests.measure.scaling [PART…]"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from dba_cli import catalogue, read
from dba_cli.benchmark.batch import solving_seconds
from dba_cli.benchmark.process import POLL_SECONDS, Ending, run_python
from dba_cli.solver.parallel.team import Team

SWEEPS = ("--finish=off", "--max-iter=300")


def dba(*arguments: Any, repeats: int = 1) -> Ending:
    """The fastest of some runs."""
    runs = [run_python(["-m", "dba_cli", *map(str, arguments), "--json"], None, 22) for _ in range(repeats)]
    if any(run.answer is None for run in runs):
        raise SystemExit(f"{arguments}: {runs[0].failure()}")
    return min(runs, key=lambda run: run.seconds)


def iterating(answer: Any) -> list[Any]:
    """The phases without the checks."""
    return [phase for phase in answer["phases"] if phase["iterations"]]


def sweep_ms(answer: Any) -> float:
    phase = answer["phases"][0]
    return float(1000 * phase["seconds"] / phase["iterations"])


def threads() -> None:
    sizes = read("4node_8192").sizes
    # A sweep reads the state, its anchor and u, and writes the state and u. A copy reads and writes once each.
    numbers = 8192 * (3 * sizes["ni"] + 2 * sizes["mi"]) // 2
    source, target, team = np.ones(numbers), np.zeros(numbers), Team(2)

    def copy_ms(count: int) -> float:
        began = time.perf_counter()
        for _ in range(50):
            team.run(lambda first, last, _: np.copyto(target[first:last], source[first:last]), numbers, count)
        return 20 * (time.perf_counter() - began)

    def sweeps(count: int) -> float:
        return sweep_ms(dba("solve", "4node_8192", f"--threads={count}", *SWEEPS).answer)

    def whole_solve(count: int) -> float:
        answer: Any = dba("solve", "4node_8192", f"--threads={count}").answer
        return float(1000 * answer["seconds"]["total"])

    def side_by_side() -> float:
        """What the machine's second core is worth to work that shares nothing."""
        with ThreadPoolExecutor(2) as pool:
            return float(np.mean(list(pool.map(sweeps, (1, 1)))))

    measures = {
        f"{what.__name__} on {k} thread(s)": partial(what, k)
        for what in (sweeps, whole_solve, copy_ms)
        for k in (1, 2)
    }
    measures["sweeps in each of two separate solves"] = partial(side_by_side)
    rounds = [[measure() for measure in measures.values()] for _ in range(21)]
    for label, median in zip(measures, np.median(rounds, axis=0)):
        print(f"{label}: {median:.2f} ms")
    times = np.transpose(rounds)
    for label, ratios in (("sweeps", times[0] / times[1]), ("whole solve", times[2] / times[3])):
        print(f"{label}, one thread over two: quartiles {np.quantile(ratios, (0.25, 0.5, 0.75)).round(2)}")


def growth() -> None:
    cases = [(f"4node_{count}",) for count in (2048, 8192, 32768)]
    for case in [
        *cases,
        *((name, f"--sample={size}") for name in ("20term", "ssn") for size in (1000, 10_000)),
        ("gbd",),
        ("stormG2_1000",),
        ("gs750c-4",),
    ]:
        run = dba("solve", *case)
        answer: Any = run.answer
        last, seconds = iterating(answer)[-1], answer["seconds"]
        print(
            f"{' '.join(case)}: {answer['status']} in {seconds['total']:.2f} s, read {seconds['read']:.2f} s, "
            f"{run.memory_mib:.0f} MiB, sweep {sweep_ms(answer):.1f} ms, "
            f"{last['name']} {1000 * last['seconds'] / last['iterations']:.0f} ms × {last['iterations']}"
        )


def streaming() -> None:
    for size in (10**6, 10**7, 10**8):
        run = dba("solve", "gbd", f"--sample={size}", "--threads=1")
        answer: Any = run.answer
        print(
            f"{size:,} scenarios: {answer['status']}, {answer['objective']:.3f} in {answer['seconds']['total']:.1f} s, "
            f"{run.memory_mib:.0f} MiB, {iterating(answer)[-1]['iterations']} passes"
        )


def planning() -> None:
    """Ten times the hours, products or tasks."""
    for shape, size in (
        ("energy", 48),
        ("storage", 2000),
        ("commit", 2000),
        ("newsvendor", 5000),
        ("shifts", 2000),
    ):
        for name in f"{shape}_{size}_10", f"{shape}_{10 * size}_10":
            run = dba("solve", name, repeats=2)
            answer: Any = run.answer
            seconds = solving_seconds(answer)
            phases = ", ".join(
                f"{phase['name']} {1000 * phase['seconds'] / phase['iterations']:.1f} ms × {phase['iterations']}"
                for phase in iterating(answer)
            )
            print(
                f"{name}: {answer['status']} in {seconds:.2f} s, set-up {answer['seconds']['setup']:.2f} s, "
                f"{run.memory_mib:.0f} MiB, {phases}"
            )


def reading() -> None:
    """SCENARIOS lists of 1, 10 and 100 times the largest public stoch file."""
    files = [catalogue.samples()["farmer"].with_suffix(extension) for extension in (".cor", ".tim")]
    with tempfile.TemporaryDirectory() as folder:
        for count in (1_400, 14_000, 140_000):
            stoch = Path(folder, "long.sto")
            entries = "".join(f" ACRES_{crop} {crop} {{0}}\n" for crop in ("WHEAT", "CORN", "BEETS"))
            lines = (
                f" SC S{k} ROOT {1 / count:.9e} AUTUMN\n" + entries.format(2 + k % 97 / 50)
                for k in range(count)
            )
            stoch.write_text(f"STOCH FARMER\nSCENARIOS\n{''.join(lines)}ENDATA\n")
            answer: Any = dba("solve", *files, stoch, "--max-iter=1").answer
            memory = dba("info", *files, stoch).memory_mib
            print(
                f"{stoch.stat().st_size / 1e6:.2f} MB: read in {answer['seconds']['read']:.2f} s, {memory:.0f} MiB"
            )


def startup() -> None:
    commands = {
        "dba solve lands": ["-m", "dba_cli", "solve", "lands"],
        "import numpy, scipy, numba": ["-c", "import numpy, scipy, numba"],
        "the same with scipy.sparse and scipy.linalg": [
            "-c",
            "import numpy, scipy.sparse, scipy.linalg, numba",
        ],
    }
    times: dict[str, list[float]] = {label: [] for label in commands}
    for _ in range(25):
        for label, arguments in commands.items():
            began = time.perf_counter()
            subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
            times[label].append(time.perf_counter() - began)
    for label, seconds in times.items():
        print(f"{label}: {np.median(seconds):.2f} s")
    solving, importing, _ = times.values()
    ratios = np.divide(solving, importing)
    print(f"solving over importing: quartiles {np.quantile(ratios, (0.25, 0.5, 0.75)).round(2)}")


def analysis() -> None:
    for command in ("solve", "analyze"):
        print(
            f"dba {command} 4node_1024 --tol 1e-8: {dba(command, '4node_1024', '--tol=1e-8', repeats=3).seconds:.2f} s"
        )


def strategies() -> None:
    for name in ("env_imp", "env_1200", "randQP-m500-n800-N10"):
        for strategy in ("auto", "paper"):
            answer: Any = dba(
                "solve", name, f"--strategy={strategy}", "--finish=off", "--time-limit=10"
            ).answer
            seconds = solving_seconds(answer)
            print(
                f"{name} {strategy} = {answer['strategy']}: {answer['status']}, "
                f"{answer['iterations']} sweeps, {seconds:.2f} s"
            )


def _ranks(count: int, *arguments: str) -> tuple[Any, float]:
    """The answer, and the largest rank's memory in MiB."""
    launcher = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    command = [launcher, "-n", str(count), sys.executable, "-m", "dba_cli", "solve", *arguments, "--json"]
    peak = 0
    with psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as job:
        while job.poll() is None:
            with suppress(psutil.Error):
                peak = max([peak, *(rank.memory_info().rss for rank in job.children(recursive=True))])
            time.sleep(5 * POLL_SECONDS)
        return json.load(job.stdout), peak / 2**20


def mpi() -> None:
    for ranks, each in ((1, 2), (2, 1)):
        runs = [_ranks(ranks, "4node_32768", f"--threads={each}") for _ in range(2)]
        answer, memory = min(runs, key=lambda run: run[0]["seconds"]["total"])
        idle = _ranks(ranks, "4node_16", f"--threads={each}")[1]
        print(
            f"{ranks} rank(s) × {each} thread(s): {answer['seconds']['total']:.2f} s, "
            f"{memory:.0f} MiB each, {idle:.0f} without scenarios"
        )
    for finish, short, long in (("off", 100, 300), ("on", 61, 67)):
        before, after = (
            _ranks(2, "4node_1024", f"--finish={finish}", f"--max-iter={k}")[0]["mpi"] for k in (short, long)
        )
        rates = ", ".join(
            f"{(after[key] - before[key]) / (long - short):.1f} {key}" for key in ("reductions", "bytes")
        )
        print(f"an iteration with --finish {finish}: {rates}")


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part
    for part in (threads, growth, streaming, planning, reading, startup, analysis, strategies, mpi)
}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        print(f"== {chosen}", flush=True)
        PARTS[chosen]()
