import sys
from typing import Any

import click

from dba_cli.commands import options

TIGHT = 1e-8  # EVPI and VSS are small differences of large numbers


@click.command()
@options.instance_argument
@options.shared(*options.SOLVING, *options.READING, without=(*options.RISK, "relaxation"))
@options.json_flag
def analyze(instance: tuple[str, ...], as_json: bool, **values: Any) -> None:
    """Report EVPI, VSS and the spread of cost over the scenarios.

    Solves the recourse, wait-and-see and expected-value problems, and prices the expected-value plan,
    each with --tol 1e-8 by default.
    """
    from dba_cli.analysis import uncertainty
    from dba_cli.instances import load

    with options.solver(options.solving(values, tol=TIGHT)) as solve:
        report = uncertainty.analyze(load(instance, options.reading(values)), solve)
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_analysis

        show_analysis(report)
    sys.exit(report["status"].exit_code)
