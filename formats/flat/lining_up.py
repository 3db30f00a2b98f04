"""One order of rows and columns for blocks that are alike, but are written in other orders or lack some rows.

A weather year lacks the rows of the hours without sun, for example. It gets empty rows in their place.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dba_cli.formats.flat.colours import Hashes, class_sizes, mixed, refined, weighted
from dba_cli.formats.flat.grouping import Grouping, Members
from dba_cli.formats.flat.program import Program
from dba_cli.formats.varying import Ints, Mask

LEAST_BLOCKS = 4  # of one width; fewer gain too little from a common order to look for one
MOST_ADDED = 0.25  # of the rows
ROUNDS = 6  # of colour refinement
LONG_ROW = 16  # entries


class LinedUp(NamedTuple):
    added: Ints  # for each empty row, the row of another block that it stands for
    block_of_row: Ints  # the empty rows come last
    rows: Ints  # orders
    columns: Ints


def _inner(A: sp.csr_array, inner: Mask) -> sp.csr_array:
    """The signs of the entries in the blocks' own columns."""
    own = sp.csr_array((np.sign(A.data) * inner[A.indices], A.indices.copy(), A.indptr.copy()), A.shape)
    own.eliminate_zeros()
    return own


def _searched(A: sp.csr_array, At: sp.csr_array, roots: Ints) -> Ints:
    """All rows and then all columns, as one list of nodes, in the order of a search from these columns."""
    m, n = A.shape
    pointers = np.concatenate([A.indptr, A.nnz + At.indptr[1:], [2 * A.nnz + len(roots)]])
    targets = np.concatenate([m + A.indices, At.indices, m + roots])  # an added node leads to each root
    graph = sp.csr_array((np.ones(len(targets)), targets, pointers), (m + n + 1,) * 2)
    reached = breadth_first_order(graph, m + n, return_predecessors=False)[1:]
    missed = np.ones(m + n, bool)
    missed[reached] = False
    return np.append(reached, np.flatnonzero(missed))


def follow_the_entries(grouping: Grouping) -> Grouping:
    """The same blocks, ordered so that neighbours in the matrix lie together in memory."""
    program, columns = grouping.program, grouping.columns
    A, starts = _inner(program.A, columns.block > 0), columns.starts
    order = _searched(A, A.T.tocsr(), columns.listed[starts[1:-1][np.diff(starts)[1:] > 0]])
    rows = (
        np.argsort(program.cone_of_row, kind="stable")
        if len(program.cones.kind)
        else order[order < program.m]
    )
    return Grouping(program, columns.block, grouping.rows.block, order[order >= program.m] - program.m, rows)


def _by_colour(A: sp.csr_array, colours: Hashes) -> sp.csr_array:
    """The same matrix, with each row's entries in the order of their signs and their columns' colours."""
    rows = np.repeat(np.arange(A.shape[0], dtype=np.uint64), np.diff(A.indptr))
    order = np.argsort(rows << np.uint64(32) | (colours[A.indices] * A.data) >> np.uint64(32))
    return sp.csr_array((A.data[order], A.indices[order], A.indptr), A.shape)


def _roots(part: Ints, colours: Hashes) -> Ints:
    """A column of the rarest colour in each part but the first. Parts that are alike follow each other."""
    rarest = np.argsort(
        mixed(colours) >> np.uint64(24) | class_sizes(colours).astype(np.uint64) << np.uint64(40)
    )
    ranked = Members.of(part, int(part.max()) + 1, rarest)
    filled = 1 + np.flatnonzero(np.diff(ranked.starts)[1:])
    return ranked.listed[ranked.starts[filled[np.argsort(ranked.sums(colours)[filled])]]]


def _canonical_columns(grouping: Grouping, A: sp.csr_array, tolerant: bool, by_parts: bool = False) -> Ints:
    """A search from a column of the rarest colour, which takes neighbours by colour, is the same in equal blocks.

    A `tolerant` one overlooks the first stage, and the rows that are much like bounds, since those may be missing.
    A long row, such as a budget over equal hours, lists columns of one colour in any order. A search `by_parts` leaves
    such rows out, and starts anew in each of the parts that they join.
    """
    program, block = grouping.program, grouping.columns.block
    joining, signs = np.diff(A.indptr) > tolerant, mixed([1, 2]) | np.uint64(1)
    core, rows = A[joining], grouping.row_kinds
    core.data = np.where(core.data > 0, *signs)
    columns = mixed(program.integer, program.c != 0)
    if not tolerant:
        columns = mixed(columns, np.isfinite(program.lower), np.isfinite(program.upper))
        rows = mixed(rows, weighted(program.A, False) @ (mixed(np.arange(program.n)) * (block == 0)))
    rows, columns = refined(core, rows[joining], columns, ROUNDS)
    part = block
    if by_parts:
        short = np.diff(core.indptr) <= LONG_ROW
        core, rows = core[short], rows[short]
        graph = sp.block_array([[None, core.T], [core, None]], format="csr", dtype=bool)
        part = (1 + connected_components(graph, directed=False)[1][: program.n]) * (block > 0)
    roots = _roots(part, columns)
    core, place = _by_colour(core, columns), np.empty(program.n, np.int64)
    order = _searched(core, _by_colour(core.T.tocsr(), rows), roots)
    place[order[order >= core.shape[0]] - core.shape[0]] = np.arange(program.n)
    if len(program.cones.kind) or program.Q is not None:  # they join columns that the search does not reach
        return np.lexsort((place, columns * (block > 0)))
    return np.argsort(np.where(block > 0, place, np.arange(program.n)))


