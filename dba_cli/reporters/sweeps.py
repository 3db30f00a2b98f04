"""A sweep on the screen and as CSV."""

import csv
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import printable
from dba_cli.formats.tabular import guard
from dba_cli.reporters.screen import Screen, number


@contextmanager
def progress_bar(entry: str, count: int) -> Iterator[Callable[[object], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(printable(entry)), total=count)
        yield lambda row: bar.advance(task)


def show(study: Mapping[str, Any]) -> None:
    screen, names, rows = Screen(), study["moving"], study["rows"]
    screen.facts(("Instance", study["instance"]))
    lines = (
        [
            number(row["value"]),
            row["status"],
            number(row["objective"]),
            *(number(row["first_stage"].get(name), ".6g") for name in names),
        ]
        for row in rows
    )
    screen.table([study["entry"], "status", "objective", *names], lines, left=(1,))
    if others := sorted({name for row in rows for name in row["other_solvers"]}):
        screen.line(f"\n{' and '.join(others)} did a part of the work; --json says which.")
    if study["status"] == "interrupted":
        screen.line("\nThe sweep was interrupted. These rows are finished.")
    screen.warnings(study["warnings"])


def write_csv(study: Mapping[str, Any], path: Path) -> None:
    names = list(dict.fromkeys(name for row in study["rows"] for name in row["first_stage"]))
    with atomic_write(path) as file:
        out = csv.writer(file)
        out.writerow(["value", "status", "objective", *map(guard, names)])
        out.writerows(
            [row["value"], row["status"], row["objective"], *map(row["first_stage"].get, names)]
            for row in study["rows"]
        )
