"""The table options that batch, bench and table share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from dba_cli.commands.options import FILE, Command
from dba_cli.formats.errors import InputError

FORMATS = {"csv": "CSV", "latex": "LaTeX", "markdown": "Markdown", "json": "JSON"}
STDOUT = Path("-")


def table_options(command: Command) -> Command:
    decorators: list[Callable[[Command], Command]] = [
        *(
            click.option(
                f"--{name}",
                type=FILE,
                is_flag=False,
                flag_value="-",
                help=f"Write {label}; to stdout without a path.",
            )
            for name, label in FORMATS.items()
        ),
        click.option(
            "--layout",
            type=click.Choice(["runs", "paper"]),
            default="runs",
            help="Default runs, a line for each. paper: a line for each instance, beside the published figures.",
        ),
        click.option(
            "--plot",
            type=FILE,
            is_flag=False,
            flag_value="results.png",
            help="Draw time against N, and a performance profile.",
        ),
    ]
    for decorate in reversed(decorators):
        command = decorate(command)
    return command


class Outputs:
    def __init__(self, values: dict[str, Any], inputs: Iterable[Path]) -> None:
        from dba_cli.overwriting import check_outputs

        self.files = {name: values[name] for name in FORMATS if values[name] not in (None, STDOUT)}
        self.printed = [name for name in FORMATS if values[name] == STDOUT]
        self.plot, self.layout = values["plot"], values["layout"]
        if len(self.printed) > 1:
            raise InputError("only one format can go to stdout", remedy="Give the others a path.")
        check_outputs([*self.files.values(), *filter(None, [self.plot])], inputs)
        if self.plot:
            from dba_cli.reporters import plots

            plots.check(self.plot)

    def save(self, rows: list[dict[str, Any]]) -> None:
        from dba_cli.formats.atomic import atomic_write
        from dba_cli.reporters.tables import render

        for name, path in self.files.items():
            with atomic_write(path) as file:
                file.write(render(name, rows, self.layout))

    def finish(self, rows: list[dict[str, Any]]) -> None:
        from dba_cli.reporters import plots, tables

        self.save(rows)
        if self.plot:
            plots.results(rows, self.plot)
        if self.printed:
            click.echo(tables.render(self.printed[0], rows, self.layout), nl=False)
        else:
            from dba_cli.reporters.console import show_results

            show_results(rows, self.layout)