def _row_keys(grouping: Grouping, A: sp.csr_array, columns: Members, family: Ints) -> Hashes:
    """Equal for rows of one kind that have the same columns of their blocks. No key is twice in a block."""
    program, block, cone = grouping.program, grouping.rows.block, grouping.program.cone_of_row
    ones = sp.csr_array((np.ones(A.nnz, np.uint64), A.indices, A.indptr), A.shape)
    keys = mixed(grouping.row_kinds, ones @ mixed(columns.local), family[block])
    if len(program.cones.kind):
        keys += (cone >= 0) * np.add.reduceat(keys * (cone >= 0), program.cones.start)[cone]
    within = mixed(keys, block)
    order = np.argsort(within, kind="stable")
    first = np.append(True, np.diff(within[order]) != 0)
    repeats = np.empty(len(keys), np.int64)
    repeats[order] = np.arange(len(keys)) - np.maximum.accumulate(np.arange(len(keys)) * first)
    return mixed(keys, repeats)


def _matched(grouping: Grouping, A: sp.csr_array, order: Ints, family: Ints) -> LinedUp | None:
    """For this order of the columns. None if the blocks would need too many empty rows."""
    program, block = grouping.program, grouping.rows.block
    columns = Members.of(grouping.columns.block, grouping.count, order)
    keys = _row_keys(grouping, A, columns, family)
    _, leaders, kind, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    members = Members.of(family, int(family.max()) + 1)
    sizes = np.diff(members.starts)[family[block[leaders]]]
    lacking = np.flatnonzero(counts < sizes)
    row = leaders[lacking]
    plain = (program.cone_of_row[row] < 0) & (program.row_lower[row] < program.row_upper[row])
    if (sizes - counts).sum() > MOST_ADDED * program.m or not plain.all():
        return None
    # A table with a place for each such row in each block of its family.
    starts = np.zeros(len(leaders), np.int64)
    starts[lacking] = np.cumsum(sizes[lacking]) - sizes[lacking]
    missing, known = np.ones(sizes[lacking].sum(), bool), (counts < sizes)[kind]
    missing[starts[kind[known]] + members.local[block[known]]] = False
    lacked = np.repeat(lacking, sizes[lacking])[missing]
    added = leaders[lacked]
    blocks = members.listed[members.starts[family[block[added]]] + np.flatnonzero(missing) - starts[lacked]]
    # Rows follow their first columns, unless that would part the rows of a cone.
    place = leaders
    if not len(program.cones.kind) and A.nnz:
        place = columns.local[A.indices[np.minimum(A.indptr[leaders], A.nnz - 1)]] * program.m + leaders
    return LinedUp(added, np.append(block, blocks), np.argsort(place[np.append(kind, lacked)]), order)


def line_up(grouping: Grouping, may_repeat: bool) -> LinedUp | None:
    """None if the blocks are lined up well enough already, or cannot be."""
    widths = np.diff(grouping.columns.starts)
    family = np.unique(np.append(-1, widths[1:]), return_inverse=True)[1]
    sizes, entries = np.bincount(family), np.bincount(family[1:], grouping.entries[1:], family.max() + 1)
    if entries[sizes >= LEAST_BLOCKS].sum() < 0.9 * entries.sum() or not entries.any():
        return None
    if 2 * grouping.scenarios(may_repeat) > min(sizes[entries.argmax()], 64) and grouping.tidy:
        return None
    A = _inner(grouping.program.A, grouping.columns.block > 0)
    even = (class_sizes(mixed(family, grouping.entries)) == sizes[family]).all()
    lined = _matched(grouping, A, np.arange(grouping.program.n), family)
    has_long_rows = np.diff(A.indptr).max() > LONG_ROW
    for tolerant, by_parts in product((False, True) if even else (True,), (False, True)):
        if lined is None and (has_long_rows or not by_parts):
            lined = _matched(grouping, A, _canonical_columns(grouping, A, tolerant, by_parts), family)
    return lined


def with_empty_rows(program: Program, like: Ints) -> Program:
    """Each says that 0 lies strictly within an interval, which has the finite ends of the row that it is like."""
    A = program.A
    lower, upper = (
        np.where(np.isfinite(end[like]), side, end[like])
        for end, side in ((program.row_lower, -1.0), (program.row_upper, 1.0))
    )
    return replace(
        program,
        A=sp.csr_array(
            (A.data, A.indices, np.pad(A.indptr, (0, len(like)), "edge")), (program.m + len(like), program.n)
        ),
        row_lower=np.append(program.row_lower, lower),
        row_upper=np.append(program.row_upper, upper),
    )
