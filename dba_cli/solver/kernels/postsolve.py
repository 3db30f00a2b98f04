"""The way through presolve's steps, in both directions. `x` and `dual` have a place for each row and each column."""

from dba_cli.solver.kernels.lanes import clip, inlined
from dba_cli.solver.kernels.records import ADDED, FIXED, FORCING, MERGED_COLUMN, MERGED_ROW, SLACK, Array


@inlined
def _product(entries: Array, vector: Array) -> float:
    total = 0.0
    for k in range(len(entries)):
        total += entries[k, 1] * vector[int(entries[k, 0])]
    return total


@inlined
def _undo_forcing(entries: Array, side: float, dual: Array) -> float:
    """Find the least multiplier of the row that gives each of its columns the sign of its bound."""
    y = 0.0
    for k in range(len(entries)):
        y = min(y, side * dual[int(entries[k, 0])] / entries[k, 1])
    for k in range(len(entries)):
        j = int(entries[k, 0])
        dual[j] = side * entries[k, 1] * max(side * dual[j] / entries[k, 1] - y, 0.0)
    return side * y


@inlined
def back(first: int, last: int, me: int, steps: Array, saved: Array, x: Array, dual: Array) -> None:
    for number in range(len(steps) - 1, -1, -1):
        step = steps[number]
        kind = int(step[0])
        line = int(step[1])
        other = int(step[2])
        entries = saved[int(step[3]) : int(step[4])]
        a = step[5]
        if kind == FIXED:
            x[line], dual[line] = a, step[6] - _product(entries, dual)
        elif kind == FORCING:
            dual[line] = _undo_forcing(entries, a, dual)
        elif kind == ADDED:
            dual[line] += a * dual[other]
        elif kind == MERGED_ROW:
            if (
                step[6] if dual[other] > 0 else step[7]
            ):  # The multiplier belongs to the line whose bound holds.
                dual[line], dual[other] = dual[other] / a, 0.0
        elif kind == SLACK:
            rest, start = _product(entries, x), clip(x[other], step[9], step[10])
            inside = step[7] <= rest + a * start <= step[8]
            x[other] = (
                start
                if inside
                else clip((clip(rest + a * start, step[7], step[8]) - rest) / a, step[9], step[10])
            )
            dual[other] -= a * dual[line]
            dual[line] += step[6]
        else:
            total, start = x[other], clip(0.0, step[9], step[10])
            x[other] = clip(total - a * start, step[7], step[8])
            x[line], dual[line] = clip((total - x[other]) / a, step[9], step[10]), a * dual[other]


@inlined
def forward(first: int, last: int, me: int, steps: Array, saved: Array, x: Array, dual: Array) -> None:
    for number in range(len(steps)):
        step = steps[number]
        kind, line, other, a = int(step[0]), int(step[1]), int(step[2]), step[5]
        if kind == ADDED:
            dual[line] -= a * dual[other]
        elif kind == MERGED_ROW:
            dual[other] += a * dual[line]
        elif kind == SLACK:
            dual[line] -= step[6]
        elif kind == MERGED_COLUMN:
            x[other] += a * x[line]
