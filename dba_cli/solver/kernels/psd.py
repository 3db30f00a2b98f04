"""Projection onto the PSD cone, to a given tolerance: Householder's reduction, bisection and inverse iteration.

Only the smaller side of the spectrum is computed, an eigenpair to a lane. A matrix is held as strips of eight
columns, [strip, row, lane]. Each array of lanes has a twin that views the same numbers without lanes.
"""

import math

from dba_cli.solver.kernels.lanes import add_to, broadcast, if_less, inlined, item, larger, load, store, total
from dba_cli.solver.kernels.records import Array, Lanes

STRIP, GROUP = 8, 16  # lanes of the matrix, and of the eigenvectors
V, W, U, P, D, E, SQUARES = range(7)  # rows of `lines`
ROOT_TWO = math.sqrt(2.0)


@inlined
def _dot(lanes: Array, a: int, b: int, first: int) -> float:
    product = broadcast(lanes, 0.0)
    for c in range(first, lanes.shape[1]):
        product += load(lanes, a, c) * load(lanes, b, c)
    return total(product)


@inlined
def _unpack(x: Array, n: int, flat: Array) -> float:
    """Scaled to entries of at most 1. Returns the scale."""
    size = 1e-300
    for p in range(len(x)):
        size = larger(size, abs(x[p]))
    for c in range(flat.shape[0]):
        for p in range(flat.shape[1] * (c + 1 == flat.shape[0])):
            store(flat, c, p, 0.0)
    p, factor = 0, 1.0 / (ROOT_TWO * size)
    for i in range(n):
        for j in range(i, n):
            value = item(x, p + j - i) * factor
            store(flat, j >> 3, STRIP * i + (j & 7), value)
            store(flat, i >> 3, STRIP * j + (i & 7), value)
        store(flat, i >> 3, STRIP * i + (i & 7), item(x, p) / size)
        p += n - i
    return size


@inlined
def _tridiagonalise(n: int, A: Array, lanes: Array, lines: Array, reflectors: Array) -> None:
    """Step k's update A −= vwᵀ + wvᵀ shares one pass with step k + 1's product p = Au."""
    strips = len(A)
    for row in range(SQUARES + 1):
        for c in range(strips):
            store(lanes, row, c, 0.0)
    for k in range(n):
        v, w, first = load(lines, V, k), load(lines, W, k), k >> 3
        for c in range(first, strips):
            store(lanes, U, c, load(A, c, k) - v * load(lanes, W, c) - w * load(lanes, V, c))
        store(lines, D, k, load(lines, U, k))
        for j in range(STRIP * first, k + 1):
            store(lines, U, j, 0.0)
        if k + 1 == n:
            break
        norm, head = math.sqrt(_dot(lanes, U, U, first)), load(lines, U, k + 1)
        off = -math.copysign(norm, head)
        store(lines, E, k, off)
        store(lines, SQUARES, k + 1, max(off * off, 1e-200))
        store(lines, U, k + 1, head - off)
        # The reflector is I − uuᵀ.
        factor = 1.0 / math.sqrt(norm * (norm + abs(head))) if norm > 1e-100 else 0.0
        for c in range(first, strips):
            store(lanes, U, c, factor * load(lanes, U, c))
        for c in range(first, strips):
            vc, wc, p = load(lanes, V, c), load(lanes, W, c), broadcast(A, 0.0)
            for i in range(k + 1, n):
                a = load(A, c, i) - load(lines, V, i) * wc - load(lines, W, i) * vc
                store(A, c, i, a)
                p += load(lines, U, i) * a
            store(lanes, P, c, p)
        half = 0.5 * _dot(lanes, U, P, first)
        for c in range(first, strips):
            u = load(lanes, U, c)
            store(lanes, W, c, load(lanes, P, c) - half * u)
            store(lanes, V, c, u)
            store(reflectors, k, c, u)


@inlined
def _count_above(n: int, lines: Array, shift: Lanes) -> Lanes:
    """Sturm's count of the eigenvalues above the shift. A pivot of zero passes through infinity unharmed."""
    count = 0.0 * shift
    pivot = count + 1.0
    for i in range(n):
        pivot = (load(lines, D, i) - shift) - load(lines, SQUARES, i) / pivot
        count += if_less(pivot, 0.0, 0.0, 1.0)
    return count


@inlined
def _solve_shifted(n: int, lines: Array, shift: Lanes, Z: Array, t: int, pivots: Array) -> None:
    """Z[t] = (T − shift)⁻¹ Z[t]."""
    inverse = z = broadcast(Z, 0.0)
    for i in range(n):
        pivot = (load(lines, D, i) - shift) - load(lines, SQUARES, i) * inverse
        z = load(Z, t, i) - (load(lines, E, i - 1) if i else 0.0) * inverse * z
        inverse = 1.0 / if_less(larger(pivot, 0.0 - pivot), 1e-17, 1e-17, pivot)
        store(pivots, 0, i, inverse)
        store(Z, t, i, z)
    for i in range(n - 1, -1, -1):
        z = (load(Z, t, i) - load(lines, E, i) * z) * load(pivots, 0, i)
        store(Z, t, i, z)


