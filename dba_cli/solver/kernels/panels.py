"""L D Lᵀ of one sparse quasi-definite matrix, by supernodes and right-looking.

A supernode is stored as a dense panel, column by column: on top its unit triangle with 1/D on the diagonal, and
below that its rows of L D. A lone column with few rows updates the later ones entry by entry, and the others by BLAS.
"""

from dba_cli.solver.kernels.blas import (
    PLAIN,
    TRANSPOSED,
    address,
    divide_by_triangle,
    subtract_image,
    subtract_product,
)
from dba_cli.solver.kernels.lanes import add_to, inlined, is_raised, item, load, shared, store
from dba_cli.solver.kernels.records import FEW_ROWS, WIDEST, Array, Numbers, Panels, Pivoting
from dba_cli.solver.kernels.supernodes import height


@inlined
def _pivot(numbers: Numbers, rule: Pivoting, j: int, value: float) -> float:
    sign, terms = item(numbers.sign, j), abs(value) + load(numbers.terms, 0, j)
    size = sign * value + rule.lift * terms
    if not size > (rule.threshold if sign > 0 else 0.0) * terms:
        store(numbers.weak, 0, j, sign)
        size = rule.floor + rule.boost * terms if sign > 0 else 1e-10 * terms + 1e-100
    return sign * size


@shared
def _factor_panel(panels: Panels, numbers: Numbers, rule: Pivoting, s: int) -> None:
    L, j, at, step = numbers.L, item(panels.first, s), item(panels.at, s), height(panels, s)
    width = item(panels.first, s + 1) - j
    for k in range(width):
        column = at + k * step
        inverse = 1.0 / _pivot(numbers, rule, j + k, load(L, 0, column + k))
        store(L, 0, column + k, inverse)
        for c in range(k + 1, width):
            factor = load(L, 0, column + c) * inverse
            add_to(numbers.terms, 0, j + c, abs(factor * load(L, 0, column + c)))
            for i in range(c, width):
                add_to(L, 0, at + c * step + i, -factor * load(L, 0, column + i))
            store(L, 0, column + c, factor)
    if 1 < width < step:
        divide_by_triangle(numbers.blas, step - width, width, address(L, at), address(L, at + width), step)


@shared
def update(first: int, last: int, me: int, panels: Panels, numbers: Numbers) -> None:
    """Subtract panels from the later ones. A group is those rows of a panel that are the columns of one other."""
    L, work, places, groups = numbers.L, numbers.work, panels.places, panels.groups
    scaled, product = address(work, me * work.shape[1]), address(work, me * work.shape[1] + WIDEST**2)
    for g in range(first, last):
        s, skipped, q, target = groups[g, 0], groups[g, 1], groups[g, 2], groups[g, 3]
        target_step, count, at, step = groups[g, 4], groups[g, 5], item(panels.at, s), height(panels, s)
        width = item(panels.first, s + 1) - item(panels.first, s)
        source, rows = at + width + skipped, step - width - skipped
        for a in range(count):
            terms = 0.0
            for k in range(width):
                value = load(L, 0, source + k * step + a)
                factor = value * load(L, 0, at + k * step + k)
                store(work, me, k * count + a, factor)
                terms += abs(factor * value)
            add_to(numbers.terms, 0, item(panels.slots, item(panels.row_start, s) + skipped + a), terms)
        if item(places, q + rows - 1) - item(places, q) == rows - 1:  # the rows lie together there too
            corner = address(L, target + item(places, q) * (target_step + 1))
            subtract_product(
                numbers.blas, rows, count, width, address(L, source), step, scaled, count, 1.0, corner, target_step
            )  # fmt: skip
            continue
        subtract_product(
            numbers.blas, rows, count, width, address(L, source), step, scaled, count, 0.0, product, rows
        )
        for a in range(count):
            column = target + item(places, q + a) * target_step
            for b in range(a, rows):
                add_to(L, 0, column + item(places, q + b), load(work, me, WIDEST**2 + a * rows + b))


