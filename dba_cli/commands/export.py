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
    from dba_cli.formats.files import read_bytes
    from dba_cli.formats.modelled.directory import model_files
    from dba_cli.formats.mps_writer import signature, write_mps
    from dba_cli.formats.native import write_problem
    from dba_cli.formats.smps_writer import EXTENSIONS, write_smps
    from dba_cli.formats.solution import probabilities_of
    from dba_cli.instances import input_files, load
    from dba_cli.overwriting import check_outputs, stored_problem_name

    writers, kind = {".mps": write_mps, ".dba": write_problem, ".smps": write_smps}, output.suffix.lower()
    if kind not in writers:
        raise InputError("the output must end in .mps, .dba or .smps", output)
    reading = options.reading(values)
    paths = [*map(output.with_suffix, EXTENSIONS), output] if kind == ".smps" else [output]
    inputs = input_files(instance, reading)
    check_outputs(paths, inputs, is_own=lambda path: True)
    scenarios = model_files(Path(instance[0]))
    if kind != ".dba" and scenarios and set(scenarios) <= set(inputs) and output.parent.samefile(instance[0]):
        raise InputError(
            "in this folder, the export would be read as a scenario", output, remedy="Put it elsewhere."
        )
    problem = load(instance, reading)

    def is_earlier_export(_: Path) -> bool:
        if kind == ".dba":
            return stored_problem_name(output) == problem.name
        head = signature(problem.name).encode()
        return paths[0].is_file() and read_bytes(paths[0], len(head)) == head

    check_outputs(paths, is_own=is_earlier_export)
    writers[kind](problem, output)
    for warning in problem.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
    click.echo(f"Wrote {output}: {len(probabilities_of(problem)):,} scenarios.")
