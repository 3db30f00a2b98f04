import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options


@click.command()
@options.instance_argument
@click.argument("file", type=options.FILE)
@click.option(
    "--against", type=options.FILE, metavar="OTHER", help="Compare with this plan, on the same scenarios."
)
@click.option(
    "--cvar",
    "alpha",
    type=float,
    metavar="ALPHA",
    help="Report VaR, and CVaR: the mean of the worst 1 − ALPHA.",
)
@options.shared(*options.SOLVING, *options.READING, without=options.RISK)
@options.json_flag
def evaluate(
    instance: tuple[str, ...],
    file: Path,
    against: Path | None,
    alpha: float | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Price a first-stage plan, on all scenarios or on a sample.

    FILE is a saved solution, a JSON object of names and values, or a CSV of name,value lines. Here the
    default --seed is 1, so that a sample differs from the one that `dba solve` draws by default. With
    another table of --scenarios, this is an out-of-sample test.
    """
    from dba_cli.analysis import derived, uncertainty
    from dba_cli.formats.archive import blaming
    from dba_cli.formats.plan import read_plan
    from dba_cli.instances import load

    options.reading({"cvar": alpha})
    reading = options.reading(values, seed=int(values["sample"] is not None))
    given, problem, plans = (
        [(path, read_plan(path)) for path in (file, against) if path],
        load(instance, reading),
        [],
    )
    for path, plan in given:
        with blaming(path, "the plan"):
            plans.append(derived.complete_plan(problem, plan))
    with options.solver(options.solving(values), inner=False) as solve:
        sampled = reading.sample is not None or reading.scenarios is not None
        report = uncertainty.evaluate(problem, plans, solve, sampled, alpha)
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_evaluation

        show_evaluation(report)
    sys.exit(report["status"].exit_code or (report["against"] or report)["status"].exit_code)
