"""The scenarios' part of the Halpern sGS sweep, in one pass over memory.

The whole state of a block is s = x̄ + σ(Wᵀȳ − c̄), its anchor, and u = D⁻¹(b̄ − W r), with D = W Wᵀ:

    step 1 and the multiplier   x̄ = prox(s),  σ(z̄ + v̄) = x̄ − s,  r = 2x̄ − s − σc̄
    step 2, by SMW              σȳ = u − D⁻¹Bξ,  where G ξ = r₀ + Σ w Bᵀu is solved between passes
"""

from dba_cli.solver.kernels.block import at, cost_of, couple, curvature_of, gather, row_times, solve
from dba_cli.solver.kernels.lanes import add_to, broadcast, clip, inlined, item, load, store
from dba_cli.solver.kernels.matrices import copy
from dba_cli.solver.kernels.measure import copy_rows, measure_tile
from dba_cli.solver.kernels.projections import project
from dba_cli.solver.kernels.records import (
    WEIGHT,
    Array,
    Block,
    Lanes,
    SweepPass,
    Tally,
    Tiles,
)


@inlined
def _prox(block: Block, t: int, j: int, s: Lanes, sigma: float) -> Lanes:
    if block.curved:
        s = s / (1.0 + sigma * curvature_of(block, t, j))
    return clip(s, at(block.data, t, block.lower + j), at(block.data, t, block.upper + j))


@inlined
def _prox_or_kept(block: Block, t: int, j: int, s: Lanes, sigma: float, kept: Array) -> Lanes:
    slot = item(block.cones.slot, j)
    return _prox(block, t, j, s, sigma) if slot < 0 else load(kept, t, slot)


@inlined
def _project_cones(state: SweepPass, t: int, sigma: float, pull: float, me: int) -> None:
    """For the columns of cones, x̄ is kept, and r is made from it."""
    block, cones, work = state.block, state.block.cones, state.work
    for c in range(len(cones.kind)):
        j, p = item(cones.column, c), item(cones.start, c)
        length = item(cones.start, c + 1) - p
        copy(state.s, t, j, length, work, me, 0)
        project(cones, c, work, me)
        copy(work, me, 0, length, state.x, t, p)
        if not 0.0 < pull < 1.0:
            copy(work, me, 0, length, state.x_anchor, t, p)
        for k in range(length):
            reflected = 2.0 * load(work, me, k) - load(state.s, t, j + k)
            store(state.r, me, j + k, reflected - sigma * cost_of(block, t, j + k))


@inlined
def _finish_step_two(state: SweepPass, t: int, xi: Array, fresh: bool, me: int) -> None:
    if fresh or not state.shared:
        couple(state.block, t, xi, state.shift, me)
        solve(state.factor, t, state.shift, me)
    for i in range(state.block.m):
        store(state.sigma_y, me, i, load(state.u, t, i) - load(state.shift, me, i))


@inlined
def advance(first: int, last: int, me: int, state: SweepPass, xi: Array, step: Array, link: Array) -> None:
    """Finish an iteration, average it with weight `pull` on the anchor, and start the next.

    A pull of 0 restarts with `new_sigma`; a pull of 1 starts from the anchor.
    """
    block, s, anchor = state.block, state.s, state.anchor
    sigma, new_sigma, pull = step[0], step[1], step[2]
    for t in range(first, last):
        _finish_step_two(state, t, xi, t == first, me)
        for j in range(block.n):
            old, c = load(s, t, j), cost_of(block, t, j)
            x = _prox_or_kept(block, t, j, old, sigma, state.x)
            image = row_times(block.Wt, block.data, t, j, state.sigma_y, me) - sigma * c
            if pull > 0.0:
                new = pull * load(anchor, t, j) + (1.0 - pull) * (2.0 * (x + image) - old)
            else:
                new = x + (new_sigma / sigma) * image
                store(anchor, t, j, new)
            store(s, t, j, new)
            store(state.r, me, j, 2.0 * _prox(block, t, j, new, new_sigma) - new - new_sigma * c)
        _project_cones(state, t, new_sigma, pull, me)
        for i in range(block.m):
            store(
                state.u,
                t,
                i,
                at(block.data, t, block.rhs + i) - row_times(block.W, block.data, t, i, state.r, me),
            )
        solve(state.factor, t, state.u, t)
        gather(block, t, state.u, t, link, me)


@inlined
def inspect(
    first: int, last: int, me: int, state: SweepPass, xi: Array, sigma: float, point: Tiles, keep: bool,
    tally: Tally, moves: Array,
) -> None:  # fmt: skip
    """Write out the current point if `keep`. Otherwise measure it, and add up `sweep.Moves`."""
    block = state.block
    for t in range(first, last):
        which = t if keep else me
        _finish_step_two(state, t, xi, t == first, me)
        copy_rows(state.sigma_y, me, point.y, which, block.m, 1.0 / sigma)
        step = x_move = z_move = broadcast(state.s, 0.0)
        for j in range(block.n):
            s = load(state.s, t, j)
            x = _prox_or_kept(block, t, j, s, sigma, state.x)
            store(point.x, which, j, x)
            if block.curved:  # in this form z̄ is exactly zero between the bounds
                stiffness = 1.0 + sigma * curvature_of(block, t, j)
                store(point.z, which, j, (x - s / stiffness) * stiffness * (1.0 / sigma))
            else:
                store(point.z, which, j, (x - s) * (1.0 / sigma))
            if not keep:
                image = row_times(block.Wt, block.data, t, j, state.sigma_y, me) - sigma * cost_of(
                    block, t, j
                )
                anchor = load(state.anchor, t, j)
                ds, dx = x + image - s, x - _prox_or_kept(block, t, j, anchor, sigma, state.x_anchor)
                dz = dx - (s - anchor)
                step += ds * ds
                x_move += dx * dx
                z_move += dz * dz
        if not keep:
            weight = load(block.shares, t, WEIGHT)
            add_to(moves, me, 0, weight * step)
            add_to(moves, me, 1, weight * x_move)
            add_to(moves, me, 2, weight * z_move)
            measure_tile(block, t, point, me, tally, me)
