"""The products and solves that all kernels use.

Every kernel takes (first, last, me, …): it works on those tiles, which are share `me`, and that row of each
scratch or sum array is its own.
"""

from dba_cli.solver.kernels.lanes import add_to, broadcast, inlined, item, load, store
from dba_cli.solver.kernels.records import (
    COST_SHARE,
    RIDGE_SHARE,
    WEIGHT,
    Array,
    Block,
    Factor,
    Field,
    Lanes,
    Sparse,
)


@inlined
def at(field: Field, tile: int, j: int) -> Lanes:
    slot = item(field.slot, j)
    if slot < 0:
        return broadcast(field.table, item(field.base, j))
    return load(field.table, tile, slot)


@inlined
def row_times(matrix: Sparse, data: Field, tile: int, row: int, vectors: Array, which: int) -> Lanes:
    """One row of a matrix times vectors[which]."""
    product = broadcast(vectors, 0.0)
    for p in range(item(matrix.start, row), item(matrix.start, row + 1)):
        product += at(data, tile, matrix.offset + p) * load(vectors, which, item(matrix.index, p))
    return product


@inlined
def image_of(block: Block, tile: int, j: int, images: Array, y: Array, which: int) -> Lanes:
    """An entry of Wᵀy, which `images` has unless it is empty."""
    return load(images, tile, j) if images.shape[1] else row_times(block.Wt, block.data, tile, j, y, which)


@inlined
def cost_of(block: Block, tile: int, j: int) -> Lanes:
    return at(block.data, tile, block.cost + j) * load(block.shares, tile, COST_SHARE)


@inlined
def curvature_of(block: Block, tile: int, j: int) -> Lanes:
    """The diagonal of θ̄'s Hessian."""
    if not block.curved:
        return broadcast(block.shares, 0.0)
    weighted = at(block.data, tile, block.quadratic + j) * load(block.shares, tile, COST_SHARE)
    return weighted + at(block.data, tile, block.ridge + j) * load(block.shares, tile, RIDGE_SHARE)


@inlined
def slope_of(block: Block, tile: int, j: int, curvature: Lanes, x: Array, which: int) -> Lanes:
    """The gradient of θ̄, given the diagonal of its Hessian."""
    slope = curvature * load(x, which, j)
    if len(block.Q.index):
        slope += row_times(block.Q, block.data, tile, j, x, which) * load(block.shares, tile, COST_SHARE)
    return slope


@inlined
def couple(block: Block, tile: int, x: Array, out: Array, which: int) -> None:
    """out[which] = B x."""
    for i in range(block.m):
        store(out, which, i, 0.0)
    Bt = block.Bt
    for j in range(len(Bt.start) - 1):
        for p in range(item(Bt.start, j), item(Bt.start, j + 1)):
            add_to(out, which, item(Bt.index, p), at(block.data, tile, Bt.offset + p) * item(x, j))


@inlined
def gather(block: Block, tile: int, y: Array, which: int, link: Array, me: int) -> None:
    """link[me] += w Bᵀ y[which]: the only sum that ties the scenarios together."""
    weight = load(block.shares, tile, WEIGHT)
    for j in range(len(block.Bt.start) - 1):
        add_to(link, me, j, weight * row_times(block.Bt, block.data, tile, j, y, which))


@inlined
def solve(factor: Factor, tile: int, vectors: Array, which: int) -> None:
    """Overwrite vectors[which] with (L D Lᵀ)⁻¹ times it."""
    start, index, values = factor.start, factor.index, factor.values
    m = len(start) - 1
    for j in range(m):
        pivot_row = load(vectors, which, j)
        for p in range(item(start, j), item(start, j + 1)):
            i = item(index, p)
            store(vectors, which, i, load(vectors, which, i) - at(values, tile, p) * pivot_row)
    for j in range(m - 1, -1, -1):
        value = load(vectors, which, j) * at(values, tile, len(index) + j)
        for p in range(item(start, j), item(start, j + 1)):
            value -= at(values, tile, p) * load(vectors, which, item(index, p))
        store(vectors, which, j, value)
