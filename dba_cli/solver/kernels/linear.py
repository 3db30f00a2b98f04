"""Passes over a whole point of linear scenarios with plain bounds, in the user's units."""

import math

from dba_cli.solver.kernels.block import at
from dba_cli.solver.kernels.lanes import add_to, clip, if_less, inlined, item, larger, load, store
from dba_cli.solver.kernels.records import SUM, Array, Linear

PRIMAL, DUAL = range(2)  # rows of `errors`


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
def measure(
    first: int, last: int, me: int, lp: Linear, x0: Array, x: Array, y: Array, z: Array, row_size: Array,
    column_size: Array, weight: Array, errors: Array, sums: Array, link: Array, worst: Array,
) -> None:  # fmt: skip
    """Adds to the fields of `Sums` and to B*ȳ. `worst` gets the largest row residual, its scenario and its row."""
    W, B, m, n = lp.W, lp.B, y.shape[1], x.shape[1]
    for s in range(len(x)):
        errors[:] = 0.0
        for p in range(len(W.rows)):
            i, j, entry = item(W.rows, p), item(W.columns, p), at(W.values, s, p)
            add_to(errors, PRIMAL, i, entry * load(x, s, j))
            add_to(errors, DUAL, j, entry * load(y, s, i))
        for p in range(len(B.rows)):
            i, j, entry = item(B.rows, p), item(B.columns, p), at(B.values, s, p)
            add_to(errors, PRIMAL, i, entry * item(x0, j))
            link[j] += entry * load(y, s, i)
        squares = relative = priced = dual_value = 0.0
        for i in range(m):
            b = at(lp.rhs, s, i)
            error = load(errors, PRIMAL, i) - b
            squares += error * error
            relative += (error / (item(row_size, i) + abs(b))) ** 2
            priced += error * load(y, s, i)
            dual_value += b * load(y, s, i)
            if abs(error) > worst[0]:
                worst[0], worst[1], worst[2] = abs(error), s, i
        sums[SUM.primal] += squares
        sums[SUM.primal_relative] += relative
        sums[SUM.primal_priced] += priced
        squares = relative = priced = value = outside = x_squares = z_squares = 0.0
        for j in range(n):
            xj, zj, c = load(x, s, j), load(z, s, j), item(lp.probability, s) * at(lp.cost, s, j)
            lower, upper = at(lp.lower, s, j), at(lp.upper, s, j)
            error, edge = load(errors, DUAL, j) + zj - c, if_less(0.0, zj, lower, upper)
            squares += error * error
            relative += (error / (item(weight, s) * item(column_size, j) + abs(c))) ** 2
            priced += error * xj
            value += c * xj
            dual_value += if_less(larger(edge, -edge), math.inf, edge, 0.0) * zj
            outside += (xj - clip(xj - zj, lower, upper)) ** 2
            x_squares += xj * xj
            z_squares += zj * zj
        sums[SUM.dual] += squares
        sums[SUM.dual_relative] += relative
        sums[SUM.dual_priced] += priced
        sums[SUM.value] += value
        sums[SUM.dual_value] += dual_value
        sums[SUM.cone] += outside
        sums[SUM.x] += x_squares
        sums[SUM.z] += z_squares
