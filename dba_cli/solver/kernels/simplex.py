"""The simplex method on an explicit inverse: dual with steepest edges, then primal if costs had to be shifted."""

from dba_cli.solver.kernels.bases import (
    AGE,
    ALPHA,
    COST,
    COST_B,
    DEPTH,
    DUAL,
    EDGE,
    FACTOR,
    FREE,
    HIGH,
    INFEASIBLE,
    INVERSE,
    LOW,
    LOWER,
    OPTIMAL,
    OUTSIDE,
    PIVOT_ROW,
    PIVOTS,
    PLACE,
    PRIMAL,
    RHO,
    RHS,
    SIGNS,
    STALE,
    TAU,
    UNSETTLED,
    UPDATES,
    UPPER,
    WAY,
    WIDTH,
    WORK,
    XB,
    Basis,
    D,
    Matrix,
    X,
)
from dba_cli.solver.kernels.lanes import (
    add_to,
    broadcast,
    if_less,
    inlined,
    item,
    lane,
    larger,
    load,
    shared,
    store,
    total,
)

INF = float("inf")
# In scaled units:
FEASIBLE = 1e-9
# A scenario that misses by less counts as feasible, since a master's rounding can cause that.
TOLERATED = 2e-8
LEAST_PIVOT = 1e-8
NOISE = 1e-13
DRIFT = 1e-9  # a residual at which the inverse is made anew
SHIFT = 1e-6
CHECK_AGE = 100  # pivots and scenarios between two looks at the residuals
SPARSE_FROM = 96  # rows
IN_RHO, IN_ALPHA, IN_ROW, CANDIDATES = range(4)


@inlined
def add_column(b: Basis, to: int, k: int, factor: float) -> None:
    """table[to] += factor × column k of B⁻¹."""
    for part in range(b.lanes.shape[1]):
        add_to(b.lanes, to, part, factor * load(b.lanes, INVERSE + k, part))


@inlined
def clear(b: Basis, row: int) -> None:
    for part in range(b.lanes.shape[1]):
        store(b.lanes, row, part, 0.0)


@inlined
def move_rhs(b: Basis, i: int, value: float) -> None:
    change = value - load(b.table, RHS, i)
    if change != 0.0:
        store(b.table, RHS, i, value)
        add_column(b, XB, i, change)


@inlined
def objective(b: Basis) -> float:
    value = broadcast(b.lanes, 0.0)
    for part in range(b.lanes.shape[1]):
        value += load(b.lanes, COST_B, part) * load(b.lanes, XB, part)
    return total(value) + b.state[OUTSIDE]


@inlined
def seat(b: Basis, j: int, at_upper: bool) -> None:
    """Put a nonbasic column on a bound: the one asked for, if it is finite."""
    lower, upper = load(b.columns, LOWER, j), load(b.columns, UPPER, j)
    if upper < INF and (at_upper or lower == -INF):
        x, way = upper, -1.0
    else:
        x, way = (lower, 1.0) if lower > -INF else (0.0, FREE)
    store(b.columns, X, j, x)
    store(b.columns, WAY, j, 0.0 if lower == upper else way)


@inlined
def make_basic(b: Basis, r: int, j: int) -> None:
    b.basic[r], b.position[j] = j, r
    store(b.columns, WAY, j, 0.0)
    store(b.table, LOW, r, load(b.columns, LOWER, j))
    store(b.table, HIGH, r, load(b.columns, UPPER, j))
    store(b.table, COST_B, r, load(b.columns, COST, j))


@inlined
def ftran(W: Matrix, b: Basis, j: int) -> None:
    """α = B⁻¹ × column j."""
    clear(b, ALPHA)
    for p in range(item(W.start, j), item(W.start, j + 1)):
        add_column(b, ALPHA, item(W.row, p), item(b.values, p))


@inlined
def btran(b: Basis, r: int) -> int:
    """ρ = row r of B⁻¹, and the list of its nonzeros."""
    count, at = 0, b.lists[IN_RHO]
    for k in range(len(b.basic)):
        value = load(b.table, INVERSE + k, r)
        store(b.table, RHO, k, value)
        at[count] = k
        count += value != 0.0
    return count


