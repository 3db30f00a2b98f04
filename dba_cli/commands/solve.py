import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dba_cli import launcher
from dba_cli.commands import options
from dba_cli.commands.deferring import defer_unused_numpy
from dba_cli.commands.options import FILE
from dba_cli.formats.errors import InputError
from dba_cli.reporters.errors import complain

if TYPE_CHECKING:
    from dba_cli.solver.parallel.communicator import Communicator


@click.command()
@options.instance_argument
@options.shared(*options.SOLVING, *options.READING)
@click.option("--solution", type=FILE, multiple=True, help="Save the answer: .json, .csv, or else binary.")
@click.option("--warm-start", type=FILE, help="Start from a saved answer.")
@click.option(
    "--checkpoint", type=FILE, help="Save the best point now and then, and resume from it if it exists."
)
@click.option(
    "--checkpoint-interval", type=click.FloatRange(0), default=30.0, metavar="SECONDS", help="Default 30."
)
@click.option("--trace", type=FILE, help="Write the iteration log as CSV.")
@click.option(
    "--plot", type=FILE, is_flag=False, flag_value="residuals.png", help="Draw the residuals by iteration."
)
@click.option("--quiet", "-q", is_flag=True, help="Only the status, the objective and warnings.")
@options.json_flag
def solve(**values: Any) -> None:
    """Solve an instance and print its KKT and gap table.

    INSTANCE is an .smps index, a stem, one or all three SMPS files, a UflLib file, a native file, or a name
    from `dba datasets`. Exit codes: 0 optimal, 1 stopped early, 2 bad input, 3 infeasible or unbounded.
    """
    defer_unused_numpy()
    if launcher.size() == 1:
        from dba_cli.solver.parallel.communicator import SERIAL

        sys.exit(_solve(SERIAL, **values))
    from dba_cli.solver.parallel.mpi import MpiCommunicator

    comm = MpiCommunicator()
    try:
        code = _solve(comm, **values)
        comm.any(False)  # the others wait here for rank 0, which may yet fail to write
    except BaseException as error:
        code = 2 if isinstance(error, InputError | MemoryError) else 1
        everyone = comm.all_failed()
        if comm.shard.rank == 0 or not everyone:
            complain(error if code == 2 else RuntimeError(f"rank {comm.shard.rank} failed: {error!r}"))
        if not everyone:
            comm.abort(code)
    sys.exit(code)


def _solve(
    comm: "Communicator",
    instance: tuple[str, ...],
    solution: tuple[Path, ...],
    warm_start: Path | None,
    checkpoint: Path | None,
    checkpoint_interval: float,
    trace: Path | None,
    plot: Path | None,
    quiet: bool,
    as_json: bool,
    **values: Any,
) -> int:
    settings, reading, leader = options.solving(values), options.reading(values), comm.shard.rank == 0
    from dba_cli import api, instances
    from dba_cli.saving import Saver
    from dba_cli.solver.log import Hooks

    began = time.perf_counter()
    saver = Saver(instance, reading, comm)
    saver.check([*solution, checkpoint, trace, plot], checkpoint)
    if plot:
        from dba_cli.reporters import plots

        plots.check(plot)
    problem = instances.load(instance, reading, comm.shard)
    start, notes = saver.start(problem, warm_start, checkpoint)
    read = time.perf_counter() - began

    hooks, report = Hooks(checkpoint_seconds=checkpoint_interval), None
    if checkpoint:
        hooks.checkpoint = lambda point, sigma: saver.save(
            [checkpoint], problem, point, "interrupted", None, sigma
        )
    if leader and not (quiet or as_json):
        from dba_cli.reporters.console import SolveReport

        report = SolveReport(problem, settings, reading, notes)
        hooks.started, hooks.progress = report.started, report.progress
    if leader and not quiet:
        options.announce_compiling()
    with options.stop_on_signals(hooks.stop):
        try:
            result = api.run(problem, settings, start, hooks, comm)
        finally:
            if report:
                report.stop_progress()
        result.seconds |= {"read": read, "total": time.perf_counter() - began}
        if result.certificate and solution:
            result.warnings.append(f"no solution is saved, since the problem is {result.status}")
        try:
            if not result.certificate:
                paths = [*solution, *filter(None, [checkpoint])]
                saver.save(paths, problem, result.point, result.status, result.objective, result.sigma)
            if leader and trace:
                from dba_cli.reporters.tables import write_trace

                write_trace(result.trace, trace)
            if leader and plot:
                plots.residuals(result, settings.tol, plot)
        finally:  # an answer that cannot be saved is still shown
            if report:
                report.finished(result)
            elif leader and as_json:
                options.print_json(result.to_dict())
            elif leader:
                _print_briefly(result)
    return result.status.exit_code


def _print_briefly(result: Any) -> None:
    from dba_cli.formats.errors import printable

    for warning in result.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
    click.echo(result.status if result.objective is None else f"{result.status} {result.objective:.10g}")
