import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError


@click.command()
@options.instance_argument
@click.argument("file", type=options.FILE)
@options.shared("tol", "gap_tol", *options.READING)
@options.json_flag
def verify(instance: tuple[str, ...], file: Path, as_json: bool, **values: Any) -> None:
    """Check a saved answer with code that is independent of the solver.

    FILE is a JSON or binary solution. It records options such as --sample and --quad, so they need not be
    repeated. Exit codes: 0 it holds, 1 it does not, 2 it does not fit the instance.
    """
    from dba_cli.analysis.verify import verify as check
    from dba_cli.formats.answers import read_solution
    from dba_cli.formats.archive import blaming
    from dba_cli.formats.flat.origin import flat_origin
    from dba_cli.formats.flat.saved import FlatSolution
    from dba_cli.instances import load

    settings, solution = options.solving(values), read_solution(file)
    with blaming(file, "its options"):
        reading = options.reading(values, **solution.facts["options"])
    problem = load(instance, reading)
    flat = flat_origin(problem)
    if isinstance(solution, FlatSolution):
        misfit = solution.misfit(flat.model) if flat else "it is that of a flat model"
    else:
        misfit = "it is not that of a flat model" if flat else solution.misfit(problem)
    if misfit:
        raise InputError(
            f"this solution does not fit {problem.name}: {misfit}",
            file,
            remedy="Name the instance that it solves.",
        )
    report = check(problem, solution, settings.tol, settings.gap_tolerance) | {"options": reading.changed()}
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_verification

        show_verification(report)
    sys.exit(0 if report["holds"] else 1)