@inlined
def update_inverse(b: Basis, r: int, count: int) -> None:
    """Update B⁻¹ and the squared norms of its rows for the pivot α[r]."""
    m, lanes, table, listed = len(b.basic), b.lanes, b.table, b.lists[IN_ALPHA]
    share, norm, filled = 1.0 / load(table, ALPHA, r), 0.0, m
    if m >= SPARSE_FROM:
        filled = 0
        for i in range(m):
            listed[filled] = i
            filled += abs(load(table, ALPHA, i)) > NOISE
    clear(b, TAU)
    for t in range(count):
        k = item(b.lists[IN_RHO], t)
        rho = load(table, RHO, k)
        factor, norm = rho * share, norm + rho * rho
        if 6 * filled < m:
            for u in range(filled):
                i = item(listed, u)
                old = load(table, INVERSE + k, i)
                add_to(table, TAU, i, rho * old)
                value = old - factor * load(table, ALPHA, i)
                store(table, INVERSE + k, i, value if abs(value) > NOISE else 0.0)
        else:
            for part in range(lanes.shape[1]):
                olds = load(lanes, INVERSE + k, part)
                add_to(lanes, TAU, part, rho * olds)
                values = olds - factor * load(lanes, ALPHA, part)
                store(lanes, INVERSE + k, part, if_less(NOISE * NOISE, values * values, values, 0.0))
        store(table, INVERSE + k, r, factor)
    for part in range(lanes.shape[1]):
        ratio = share * load(lanes, ALPHA, part)
        edge = load(lanes, EDGE, part) + ratio * (ratio * norm - 2.0 * load(lanes, TAU, part))
        store(lanes, EDGE, part, larger(edge, 1e-6))
    store(table, EDGE, r, norm * share * share)
    b.state[UPDATES] += 1
    b.state[WORK] += 40 + 2 * m + count * min(filled, m / 6)


@inlined
def refactor(W: Matrix, b: Basis) -> None:
    """From the identity, bring the basic columns in again. One that has become dependent stays out."""
    m, waiting, count = len(b.basic), b.lists[CANDIDATES], 0
    n = len(b.position) - m
    for j in range(n):
        if b.position[j] >= 0:
            waiting[count], count, b.position[j] = j, count + 1, -1
    for i in range(m):
        clear(b, INVERSE + i)
        store(b.table, INVERSE + i, i, 1.0)
        store(b.table, EDGE, i, 1.0)
        store(b.columns, PIVOT_ROW, n + i, 1.0 if b.position[n + i] < 0 else 1e-4)  # its weight as a pivot
        make_basic(b, i, n + i)
    for t in range(count):
        q, r, best = waiting[t], -1, 1e-7
        ftran(W, b, q)
        for i in range(m):
            size = abs(load(b.table, ALPHA, i)) * load(b.columns, PIVOT_ROW, n + i)
            if size > best:
                r, best = i, size
        if r < 0:
            seat(b, q, False)
            continue
        update_inverse(b, r, btran(b, r))
        b.position[n + r] = -1
        store(b.columns, PIVOT_ROW, n + r, 0.0)
        seat(b, n + r, False)
        make_basic(b, r, q)
    for j in range(n, n + m):
        store(b.columns, PIVOT_ROW, j, 0.0)
        store(b.columns, D, j, 0.0)
    clear(b, XB)
    b.state[UPDATES] = 0


