import sys
from typing import Any

import click

from dba_cli.commands import options


@click.command()
@options.instance_argument
@click.option(
    "--sample", type=click.IntRange(1), required=True, metavar="N", help="Scenarios in each sample."
)
@click.option("--replications", type=click.IntRange(2), default=10, metavar="M", help="Default 10.")
@click.option(
    "--evaluation-sample",
    type=click.IntRange(1),
    metavar="N",
    help="To price the plan. Default: as --sample, at least 1,000.",
)
@click.option(
    "--confidence", type=click.FloatRange(0.5, 1, max_open=True), default=0.95, help="Default 0.95."
)
@options.shared(
    *options.SOLVING, *options.READING, without=(*options.RISK, "sample", "relaxation", "quad_style")
)
@options.json_flag
def saa(
    instance: tuple[str, ...],
    replications: int,
    evaluation_sample: int | None,
    confidence: float,
    as_json: bool,
    **values: Any,
) -> None:
    """Bound the true optimum statistically, from repeated samples."""
    import dba_cli

    with options.study(values) as keywords:
        sizes: dict[str, Any] = {"replications": replications, "evaluation_sample": evaluation_sample}
        report = dict(dba_cli.saa(instance, confidence=confidence, **sizes, **keywords))
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_bounds

        show_bounds(report)
    sys.exit(report["status"].exit_code)
