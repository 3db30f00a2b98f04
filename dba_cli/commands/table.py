from pathlib import Path
from typing import Any

import click

from dba_cli.commands.options import FILE
from dba_cli.commands.outputs import Outputs, table_options


@click.command()
@click.argument("results", type=FILE, nargs=-1, required=True)
@table_options
def table(results: tuple[Path, ...], **values: Any) -> None:
    """Render the CSV or JSON results of batch or bench again, in any format.

    Results of both kinds come side by side, in the layout of the paper.
    """
    from dba_cli.formats.results import read_results

    outputs = Outputs(values, results)
    outputs.finish([row for path in results for row in read_results(path)])
