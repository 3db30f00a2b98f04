import sys
from pathlib import Path
from typing import Any

import click

from dba_cli.commands import options


@click.command()
@options.instance_argument
@click.option(
    "--vary", required=True, metavar="ENTRY=FROM:TO:COUNT", help="Or ENTRY=A,B,C. ENTRY is as for --set."
)
@click.option("--csv", "table", type=options.FILE, help="Write a row for each value, with the whole plan.")
@click.option("--plot", type=options.FILE, is_flag=False, flag_value="sweep.png", help="Draw the objective.")
@options.shared(*options.SOLVING, *options.READING)
@options.report_option
@options.json_flag
def sweep(
    instance: tuple[str, ...],
    vary: str,
    table: Path | None,
    plot: Path | None,
    reports: tuple[Path, ...],
    as_json: bool,
    **values: Any,
) -> None:
    """Solve for several values of one number, such as a cap or a price.

    Each solve starts from the one before, and --time-limit holds for each. A value without a plan is a row that
    says so. Ctrl-C keeps the finished rows.

    Exit codes: 0 every value has a verdict, 1 stopped early, 2 bad input.
    """
    import dba_cli
    from dba_cli.instances import input_files
    from dba_cli.reporters import plots, sweeps
    from dba_cli.sweeping import parse_vary

    entry, numbers = parse_vary(vary)
    if plot:
        plots.check(plot)
    options.check_reports(reports, [table, plot], input_files(instance, options.reading(values)))
    with options.study(values) as keywords, sweeps.progress_bar(entry, len(numbers)) as advance:
        study = dba_cli.sweep(instance, entry, numbers, progress=advance, **keywords)
    try:
        for path in reports:
            dba_cli.report(study, path)
        if table:
            sweeps.write_csv(study, table)
        if plot:
            plots.sweep(study, plot)
    finally:  # Rows that cannot be saved are still shown.
        if as_json:
            options.print_json(study.to_dict())
        else:
            sweeps.show(study)
    sys.exit(study.status.exit_code)
