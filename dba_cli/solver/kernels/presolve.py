"""The reductions of an LP with ranged rows, after Andersen and Andersen (1995) and Achterberg et al. (2020).

Each is made of six kinds of step, which `postsolve.py` undoes. Bounds are tightened only by a row that then goes, so
every multiplier has a line of the user's to return to. What looks infeasible or unbounded is left for the engines,
since it needs a certificate.
"""

import math

from dba_cli.solver.kernels.lanes import inlined, shared
from dba_cli.solver.kernels.linked import (
    CANCELLED,
    activity,
    add_row,
    delete,
    has_room,
    insert,
    plus,
    record,
    remove,
    touch,
)
from dba_cli.solver.kernels.records import (
    ADDED,
    FIXED,
    FORCING,
    MERGED_COLUMN,
    MERGED_ROW,
    SLACK,
    STEPS,
    Array,
    Reducing,
)

ROUNDS = 40
ROUNDING, NOISE = 1e-12, 1e-14  # A line may miss its bound by this share of its terms, plus this.
LEAST_PIVOT = 1e-2  # as a share of its row's largest entry
LONG_ROW, LONG_COLUMN = 30, 8  # Longer ones are not searched for implied bounds.
DOMINANCE = 1e-7  # the share of its terms by which a reduced cost must be away from zero


@shared
def _fix(p: Reducing, j: int, x: float) -> None:
    record(p, FIXED, j, 0, (x, p.cost[j]), True)
    p.constant[0] += p.cost[j] * x
    node = p.head[j]
    while node >= 0:
        _shift(p, p.owner[node ^ 1], -p.value[node >> 1] * x)
        node = p.after[node]
    remove(p, j)


@shared
def _shift(p: Reducing, i: int, amount: float) -> None:
    p.lower[i], p.upper[i] = plus(p.lower[i], amount), plus(p.upper[i], amount)
    p.size[i] += abs(amount)


@shared
def _merge_row(p: Reducing, i: int, into: int, ratio: float) -> None:
    """Row i is `ratio` times another row, or times a column, which takes over its bounds."""
    ends = p.lower[i] / ratio, p.upper[i] / ratio
    low = max(min(ends), p.lower[into])
    high = min(max(ends), p.upper[into])
    slack = ROUNDING * p.size[i] / abs(ratio)
    if low - high > slack + ROUNDING * abs(low) + NOISE:
        return
    record(p, MERGED_ROW, i, into, (ratio, 1.0 * (low > p.lower[into]), 1.0 * (high < p.upper[into])), False)
    if high - low <= NOISE + ROUNDING * abs(low) < math.inf:
        low = high = min(max(low, p.lower[into]), p.upper[into])
    p.lower[into], p.upper[into], p.changed[into] = low, high, 1
    touch(p, into)
    remove(p, i)


@shared
def _force(p: Reducing, i: int, side: float) -> None:
    """The row holds only at its least activity, where `side` is 1, or at its most."""
    record(p, FORCING, i, 0, (side,), True)
    node = p.head[i]
    while node >= 0:
        j = p.owner[node ^ 1]
        p.lower[j] = p.upper[j] = p.lower[j] if side * p.value[node >> 1] > 0 else p.upper[j]
        node = p.after[node]
    remove(p, i)


@shared
def _look_at_row(p: Reducing, i: int) -> None:
    least, most, size = activity(p, i, -1)
    slack, node = ROUNDING * size + NOISE, p.head[i]
    if least >= p.lower[i] - slack and most <= p.upper[i] + slack:
        remove(p, i)
    elif p.length[i] == 1:
        _merge_row(p, i, p.owner[node ^ 1], p.value[node >> 1])
    elif abs(least - p.upper[i]) <= slack:
        _force(p, i, 1.0)
    elif abs(most - p.lower[i]) <= slack:
        _force(p, i, -1.0)
    else:
        if p.lower[i] < p.upper[i]:
            p.lower[i] = -math.inf if least >= p.lower[i] else p.lower[i]
            p.upper[i] = math.inf if most <= p.upper[i] else p.upper[i]
        touch(p, i)


