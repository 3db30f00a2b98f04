import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dba_cli
from dba_cli.commands import options
from dba_cli.commands.options import FILE
from dba_cli.commands.process import stop_on_signals
from dba_cli.formats import launcher
from dba_cli.formats.errors import InputError, printable
from dba_cli.formats.internals import defer_unused_numpy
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
@options.report_option
@options.json_flag
def solve(**values: Any) -> None:
    """Solve an instance and print its KKT and gap table.

    INSTANCE is a model as an MPS, LP, SDPA or CBF file, whose blocks are found; an .smps index, a stem, or one
    or all three SMPS files; a model with --first-stage and --scenarios; a folder of models; a UflLib file; a
    native file; or a name from `dba datasets`.

    Exit codes: 0 optimal, 1 stopped early, 2 bad input, 3 infeasible or unbounded.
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
    reports: tuple[Path, ...],
    quiet: bool,
    as_json: bool,
    **values: Any,
) -> int:
    settings, reading, leader = options.solving(values), options.reading(values), comm.shard.rank == 0
    from dba_cli import instances, solving
    from dba_cli.result import Result
    from dba_cli.saving import Saver
    from dba_cli.solver.log import Hooks
    from dba_cli.solver.parallel.watchdog import exit_at_once, watched
    from dba_cli.solver.result import Status

    hooks = Hooks(checkpoint_seconds=checkpoint_interval, ends_process=True)
    saver = Saver(instance, reading, comm)
    report = None
    saver.check([*solution, *reports, checkpoint, trace, plot], checkpoint)
    if reports:
        if comm.shard.size > 1:
            raise InputError("--report needs all scenarios in one process", remedy="Run without mpiexec.")
        options.check_reports(reports, [], [])
    if plot:
        from dba_cli.reporters import plots

        plots.check(plot)
    if leader and not (quiet or as_json):
        from dba_cli.reporters.console import SolveReport

        report = SolveReport(settings, reading)
        hooks.started, hooks.phase, hooks.progress = report.started, report.phase, report.progress
    if leader and not quiet:
        options.announce_compiling()

    def read() -> Any:
        held = solution or reports or not settings.may_stream
        streams: instances.Streams = "never" if held else "if needed" if checkpoint else "if large"
        model = instances.open_instance(instance, reading)
        source = instances.make_source(model, reading, comm.shard, streams)
        if solution or checkpoint:
            from dba_cli.fingerprint import fingerprint

            saver.fingerprint = fingerprint(model, reading, source.problem.is_integer)
        return source, *saver.start(source.problem, warm_start, checkpoint)

    def save(paths: list[Path], point: Any, sigma: float, **facts: Any) -> None:
        saver.save(
            paths,
            loaded[0].problem,
            point,
            {"status": "interrupted", "objective": None, "sigma": float(sigma)} | facts,
        )

    def save_checkpoint(point: Any, sigma: float, **facts: Any) -> None:
        try:
            save([checkpoint] if checkpoint else [], point, sigma, **facts)
        except InputError as error:
            if not failures:
                failures.append(f"the checkpoint {checkpoint} was not saved: {error.cause}")
                click.echo(f"warning: {printable(failures[0])}; the solve goes on", err=True)

    failures: list[str] = []
    if checkpoint:
        hooks.checkpoint = save_checkpoint
    with stop_on_signals(hooks.stop):
        with report or nullcontext():
            loaded: Any = (
                watched(read, partial(hooks.cut_short, settings), grace=0, may_abandon=True)
                if comm.shard.size == 1
                else read()
            )
            seconds = {"read": time.perf_counter() - hooks.began}
            if loaded is None:
                result = Result.unsolved(
                    instance[0], hooks.cut_short(settings) or Status.INTERRUPTED, settings.method
                )
            else:
                if report:
                    report.was_read(loaded[0].problem, loaded[2])
                result = solving.run(loaded[0], settings, loaded[1], hooks, comm)
        result.seconds |= seconds | {"total": time.perf_counter() - hooks.began}
        exit_at_once(result.status.exit_code)
        if result.objective is None and solution:
            why = (
                f"the problem is {result.status}"
                if result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
                else "the run stopped before its first point"
            )
            result.warnings.append(f"no solution is saved, since {why}")
        result.warnings += [
            f"{path.name} is a NumPy archive, for dba to read again; for a workbook or a page, use --report"
            for path in solution
            if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".html", ".htm")
        ]
        try:
            if result.objective is not None:
                facts: dict[str, Any] = {"status": str(result.status), "objective": result.objective}
                facts |= {key: value for key in ("integer", "risk") if (value := getattr(result, key))}
                save_checkpoint(result.point, result.sigma, **facts)
                result.warnings += failures * as_json
                save(list(solution), result.point, result.sigma, **facts)
            for path in reports:
                dba_cli.report(result, path)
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
    for warning in result.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
    click.echo(result.status if result.objective is None else f"{result.status} {result.objective:.10g}")
