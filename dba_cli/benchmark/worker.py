"""One solver on one instance, in a process of its own. It takes a JSON request and prints a JSON answer."""

import json
import os
import pkgutil
import signal
import sys
import time
from dataclasses import replace
from importlib import import_module
from typing import Any

from dba_cli.benchmark.batch import how_solved
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.internals import tune_memory
from dba_cli.formats.problem import Problem
from dba_cli.formats.results import route_note
from dba_cli.formats.solution import probabilities_of
from dba_cli.instances import make_problem, open_instance
from dba_cli.read_options import ReadOptions
from dba_cli.reporters.errors import complain
from dba_cli.solver.settings import Settings


def _ours(problem: Problem, settings: Settings, certify: bool, finding: float) -> dict[str, Any]:
    from dba_cli.solver import engines
    from dba_cli.solving import run, solved

    # No solver's imports are timed. Loading the kernels is.
    for module in pkgutil.walk_packages(engines.__path__, f"{engines.__name__}."):
        import_module(module.name)
    for library in ("highspy", "pymetis", "scipy.linalg", "threadpoolctl"):
        import_module(library)
    began = time.perf_counter()
    result = (run if problem.is_integer else solved)(problem, settings)
    answer = {
        "status": str(result.status),
        "objective": result.objective,
        "time": time.perf_counter() - began + finding,
    }
    answer |= how_solved(result.to_dict())
    answer["note"] = route_note(answer)
    if certify and result.status == "optimal":
        from dba_cli.analysis.verify import verify
        from dba_cli.formats.flat.saved import FlatSolution
        from dba_cli.formats.solution import make_solution

        facts = {"objective": result.objective}
        solution: Any = (
            FlatSolution.of(flat, result.flat_values, facts)
            if (flat := flat_origin(problem)) and result.flat_values
            else make_solution(problem, result.point, facts)
        )
        if not verify(problem, solution, settings.tol, settings.gap_tolerance)["holds"]:
            answer["status"] = "unverified"
    return answer


def _peer(name: str, problem: Problem, settings: Settings, split: bool = False) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    from dba_cli.benchmark.decomposition import takes
    from dba_cli.benchmark.peers import PEERS, Unsupported
    from dba_cli.benchmark.splitting import split_form
    from dba_cli.formats.extensive import Extensive, extensive_form

    threads = settings.threads or 1
    peer, gap = PEERS[name], settings.mip_gap if problem.is_integer else settings.gap_tolerance
    try:
        if peer.decomposes and not takes(problem):
            raise Unsupported
        form: Any = problem
        if not peer.decomposes:
            as_written = None if split else flat_origin(problem)
            form = Extensive.of(as_written.model.program) if as_written else extensive_form(problem, True)
            form = form if problem.is_integer else replace(form, integers=form.integers[:0])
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
        reading, settings = ReadOptions(**request["reading"]), Settings(**request["settings"])
        import_module("dba_cli.formats.flat.blocks")
        source, began = open_instance([request["source"]], reading), time.perf_counter()
        problem = make_problem(source, reading)
        # Finding the blocks counts for dba.
        finding = time.perf_counter() - began if flat_origin(problem) else 0.0
        if request["solver"] == "dba":
            answer = _ours(problem, settings, request["certify"], finding)
        else:
            answer = _peer(request["solver"], problem, settings, request["split"])
        json.dump(
            answer
            | {
                "N": found["blocks"]
                if (found := problem.origin.structure)
                else len(probabilities_of(problem)),
                "integer": problem.is_integer,
            },
            out,
        )


if __name__ == "__main__":
    try:
        main(json.loads(sys.argv[1]))
    except InputError as error:
        complain(error)
        sys.exit(2)
