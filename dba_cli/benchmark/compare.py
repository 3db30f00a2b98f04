"""dba and its peers on one instance, and whose times count."""

import json
import signal
from collections.abc import Callable
from dataclasses import asdict, replace
from importlib.util import find_spec

from dba_cli import catalogue
from dba_cli.benchmark.batch import KILL_AFTER, Task, relative_error
from dba_cli.benchmark.peers import PEERS
from dba_cli.benchmark.process import run_python
from dba_cli.benchmark.splitting import SCENARIOS_PER_COPY
from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.machine import available_cores
from dba_cli.formats.results import BENCH, Row
from dba_cli.solver.settings import Settings

TIGHTER = 100  # a peer that is wrong gets a second run at a tolerance this much smaller
SPLIT = f"with a copy of the first stage for every {SCENARIOS_PER_COPY} scenarios"


def installed_peers(listed: str | None) -> list[str]:
    names = [name for name, peer in PEERS.items() if not peer.optional or find_spec(peer.package)]
    if listed:
        wanted = [name.strip().lower() for name in listed.split(",")]
        for name in wanted:
            if name not in (*PEERS, "highs"):
                raise InputError(
                    f"unknown peer {name!r}", remedy=suggestion(name, PEERS) or f"Choose {', '.join(PEERS)}."
                )
        names = [peer for name in wanted for peer in PEERS if name in (peer, peer.split("-")[0])]
    if missing := sorted({PEERS[name].package for name in names if find_spec(PEERS[name].package) is None}):
        raise InputError(
            f"dba bench needs {', '.join(missing)}",
            remedy='Run pip install ".[bench]" in the checkout, or name --peers.',
        )
    return names


def _measure(
    task: Task, solver: str, settings: Settings, gib: float, certify: bool = False, split: bool = False
) -> Row:
    request = {
        "source": task.source,
        "reading": asdict(task.reading),
        "settings": settings.options(),
        "solver": solver,
    }
    limit = settings.time_limit and settings.time_limit + KILL_AFTER
    outcome = run_python(
        ["-m", "dba_cli.benchmark.worker", json.dumps(request | {"certify": certify, "split": split})],
        limit,
        gib,
    )
    row = task.blank_row(BENCH) | {"solver": solver, "threads": settings.threads, "tol": settings.tol}
    row |= {"command_time": outcome.seconds, "memory_mib": outcome.memory_mib}
    if split:
        row["note"] = SPLIT
    if outcome.code == -getattr(signal, "SIGALRM", 14):
        return row | {"status": "time_limit", "time": settings.time_limit}
    return row | (outcome.answer or dict(zip(("status", "note"), outcome.failure())))


def _tighter(settings: Settings, factor: float) -> Settings:
    return replace(
        settings,
        tol=settings.tol / factor,
        gap_tol=settings.gap_tolerance / factor,
        mip_gap=settings.mip_gap / factor,
    )


def compare(task: Task, peers: list[str], gib: float, race: bool, tell: Callable[[Row], None]) -> list[Row]:
    settings = replace(task.settings, threads=task.settings.threads or available_cores())
    allowed = 2 * (settings.mip_gap if task.reading.integer else settings.gap_tolerance)
    known = catalogue.reference(task.source, task.reading)
    reference = None
    if known and known.uncertainty <= allowed / (1 if task.reading.integer else 10):
        reference, allowed = known.value, allowed + known.uncertainty
    else:
        # Untimed, tighter, and proved by the independent checker's duality gap.
        certified = _measure(task, "dba", _tighter(settings, 10), gib, certify=True)
        reference = certified["objective"] if certified["status"] == "optimal" else None

    def judged(solver: str, chosen: Settings, split: bool = False) -> Row:
        row = _measure(task, solver, chosen, gib, split=split) | {"reference": reference}
        row["error"] = relative_error(row["objective"], reference)
        if row["status"] == "optimal" and not (row["error"] is not None and row["error"] <= allowed):
            row["status"] = "unchecked" if reference is None else "wrong"
        tell(row)
        return row

    def best_of(peer: str, chosen: Settings) -> Row:
        """An interior-point peer tries the split form too, and the plain one has to beat that."""
        splits, best = PEERS[peer].interior and (rows[0]["N"] or 0) > SCENARIOS_PER_COPY, None
        for split in (True, False) if splits else (False,):
            limited = replace(chosen, time_limit=best["time"]) if best else chosen
            row = judged(peer, limited, split)
            if row["status"] == "wrong":
                row = judged(peer, _tighter(limited, TIGHTER), split)
            if row["status"] == "optimal" and not (best and best["time"] <= row["time"]):
                best = row
        return best or row

    rows, fastest = [judged("dba", settings)], None
    kind = "integer" if rows[0].get("integer", task.reading.integer) else "continuous"
    for peer in peers if rows[0]["status"] != "bad_input" else ():
        if not getattr(PEERS[peer], kind):
            continue
        chosen = replace(settings, time_limit=fastest) if race and fastest else settings
        row = best_of(peer, chosen)
        if row["status"] == "optimal":
            fastest = min(fastest or row["time"], row["time"])
        elif row["status"] == "time_limit" and chosen is not settings:
            row["status"] = "outrun"
        rows.append(row)
    for row in rows:
        row["N"] = rows[0]["N"]
        row.pop("integer", None)
        if fastest and row["status"] == "optimal":
            row["speedup"] = fastest / row["time"]
    if (
        fastest is None
        and rows[0]["status"] == "optimal"
        and any(row["status"] == "time_limit" for row in rows)
    ):
        rows[0]["speedup"] = (settings.time_limit or 0) / rows[0]["time"]
        notes = rows[0]["note"], "no peer finished in time, so the speed-up is a lower bound"
        rows[0]["note"] = "; ".join(filter(None, notes))
    return rows
