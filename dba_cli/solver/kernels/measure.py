"""The sums of `Sums` for a tile, taken from scaled values without leaving the cache.

They only steer the iteration. `Model.confirm` on the user's own data has the last word.
"""

import math

from dba_cli.solver.kernels.block import (
    at,
    cost_of,
    couple,
    curvature_of,
    gather,
    row_times,
    slope_of,
)
from dba_cli.solver.kernels.lanes import add_to, broadcast, clip, if_less, inlined, item, larger, load, store
from dba_cli.solver.kernels.records import LIVE, SUM, WEIGHT, Array, Block, Tally, Tiles


@inlined
def _measure_rows(block: Block, t: int, y: Array, which: int, tally: Tally, me: int) -> None:
    """The tally's scratch has the left-hand sides."""
    units, sums, live = tally.units, tally.sums, load(block.shares, t, LIVE)
    weight = load(block.shares, t, WEIGHT) * units.objective
    squares = relative = priced = dual_value = broadcast(y, 0.0)
    for i in range(y.shape[1]):
        b, unit = at(block.data, t, block.rhs + i), at(units.values, t, i)
        error, price = load(tally.work, me, i) - b, load(y, which, i)
        guarded = error / (at(units.values, t, units.row_size + i) + larger(b, 0.0 - b))
        squares += error * unit * error * unit
        relative += guarded * guarded
        priced += error * price
        dual_value += b * price
    add_to(sums, me, SUM.primal, live * squares)
    add_to(sums, me, SUM.primal_relative, live * relative)
    add_to(sums, me, SUM.primal_priced, weight * priced)
    add_to(sums, me, SUM.dual_value, weight * dual_value)


@inlined
def _measure_columns(block: Block, t: int, point: Tiles, which: int, tally: Tally, me: int) -> None:
    """The cones' part of η_K is left out."""
    data, units, sums, live = block.data, tally.units, tally.sums, load(block.shares, t, LIVE)
    weight = load(block.shares, t, WEIGHT) * units.objective
    squares = relative = priced = value = dual_value = outside = x_squares = z_squares = broadcast(
        point.x, 0.0
    )
    for j in range(block.n):
        unit, to_user = at(units.values, t, units.column + j), weight * at(units.values, t, units.price + j)
        xj, zj = load(point.x, which, j), load(point.z, which, j)
        c, lower, upper = cost_of(block, t, j), at(data, t, block.lower + j), at(data, t, block.upper + j)
        slope = slope_of(block, t, j, curvature_of(block, t, j), point.x, which)
        error = row_times(block.Wt, data, t, j, point.y, which) + zj - slope - c
        size = at(units.values, t, units.column_size + j) + larger(c, 0.0 - c) + larger(slope, 0.0 - slope)
        unscaled, guarded = error * to_user, error / size
        squares += unscaled * unscaled
        relative += guarded * guarded
        priced += error * xj
        value += (c + 0.5 * slope) * xj
        edge = if_less(0.0, zj, lower, upper)
        dual_value += if_less(larger(edge, 0.0 - edge), math.inf, edge, 0.0) * zj - 0.5 * slope * xj
        xj, zj = xj * unit, zj * to_user
        if item(block.cones.slot, j) < 0:
            distance = xj - clip(xj - zj, lower * unit, upper * unit)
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


@inlined
def measure_tile(block: Block, t: int, point: Tiles, which: int, tally: Tally, me: int) -> None:
    couple(block, t, tally.x0, tally.work, me)
    for i in range(block.m):
        add_to(tally.work, me, i, row_times(block.W, block.data, t, i, point.x, which))
    _measure_rows(block, t, point.y, which, tally, me)
    _measure_columns(block, t, point, which, tally, me)
    gather(block, t, point.y, which, tally.link, me)


@inlined
def copy_rows(source: Array, origin: int, target: Array, which: int, rows: int, factor: float) -> None:
    for i in range(rows):
        store(target, which, i, load(source, origin, i) * factor)
