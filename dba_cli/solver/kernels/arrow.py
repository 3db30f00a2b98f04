"""The arrow-shaped system: each block's factor of W Θ Wᵀ, and the Schur complement that joins them.

A long column would fill W Θ Wᵀ, so it stays apart, in the quasi-definite matrix [Wₛ Θₛ Wₛᵀ, Wₗ; Wₗᵀ, −Θₗ⁻¹].
"""

from dba_cli.solver.kernels.block import at, couple, gather, row_times, slope_of, solve
from dba_cli.solver.kernels.lanes import (
    add_to,
    broadcast,
    if_less,
    inlined,
    is_raised,
    item,
    larger,
    load,
    store,
    total,
)
from dba_cli.solver.kernels.records import (
    COST_SHARE,
    WEIGHT,
    Array,
    Block,
    ByRows,
    Cones,
    Direction,
    Elimination,
    Factor,
    Lanes,
    Pivoting,
)

LEAST_THETA = 1e-40  # that of a fixed column


@inlined
def _reduce_column(
    rows: ByRows, factor: Factor, t: int, j: int, pivot: Lanes, work: Array, me: int
) -> tuple[Lanes, Lanes]:
    """Subtract the earlier columns from column j, which is in `work`. Returns its pivot, and what raised that."""
    start, index, L = factor.start, factor.index, factor.values.table
    gain = broadcast(work, 0.0)
    for r in range(item(rows.start, j), item(rows.start, j + 1)):
        k, p = item(rows.column, r), item(rows.position, r)
        scaled = load(L, t, p) * load(work, me, len(start) - 1 + k)
        term = scaled * load(L, t, p)
        pivot -= term
        gain += larger(0.0 - term, 0.0)
        for q in range(p + 1, item(start, k + 1)):
            i = item(index, q)
            store(work, me, i, load(work, me, i) - scaled * load(L, t, q))
    return pivot, gain


@inlined
def _keep_column(factor: Factor, t: int, j: int, pivot: Lanes, work: Array, me: int) -> None:
    """Move the column from the first half of `work` into L. The second half holds D."""
    start, index, L = factor.start, factor.index, factor.values.table
    inverse = 1.0 / pivot
    store(work, me, len(start) - 1 + j, pivot)
    store(L, t, len(index) + j, inverse)
    for q in range(item(start, j), item(start, j + 1)):
        i = item(index, q)
        store(L, t, q, load(work, me, i) * inverse)
        store(work, me, i, 0.0)


@inlined
def _add_column(block: Block, t: int, k: int, j: int, factor: Lanes, work: Array, me: int) -> None:
    """work += factor × column k of W, from row j on."""
    Wt = block.Wt
    q = item(Wt.start, k + 1) - 1
    while q >= item(Wt.start, k) and item(Wt.index, q) >= j:
        add_to(work, me, item(Wt.index, q), factor * at(block.data, t, Wt.offset + q))
        q -= 1


@inlined
def _add_cone(block: Block, t: int, p: int, j: int, blocks: Array, work: Array, me: int) -> int:
    """Add what row j's entries in one cone, from entry p on, give to W Θ Wᵀ. Returns the entry after them."""
    W, cones, stop = block.W, block.cones, p
    c = item(cones.owner, item(cones.slot, item(W.index, p)))
    column, length = item(cones.column, c), item(cones.start, c + 1) - item(cones.start, c)
    while stop < item(W.start, j + 1) and item(W.index, stop) < column + length:
        stop += 1
    for k in range(length):
        factor = broadcast(work, 0.0)
        for q in range(p, stop):
            place = item(cones.block, c) + (item(W.index, q) - column) * length + k
            factor += at(block.data, t, W.offset + q) * load(blocks, t, place)
        _add_column(block, t, column + k, j, factor, work, me)
    return stop


