"""Which strategy solves M ȳ = h, and why."""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import usable_memory
from dba_cli.formats.problem import Stage
from dba_cli.solver.linsys.factor import DENSE_SHARE, SMALL_ORDER, has_long_columns
from dba_cli.solver.linsys.layout import Layout, layout_of
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled

CHOLESKY_BELOW = 5_000  # the thresholds on m̄ of section 7.2
SMW_BELOW = 50_000
DENSE_G_LIMIT = 10_000  # linking columns
FUSED_ORDER = 12  # of a PSD cone; a larger one is projected faster on its own than in lanes
HEAVY_ORDER = 150  # blocks past this many rows, …
HEAVY_NEIGHBOURS = 30  # … each of which meets this many others in B̄B̄*, get a nearly dense factor


class Choice(NamedTuple):
    name: str
    reason: str


def heavy_fill(scaled: Scaled) -> bool:
    """Say whether the factors of the B̄ᵢB̄ᵢ* will be large and dense, even without a few long columns."""
    return any(
        group.m > HEAVY_ORDER
        and (np.bincount(group.matrix.columns).astype(float) ** 2).sum() > HEAVY_NEIGHBOURS * group.m
        and not has_long_columns(group.matrix.columns, group.m)
        for group in scaled.problem.groups
    )


def is_fusable(model: Model) -> bool:
    """Say whether one compiled pass can take the sweep's steps: with boxes, small cones, or else a diagonal Q."""

    def fits(group: Stage) -> bool:
        small = all(cone.kind != "psd" or cone.order <= FUSED_ORDER for cone in group.cones)
        return (
            small
            and group.term is None
            and group.diagonal_quadratic
            and not (group.cones and group.has_theta)
        )

    return model.settings.halpern and all(map(fits, model.problem.groups))


def _paper(identical: bool, rows: int) -> Choice:
    if identical:
        return Choice("shared", "all blocks have the same B and B̄")
    if rows < CHOLESKY_BELOW:
        return Choice("cholesky", f"m̄ < {CHOLESKY_BELOW:,}")
    if rows < SMW_BELOW:
        return Choice("smw", f"{CHOLESKY_BELOW:,} ≤ m̄ < {SMW_BELOW:,}")
    return Choice("smw-diagonal", f"m̄ ≥ {SMW_BELOW:,}")


def _auto(model: Model, paper: Choice) -> Choice:
    """The departures from the paper's rule are measured in docs/benchmarks.md."""
    scaled, layout, linking = model.scaled, layout_of(model), len(model.scaled.linking)
    small = scaled.rows < CHOLESKY_BELOW and model.comm.shard.size == 1
    heavy = scaled.stacked and heavy_fill(scaled)
    if small and linking >= scaled.rows and len(scaled.second.data.coupling.rows) > scaled.rows**2 / 2:
        return Choice("cholesky", f"m̄ < {CHOLESKY_BELOW:,}, and M has fewer entries than B")
    if not heavy and layout.prefers_whole:
        entries = layout.whole.supernodes.entries
        reason = f"one sparse factor of {entries:,.0f} entries beats a Schur complement of order {linking:,}"
        return Choice("whole", reason)
    fused = is_fusable(model)
    if linking > DENSE_G_LIMIT and (heavy or not fused or layout.border.widest > DENSE_G_LIMIT):
        if small:
            return Choice("cholesky", f"m̄ < {CHOLESKY_BELOW:,}, and G would have order {linking:,}")
        return Choice("pcg", f"G would have order {linking:,}")
    if paper.name == "cholesky" and linking >= scaled.rows and small:
        return paper
    if heavy:
        return Choice("smw-diagonal", "the blocks differ and their factors would be dense")
    if paper.name not in ("shared", "smw"):
        paper = Choice("smw", f"G has order {linking:,} only, so the exact SMW formula beats {paper.name}")
    sparse = (
        fused and linking > SMALL_ORDER and len(layout.border.triangle.column) < DENSE_SHARE * linking**2 / 2
    )
    return Choice(paper.name, paper.reason + "; G is sparse" * sparse + _apart(layout))


def _apart(layout: Layout) -> str:
    count = len(layout.block.long)
    return f"; {count:,} long columns would fill B̄B̄*, so they stay apart" if count else ""


def choose(model: Model) -> Choice:
    scaled, asked = model.scaled, model.settings.strategy
    identical = not scaled.stacked and scaled.second.data.shares_matrices
    paper = _paper(identical, scaled.rows)
    choice = (
        _auto(model, paper) if asked == "auto" else paper if asked == "paper" else Choice(asked, "as asked")
    )
    if choice.name == "shared" and not identical:
        raise InputError("strategy shared needs the same B and B̄ in all blocks", remedy="Use --strategy smw.")
    if choice.name == "cholesky":
        if scaled.comm.shard.size > 1:
            raise InputError(
                "strategy cholesky factors all scenarios together, so it cannot be split across ranks",
                remedy="Use --strategy auto, or run without mpiexec.",
            )
        groups = scaled.problem.groups
        coupled = sum(group.count * len(np.unique(group.coupling.rows)) for group in groups)
        if 64 * coupled**2 > usable_memory():
            raise InputError(
                f"strategy cholesky needs a dense matrix of order {coupled:,}, which does not fit in memory",
                remedy="Use --strategy auto.",
            )
    return choice
