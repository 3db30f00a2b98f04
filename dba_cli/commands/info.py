from typing import Any

import click

from dba_cli.commands import options


@click.command()
@options.instance_argument
@options.shared(
    "normalize", "sense", "inherit", "reader", "relaxation", "integer", "first_stage", "scenarios", "set"
)
@options.json_flag
def info(instance: tuple[str, ...], as_json: bool, **values: Any) -> None:
    """Show sizes, the scenario count and what is random, without solving."""
    from dba_cli.analysis.describe import describe
    from dba_cli.instances import keeps_integers, open_instance

    source = open_instance(instance, reading := options.reading(values))
    facts = describe(source, keeps_integers(source, reading))
    if as_json:
        options.print_json(facts)
    else:
        from dba_cli.reporters.studies import show_info

        show_info(facts)