@inlined
def _factor_tile(
    block: Block, plan: Elimination, factor: Factor, t: int, theta: Array, blocks: Array, rule: Pivoting,
    work: Array, weak: Array, me: int,
) -> None:  # fmt: skip
    """Factor one tile, column by column and left-looking. Without `blocks`, Θ is diagonal."""
    W, Q, long = block.W, block.Q, block.long
    for j in range(block.m):
        if is_raised(plan.halt):
            return
        own = item(long.column_of, j)
        if own >= 0:
            _add_column(block, t, own, j, broadcast(work, 1.0), work, me)
            store(work, me, j, -1.0 / larger(load(theta, t, own), LEAST_THETA))
            for p in range(item(Q.start, own), item(Q.start, own + 1)):
                if item(long.row_of, item(Q.index, p)) > j:
                    entry = at(block.data, t, Q.offset + p) * load(block.shares, t, COST_SHARE)
                    store(work, me, item(long.row_of, item(Q.index, p)), 0.0 - entry)
        p = item(W.start, j)
        while p < item(W.start, j + 1):
            k, entry = item(W.index, p), at(block.data, t, W.offset + p)
            if blocks.shape[1] and item(block.cones.slot, k) >= 0:
                p = _add_cone(block, t, p, j, blocks, work, me)
                continue
            if item(long.row_of, k) < 0:
                _add_column(block, t, k, j, entry * load(theta, t, k), work, me)
            elif item(long.row_of, k) > j:
                store(work, me, item(long.row_of, k), entry)
            p += 1
        diagonal = load(work, me, j)
        store(work, me, j, 0.0)
        pivot, gain = _reduce_column(plan.rows, factor, t, j, diagonal + rule.shift * (own < 0), work, me)
        if own >= 0 and item(Q.start, own) < item(
            Q.start, own + 1
        ):  # a singular Q may cancel nearly all of it
            pivot = if_less(pivot, rule.threshold * diagonal, pivot, rule.boost * (diagonal - gain))
        elif own >= 0:  # only rounding can bring it above its diagonal entry
            pivot = if_less(pivot, 0.5 * diagonal, pivot, diagonal - rule.boost * gain)
        else:
            terms = diagonal + gain
            pivot += rule.lift * terms
            add_to(weak, me, j, if_less(rule.threshold * terms, pivot, 0.0, 1.0))
            pivot = if_less(rule.threshold * terms, pivot, pivot, rule.floor + rule.boost * terms)
        _keep_column(factor, t, j, pivot, work, me)


@inlined
def _schur_tile(
    block: Block, plan: Elimination, factor: Factor, t: int, work: Array, F: Array, schur: Array, me: int
) -> None:
    """schur[me] += w Fᵀ D⁻¹ F, on and below the diagonal."""
    Bt, start, index, L = block.Bt, factor.start, factor.index, factor.values.table
    linking = len(Bt.start) - 1
    weight = load(block.shares, t, WEIGHT)
    for a in range(linking):
        if is_raised(plan.halt):
            return
        for p in range(item(Bt.start, a), item(Bt.start, a + 1)):
            store(work, me, item(Bt.index, p), at(block.data, t, Bt.offset + p))
        for p in range(item(plan.f_start, a), item(plan.f_start, a + 1)):
            j = item(plan.f_row, p)
            value = load(work, me, j)
            for q in range(item(start, j), item(start, j + 1)):
                i = item(index, q)
                store(work, me, i, load(work, me, i) - load(L, t, q) * value)
            store(F, me, p, value)
            store(work, me, j, value * weight * load(L, t, len(index) + j))
        for e in range(item(plan.s_start, a), item(plan.s_start, a + 1)):
            product = broadcast(work, 0.0)
            for p in range(item(plan.s_overlap, e), item(plan.f_start, item(plan.s_column, e) + 1)):
                product += load(F, me, p) * load(work, me, item(plan.f_row, p))
            add_to(schur, me, item(plan.s_place, e), total(product))
        for p in range(item(plan.f_start, a), item(plan.f_start, a + 1)):
            store(work, me, item(plan.f_row, p), 0.0)


