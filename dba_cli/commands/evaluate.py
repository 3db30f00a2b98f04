import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options


@click.command()
@options.instance_argument
@click.argument("file", type=options.FILE)
@options.shared(*options.SOLVING, *options.READING, without=options.RISK)
@options.json_flag
def evaluate(instance: tuple[str, ...], file: Path, as_json: bool, **values: Any) -> None:
    """Price a first-stage plan, on all scenarios or on a sample.

    FILE is a saved solution, a JSON object of names and values, or a CSV of name,value lines. Here the
    default --seed is 1, so that a sample differs from the one that `dba solve` draws by default.
    """
    from dba_cli.analysis import derived, uncertainty
    from dba_cli.formats.archive import blaming
    from dba_cli.formats.plan import read_plan
    from dba_cli.instances import load

    reading = options.reading(values, seed=int(values["sample"] is not None))
    plan, problem = read_plan(file), load(instance, reading)
    with blaming(file, "the plan"):
        x, broken = derived.complete_plan(problem, plan)
    with options.solver(options.solving(values), inner=False) as solve:
        report = uncertainty.evaluate(problem, x, broken, solve, sampled=reading.sample is not None)
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_evaluation

        show_evaluation(report)
    sys.exit(report["status"].exit_code)
