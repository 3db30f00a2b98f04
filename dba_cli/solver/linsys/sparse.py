"""Solves with M Mᵀ for one sparse matrix M, some of whose columns may be long."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels.records import Pivoting
from dba_cli.solver.linsys.condensed import Condensed, long_columns
from dba_cli.solver.linsys.factor import WEAK_PIVOT
from dba_cli.solver.linsys.sparse_factor import SparseFactor
from dba_cli.solver.linsys.supernodal import Supernodes, by_minimum_degree
from dba_cli.solver.parallel.team import Team

FIND_WEAK = Pivoting(shift=0.0, lift=0.0, threshold=WEAK_PIVOT, floor=1.0, boost=1.0)
EXACT = Pivoting(shift=0.0, lift=0.0, threshold=0.0, floor=1.0, boost=1.0)


class GramSolver:
    """Solves with M Mᵀ + J. J is diagonal, and zero except on `weak`, the rows that depend on earlier ones."""

    def __init__(self, condensed: Condensed, pattern: Supernodes) -> None:
        self.condensed = condensed
        self.factor = SparseFactor(pattern, condensed.terms, condensed.sign, condensed.sources.size)
        self.weak: Ints = np.zeros(0, np.int64)

    @staticmethod
    def of(M: sp.sparray) -> "GramSolver":
        by_column = sp.csc_array(M)
        condensed = Condensed(by_column, long_columns(np.diff(by_column.indptr)))
        solver = GramSolver(
            condensed, Supernodes(by_minimum_degree(condensed.terms, condensed.size), Team(1))
        )
        solver.factorise(0.0, FIND_WEAK)
        return solver

    def factorise(self, shifts: Floats | float, rule: Pivoting) -> None:
        """Factor the matrix with this diagonal added."""
        self.factor.source[:] = self.condensed.gram_source(shifts)
        self.factor.factorise(rule)
        self.weak = self.factor.weak

    def solve(self, h: Floats) -> Floats:
        nodes = self.factor.vector
        nodes[: len(h)], nodes[len(h) :] = h, 0.0
        self.factor.solve()
        return nodes[: len(h)].copy()
