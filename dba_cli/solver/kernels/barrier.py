"""The interior-point method's work on each column and bound, for either stage.

Bound k of column j has a slack s = sign·x − edge, up to a residual r, and a multiplier z. A direction that removes
the share ρ of all residuals, and is to change the product s·z by t, is

    ds = sign·dx + ρ r,   dz = (t − z·ds)/s.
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
from dba_cli.solver.kernels.lanes import (
    absolute,
    add_to,
    broadcast,
    clip,
    if_less,
    inlined,
    item,
    larger,
    load,
    raise_to,
    store,
)
from dba_cli.solver.kernels.measure import copy_rows
from dba_cli.solver.kernels.records import (
    BY_BOTH,
    BY_DUAL,
    BY_PRIMAL,
    DIAL,
    DUAL,
    DUAL_PRICED,
    LARGEST_X,
    LARGEST_Y,
    LONG_STEPS,
    OVERSHOOTS,
    PRIMAL,
    PRIMAL_PRICED,
    PRODUCT,
    VALUE,
    WEIGHT,
    Array,
    Barrier,
    Block,
    ConeState,
    Direction,
    Lanes,
    Tiles,
)


@inlined
def _residual(state: Barrier, t: int, k: int) -> Lanes:
    """Find a bound's residual. Mere rounding counts as zero, since a step divides it by an s that may be tiny."""
    x = item(state.sign, k) * load(state.x, t, item(state.column, k))
    residual = x - at(state.edge, t, k) - load(state.s, t, k)
    return if_less(1e-31 * x * x, residual * residual, residual, 0.0)


