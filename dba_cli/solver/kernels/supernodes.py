"""The pattern of a supernodal factor. A matrix comes as the lists of its rows' entries left of the diagonal."""

from dba_cli.solver.kernels.lanes import inlined, is_raised, item
from dba_cli.solver.kernels.records import FEW_ROWS, Array, Panels


@inlined
def tree(
    first: int, last: int, me: int, start: Array, index: Array, parent: Array, below: Array, seen: Array
) -> None:
    """The elimination tree, and how many entries each column of L has below the diagonal."""
    for k in range(len(parent)):
        seen[k] = k
        for p in range(item(start, k), item(start, k + 1)):
            j = item(index, p)
            while item(seen, j) != k:
                seen[j], below[j] = k, item(below, j) + 1
                if item(parent, j) < 0:
                    parent[j] = k
                j = item(parent, j)


@inlined
def _time(width: float, rows: float) -> float:
    """The nanoseconds of a supernode in a factorisation and two solves."""
    pairs, entries = rows * (rows + 1) / 2, width * (rows + width / 2)
    if width == 1 and rows <= FEW_ROWS:
        return 15 + 4 * rows + 0.7 * pairs
    return 700 + 1.2 * entries + pairs * (0.7 + 0.045 * width) + 0.08 * width * width * (rows / 2 + width / 6)


@inlined
def merge(
    first: int, last: int, me: int, parent: Array, below: Array, width: Array, head: Array, work: Array, size: Array,
    post: Array,
) -> None:  # fmt: skip
    """Join columns to their parents where BLAS gains more than the added zeros cost.

    Each column gets the `head` of its supernode, the `work` and the `size` of its subtree, and its place in postorder.
    """
    for j in range(len(parent)):
        above, own = item(parent, j), _time(item(width, j), item(below, j))
        head[j] = j
        if above >= 0 and item(below, j) + item(width, j) > FEW_ROWS:
            rows, other = item(below, above), item(width, above)
            if _time(other + item(width, j), rows) < own + _time(other, rows):
                head[j], width[above], own = above, other + item(width, j), 0.0
        work[j] += own
        if above >= 0:
            work[above] += item(work, j)
            size[above] += item(size, j)
    unused = len(
        parent
    )  # `width` now holds, for each column, where the places that its children may take end
    for j in range(len(parent) - 1, -1, -1):
        above = item(parent, j)
        head[j] = item(head, item(head, j))
        if above < 0:
            post[j], unused = unused - 1, unused - item(size, j)
        else:
            post[j], width[above] = item(width, above) - 1, item(width, above) - item(size, j)
        width[j] = item(post, j)


@inlined
def rows_below(
    first: int, last: int, me: int, start: Array, index: Array, owner: Array, parent: Array, seen: Array,
    filled: Array, rows: Array,
) -> None:  # fmt: skip
    """List each supernode's rows from `filled` on, in ascending order. Without `rows`, only count them."""
    for k in range(len(owner)):
        seen[item(owner, k)] = k
        for p in range(item(start, k), item(start, k + 1)):
            s = item(owner, item(index, p))
            while item(seen, s) != k:
                if len(rows):
                    rows[item(filled, s)] = k
                seen[s], filled[s] = k, item(filled, s) + 1
                s = item(parent, s)


@inlined
def _place_in(panels: Panels, rows: Array, s: int, row: int) -> int:
    """Find where a row lies in a supernode's panel, which begins with its own columns' rows."""
    if row < item(panels.first, s + 1):
        return row - item(panels.first, s)
    low, span = item(panels.row_start, s), item(panels.row_start, s + 1) - item(panels.row_start, s)
    while span > 1:
        half = span >> 1
        low, span = low + half * (item(rows, low + half) <= row), span - half
    return item(panels.first, s + 1) - item(panels.first, s) + low - item(panels.row_start, s)


@inlined
def height(panels: Panels, s: int) -> int:
    first, start = panels.first, panels.row_start
    return item(first, s + 1) - item(first, s) + item(start, s + 1) - item(start, s)


@inlined
def _entry(panels: Panels, rows: Array, owner: Array, row: int, column: int) -> int:
    s = item(owner, column)
    before = (column - item(panels.first, s)) * height(panels, s)
    return item(panels.at, s) + before + _place_in(panels, rows, s, row)


@inlined
def locate(
    first: int, last: int, me: int, panels: Panels, rows: Array, owner: Array, lower: Array, upper: Array, out: Array
) -> None:  # fmt: skip
    """Find where each entry in a row `lower` and a column `upper`, or its mirror image, is stored."""
    for p in range(first, last):
        i, j = item(lower, p), item(upper, p)
        out[p] = _entry(panels, rows, owner, max(i, j), min(i, j))


@inlined
def link(
    first: int, last: int, me: int, panels: Panels, rows: Array, owner: Array, top: int, copy: int
) -> None:
    """Find where each supernode's update goes. Share `me` has its own copy of what is stored from `top` on."""
    places, groups = panels.places, panels.groups
    for s in range(first, last):
        if is_raised(panels.halt):
            return
        p, q, g = item(panels.row_start, s), item(panels.place_start, s), item(panels.group_start, s)
        count, shift = item(panels.row_start, s + 1) - p, me * copy * (item(panels.at, s) < top)
        for a in range(count):
            row = item(rows, p + a)
            if g == item(panels.group_start, s + 1) and g == item(panels.group_start, s):
                for b in range(a + 1):
                    place = _entry(panels, rows, owner, row, item(rows, p + b))
                    places[q], q = place + shift * (place >= top), q + 1
            elif a == 0 or item(owner, row) != item(owner, item(rows, p + a - 1)):
                target = item(owner, row)
                groups[g, 0], groups[g, 1], groups[g, 2] = s, a, q
                groups[g, 3] = item(panels.at, target) + shift * (item(panels.at, target) >= top)
                groups[g, 4], groups[g, 5], g = height(panels, target), 0, g + 1
                for b in range(a, count):
                    places[q], q = _place_in(panels, rows, target, item(rows, p + b)), q + 1
                    groups[g - 1, 5] += item(owner, item(rows, p + b)) == target
