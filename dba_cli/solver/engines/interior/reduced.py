"""Factors of the quasi-definite system that is left once the blocks are eliminated, or of the whole one."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import DoubleDouble, Pivoting
from dba_cli.solver.linsys.block_factors import empty_factor
from dba_cli.solver.linsys.condensed import TermList
from dba_cli.solver.linsys.sparse_factor import SparseFactor
from dba_cli.solver.linsys.symbolic import Pattern, indices

LOST_PIVOT = 1e-8


class Reduced(Protocol):
    def factorise(self, source: Floats, rule: Pivoting) -> None: ...

    def solve_with(self, nodes: Floats, at: Ints, added: Floats) -> Any:
        """Overwrite a right-hand side, to which the rows of `added` belong at some nodes. Returns the answer there."""


class _InDoubles:
    def solve(self, nodes: Floats) -> None:
        raise NotImplementedError

    def solve_with(self, nodes: Floats, at: Ints, added: Floats) -> Floats:
        nodes[at] += added[0]
        self.solve(nodes)
        return nodes[at]


class SupernodalSystem(SparseFactor, _InDoubles):
    pass


class DenseSystem(_InDoubles):
    """With pivoting, which a small system can afford."""

    def __init__(self, terms: TermList, sign: Floats) -> None:
        self.terms, self.sign, self.order = terms, sign, len(sign)
        self.places = terms.rows.astype(np.int64) * self.order + terms.columns

    def factorise(self, source: Floats, rule: Pivoting) -> None:
        values = self.terms.factors * source[self.terms.sources]
        half = np.bincount(self.places, values, self.order**2).reshape(self.order, self.order).astype(float)
        matrix = half + half.T
        np.fill_diagonal(matrix, half.diagonal())
        # Scaled to a unit diagonal in H, so that pivoting sees the true sizes.
        self.scale = np.maximum(np.abs(half.diagonal()), self.sign) ** -0.5
        matrix *= self.scale
        matrix *= self.scale[:, None]
        self.factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2] if self.order else ()

    def solve(self, nodes: Floats) -> None:
        if self.order:
            nodes[:] = self.scale * lapack.dgetrs(*self.factors, self.scale * nodes)[0]


class DoubledSystem:
    """In double-double arithmetic, where any order of elimination will do."""

    def __init__(self, terms: TermList, sign: Floats) -> None:
        self.terms, self.order = terms, len(sign)
        half = sp.csr_array((np.ones(len(terms.rows)), (terms.rows, terms.columns)), (self.order, self.order))
        self.pattern = pattern = Pattern(sp.csr_array(half + half.T))
        self.places, self.substitute = (
            indices(pattern.places(terms.rows, terms.columns)),
            LOST_PIVOT * sign[pattern.order],
        )
        self.factor = empty_factor(pattern, self._zeros)

    @staticmethod
    def _zeros(size: int) -> DoubleDouble:
        return DoubleDouble(*np.zeros((2, 1, size)))

    def factorise(self, source: Floats, rule: Pivoting) -> None:
        values = self.terms.factors * source[self.terms.sources]
        arguments = (
            self.pattern.by_rows,
            self.factor,
            self.places,
            values,
            self.substitute,
            self._zeros(2 * self.order),
        )
        Call("arrow.factorise_entries", arguments).take()

    def solve_with(self, nodes: Floats, at: Ints, added: Floats) -> DoubleDouble:
        position, solution = self.pattern.position, self._zeros(self.order)
        places = indices(np.append(position, np.tile(position[at], len(added))))
        Call("arrow.solve_entries", (self.factor, places, np.append(nodes, added), solution)).take()
        nodes[:] = solution.high[0, position]
        return DoubleDouble(solution.high[0, position[at]], solution.low[0, position[at]])