@shared
def _to_slack(p: Reducing, node: int) -> None:
    """Take an entry's column out of its row, whose range widens by the column's.

    With a cost, the row must be an equation.
    """
    j, i, a = p.owner[node], p.owner[node ^ 1], p.value[node >> 1]
    price, ends = p.cost[j] / a, (a * p.lower[j], a * p.upper[j])
    delete(p, node)
    record(p, SLACK, i, j, (a, price, p.lower[i], p.upper[i], p.lower[j], p.upper[j]), True)
    if price:
        p.constant[0] += price * p.lower[i]
        other = p.head[i]
        while other >= 0:
            k = p.owner[other ^ 1]
            p.cost[k], p.changed[k] = plus(p.cost[k], -price * p.value[other >> 1]), 1
            other = p.after[other]
    p.lower[i], p.upper[i] = plus(p.lower[i], -max(ends)), plus(p.upper[i], -min(ends))
    p.gone[j] = p.length[j] == 0


@shared
def _add_row(p: Reducing, i: int, factor: float, k: int) -> None:
    """Add a multiple of equation i to row k."""
    record(p, ADDED, i, k, (factor,), False)
    _shift(p, k, factor * p.lower[i])
    add_row(p, i, factor, k, CANCELLED)


@shared
def _is_implied_free(p: Reducing, j: int) -> bool:
    """Say whether the column's rows keep it within its bounds."""
    below, above, node = p.lower[j] == -math.inf, p.upper[j] == math.inf, p.head[j]
    while node >= 0 and not (below and above):
        i, a = p.owner[node ^ 1], p.value[node >> 1]
        if p.length[i] <= LONG_ROW:
            least, most, _ = activity(p, i, j)
            ends = (p.lower[i] - most) / a, (p.upper[i] - least) / a
            below, above = below or min(ends) >= p.lower[j], above or max(ends) <= p.upper[j]
        node = p.after[node]
    return below and above


@shared
def _pivot(p: Reducing, j: int) -> int:
    """Choose the shortest equation through which the column can be substituted stably, and without adding entries."""
    best, node = -1, p.head[j]
    while node >= 0:
        i = p.owner[node ^ 1]
        sparse = (p.length[i] - 2) * (p.length[j] - 2) <= 2 and (p.length[i] <= LONG_ROW or p.length[j] == 1)
        if p.lower[i] == p.upper[i] and sparse and (best < 0 or p.length[i] < p.length[p.owner[best ^ 1]]):
            other, shortest = p.head[i], p.length[j] <= LONG_COLUMN
            while other >= 0 and LEAST_PIVOT * abs(p.value[other >> 1]) <= abs(p.value[node >> 1]):
                shortest |= p.length[p.owner[other ^ 1]] > p.length[j]
                other = p.after[other]
            best = node if other < 0 and shortest else best
        node = p.after[node]
    return best


@shared
def _substitute(p: Reducing, j: int) -> None:
    """Solve an equation for the column, if that equation is a doubleton or the column's bounds are implied."""
    pivot = _pivot(p, j)
    if pivot < 0:
        return
    i = p.owner[pivot ^ 1]
    if not has_room(p, p.length[i] * p.length[j] + 1):
        return
    if p.length[j] <= LONG_COLUMN and _is_implied_free(p, j):
        p.lower[j], p.upper[j] = -math.inf, math.inf
    elif p.length[i] != 2:
        return
    node = p.head[j]
    while node >= 0:
        if node != pivot:
            _add_row(p, i, -p.value[node >> 1] / p.value[pivot >> 1], p.owner[node ^ 1])
        node = p.after[node]
    _to_slack(p, pivot)
    _look_at_row(p, i)