@inlined
def factorise(
    first: int, last: int, me: int, block: Block, plan: Elimination, factor: Factor, theta: Array,
    blocks: Array, rule: Pivoting, work: Array, F: Array, weak: Array, schur: Array,
) -> None:  # fmt: skip
    """Factor W Θ Wᵀ, count each row's weak pivots, and add up Σ w Bᵀ (W Θ Wᵀ)⁻¹ B."""
    for t in range(first, last):
        _factor_tile(block, plan, factor, t, theta, blocks, rule, work, weak, me)
        _schur_tile(block, plan, factor, t, work, F, schur, me)


@inlined
def eliminate(
    first: int, last: int, me: int, block: Block, factor: Factor, theta: Array, way: Direction, work: Array,
    link: Array,
) -> None:  # fmt: skip
    """dy = (W Θ Wᵀ)⁻¹ (h − W u): each block's answer if the first stage did not move. dx holds u."""
    u, h, dy = way.dx, way.h, way.dy
    for t in range(first, last):
        for j in range(block.n):
            store(work, me, j, load(u, t, j))
        for j in block.long.columns:
            store(work, me, j, 0.0)
        for i in range(block.m):
            store(dy, t, i, load(h, t, i) - row_times(block.W, block.data, t, i, work, me))
        for j in block.long.columns:  # Their right-hand sides join those of the rows.
            i = item(block.long.row_of, j)
            add_to(h, t, i, (0.0 - load(u, t, j)) / larger(load(theta, t, j), LEAST_THETA))
            store(dy, t, i, load(h, t, i))
        solve(factor, t, dy, t)
        gather(block, t, dy, t, link, me)


@inlined
def substitute(
    first: int, last: int, me: int, block: Block, factor: Factor, theta: Array, move: Array,
    way: Direction, work: Array,
) -> None:  # fmt: skip
    """Correct dy for the first stage's move, and add Θ Wᵀ dy to dx. The cones get only Wᵀ dy, as their image."""
    dy = way.dy
    for t in range(first, last):
        couple(block, t, move, work, me)
        solve(factor, t, work, me)
        for i in range(block.m):
            store(dy, t, i, load(dy, t, i) - load(work, me, i))
        for j in range(block.n):
            image = row_times(block.Wt, block.data, t, j, dy, t)
            if item(block.cones.slot, j) < 0:
                add_to(way.dx, t, j, load(theta, t, j) * image)
            else:
                store(way.image, t, j, image)
        for j in block.long.columns:  # the factor has given their dx itself, which is more accurate
            own = load(dy, t, item(block.long.row_of, j))
            store(way.dx, t, j, own * if_less(0.0, load(theta, t, j), 1.0, 0.0))
            store(dy, t, item(block.long.row_of, j), 0.0)


@inlined
def complete(first: int, last: int, me: int, cones: Cones, theta: Array, way: Direction) -> None:
    """Add Θ times the image to dx, outside the cones."""
    for t in range(first, last):
        for j in range(theta.shape[1]):
            if item(cones.slot, j) < 0:
                add_to(way.dx, t, j, load(theta, t, j) * load(way.image, t, j))


@inlined
def errors(
    first: int,
    last: int,
    me: int,
    block: Block,
    theta: Array,
    x0: Array,
    way: Direction,
    out: Array,
    link: Array,
) -> None:
    """Find what a direction leaves of h, in the rows and in the equations of the long columns. Add up B*dy too."""
    for t in range(first, last):
        couple(block, t, x0, out, t)
        for i in range(block.m):
            used = load(out, t, i) + row_times(block.W, block.data, t, i, way.dx, t)
            store(out, t, i, load(way.h, t, i) - used)
        for j in block.long.columns:
            i, own = item(block.long.row_of, j), load(theta, t, j)
            used = row_times(block.Wt, block.data, t, j, way.dy, t) - slope_of(
                block, t, j, 1.0 / own, way.dx, t
            )
            store(out, t, i, if_less(0.0, own, load(way.h, t, i) - used, 0.0))
        gather(block, t, way.dy, t, link, me)
