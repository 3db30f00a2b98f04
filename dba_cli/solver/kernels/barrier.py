"""The interior-point method's work on each column and bound, for either stage.

Bound k of column j has a slack s = sign·x − edge, up to a residual, and a multiplier z. With the
target t for the product s·z, a step is

    ds = sign·dx + (sign·x − edge − s),   dz = (t − z·ds)/s − z.
"""

from dba_cli.solver.kernels.block import (
    at,
    cost_of,
    couple,
    curvature_of,
    gather,
    image_of,
    row_times,
    slope_of,
)
from dba_cli.solver.kernels.lanes import add_to, broadcast, clip, if_less, inlined, item, larger, load, store
from dba_cli.solver.kernels.measure import copy_rows, measure_tile
from dba_cli.solver.kernels.records import (
    BOLD_STEPS,
    FEASIBILITY,
    MEHROTRA,
    WEIGHT,
    Array,
    Barrier,
    Block,
    ConeState,
    Direction,
    Lanes,
    Tally,
    Tiles,
)

PINNED = 1e-14  # the factor on the s of a bound that x comes to rest on


@inlined
def _residual(state: Barrier, t: int, k: int) -> Lanes:
    """A bound's residual. Mere rounding counts as zero, since a step divides it by an s that may be tiny."""
    x = item(state.sign, k) * load(state.x, t, item(state.column, k))
    residual = x - at(state.edge, t, k) - load(state.s, t, k)
    return if_less(1e-31 * x * x, residual * residual, residual, 0.0)


@inlined
def _step(state: Barrier, way: Direction, t: int, k: int) -> tuple[Lanes, Lanes, Lanes]:
    """The step's ds and dz for one bound, and 1/s."""
    ds = item(state.sign, k) * load(way.dx, t, item(state.column, k)) + _residual(state, t, k)
    z, inverse = load(state.z, t, k), 1.0 / load(state.s, t, k)
    return ds, (load(way.target, t, k) - z * ds) * inverse - z, inverse


@inlined
def linearise(
    first: int, last: int, me: int, block: Block, state: Barrier, y: Array, x0: Array, images: Array, proximal: float,
    loose: float, theta: Array, gradient: Array, rp: Array, link: Array,
) -> None:  # fmt: skip
    """Θ, the Lagrangian's gradient without the bounds, and the rows' residuals.

    A column without bounds gets the curvature `loose`/(1 + |x|)², as if it had a distant one.
    """
    for t in range(first, last):
        for j in range(block.n):
            hessian = curvature_of(block, t, j)
            slope = cost_of(block, t, j) + slope_of(block, t, j, hessian, state.x, t)
            store(gradient, t, j, slope - image_of(block, t, j, images, y, t))
            if item(state.start, j) == item(state.start, j + 1):
                size = 1.0 + larger(load(state.x, t, j), 0.0 - load(state.x, t, j))
                hessian += loose / (size * size)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                hessian += load(state.z, t, k) / load(state.s, t, k)
            store(theta, t, j, at(state.movable, t, j) / (hessian + proximal))
        couple(block, t, x0, rp, t)
        for i in range(block.m):
            used = load(rp, t, i) + row_times(block.W, block.data, t, i, state.x, t)
            store(rp, t, i, at(block.data, t, block.rhs + i) - used)
        gather(block, t, y, t, link, me)


