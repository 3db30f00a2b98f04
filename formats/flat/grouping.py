"""Lines up blocks that have one pattern, so that the solver can take them side by side as the scenarios of a group."""

from functools import cached_property
from math import gcd
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.flat.colours import Hashes, class_sizes, mixed, weighted
from dba_cli.formats.flat.program import Program
from dba_cli.formats.varying import Ints

UNION_GROWTH = 1.5  # of a group's entries, when blocks that lack some of them join it
TIDY_GROWTH = 1.1  # past this, their rows may just be in other orders
PADDING = 1.1  # of all entries, by the repeated blocks that fill up the scenarios
MOST_GROUPS = 256
ODD_SHARE = 0.2  # of a split's entries: this much in blocks without twins may join the first stage, …
ODD_COLUMNS = 1_000  # … if that has no more columns than this, or than twice its own


class Members(NamedTuple):
    """The rows or the columns of a program, block by block. The first stage is block 0."""

    block: Ints
    listed: Ints
    starts: Ints  # of each block in that list
    local: Ints  # each line's place in its block

    @staticmethod
    def of(block: Ints, count: int, order: Ints | None = None) -> "Members":
        """Within a block, lines keep their order, or take the given one."""
        key = (block if order is None else block[order]).astype(np.uint16 if count < 2**16 else np.int64)
        listed = np.argsort(key, kind="stable") if order is None else order[np.argsort(key, kind="stable")]
        sizes, local = np.bincount(block, minlength=count), np.empty(len(block), np.int64)
        starts = np.append(0, np.cumsum(sizes))
        local[listed] = np.arange(len(block)) - np.repeat(starts[:-1], sizes)
        return Members(block, listed, starts, local)

    def of_blocks(self, blocks: Ints) -> Ints:
        """The lines of some blocks of one size, with a row for each block."""
        size = self.starts[blocks[0] + 1] - self.starts[blocks[0]]
        return self.listed[self.starts[blocks][:, None] + np.arange(size)]

    def sums(self, hashes: Hashes) -> Hashes:
        """The sum over each block."""
        running = np.append(np.uint64(0), np.cumsum(hashes[self.listed]))
        return np.diff(running[self.starts])


class Grouping:
    def __init__(
        self,
        program: Program,
        block_of_column: Ints,
        block_of_row: Ints,
        columns: Ints | None = None,
        rows: Ints | None = None,
    ) -> None:
        """Both have 0 for the first stage. `columns` and `rows` are orders, if not the program's own."""
        self.program = program
        self.count = int(max(block_of_column.max(initial=0), block_of_row.max(initial=0))) + 1
        self.columns = Members.of(block_of_column, self.count, columns)
        self.rows = Members.of(block_of_row, self.count, rows)
        self.tidy = True  # whether the blocks of each group have nearly the same entries in their own columns
        self.entries = np.bincount(block_of_row, np.diff(program.A.indptr), self.count) + np.diff(
            self.columns.starts
        )

    @cached_property
    def row_kinds(self) -> Hashes:
        """Find what must be the same in the rows of blocks that are lined up."""
        program, cone = self.program, self.program.cone_of_row
        rows = np.where(program.row_lower == program.row_upper, 0, 1 + np.isfinite(program.row_lower))
        if len(program.cones.kind):
            place = np.arange(program.m) - program.cones.start[cone]
            rows = np.where(
                cone < 0,
                rows,
                mixed(program.cones.kind[cone], program.cones.order[cone], program.cones.alpha[cone], place)
                >> np.uint64(2),
            ).astype(np.int64)
        return mixed(rows)

    @cached_property
    def labels(self) -> Ints:
        """A number for each block, which blocks share if they fit one pattern in their present order."""
        rows, columns, A = self.rows, self.columns, self.program.A
        sizes = mixed(np.diff(rows.starts), np.diff(columns.starts), np.arange(self.count) == 0)
        if class_sizes(sizes).max() == 1:
            return np.arange(self.count)
        shape = mixed(
            sizes,
            rows.sums(mixed(self.row_kinds, rows.local)),
            columns.sums(mixed(self.program.integer, columns.local)),
        )
        place = np.where(columns.block == 0, -1 - columns.local, columns.local)
        pattern = mixed(shape, rows.sums(mixed(rows.local, weighted(A, False) @ mixed(place))))
        shapes, first, labels = np.unique(shape, return_index=True, return_inverse=True)
        uneven = np.unique(labels[pattern != pattern[first][labels]])
        for label in uneven[np.argsort(-np.bincount(labels, self.entries)[uneven])][:MOST_GROUPS]:
            members = np.flatnonzero(labels == label)
            own = A[(listed := rows.of_blocks(members)).ravel()].tocoo()
            places, links = (own.row % listed.shape[1], place[own.col] + columns.starts[1]), columns.starts[1]
            union = sp.csr_array((np.ones(own.nnz), places), (listed.shape[1], self.program.n))
            if union.nnz * len(members) <= UNION_GROWTH * own.nnz:
                pattern[members] = shapes[label]
                inner = np.count_nonzero(union.indices >= links), np.count_nonzero(places[1] >= links)
                self.tidy &= bool(inner[0] * len(members) <= TIDY_GROWTH * inner[1])
        return np.unique(pattern, return_inverse=True)[1]

    @property
    def groups(self) -> list[Ints]:
        """The blocks of each pattern, without the first stage."""
        order = 1 + np.argsort(self.labels[1:], kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.labels[order])) + 1)
        return sorted((group for group in groups if len(group)), key=lambda group: group[0])

    def odd_blocks(self) -> Ints:
        """Small blocks that have far fewer twins than the others. They are parts of the first stage."""
        twins, entries = np.bincount(self.labels)[self.labels], self.entries * (np.arange(self.count) > 0)
        usual = int(np.bincount(twins, entries).argmax())
        odd = np.flatnonzero(((twins % max(usual, 1) != 0) & (twins < usual)) & (entries > 0))
        sizes = np.diff(self.columns.starts)
        small = entries[odd].sum() <= ODD_SHARE * entries.sum() and sizes[odd].sum() <= max(
            ODD_COLUMNS, 2 * sizes[0]
        )
        return odd if small else odd[:0]

    def scenarios(self, may_repeat: bool) -> int:
        """Into how many scenarios of one pattern the blocks can be dealt, each with its share of every group."""
        groups = self.groups
        if not groups or len(groups) > MOST_GROUPS:
            return 1
        counts, entries = np.array([len(g) for g in groups]), self.entries[[g[0] for g in groups]]
        tries = (
            [gcd(*counts.tolist()), *counts, *2 ** np.arange(4, 20)]
            if may_repeat
            else [gcd(*counts.tolist())]
        )
        return int(max(k for k in tries if (-(-counts // k) * k) @ entries <= PADDING * (counts @ entries)))
