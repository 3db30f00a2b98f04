"""From a flat model to a DBA problem, and the way back."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dba_cli.formats.flat.detect import Searched, find_split
from dba_cli.formats.flat.grouping import Grouping
from dba_cli.formats.flat.lining_up import follow_the_entries, line_up, with_empty_rows
from dba_cli.formats.flat.origin import FlatOrigin, block_of_rows
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.flat.rewriting import (
    Definitions,
    EmptyRows,
    MergedCopies,
    MergedRows,
    Rewriting,
    RowsAsBounds,
    with_budgets,
    with_factored_cost,
)
from dba_cli.formats.flat.stages import Dealt, Stages
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.problem import Problem
from dba_cli.formats.steps import Chain
from dba_cli.formats.varying import Ints, Mask


class _Conversion:
    def __init__(self, model: FlatModel) -> None:
        self.program, self.steps = model.program, list[Rewriting]()
        self.row = np.arange(model.program.m)  # which of the model's rows each one is
        self.column = np.arange(model.program.n)  # where each of the model's columns is now

    def take(self, step: Rewriting | None) -> bool:
        if step:
            self.steps.append(step)
            self.program = step.result
            added = (0, step.result.m - len(self.row))
            self.row = (
                np.pad(self.row, added, constant_values=-1)
                if isinstance(step, Definitions | EmptyRows)
                else self.row[step.kept]  # type: ignore[attr-defined]
            )
            self.column = step.owner[self.column] if isinstance(step, MergedCopies) else self.column
        return step is not None

    def marks(self, model: FlatModel) -> Mask | None:
        return None if model.marked is None else np.bincount(self.column, model.marked, self.program.n) > 0

    def crossing_columns(self, block: Ints) -> Mask:
        """The columns in the parts of Q that join the first stage to a block."""
        if self.program.Q is None:
            return np.zeros(len(block), bool)
        Q = sp.coo_array(self.program.Q)
        part = connected_components(Q, directed=False)[1]
        return np.isin(part, part[Q.row[block[Q.row] != block[Q.col]]])


def _grouping(work: _Conversion, block: Ints, may_repeat: bool, keep_first: bool) -> Grouping:
    """Blocks are numbered from 1 here. The rows that only the first stage enters go with it, but not its cones."""
    grouping = Grouping(work.program, block, block_of_rows(work.program, block))
    if lined := line_up(grouping, may_repeat):
        step = EmptyRows(with_empty_rows(work.program, lined.added), len(lined.added))
        other = Grouping(step.result, block, lined.block_of_row, lined.columns, lined.rows)
        grouping = other if other.scenarios(may_repeat) >= grouping.scenarios(may_repeat) else grouping
    odd = grouping.odd_blocks()
    if keep_first or not len(odd) or len(grouping.groups) == 1:
        work.take(step if grouping.program is not work.program else None)
        return grouping
    kept = np.ones(grouping.count, bool)
    kept[odd] = kept[0] = False
    return _grouping(work, (np.cumsum(kept) * kept)[block], may_repeat, True)


def _dealt(grouping: Grouping, count: int, parts: int) -> tuple[list[Dealt], Ints]:
    """Deal the blocks to `count` scenarios of one pattern or, if that is 1, to a few parts of any patterns."""
    rows, columns, first = grouping.rows, grouping.columns, np.zeros(1, np.int64)
    dealt = [Dealt(own := rows.of_blocks(first), at := columns.of_blocks(first), 0 * own[0], 0 * at[0])]
    if count == 1:
        work = np.cumsum(grouping.entries[1:])
        edges = 1 + np.append(np.searchsorted(work, work[-1:] * np.arange(parts) / parts, "right"), len(work))
        for low, high in pairwise(edges) if len(work) else [(1, 1)]:
            own, at = (lines.listed[lines.starts[low] : lines.starts[high]] for lines in (rows, columns))
            offsets = (
                columns.starts[lines.block[listed]] - columns.starts[low]
                for lines, listed in ((rows, own), (columns, at))
            )
            dealt.append(Dealt(own[None], at[None], *offsets))
        return dealt, columns.local
    slots, start, weight = [], 0, np.bincount(columns.block, np.abs(grouping.program.c), grouping.count)
    for group in (groups := grouping.groups):
        each = -(-len(group) // count)
        if len(groups) > 1:  # the blocks of one scenario have its probability in their costs
            group = group[
                np.argsort(np.round(weight[group] / (weight[group].max() or 1.0), 9), kind="stable")
            ]
        members = group[np.arange(count * each) * len(group) // (count * each)]
        own, at = rows.of_blocks(members), columns.of_blocks(members)
        begins = start + at.shape[1] * np.arange(each)
        slots.append(
            (
                own.reshape(count, -1),
                at.reshape(count, -1),
                *(np.repeat(begins, a.shape[1]) for a in (own, at)),
            )
        )
        start += at.shape[1] * each
    return [*dealt, Dealt(*map(np.hstack, zip(*slots)))], columns.local


def find_blocks(
    model: FlatModel, integer: bool | None, parts: int = 1, earlier: FlatOrigin | None = None
) -> Problem:
    """The DBA form, in at least `parts` scenarios if the model falls apart. Its origin leads back to the model."""
    model = replace(model, program=model.program.without_huge_bounds())
    work, keeps_integers = _Conversion(model), integer is not False
    work.take(RowsAsBounds(work.program))
    if work.take(MergedCopies.of(work.program)):
        work.take(RowsAsBounds(work.program))
    work.take(MergedRows.of(work.program))
    searched = Searched.of(
        work.program, work.marks(model), model.marked_by, earlier.searched if earlier else None
    )
    split = searched.split
    while (crossing := work.crossing_columns(split.block_of_column)).any():  # A new split may cross Q again.
        work.take(with_factored_cost(work.program, crossing))
        split = find_split(work.program, work.marks(model), model.marked_by)
    block = 1 + split.block_of_column
    if len(split.linking_rows):
        work.take(with_budgets(work.program, split.linking_rows, split.block_of_column))
        block = np.pad(block, (0, work.program.n - len(block)))
    # A repeated block would make the integer search branch on each of its copies.
    may_repeat = not (keeps_integers and work.program.integer[block > 0].any())
    grouping = _grouping(work, block, may_repeat, keep_first=model.marked is not None)
    program = work.program
    count, groups = grouping.scenarios(may_repeat), len(grouping.groups)
    if count == 1:
        grouping = follow_the_entries(grouping)
    stages = Stages(program, *_dealt(grouping, count, parts))
    first, *others = stages.stages()
    of_column = grouping.columns.block[work.column]
    used = np.zeros(program.n, bool)
    used[stages.dealt[0].columns[0][np.concatenate([group.coupling.columns for group in others])]] = True
    structure = {
        "blocks": max(grouping.count - 1, 1),
        "groups": max(groups, 1),
        "linking_columns": len(np.unique(work.column[used[work.column]])),
        "linking_rows": len(split.linking_rows),
        "found_by": split.found_by,
    }
    leaders = np.full(program.n, -1)
    leaders[work.column[::-1]] = np.arange(len(work.column))[::-1]
    names = [
        model.column_names[j] if j >= 0 else f"budget {k + 1}"
        for k, j in enumerate(leaders[stages.dealt[0].columns[0]].tolist())
    ]
    blocks = FlatOrigin(
        model, Chain([*work.steps, stages]), stages, of_column, (work.row, leaders), searched, structure
    )
    problem = Problem(
        replace(first, column_names=tuple(names)),
        tuple(others),
        model.name,
        model.sense,
        model.constant,
        model.warnings,
        origin=blocks,
    )
    relaxed = 0 if keeps_integers else int(model.program.integer.sum())
    return with_integrality(replace(problem, relaxed_integers=relaxed), integer)
