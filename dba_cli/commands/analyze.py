import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError

TIGHT = 1e-8  # EVPI and VSS are small differences of large numbers


@click.command()
@options.instance_argument
@click.option("--cvar", "alpha", type=float, metavar="ALPHA", help="Trace the frontier of mean against CVaR.")
@click.option(
    "--plot", type=options.FILE, is_flag=False, flag_value="frontier.png", help="Draw that frontier."
)
@options.shared(*options.SOLVING, *options.READING, without=(*options.RISK, "relaxation"))
@options.json_flag
def analyze(
    instance: tuple[str, ...], alpha: float | None, plot: Path | None, as_json: bool, **values: Any
) -> None:
    """Report EVPI, VSS and the spread of cost over the scenarios.

    Solves the recourse, wait-and-see and expected-value problems, and prices the expected-value plan,
    each with --tol 1e-8 by default.
    """
    from dba_cli.analysis import uncertainty
    from dba_cli.analysis.risk import mean_cvar
    from dba_cli.instances import input_files, load
    from dba_cli.reporters import plots
    from dba_cli.saving import check_outputs

    options.reading({"cvar": alpha})
    reading = options.reading(values)
    if plot and alpha is None:
        raise InputError("--plot draws the frontier, so it needs --cvar ALPHA")
    if plot:
        plots.check(plot)
        check_outputs([plot], input_files(instance, reading))
    problem = load(instance, reading)
    if alpha is not None:
        mean_cvar(problem, alpha, 0.0)  # refuses what it cannot take, before any solve
    with options.solver(options.solving(values, tol=TIGHT)) as solve:
        report = uncertainty.analyze(problem, solve, alpha)
    if plot and report["frontier"]:
        plots.frontier(report, plot)
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_analysis

        show_analysis(report)
    sys.exit(report["status"].exit_code)