@inlined
def refresh_primal(W: Matrix, b: Basis) -> float:
    """x_B += B⁻¹(b − Wx). Returns the largest residual, beside the size of x."""
    m, outside, worst, size = len(b.basic), 0.0, 0.0, 1.0
    for i in range(m):
        store(b.table, TAU, i, load(b.table, RHS, i))
        store(b.columns, X, item(b.basic, i), load(b.table, XB, i))
    for j in range(len(b.position)):
        x = load(b.columns, X, j)
        if x:
            outside += x * load(b.columns, COST, j) if item(b.position, j) < 0 else 0.0
            size = max(size, abs(x))
            for p in range(item(W.start, j), item(W.start, j + 1)):
                add_to(b.table, TAU, item(W.row, p), -x * item(b.values, p))
    for i in range(m):
        residual = load(b.table, TAU, i)
        if not abs(residual) < 1e-15:
            add_column(b, XB, i, residual)
            worst = worst if abs(residual) < worst else abs(residual)
    b.state[OUTSIDE] = outside
    b.state[WORK] += len(b.position) + len(b.values) / 2 + m * m / 32
    return worst / size


@inlined
def reduced_cost(W: Matrix, b: Basis, j: int) -> float:
    """y is minus the reduced costs of the unit columns."""
    d, n = load(b.columns, COST, j), len(b.position) - len(b.basic)
    for p in range(item(W.start, j), item(W.start, j + 1)):
        d += item(b.values, p) * load(b.columns, D, n + item(W.row, p))
    return d


@inlined
def refresh_dual(W: Matrix, b: Basis) -> None:
    """y += B⁻ᵀ(c_B − Bᵀy), and then d."""
    m = len(b.basic)
    n = len(b.position) - m
    clear(b, TAU)
    for i in range(m):
        store(b.table, TAU, i, reduced_cost(W, b, item(b.basic, i)))
    for k in range(m):
        change = broadcast(b.lanes, 0.0)
        for part in range(b.lanes.shape[1]):
            change += load(b.lanes, TAU, part) * load(b.lanes, INVERSE + k, part)
        add_to(b.columns, D, n + k, -total(change))
    for j in range(n):
        store(b.columns, D, j, reduced_cost(W, b, j) if item(b.position, j) < 0 else 0.0)
    b.state[WORK] += n + 1.5 * len(b.values) + m * m / 8


@inlined
def wrongness(b: Basis, j: int) -> float:
    """Find how fast column j would lower the objective."""
    d, way = load(b.columns, D, j), load(b.columns, WAY, j)
    return abs(d) if way == FREE else -d * way


@inlined
def make_dual_feasible(b: Basis, perturb: bool) -> tuple[bool, bool]:
    """Flip boxed columns and shift the costs of the others. Says whether any has flipped, and any has shifted."""
    flipped = shifted = False
    for j in range(len(b.position)):
        way = load(b.columns, WAY, j)
        wrong = wrongness(b, j) > FEASIBLE
        if wrong and load(b.columns, UPPER, j) - load(b.columns, LOWER, j) < 1e6:
            seat(b, j, way > 0.0)
            flipped = True
        elif wrong or (perturb and way != 0.0 and abs(load(b.columns, D, j)) < SHIFT):
            store(b.columns, D, j, 0.0 if way == FREE else way * SHIFT * (1.0 + j * 0.618034 % 1.0))
            shifted = True
    return flipped, shifted


@inlined
def leaving_row(b: Basis) -> int:
    """The steepest edge of the dual, or −1 if x is feasible."""
    lanes = b.lanes
    best, where = broadcast(lanes, 0.0), broadcast(lanes, -1.0)
    for part in range(lanes.shape[1]):
        x = load(lanes, XB, part)
        missed = larger(load(lanes, LOW, part) - x, x - load(lanes, HIGH, part))
        score = if_less(FEASIBLE, missed, missed * missed / load(lanes, EDGE, part), 0.0)
        best, where = larger(score, best), if_less(best, score, load(lanes, PLACE, part), where)
    if total(best) == 0.0:
        return -1
    r, top = -1.0, 0.0
    for k in range(WIDTH):
        r, top = if_less(top, lane(best, k), lane(where, k), r), larger(lane(best, k), top)
    return int(r)


