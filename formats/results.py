"""The rows that batch and bench save, as CSV or JSON."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from dba_cli.formats.archive import blaming, check_format
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import parse_number, read_text
from dba_cli.formats.solution import read_json
from dba_cli.formats.tabular import guard, unguard

FORMAT, VERSION = "dba-results", 1
Row = dict[str, Any]

_TRAILER = {"reference": float, "error": float, "note": str, "source": str, "options": str}
BATCH: dict[str, type] = {
    "instance": str, "method": str, "m0": int, "mi": int, "n0": int, "ni": int, "N": int, "strategy": str,
    "iterations": int, "time": float, "objective": float, "eta": float, "gap": float, "status": str, **_TRAILER,
}  # fmt: skip
BENCH: dict[str, type] = {
    "instance": str, "solver": str, "N": int, "threads": int, "tol": float, "time": float, "command_time": float,
    "memory_mib": float, "speedup": float, "objective": float, "status": str, **_TRAILER,
}  # fmt: skip


def columns_of(rows: list[Row]) -> dict[str, type]:
    return BENCH if rows and "solver" in rows[0] else BATCH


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


def _typed(row: Row, columns: dict[str, type]) -> Row:
    typed: Row = {}
    for key, kind in columns.items():
        value = row[key]
        if kind is str:
            typed[key] = str(value or "")
        elif value in (None, ""):
            typed[key] = None
        else:
            typed[key] = kind(parse_number(str(value)))
    return typed


def read_results(path: Path) -> list[Row]:
    text = read_text(path, legacy=False)  # a guessed code page would garble the names in a table
    if text.lstrip().startswith(("{", "[")):
        data = read_json(path, text)
        check_format(data, FORMAT, VERSION, path)
        with blaming(path, "the results"):
            return [_typed(row, columns_of(data["rows"])) for row in data["rows"]]
    delimiter = max(",;\t", key=text.lstrip().split("\n", 1)[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    header: list[str] = []
    try:
        for cells in reader:
            if not any(cell.strip() for cell in cells):
                continue
            if not header:
                header = [{"n": "N"}.get(name := cell.strip().lower(), name) for cell in cells]
                columns = BENCH if "solver" in header else BATCH
                if missing := [key for key in (*columns, "version") if key not in header]:
                    raise ValueError(f"column {missing[0]!r} is missing")
            elif len(cells) != len(header):
                raise ValueError(f"this row has {len(cells)} cells, and the header {len(header)}")
            else:
                row = {key: unguard(cell.strip()) for key, cell in zip(header, cells)}
                check_format(
                    {"format": FORMAT, "version": int(parse_number(row["version"]))}, FORMAT, VERSION, path
                )
                rows.append(_typed(row, columns))
    except InputError:
        raise
    except (ValueError, csv.Error) as error:
        line = text.split("\n")[reader.line_num - 1]
        raise InputError(
            str(error), path, reader.line_num, line, "Give a file that dba batch or dba bench wrote."
        ) from None
    if not header:
        raise InputError("the file is empty", path, 1)
    return rows
