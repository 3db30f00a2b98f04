"""Small integer recourse problems, by depth-first branch and bound on the carried basis."""

from typing import Any

import numpy as np

from dba_cli.solver.kernels.bases import (
    FREE,
    INFEASIBLE,
    LOWER,
    OPTIMAL,
    PRIMAL,
    SIGNS,
    STALE,
    UNSETTLED,
    UPPER,
    WAY,
    WINDOW,
    XB,
    Basis,
    D,
    Matrix,
    RandomData,
    X,
)
from dba_cli.solver.kernels.lanes import inlined, item, load, store
from dba_cli.solver.kernels.records import Array
from dba_cli.solver.kernels.recourse import fill_window, give_up, load_scenario, rebound, start_pass, write_x
from dba_cli.solver.kernels.simplex import INF, objective, optimise

INTEGRAL = 1e-7  # how far from an integer a value may be
DIVE, RISES = 100, 16
SHORT = 0.999  # of the objective's step, for rounding
# Columns of the stack: the branching column, its bounds before, its value, the side taken, the objective before,
# and whether the other side is still to come.
COLUMN, OLD_LOWER, OLD_UPPER, VALUE, SIDE, BEFORE, PENDING = range(7)


@inlined
def set_bounds(b: Basis, j: int, lower: float, upper: float) -> None:
    store(b.columns, LOWER, j, lower)
    store(b.columns, UPPER, j, upper)
    rebound(b, j)
    if item(b.position, j) < 0:
        b.state[STALE] = int(b.state[STALE]) | PRIMAL | SIGNS


@inlined
def descend(b: Basis, unit: Array, node: Array) -> None:
    j, below = int(node[COLUMN]), node[VALUE] // 1.0
    if node[SIDE]:
        set_bounds(b, j, (below + 1.0) * unit[j], node[OLD_UPPER])
    else:
        set_bounds(b, j, node[OLD_LOWER], below * unit[j])


@inlined
def choose(b: Basis, unit: Array, gains: Array) -> tuple[Any, float, float]:
    """The fractional column with the best pseudo-costs, gains[side] / gains[2 + side], or −1; its value; a side."""
    best, chosen = -1.0, (np.int64(-1), 0.0, 0.0)
    for i in range(len(b.basic)):
        j = item(b.basic, i)
        if j < len(unit) and item(unit, j):
            value = load(b.table, XB, i) / item(unit, j)
            part = value - value // 1.0
            if INTEGRAL < part < 1.0 - INTEGRAL:
                down, up = part * gains[0, j] / gains[2, j], (1.0 - part) * gains[1, j] / gains[3, j]
                if (down + 1e-9) * (up + 1e-9) > best:
                    best = (down + 1e-9) * (up + 1e-9)
                    chosen = np.int64(j), value, 1.0 if part > 0.3 else 0.0
    return chosen


@inlined
def push(b: Basis, node: Array, j: int, value: float) -> None:
    node[COLUMN], node[BEFORE], node[PENDING] = j, value, 1.0
    node[OLD_LOWER], node[OLD_UPPER] = load(b.columns, LOWER, j), load(b.columns, UPPER, j)


@inlined
def fix_costly_columns(b: Basis, unit: Array, stack: Array, depth: int, value: float, cutoff: float) -> int:
    """Fix the columns whose reduced cost for one unit would pass the cutoff. Returns the new depth."""
    for j in range(len(unit)):
        way = load(b.columns, WAY, j)
        moved = value + way * load(b.columns, D, j) * item(unit, j)
        if moved > cutoff and way != FREE and depth < len(stack) - 1:
            push(b, stack[depth], j, moved)
            store(b.columns, UPPER if way > 0.0 else LOWER, j, load(b.columns, X, j))
            store(b.columns, WAY, j, 0.0)
            depth += 1
    return depth


@inlined
def solve(
    first: int, last: int, me: int, W: Matrix, b: Basis, data: RandomData, owner: Array, plan: Array, shift: Array,
    unit: Array, gains: Array, stack: Array, nodes: int, gap: float, step: float,
    out: Array, unsettled: Array, x: Array,
) -> None:  # fmt: skip
    """Solve each scenario's MIP. `unit` is the scaled 1 of an integer column; optima differ by multiples of `step`.

    out[s] is the LP's value, a bound, and x's value. A plain search gets lost under a poor solution, so after
    a first dive it starts again with cutoffs that rise from the LP's value.
    """
    start_pass(b, shift)
    for s in range(len(data.probability)):
        if s % WINDOW == 0:
            fill_window(b, data, plan, shift, s, min(WINDOW, len(data.probability) - s))
        settled = load_scenario(W, b, data, owner, s, s % WINDOW)
        best = bound = cutoff = wanted = root = INF
        depth, began, before, rise = 0, 0, 0, 0.0
        for count in range(nodes if settled else 0):
            status = optimise(W, b, False, cutoff)
            value, settled = objective(b), False
            if status == UNSETTLED or depth == len(stack):
                break
            if depth and (status == OPTIMAL or value > cutoff):
                node = stack[depth - 1]
                j, side = int(node[COLUMN]), int(node[SIDE])
                gains[side, j] += (value - node[BEFORE]) / abs(node[VALUE] - node[VALUE] // 1.0 - side)
                gains[2 + side, j] += 1.0
            if count == 0 and status == OPTIMAL:
                root = value
            leaves_dive = not began and count >= DIVE and best < INF
            if value > cutoff:
                bound = min(bound, value)
            elif status != INFEASIBLE and not leaves_dive:
                j, level, side = choose(b, unit, gains)
                if j >= 0:
                    depth = (
                        fix_costly_columns(b, unit, stack, depth, value, cutoff) if cutoff < INF else depth
                    )
                    push(b, stack[depth], j, value)
                    stack[depth, VALUE], stack[depth, SIDE] = level, side
                    descend(b, unit, stack[depth])
                    depth += 1
                    continue
                best, wanted = value, value - max(gap * abs(value) + 1e-9, SHORT * step)
                cutoff = min(cutoff, wanted)
                write_x(b, x, s)
            while depth and (
                leaves_dive or not (stack[depth - 1, PENDING] and stack[depth - 1, BEFORE] <= cutoff)
            ):
                depth -= 1
                bound = min(bound, stack[depth, BEFORE]) if stack[depth, PENDING] else bound
                set_bounds(b, int(stack[depth, COLUMN]), stack[depth, OLD_LOWER], stack[depth, OLD_UPPER])
            if depth:
                node = stack[depth - 1]
                node[SIDE], node[PENDING] = 1.0 - node[SIDE], 0.0
                descend(b, unit, node)
            elif leaves_dive or bound <= wanted < INF:
                # The rise doubles unless the last one has doubled the tree.
                if leaves_dive:
                    cutoff, rise = root, max((wanted - root) / RISES, step)
                elif count - began < 2 * before:
                    rise *= 2
                cutoff = min(cutoff + rise, wanted)
                if step:
                    cutoff = wanted - step * (((wanted - cutoff) / step + SHORT) // 1.0)
                bound, began, before = INF, count, (count - began) * (not leaves_dive)
            else:
                settled = True
                break
        for k in range(depth - 1, -1, -1):
            set_bounds(b, int(stack[k, COLUMN]), stack[k, OLD_LOWER], stack[k, OLD_UPPER])
        out[s, 0], out[s, 2] = root, best
        out[s, 1] = best if bound > best - step * (1.0 + SHORT) / 2 else min(bound, best)
        if not settled:
            give_up(b, unsettled, s)
