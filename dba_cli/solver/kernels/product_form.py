"""A basis inverse as a product of pivot columns. A solve visits only those that meet its vector's entries."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.records import ProductForm, Scattered


@inlined
def add(vector: Scattered, i: int, term: float) -> bool:
    """True if the entry is new."""
    new = not vector.listed[i]
    if new:
        vector.listed[i], vector.index[vector.length[0]] = 1, i
        vector.length[0] += 1
    vector.values[i] += term
    vector.terms[i] += abs(term)
    return new


@inlined
def entry(vector: Scattered, i: int) -> float:
    return vector.values[i] if abs(vector.values[i]) > vector.cancelled * vector.terms[i] else 0.0


@inlined
def _assign(vector: Scattered, i: int, value: float) -> bool:
    vector.values[i] = vector.terms[i] = 0.0
    return add(vector, i, value)


@inlined
def clear(vector: Scattered) -> None:
    for i in vector.index[: vector.length[0]]:
        vector.values[i] = vector.terms[i] = vector.listed[i] = 0
    vector.length[0] = 0


@intrinsic
def _leading_zeros(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctlz(values[0], context.get_constant(types.boolean, False))

    return types.int64(word), generate


@inlined
def _take(basis: ProductForm, word: int, among: int) -> int:
    """Unmark the last of these columns, and return it."""
    bit = 63 - _leading_zeros(among)
    basis.due[word] ^= 1 << bit
    return 64 * word + bit


@inlined
def _mark(basis: ProductForm, k: int) -> None:
    basis.due[k >> 6] |= 1 << (k & 63)


@inlined
def _mark_users(basis: ProductForm, i: int, before: int) -> None:
    p = basis.last_entry[i]
    while p >= 0:
        if basis.owner[p] < before:
            _mark(basis, basis.owner[p])
        p = basis.earlier_entry[p]


@inlined
def _mark_pivots(basis: ProductForm, i: int, after: int) -> None:
    k = basis.last_pivot[i]
    while k > after:
        _mark(basis, k)
        k = basis.earlier_pivot[k]


@inlined
def inverse_row(basis: ProductForm, r: int, row: Scattered) -> int:
    """Returns the work."""
    pivots, count, work = basis.pivots, basis.count[0], 0
    add(row, r, 1.0)
    _mark_users(basis, r, count)
    for word in range(count >> 6, -1, -1):
        while basis.due[word]:
            k = _take(basis, word, basis.due[word])
            head, end = pivots.start[k], pivots.start[k + 1]
            i, work = pivots.index[head], work + end - head
            total, terms = row.values[i], abs(row.values[i])
            for p in range(head + 1, end):
                term = pivots.values[p] * row.values[pivots.index[p]]
                total, terms = total - term, terms + abs(term)
            total = total / pivots.values[head] if abs(total) > row.cancelled * terms else 0.0
            if (total or row.values[i]) and _assign(row, i, total):
                _mark_users(basis, i, k)
    return work + (count >> 6)


@inlined
def solve(basis: ProductForm, column: Scattered) -> int:
    """In place. Returns the work."""
    pivots, work = basis.pivots, 0
    for i in column.index[: column.length[0]]:
        _mark_pivots(basis, i, -1)
    for word in range(1 + (basis.count[0] >> 6)):
        while basis.due[word]:
            k = _take(basis, word, basis.due[word] & -basis.due[word])  # the first
            head, end = pivots.start[k], pivots.start[k + 1]
            factor = entry(column, pivots.index[head]) / pivots.values[head]
            _assign(column, pivots.index[head], factor)
            if factor:
                work += end - head
                for p in range(head + 1, end):
                    if add(column, pivots.index[p], -factor * pivots.values[p]):
                        _mark_pivots(basis, pivots.index[p], k)
    return work + (basis.count[0] >> 6)


@inlined
def has_room(basis: ProductForm) -> bool:
    pivots, k = basis.pivots, basis.count[0]
    return k + 1 < len(pivots.start) and pivots.start[k] + len(basis.last_pivot) <= len(pivots.index)


@inlined
def _append(basis: ProductForm, i: int, value: float) -> None:
    pivots, k = basis.pivots, basis.count[0]
    p = pivots.start[k + 1]
    pivots.index[p], pivots.values[p], pivots.start[k + 1] = i, value, p + 1
    basis.owner[p], basis.earlier_entry[p], basis.last_entry[i] = k, basis.last_entry[i], p


@inlined
def exchange(basis: ProductForm, r: int, column: Scattered) -> None:
    """The column that `solve` has turned into this takes row r."""
    k = basis.count[0]
    basis.pivots.start[k + 1] = basis.pivots.start[k]
    _append(basis, r, column.values[r])
    for i in column.index[: column.length[0]]:
        if i != r and entry(column, i):
            _append(basis, i, column.values[i])
    basis.earlier_pivot[k], basis.last_pivot[r], basis.count[0] = basis.last_pivot[r], k, k + 1
