"""Finds the blocks of a program: the parts that fall apart once some columns, and perhaps a few rows, are taken out.

Each candidate for those columns costs one search for connected components, and there are few candidates:

    degree      the columns with the most entries, as a first stage has among many scenarios
    symmetry    the columns that have no twins, while those of the scenarios do
    order       the first columns of the file

The split with the least predicted work wins.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dba_cli.formats.flat.colours import class_sizes, mixed, refined, weighted
from dba_cli.formats.flat.program import Program
from dba_cli.formats.varying import Ints, Mask

LARGEST_SHARE = 0.75  # of all blocks' entries, in one block
FEW_LINKING = 0.1  # of the columns; more must show that they belong to a first stage by blocks that repeat
SMALL_FIRST_STAGE = 0.05  # the same for its entries and columns, as a share of the blocks' entries
PLAINLY_GOOD = 0.02  # the same share, at which no other kind of candidate is tried
IRREGULAR = 2.0  # times the work, for blocks that cannot share the lanes
DEGREES = 8  # candidates, at the widest gaps between the degrees
COARSER = 3  # the same, between the numbers of blocks that use a column
LINKING_ROWS = (1, 8, 64)  # the most in each candidate
BUDGETS = 64  # for each linking row; more blocks than this share them
ROUNDS = 4  # of colour refinement


class Split(NamedTuple):
    block_of_column: Ints  # −1 in the first stage
    linking_rows: Ints
    found_by: str
    work: float
    linking: int  # the number of first-stage columns that the blocks use, budgets included


class _Graph:
    """The pattern, with one node for each row, for each cone, and for each entry of Q above its diagonal."""

    def __init__(self, program: Program) -> None:
        A, cone, self.n = program.A, program.cone_of_row, program.n
        self.pattern = sp.csr_array((np.ones(A.nnz, np.float32), A.indices, A.indptr), A.shape)
        self.plain_rows = np.flatnonzero(cone < 0)  # the first nodes
        if len(program.cones.kind):
            node = np.where(cone < 0, np.cumsum(cone < 0) - 1, len(self.plain_rows) + cone)
            self.pattern = (
                sp.csr_array((np.ones(program.m, np.float32), (node, np.arange(program.m)))) @ self.pattern
            )
        if program.Q is not None and (above := sp.triu(program.Q, 1, "coo")).nnz:
            ends, starts = np.column_stack([above.row, above.col]).ravel(), 2 * np.arange(above.nnz + 1)
            edges = sp.csr_array((np.ones(len(ends), np.float32), ends, starts), (above.nnz, self.n))
            self.pattern = sp.csr_array(sp.vstack([self.pattern, edges]))
        self.by_column = self.pattern.tocsc()
        self.degree, self.length = np.diff(self.by_column.indptr), np.diff(self.pattern.indptr)

    def components(self, linking: Mask, held: Ints) -> tuple[Ints, Ints]:
        """The block of each column and of each node, without the linking columns and the held nodes."""
        (count, n), rest = self.pattern.shape, self.by_column[:, ~linking]
        if len(held):
            rest.data[np.isin(rest.indices, held, kind="table")] = 0
            rest.eliminate_zeros()
        size, starts = count + rest.shape[1], np.append(np.zeros(count, rest.indptr.dtype), rest.indptr)
        _, label = connected_components(
            sp.csr_array((np.ones(rest.nnz), rest.indices, starts), (size, size)), False
        )
        used = np.zeros(size, bool)
        used[label[count:]] = True
        number, of_column = np.where(used, np.cumsum(used) - 1, -1), np.full(n, -1)
        of_column[~linking] = number[label[count:]]
        return of_column, number[label[:count]]

    def uses(self, linking: Mask, of_node: Ints) -> sp.csc_array:
        """Find which blocks use each linking column."""
        links, blocks = self.by_column[:, linking], int(of_node.max(initial=0)) + 1
        block = of_node[links.indices]
        uses = sp.csc_array(
            (1.0 * (block >= 0), np.maximum(block, 0), links.indptr), (blocks, links.shape[1])
        )
        uses.sum_duplicates()
        uses.eliminate_zeros()
        return uses


class _Detection:
    def __init__(self, program: Program) -> None:
        self.program, self.graph = program, _Graph(program)
        self.best: Split | None = None
        self.users = np.zeros(0, np.int64)  # how many of its blocks use each column
        self.regular = False  # whether its blocks repeat
        self.held = np.zeros(0, np.int64)
        self.enough = 0  # Without the columns above this degree, the program falls apart with all its rows.

    @property
    def plainly_good(self) -> bool:
        most = PLAINLY_GOOD * self.program.n
        return self.best is not None and self.best.linking <= (
            most if self.regular else min(most, self.program.n**0.5)
        )

    def weigh(self, linking: Mask, found_by: str, marked: bool = False) -> bool:
        """Keep this candidate if it is the best so far. Says whether the program falls apart without it."""
        graph = self.graph
        of_column, of_node = graph.components(linking, self.held)
        entries = np.bincount(of_node + 1, graph.length, of_column.max(initial=0) + 2)[1:]
        if entries.max() > LARGEST_SHARE * entries.sum() or not entries.any():
            return False
        uses = graph.uses(linking, of_node)
        users = np.diff(uses.indptr)
        if not marked and 4 * np.count_nonzero(users == 1) > len(users):  # such a column belongs to its block
            fewer = linking.copy()
            fewer[np.flatnonzero(linking)[users == 1]] = False
            self.weigh(fewer, found_by)
        rows, budgets = self._linking_rows(of_column)
        if len(rows) < len(self.held) and budgets == 0:
            return True  # the held rows link nothing, so this split is known
        links, count = np.bincount(uses.indices, minlength=len(entries)), np.count_nonzero(users) + budgets
        first = graph.length[of_node < 0].sum() + np.count_nonzero(linking) + budgets
        small = count <= FEW_LINKING * graph.n and first <= SMALL_FIRST_STAGE * entries.sum()
        repeats = self._repeats(entries, uses)
        if not (marked or small or repeats):
            return True
        # A block's work grows with the columns that link it. The first stage and the largest block have one thread.
        work = float(
            entries @ np.minimum(1 + links / 16, 4) + links @ links / 16 + 2 * entries.max() + 30 * first
        )
        work *= 1 if repeats else IRREGULAR
        if self.best is None or work < self.best.work:
            self.best, self.regular = Split(of_column, rows, found_by, work, int(count)), repeats
            self.users = np.zeros(graph.n, np.int64)
            self.users[linking] = users
        return True

    def _linking_rows(self, of_column: Ints) -> tuple[Ints, int]:
        """The held rows that meet several blocks, and how many budget columns they need."""
        pattern = self.graph.pattern
        met = np.array([
            np.count_nonzero(np.unique(of_column[pattern.indices[slice(*pattern.indptr[i : i + 2])]]) >= 0)
            for i in self.held
        ], int)  # fmt: skip
        return self.graph.plain_rows[self.held[met > 1]], int(np.minimum(met[met > 1], BUDGETS).sum())

    def _repeats(self, entries: np.ndarray, uses: sp.csc_array) -> bool:
        """Say whether most entries lie in blocks that have a twin of their size, with the same linking columns."""
        links = np.zeros(len(entries), np.uint64)
        links[: uses.shape[0]] = weighted(sp.csr_array(uses), False) @ mixed(np.arange(uses.shape[1]))
        return bool(entries[class_sizes(mixed(entries, links)) > 1].sum() > LARGEST_SHARE * entries.sum())

    def by_degree(self) -> None:
        degree = self.graph.degree
        levels, failed = np.flatnonzero(np.bincount(degree)), np.inf
        least = self.enough if len(self.held) else 0  # Holding rows can only make fewer columns do.
        above = np.cumsum(np.bincount(degree)[::-1])[::-1]  # the number of columns with at least each degree
        gaps = np.append(levels[1:] / np.maximum(levels[:-1], 1), 1.0)
        for k in np.argsort(-gaps, kind="stable")[:DEGREES].tolist():
            count = above[levels[k + 1]] if k + 1 < len(levels) else 0
            hopeless = self.best is not None and 30 * count > self.best.work
            if count > self.graph.n / 2 or not least <= levels[k] < failed or hopeless:
                continue
            if not self.weigh(degree > levels[k], "degree"):
                failed = levels[k]
                continue
            if not len(self.held):
                self.enough = max(self.enough, levels[k])
            if self.best and self.best.linking**2 <= self.graph.n:
                return  # no other split could be much better

    def by_users(self) -> None:
        """A split may have cut the scenarios into periods. Its columns that link only a few blocks then go back."""
        users = self.users
        levels = np.flatnonzero(np.bincount(users))[1:]
        for k in np.argsort(-levels[1:] / levels[:-1], kind="stable")[:COARSER].tolist():
            self.weigh(users > levels[k], "degree")

    def by_symmetry(self) -> None:
        program = self.program
        for by_values in (False, True):
            rows = mixed(np.isfinite(program.row_lower), np.isfinite(program.row_upper))
            columns = mixed(program.integer, *([program.lower, program.upper] * by_values))
            sizes = class_sizes(refined(weighted(program.A, by_values), rows, columns, ROUNDS)[1])
            common = np.flatnonzero(np.bincount(sizes) >= FEW_LINKING * program.n)
            if len(common := common[common > 1]):
                self.weigh(sizes % common[0] != 0, "symmetry")

    def by_order(self) -> None:
        """Bisection for the fewest leading columns without which the program falls apart."""
        low, high, place = 0, self.program.n // 2, np.arange(self.program.n)
        if self.weigh(place < high, "order"):
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if self.weigh(place < middle, "order") else (middle, high)

    def rare_rows(self) -> Iterator[Ints]:
        """Sets of rows that may link the blocks: those of a kind that few others have, and the longest."""
        graph, count = self.graph, len(self.graph.plain_rows)
        rarity = class_sizes((weighted(graph.pattern, False) @ mixed(graph.degree))[:count])
        seen = {b""}
        for key in (rarity, -graph.length[:count]):
            ranked = np.append(np.sort(key), np.iinfo(np.int64).max)
            for most in LINKING_ROWS:
                held = np.flatnonzero(key < ranked[min(most, count // 4)])
                if held.tobytes() not in seen:
                    seen.add(held.tobytes())
                    yield held


def find_split(program: Program, marked: Mask | None = None, marked_by: str = "") -> Split:
    """Without any structure, and without marks, all columns are in one block."""
    search, none = _Detection(program), np.zeros(0, np.int64)
    if marked is None:
        for method in (search.by_degree, search.by_users, search.by_symmetry, search.by_order):
            if not search.plainly_good and not (method == search.by_order and search.best):
                method()
    else:
        search.weigh(marked, marked_by, marked=True)
    if not (search.best and (marked is not None or search.best.linking <= PLAINLY_GOOD * program.n)):
        for held in search.rare_rows():
            search.held = held
            search.by_degree() if marked is None else search.weigh(marked, marked_by, marked=True)
            if search.plainly_good:
                break
    if search.best is None:
        first = np.zeros(program.n, bool) if marked is None else marked
        return Split(np.where(first, -1, 0), none, marked_by or "none", np.inf, int(first.sum()))
    best = search.best
    if not len(best.linking_rows) and not len(search.held):
        return best
    # Held rows that link nothing go back into their blocks, and many blocks share few budgets.
    nodes = np.searchsorted(search.graph.plain_rows, best.linking_rows)
    of_column = search.graph.components(best.block_of_column < 0, nodes)[0]
    if len(nodes) and (count := of_column.max() + 1) > BUDGETS:
        of_column = np.where(of_column < 0, -1, of_column * BUDGETS // count)
    return best._replace(block_of_column=of_column)


class Searched(NamedTuple):
    """A split with what it was found for, so that a model with other numbers in the same places can have it too."""

    pattern: list[np.ndarray]
    split: Split

    @staticmethod
    def of(program: Program, marked: Mask | None, marked_by: str, earlier: "Searched | None") -> "Searched":
        pattern = [program.A.indptr, program.A.indices, program.integer, *program.cones]
        pattern += [] if program.Q is None else [program.Q.indptr, program.Q.indices]
        pattern += [] if marked is None else [marked]
        if (
            earlier
            and len(pattern) == len(earlier.pattern)
            and all(map(np.array_equal, pattern, earlier.pattern))
        ):
            return earlier
        return Searched(pattern, find_split(program, marked, marked_by))
