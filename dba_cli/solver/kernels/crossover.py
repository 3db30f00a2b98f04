"""Megiddo's push: each column outside the basis moves to a bound, or enters when a basic one reaches its own.

A basic column that starts beyond its bound first leaves, as in the dual simplex method.
"""

import math

from dba_cli.solver.kernels.etas import NOISE, add, append, begin, clear, has_room, solve, solve_transposed
from dba_cli.solver.kernels.lanes import inlined, is_raised, item, shared
from dba_cli.solver.kernels.records import (
    AT_VERTEX,
    ETAS,
    FEASIBLE_POINT,
    OUTCOME,
    TOUCHED,
    WORK,
    Array,
    Etas,
    Face,
)

FEASIBLE = 1e-9  # by which a basic column may pass its bound
NEGLIGIBLE = 1e-9  # a rise of the cost
LEAST_PIVOT = 1e-7
RETURNING = 1e-3  # A column that has left keeps this share of its freedom, so that repairs do not cycle.


@inlined
def _nearest_bound(face: Face, j: int) -> float:
    return face.lower[j] if face.x[j] - face.lower[j] <= face.upper[j] - face.x[j] else face.upper[j]


@inlined
def _add_column(face: Face, etas: Etas, j: int, factor: float) -> None:
    for p in range(item(face.start, j), item(face.start, j + 1)):
        add(etas, item(face.row, p), factor * item(face.value, p), -1)


@shared
def _move_basics(face: Face, etas: Etas, length: float) -> None:
    """The vector says how fast each basic column falls."""
    for row in etas.touched[: etas.counts[TOUCHED]]:
        face.x[item(etas.basic, row)] -= length * item(etas.vector, row)


@shared
def _restore_rows(face: Face, etas: Etas) -> None:
    """Let the basic columns take up the residual."""
    n = len(face.start) - 1
    for row in range(len(face.rhs)):
        add(etas, row, face.x[n + row] - face.rhs[row], -1)
    for j in range(n):
        if face.x[j]:
            _add_column(face, etas, j, face.x[j])
    solve(etas, 0.0)
    _move_basics(face, etas, 1.0)
    clear(etas)


@inlined
def _room(face: Face, j: int, rate: float) -> float:
    """Find how far a basic column that falls at this rate is from its bound. It is negative beyond the bound."""
    return item(face.x, j) - item(face.lower, j) if rate > 0 else item(face.upper, j) - item(face.x, j)


@shared
def _look_ahead(face: Face, etas: Etas, way: float) -> tuple[float, float]:
    """Find the longest step that the basic columns allow, and what they save in a step of one."""
    longest, saving = math.inf, 0.0
    for row in etas.touched[: etas.counts[TOUCHED]]:
        j, rate = item(etas.basic, row), way * item(etas.vector, row)
        saving += rate * item(face.z, j)
        if abs(rate) > LEAST_PIVOT:
            longest = min(longest, max(_room(face, j, rate) + FEASIBLE, 0.0) / abs(rate))
    return longest, saving


@shared
def _exchange(face: Face, etas: Etas, j: int, row: int, bound: float) -> None:
    """Column j moves until the basic column of this row is at a bound, and takes its place."""
    out, pivot = etas.basic[row], etas.vector[row]
    length = (face.x[out] - bound) / pivot
    _move_basics(face, etas, length)
    face.x[j], face.x[out] = face.x[j] + length, bound
    face.is_basic[out], face.is_basic[j], etas.basic[row] = 0, 1, j
    begin(etas, row, pivot)
    for other in etas.touched[: etas.counts[TOUCHED]]:
        if other != row and abs(item(etas.vector, other)) > NOISE:
            append(etas, other, item(etas.vector, other))


@inlined
def _leaving_row(face: Face, etas: Etas, way: float, longest: float) -> int:
    """Of the rows that block within the longest step, take the one with the largest pivot (Harris)."""
    leaving, largest = -1, LEAST_PIVOT
    for row in etas.touched[: etas.counts[TOUCHED]]:
        rate = way * item(etas.vector, row)
        if abs(rate) > largest and _room(face, item(etas.basic, row), rate) <= longest * abs(rate):
            leaving, largest = row, abs(rate)
    return leaving


