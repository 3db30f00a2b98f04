from pathlib import Path
from typing import Any

import click

from dba_cli.commands.options import FILE
from dba_cli.commands.outputs import Outputs, table_options
from dba_cli.formats.errors import InputError


@click.command()
@click.argument("results", type=FILE, nargs=-1, required=True)
@table_options
def table(results: tuple[Path, ...], **values: Any) -> None:
    """Render the CSV or JSON results of batch or bench again, in any format."""
    from dba_cli.formats.results import columns_of, read_results

    outputs = Outputs(values, tuple(map(str, results)))
    rows = [row for path in results for row in read_results(path)]
    if any(columns_of([row]) != columns_of(rows) for row in rows):
        raise InputError("results of batch and of bench do not fit in one table")
    outputs.finish(rows)
