"""The command line. Commands import their heavy modules only when they run."""

import atexit
import gc
from importlib import import_module
from typing import Any

import click

from dba_cli import __version__
from dba_cli.commands.process import ending_cleanly, guarded_output
from dba_cli.formats import internals, launcher, machine
from dba_cli.formats.errors import InputError
from dba_cli.reporters.errors import complain

_COMMANDS = (
    "solve", "info", "verify", "analyze", "evaluate", "saa", "sweep", "export", "generate", "datasets", "fetch",
    "batch", "bench", "table",
)  # fmt: skip


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{name}"), name) if name in _COMMANDS else None

    def main(self, *arguments: Any, **keywords: Any) -> Any:
        with guarded_output():
            return super().main(*arguments, **keywords)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with ending_cleanly():
                return super().invoke(ctx)
        except (InputError, MemoryError) as error:
            if launcher.rank() == 0:
                complain(error)
            ctx.exit(2)
        except click.UsageError:
            if launcher.rank():
                ctx.exit(2)
            raise


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="dba", message="%(prog)s %(version)s")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Solve dual block-angular convex programs: stochastic LPs, QPs and conic programs, and facility location.

    Try: dba solve farmer
    """
    # Collecting among the objects of the imports, at the start and at the exit, would be a fifth of a small run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    internals.tune_memory(machine.address_space_is_limited())
    if launcher.size() > 1 and ctx.invoked_subcommand != "solve":
        raise InputError(
            f"dba {ctx.invoked_subcommand} does not split across ranks",
            remedy=f"Run it without mpiexec. {launcher.OVERRIDE}",
        )
