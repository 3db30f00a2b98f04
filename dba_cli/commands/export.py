from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError, printable


@click.command()
@options.instance_argument
@click.argument("output", type=options.FILE)
@options.shared(*options.READING)
def export(instance: tuple[str, ...], output: Path, **values: Any) -> None:
    """Write the extensive form as MPS, or a native file if OUTPUT ends in .dba."""
    from dba_cli.formats.mps_writer import write_mps
    from dba_cli.formats.native import write_problem
    from dba_cli.formats.smps import locate
    from dba_cli.instances import load
    from dba_cli.saving import check_outputs

    if output.suffix.lower() not in (".mps", ".dba"):
        raise InputError("the output must end in .mps or .dba", output)
    if output.exists() and locate.is_core_of_an_instance(output):
        raise InputError("this file is the core of an SMPS instance", output, remedy="Choose another name.")
    check_outputs([output], instance)
    problem = load(instance, options.reading(values))
    (write_problem if output.suffix.lower() == ".dba" else write_mps)(problem, output)
    for warning in problem.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
    click.echo(f"Wrote {output}: {problem.scenarios:,} scenarios.")
