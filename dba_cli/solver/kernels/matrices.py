"""Small dense matrices, one in each lane. They lie column by column in row `me` of a scratch array."""

import math

from dba_cli.solver.kernels.lanes import broadcast, if_less, inlined, larger, load, root, shared, store, total
from dba_cli.solver.kernels.records import Array, Lanes

ROOT_TWO = math.sqrt(2)
TINY = 1e-150
ORTHOGONAL = 1e-22  # the squared cosine between two columns at which Jacobi's method stops
BISECTIONS = 10


@inlined
def copy(source: Array, which: int, start: int, count: int, target: Array, tile: int, to: int) -> None:
    for k in range(count):
        store(target, tile, to + k, load(source, which, start + k))


@inlined
def dot(a: Array, tile: int, start: int, b: Array, which: int, other: int, count: int) -> Lanes:
    product = broadcast(a, 0.0)
    for k in range(count):
        product += load(a, tile, start + k) * load(b, which, other + k)
    return product


@shared
def unpack(source: Array, which: int, start: int, n: int, work: Array, me: int, to: int) -> None:
    """The symmetric matrix of an `svec` vector."""
    for i in range(n):
        for j in range(i, n):
            value = load(source, which, start) * (1.0 if i == j else 1 / ROOT_TWO)
            store(work, me, to + i * n + j, value)
            store(work, me, to + j * n + i, value)
            start += 1


@shared
def congruence(
    P: Array,
    tile: int,
    at: int,
    down: int,
    across: int,
    n: int,
    work: Array,
    me: int,
    vector: int,
    spare: int,
) -> None:
    """X becomes PᵀXP, as an `svec` vector. P's steps are `down` a column and `across` a row."""
    unpack(work, me, vector, n, work, me, spare)
    half = spare + n * n
    for j in range(n):
        for i in range(n):
            value = broadcast(work, 0.0)
            for k in range(n):
                value += load(work, me, spare + i * n + k) * load(P, tile, at + k * down + j * across)
            store(work, me, half + j * n + i, value)
    for i in range(n):
        for j in range(i, n):
            value = broadcast(work, 0.0)
            for k in range(n):
                value += load(P, tile, at + k * down + i * across) * load(work, me, half + j * n + k)
            store(work, me, vector, value * (1.0 if i == j else ROOT_TWO))
            vector += 1


@shared
def cholesky(work: Array, me: int, at: int, n: int) -> Lanes:
    """Overwrite a matrix with U, where UᵀU is the matrix. Returns 1 in the lanes where it was positive definite."""
    definite = broadcast(work, 1.0)
    for j in range(n):
        column = at + j * n
        for i in range(j):
            rest = load(work, me, column + i) - dot(work, me, at + i * n, work, me, column, i)
            store(work, me, column + i, rest * load(work, me, at + i * n + i))
            store(work, me, at + i * n + j, 0.0)
        diagonal = load(work, me, column + j)
        pivot = diagonal - dot(work, me, column, work, me, column, j)
        definite = if_less(0.0, pivot, definite, 0.0)
        store(work, me, column + j, 1.0 / root(larger(pivot, larger(1e-17 * diagonal, TINY))))
    for j in range(n):
        store(work, me, at + j * n + j, 1.0 / load(work, me, at + j * n + j))
    return definite


@shared
def largest_eigenvalue(work: Array, me: int, at: int, n: int, least: float) -> Lanes:
    """A close upper bound, or `least` if that is larger. It bisects, with Cholesky's method as the test."""
    low, spare = broadcast(work, least), at + n * n
    for j in range(n):
        low = larger(low, load(work, me, at + j * n + j))
    high = larger(root(dot(work, me, at, work, me, at, n * n)), low)
    for _ in range(BISECTIONS):
        if total(if_less(1.002 * low, high, 1.0, 0.0)) == 0.0:
            break
        middle = root(low * high)
        for k in range(n * n):
            store(work, me, spare + k, 0.0 - load(work, me, at + k))
        for j in range(n):
            store(work, me, spare + j * n + j, middle - load(work, me, at + j * n + j))
        above = cholesky(work, me, spare, n)
        low, high = if_less(above, 0.5, middle, low), if_less(above, 0.5, high, middle)
    return high


@shared
def orthogonalise(work: Array, me: int, at: int, n: int, height: int) -> None:
    """Hestenes' one-sided Jacobi method: rotate n columns until their first n rows are orthogonal."""
    for _ in range(30):
        unsettled = broadcast(work, 0.0)
        for apart in range(1, n):  # neighbouring pairs share no column, so their rotations can overlap
            for first in range(2 * apart):
                for i in range(first, n - apart, 2 * apart):
                    p, q = at + i * height, at + (i + apart) * height
                    left, right = dot(work, me, p, work, me, p, n), dot(work, me, q, work, me, q, n)
                    cross, gap = dot(work, me, p, work, me, q, n), right - left
                    unsettled = if_less(ORTHOGONAL * left * right, cross * cross, 1.0, unsettled)
                    spread = root(gap * gap + 4.0 * cross * cross) + TINY
                    tangent = 2.0 * cross / (gap + if_less(gap, 0.0, 0.0 - spread, spread))
                    cosine = 1.0 / root(1.0 + tangent * tangent)
                    sine = cosine * tangent
                    for k in range(height):
                        a, b = load(work, me, p + k), load(work, me, q + k)
                        store(work, me, p + k, cosine * a - sine * b)
                        store(work, me, q + k, sine * a + cosine * b)
        if total(unsettled) == 0.0:
            break


@shared
def positive_part(work: Array, me: int, vector: int, n: int, spare: int) -> None:
    """Project an `svec` vector onto the PSD cone. Once the matrix is shifted, its singular vectors are eigenvectors."""
    size = root(dot(work, me, vector, work, me, vector, n * (n + 1) >> 1)) + TINY
    unpack(work, me, vector, n, work, me, spare)
    inverse = 1.0 / size
    for j in range(n):
        for i in range(n):
            store(work, me, spare + j * n + i, load(work, me, spare + j * n + i) * inverse + 1.25 * (i == j))
    orthogonalise(work, me, spare, n, n)
    for j in range(n):
        column = spare + j * n
        square = dot(work, me, column, work, me, column, n)
        factor = root(size * larger(root(square) - 1.25, 0.0) / square)
        for i in range(n):
            store(work, me, column + i, factor * load(work, me, column + i))
    for i in range(n):
        for j in range(i, n):
            value = broadcast(work, 0.0)
            for k in range(n):
                value += load(work, me, spare + k * n + i) * load(work, me, spare + k * n + j)
            store(work, me, vector, value * (1.0 if i == j else ROOT_TWO))
            vector += 1
