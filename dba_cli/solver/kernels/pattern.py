"""The patterns of factors, by walks up the elimination tree."""

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.records import Array


@inlined
def walk(
    first: int, last: int, me: int, start: Array, index: Array, parent: Array, grow: bool, seen: Array,
    out_start: Array, out_index: Array,
) -> None:  # fmt: skip
    """For each list, the nodes on its paths to the root. `out_start` ends with 0 if they do not fit.

    With `grow`, the lists are the rows of a strictly lower triangle: the tree is built, and they become L's.
    """
    filled = 0
    for k in range(len(start) - 1):
        if grow:
            seen[k] = k
        for p in range(start[k], start[k + 1]):
            j = index[p]
            while j >= 0 and seen[j] != k:
                if filled == len(out_index):
                    return
                seen[j], out_index[filled], filled = k, j, filled + 1
                if grow and parent[j] < 0:
                    parent[j] = k
                j = parent[j]
        out_start[k + 1] = filled


@inlined
def overlaps(
    first: int, last: int, me: int, start: Array, row: Array, row_start: Array, column: Array, position: Array,
    seen: Array, out_start: Array, out_column: Array, out_overlap: Array,
) -> None:  # fmt: skip
    """The lower triangle of FᵀF, from F by columns and by rows."""
    filled = 0
    for a in range(len(start) - 1):
        for p in range(start[a], start[a + 1]):
            for q in range(row_start[row[p]], row_start[row[p] + 1]):
                b = column[q]
                if b <= a and seen[b] != a:
                    seen[b], out_column[filled], out_overlap[filled], filled = a, b, position[q], filled + 1
        out_start[a + 1] = filled
