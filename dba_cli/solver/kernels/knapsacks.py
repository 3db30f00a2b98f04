"""Continuous knapsacks on reduced costs: what it costs a row to meet another right-hand side."""

from dba_cli.solver.kernels.lanes import inlined, item, load, store
from dba_cli.solver.kernels.records import Array
from dba_cli.solver.kernels.simplex import INF

PRICES = 64  # that are taken in turn; the rest is priced as the last


@inlined
def cost_of_moving(price: Array, room: Array, sign: float, need: float) -> float:
    """A lower bound, if the terms with a price of this sign cannot give all that is needed."""
    total = last = 0.0
    for _ in range(PRICES):
        least, amount = INF, 0.0
        for k in range(len(price)):
            own = sign * item(price, k)
            if last < own <= least:
                least, amount = own, item(room, k) + (amount if own == least else 0.0)
        if least == INF or need <= 0.0:
            break
        total, need, last = total + least * min(need, amount), need - amount, least
    return total + last * max(need, 0.0)


@inlined
def solve(
    first: int, last: int, me: int, starts: Array, prices: Array, least: Array, low: Array, high: Array,
    rhs: Array, wanted: Array, scratch: Array, out: Array,
) -> None:  # fmt: skip
    """Row i is Σ t = rhs[s, 2i + side], over the terms from starts[i], each between `low` and `high`.

    out[s, 2i + side] is how much Σ price · t then exceeds its minimum without the row. A price under `least` is 0.
    """
    price, room = scratch[0], scratch[1]
    for s in range(len(prices)):
        for i in range(len(starts) - 1):
            count, smallest, largest = 0, 0.0, 0.0
            for k in range(item(starts, i), item(starts, i + 1)):
                own, lower, upper = load(prices, s, k), load(low, s, k), load(high, s, k)
                end = lower if own > 0.0 else upper
                if abs(own) > item(least, k) and abs(end) < INF and lower < upper:
                    price[count], room[count] = own, upper - lower
                    count, lower, upper = count + 1, end, end
                smallest, largest = smallest + lower, largest + upper
            for j in range(2 * i, 2 * i + 2):
                short, over = load(rhs, s, j) - largest, smallest - load(rhs, s, j)
                if item(wanted, j) and max(short, over) > 0.0:
                    sign = 1.0 if short > 0.0 else -1.0
                    store(out, s, j, cost_of_moving(price[:count], room[:count], sign, max(short, over)))
