"""The one message that ends a run on bad input."""

import click

from dba_cli.formats.errors import printable

OUT_OF_MEMORY = (
    "there is not enough memory for this problem\n  Solve a sample with --sample N, or use more machines."
)


def complain(error: BaseException) -> None:
    click.echo(
        f"dba: error: {printable(OUT_OF_MEMORY if isinstance(error, MemoryError) else str(error))}", err=True
    )