@inlined
def _step(state: Barrier, way: Direction, share: float, t: int, k: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return a direction's ds and dz for one bound, and 1/s."""
    ds = item(state.sign, k) * load(way.dx, t, item(state.column, k)) + share * _residual(state, t, k)
    z, inverse = load(state.z, t, k), 1.0 / load(state.s, t, k)
    return ds, (load(way.target, t, k) - z * ds) * inverse, inverse


@inlined
def linearise(
    first: int, last: int, me: int, block: Block, state: Barrier, y: Array, x0: Array, images: Array, rhs: Array,
    rp: Array, link: Array,
) -> None:  # fmt: skip
    """Compute Θ, the gradient and the rows' residuals, and measure the point.

    If the rows are not the block's own, `images` has Wᵀy, `rp` has their residuals, and `rhs` their right-hand sides.
    """
    proximal, loose = state.dials[DIAL.proximal], state.dials[DIAL.loose]
    for t in range(first, last):
        product = value = dual_priced = primal_priced = primal = dual = x_size = y_size = broadcast(y, 0.0)
        for j in range(block.n):
            x, cost, hessian = load(state.x, t, j), cost_of(block, t, j), curvature_of(block, t, j)
            slope = slope_of(block, t, j, hessian, state.x, t)
            missed = cost + slope - image_of(block, t, j, images, y, t)
            store(state.gradient, t, j, missed)
            # A free column is held as if by a distant bound.
            if item(state.start, j) == item(state.start, j + 1):
                hessian += loose / ((1.0 + absolute(x)) * (1.0 + absolute(x)))
            for k in range(item(state.start, j), item(state.start, j + 1)):
                s, z, residual = load(state.s, t, k), load(state.z, t, k), _residual(state, t, k)
                inverse = 1.0 / s
                hessian, missed = hessian + z * inverse, missed - item(state.sign, k) * z
                product, primal_priced = product + s * z, primal_priced + z * residual
                primal = larger(absolute(residual) / (1.0 + s + absolute(x)), primal)
            store(state.theta, t, j, at(state.movable, t, j) / (hessian + proximal))
            value, x_size = value + (cost + 0.5 * slope) * x, larger(absolute(x), x_size)
            if item(block.cones.slot, j) < 0:
                missed *= at(state.movable, t, j)
                dual_priced += missed * x
                dual = larger(absolute(missed) / (1.0 + absolute(cost) + absolute(slope)), dual)
        couple(block, t, x0, rp, t)
        for i in range(y.shape[1]):
            b = at(block.data, t, block.rhs + i) if block.m else load(rhs, t, i)
            if block.m:
                store(rp, t, i, b - load(rp, t, i) - row_times(block.W, block.data, t, i, state.x, t))
            primal_priced -= load(y, t, i) * load(rp, t, i)
            primal = larger(absolute(load(rp, t, i)) / (1.0 + absolute(b)), primal)
            y_size = larger(absolute(load(y, t, i)), y_size)
        gather(block, t, y, t, link, me)
        weight = load(state.shares, t, WEIGHT)
        for row, own in (
            (PRODUCT, product),
            (VALUE, value),
            (PRIMAL_PRICED, primal_priced),
            (DUAL_PRICED, dual_priced),
        ):
            add_to(state.sums, me, row, weight * own)
        for row, own in ((PRIMAL, primal), (DUAL, dual), (LARGEST_X, x_size), (LARGEST_Y, y_size)):
            raise_to(state.maxima, me, row, own)


@inlined
def aim(first: int, last: int, me: int, state: Barrier, rp: Array, way: Direction) -> None:
    """Set a direction's targets as the dials say, and write the part of dx that does not depend on dy."""
    mu, second_order = state.dials[DIAL.mu], state.dials[DIAL.second_order]
    kept, share, old_share = state.dials[DIAL.kept], state.dials[DIAL.share], way.share[0]
    for t in range(first, last):
        for j in range(state.x.shape[1]):
            g = -share * load(state.gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                s, z = load(state.s, t, k), load(state.z, t, k)
                target = mu + (kept - 1.0) * s * z
                if second_order:
                    ds, dz, _ = _step(state, way, old_share, t, k)
                    target -= second_order * ds * dz
                store(way.target, t, k, target)
                g += item(state.sign, k) * ((target - share * z * _residual(state, t, k)) / s + share * z)
            store(way.dx, t, j, load(state.theta, t, j) * g)
        copy_rows(rp, t, way.h, t, rp.shape[1], share)


@inlined
def add_products(sums: Array, me: int, weight: Lanes, primal: Lanes, dual: Lanes, second: Lanes) -> None:
    """Add to the sums that give Σ s·z after any step."""
    add_to(sums, me, BY_PRIMAL, weight * primal)
    add_to(sums, me, BY_DUAL, weight * dual)
    add_to(sums, me, BY_BOTH, weight * second)


@inlined
def note_overshoot(sums: Array, me: int, side: int, product: Lanes, fall: Lanes) -> None:
    """Add by how much each long step would take a product s·z below zero on this side."""
    for k, length in enumerate(LONG_STEPS):
        add_to(sums, me, OVERSHOOTS + side * len(LONG_STEPS) + k, larger(length * fall - product, 0.0))


@inlined
def reach(first: int, last: int, me: int, state: Barrier, way: Direction) -> None:
    """Find the fastest relative falls of s and z, and the sums of `add_products` and `note_overshoot`."""
    long_steps, share, sums = state.dials[DIAL.long_steps], way.share[0], state.sums
    for t in range(first, last):
        weight = load(state.shares, t, WEIGHT)
        s_rate = z_rate = primal = dual = second = broadcast(state.s, 0.0)
        for k in range(len(state.sign)):
            s, z = load(state.s, t, k), load(state.z, t, k)
            ds, dz, inverse = _step(state, way, share, t, k)
            s_rate, z_rate = larger(0.0 - ds * inverse, s_rate), larger(0.0 - dz / z, z_rate)
            primal, dual, second = primal + ds * z, dual + s * dz, second + ds * dz
            if long_steps:
                note_overshoot(sums, me, PRIMAL, weight * s * z, 0.0 - weight * z * ds)
                note_overshoot(sums, me, DUAL, weight * s * z, 0.0 - weight * s * dz)
        raise_to(state.maxima, me, PRIMAL, s_rate)
        raise_to(state.maxima, me, DUAL, z_rate)
        add_products(sums, me, weight, primal, dual, second)


@inlined
def price(first: int, last: int, me: int, state: Barrier, rp: Array, way: Direction) -> None:
    """Add up the residuals of the point, each times the direction's change of its multiplier."""
    for t in range(first, last):
        priced = broadcast(state.s, 0.0)
        for j in range(state.x.shape[1]):
            missed = load(state.gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                missed -= item(state.sign, k) * load(state.z, t, k)
                priced += _step(state, way, way.share[0], t, k)[1] * _residual(state, t, k)
            priced += missed * load(way.dx, t, j)
        for i in range(rp.shape[1]):
            priced -= load(rp, t, i) * load(way.dy, t, i)
        add_to(state.sums, me, PRIMAL_PRICED, load(state.shares, t, WEIGHT) * priced)


@inlined
def move(first: int, last: int, me: int, state: Barrier, y: Array, way: Direction) -> None:
    """Take a step, but let no s or z fall below its floor times its value."""
    primal, dual, share = state.dials[DIAL.primal_step], state.dials[DIAL.dual_step], way.share[0]
    primal_floor, dual_floor = state.dials[DIAL.primal_floor], state.dials[DIAL.dual_floor]
    for t in range(first, last):
        for k in range(len(state.sign)):
            ds, dz, _ = _step(state, way, share, t, k)
            s, z = load(state.s, t, k), load(state.z, t, k)
            store(state.s, t, k, larger(s + primal * ds, primal_floor * s))
            store(state.z, t, k, larger(z + dual * dz, dual_floor * z))
        for j in range(state.x.shape[1]):
            add_to(state.x, t, j, primal * load(way.dx, t, j))
        for i in range(y.shape[1]):
            add_to(y, t, i, dual * load(way.dy, t, i))


@inlined
def copy_point(
    first: int, last: int, me: int, block: Block, state: Barrier, cones: ConeState, y: Array, point: Tiles
) -> None:
    """Write out the current point, within its bounds and cones."""
    for t in range(first, last):
        copy_rows(y, t, point.y, t, y.shape[1], 1.0)
        for j in range(block.n):
            lower, upper = at(block.data, t, block.lower + j), at(block.data, t, block.upper + j)
            store(point.x, t, j, clip(load(state.x, t, j), lower, upper))
            z = (1.0 - at(state.movable, t, j)) * load(state.gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                z += item(state.sign, k) * load(state.z, t, k)
            store(point.z, t, j, z)
            if item(block.cones.slot, j) >= 0:
                store(point.x, t, j, load(cones.s, t, item(block.cones.slot, j)))
                store(point.z, t, j, load(cones.z, t, item(block.cones.slot, j)))
