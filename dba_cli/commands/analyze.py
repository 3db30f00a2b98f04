import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError


@click.command()
@options.instance_argument
@click.option("--cvar", "alpha", type=float, metavar="ALPHA", help="Trace the frontier of mean against CVaR.")
@click.option(
    "--plot", type=options.FILE, is_flag=False, flag_value="frontier.png", help="Draw that frontier."
)
@options.shared(*options.SOLVING, *options.READING, without=(*options.RISK, "relaxation"))
@options.report_option
@options.json_flag
def analyze(
    instance: tuple[str, ...],
    alpha: float | None,
    plot: Path | None,
    reports: tuple[Path, ...],
    as_json: bool,
    **values: Any,
) -> None:
    """Report EVPI, VSS and the spread of cost over the scenarios.

    Solves the recourse, wait-and-see and expected-value problems, and prices the expected-value plan,
    each with --tol 1e-8 by default.
    """
    import dba_cli
    from dba_cli.instances import input_files
    from dba_cli.reporters import plots

    if plot and alpha is None:
        raise InputError("--plot draws the frontier, so it needs --cvar ALPHA")
    if plot:
        plots.check(plot)
    options.check_reports(reports, [plot], input_files(instance, options.reading(values)))
    with options.study(values) as keywords:
        study = dba_cli.analyze(instance, cvar=alpha, **keywords)
    for path in reports:
        dba_cli.report(study, path)
    report = dict(study)
    if plot and report["frontier"]:
        plots.frontier(report, plot)
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_analysis

        show_analysis(report)
    sys.exit(report["status"].exit_code)
