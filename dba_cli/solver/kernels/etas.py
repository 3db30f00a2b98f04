"""The inverse of a basis in product form, and its products with sparse vectors.

An eta divides one row's value by its pivot, and subtracts multiples of that from other rows. L, U and each later
exchange of a column are all etas. Most are skipped in runs, since a sparse vector is zero in their rows.
"""

from dba_cli.solver.kernels.lanes import inlined, item, shared
from dba_cli.solver.kernels.records import ETAS, TOUCHED, WORK, Array, Etas

RUN, RUNS = 3, 9  # the logarithms of the numbers of etas in a run, and in a run of runs
NOISE = 1e-11


@inlined
def begin(etas: Etas, row: int, pivot: float) -> None:
    """Add an eta without entries."""
    e = etas.counts[ETAS]
    etas.row[e], etas.pivot[e], etas.earlier[e], etas.start[e + 1] = (
        row,
        pivot,
        etas.latest[row],
        etas.start[e],
    )
    etas.latest[row], etas.counts[ETAS] = e, e + 1


@inlined
def append(etas: Etas, row: int, value: float) -> None:
    """Add an entry to the last eta."""
    p = etas.start[etas.counts[ETAS]]
    etas.index[p], etas.value[p], etas.start[etas.counts[ETAS]] = row, value, p + 1


@inlined
def has_room(etas: Etas, entries: int) -> bool:
    count = etas.counts[ETAS]
    return count < len(etas.pivot) and etas.start[count] + entries <= len(etas.index)


@inlined
def add(etas: Etas, row: int, value: float, after: int) -> None:
    """Add to an entry of the vector, which has passed the etas up to number `after`."""
    etas.vector[row] += value
    if not item(etas.is_touched, row):
        etas.is_touched[row], etas.touched[etas.counts[TOUCHED]] = 1, row
        etas.counts[TOUCHED] += 1
        e = item(etas.latest, row)
        while e > after:
            etas.due[e >> RUN] = etas.due_runs[e >> RUNS] = 1
            etas.counts[WORK] += 1
            e = item(etas.earlier, e)


@inlined
def clear(etas: Etas) -> None:
    for row in etas.touched[: etas.counts[TOUCHED]]:
        etas.vector[row], etas.is_touched[row] = 0.0, 0
    etas.counts[WORK] += 10 + 2 * etas.counts[TOUCHED]
    etas.counts[TOUCHED] = 0


@shared
def solve(etas: Etas, noise: float) -> None:
    """Multiply the vector by the inverse of the basis. Entries below the noise count as zero."""
    count = etas.counts[ETAS]
    for runs in range((count >> RUNS) + 1):
        if not item(etas.due_runs, runs):
            continue
        for run in range(runs << (RUNS - RUN), (runs + 1) << (RUNS - RUN)):
            for e in range(run << RUN, min((run + 1) << RUN, count) if item(etas.due, run) else 0):
                row = item(etas.row, e)
                if abs(item(etas.vector, row)) > noise:
                    etas.vector[row] = value = item(etas.vector, row) / item(etas.pivot, e)
                    etas.counts[WORK] += item(etas.start, e + 1) - item(etas.start, e)
                    for p in range(item(etas.start, e), item(etas.start, e + 1)):
                        add(etas, item(etas.index, p), -value * item(etas.value, p), e)
            etas.due[run] = 0
        etas.due_runs[runs] = 0


@shared
def solve_transposed(first: int, last: int, me: int, etas: Etas, y: Array) -> None:
    """Multiply a dense vector by the transposed inverse of the basis."""
    for e in range(etas.counts[ETAS] - 1, -1, -1):
        value = item(y, item(etas.row, e))
        for p in range(item(etas.start, e), item(etas.start, e + 1)):
            value -= item(etas.value, p) * item(y, item(etas.index, p))
        y[item(etas.row, e)] = value / item(etas.pivot, e) if value else 0.0
