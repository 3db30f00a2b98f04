"""Which limits are worth relaxing: the inequalities and bounds that have a price, by how much money rests on each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.problem import Problem
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.varying import Floats
from dba_cli.result import Result

SHOWN = 10
SLIGHT = 1e-6  # of the objective; a limit on which less rests is not listed


class Limit(NamedTuple):
    name: str
    rises: bool  # whether it is relaxed by raising it
    level: float
    gain: float  # for each unit


def _limits(
    names: Sequence[str], price: Floats, lower: Floats, upper: Floats, least: float, kind: str = ""
) -> list[Limit]:
    """`price` is the change of a minimised cost when the binding end rises."""
    level = np.where(price < 0, upper, lower)
    stake = np.abs(np.where(np.isfinite(level) & (lower < upper), level, 0.0) * np.nan_to_num(price))
    order = np.argsort(-stake, kind="stable")[: min(SHOWN, np.count_nonzero(stake > least))].tolist()
    return [Limit(kind + names[k], bool(price[k] < 0), float(level[k]), abs(float(price[k]))) for k in order]


def _of_later_stages(problem: Problem, result: Result, least: float) -> list[Limit]:
    """A limit that all scenarios share is relaxed in all of them, so its gain is the mean price."""
    group, tree, own = problem.groups[0], tree_of(problem), result.point[1]
    plain, found = as_inequalities(group), []
    for is_row, ends in ((True, (plain.low, plain.high)), (False, (group.lower, group.upper))):
        names: Sequence[str] = group.row_names if is_row else group.column_names
        lines = np.arange(len(group.row_names if is_row else group.column_names))
        prices = (own.y if is_row else own.z)[:, lines]
        if tree:
            names, lines = (
                (tree.row_names, tree.shapes[0].rows.core[lines])
                if is_row
                else (tree.column_names, tree.shapes[0].columns.core[lines])
            )
        lower, upper = np.zeros((2, lines.max(initial=-1) + 1))
        lower[lines], upper[lines] = (np.where(end.slot < 0, end.base, np.nan)[: len(lines)] for end in ends)
        for side in (np.minimum, np.maximum):
            total = np.bincount(lines, side(prices, 0.0).sum(axis=0), len(lower)).astype(float)
            found += _limits(names, total, lower, upper, least, "" if is_row else "the bound on ")
    return found


def limits(problem: Problem, result: Result) -> list[Limit]:
    least = SLIGHT * abs(result.objective or 0.0)
    if (flat := flat_origin(problem)) and (values := result.flat_values):
        model, program, named = flat.model, flat.model.program, slice(len(flat.model.row_names))
        found = _limits(
            model.row_names, values.y[named], program.row_lower[named], program.row_upper[named], least
        )
        found += _limits(model.column_names, values.z, program.lower, program.upper, least, "the bound on ")
    else:
        first, own, plain = problem.first, result.point[0], as_inequalities(problem.first)
        rows, columns = slice(len(first.row_names)), slice(len(first.column_names))
        found = _limits(
            first.row_names, own.y[0, rows], plain.low.dense()[0, rows], plain.high.dense()[0, rows], least
        )
        found += _limits(
            first.column_names,
            own.z[0, columns],
            first.lower.base[columns],
            first.upper.base[columns],
            least,
            "the bound on ",
        )
        found += _of_later_stages(problem, result, least) if len(problem.groups) == 1 else []
    return sorted(found, key=lambda limit: -abs(limit.level * limit.gain))[:SHOWN]