@inlined
def factorise(
    first: int, last: int, me: int, panels: Panels, numbers: Numbers, rule: Pivoting, updates: bool
) -> None:
    """Without `updates`, those of the panels are left to the caller, who can share them out."""
    L, work, pairs = numbers.L, numbers.work, numbers.pairs
    for s in range(first, last):
        j, p, at = item(panels.first, s), item(panels.row_start, s), item(panels.at, s)
        rows, q = item(panels.row_start, s + 1) - p, item(panels.place_start, s)
        if rows > FEW_ROWS or item(panels.first, s + 1) > j + 1:
            if is_raised(panels.halt):
                return
            _factor_panel(panels, numbers, rule, s)
            if updates:
                update(item(panels.group_start, s), item(panels.group_start, s + 1), me, panels, numbers)
            continue
        inverse = 1.0 / _pivot(numbers, rule, j, load(L, 0, at))
        store(L, 0, at, inverse)
        for a in range(rows):
            value = load(L, 0, at + 1 + a)
            store(work, me, a, value * inverse)
            add_to(numbers.terms, 0, item(panels.slots, p + a), abs(value * value * inverse))
        for k in range(rows * (rows + 1) >> 1):
            product = load(work, me, item(pairs, 2 * k)) * load(L, 0, at + 1 + item(pairs, 2 * k + 1))
            add_to(L, 0, item(panels.places, q + k), -product)


@inlined
def forward(first: int, last: int, me: int, panels: Panels, numbers: Numbers, x: Array) -> None:
    """x becomes L⁻¹x."""
    L, work, slots = numbers.L, numbers.work, panels.slots
    for s in range(first, last):
        j, p, at = item(panels.first, s), item(panels.row_start, s), item(panels.at, s)
        width, rows = item(panels.first, s + 1) - j, item(panels.row_start, s + 1) - p
        if width == 1:
            factor = -load(x, 0, j) * load(L, 0, at)
            for a in range(rows):
                add_to(x, 0, item(slots, p + a), factor * load(L, 0, at + 1 + a))
            continue
        step, own = width + rows, me * work.shape[1]
        for k in range(width):
            value = load(x, 0, j + k)
            store(work, me, k, value * load(L, 0, at + k * step + k))
            for i in range(k + 1, width):
                add_to(x, 0, j + i, -value * load(L, 0, at + k * step + i))
        panel, image = address(L, at + width), address(work, own + WIDEST)
        subtract_image(numbers.blas, PLAIN, rows, width, panel, step, address(work, own), 0.0, image)
        for a in range(rows):
            add_to(x, 0, item(slots, p + a), load(work, me, WIDEST + a))


@inlined
def backward(first: int, last: int, me: int, panels: Panels, numbers: Numbers, x: Array) -> None:
    """x becomes L⁻ᵀD⁻¹x."""
    L, work, slots = numbers.L, numbers.work, panels.slots
    for s in range(last - 1, first - 1, -1):
        j, p, at = item(panels.first, s), item(panels.row_start, s), item(panels.at, s)
        width, rows = item(panels.first, s + 1) - j, item(panels.row_start, s + 1) - p
        if width == 1:
            value = load(x, 0, j)
            for a in range(rows):
                value -= load(L, 0, at + 1 + a) * load(x, 0, item(slots, p + a))
            store(x, 0, j, value * load(L, 0, at))
            continue
        for a in range(rows):
            store(work, me, a, load(x, 0, item(slots, p + a)))
        step, known = width + rows, address(work, me * work.shape[1])
        subtract_image(
            numbers.blas, TRANSPOSED, rows, width, address(L, at + width), step, known, 1.0, address(x, j)
        )
        for k in range(width):
            store(x, 0, j + k, load(x, 0, j + k) * load(L, 0, at + k * step + k))
        for i in range(width - 1, 0, -1):
            value = load(x, 0, j + i)
            for k in range(i):
                add_to(x, 0, j + k, -value * load(L, 0, at + k * step + i))
