"""Pictures, through the optional matplotlib."""

from collections import defaultdict
from collections.abc import Mapping
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError, printable
from dba_cli.formats.flat.origin import FlatOrigin
from dba_cli.reporters.screen import structure_text
from dba_cli.result import Result

PIXELS = 400  # of a matrix, each way
_KINDS = (".png", ".pdf", ".svg")


def check(path: Path) -> None:
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"a plot must end in {', '.join(_KINDS)}", path)
    if find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib", remedy='Run pip install ".[plot]" in the checkout.')


def _figure(panels: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6 * panels + 1, 4), dpi=120, layout="constrained")
    return figure, figure.subplots(1, panels)


def _literal(text: str) -> str:
    return printable(text).replace("$", r"\$")


def _save(figure: Any, path: Path) -> None:
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])


def residuals(result: Result, tolerance: float, path: Path) -> None:
    figure, axes = _figure(1)
    trace = result.trace
    for key, label in (("primal", "primal residual"), ("dual", "dual residual"), ("gap", "gap")):
        axes.semilogy(
            [p.iteration for p in trace], [max(getattr(p, key), 1e-16) for p in trace], ".-", label=label
        )
    axes.axhline(tolerance, color="grey", linestyle=":", label="tolerance on η")
    shaded = False
    for before, after in pairwise(trace):
        if before.phase == after.phase == "diagnosis":
            axes.axvspan(
                before.iteration, after.iteration, color="0.9", label=None if shaded else "diagnosis"
            )
            shaded = True
        elif before.phase != after.phase and "diagnosis" not in (before.phase, after.phase):
            axes.axvline(before.iteration, color="grey", linestyle="--", label=f"{after.phase} starts")
    axes.set(xlabel="iteration", title=_literal(f"{result.instance}: {result.status}"))
    axes.legend()
    _save(figure, path)


def matrix(blocks: FlatOrigin, path: Path) -> None:
    """The entries with the rows and columns in the order of their blocks, the first stage's first."""
    (figure, axes), A, places = _figure(1), blocks.model.program.A.tocoo(), []
    pixels = [min(max(size, 1), PIXELS) for size in A.shape]
    for block, lines, count in zip((blocks.block_of_row, blocks.block_of_column), (A.row, A.col), pixels):
        # A first stage of a few lines among millions would be thinner than a pixel.
        first, rank = np.count_nonzero(block == 0), np.argsort(np.argsort(block, kind="stable"))
        shown = max(first * count / max(len(block), 1), min(first, count / 50))
        places.append(
            np.interp(rank + 0.5, np.array([0, first, len(block)]), np.array([0, shown, count]))
            .astype(int)[lines]
            .clip(0, count - 1)
        )
    picture = np.ones((*pixels, 3))
    linking = blocks.first[A.col]
    picture[places[0][~linking], places[1][~linking]] = 0.12, 0.35, 0.6
    picture[places[0][linking], places[1][linking]] = 0.85, 0.4, 0.05
    axes.imshow(picture, aspect="auto", interpolation="nearest")
    axes.set(
        xticks=[],
        yticks=[],
        ylabel=f"{A.shape[0]:,} rows",
        xlabel=f"{A.shape[1]:,} columns, with the first stage in orange",
    )
    axes.set_title(
        _literal(f"{blocks.model.name}: {structure_text(blocks.structure)}"), fontsize="medium", wrap=True
    )
    _save(figure, path)


def results(rows: list[dict[str, Any]], path: Path) -> None:
    """Time against N, and Dolan and Moré's performance profile. Only optimal rows have a time."""
    figure, (scaling, profile) = _figure(2)
    solved: dict[str, list[dict[str, Any]]] = defaultdict(list)
    best: dict[tuple[str, str], float] = {}
    if any(row["status"] == "outrun" for row in rows):  # a race knows only its winner's time
        winners = [row for row in rows if row.get("solver", "dba") == "dba" or row["speedup"] == 1]
        rows = [
            row if row.get("solver", "dba") == "dba" else row | {"solver": "fastest peer"} for row in winners
        ]
    for row in rows:
        own, key = solved[row.get("solver") or row["method"]], (row["source"], row["options"])
        best.setdefault(key, float("inf"))
        if row["status"] == "optimal" and row["time"]:
            own.append(row)
            best[key] = min(best[key], row["time"])
    ratios = {
        name: sorted(r["time"] / best[r["source"], r["options"]] for r in own) for name, own in solved.items()
    }
    end = 2 * max((ratio for own in ratios.values() for ratio in own), default=1.0)
    for name, own in solved.items():
        scaling.plot([row["N"] for row in own], [row["time"] for row in own], "o", label=_literal(name))
        shares = [k / len(best) for k in range(len(own) + 1)]
        profile.step([1, *ratios[name], end], [*shares, shares[-1]], where="post", label=_literal(name))
    if any(solved.values()):
        scaling.set(xscale="log", yscale="log")
        profile.legend()
    scaling.set(xlabel="scenarios N", ylabel="seconds", title="Time against N")
    profile.set(
        xscale="log",
        xlabel="times the fastest",
        ylabel="share of instances solved",
        ylim=(-0.02, 1.02),
        title="Performance profile",
    )
    _save(figure, path)


def frontier(report: dict[str, Any], path: Path) -> None:
    (figure, axes), points = _figure(1), report["frontier"]
    means, risks = ([point[key] for point in points] for key in ("mean", "cvar"))
    axes.plot(risks, means, "o-")
    apart = (max(risks) - min(risks)) / 30
    for k, point in enumerate(points):
        if not k or abs(risks[k] - risks[k - 1]) > apart:
            axes.annotate(
                f"W = {point['weight']:g}", (risks[k], means[k]), (5, 5), textcoords="offset points"
            )
    tail = f"CVaR: the mean of the worst {100 * (1 - points[0]['alpha']):g}%"
    axes.set(xlabel=tail, ylabel="mean", title=_literal(f"{report['instance']}: mean against risk"))
    axes.margins(0.12)
    _save(figure, path)


def sweep(study: Mapping[str, Any], path: Path) -> None:
    (figure, axes), rows = _figure(1), study["rows"]
    axes.plot([row["value"] for row in rows], np.array([row["objective"] for row in rows], float), "o-")
    for k, row in enumerate(own for own in rows if own["objective"] is None):
        axes.axvline(row["value"], color="0.8", linestyle=":", label=None if k else "no plan")
        axes.legend()
    axes.set(xlabel=_literal(study["entry"]), ylabel="objective", title=_literal(study["instance"]))
    _save(figure, path)