@inlined
def _orthonormalise(n: int, count: int, Z: Array, flat: Array, lines: Array, ranks: Array) -> None:
    """Modified Gram-Schmidt, which also tells apart the vectors of a multiple eigenvalue."""
    for k in range(count):
        square = 1e-300
        for i in range(n):
            value = load(flat, k >> 4, GROUP * i + (k & 15))
            store(lines, P, i, value)
            square += value * value
        for t in range(k >> 4, (count + 15) >> 4):
            dot, rank = broadcast(Z, 0.0), load(ranks, 0, t)
            for i in range(n):
                dot += load(lines, P, i) * load(Z, t, i)
            dot = if_less(k + 1.5, rank, dot * (1.0 / square), 0.0)
            scale = if_less(k + 0.5, rank, if_less(rank, k + 1.5, 1.0 / math.sqrt(square), 1.0), 1.0)
            for i in range(n):
                store(Z, t, i, scale * load(Z, t, i) - load(lines, P, i) * dot)


@inlined
def _eigenpairs(
    n: int, count: int, top: float, tolerance: float, lines: Array, Z: Array, flat: Array, pivots: Array,
    ranks: Array, values: Array, starts: Array,
) -> float:  # fmt: skip
    """The `count` largest, which lie in (0, top]. Returns the norm of their residuals."""
    groups, error = (count + 15) >> 4, 0.0
    for t in range(groups):
        low, width = broadcast(Z, 0.0), top
        while width > tolerance * top:
            width *= 0.5
            low += if_less(_count_above(n, lines, low + width), load(ranks, 0, t), 0.0, width)
        store(values, 0, t, low + 0.5 * width)
        for i in range(n):
            store(Z, t, i, load(starts, t, i))
    for _ in range(2):
        for t in range(groups):
            _solve_shifted(n, lines, load(values, 0, t), Z, t, pivots)
        _orthonormalise(n, count, Z, flat, lines, ranks)
    for t in range(groups):
        quotient = squares = before = broadcast(Z, 0.0)
        for i in range(n):
            z, off = load(Z, t, i), load(lines, E, i)
            residual = (
                before + (load(lines, D, i) - load(values, 0, t)) * z + off * load(Z, t, min(i + 1, n - 1))
            )
            quotient, squares, before = quotient + residual * z, squares + residual * residual, off * z
        add_to(values, 0, t, quotient)
        error += total(if_less(load(ranks, 0, t), count + 0.5, squares, 0.0))
    return math.sqrt(error)


@inlined
def _transform_back(n: int, Z: Array, t: int, reflectors: Array) -> None:
    for k in range(n - 2, -1, -1):
        dot = broadcast(Z, 0.0)
        for i in range(k + 1, n):
            dot += load(reflectors, k, i) * load(Z, t, i)
        for i in range(k + 1, n):
            store(Z, t, i, load(Z, t, i) - load(reflectors, k, i) * dot)


@inlined
def project(
    first: int, last: int, me: int, x: Array, out: Array, status: Array, A: Array, A_flat: Array, lanes: Array,
    lines: Array, reflectors: Array, reflectors_flat: Array, Z: Array, Z_flat: Array, pivots: Array, ranks: Array,
    values: Array, values_flat: Array, starts: Array,
) -> None:  # fmt: skip
    """`status` has the tolerance, relative to the matrix's norm, and gets the error that was reached."""
    n, tolerance = A.shape[1], status[0]
    size = _unpack(x, n, A_flat)
    _tridiagonalise(n, A, lanes, lines, reflectors)
    top = 1e-300
    for i in range(n):
        top = max(top, abs(load(lines, D, i)) + abs(load(lines, E, i)) + math.sqrt(load(lines, SQUARES, i)))
    positive = int(_count_above(n, lines, tolerance * top))
    negative = n - int(_count_above(n, lines, -tolerance * top))
    count, flipped = min(positive, negative), negative < positive
    for i in range(n * flipped):
        store(lines, D, i, -load(lines, D, i))
        store(lines, E, i, -load(lines, E, i))
    status[1] = _eigenpairs(n, count, top, tolerance, lines, Z, Z_flat, pivots, ranks, values, starts) / top
    for t in range((count + 15) >> 4):
        _transform_back(n, Z, t, reflectors_flat)
    for k in range(count):  # A's rows become those of R, and the positive part is RᵀR
        root = math.sqrt(max(load(values_flat, 0, k), 0.0) * size)
        for i in range(n):
            store(A_flat, i >> 3, STRIP * k + (i & 7), root * load(Z_flat, k >> 4, GROUP * i + (k & 15)))
    p = 0
    for i in range(n):
        for c in range(i >> 3, len(A)):
            product = broadcast(A, 0.0)
            for k in range(count):
                product += load(A_flat, i >> 3, STRIP * k + (i & 7)) * load(A, c, k)
            store(lanes, P, c, product)
        part, given, row = out[p : p + n - i], x[p : p + n - i], lines[P][i:]
        for j in range(n - i):
            part[j] = ROOT_TWO * row[j] + flipped * given[j]
        part[0] = row[0] + flipped * given[0]
        p += n - i