@shared
def _look_at_column(p: Reducing, j: int) -> None:
    may_fall, may_rise, node = p.cost[j] >= 0, p.cost[j] <= 0, p.head[j]
    while node >= 0 and (may_fall or may_rise):  # These say whether neither the cost nor a row objects.
        i, a = p.owner[node ^ 1], p.value[node >> 1]
        ends = a * p.lower[i], a * p.upper[i]
        may_fall = may_fall and min(ends) == -math.inf
        may_rise = may_rise and max(ends) == math.inf
        node = p.after[node]
    if p.lower[j] == p.upper[j] or (may_fall and p.lower[j] > -math.inf):
        _fix(p, j, p.lower[j])
    elif may_rise and p.upper[j] < math.inf:
        _fix(p, j, p.upper[j])
    elif p.cost[j] == 0 and (may_fall or may_rise or p.length[j] == 1):
        while p.head[j] >= 0 and has_room(p, p.length[p.owner[p.head[j] ^ 1]] + 1):
            _to_slack(p, p.head[j])
        p.gone[j] = p.length[j] == 0
    else:
        if p.length[j] == 1:
            _tighten_row(p, j)
        _substitute(p, j)


@shared
def _tighten_row(p: Reducing, j: int) -> None:
    """A singleton that is as good as free gives its row's multiplier a sign, so the row is at that end of its range."""
    i, price = p.owner[p.head[j] ^ 1], p.cost[j] / p.value[p.head[j] >> 1]
    end = p.lower[i] if price > 0 else p.upper[i]
    if (
        p.lower[i] < p.upper[i]
        and abs(end) < math.inf
        and has_room(p, p.length[i] + 1)
        and _is_implied_free(p, j)
    ):
        p.lower[i] = p.upper[i] = end
        p.lower[j], p.upper[j] = -math.inf, math.inf
        _to_slack(p, p.head[j])


@shared
def _dominated_columns(p: Reducing) -> None:
    """Singletons with an infinite bound limit their rows' multipliers.

    Those limits may fix the sign of other reduced costs.
    """
    low, high = p.scratch[0], p.scratch[1]
    for i in range(p.m):
        low[i], high[i] = (
            -math.inf if p.upper[i] < math.inf else 0.0,
            math.inf if p.lower[i] > -math.inf else 0.0,
        )
    for j in range(p.m, len(p.head)):
        if p.length[j] == 1 and not p.locked[j]:
            i, a = p.owner[p.head[j] ^ 1], p.value[p.head[j] >> 1]
            if max(a * p.lower[j], a * p.upper[j]) == math.inf:
                high[i] = min(high[i], p.cost[j] / a)
            if min(a * p.lower[j], a * p.upper[j]) == -math.inf:
                low[i] = max(low[i], p.cost[j] / a)
    for j in range(p.m, len(p.head)):
        if p.gone[j] or p.locked[j] or not has_room(p, p.length[j] + 1):
            continue
        least = p.cost[j] - DOMINANCE * abs(p.cost[j])
        most = p.cost[j] + DOMINANCE * abs(p.cost[j])
        node = p.head[j]
        while node >= 0:
            i, a = p.owner[node ^ 1], p.value[node >> 1]
            ends = (a * low[i], a * high[i]) if low[i] <= high[i] else (-math.inf, math.inf)
            least -= max(ends) + DOMINANCE * abs(max(ends))
            most -= min(ends) - DOMINANCE * abs(min(ends))
            node = p.after[node]
        if least > 0 and p.lower[j] > -math.inf:
            _fix(p, j, p.lower[j])
        elif most < 0 and p.upper[j] < math.inf:
            _fix(p, j, p.upper[j])


