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
    """Write the extensive form as MPS, a native file or SMPS, as OUTPUT ends in .mps, .dba or .smps."""
    from dba_cli.formats.mps_writer import write_mps
    from dba_cli.formats.native import write_problem
    from dba_cli.formats.smps import locate
    from dba_cli.formats.smps_writer import EXTENSIONS, write_smps
    from dba_cli.instances import input_files, load
    from dba_cli.saving import check_outputs

    writers, kind = {".mps": write_mps, ".dba": write_problem, ".smps": write_smps}, output.suffix.lower()
    if kind not in writers:
        raise InputError("the output must end in .mps, .dba or .smps", output)
    if output.exists() and locate.is_core_of_an_instance(output):
        raise InputError("this file is the core of an SMPS instance", output, remedy="Choose another name.")
    reading, beside = (
        options.reading(values),
        [output.with_suffix(end) for end in EXTENSIONS if kind == ".smps"],
    )
    check_outputs([output, *beside], input_files(instance, reading))
    problem = load(instance, reading)
    writers[kind](problem, output)
    for warning in problem.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
    click.echo(f"Wrote {output}: {problem.scenarios:,} scenarios.")
