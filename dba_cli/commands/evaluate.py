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
@options.report_option
@options.json_flag
def evaluate(
    instance: tuple[str, ...],
    file: Path,
    against: Path | None,
    alpha: float | None,
    reports: tuple[Path, ...],
    as_json: bool,
    **values: Any,
) -> None:
    """Price a first-stage plan, on all scenarios or on a sample.

    FILE is a saved solution, a JSON object of names and values, or a CSV of name,value lines. Here the
    default --seed is 1, so that a sample differs from the one that `dba solve` draws by default. With
    another table of --scenarios, this is an out-of-sample test.
    """
    import dba_cli
    from dba_cli.instances import input_files

    options.check_reports(
        reports, [], [*input_files(instance, options.reading(values)), *filter(None, (file, against))]
    )
    with options.study(values) as keywords:
        study = dba_cli.evaluate(instance, file, against=against, cvar=alpha, **keywords)
    for path in reports:
        dba_cli.report(study, path)
    report = dict(study)
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_evaluation

        show_evaluation(report)
    sys.exit(report["status"].exit_code or (report["against"] or report)["status"].exit_code)
