"""Options that several commands share, and the objects that are made from them."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from dba_cli import read_options
from dba_cli.commands.process import stop_on_signals
from dba_cli.read_options import ReadOptions
from dba_cli.result import finite
from dba_cli.solver import settings
from dba_cli.solver.settings import Settings

Command = TypeVar("Command", bound=Callable[..., Any])
FILE = click.Path(path_type=Path, readable=False)
_CHOICES = read_options.CHOICES | settings.CHOICES

# Options default to None, so that the dataclasses hold the only defaults. Each is (type, metavar, help).
_SHARED: dict[str, tuple[Any, str | None, str]] = {
    "quad": (float, "W", "Add (W/2)‖x‖² to the objective."),
    "quad_style": (
        None,
        None,
        "expected (default) weights it by probability; paper does not, and covers slacks.",
    ),
    "sample": (int, "N", "Draw N scenarios instead of listing all."),
    "seed": (int, "S", "Seed of the sample. Default 0."),
    "sampling": (None, None, "How to draw. Default monte-carlo."),
    "normalize": (
        bool,
        None,
        "Rescale probabilities to total 1, or take them as written. By default, rounded ones are rescaled.",
    ),
    "sense": (None, None, "Minimise or maximise, whatever an SMPS core says."),
    "inherit": (None, None, "Where a scenario gets the entries that it omits. Default parent."),
    "integer": (
        bool,
        None,
        "Keep or drop integrality. It is kept by default, except in UflLib files.",
    ),
    "mip_gap": (float, "GAP", f"Between the best integer plan and the bound. Default {Settings.mip_gap:g}."),
    "integer_engine": (None, None, "The route to an integer optimum. Default auto, which may run both."),
    "sigma": (float, "S", "The sweep's first penalty σ, on the scaled problem. Default 1."),
    "fixed_sigma": (bool, None, "Never change σ."),
    "tau": (
        float,
        "T",
        "The step of the multipliers. Default 1.618 with --plain, and 1.9 with --method alm.",
    ),
    "first_stage": (
        list,
        "PATTERN",
        "The first-stage columns of a model or a folder, with * and ?, or @FILE with a name on each line. Repeat it.",
    ),
    "scenarios": (str, "TABLE", "CSV or xlsx, with a row for each scenario of the model."),
    "set": (
        list,
        "ENTRY=VALUE",
        "Change rhs:ROW, cost:COLUMN, lower:, upper: or coef:ROW:COLUMN. Repeat it.",
    ),
    "reader": (None, None, "Which SMPS reader. Default own."),
    "relaxation": (None, None, "Of facility location. Default dnn; lp gives the same bound faster."),
    "cvar": (float, "ALPHA", "Optimise (1 − W)·mean + W·CVaR, the mean of the worst 1 − ALPHA."),
    "risk_weight": (float, "W", "The weight of CVaR, from 0 to 1. Default 0.5."),
    "tol": (float, "TOL", f"On each row and dual equation. Default {Settings.tol:g}, unless stated above."),
    "gap_tol": (float, "TOL", "On the duality gap. Default 10 × tol."),
    "stop": (None, None, "The stopping test. Default strict; paper is its section 7.1 and nothing more."),
    "max_iter": (int, "K", f"Stop after K iterations. Default {Settings.max_iter:,}."),
    "time_limit": (float, "SECONDS", "Stop a solve after this time, reading included."),
    "threads": (int, "T", "Default: all cores."),
    "method": (None, None, "Default admm."),
    "strategy": (None, None, "How M ȳ = h is solved. Default auto."),
    "plain": (bool, None, "The paper's iteration: τ = 1.618, no Halpern step, no finishing phase."),
    "presolve": (None, None, "Remove rows and columns that are not needed. Default auto."),
    "finish": (None, None, "Hand over to the finishing phase. Default auto."),
    "exact": (None, None, "Prove the objective in rational arithmetic. Default auto: if small or suspect."),
    "vertex": (None, None, "End an LP at a basic solution. Default auto: if that at most doubles the time."),
    "beside": (
        None,
        None,
        "Let HiGHS's simplex method run beside dba on an LP without alike blocks. Default auto.",
    ),
    "newton": (None, None, "The semismooth Newton step for (z, y). Default auto."),
    "block_term": (None, None, "The J̄ of strategy block-diagonal. Default pairwise."),
    "first_stage_term": (None, None, "diagonal is J = λmax I − AA*. Default auto."),
}
READING = tuple(field.name for field in fields(ReadOptions))
SOLVING = tuple(field.name for field in fields(Settings) if field.repr)
RISK = ("cvar", "risk_weight")


def shared(*names: str, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for name in reversed([name for name in names if name not in without]):
            kind, metavar, text = _SHARED[name]
            details: dict[str, Any] = {"is_flag": True} if kind is bool else {"metavar": metavar}
            if kind is list:
                details["multiple"] = True
            elif kind is not bool:
                details["type"] = kind or click.Choice(_CHOICES[name])
            flag = f"--{name.replace('_', '-')}"
            flag += f"/{read_options.NEGATIONS[name]}" if name in read_options.NEGATIONS else ""
            command = click.option(flag, default=None, help=text, **details)(command)
        return command

    return decorate


def _complete(ctx: click.Context, param: click.Parameter, typed: str) -> list[Any]:
    from click.shell_completion import CompletionItem

    from dba_cli import catalogue

    known = [
        name for name in (*catalogue.samples(), *catalogue.instances()) if typed and name.startswith(typed)
    ]
    return known if known and not any(Path().glob(f"{typed}*")) else [CompletionItem(typed, type="file")]


instance_argument = click.argument("instance", nargs=-1, required=True, shell_complete=_complete)
report_option = click.option(
    "--report",
    "reports",
    type=FILE,
    multiple=True,
    help="Write the plan, its costs, the worst scenarios and the prices: .xlsx or .html.",
)
json_flag = click.option(
    "--json", "as_json", is_flag=True, help="One JSON object on stdout, and nothing else."
)


def given(values: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: values[name] for name in names if values.get(name) not in (None, ())}


def reading(values: dict[str, Any], **defaults: Any) -> ReadOptions:
    return ReadOptions(**(defaults | given(values, READING)))


def solving(values: dict[str, Any], **defaults: Any) -> Settings:
    return Settings(**(defaults | given(values, SOLVING)))


def warn(text: str) -> None:
    click.echo(f"warning: {text}", err=True)


def print_json(data: Any) -> None:
    click.echo(json.dumps(finite(data), indent=2))


def announce_compiling() -> None:
    from dba_cli.solver.kernels import progress

    progress.listeners[:] = [lambda text: click.echo(text, err=True)]


def compile_before_timing() -> None:
    """In a checkout, the first row of a table would pay for what a wheel's user never does."""
    from dba_cli.solver.kernels.workshop import compile_all

    announce_compiling()
    compile_all()


@contextmanager
def study(values: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The keywords for `analyze`, `evaluate` or `saa`. Meanwhile a signal stops the study."""
    stop = threading.Event()
    announce_compiling()
    with stop_on_signals(stop):
        yield given(values, READING + SOLVING) | {"interrupt": stop}


def check_reports(paths: tuple[Path, ...], others: list[Path | None], inputs: list[Path]) -> None:
    from dba_cli.overwriting import check_outputs
    from dba_cli.reporters.report import check

    for path in paths:
        check(path)
    check_outputs([*paths, *filter(None, others)], inputs)