@shared
def _push(face: Face, etas: Etas, j: int) -> None:
    """Move a column towards its nearest bound, or the other way if that is cheaper or alone has an end."""
    _add_column(face, etas, j, 1.0)
    solve(etas, NOISE)
    way, target, longest, least = 1.0, 0.0, math.inf, math.inf
    for side in (-1.0, 1.0):
        bound, (limit, saving) = face.upper[j] if side > 0 else face.lower[j], _look_ahead(face, etas, side)
        length = min(limit, abs(bound - face.x[j]))
        # A shorter move is more accurate, and one that reaches the bound needs no exchange.
        cost = max((side * face.z[j] - saving) * length, NEGLIGIBLE) * (
            1.0 + (bound != _nearest_bound(face, j))
        )
        if length < math.inf and cost < least:
            way, target, longest, least = side, bound, limit, cost
    if abs(target - face.x[j]) > longest:
        row = _leaving_row(face, etas, way, longest)
        out, falls = etas.basic[row], way * etas.vector[row] > 0
        bound = min(face.lower[out], face.x[out]) if falls else max(face.upper[out], face.x[out])
        _exchange(face, etas, j, row, bound)
        face.x[out] = face.lower[out] if falls else face.upper[out]
    else:  # A free column that nothing blocks goes to zero.
        _move_basics(face, etas, target - face.x[j])
        face.x[j] = target
    clear(etas)


@inlined
def _rate(face: Face, etas: Etas, j: int) -> float:
    etas.counts[WORK] += 2 + item(face.start, j + 1) - item(face.start, j)
    rate = 0.0
    for p in range(item(face.start, j), item(face.start, j + 1)):
        rate += item(face.value, p) * item(face.y, item(face.row, p))
    return rate


@inlined
def _repair(face: Face, etas: Etas, row: int) -> None:
    """Replace a basic column that lies beyond its bound by the column that can most readily bring it back."""
    out, entering, best = etas.basic[row], -1, 0.0
    bound = _nearest_bound(face, out)
    face.y[:] = 0.0
    face.y[row] = 1.0 if face.x[out] > bound else -1.0
    solve_transposed(0, 0, 0, etas, face.y)
    etas.counts[WORK] += etas.counts[ETAS] // 2 + etas.start[etas.counts[ETAS]] // 4
    for i in range(len(face.y)):
        for q in range(item(face.row_start, i), item(face.row_start, i + 1) if item(face.y, i) else 0):
            j = item(face.column, q)
            if not item(face.is_basic, j) and face.priced[j] != etas.counts[ETAS]:
                face.priced[j], rate = etas.counts[ETAS], _rate(face, etas, j)
                if (
                    abs(rate) > LEAST_PIVOT
                    and _room(face, j, -rate) > 0
                    and abs(rate) * face.freedom[j] > best
                ):
                    entering, best = j, abs(rate) * face.freedom[j]
    if entering >= 0:
        _add_column(face, etas, entering, 1.0)
        solve(etas, NOISE)
        _exchange(face, etas, entering, row, bound)
        face.freedom[out] *= RETURNING
        clear(etas)


@inlined
def _worst_row(face: Face, etas: Etas) -> int:
    worst, largest = -1, 2 * FEASIBLE
    for row in range(len(etas.basic)):
        j = item(etas.basic, row)
        beyond = max(item(face.lower, j) - item(face.x, j), item(face.x, j) - item(face.upper, j))
        if beyond > largest:
            worst, largest = row, beyond
    return worst


@inlined
def push(
    first: int, last: int, me: int, face: Face, etas: Etas, columns: Array, work: int, most_work: int
) -> None:
    """Repair the basis with at most `most_work`, and then spend this much more `work` on pushing the columns."""
    _restore_rows(face, etas)
    done, repairs = 0, True
    while done < len(columns) or repairs:
        if etas.counts[WORK] > most_work or not has_room(etas, len(face.rhs)) or is_raised(face.halt):
            return
        if repairs:
            row, before = _worst_row(face, etas), etas.counts[ETAS]
            if row >= 0:
                _repair(face, etas, row)
            if etas.counts[ETAS] == before:
                repairs = False
                most_work = min(most_work, etas.counts[WORK] + work)
                etas.counts[OUTCOME] = FEASIBLE_POINT
            continue
        j, done = columns[done], done + 1
        if not face.is_basic[j] and face.lower[j] < face.x[j] < face.upper[j]:
            _push(face, etas, j)
    _restore_rows(face, etas)
    etas.counts[OUTCOME] = AT_VERTEX
