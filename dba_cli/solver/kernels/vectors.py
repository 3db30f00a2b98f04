"""Plain vectors and sparse rows: the steps of a stage that is not laid out in tiles."""

from dba_cli.solver.kernels.lanes import clip, fused, inlined, item
from dba_cli.solver.kernels.records import Array

PIECE = 1024  # entries; `first` and `last` count these


@inlined
def combine(first: int, last: int, me: int, table: Array, out: int, rows: Array, weights: Array) -> None:
    """table[out] = Σ weights · table[rows]. Only the first of the rows may be `out` itself."""
    for piece in range(first, last):
        span = slice(piece * PIECE, (piece + 1) * PIECE)
        target, source, weight = table[out][span], table[rows[0]][span], weights[0]
        for j in range(len(target)):
            target[j] = weight * source[j]
        for k in range(1, len(rows)):
            source, weight = table[rows[k]][span], weights[k]
            for j in range(len(target)):
                target[j] += weight * source[j]


@inlined
def averaged(new: float, old: float, anchor: float, pull: float) -> float:
    """Halpern's step: reflect, then lean towards the anchor."""
    return pull * anchor + (1.0 - pull) * (2.0 * new - old)


@inlined
def halpern(first: int, last: int, me: int, new: Array, old: Array, anchor: Array, pull: Array) -> None:
    """The result is both the old point and the start of the new one."""
    span, weight = slice(first * PIECE, last * PIECE), pull[0]
    new, old, anchor = new[span], old[span], anchor[span]
    for j in range(len(new)):
        new[j] = old[j] = averaged(new[j], old[j], anchor[j], weight)


@inlined
def row_dot(start: Array, index: Array, values: Array, row: int, x: Array) -> float:
    p, stop = item(start, row), item(start, row + 1)
    a = b = c = d = 0.0
    while p + 4 <= stop:
        a = fused(item(values, p), item(x, item(index, p)), a)
        b = fused(item(values, p + 1), item(x, item(index, p + 1)), b)
        c = fused(item(values, p + 2), item(x, item(index, p + 2)), c)
        d = fused(item(values, p + 3), item(x, item(index, p + 3)), d)
        p += 4
    for q in range(p, stop):
        a = fused(item(values, q), item(x, item(index, q)), a)
    return (a + b) + (c + d)


@inlined
def add_row(start: Array, index: Array, values: Array, row: int, factor: float, out: Array) -> None:
    for p in range(item(start, row), item(start, row + 1)):
        out[item(index, p)] += factor * item(values, p)


@inlined
def multiply(
    first: int,
    last: int,
    me: int,
    start: Array,
    index: Array,
    values: Array,
    place: Array,
    x: Array,
    out: Array,
) -> None:
    for row in range(first, last):
        out[place[row]] = row_dot(start, index, values, row, x)


@inlined
def multiply_transposed(
    first: int,
    last: int,
    me: int,
    start: Array,
    index: Array,
    values: Array,
    place: Array,
    y: Array,
    parts: Array,
) -> None:
    """Each share of the rows has its own part of the sum."""
    out = parts[me]
    for j in range(len(out)):
        out[j] = 0.0
    for row in range(first, last):
        add_row(start, index, values, row, y[place[row]], out)


@inlined
def box_prox(
    first: int, last: int, me: int, start: Array, index: Array, values: Array, place: Array, data: Array, s: Array,
    x: Array, numbers: Array,
) -> None:  # fmt: skip
    """Minimise ½‖x − s‖² + (σ/2)⟨x, Qx⟩ over a box, by coordinate descent from x.

    The sparse rows are Q without its diagonal, shortest first. `data` has that diagonal and the bounds in their order,
    and `numbers` σ and the tolerance.
    """
    diagonal, lower, upper, sigma, tolerance = data[0], data[1], data[2], numbers[0], numbers[1]
    alone = 0.0
    while first < last and item(start, first + 1) == item(start, first):
        j = item(place, first)
        x[j] = clip(
            item(s, j) / (1.0 + sigma * item(diagonal, first)), item(lower, first), item(upper, first)
        )
        alone, first = alone + item(x, j) ** 2, first + 1
    for _ in range(1000):
        change, size = 0.0, alone
        for k in range(first, last):
            j, coupled = item(place, k), 0.0
            for p in range(item(start, k), item(start, k + 1)):
                coupled += item(values, p) * item(x, item(index, p))
            share = 1.0 / (1.0 + sigma * item(diagonal, k))
            value = clip((item(s, j) - sigma * coupled) * share, item(lower, k), item(upper, k))
            change, size = change + (value - item(x, j)) ** 2, size + value * value
            x[j] = value
        if not change > tolerance * tolerance * size:
            break
