"""The dual simplex method for the cheapest d with M d = b, from y = 0. A row with a noisy pivot is given up."""

import math

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.product_form import add, clear, entry, exchange, has_room, inverse_row, solve
from dba_cli.solver.kernels.records import SPAN, Array, Compressed, Scattered, Walk

MET = 1e-6  # b is of size 1
TIE = 1e-9  # of equal ratios, the largest pivot wins
AGREEMENT = 1e-3  # of a pivot as its row and as its column give it; noise does not agree


@inlined
def _miss(walk: Walk, i: int) -> float:
    miss = abs(walk.value[i]) if walk.sign[i] == 0 else -walk.sign[i] * walk.value[i]
    return miss / walk.norm[i] if miss > MET else 0.0


@inlined
def _worst_row(walk: Walk) -> int:
    """Or −1 if all rows are met."""
    while True:
        span, worst, largest = 0, -1, 0.0
        for other in range(len(walk.miss_bound)):
            span = other if walk.miss_bound[other] > walk.miss_bound[span] else span
        if walk.miss_bound[span] == 0:
            return -1
        for i in range(SPAN * span, min(SPAN * (span + 1), len(walk.value))):
            if _miss(walk, i) > largest:
                worst, largest = i, _miss(walk, i)
        if largest >= walk.miss_bound[span]:
            return worst
        walk.miss_bound[span] = largest


@inlined
def _add_line(vector: Scattered, matrix: Compressed, k: int, factor: float) -> int:
    """Returns the work."""
    for p in range(matrix.start[k], matrix.start[k + 1]):
        add(vector, matrix.index[p], factor * matrix.values[p])
    return matrix.start[k + 1] - matrix.start[k]


@inlined
def _ratio_test(walk: Walk, r: int, way: float) -> tuple[int, float]:
    """The entering column or −1, and how far y moves."""
    entering, least, step = -1, math.inf, 0.0
    for j in walk.row.index[: walk.row.length[0]]:
        rate = way * entry(walk.row, j)
        if rate and (j == walk.basic[r] or not walk.in_basis[j]):
            room = max(walk.cost[0, j] - walk.price[j] if rate > 0 else walk.cost[1, j] + walk.price[j], 0.0)
            if room + TIE < least * abs(rate):
                entering, least, step = j, (room + TIE) / abs(rate), room / abs(rate)
    return entering, step


@inlined
def _move(target: Array, vector: Scattered, step: float) -> None:
    for i in vector.index[: vector.length[0]]:
        target[i] += step * entry(vector, i)


@inlined
def _pivot(walk: Walk, r: int, j: int) -> None:
    column, amount = walk.column, walk.value[r] / walk.column.values[r]
    _move(walk.value, column, -amount)
    walk.in_basis[walk.basic[r]] = 0
    walk.basic[r], walk.in_basis[j], walk.value[r], walk.sign[r] = j, 1, amount, math.copysign(1.0, amount)
    norm = 0.0
    for i in walk.multipliers.index[: walk.multipliers.length[0]]:
        norm += (walk.multipliers.values[i] / column.values[r]) ** 2
    walk.norm[r] = norm = math.sqrt(norm)
    for i in column.index[: column.length[0]]:
        if i != r:
            walk.norm[i] = max(walk.norm[i], abs(column.values[i]) * norm)
        if _miss(walk, i) > walk.miss_bound[i // SPAN]:
            walk.miss_bound[i // SPAN] = _miss(walk, i)
    exchange(walk.basis, r, column)


@inlined
def climb(first: int, last: int, me: int, walk: Walk, work_left: Array) -> None:
    """Until y is optimal, or the work or the room for pivots runs out."""
    multipliers = walk.multipliers
    while work_left[0] > 0 and has_room(walk.basis):
        r = _worst_row(walk)
        if r < 0:
            break
        way = math.copysign(1.0, walk.value[r])
        work = inverse_row(walk.basis, r, multipliers) + 2 * (len(walk.miss_bound) + SPAN)
        for i in multipliers.index[: multipliers.length[0]]:
            if multipliers.values[i]:
                work += _add_line(walk.row, walk.rows, i, multipliers.values[i])
        j, step = _ratio_test(walk, r, way)
        if j >= 0:
            work += _add_line(walk.column, walk.columns, j, 1.0) + solve(walk.basis, walk.column)
        if j >= 0 and abs(entry(walk.column, r) / walk.row.values[j] - 1) < AGREEMENT:
            _move(walk.y, multipliers, way * step)
            _move(walk.price, walk.row, way * step)
            _pivot(walk, r, j)
        else:
            walk.sign[r] = math.nan
        for vector in (multipliers, walk.row, walk.column):
            clear(vector)
        work_left[0] -= work