@inlined
def pivot_row(W: Matrix, b: Basis, count: int) -> int:
    """ρᵀW, and a list of its nonzeros in which one may come twice."""
    filled, listed = 0, b.lists[IN_ROW]
    for t in range(count):
        k = item(b.lists[IN_RHO], t)
        rho = load(b.table, RHO, k)
        for p in range(item(W.row_start, k), item(W.row_start, k + 1)):
            j = item(W.column, p)
            old = load(b.columns, PIVOT_ROW, j)
            listed[filled] = j
            filled += old == 0.0
            store(b.columns, PIVOT_ROW, j, old + rho * item(b.values, item(W.entry, p)))
    b.state[WORK] += 5 * filled + 8 * count
    return filled


@inlined
def dual_ratio_test(b: Basis, filled: int, side: float) -> int:
    """Harris's two passes. `side` is 1 if the leaving column is above its bounds, and −1 if below."""
    count, candidates, bound, q, best = 0, b.lists[CANDIDATES], INF, -1, 0.0
    for t in range(filled):
        j = item(b.lists[IN_ROW], t)
        alpha, way = load(b.columns, PIVOT_ROW, j), load(b.columns, WAY, j)
        candidates[count] = j
        count += (abs(alpha) if way == FREE else side * alpha * way) > LEAST_PIVOT
    for t in range(count):
        j = item(candidates, t)
        bound = min(bound, (max(-wrongness(b, j), 0.0) + FEASIBLE / 2) / abs(load(b.columns, PIVOT_ROW, j)))
    for t in range(count):
        j = item(candidates, t)
        size = abs(load(b.columns, PIVOT_ROW, j))
        if size > best and -wrongness(b, j) <= bound * size:
            q, best = j, size
    return q


@inlined
def entering_column(b: Basis) -> int:
    q, best = -1, FEASIBLE
    for j in range(len(b.position)):
        wrong = wrongness(b, j)
        if wrong > best:
            q, best = j, wrong
    b.state[WORK] += len(b.position)
    return q


@inlined
def room(b: Basis, i: int, rate: float) -> float:
    x = load(b.table, XB, i)
    return max(x - load(b.table, LOW, i) if rate > 0.0 else load(b.table, HIGH, i) - x, 0.0)


@inlined
def primal_ratio_test(b: Basis, way: float) -> tuple[int, float]:
    """The row that blocks the entering column, and the length of its step."""
    bound, r, best, length = INF, -1, LEAST_PIVOT, INF
    for i in range(len(b.basic)):
        rate = way * load(b.table, ALPHA, i)
        if abs(rate) > LEAST_PIVOT:
            bound = min(bound, (room(b, i, rate) + FEASIBLE / 2) / abs(rate))
    for i in range(len(b.basic) if bound < INF else 0):
        rate = way * load(b.table, ALPHA, i)
        if abs(rate) > best and room(b, i, rate) <= bound * abs(rate):
            r, best, length = i, abs(rate), room(b, i, rate) / abs(rate)
    return r, length


@inlined
def step_dual(b: Basis, filled: int, length: float) -> None:
    """Move the reduced costs along the pivot row, and clear that row."""
    for t in range(filled):
        j = item(b.lists[IN_ROW], t)
        add_to(b.columns, D, j, -length * load(b.columns, PIVOT_ROW, j))
        store(b.columns, PIVOT_ROW, j, 0.0)


@inlined
def step_primal(b: Basis, length: float) -> None:
    for part in range(b.lanes.shape[1]):
        add_to(b.lanes, XB, part, -length * load(b.lanes, ALPHA, part))


@inlined
def exchange(b: Basis, r: int, q: int, side: float, count: int) -> None:
    """Column q enters, and position r leaves for its upper bound if `side` is positive."""
    out, x = item(b.basic, r), load(b.columns, X, q)
    b.position[out] = -1
    seat(b, out, side > 0.0)
    length = (load(b.table, XB, r) - load(b.columns, X, out)) / load(b.table, ALPHA, r)
    step_primal(b, length)
    store(b.table, XB, r, x + length)
    b.state[OUTSIDE] += load(b.columns, COST, out) * load(b.columns, X, out) - load(b.columns, COST, q) * x
    store(b.columns, D, q, 0.0)
    make_basic(b, r, q)
    update_inverse(b, r, count)
    b.state[AGE] += 1
    b.state[PIVOTS] += 1


