"""One sparse matrix M, and the quasi-definite factor that stands for M Θ Mᵀ."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import Pivoting
from dba_cli.solver.linsys.block_factors import BlockFactors, Precision
from dba_cli.solver.linsys.factor import WEAK_PIVOT
from dba_cli.solver.linsys.symbolic import Symbolic, cheapest_symbolic, indices
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.parallel.team import Team

FIND_WEAK = Pivoting(shift=0.0, threshold=WEAK_PIVOT, floor=1.0, boost=1.0)
EXACT = Pivoting(shift=0.0, threshold=0.0, floor=1.0, boost=1.0)


def pattern_of(M: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(M.nnz), M.indices, M.indptr), M.shape)


def lone_block(M: sp.csr_array, symbolic: Symbolic, precision: Precision = np.asarray) -> BlockFactors:
    """M as the only block of a problem without a first stage."""
    (m, n), entries, none = M.shape, M.tocoo(), np.zeros(0, np.int64)
    matrix = VaryingMatrix((m, n), entries.row, entries.col, Varying.shared(entries.data, 1))
    rhs, zero, nothing = (Varying.shared(np.zeros(size), 1) for size in (m, n, 0))
    stage = Stage(matrix, VaryingMatrix((m, 0), none, none, nothing), rhs, zero, zero, zero, np.ones(1))
    tiled = Tiled(
        ScaledStage(stage, np.ones(m), np.ones(n), np.ones(1), 1.0), none, Team(1), symbolic, width=1
    )
    border = symbolic.border(sp.csr_array((m, 0)))
    assert border is not None
    return BlockFactors(tiled, border, precision=precision)


class GramSolver:
    """Solves with M Mᵀ + J. J is diagonal, and zero except on `weak`, the rows that depend on earlier ones."""

    def __init__(self, M: sp.csr_array, symbolic: Symbolic | None = None, rule: Pivoting = FIND_WEAK) -> None:
        symbolic = symbolic or cheapest_symbolic(pattern_of(M))
        factors = lone_block(M, symbolic)
        factors.factorise(np.ones((1, M.shape[1])), rule)
        self.weak: Ints = symbolic.order[factors.weak_pivots() > 0]
        self._places, self._h = indices(symbolic.position[: M.shape[0]]), np.zeros(M.shape[0])
        self._out = np.zeros((1, len(symbolic.order)))
        self._solve = Call(
            "arrow.solve_entries", (factors.factor, self._places, self._h, self._out)
        ).repeater()

    def solve(self, h: Floats) -> Floats:
        self._h[:] = h
        self._out.fill(0.0)
        self._solve()
        return np.asarray(self._out[0].take(self._places))
