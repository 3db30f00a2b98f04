"""The recourse LPs of some scenarios at one plan. A basis is carried along, and tried on the scenarios ahead."""

from dba_cli.solver.kernels.bases import (
    ALPHA,
    COST,
    COST_B,
    DEPTH,
    DUAL,
    FACTOR,
    HIGH,
    INFEASIBLE,
    INVERSE,
    LOW,
    LOWER,
    OPTIMAL,
    PAUSE,
    PRIMAL,
    RHO,
    RHS,
    SIGNS,
    STALE,
    UNSETTLED,
    UPPER,
    WAIT,
    WINDOW,
    WORK,
    XB,
    Basis,
    D,
    Entries,
    Matrix,
    RandomData,
    Totals,
    X,
)
from dba_cli.solver.kernels.lanes import add_to, clip, inlined, item, load, store
from dba_cli.solver.kernels.records import Array
from dba_cli.solver.kernels.simplex import (
    FEASIBLE,
    INF,
    btran,
    ftran,
    make_basic,
    move_rhs,
    objective,
    optimise,
    seat,
    update_inverse,
)

HITS, DONE, MISSED, TRIAL = -4, -3, -2, -1  # the last rows of the window


@inlined
def entry(entries: Entries, s: int, k: int) -> float:
    return item(entries.scale, k) * load(entries.values, s, k)


@inlined
def fill_window(b: Basis, data: RandomData, plan: Array, shift: Array, start: int, count: int) -> None:
    for a in range(len(data.rows)):
        b.window[a][:count] = item(shift, item(data.rows, a))
    for k in range(len(data.rhs.place)):
        for t in range(count):
            add_to(b.window, item(data.rhs.place, k), t, entry(data.rhs, start + t, k))
    for k in range(len(data.linked)):
        x = item(plan, item(data.linked, k))
        for t in range(count):
            add_to(b.window, item(data.coupling.place, k), t, -x * entry(data.coupling, start + t, k))
    b.window[DONE][:count] = 0.0
    b.state[WORK] += count * (20 + 2 * len(data.rows) + len(data.linked))


@inlined
def rebound(b: Basis, j: int) -> None:
    """Bring the basis up to date after a change of the bounds of column j."""
    r = item(b.position, j)
    if r >= 0:
        make_basic(b, r, j)
    else:
        seat(b, j, load(b.columns, D, j) < 0.0)


@inlined
def load_scenario(W: Matrix, b: Basis, data: RandomData, owner: Array, s: int, t: int) -> bool:
    """Load scenario s, and say whether its bounds leave room. `owner` has the column of each random entry of W."""
    stale, changed, open_ = int(b.state[STALE]), False, True
    for k in range(len(owner)):
        p, value, j = item(data.matrix.place, k), entry(data.matrix, s, k), item(owner, k)
        changed |= value != item(b.values, p)
        b.values[p] = value
        if changed and (k + 1 == len(owner) or item(owner, k + 1) != j):
            stale, changed, r = stale | PRIMAL | DUAL, False, item(b.position, j)
            if r >= 0 and not stale & FACTOR:
                ftran(W, b, j)
                if 1e-2 < abs(load(b.table, ALPHA, r)) < 1e2:
                    update_inverse(b, r, btran(b, r))
                else:
                    stale |= FACTOR
    for k in range(len(data.cost.place)):
        j, value = item(data.cost.place, k), entry(data.cost, s, k)
        if value != load(b.columns, COST, j):
            store(b.columns, COST, j, value)
            stale |= PRIMAL | DUAL
            if item(b.position, j) >= 0:
                store(b.table, COST_B, item(b.position, j), value)
    for row, bounds in ((LOWER, data.lower), (UPPER, data.upper)):
        for k in range(len(bounds.place)):
            store(b.columns, row, item(bounds.place, k), entry(bounds, s, k))
    for bounds in (data.lower, data.upper):
        for j in bounds.place:
            rebound(b, j)
            stale = stale | PRIMAL | SIGNS
            open_ = open_ and load(b.columns, LOWER, j) <= load(b.columns, UPPER, j)
    for a in range(len(data.rows)):
        move_rhs(b, item(data.rows, a), load(b.window, a, t))
    b.state[STALE] = stale
    b.state[WORK] += 30 + len(b.basic) * (1 + len(data.rows) / 16)
    return open_


@inlined
def bunch(b: Basis, rows: Array, start: int, count: int) -> None:
    """Try the basis on the rest of the window: by how much it misses its bounds, and how the objective changes."""
    missed = b.window[MISSED][start:count]
    trial = b.window[TRIAL][start:count]
    n = len(b.position) - len(b.basic)
    missed[:] = 0.0
    for i in range(len(b.basic)):
        x, terms = load(b.table, XB, i), 0
        for a in range(len(rows)):
            factor = load(b.table, INVERSE + item(rows, a), i)
            if factor:
                x, rhs = x - factor * load(b.table, RHS, item(rows, a)), b.window[a][start:count]
                for t in range(len(trial)):
                    trial[t] = factor * rhs[t] + (trial[t] if terms else 0.0)
                terms += 1
        low, high = load(b.table, LOW, i) - x, load(b.table, HIGH, i) - x
        for t in range(len(trial) if terms else 0):
            missed[t] += abs(trial[t] - clip(trial[t], low, high))
        b.state[WORK] += len(rows) + (terms + 2 * (terms > 0)) * (4 + len(trial) / 6)
    trial[:] = 0.0
    for a in range(len(rows)):
        y, now = -load(b.columns, D, n + item(rows, a)), load(b.table, RHS, item(rows, a))
        rhs = b.window[a][start:count]
        for t in range(len(trial) if y else 0):
            trial[t] += y * (rhs[t] - now)


