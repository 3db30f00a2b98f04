"""One visit to each of some blocks that all differ. `first` and `last` count blocks.

With η = σȳ and q = Wᵀη, a block's state is s = x̄ + q − σc̄. `columns` has the rows that are named here.
"""

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.records import Array
from dba_cli.solver.kernels.vectors import add_row, averaged, box_prox, row_dot

S, Q, S_ANCHOR, Q_ANCHOR, X, COST, WORK = range(7)


@inlined
def finish(
    first: int, last: int, me: int, edges: Array, start: Array, index: Array, values: Array, place: Array,
    eta: Array, columns: Array, step: Array,
) -> None:  # fmt: skip
    """Finish an iteration with its η, and average it. `step` is σ, the next σ and the pull; a pull of 0 restarts."""
    sigma, ratio, pull, span = step[0], step[1] / step[0], step[2], slice(edges[1, first], edges[1, last])
    s = columns[S][span]
    q = columns[Q][span]
    s_anchor = columns[S_ANCHOR][span]
    q_anchor = columns[Q_ANCHOR][span]
    x, c, image = columns[X][span], columns[COST][span], columns[WORK][span]
    for j in range(len(s)):
        image[j] = 0.0
    for row in range(edges[0, first], edges[0, last]):
        add_row(start, index, values, row, eta[place[row]], columns[WORK])
    if pull > 0.0:
        for j in range(len(s)):
            s[j] = averaged(x[j] + image[j] - sigma * c[j], s[j], s_anchor[j], pull)
        for j in range(len(s)):
            q[j] = averaged(image[j], q[j], q_anchor[j], pull)
    else:
        for j in range(len(s)):
            s[j] = s_anchor[j] = x[j] + ratio * (image[j] - sigma * c[j])
            q[j] = q_anchor[j] = ratio * image[j]


@inlined
def begin(
    first: int, last: int, me: int, edges: Array, start: Array, index: Array, values: Array, place: Array,
    b: Array, h: Array, columns: Array, step: Array,
) -> None:  # fmt: skip
    """After x̄ = prox(s): h = b̄ − W(2x̄ − s − σc̄ + q)."""
    sigma, span = step[1], slice(edges[1, first], edges[1, last])
    s = columns[S][span]
    q = columns[Q][span]
    x = columns[X][span]
    c = columns[COST][span]
    r = columns[WORK][span]
    for j in range(len(s)):
        r[j] = 2.0 * x[j] - s[j] - sigma * c[j] + q[j]
    for row in range(edges[0, first], edges[0, last]):
        h[place[row]] = b[place[row]] - row_dot(start, index, values, row, columns[WORK])


@inlined
def advance(
    first: int, last: int, me: int, edges: Array, start: Array, index: Array, values: Array, place: Array,
    eta: Array, b: Array, h: Array, columns: Array, step: Array, q_start: Array, q_index: Array, q_values: Array,
    q_place: Array, box: Array, numbers: Array,
) -> None:  # fmt: skip
    """`finish` and `begin` for each block, and between them the prox of a box and Q̄."""
    for k in range(first, last):
        finish(k, k + 1, me, edges, start, index, values, place, eta, columns, step)
        box_prox(
            edges[1, k],
            edges[1, k + 1],
            me,
            q_start,
            q_index,
            q_values,
            q_place,
            box,
            columns[S],
            columns[X],
            numbers,
        )
        begin(k, k + 1, me, edges, start, index, values, place, b, h, columns, step)
