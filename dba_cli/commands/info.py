from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError


@click.command()
@options.instance_argument
@options.shared(
    "normalize", "sense", "inherit", "reader", "relaxation", "integer", "first_stage", "scenarios", "set"
)
@click.option(
    "--plot",
    type=options.FILE,
    is_flag=False,
    flag_value="blocks.png",
    help="Draw a flat model's matrix, block by block.",
)
@options.json_flag
def info(instance: tuple[str, ...], plot: Path | None, as_json: bool, **values: Any) -> None:
    """Show sizes, the scenario count and what is random, or a flat model's blocks, without solving."""
    from dba_cli.analysis.describe import describe
    from dba_cli.formats.flat.origin import flat_origin
    from dba_cli.formats.flat.program import FlatModel
    from dba_cli.instances import input_files, make_problem, open_instance
    from dba_cli.overwriting import check_outputs
    from dba_cli.reporters import plots

    reading = options.reading(values)
    if plot:
        plots.check(plot)
        check_outputs([plot], input_files(instance, reading))
    source = open_instance(instance, reading)
    if isinstance(source, FlatModel):
        source = make_problem(source, reading)
        if plot and (flat := flat_origin(source)):
            plots.matrix(flat, plot)
    elif plot:
        raise InputError(
            "--plot draws the blocks of a flat model", remedy="Write one with dba export INSTANCE model.mps."
        )
    facts = describe(source, reading.integer)
    if as_json:
        options.print_json(facts)
    else:
        from dba_cli.reporters.studies import show_info

        show_info(facts)
