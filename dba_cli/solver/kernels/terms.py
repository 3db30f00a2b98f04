"""Passes over lists of entries: products, and the norms for scaling."""

from dba_cli.solver.kernels.lanes import add_to, inlined, item, store
from dba_cli.solver.kernels.records import Array, Terms

RUNS = 4


@inlined
def norms(
    first: int, last: int, me: int, rows: Array, columns: Array, values: Array, row_factors: Array,
    column_factors: Array, largest: bool, by_row: Array, by_column: Array,
) -> None:  # fmt: skip
    """The largest scaled entry of each row and column, or the sum of them. The entries are positive."""
    for p in range(len(values)):
        i, j = rows[p], columns[p]
        value = values[p] * row_factors[i] * column_factors[j]
        by_row[i] = max(by_row[i], value) if largest else by_row[i] + value
        by_column[j] = max(by_column[j], value) if largest else by_column[j] + value


@inlined
def accumulate(
    first: int, last: int, me: int, terms: Terms, source: Array, base: Array, weight: float, out: Array
) -> None:
    """out = weight × base, taken through `terms.picks` if there are any, plus the terms times the source."""
    picks = terms.picks
    if weight == 0.0:
        for i in range(first, last):
            store(out, 0, i, 0.0)
    elif len(picks):
        for i in range(first, last):
            store(out, 0, i, weight * item(base, item(picks, i)))
    else:
        for i in range(first, last):
            store(out, 0, i, weight * item(base, i))
    for p in range(item(terms.start, me), item(terms.start, me + 1)):
        add_to(out, 0, item(terms.target, p), item(terms.factor, p) * item(source, item(terms.source, p)))


@inlined
def _share_of(edges: Array, target: int) -> int:
    share = 0
    for k in range(1, len(edges) - 1):
        share += target >= item(edges, k)
    return share


@inlined
def share_out(
    first: int, last: int, me: int, targets: Array, sources: Array, factors: Array, edges: Array, terms: Terms,
    place: Array, run: Array,
) -> None:  # fmt: skip
    """Fill `terms`, with each one in the share that has its target. `place` and `run` are zeros, for each share.

    A term must wait for the one before it if both have the same target. So each share takes from a few runs in turn.
    """
    start = terms.start
    for p in range(len(targets)):
        start[1 + _share_of(edges, item(targets, p))] += 1
    for k in range(len(place)):
        place[k] = start[k]
        start[k + 1] += start[k]
    for p in range(len(targets)):
        k = _share_of(edges, item(targets, p))
        q = item(place, k)
        terms.target[q], terms.source[q], terms.factor[q] = (
            item(targets, p),
            item(sources, p),
            item(factors, p),
        )
        place[k] += RUNS
        if place[k] >= start[k + 1]:
            run[k] += 1
            place[k] = start[k] + run[k]
