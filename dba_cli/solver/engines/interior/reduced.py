"""The first stage's quasi-definite system, given by one entry of each symmetric pair. Repeated entries add up."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.costs import WITHOUT_LANES, dense_factor
from dba_cli.solver.engines.interior.precision import Doubles
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.linsys.block_factors import empty_factor
from dba_cli.solver.linsys.symbolic import Pattern, indices

DENSE_ORDER = 200
LOST_PIVOT = 1e-8


class DenseSystem:
    def __init__(self, rows: Ints, columns: Ints, positive: int, order: int) -> None:
        self.places, self.positive, self.order = rows * order + columns, positive, order

    def factorise(self, values: Floats) -> None:
        half = np.bincount(self.places, values, self.order**2).reshape(self.order, self.order).astype(float)
        matrix = half + half.T
        np.fill_diagonal(matrix, half.diagonal())
        # Scaled to a unit diagonal in H, so that pivoting sees the true sizes.
        self.scale = np.where(np.arange(self.order) < self.positive, np.abs(half.diagonal()) ** -0.5, 1.0)
        matrix *= self.scale
        matrix *= self.scale[:, None]
        self.factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2] if self.order else ()

    def solve(self, rows: Ints, values: Floats) -> Any:
        right = self.scale * np.bincount(rows, values, self.order)
        return (self.scale * lapack.dgetrs(*self.factors, right)[0] if self.order else right)[
            None
        ], np.arange(self.order)


class SparseSystem:
    """Any order of elimination will do, but in doubles the answer needs refining."""

    def __init__(
        self, rows: Ints, columns: Ints, positive: int, pattern: Pattern, precision: Doubles
    ) -> None:
        self.rows, self.columns, self.pattern, self.precision = rows, columns, pattern, precision
        self.order, self.places = len(pattern.order), indices(pattern.places(rows, columns))
        self.substitute = np.where(pattern.order < positive, LOST_PIVOT, -LOST_PIVOT)
        self.factor = empty_factor(pattern, lambda size: precision.array(np.zeros((1, size))))

    def factorise(self, values: Floats) -> None:
        work = self.precision.array(np.zeros((1, 2 * self.order)))
        arguments = (self.pattern.by_rows, self.factor, self.places, values, self.substitute, work)
        Call("arrow.factorise_entries", arguments).take()
        halved = np.where(self.rows == self.columns, values / 2, values)
        self.half = sp.coo_array((halved, (self.rows, self.columns)), (self.order, self.order))

    def solve(self, rows: Ints, values: Floats) -> Any:
        """The answer, and where it has each entry."""
        position = self.pattern.position
        solution = self._substitute(position[rows], values)
        if self.precision.terms == 1:
            x = solution[0, position]
            error = np.bincount(rows, values, self.order) - self.half @ x - x @ self.half
            solution += self._substitute(position, error)
        return solution, position

    def _substitute(self, places: Ints, values: Floats) -> Any:
        solution = self.precision.array(np.zeros((1, self.order)))
        Call("arrow.solve_entries", (self.factor, indices(places), values, solution)).take()
        return solution


def reduced_system(
    rows: Ints, columns: Ints, positive: int, order: int, precision: Doubles
) -> DenseSystem | SparseSystem:
    """Its first `positive` pivots are positive, and the others negative."""
    plain = precision.terms == 1
    if not (plain and (order <= DENSE_ORDER or len(rows) > order**2 / 4)):
        half = sp.csr_array((np.ones(len(rows)), (rows, columns)), (order, order))
        pattern = Pattern(sp.csr_array(half + half.T))
        if not plain or WITHOUT_LANES * pattern.ordering.work < dense_factor(order):
            return SparseSystem(rows, columns, positive, pattern, precision)
    return DenseSystem(rows, columns, positive, order)
