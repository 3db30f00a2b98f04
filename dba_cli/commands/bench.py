import sys
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.commands.outputs import Outputs, table_options

TIME_LIMIT = 300.0


@click.command()
@click.argument("names", metavar="SET|FILES...", nargs=-1, required=True)
@table_options
@click.option(
    "--peers",
    metavar="LIST",
    help="With commas. Default: l-shaped, scip-benders, piqp, clarabel, scs, and highs- with simplex, hipo, ipm, "
    "active-set, pdlp and mip; and pips, if it is installed.",
)
@click.option("--quick", is_flag=True, help="Only the quick part of each set.")
@click.option("--race", is_flag=True, help="Stop a peer once it is slower than the fastest peer so far.")
@click.option(
    "--memory-limit", type=click.FloatRange(0, min_open=True), default=8.0, metavar="GIB", help="Default 8."
)
@options.shared(*options.SOLVING, *options.READING)
def bench(
    names: tuple[str, ...], peers: str | None, quick: bool, race: bool, memory_limit: float, **values: Any
) -> None:
    """Time dba against decomposition codes, and general solvers on the extensive form.

    Each solver runs in its own process, with the same threads and tolerance and a --time-limit of 300 s by
    default. A time counts only if the objective is right.
    """
    from dba_cli import catalogue
    from dba_cli.benchmark.batch import Task
    from dba_cli.benchmark.compare import compare, installed_peers
    from dba_cli.reporters.tables import progress_line

    chosen, settings, rows = installed_peers(peers), options.solving(values, time_limit=TIME_LIMIT), []
    listed = catalogue.expand(names, quick, options.warn)
    tasks = [Task(name, options.reading(values, **preset), settings) for name, preset in listed]
    outputs = Outputs(values, [file for task in tasks for file in task.inputs()])
    options.compile_before_timing()
    for task in tasks:
        rows += compare(
            task, chosen, memory_limit, race, lambda row: click.echo(progress_line(row), err=True)
        )
        outputs.save(rows)
    outputs.finish(rows)
    sys.exit(0 if all(row["status"] == "optimal" for row in rows if row["solver"] == "dba") else 1)
