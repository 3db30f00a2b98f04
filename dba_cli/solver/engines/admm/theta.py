"""The proximal maps of a stage's θ."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import nonconvex_column
from dba_cli.formats.problem import Stage
from dba_cli.formats.stacking import StackedProx
from dba_cli.formats.terms import Indicator, Prox
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.linsys.factor import Cholesky
from dba_cli.solver.linsys.products import rows_by_length
from dba_cli.solver.model.scaling import ScaledStage

SPARSE_ROWS = 10  # entries of Q in a row, on average
LEAST_EIGENVALUE = 0.02  # of Q with a unit diagonal; it bounds the passes of coordinate descent for any σ


def joins_box(data: Stage) -> bool:
    """Whether θ and the bounds of a single block have a cheap joint prox."""
    Q = data.quadratic
    if data.separable or data.cones or data.term or data.count != 1:
        return data.separable
    assert Q is not None
    return Q.nnz <= SPARSE_ROWS * data.n and (
        nonconvex_column(sp.csr_array(Q - sp.diags_array(LEAST_EIGENVALUE * Q.diagonal()))) is None
    )


def box_prox_data(data: Stage, block_of_column: Ints) -> tuple[Floats, ...]:
    """What the kernel `box_prox` needs of a single or a stacked block."""
    diagonal, ridge = data.diagonals()
    Q = (
        sp.csr_array((data.n, data.n))
        if data.quadratic is None
        else sp.csr_array(data.quadratic - sp.diags_array(diagonal))
    )
    Q.eliminate_zeros()
    rows = rows_by_length(Q, block_of_column)
    return *rows, np.vstack([diagonal + ridge.dense(), data.lower.dense(), data.upper.dense()]).take(
        rows[-1], 1
    )


class Theta:
    """The proximal map of a stage's θ, in scaled units."""

    def __init__(self, stage: ScaledStage) -> None:
        self.stage, data = stage, stage.data
        self.share = stage.cost_share[:, None]
        quadratic, ridge = data.diagonals()
        self.ridge = ridge.dense() / stage.weight[:, None] if data.ridge is not None else 0.0
        self.curvature = (self.share * quadratic if data.quadratic is not None else 0.0) + self.ridge
        self.sparse = not data.diagonal_quadratic
        self.Q: sp.csr_array = data.quadratic
        self._sigma = 0.0
        alone = data.term if data.quadratic is None and data.ridge is None else None
        self.box = (
            (alone.lower / stage.column, alone.upper / stage.column) if isinstance(alone, Indicator) else None
        )

    def slope(self, x: Floats) -> Floats:
        """The gradient of the quadratic part."""
        if self.sparse:
            return np.asarray(self.share * (self.Q @ x.T).T + self.ridge * x)
        return np.asarray(self.curvature * x)

    def prox(self, s: Floats, sigma: float) -> Floats:
        """The minimiser of σθ(u) + ½‖u − s‖²."""
        stage, term = self.stage, self.stage.data.term
        if self.box:
            return np.minimum(np.maximum(s, self.box[0]), self.box[1])
        stiffness = 1 + sigma * self.curvature
        u = self._solve_quadratic(s, sigma) if self.sparse else s / stiffness
        if term is None or not len(s):
            return u
        step = self.share * (sigma / stage.objective) * stage.column**2 / stiffness
        if isinstance(term, Prox) and not isinstance(term, StackedProx):
            step = step[:, :1]
        return np.asarray(term.prox(u * stage.column, step) / stage.column)

    def _solve_quadratic(self, s: Floats, sigma: float) -> Floats:
        data = self.stage.data
        # Every cost share is 0 or 1 here. Only a ridge makes the scenarios' matrices differ.
        together = data.ridge is not None or data.n > 2_000
        if sigma != self._sigma:
            matrix = self.Q
            if together:
                ridge = np.broadcast_to(self.ridge, s.shape).ravel()
                matrix = sp.kron(sp.diags_array(self.share[:, 0]), matrix, "csr") + sp.diags_array(ridge)
            matrix = sp.eye_array(matrix.shape[0]) + sigma * matrix
            self._factor, self._sigma = (
                Cholesky(matrix if together or len(s) == 1 else matrix.toarray()),
                sigma,
            )
        if together:
            return self._factor.solve(s.ravel()).reshape(s.shape)
        return np.where(self.share > 0, self._factor.solve(s), s)