@inlined
def list_hits(b: Basis, start: int, count: int) -> int:
    """The open scenarios that the basis solves. Without a branch, since none could be foreseen."""
    hits, listed, done, missed = 0, b.window[HITS], b.window[DONE], b.window[MISSED]
    for t in range(start, count):
        listed[hits] = t
        hits += item(missed, t) + item(done, t) <= FEASIBLE
    return hits


@inlined
def account(b: Basis, data: RandomData, out: Totals, y: Array, s: int, c: int) -> float:
    """Find what each scenario adds on its own. Returns its probability."""
    m, p = len(b.basic), item(data.probability, s)
    n = len(b.position) - m
    for k in range(len(data.linked)):
        row = item(data.rows, item(data.coupling.place, k))
        add_to(out.coupled, c, k, -p * load(b.columns, D, n + row) * entry(data.coupling, s, k))
    for i in range(m if len(y) else 0):
        store(y, s, i, -load(b.columns, D, n + i))
    return p


@inlined
def write_x(b: Basis, x: Array, s: int) -> None:
    for j in range(x.shape[1]):
        store(x, s, j, load(b.columns, X, j))
    for i in range(len(b.basic)):
        if item(b.basic, i) < x.shape[1]:
            store(
                x,
                s,
                item(b.basic, i),
                clip(load(b.table, XB, i), load(b.table, LOW, i), load(b.table, HIGH, i)),
            )


@inlined
def give_up(b: Basis, unsettled: Array, s: int) -> None:
    """List the scenario, and start afresh from the unit columns."""
    unsettled[0] += 1
    unsettled[unsettled[0]] = s
    for j in range(len(b.position) - len(b.basic)):
        b.position[j] = -1
        seat(b, j, False)
    b.state[STALE] = FACTOR


@inlined
def start_pass(b: Basis, shift: Array) -> None:
    for i in range(len(b.basic)):
        move_rhs(b, i, item(shift, i))


@inlined
def solve(
    first: int, last: int, me: int, W: Matrix, b: Basis, data: RandomData, owner: Array, plan: Array, shift: Array,
    offset: int, out: Totals, unsettled: Array, x: Array, y: Array,
) -> None:  # fmt: skip
    """Solve the scenarios. `shift` is the shared part of b̄ − Bx, and unsettled[0] counts those listed after it."""
    m = len(b.basic)
    n = len(b.position) - m
    bunches = len(owner) + len(data.cost.place) + len(data.lower.place) + len(data.upper.place) + len(x) == 0
    start_pass(b, shift)
    for u in range(len(data.cluster)):
        c = item(data.cluster, u)
        for start in range(item(data.edges, u), item(data.edges, u + 1), WINDOW):
            count = min(WINDOW, item(data.edges, u + 1) - start)
            fill_window(b, data, plan, shift, start, count)
            for t in range(count):
                if item(b.window[DONE], t):
                    continue
                s, began = start + t, b.state[WORK]
                status = (
                    optimise(W, b, len(x) > 0, INF) if load_scenario(W, b, data, owner, s, t) else UNSETTLED
                )
                value = objective(b)
                if status == UNSETTLED or not abs(value) < INF:
                    give_up(b, unsettled, s)
                    continue
                if status == INFEASIBLE:  # its basis still gives a cut, unless costs were shifted
                    value = -INF if b.state[STALE] else value
                    if b.state[DEPTH] > out.depth[c]:
                        out.depth[c], out.culprit[c] = b.state[DEPTH], offset + s
                        for i in range(m):
                            store(out.ray, c, i, load(b.table, RHO, i))
                weight = account(b, data, out, y, s, c)
                change = 0.0
                if len(x):
                    write_x(b, x, s)
                b.state[WAIT] -= 1
                if bunches and status == OPTIMAL and b.state[WAIT] < 0 and count - t > 8:
                    alone = b.state[WORK] - began
                    bunch(b, data.rows, t + 1, count)
                    hits = list_hits(b, t + 1, count)
                    for hit in b.window[HITS][:hits]:
                        other = int(hit)
                        p = account(b, data, out, y, start + other, c)
                        weight, change = weight + p, change + p * item(b.window[TRIAL], other)
                        store(b.window, len(b.window) + DONE, other, 1.0)
                    paid = (hits + 1) * alone >= b.state[WORK] - began
                    b.state[WAIT] = b.state[PAUSE] = 0 if paid else min(2 * b.state[PAUSE] + 1, 500)
                if weight:
                    out.value[c] += weight * value + change
                    for i in range(m):
                        add_to(out.dual, c, i, -weight * load(b.columns, D, n + i))
