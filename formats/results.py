"""The rows that batch and bench save, as CSV or JSON."""

import csv
import io
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dba_cli.formats.archive import blaming, check_format
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import parse_number, read_text
from dba_cli.formats.solution import read_json
from dba_cli.formats.tabular import TOTAL, Table, guard, heading_key, unguard

FORMAT, VERSION = "dba-results", 2
Row = dict[str, Any]

_TRAILER = {"reference": float, "error": float, "note": str, "source": str, "options": str}
_SINCE_2: dict[str, type] = {
    "sweeps": int, "finishing": int, "finish": str, "order": int, "integer_optimum": float, "relaxation_gap": float,
    "bound": float,
}  # fmt: skip
BATCH: dict[str, type] = {
    "instance": str, "method": str, "m0": int, "mi": int, "n0": int, "ni": int, "N": int, "strategy": str,
    "iterations": int, "time": float, "objective": float, "eta": float, "gap": float, "status": str, **_TRAILER,
    **_SINCE_2,
}  # fmt: skip
BENCH: dict[str, type] = {
    "instance": str, "solver": str, "N": int, "threads": int, "tol": float, "time": float, "command_time": float,
    "memory_mib": float, "speedup": float, "objective": float, "status": str, **_TRAILER, **_SINCE_2,
}  # fmt: skip
THROUGH_LP = "finished through the LP relaxation"
THROUGH_L_SHAPED = "the sweeps ran on a sample of the scenarios, and the L-shaped method did the rest"


def route_note(row: Row) -> str:
    """For a run whose sweeps are not comparable with the paper's iterations."""
    if row.get("finish") == "lp-relaxation":
        return THROUGH_LP
    return THROUGH_L_SHAPED * (row.get("finish") in ("benders", "benders-sample") and bool(row.get("sweeps")))


def columns_of(rows: list[Row]) -> dict[str, type]:
    return BENCH if rows and "solver" in rows[0] else BATCH


def are_mixed(rows: list[Row]) -> bool:
    return len({"solver" in row for row in rows}) > 1


def _from_version_1(row: Row) -> Row:
    """It has only the total of the iterations, and names the LP relaxation in its note."""
    return (
        dict.fromkeys(_SINCE_2)
        | {"finish": ("lp-relaxation" if THROUGH_LP in (row["note"] or "") else "")}
        | row
    )


def to_csv(rows: list[Row]) -> str:
    columns, text = columns_of(rows), io.StringIO()
    out = csv.writer(text)
    out.writerow([*columns, "version"])
    for row in rows:
        out.writerow(
            [*(guard(row[key] or "") if kind is str else row[key] for key, kind in columns.items()), VERSION]
        )
    return text.getvalue()


def to_json(rows: list[Row]) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, "rows": rows}, indent=1) + "\n"


def _typed(row: Row, columns: dict[str, type], number: Callable[[str], float] = parse_number) -> Row:
    typed: Row = {}
    for key, kind in columns.items():
        value = row[key]
        if kind is str:
            typed[key] = str(value or "")
        elif value in (None, ""):
            typed[key] = None
        else:
            parsed = number(str(value))
            if kind is int and not parsed.is_integer():
                raise ValueError(f"{key} is {value!r}, which is no whole number")
            typed[key] = kind(parsed)
    return typed


def read_results(path: Path) -> list[Row]:
    text = read_text(path, legacy=False)  # a guessed code page would garble the names in a table
    if not text.lstrip().startswith(("{", "[")):
        return _from_csv(Table(path, text, "Give a file that dba batch or dba bench wrote."))
    data = read_json(path, text)
    check_format(data, FORMAT, VERSION, path)
    with blaming(path, "the results"):
        rows = map(_from_version_1, data["rows"]) if data["version"] == 1 else data["rows"]
        return [_typed(row, columns_of([row])) for row in rows]


def _from_csv(table: Table) -> list[Row]:
    heading = table.heading(lambda keys: "instance" in keys and "status" in keys) or next(table.lines(), None)
    if heading is None:
        raise InputError("the file is empty", table.path, 1)
    keys = [{"n": "N"}.get(key, key) for key in map(heading_key, heading.cells)]
    columns = (BENCH if "solver" in keys else BATCH) | {"version": int}
    for key in columns:
        if keys.count(key) > 1 or (key not in keys and key not in _SINCE_2):
            raise table.error(
                heading.number, f"column {key!r} is {'given twice' if key in keys else 'missing'}"
            )
    records = [(number, dict(zip(keys, map(unguard, cells)))) for number, cells in table.records(heading)]
    records = [
        (number, row) for number, row in records if row["status"] or not TOTAL.fullmatch(row["instance"])
    ]
    table.numeric = lambda: (
        row.get(key, "") for _, row in records for key, kind in columns.items() if kind is not str
    )
    rows = []
    for number, record in records:
        try:
            row = _typed(_from_version_1(record), columns, partial(table.number, line=number))
        except InputError:
            raise
        except ValueError as error:
            raise table.error(number, str(error)) from None
        if row["version"] is None:
            raise table.error(number, "this row is cut short: it has no version")
        check_format({"format": FORMAT, "version": row["version"]}, FORMAT, VERSION, table.path)
        if row.pop("version") > 1 and (missing := [key for key in _SINCE_2 if key not in keys]):
            raise table.error(heading.number, f"column {missing[0]!r} is missing")
        rows.append(row)
    return rows
