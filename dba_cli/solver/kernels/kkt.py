"""Passes over a stage's part of a point, in the user's units."""

import math

from dba_cli.solver.kernels.block import at
from dba_cli.solver.kernels.lanes import add_to, clip, if_less, inlined, item, load, store
from dba_cli.solver.kernels.records import (
    DUAL,
    PRIMAL,
    ROW,
    SCENARIO,
    SLACKNESS,
    SUM,
    VIOLATION,
    Array,
    Candidate,
    Linear,
    Listed,
    Yardsticks,
)

# Each row and each column has three numbers of scratch: the sum of its terms, the sum of their sizes, and its worth.
TOTAL, SIZE, WORTH = range(3)


@inlined
def complete(first: int, last: int, me: int, lp: Linear, x: Array, y: Array, z: Array) -> None:
    """z = pc − Wᵀy. Rounding must not take x out of its bounds, nor give z the sign of a bound that is not there."""
    W = lp.W
    for s in range(len(x)):
        for j in range(x.shape[1]):
            store(z, s, j, item(lp.probability, s) * at(lp.cost, s, j))
        for p in range(len(W.rows)):
            add_to(z, s, item(W.columns, p), -at(W.values, s, p) * load(y, s, item(W.rows, p)))
        for j in range(x.shape[1]):
            lower, upper = at(lp.lower, s, j), at(lp.upper, s, j)
            low, high = if_less(upper, math.inf, -math.inf, 0.0), if_less(-math.inf, lower, math.inf, 0.0)
            store(z, s, j, clip(load(z, s, j), low, high))
            store(x, s, j, clip(load(x, s, j), lower, upper))


@inlined
def _add_terms(matrix: Listed, s: int, x: Array, y: Array, rows: Array, columns: Array) -> None:
    for p in range(len(matrix.rows)):
        i, j, entry = item(matrix.rows, p), item(matrix.columns, p), at(matrix.values, s, p)
        add_to(rows, i, TOTAL, entry * item(x, j))
        add_to(rows, i, SIZE, abs(entry * item(x, j)))
        add_to(columns, j, TOTAL, entry * item(y, i))
        add_to(columns, j, SIZE, abs(entry * item(y, i)))


@inlined
def _add_worth(matrix: Listed, rows: Array, columns: Array) -> None:
    """A column's worth is that of the rows which it enters, and a row's is its size times its multiplier."""
    for p in range(len(matrix.rows)):
        add_to(columns, item(matrix.columns, p), WORTH, load(rows, item(matrix.rows, p), WORTH))


@inlined
def _measure_rows(
    lp: Linear, sticks: Yardsticks, s: int, y: Array, rows: Array, sums: Array, worst: Array
) -> None:
    squares = relative = priced = dual_value = 0.0
    for i in range(len(y)):
        b = at(lp.rhs, s, i)
        error, size = load(rows, i, TOTAL) - b, load(rows, i, SIZE) + abs(b)
        store(rows, i, WORTH, size * abs(item(y, i)))
        squares += error * error
        relative += (error / (item(sticks.row, i) + abs(b))) ** 2
        priced, dual_value = priced + error * item(y, i), dual_value + b * item(y, i)
        if abs(error) > worst[PRIMAL] * (item(sticks.row_floor, i) + size):
            worst[PRIMAL] = abs(error) / (item(sticks.row_floor, i) + size)
        if abs(error) > worst[VIOLATION] and item(sticks.row_floor, i) < math.inf:
            worst[VIOLATION], worst[SCENARIO], worst[ROW] = abs(error), s, i
    sums[SUM.primal] += squares
    sums[SUM.primal_relative] += relative
    sums[SUM.primal_priced] += priced
    sums[SUM.dual_value] += dual_value


@inlined
def _measure_columns(
    lp: Linear, sticks: Yardsticks, s: int, point: Candidate, columns: Array, sums: Array, worst: Array
) -> None:
    squares = relative = priced = value = dual_value = outside = x_squares = z_squares = 0.0
    weight, primal, dual, slackness = item(sticks.weight, s), worst[PRIMAL], worst[DUAL], worst[SLACKNESS]
    for j in range(point.x.shape[1]):
        x, z, c = load(point.x, s, j), load(point.z, s, j), item(lp.probability, s) * at(lp.cost, s, j)
        slope = load(point.slope, s, j) if len(point.slope) else 0.0
        v = load(point.v, s, j) if len(point.v) else 0.0
        error = load(columns, j, TOTAL) + z + v - c - slope
        size = weight + load(columns, j, SIZE) + abs(c) + abs(slope) + abs(v)
        squares += error * error
        relative += (error / (weight * item(sticks.column, j) + abs(c) + abs(slope))) ** 2
        priced = priced + error * x
        value = value + (c + 0.5 * slope) * x
        dual_value = dual_value - 0.5 * slope * x
        x_squares, z_squares, missed = x_squares + x * x, z_squares + z * z, abs(error)
        if not item(sticks.in_cone, j):
            lower, upper = at(lp.lower, s, j), at(lp.upper, s, j)
            edge = lower if z > 0 else upper
            worth = weight + load(columns, j, WORTH) + (abs(c) + abs(slope)) * (1 + abs(x))
            if abs(edge) == math.inf:  # No bound supports this z.
                missed = max(missed, abs(z))
            else:
                dual_value += edge * z
                if abs(z * (x - edge)) > slackness * worth:
                    slackness = abs(z * (x - edge)) / worth
            if not lower <= x <= upper:
                primal = max(primal, max(lower - x, x - upper) / (1 + abs(x)))
            outside += (x - clip(x - z, lower, upper)) ** 2
        if missed > dual * size:
            dual = missed / size
    worst[PRIMAL], worst[DUAL], worst[SLACKNESS] = primal, dual, slackness
    sums[SUM.dual] += squares
    sums[SUM.dual_relative] += relative
    sums[SUM.dual_priced] += priced
    sums[SUM.value] += value
    sums[SUM.dual_value] += dual_value
    sums[SUM.cone] += outside
    sums[SUM.x] += x_squares
    sums[SUM.z] += z_squares


@inlined
def measure(
    first: int, last: int, me: int, lp: Linear, sticks: Yardsticks, point: Candidate, work: Array, sums: Array,
    links: Array, worst: Array,
) -> None:  # fmt: skip
    """Add to the fields of `Sums` and to the three numbers of each first-stage column, and note the worst lines."""
    m, n, n0 = point.y.shape[1], point.x.shape[1], len(point.x0)
    rows, columns, link = work[me * (m + n) :][:m], work[me * (m + n) + m :][:n], links[me * n0 :][:n0]
    for s in range(first, last):
        for k in range(3 * (m + n)):
            store(rows, 0, k, 0.0)
        for k in range(point.link.size):
            store(columns, 0, k, load(point.link, 0, k))
        _add_terms(lp.W, s, point.x[s], point.y[s], rows, columns)
        _add_terms(lp.B, s, point.x0, point.y[s], rows, link)
        _measure_rows(lp, sticks, s, point.y[s], rows, sums[me], worst[me])
        _add_worth(lp.W, rows, columns)
        _add_worth(lp.B, rows, link)
        _measure_columns(lp, sticks, s, point, columns, sums[me], worst[me])
