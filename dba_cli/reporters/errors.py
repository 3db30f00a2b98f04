"""The one message that ends a run on bad input."""

import click

from dba_cli.formats.errors import printable
from dba_cli.formats.machine import gibibytes, usable_memory


def complain(error: BaseException) -> None:
    text = str(error)
    if isinstance(error, MemoryError):
        text = (
            f"there is not enough memory for this problem: this process may use {gibibytes(usable_memory())}\n"
            "  Raise the limit, use more machines, or solve a sample with --sample N."
        )
    click.echo(f"dba: error: {printable(text)}", err=True)