@inlined
def aim(
    first: int, last: int, me: int, state: Barrier, gradient: Array, theta: Array, way: Direction, kind: int,
    mu: float, weight: float,
) -> None:  # fmt: skip
    """Set the targets of the next solve, and write the part of dx that does not depend on dy.

    Mehrotra's corrector takes `weight` times the product of the last step off μ. A feasibility step keeps s·z.
    """
    for t in range(first, last):
        for j in range(state.x.shape[1]):
            g = 0.0 - load(gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                s, z = load(state.s, t, k), load(state.z, t, k)
                if kind == MEHROTRA:
                    ds, dz, inverse = _step(state, way, t, k)
                    target = mu - weight * ds * dz
                else:
                    target, inverse = s * z if kind == FEASIBILITY else broadcast(state.s, 0.0), 1.0 / s
                store(way.target, t, k, target)
                g += item(state.sign, k) * (target - z * _residual(state, t, k)) * inverse
            store(way.dx, t, j, load(theta, t, j) * g)


@inlined
def add_products(
    sums: Array, me: int, weight: Lanes, both: Lanes, primal: Lanes, dual: Lanes, second: Lanes
) -> None:
    """The four sums that give Σ s·z after any step."""
    add_to(sums, me, 0, weight * both)
    add_to(sums, me, 1, weight * primal)
    add_to(sums, me, 2, weight * dual)
    add_to(sums, me, 3, weight * second)


@inlined
def note_overshoot(sums: Array, me: int, side: int, product: Lanes, fall: Lanes) -> None:
    """For each bold step, by how much it would take a product s·z below zero on this side."""
    for k, length in enumerate(BOLD_STEPS):
        add_to(sums, me, 4 + side * len(BOLD_STEPS) + k, larger(length * fall - product, 0.0))


@inlined
def reach(
    first: int, last: int, me: int, state: Barrier, way: Direction, bold: bool, rates: Array, sums: Array
) -> None:
    """The fastest relative falls of s and z, and the sums of `add_products` and `note_overshoot`."""
    for t in range(first, last):
        s_rate, z_rate, weight = load(rates, me, 0), load(rates, me, 1), load(state.shares, t, WEIGHT)
        both = primal = dual = second = broadcast(state.s, 0.0)
        for k in range(len(state.sign)):
            s, z = load(state.s, t, k), load(state.z, t, k)
            ds, dz, inverse = _step(state, way, t, k)
            s_rate = larger(0.0 - ds * inverse, s_rate)
            z_rate = larger(0.0 - dz / z, z_rate)
            both, primal, dual, second = both + s * z, primal + ds * z, dual + s * dz, second + ds * dz
            if bold:
                note_overshoot(sums, me, 0, weight * s * z, 0.0 - weight * z * ds)
                note_overshoot(sums, me, 1, weight * s * z, 0.0 - weight * s * dz)
        store(rates, me, 0, s_rate)
        store(rates, me, 1, z_rate)
        add_products(sums, me, weight, both, primal, dual, second)


@inlined
def move(
    first: int, last: int, me: int, state: Barrier, y: Array, way: Direction, primal: float, dual: float,
    primal_floor: float, dual_floor: float, sizes: Array, sums: Array,
) -> None:  # fmt: skip
    """Take a step, but let no s or z fall below its floor times its value. Notes the largest x² and y², and Σ s·z."""
    for t in range(first, last):
        both, x_size, y_size = broadcast(state.s, 0.0), load(sizes, me, 0), load(sizes, me, 1)
        for k in range(len(state.sign)):
            ds, dz, _ = _step(state, way, t, k)
            s, z = load(state.s, t, k), load(state.z, t, k)
            s, z = larger(s + primal * ds, primal_floor * s), larger(z + dual * dz, dual_floor * z)
            store(state.s, t, k, s)
            store(state.z, t, k, z)
            both += s * z
        for j in range(state.x.shape[1]):
            add_to(state.x, t, j, primal * load(way.dx, t, j))
            x_size = larger(x_size, load(state.x, t, j) * load(state.x, t, j))
        for i in range(y.shape[1]):
            add_to(y, t, i, dual * load(way.dy, t, i))
            y_size = larger(y_size, load(y, t, i) * load(y, t, i))
        store(sizes, me, 0, x_size)
        store(sizes, me, 1, y_size)
        add_to(sums, me, 0, load(state.shares, t, WEIGHT) * both)


@inlined
def settle(first: int, last: int, me: int, state: Barrier, dx: Array, resting: Array, share: float) -> None:
    """x alone uses up dx. It stays on the `resting` bounds, and joins those that it leaves less than a share of s.

    Their s shrinks, and with it Θ, so that the next solve leaves those columns where they are.
    """
    for t in range(first, last):
        for j in range(state.x.shape[1]):
            x = load(state.x, t, j) + load(dx, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                sign, edge = item(state.sign, k), at(state.edge, t, k)
                rests = if_less(sign * x - edge, share * load(state.s, t, k), 1.0, load(resting, t, k))
                x = if_less(rests, 0.5, x, sign * edge)
                store(state.s, t, k, load(state.s, t, k) * if_less(load(resting, t, k), rests, PINNED, 1.0))
                store(resting, t, k, rests)
            store(state.x, t, j, x)
            # Zeros would let the next solve decay into slow subnormals.
            store(dx, t, j, broadcast(state.x, 1e-100))


@inlined
def inspect(
    first: int, last: int, me: int, block: Block, state: Barrier, cones: ConeState, y: Array, gradient: Array,
    point: Tiles, keep: bool, tally: Tally,
) -> None:  # fmt: skip
    """Write out the current point, within its bounds and cones, if `keep`. Otherwise measure it."""
    for t in range(first, last):
        which = t if keep else me
        copy_rows(y, t, point.y, which, block.m, 1.0)
        for j in range(block.n):
            lower, upper = at(block.data, t, block.lower + j), at(block.data, t, block.upper + j)
            store(point.x, which, j, clip(load(state.x, t, j), lower, upper))
            z = (1.0 - at(state.movable, t, j)) * load(gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                z += item(state.sign, k) * load(state.z, t, k)
            store(point.z, which, j, z)
            if item(block.cones.slot, j) >= 0:
                store(point.x, which, j, load(cones.s, t, item(block.cones.slot, j)))
                store(point.z, which, j, load(cones.z, t, item(block.cones.slot, j)))
        if not keep:
            measure_tile(block, t, point, me, tally, me)
