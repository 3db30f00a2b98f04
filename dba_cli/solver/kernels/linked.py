"""A sparse matrix that can lose and gain entries, and the record of what was done to it.

Rows and columns are both called lines: the m rows come first. Entry e lies in two linked lists, as node 2e in that of
its row and as node 2e + 1 in that of its column. So `owner[node ^ 1]` is the line that crosses there.
"""

import math

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.records import NODES, SAVED, STEPS, Linked, Reducing

CANCELLED = 4e-15  # A sum below this share of its terms is zero.


@inlined
def plus(a: float, b: float) -> float:
    return 0.0 if abs(a + b) <= CANCELLED * abs(a) < math.inf else a + b


@inlined
def insert(p: Linked, row: int, column: int, value: float) -> None:
    node = p.counts[NODES]
    p.counts[NODES], p.value[node >> 1] = node + 2, value
    for side in range(2):
        line = column if side else row
        p.owner[node], p.after[node], p.before[node] = line, p.head[line], -1
        if p.head[line] >= 0:
            p.before[p.head[line]] = node
        p.head[line], p.changed[line] = node, 1
        p.length[line] += 1
        node += 1


@inlined
def delete(p: Linked, entry: int) -> None:
    """The nodes keep their own links, so that a walk along a line can go on from a deleted entry."""
    for node in range(entry & ~1, (entry | 1) + 1):
        line, before, after = p.owner[node], p.before[node], p.after[node]
        if before >= 0:
            p.after[before] = after
        else:
            p.head[line] = after
        if after >= 0:
            p.before[after] = before
        p.length[line] -= 1
        p.changed[line] = 1


@inlined
def remove(p: Linked, line: int) -> None:
    while p.head[line] >= 0:
        delete(p, p.head[line])
    p.gone[line] = 1


@inlined
def find(p: Linked, line: int, other: int) -> int:
    """Find a node of the entry at which two lines cross, or −1."""
    if p.length[other] < p.length[line]:
        line, other = other, line
    node = p.head[line]
    while node >= 0 and p.owner[node ^ 1] != other:
        node = p.after[node]
    return node


@inlined
def add_row(p: Linked, i: int, factor: float, k: int, cancelled: float) -> None:
    """Add a multiple of row i to row k. A sum below the `cancelled` share of its terms is zero."""
    short = p.length[k] <= 4 * p.length[i]  # Otherwise it is quicker to search the columns.
    for row in range(2 * short):
        node = p.head[k if row else i]
        while node >= 0:
            p.where[p.owner[node ^ 1]], node = node if row else -1, p.after[node]
    node = p.head[i]
    while node >= 0:
        j, change = p.owner[node ^ 1], factor * p.value[node >> 1]
        there = p.where[j] if short else find(p, k, j)
        if there < 0:
            insert(p, k, j, change)
        elif abs(p.value[there >> 1] + change) <= cancelled * abs(change):
            delete(p, there)
        else:
            p.value[there >> 1] += change
            p.changed[j] = 1
        node = p.after[node]


@inlined
def touch(p: Linked, line: int) -> None:
    """Have all lines that cross this one looked at again."""
    node = p.head[line]
    while node >= 0:
        p.changed[p.owner[node ^ 1]], node = 1, p.after[node]


@inlined
def activity(p: Reducing, row: int, without: int) -> tuple[float, float, float]:
    """Find the least and the most that the bounds allow a row without one of its columns, and the size of its terms."""
    least, most, size, node = 0.0, 0.0, p.size[row], p.head[row]
    while node >= 0:
        j, a = p.owner[node ^ 1], p.value[node >> 1]
        if j != without:
            low, high = min(a * p.lower[j], a * p.upper[j]), max(a * p.lower[j], a * p.upper[j])
            least, most = least + low, most + high
            size += min(abs(low), abs(high)) if min(abs(low), abs(high)) < math.inf else 0.0
        node = p.after[node]
    return least, most, size


@inlined
def has_room(p: Reducing, more: int) -> bool:
    """Say whether this many more entries, steps and saved entries fit."""
    counts = p.counts
    return (
        counts[NODES] + 2 * more <= len(p.owner)
        and counts[STEPS] + more <= len(p.steps)
        and counts[SAVED] + more <= len(p.saved)
    )


@inlined
def record(p: Reducing, kind: int, line: int, other: int, numbers: tuple[float, ...], saves: bool) -> None:
    """Add a step: its kind, two lines, the range of the entries that it `saves` of the first, and six numbers."""
    step, start, node = p.steps[p.counts[STEPS]], p.counts[SAVED], p.head[line] if saves else -1
    p.counts[STEPS] += 1
    while node >= 0:
        p.saved[p.counts[SAVED], 0], p.saved[p.counts[SAVED], 1] = p.owner[node ^ 1], p.value[node >> 1]
        p.counts[SAVED] += 1
        node = p.after[node]
    step[0], step[1], step[2], step[3], step[4] = kind, line, other, start, p.counts[SAVED]
    for k in range(len(numbers)):
        step[5 + k] = numbers[k]
