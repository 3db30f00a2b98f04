"""One solver on one instance, in a process of its own. It takes a JSON request and prints a JSON answer."""

import json
import os
import pkgutil
import signal
import sys
import time
from importlib import import_module
from typing import Any

from dba_cli.benchmark.batch import how_solved
from dba_cli.formats.errors import InputError
from dba_cli.formats.internals import tune_memory
from dba_cli.formats.problem import Problem
from dba_cli.formats.results import THROUGH_LP
from dba_cli.instances import load
from dba_cli.read_options import ReadOptions
from dba_cli.reporters.errors import complain
from dba_cli.solver.settings import Settings


def _ours(problem: Problem, settings: Settings, certify: bool) -> dict[str, Any]:
    from dba_cli.api import run
    from dba_cli.solver import engines
    from dba_cli.solver import run as lifecycle

    # No solver's imports are timed. Loading the kernels is.
    for module in pkgutil.walk_packages(engines.__path__, f"{engines.__name__}."):
        import_module(module.name)
    import_module("highspy")
    began = time.perf_counter()
    result = (run if problem.is_integer else lifecycle.solve)(problem, settings)
    answer = {
        "status": str(result.status),
        "objective": result.objective,
        "time": time.perf_counter() - began,
    }
    answer |= how_solved(result.to_dict())
    answer["note"] = THROUGH_LP * (answer["finish"] == "lp-relaxation")
    if certify and result.status == "optimal":
        from dba_cli.analysis.verify import verify
        from dba_cli.formats.solution import make_solution

        solution = make_solution(problem, result.point, {"objective": result.objective})
        if not verify(problem, solution, settings.tol, settings.gap_tolerance)["holds"]:
            answer["status"] = "unverified"
    return answer


def _peer(name: str, problem: Problem, settings: Settings, split: bool = False) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    from dba_cli.benchmark.decomposition import takes
    from dba_cli.benchmark.peers import PEERS, Unsupported
    from dba_cli.benchmark.splitting import split_form
    from dba_cli.formats.extensive import extensive_form

    threads = settings.threads or 1
    peer, gap = PEERS[name], settings.mip_gap if problem.is_integer else settings.gap_tolerance
    try:
        if peer.decomposes and not takes(problem):
            raise Unsupported
        form: Any = problem if peer.decomposes else extensive_form(problem, inequalities=True)
        run = peer.prepare(split_form(form, problem) if split else form, settings.tol, gap, threads)
    except Unsupported:
        return {"status": "unsupported", "objective": None, "time": None}
    if (
        hasattr(signal, "setitimer") and settings.time_limit
    ):  # with no handler, the alarm ends even compiled code
        signal.setitimer(signal.ITIMER_REAL, min(settings.time_limit, 1e8))
    with threadpool_limits(threads):
        began = time.perf_counter()
        value = run()
        seconds = time.perf_counter() - began
    objective = None if value is None else problem.objective(value)
    return {"status": "failed" if value is None else "optimal", "objective": objective, "time": seconds}


def main(request: dict[str, Any]) -> None:
    tune_memory(address_space_is_limited=False)
    with os.fdopen(os.dup(1), "w") as out:
        os.dup2(2, 1)  # peers print from C
        problem, settings = (
            load([request["source"]], ReadOptions(**request["reading"])),
            Settings(**request["settings"]),
        )
        if request["solver"] == "dba":
            answer = _ours(problem, settings, request["certify"])
        else:
            answer = _peer(request["solver"], problem, settings, request["split"])
        json.dump(answer | {"N": problem.scenarios, "integer": problem.is_integer}, out)


if __name__ == "__main__":
    try:
        main(json.loads(sys.argv[1]))
    except InputError as error:
        complain(error)
        sys.exit(2)
