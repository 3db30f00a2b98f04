"""`sweep`: the same model for several values of one of its numbers. Each solve starts from the one before."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from threading import Event
from typing import Any

import numpy as np

from dba_cli.analysis.restart import start_from
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import parse_number
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.problem import Problem
from dba_cli.instances import make_problem, open_instance, with_settings
from dba_cli.read_options import ReadOptions
from dba_cli.readers import Instance
from dba_cli.result import Result
from dba_cli.solver.log import Hooks
from dba_cli.solver.result import Status
from dba_cli.solving import run, settings_of
from dba_cli.studies import names_of, split_keywords
from dba_cli.study import Study

MOST_VALUES, SHOWN_MOVES = 10_000, 6
HOW = "Write ENTRY=FROM:TO:COUNT or ENTRY=A,B,C."


def parse_vary(text: str) -> tuple[str, list[float]]:
    entry, equals, values = (part.strip() for part in text.rpartition("="))
    try:
        if not (entry and equals):
            raise ValueError("it has no entry, or no values")
        if ":" not in values:
            return entry, [parse_number(value, infinite=True) for value in values.split(",")]
        if values.count(":") != 2:
            raise ValueError("a range has three parts")
        first, last, count = map(parse_number, values.split(":"))
        if count != round(count) or not 2 <= count <= MOST_VALUES:
            raise ValueError(f"the count must be a whole number from 2 to {MOST_VALUES:,}")
    except ValueError as error:
        raise InputError(f"--vary {text!r}: {error}", remedy=HOW) from None
    return entry, [float(f"{value:.15g}") for value in np.linspace(first, last, int(count))]


def _moving(rows: list[dict[str, Any]]) -> list[str]:
    """Find the decisions that change most."""
    plans = [row["first_stage"] for row in rows if row["first_stage"]]
    names = list(plans[0]) if plans else []
    moves = np.ptp([list(plan.values()) for plan in plans], axis=0) if plans else np.zeros(0)
    count = np.count_nonzero(moves > 1e-6 * moves.max(initial=0.0) + 1e-9)
    return [names[k] for k in sorted(np.argsort(-moves, kind="stable")[: min(count, SHOWN_MOVES)])]


def _opened(problem: Any, given: dict[str, Any]) -> tuple[Instance, ReadOptions]:
    if not isinstance(problem, Problem):
        reading = ReadOptions(**given)
        return open_instance(names_of(problem), reading), reading
    if risk := problem.risk:
        return risk.plain, ReadOptions(
            cvar=risk.alpha, risk_weight=risk.weight, integer=problem.is_integer, normalize=False
        )
    flat = flat_origin(problem)
    return flat.model if flat else problem, ReadOptions(integer=problem.is_integer, normalize=False)


def sweep(
    problem: Problem | str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    vary: str,
    values: Iterable[float] | None = None,
    *,
    progress: Callable[[dict[str, Any]], object] | None = None,
    interrupt: Event | None = None,
    **options: Any,
) -> Study:
    """Solve for each value of an entry. `vary` is "ENTRY=FROM:TO:COUNT", "ENTRY=A,B,C", or an entry with `values`.

    It takes a Problem or what `read` takes, and the keywords of `read` and `solve`. `progress` gets each row. After
    Ctrl-C, or once `interrupt` is set, the study has the rows that were finished.
    """
    entry, numbers = parse_vary(vary) if values is None else (vary, [float(value) for value in values])
    if not 0 < len(numbers) <= MOST_VALUES or any(map(math.isnan, numbers)):
        raise InputError(f"a sweep needs from 1 to {MOST_VALUES:,} numbers", remedy=HOW)
    given, solving = split_keywords(problem, options)
    settings, stop, (source, reading) = settings_of(solving), interrupt or Event(), _opened(problem, given)
    for value in {min(numbers), max(numbers)}:  # These refuse a bad entry or value before any solve.
        with_settings(source, [f"{entry}={value!r}"])
    rows: list[dict[str, Any]] = []
    last: Result | None = None
    warnings: dict[str, None] = {}
    try:
        for value in numbers:
            own = make_problem(
                with_settings(source, [f"{entry}={value!r}"]), reading, earlier=last.problem if last else None
            )
            result = run(own, settings, start_from(last, own) if last else None, Hooks(stop=stop))
            if result.status is Status.INTERRUPTED:
                break
            found, warnings = result.has_feasible_point, warnings | dict.fromkeys(result.warnings)
            last = result if found else last
            rows.append(
                {
                    "value": value, "status": result.status, "objective": result.objective if found else None,
                    "first_stage": result.first_stage if found else {}, "iterations": result.iterations,
                    "seconds": result.seconds["total"], "other_solvers": result.other_solvers,
                }
            )  # fmt: skip
            if progress:
                progress(rows[-1])
    except KeyboardInterrupt:
        pass
    unfinished = [row["status"] for row in rows if row["status"].exit_code == 1]
    status = Status.INTERRUPTED if len(rows) < len(numbers) else next(iter(unfinished), Status.OPTIMAL)
    facts = {"instance": source.name, "status": status, "entry": entry, "rows": rows, "moving": _moving(rows)}
    return Study("sweep", facts | {"warnings": list(warnings)}, last)