@shared
def optimise(W: Matrix, b: Basis, careful: bool, cutoff: float) -> int:
    """Pivot to an optimum. With INFEASIBLE, ρ is a Farkas ray or the objective has passed `cutoff`."""
    m, stale = len(b.basic), int(b.state[STALE])
    shifted = suspect = checking = False
    checked, patience = False, 50 + 3 * m
    b.state[AGE] += 1
    b.state[STALE] = PRIMAL | DUAL | FACTOR  # unless it ends well
    for turn in range(10 * patience):
        if stale:
            if stale & FACTOR:
                refactor(W, b)
                stale, checking = PRIMAL | DUAL, False
            if stale & DUAL:
                refresh_dual(W, b)
                shifted = False
            suspect |= (stale & (DUAL | SIGNS)) != 0
            drifted = (
                stale & PRIMAL and not refresh_primal(W, b) < DRIFT and checking and b.state[UPDATES] > 0
            )
            stale, checking = FACTOR if drifted else 0, False
            if stale:
                continue
        r, q, side = leaving_row(b), -1, 0.0
        if r >= 0 and (suspect or turn == patience):
            flipped, moved = make_dual_feasible(b, turn >= patience)
            shifted, suspect = shifted or moved, False
            if flipped:
                stale = PRIMAL
                continue
        if r >= 0:
            side = 1.0 if load(b.table, XB, r) > load(b.table, HIGH, r) else -1.0
            if cutoff < INF and not shifted and objective(b) > cutoff:
                b.state[STALE] = 0
                return INFEASIBLE
        elif shifted:
            stale = DUAL
            continue
        else:
            q = entering_column(b) if suspect else -1
            if q < 0:
                old = b.state[AGE] >= CHECK_AGE + m
                if not (old or (careful and not checked)):
                    b.state[STALE] = 0
                    return OPTIMAL
                worn = b.state[UPDATES] > 2_000 + 50 * m
                stale, checking, checked = PRIMAL | DUAL * old | FACTOR * worn, True, True
                b.state[AGE] *= not old
                continue
            way = -1.0 if load(b.columns, D, q) > 0.0 else 1.0
            ftran(W, b, q)
            r, length = primal_ratio_test(b, way)
            span = load(b.columns, UPPER, q) - load(b.columns, LOWER, q)
            if span <= length:
                if span == INF:
                    return UNSETTLED  # unbounded, it seems
                step_primal(b, way * span)
                seat(b, q, way > 0.0)
                b.state[OUTSIDE] += load(b.columns, COST, q) * way * span
                continue
            side = -1.0 if way * load(b.table, ALPHA, r) > 0.0 else 1.0
        count = btran(b, r)
        filled = pivot_row(W, b, count)
        if not abs(load(b.columns, PIVOT_ROW, item(b.basic, r)) - 1.0) < 1e-7:
            step_dual(b, filled, 0.0)
            stale = FACTOR
            continue
        if q < 0:
            q = dual_ratio_test(b, filled, side)
            if q < 0:
                step_dual(b, filled, 0.0)
                if not checked:
                    stale, checking, checked = PRIMAL, True, True
                    continue
                edge = HIGH if side > 0.0 else LOW
                depth = abs(load(b.table, XB, r) - load(b.table, edge, r)) / load(b.table, EDGE, r) ** 0.5
                if depth < TOLERATED:
                    store(b.table, XB, r, load(b.table, edge, r))
                    continue
                for k in range(m):
                    store(b.table, RHO, k, side * load(b.table, RHO, k))
                b.state[STALE], b.state[DEPTH] = DUAL * shifted, depth
                return INFEASIBLE
            ftran(W, b, q)
        step_dual(b, filled, load(b.columns, D, q) / load(b.columns, PIVOT_ROW, q))
        exchange(b, r, q, side, count)
    return UNSETTLED
