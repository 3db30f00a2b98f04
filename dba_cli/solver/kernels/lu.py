"""Gaussian elimination on a rectangular sparse matrix, with Markowitz's choice of pivots.

The columns that get a pivot form a basis, together with unit columns for the other rows. Columns wait in buckets, by
the fill that they are expected to cause. So each block is eliminated by itself, before the columns that link them.
"""

import math

from dba_cli.solver.kernels.etas import append, begin, has_room
from dba_cli.solver.kernels.lanes import inlined, is_raised, shared
from dba_cli.solver.kernels.linked import add_row, insert, remove
from dba_cli.solver.kernels.records import (
    ETAS,
    NO_ROOM,
    NODES,
    OUTCOME,
    QUEUED,
    WORK,
    Array,
    Etas,
    Face,
    Linked,
)

THRESHOLD = 0.1  # the least share of its column's largest entry that a pivot must have
LEAST_PIVOT, SMALL_PIVOT = 1e-5, 1e-2  # A small one waits, since another column may serve its row better.
CANCELLED = 1e-11
BUCKETS = 1024


@inlined
def _bucket(fill: float) -> int:
    return min(int(2 * math.sqrt(fill)), BUCKETS - 1)


@inlined
def _queue(etas: Etas, buckets: Array, waiting: Array, due: Array, j: int, bucket: int) -> int:
    """Have a column looked at in this bucket at the latest. `waiting` holds pairs of a column and the next place."""
    if bucket < due[j]:
        place = etas.counts[QUEUED]
        waiting[place], waiting[place + 1], buckets[bucket] = j, buckets[bucket], place
        etas.counts[QUEUED], due[j] = place + 2, bucket
    return bucket


@inlined
def _best_pivot(p: Linked, j: int) -> tuple[int, float]:
    """Find the stable entry in the column's shortest row, and the fill that it may cause."""
    best, largest, node = -1, 0.0, p.head[j]
    while node >= 0:
        largest, node = max(largest, abs(p.value[node >> 1])), p.after[node]
    shortest, node = math.inf, p.head[j]
    while node >= 0:
        size = abs(p.value[node >> 1])
        length = p.length[p.owner[node ^ 1]] - 0.5 * size / largest  # The size breaks ties.
        if size >= max(THRESHOLD * largest, LEAST_PIVOT) and length < shortest:
            best, shortest = node, length
        node = p.after[node]
    return best, (p.length[j] - 1.0) * (math.ceil(shortest) - 1.0) + 100.0 * (
        largest < SMALL_PIVOT
    ) if best >= 0 else 0.0


@shared
def _eliminate(p: Linked, etas: Etas, pivot: int) -> None:
    """Clear the pivot's column in the other rows. The multipliers are an eta of L."""
    j, i = p.owner[pivot], p.owner[pivot ^ 1]
    if p.length[j] > 1:
        begin(etas, i, 1.0)
    node = p.head[j]
    while node >= 0:
        if node != pivot:
            k, factor = p.owner[node ^ 1], p.value[node >> 1] / p.value[pivot >> 1]
            etas.counts[WORK] += p.length[i] + min(p.length[k], 4 * p.length[i])
            append(etas, k, factor)
            add_row(p, i, -factor, k, CANCELLED)
        node = p.after[node]


@inlined
def factorise(
    first: int, last: int, me: int, face: Face, etas: Etas, p: Linked, columns: Array, buckets: Array, waiting: Array,
    due: Array, above: Array, pivots: Array, most_work: int,
) -> None:  # fmt: skip
    """`above` chains the entries that each column has in U: it has a place for each line, and then for each entry."""
    lines, count, bucket = len(p.head), 0, 0
    for j in columns:
        for q in range(face.start[j], face.start[j + 1]):
            insert(p, face.row[q], p.m + j, face.value[q])
    for j in columns[::-1]:
        fill = _best_pivot(p, p.m + j)[1]
        _queue(etas, buckets, waiting, due, p.m + j, _bucket(fill))
    while bucket < BUCKETS:
        place = buckets[bucket]
        if place < 0:
            bucket += 1
            continue
        j, buckets[bucket] = waiting[place], waiting[place + 1]
        if due[j] != bucket:
            continue
        etas.counts[WORK] += 10 + p.length[j]
        (pivot, fill), due[j] = _best_pivot(p, j), BUCKETS
        if pivot < 0:
            continue
        i = p.owner[pivot ^ 1]
        most = p.length[i] * p.length[j]
        fits = p.counts[NODES] + 2 * most <= len(p.owner) and has_room(etas, p.length[j])
        fits &= etas.counts[QUEUED] + 2 * (p.length[i] + p.length[j]) <= len(waiting)
        if not fits or etas.counts[WORK] > most_work or is_raised(face.halt):
            etas.counts[OUTCOME] = NO_ROOM
            return
        if _bucket(fill) > bucket:
            _queue(etas, buckets, waiting, due, j, _bucket(fill))
            continue
        eta = etas.counts[ETAS]
        _eliminate(p, etas, pivot)
        pivots[count], count, node = pivot, count + 1, p.head[i]
        while node >= 0:
            other = p.owner[node ^ 1]
            if other != j:
                above[lines + (node >> 1)], above[other] = above[other], node
                bucket = min(
                    bucket, _queue(etas, buckets, waiting, due, other, _bucket(max(p.length[other] - 2, 0)))
                )
            node = p.after[node]
        remove(p, i)
        for k in etas.index[etas.start[eta] : etas.start[etas.counts[ETAS]]]:
            if p.length[k] == 1:
                bucket = min(bucket, _queue(etas, buckets, waiting, due, p.owner[p.head[k] ^ 1], 0))
    for pivot in pivots[:count][::-1]:
        j, i = p.owner[pivot], p.owner[pivot ^ 1]
        if not has_room(etas, count):
            etas.counts[OUTCOME] = NO_ROOM
            return
        begin(etas, i, p.value[pivot >> 1])
        etas.basic[i], face.is_basic[j - p.m], node = j - p.m, 1, above[j]
        while node >= 0:
            append(etas, p.owner[node], p.value[node >> 1])
            node = above[lines + (node >> 1)]
