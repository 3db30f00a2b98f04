import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.commands.outputs import Outputs, table_options
from dba_cli.commands.process import Terminated
from dba_cli.formats.errors import InputError
from dba_cli.solver.settings import CHOICES


@click.command()
@click.argument("names", metavar="SET|FILES...", nargs=-1, required=True)
@table_options
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="|".join(CHOICES["method"]),
    help="Repeat it, or list several with commas.",
)
@click.option("--quick", is_flag=True, help="Only the quick part of each set.")
@click.option("--resume", is_flag=True, help="Keep the rows that an earlier run saved to the same files.")
@click.option(
    "--memory-limit", type=click.FloatRange(0, min_open=True), metavar="GIB", help="For each solve."
)
@options.shared(*options.SOLVING, *options.READING, without=("method",))
def batch(
    names: tuple[str, ...],
    methods: tuple[str, ...],
    quick: bool,
    resume: bool,
    memory_limit: float | None,
    **values: Any,
) -> None:
    """Solve many instances, each in its own process, and tabulate the results.

    Rows are saved as they finish. The exit code is 0 if every row is optimal, and 1 otherwise.
    """
    from dba_cli import catalogue
    from dba_cli.benchmark.batch import Journal, Task
    from dba_cli.reporters.tables import progress_line

    tasks = {}
    for name, preset in catalogue.expand(names, quick, options.warn):
        for method in ",".join(methods or ["admm"]).split(","):
            task = Task(name, options.reading(values, **preset), options.solving(values, method=method))
            tasks[task.key] = task
    outputs = Outputs(values, [file for task in tasks.values() for file in task.inputs()])
    if resume and not outputs.files:
        raise InputError(
            "--resume needs the files of the earlier run", remedy="Give the same --csv or --json path."
        )
    files: dict[str, Path] = outputs.files
    journal = Journal(files, resume)
    try:
        options.compile_before_timing()
        for number, task in enumerate(tasks.values(), 1):
            if not journal.has(task):
                journal.add(row := task.run(memory_limit))
                outputs.save(journal.rows)
                click.echo(f"[{number}/{len(tasks)}] {progress_line(row)}", err=True)
    except KeyboardInterrupt as interruption:
        click.echo(
            f"Interrupted after {len(journal.rows)} row(s)." + (" Go on with --resume." if files else ""),
            err=True,
        )
        if isinstance(interruption, Terminated):
            raise
        sys.exit(1)
    outputs.finish(journal.rows)
    sys.exit(0 if all(row["status"] == "optimal" for row in journal.rows) else 1)
