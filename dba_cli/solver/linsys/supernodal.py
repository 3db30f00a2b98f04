"""The pattern of one large sparse factor, and how threads share it.

Each thread has a run of whole subtrees, and its own copy of the top of the tree, in which the copies are added up.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints, Mask
from dba_cli.solver.costs import SHARING_A_KERNEL
from dba_cli.solver.kernels import halt
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import FEW_ROWS, WIDEST, Panels
from dba_cli.solver.linsys.condensed import TermList
from dba_cli.solver.linsys.ordering import fill_order
from dba_cli.solver.linsys.symbolic import MOST_ENTRIES, indices, starts_of
from dba_cli.solver.parallel.jobs import Job
from dba_cli.solver.parallel.team import Team

SHARED_WORK = 16 * SHARING_A_KERNEL  # for each thread
UNEVEN = 1.2  # times an even share; a tree that takes longer is cut into periods
MOST_PERIODS, WIDEST_CUT = 16, 64  # the second counts the rows that join two periods


def _lists(rows: Any, columns: Any, position: Any) -> tuple[Any, Any]:
    """List, for each row of the permuted matrix, its entries left of the diagonal."""
    i, j, size = position[rows], position[columns], len(position)
    lower = sp.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), (size, size))
    return indices(lower.indptr), indices(lower.indices)


def inverse_of(order: Ints) -> Any:
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


class Sharing(NamedTuple):
    time: float
    in_top: Mask  # by place in postorder
    ends: Ints  # of each share, among the other columns


class EliminationTree:
    """The elimination tree for one order, in postorder. `entries` has one of each pair off the diagonal."""

    def __init__(self, entries: sp.csr_array, order: Ints) -> None:
        listed, self.entries, size = entries.tocoo(), entries, len(order)
        self.rows, self.columns = rows, columns = listed.row, listed.col
        parent, below = np.full(size, -1, np.int32), np.zeros(size, np.int32)
        Call(
            "supernodes.tree",
            (*_lists(rows, columns, inverse_of(order)), parent, below, np.empty_like(below)),
        ).take()
        width, head, count, post, work = *np.ones((4, size), np.int32), np.zeros(size)
        Call("supernodes.merge", (parent, below, width, head, work, count, post)).take()
        own = inverse_of(post)
        self.order, self.below, self.work, self.count = order[own], below[own], work[own], count[own]
        self.head, self.parent = post[head[own]], np.append(post, -1)[parent[own]]
        self.total = float(self.work[self.parent < 0].sum())

    def sharing(self, threads: int) -> Sharing:
        """The top of the tree is those supernodes whose subtrees are too large for a share."""
        size, threads = len(self.order), int(max(min(threads, self.total // SHARED_WORK), 1))
        best = Sharing(self.total, np.zeros(size, bool), np.array([size]))
        above = np.where(self.parent < 0, np.inf, self.work[self.head[self.parent]])
        own = self.work[self.head]
        for limit in self.total / threads / np.array([0.95, 2, 4, 16, 64]) if threads > 1 else ():
            roots = np.flatnonzero((own <= limit) & (above > limit))
            done = np.append(0.0, np.cumsum(self.work[roots]))
            goals = done[-1] * np.arange(1, threads + 1) / threads
            cuts = np.abs(done - goals[:, None]).argmin(axis=1)
            top = own > limit
            # The updates of the top's large panels are shared too.
            dense = self.below[top].mean() > 4 * WIDEST if top.any() else False
            time = (
                np.diff(done[cuts], prepend=0).max()
                + (self.total - done[-1]) / (threads if dense else 1) ** 0.7
            )
            if time < 0.97 * best.time:
                best = Sharing(float(time), top, np.append(0, np.cumsum(self.count[roots]))[cuts])
        return best

    def in_periods(self, periods: int) -> "EliminationTree | None":
        """A chain of periods makes a tree without branches. The rows that cross a few of its points go last."""
        level, position = np.floor(self.work * (periods / self.total) - 1e-3), inverse_of(self.order)
        crossing = np.flatnonzero(
            (self.parent >= 0) & (level[self.parent] > np.maximum(level, 0)) & (level >= 0)
        )
        cuts = crossing[
            (self.below[crossing] <= WIDEST_CUT) & (self.work[crossing] * periods > self.total / 2)
        ]
        i, j, last = position[self.rows], position[self.columns], np.zeros(len(position), bool)
        later, earlier = np.maximum(i, j), np.minimum(i, j)
        for cut in cuts.tolist():
            last[later[(earlier <= cut) & (earlier > cut - self.count[cut]) & (later > cut)]] = True
        return (
            EliminationTree(self.entries, self.order[np.argsort(last, kind="stable")]) if len(cuts) else None
        )


def entries_of(terms: TermList, size: int) -> sp.csr_array:
    """The pattern below the diagonal."""
    off = np.flatnonzero(terms.rows != terms.columns)
    i, j = terms.rows[off], terms.columns[off]
    return sp.csr_array((np.ones(len(off), bool), (np.maximum(i, j), np.minimum(i, j))), (size, size))


def by_minimum_degree(matrix: TermList | sp.csr_array, size: int) -> EliminationTree:
    entries = entries_of(matrix, size) if isinstance(matrix, TermList) else matrix
    return EliminationTree(entries, fill_order(entries))


class Supernodes:
    def __init__(self, tree: EliminationTree, team: Team) -> None:
        self.team, self.tree, self.sharing = team, tree, tree.sharing(team.size)
        threads = min(team.size, tree.total // SHARED_WORK)
        if threads > 1 and self.sharing.time > UNEVEN * tree.total / threads:
            other = tree.in_periods(min(2 * team.size, MOST_PERIODS))
            if other and (sharing := other.sharing(team.size)).time < self.sharing.time:
                self.tree, self.sharing = other, sharing
        self.entries = float(self.tree.below.sum(dtype=float)) + len(tree.order)

    @cached_property
    def _regrouped(self) -> Ints:
        """The places in postorder, with each supernode's columns together and the top last."""
        return np.argsort(
            self.tree.head + len(self.tree.head) * self.sharing.in_top.astype(np.int64), kind="stable"
        )

    @cached_property
    def position(self) -> Any:
        return inverse_of(self.tree.order[self._regrouped])

    @cached_property
    def storage(self) -> "Storage":
        return Storage(self, self._regrouped)