@shared
def _ratio(p: Reducing, line: int, other: int) -> float:
    """Find what multiple a line is of another, or 0 if it is none."""
    ratio, node, dense = 0.0, p.head[other], p.scratch[0]
    if p.length[line] != p.length[other]:
        return 0.0
    while node >= 0:
        dense[p.owner[node ^ 1]], p.scratch[1, p.owner[node ^ 1]], node = (
            p.value[node >> 1],
            other,
            p.after[node],
        )
    node = p.head[line]
    while node >= 0:
        k = p.owner[node ^ 1]
        ratio = ratio or p.value[node >> 1] / dense[k]
        if p.scratch[1, k] != other or abs(p.value[node >> 1] - ratio * dense[k]) > ROUNDING * abs(
            p.value[node >> 1]
        ):
            return 0.0
        node = p.after[node]
    return ratio


@shared
def _merge_column(p: Reducing, j: int, into: int, ratio: float) -> None:
    """Column j is `ratio` times another.

    They become one if their costs agree, and otherwise the cheaper may replace j.
    """
    extra, ends = plus(p.cost[j], -ratio * p.cost[into]), (ratio * p.lower[j], ratio * p.upper[j])
    room = ratio * p.lower[into], ratio * p.upper[into]
    if extra == 0:
        record(
            p,
            MERGED_COLUMN,
            j,
            into,
            (ratio, 0.0, p.lower[into], p.upper[into], p.lower[j], p.upper[j]),
            False,
        )
        p.lower[into], p.upper[into], p.changed[into] = (
            p.lower[into] + min(ends),
            p.upper[into] + max(ends),
            1,
        )
        remove(p, j)
    elif extra > 0 and max(room) == math.inf and p.lower[j] > -math.inf:
        _fix(p, j, p.lower[j])
    elif extra < 0 and min(room) == -math.inf and p.upper[j] < math.inf:
        _fix(p, j, p.upper[j])


@shared
def _parallel_lines(p: Reducing) -> None:
    """Lines meet in a hash table, by their pattern and by a ratio of two random sums of their entries."""
    for k in range(len(p.table)):
        p.table[k] = -1
    for k in range(len(p.head)):
        p.scratch[1, k] = -1.0
    for line in range(len(p.head)):
        if p.length[line] < 2 or p.locked[line] or not has_room(p, p.length[line] + 1):
            continue
        pattern, signed, unsigned, node = 0, 0.0, 0.0, p.head[line]
        while node >= 0:
            code = (p.owner[node ^ 1] * 2654435761 + 12345) % 1000003
            term = p.value[node >> 1] * (1000003 + code)
            pattern = pattern + code * code
            signed = signed + term
            unsigned = unsigned + abs(p.value[node >> 1])
            node = p.after[node]
        place = (pattern + int(abs(signed) / unsigned * 7.389)) % len(p.table)
        ratio = 0.0
        while p.table[place] >= 0 and not ratio:
            other, place = p.table[place], (place + 1) % len(p.table)
            ratio = _ratio(p, line, other)
        if not ratio:
            p.table[place] = line
        elif line < p.m:
            _merge_row(p, line, other, ratio)
        else:
            _merge_column(p, line, other, ratio)


@inlined
def reduce(first: int, last: int, me: int, p: Reducing, rows: Array, columns: Array, values: Array) -> None:
    for e in range(len(rows)):
        if values[e]:
            insert(p, rows[e], p.m + columns[e], values[e])
    searches = 0
    for _ in range(ROUNDS):
        before = p.counts[STEPS]
        for line in range(len(p.head)):
            if p.changed[line] and not (p.gone[line] or p.locked[line]) and has_room(p, p.length[line] + 1):
                p.changed[line] = 0
                if line < p.m:
                    _look_at_row(p, line)
                else:
                    _look_at_column(p, line)
        if (
            p.counts[STEPS] - before <= len(p.head) // 1000
        ):  # These two look at the whole matrix, so they wait.
            if searches == 2:
                break
            searches += 1
            _dominated_columns(p)
            _parallel_lines(p)
    for line in range(p.m):  # The entries that are left get a row again, and all others get none.
        node = p.head[line]
        while node >= 0:
            p.before[node], node = -2, p.after[node]
