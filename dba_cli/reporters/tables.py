"""Result rows as LaTeX, Markdown, CSV and JSON."""

import csv
import math
from dataclasses import astuple, fields
from pathlib import Path

from dba_cli import catalogue
from dba_cli.formats import results
from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import printable
from dba_cli.formats.results import Row
from dba_cli.reporters import columns
from dba_cli.reporters.columns import Column, filled, number, text
from dba_cli.reporters.grid import MARKS, Grid
from dba_cli.reporters.latex import latex
from dba_cli.reporters.side_by_side import side_by_side
from dba_cli.solver.result import Progress


def _columns(rows: list[Row]) -> list[Column]:
    """Of the layout with a line for each run."""
    end = [
        *filled(rows, columns.INTEGER_OPTIMUM, columns.RELAXATION_GAP, columns.BOUND),
        text("status"),
        columns.ERROR,
    ]
    if results.columns_of(rows) is results.BENCH:
        return [
            text("instance"), text("solver"), columns.N, columns.TIME,
            number("command (s)", "Command (s)", "command_time", ".1f"), number("MiB", "MiB", "memory_mib", ".0f"),
            number("speed-up", "Speed-up", "speedup", ".3g"), columns.OBJECTIVE, *end,
        ]  # fmt: skip
    return [
        text("instance"), text("method"), columns.ROWS, columns.COLUMNS, columns.N, text("strategy"),
        columns.ITERATIONS, *filled(rows, columns.SWEEPS, columns.FINISHING), columns.TIME, columns.OBJECTIVE,
        number("η", r"$\eta$", "eta", ".0e"), number("gap", "Gap", "gap", ".0e"), *end,
    ]  # fmt: skip


def _subject(rows: list[Row]) -> tuple[str, str]:
    """The name and the title of the test set that the rows are from."""
    sources, quadratic = {row["source"] for row in rows}, any("quad=" in row["options"] for row in rows)
    for name, known in catalogue.sets().items():
        if (
            sources
            and sources in (set(known.instances), set(known.quick))
            and quadratic == ("quad" in known.options)
        ):
            return name, f"{known.title}."
    return "results", "Computational results."


def grid(rows: list[Row], layout: str = "runs") -> Grid:
    routes = set(map(results.route_note, rows))
    notes = [f"{mark} {text[0].upper()}{text[1:]}." for text, mark in MARKS.items() if text in routes]
    notes += filter(None, [summary(rows)])
    if rows and (layout == "paper" or results.are_mixed(rows)):
        headings, lines, more = side_by_side(rows)
        return Grid(*_subject(rows), headings, lines, notes + more)
    chosen = _columns(rows)
    return Grid(
        *_subject(rows), [c.heading for c in chosen], [[c.cell(row) for c in chosen] for row in rows], notes
    )


def summary(rows: list[Row]) -> str:
    """For a benchmark: how much faster dba was than the fastest peer that was right."""
    ratios = [row["speedup"] for row in rows if row.get("solver") == "dba" and row["speedup"]]
    if not ratios:
        return ""
    mean = math.exp(sum(map(math.log, ratios)) / len(ratios))
    figures = f"geometric mean {mean:.3g}, least {min(ratios):.3g}"
    return f"Speed-up over the fastest peer on {len(ratios)} instance(s): {figures}."


def progress_line(row: Row) -> str:
    time = "" if row["time"] is None else f" in {columns.seconds(row['time'])} s"
    note = (
        f" ({row['note']})"
        if row["note"] and (row["status"] != "optimal" or "warning: " in row["note"])
        else ""
    )
    return printable(f"{row['instance']} {row.get('solver') or row['method']}: {row['status']}{time}{note}")


def render(kind: str, rows: list[Row], layout: str = "runs") -> str:
    """CSV and JSON are the record, with a row for each run. No one CSV heading fits both batch and bench."""
    if kind == "json":
        return results.to_json(rows)
    if kind == "csv":
        return grid(rows).csv() if results.are_mixed(rows) else results.to_csv(rows)
    return latex(grid(rows, layout)) if kind == "latex" else grid(rows, layout).markdown()


def write_trace(trace: list[Progress], path: Path) -> None:
    with atomic_write(path) as file:
        csv.writer(file).writerows([[field.name for field in fields(Progress)], *map(astuple, trace)])