class Storage:
    """Where the numbers of the factor lie. `edges` has each share's first supernode, and then the top's."""

    def __init__(self, pattern: Supernodes, regrouped: Ints) -> None:
        tree, size, self.team = pattern.tree, len(regrouped), pattern.team
        head, own = tree.head[regrouped], np.arange(size)
        within = own - np.maximum.accumulate(own * (np.diff(head, prepend=-1) != 0))
        first = indices(np.append(np.flatnonzero(within % WIDEST == 0), size))
        width, count, ends = np.diff(first), len(first) - 1, first[1:] - 1
        self.owner = np.repeat(np.arange(count, dtype=np.int32), width)
        # A supernode that is too wide is a chain of panels, and the last of them has its parent.
        place = inverse_of(regrouped)
        above = np.where(tree.parent[head[ends]] < 0, 0, tree.head[tree.parent[head[ends]]])
        above = np.where(
            regrouped[ends] == head[ends], place[above] - within[place[above]], first[1:] % max(size, 1)
        )
        lists, parent = _lists(tree.rows, tree.columns, pattern.position), self.owner[above]
        below = np.zeros(count, np.int32)
        self._list_rows(lists, parent, below, np.zeros(0, np.int32))
        row_start, at = starts_of(below), starts_of(width * (width + below).astype(np.int64), np.int64)
        self.rows = np.empty(row_start[-1], np.int32)
        self._list_rows(lists, parent, row_start[:-1].copy(), self.rows)
        self.edges = [0, *np.searchsorted(first, pattern.sharing.ends).tolist()]
        self.shares, self.top_column, self.top = (
            len(self.edges) - 1,
            int(first[self.edges[-1]]),
            int(at[self.edges[-1]]),
        )
        self.top_columns, self.top_size = size - self.top_column, int(at[-1]) - self.top
        self.size, self.tallest = self.top + self.shares * self.top_size, int(below.max(initial=0))
        self.panels = self._linked(first, row_start, at, (width == 1) & (below <= FEW_ROWS))

    def _list_rows(self, lists: tuple[Any, Any], parent: Any, filled: Any, rows: Any) -> None:
        Call(
            "supernodes.rows_below", (*lists, self.owner, parent, np.full_like(parent, -1), filled, rows)
        ).take()

    def _linked(self, first: Any, row_start: Any, at: Any, lone: Mask) -> Panels:
        below, others, slots = np.diff(row_start), np.flatnonzero(~lone), self.rows.copy()
        for share in range(1, self.shares):
            own = slots[row_start[self.edges[share]] : row_start[self.edges[share + 1]]]
            own += np.int32(share * self.top_columns) * (own >= self.top_column)
        # Each panel has a group of rows for each later one that it meets, with the places of all rows from there on.
        source = np.repeat(others, below[others])
        depth = np.arange(len(source)) - np.repeat(starts_of(below[others])[:-1], below[others])
        begins = (depth == 0) | (np.diff(self.owner[self.rows[row_start[source] + depth]], prepend=0) != 0)
        groups = np.bincount(source[begins], minlength=len(lone))
        listed = np.bincount(source[begins], (below[source] - depth)[begins], len(lone))
        place_start = starts_of(np.where(lone, below * (below + 1.0) / 2, listed), np.int64)
        if max(self.size, place_start[-1]) > MOST_ENTRIES:
            raise MemoryError
        places, table = np.empty(place_start[-1], np.int32), np.empty((groups.sum(), 6), np.int32)
        panels = Panels(
            first,
            row_start,
            slots,
            indices(at),
            indices(place_start),
            places,
            starts_of(groups),
            table,
            halt.flag.get(),
        )
        arguments = (panels, self.rows, self.owner, self.top, self.top_size)
        Job(self.team, self.shares, "supernodes.link", arguments, [*self.edges, len(lone)]).run()
        halt.check()
        return panels

    def places(self, rows: Any, columns: Any) -> Any:
        """Find where the entries in these positions are stored."""
        out = np.empty(len(rows), np.int32)
        arguments = (self.panels, self.rows, self.owner, indices(rows), indices(columns), out)
        Job.even(self.team, len(out), 20 * len(out), "supernodes.locate", *arguments).run()
        return out

    def copies(self, values: Floats, start: int, size: int) -> Floats:
        """The shares' copies of the top, as rows."""
        return values[0, start : start + self.shares * size].reshape(self.shares, size)
