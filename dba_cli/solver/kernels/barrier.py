"""The interior-point method's work on each column and bound, for either stage.

Bound k of column j has a slack s = sign·x − edge, up to a residual, and a multiplier z. With the
target t for the product s·z, a step is

    ds = sign·dx + (sign·x − edge − s),   dz = (t − z·ds)/s − z.
"""

from dba_cli.solver.kernels.block import at, cost_of, couple, curvature_of, gather, row_times
from dba_cli.solver.kernels.lanes import add_to, broadcast, clip, if_less, inlined, item, larger, load, store
from dba_cli.solver.kernels.measure import copy_rows, measure_tile
from dba_cli.solver.kernels.records import (
    FEASIBILITY,
    MEHROTRA,
    PREDICTOR,
    WEIGHT,
    Array,
    Barrier,
    Block,
    Direction,
    Lanes,
    Tally,
    Tiles,
)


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
    first: int, last: int, me: int, block: Block, state: Barrier, y: Array, x0: Array, proximal: float,
    theta: Array, gradient: Array, rp: Array, link: Array,
) -> None:  # fmt: skip
    """Θ, the Lagrangian's gradient without the bounds, and the rows' residuals."""
    for t in range(first, last):
        for j in range(block.n):
            hessian = curvature_of(block, t, j)
            slope = cost_of(block, t, j) + hessian * load(state.x, t, j)
            store(gradient, t, j, slope - row_times(block.Wt, block.data, t, j, y, t))
            for k in range(item(state.start, j), item(state.start, j + 1)):
                hessian += load(state.z, t, k) / load(state.s, t, k)
            store(theta, t, j, item(state.movable, j) / (hessian + proximal))
        couple(block, t, x0, rp, t)
        for i in range(block.m):
            used = load(rp, t, i) + row_times(block.W, block.data, t, i, state.x, t)
            store(rp, t, i, at(block.data, t, block.rhs + i) - used)
        gather(block, t, y, t, link, me)


@inlined
def aim(
    first: int, last: int, me: int, state: Barrier, gradient: Array, old: Direction, new: Direction,
    kind: int, mu: float, primal: float, dual: float,
) -> None:  # fmt: skip
    """Set the targets of the next solve, and write its right-hand side into new.dx.

    Gondzio's corrector pulls the products that steps of length `primal` and `dual` would give into
    [μ/10, 10μ]. A feasibility step keeps them as they are.
    """
    for t in range(first, last):
        for j in range(len(state.movable)):
            g = 0.0 - load(gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                s, z = load(state.s, t, k), load(state.z, t, k)
                if kind == PREDICTOR:
                    target, inverse = broadcast(state.s, mu), 1.0 / s
                elif kind == FEASIBILITY:
                    target, inverse = s * z, 1.0 / s
                else:
                    ds, dz, inverse = _step(state, old, t, k)
                    if kind == MEHROTRA:
                        target = mu - ds * dz
                    else:
                        product = (s + primal * ds) * (z + dual * dz)
                        pull = larger(clip(product, 0.1 * mu, 10.0 * mu) - product, -10.0 * mu)
                        target = load(old.target, t, k) + pull
                store(new.target, t, k, target)
                g += item(state.sign, k) * (target - z * _residual(state, t, k)) * inverse
            store(new.dx, t, j, g)


@inlined
def reach(first: int, last: int, me: int, state: Barrier, way: Direction, rates: Array, sums: Array) -> None:
    """The fastest relative falls of s and z, and the four sums that give Σ s·z after any step."""
    for t in range(first, last):
        s_rate, z_rate = load(rates, me, 0), load(rates, me, 1)
        both = primal = dual = second = broadcast(state.s, 0.0)
        for k in range(len(state.sign)):
            s, z = load(state.s, t, k), load(state.z, t, k)
            ds, dz, inverse = _step(state, way, t, k)
            s_rate = larger(0.0 - ds * inverse, s_rate)
            z_rate = larger(0.0 - dz / z, z_rate)
            both += s * z
            primal += ds * z
            dual += s * dz
            second += ds * dz
        store(rates, me, 0, s_rate)
        store(rates, me, 1, z_rate)
        weight = load(state.shares, t, WEIGHT)
        add_to(sums, me, 0, weight * both)
        add_to(sums, me, 1, weight * primal)
        add_to(sums, me, 2, weight * dual)
        add_to(sums, me, 3, weight * second)


@inlined
def move(
    first: int, last: int, me: int, state: Barrier, y: Array, way: Direction, primal: float, dual: float,
    floor: float,
) -> None:  # fmt: skip
    """Take a step, but let no s or z fall below `floor` times its value."""
    for t in range(first, last):
        for k in range(len(state.sign)):
            ds, dz, _ = _step(state, way, t, k)
            s, z = load(state.s, t, k), load(state.z, t, k)
            store(state.s, t, k, larger(s + primal * ds, floor * s))
            store(state.z, t, k, larger(z + dual * dz, floor * z))
        for j in range(len(state.movable)):
            add_to(state.x, t, j, primal * load(way.dx, t, j))
        for i in range(y.shape[1]):
            add_to(y, t, i, dual * load(way.dy, t, i))


@inlined
def settle(first: int, last: int, me: int, state: Barrier, dx: Array, resting: Array, share: float) -> None:
    """x alone uses up dx. It stays on the `resting` bounds, and joins those that it leaves less than a share of s."""
    for t in range(first, last):
        for j in range(len(state.movable)):
            x = load(state.x, t, j) + load(dx, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                sign, edge = item(state.sign, k), at(state.edge, t, k)
                rests = if_less(sign * x - edge, share * load(state.s, t, k), 1.0, load(resting, t, k))
                x = if_less(rests, 0.5, x, sign * edge)
                store(resting, t, k, rests)
            store(state.x, t, j, x)
            # Zeros would let the next solve decay into slow subnormals.
            store(dx, t, j, broadcast(state.x, 1e-100))


@inlined
def inspect(
    first: int, last: int, me: int, block: Block, state: Barrier, y: Array, gradient: Array, point: Tiles,
    keep: bool, tally: Tally,
) -> None:  # fmt: skip
    """Write out the current point, within its bounds, if `keep`. Otherwise measure it."""
    for t in range(first, last):
        which = t if keep else me
        copy_rows(y, t, point.y, which, block.m, 1.0)
        for j in range(block.n):
            lower, upper = at(block.data, t, block.lower + j), at(block.data, t, block.upper + j)
            store(point.x, which, j, clip(load(state.x, t, j), lower, upper))
            z = (1.0 - item(state.movable, j)) * load(gradient, t, j)
            for k in range(item(state.start, j), item(state.start, j + 1)):
                z += item(state.sign, k) * load(state.z, t, k)
            store(point.z, which, j, z)
        if not keep:
            measure_tile(block, t, point, me, tally, me)
