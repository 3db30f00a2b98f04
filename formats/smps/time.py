"""The time file: which period each row and column belongs to."""

from dataclasses import dataclass

import numpy as np

from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.lines import Cursor
from dba_cli.formats.varying import Ints

MAX_PERIODS = 10_000


@dataclass(frozen=True)
class Periods:
    names: dict[str, int]
    of_row: Ints
    of_column: Ints
    title: str
    warnings: list[str]


def read_time(cursor: Cursor, core: Core) -> Periods:
    names: dict[str, int] = {}
    of = {"ROWS": np.full(len(core.kinds), -1), "COLUMNS": np.full(len(core.columns), -1)}
    starts: list[tuple[int, int]] = []
    section, explicit, seen = "", False, set[tuple[str, ...]]()
    cursor.know([*core.rows, *core.columns])
    for header, fields in cursor.records(("PERIODS", "ROWS", "COLUMNS")):
        if header == "PERIODS":
            explicit = [word.upper() for word in fields[:1]] == ["EXPLICIT"]
        elif header and starts:
            raise cursor.error(f"{header} belongs to the explicit form", "Write PERIODS EXPLICIT.")
        if header:
            section = header
        elif section != "PERIODS":
            _assign(cursor, core, section, fields, names, of[section])
        else:
            explicit = explicit or (len(fields) == 1 and not starts)
            at = 0 if explicit else 2  # the period's name is the rest of the line
            fields = (
                [*fields[:at], " ".join(fields[at:])]
                if fields[at:] and (explicit or fields[1] in core.rows)
                else fields
            )
            if not explicit and len(fields) == 3 and (*fields,) in seen:
                continue
            seen.add((*fields,))
            cursor.know(fields[-1:])
            cursor.expect(fields, (1,) if explicit else (3,), "period" if explicit else "column row period")
            if fields[-1] in names:
                raise cursor.error(f"period {fields[-1]!r} is declared twice", "Rename one of them.")
            names[fields[-1]] = len(names)
            if not explicit:
                starts.append(_start(cursor, core, fields, starts))
        if len(names) > MAX_PERIODS:
            raise cursor.error(
                f"there are more than {MAX_PERIODS:,} periods",
                "Join the periods in which nothing is revealed.",
            )
    if len(names) < 2:
        raise cursor.error(
            f"the time file declares {len(names)} period(s)", "A stochastic program needs two."
        )
    if not explicit:
        # A period without columns starts where the next one does.
        column_starts = np.minimum.accumulate([column for column, _ in reversed(starts)])[::-1]
        of["COLUMNS"] = np.searchsorted(column_starts, np.arange(len(core.columns)), side="right") - 1
        of["ROWS"] = np.searchsorted([row for _, row in starts], np.arange(len(core.kinds)), side="right") - 1
    if explicit and (of["COLUMNS"] < 0).any():  # a column without entries may be anywhere
        unused = np.setdiff1d(np.flatnonzero(of["COLUMNS"] < 0), [column for _, column in core.entries])
        of["COLUMNS"][unused] = len(names) - 1
    if not explicit:
        _refuse_unplaced_columns(cursor, core, of["COLUMNS"])
    for kind, listed in (("ROWS", core.row_names), ("COLUMNS", list(core.columns))):
        if (of[kind] < 0).any():
            raise cursor.error(
                f"{kind.lower()[:-1]} {listed[int(np.argmin(of[kind]))]!r} belongs to no period",
                f"List it under {kind}."
                if explicit
                else "Start the first period at the first row and column.",
            )
    return Periods(names, of["ROWS"], of["COLUMNS"], cursor.title, cursor.warnings)


def _refuse_unplaced_columns(cursor: Cursor, core: Core, period: Ints) -> None:
    """An LP file orders its columns only by their first appearance, so the objective must show all of them."""
    for name, column in core.columns.items():
        if period[column] > 0 and core.ordered is not None and column >= core.ordered:
            raise cursor.error(
                f"column {name!r} is not in the objective of the LP file, so nothing says to which period it belongs",
                "Write PERIODS EXPLICIT, or list it in the objective with the cost 0.",
            )


def _start(cursor: Cursor, core: Core, fields: list[str], earlier: list[tuple[int, int]]) -> tuple[int, int]:
    no_columns = fields[0] not in core.columns and fields[0].upper() == "RHS"
    column = len(core.columns) if no_columns else cursor.find("column", fields[0], core.columns)
    row = cursor.find("row", fields[1], core.rows)
    if row < 0:  # an N row stands for the first constraint, or for the next one
        before = list(core.rows.values())[: list(core.rows).index(fields[1])]
        row = sum(index >= 0 for index in before) if earlier else 0
    last_column = max((start for start, _ in earlier if start < len(core.columns)), default=-1)
    if column <= last_column or (earlier and row < earlier[-1][1]):
        raise cursor.error(
            f"period {fields[2]!r} does not start after the one before it",
            "List periods in the core's order, or use PERIODS EXPLICIT.",
        )
    return column, row


def _assign(
    cursor: Cursor, core: Core, section: str, fields: list[str], names: dict[str, int], of: Ints
) -> None:
    kind = section.lower()[:-1]
    cursor.expect(fields, (2,), f"{kind} period")
    index = cursor.find(kind, fields[0], core.rows if kind == "row" else core.columns)
    period = cursor.find("period", fields[1], names)
    if index >= 0:
        if of[index] not in (-1, period):
            raise cursor.error(f"{kind} {fields[0]!r} is listed twice", "Keep one line.")
        of[index] = period
