"""The factor of a small first stage's Newton system. It is used like a `SparseFactor`."""

import numpy as np
from scipy.linalg import lapack

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.records import Pivoting
from dba_cli.solver.linsys.condensed import TermList


class DenseSystem:
    """Solves by LU with pivoting, which a small system can afford."""

    def __init__(self, terms: TermList, sign: Floats, sources: int) -> None:
        self.terms, self.sign, self.order = terms, sign, len(sign)
        self.places = terms.rows.astype(np.int64) * self.order + terms.columns
        self.source, self.vector = np.zeros(sources), np.zeros(self.order)

    def factorise(self, rule: Pivoting) -> None:
        values = self.terms.factors * self.source[self.terms.sources]
        half = np.bincount(self.places, values, self.order**2).reshape(self.order, self.order).astype(float)
        matrix = half + half.T
        np.fill_diagonal(matrix, half.diagonal() * (1 + rule.lift))
        # The columns are scaled to a unit diagonal, so that pivoting sees the true sizes.
        self.scale = np.maximum(np.abs(half.diagonal()), self.sign) ** -0.5
        matrix *= self.scale
        matrix *= self.scale[:, None]
        self.factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2] if self.order else ()

    def solve(self) -> None:
        if self.order:
            self.vector[:] = self.scale * lapack.dgetrs(*self.factors, self.scale * self.vector)[0]
