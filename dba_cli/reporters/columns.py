"""The cells of a result row, for either layout."""

from collections.abc import Callable
from typing import NamedTuple

from dba_cli.formats.errors import printable
from dba_cli.formats.results import Row, route_note
from dba_cli.reporters.grid import MARKS, Heading


class Column(NamedTuple):
    heading: Heading
    cell: Callable[[Row], str]


def number(title: str, latex: str, key: str, style: str) -> Column:
    return Column(Heading(title, latex), lambda row: "-" if row.get(key) is None else format(row[key], style))


def text(key: str) -> Column:
    heading = Heading(key, key.capitalize(), numeric=False)
    return Column(heading, lambda row: printable(row[key]).replace("\n", " ") or "-")


def seconds(time: float | None) -> str:
    """With two significant digits at least."""
    if time is None:
        return "-"
    return f"{time:.2f}" if time >= 0.1 else f"{max(time, 1e-4):.{3 if time >= 0.01 else 4}f}"


def _pair(first: int | None, second: int | None) -> str:
    return "-" if first is None else f"{first}|{second}"


ROWS = Column(Heading("m₀|mᵢ", r"$m_0\,|\,m_i$"), lambda row: _pair(row.get("m0"), row.get("mi")))
COLUMNS = Column(
    Heading("n₀|nᵢ", r"$n_0\,|\,n_i$"),
    lambda row: _pair(row.get("n0") and (row["order"] or row["n0"]), row.get("ni")),
)
N = number("N", "$N$", "N", "d")
ITERATIONS = number("iterations", "Iter.", "iterations", "d")
SWEEPS = number("sweeps", "Sweeps", "sweeps", "d")
FINISHING = number("finishing", "Finish", "finishing", "d")
TIME = Column(
    Heading("time (s)", "Time (s)"),
    lambda row: seconds(row["time"]) + MARKS.get(route_note(row), ""),
)
OBJECTIVE = number("objective", "Objective", "objective", ".7g")
ERROR = number("error", "Error", "error", ".0e")
INTEGER_OPTIMUM = number("integer optimum", "Integer", "integer_optimum", ".7g")
RELAXATION_GAP = number("relaxation gap", "Rel.~gap", "relaxation_gap", ".2%")
BOUND = number("bound", "Bound", "bound", ".7g")


def filled(rows: list[Row], *columns: Column) -> list[Column]:
    """Those that some row has a value for."""
    return [column for column in columns if any(column.cell(row) != "-" for row in rows)]
