"""The sums of `Sums` for a tile of separable blocks, taken from scaled values without leaving the cache.

They only steer the iteration. `kkt.evaluate` on the user's own data has the last word.
"""

import math

from dba_cli.solver.kernels.block import at, cost_of, couple, curvature_of, gather, row_times
from dba_cli.solver.kernels.lanes import add_to, broadcast, clip, if_less, inlined, item, larger, load, store
from dba_cli.solver.kernels.records import (
    LIVE,
    SUM,
    WEIGHT,
    Array,
    Block,
    Tally,
    Tiles,
)


@inlined
def measure_tile(block: Block, t: int, point: Tiles, which: int, tally: Tally, me: int) -> None:
    x, y, z = point.x, point.y, point.z
    data, units, sums = block.data, tally.units, tally.sums
    live = load(block.shares, t, LIVE)
    weight = load(block.shares, t, WEIGHT) * units.objective
    zero = broadcast(x, 0.0)
    squares = relative = priced = dual_value = zero
    couple(block, t, tally.x0, tally.work, me)
    for i in range(block.m):
        b = at(data, t, block.rhs + i)
        error = row_times(block.W, data, t, i, x, which) + load(tally.work, me, i) - b
        unscaled, guarded = error * (1.0 / item(units.row, i)), error / (1.0 + larger(b, 0.0 - b))
        squares += unscaled * unscaled
        relative += guarded * guarded
        priced += error * load(y, which, i)
        dual_value += b * load(y, which, i)
    add_to(sums, me, SUM.primal, live * squares)
    add_to(sums, me, SUM.primal_relative, live * relative)
    add_to(sums, me, SUM.primal_priced, weight * priced)
    squares = relative = priced = value = outside = x_squares = z_squares = zero
    for j in range(block.n):
        xj, zj, c = load(x, which, j), load(z, which, j), cost_of(block, t, j)
        lower, upper = at(data, t, block.lower + j), at(data, t, block.upper + j)
        slope = curvature_of(block, t, j) * xj
        error = row_times(block.Wt, data, t, j, y, which) + zj - slope - c
        size = item(units.column, j)
        to_user = weight * (1.0 / size)
        unscaled, guarded = error * to_user, error / (1.0 + larger(c, 0.0 - c) + larger(slope, 0.0 - slope))
        squares += unscaled * unscaled
        relative += guarded * guarded
        priced += error * xj
        value += (c + 0.5 * slope) * xj
        edge = if_less(0.0, zj, lower, upper)
        dual_value += if_less(larger(edge, 0.0 - edge), math.inf, edge, 0.0) * zj - 0.5 * slope * xj
        xj, zj = xj * size, zj * to_user
        distance = xj - clip(xj - zj, lower * size, upper * size)
        outside += distance * distance
        x_squares += xj * xj
        z_squares += zj * zj
    add_to(sums, me, SUM.dual, squares)
    add_to(sums, me, SUM.dual_relative, live * relative)
    add_to(sums, me, SUM.dual_priced, weight * priced)
    add_to(sums, me, SUM.value, weight * value)
    add_to(sums, me, SUM.dual_value, weight * dual_value)
    add_to(sums, me, SUM.cone, live * outside)
    add_to(sums, me, SUM.x, live * x_squares)
    add_to(sums, me, SUM.z, z_squares)
    gather(block, t, y, which, tally.link, me)


@inlined
def copy_rows(source: Array, origin: int, target: Array, which: int, rows: int, factor: float) -> None:
    for i in range(rows):
        store(target, which, i, load(source, origin, i) * factor)
