import math
import sys
from dataclasses import replace
from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError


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
    from dba_cli.analysis.saa import saa as estimate
    from dba_cli.instances import make_problem, open_instance

    reading = options.reading(values)
    if math.isnan(confidence):
        raise InputError("--confidence must be a number")
    source, size = open_instance(instance, reading), values["sample"]

    def draw(count: int, seed: int) -> Any:
        return make_problem(source, replace(reading, sample=count, seed=seed))

    with options.solver(options.solving(values)) as solve:
        report = estimate(
            draw, solve, size, replications, evaluation_sample or max(size, 1000), confidence, reading.seed
        )
    report["sampling"] = reading.sampling
    if as_json:
        options.print_json(report)
    else:
        from dba_cli.reporters.studies import show_bounds

        show_bounds(report)
    sys.exit(report["status"].exit_code)
