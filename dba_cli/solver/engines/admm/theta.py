"""The proximal maps of a stage's θ."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import nonconvex_column
from dba_cli.formats.problem import Stage
from dba_cli.formats.stacking import StackedProx
from dba_cli.formats.terms import Indicator, Prox
from dba_cli.formats.varying import Floats, Ints, VaryingMatrix, distinct
from dba_cli.solver.linsys.factor import Cholesky
from dba_cli.solver.linsys.products import rows_by_length
from dba_cli.solver.model.scaling import ScaledStage

SPARSE_ROWS = 10  # entries of Q in a row, on average
DENSE_COLUMNS = 2_000  # up to which a shared Q gets a dense factor
DENSE_FILL = 4  # each scenario's own Q is inverted if that takes at most this many times its entries
LEAST_EIGENVALUE = 0.02  # of Q with a unit diagonal; it bounds the passes of coordinate descent for any σ


def joins_box(data: Stage) -> bool:
    """Say whether θ and the bounds of a single block have a cheap joint prox."""
    Q = data.quadratic
    if data.separable or data.cones or data.term or data.count != 1 or data.own_quadratic:
        return data.separable
    assert Q is not None
    return Q.nnz <= SPARSE_ROWS * data.n and (
        nonconvex_column(sp.csr_array(Q - sp.diags_array(LEAST_EIGENVALUE * Q.diagonal()))) is None
    )


def box_prox_data(data: Stage, block_of_column: Ints) -> tuple[Floats, ...]:
    """Find what the kernel `box_prox` needs of a single or a stacked block."""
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
        self._sigma = 0.0
        alone = data.term if data.curvature is None and data.ridge is None else None
        self.box = (
            (alone.lower / stage.column, alone.upper / stage.column) if isinstance(alone, Indicator) else None
        )

    def slope(self, x: Floats) -> Floats:
        """The gradient of the quadratic part."""
        if self.sparse and (own := self.stage.data.times_q(x)) is not None:
            return np.asarray(self.share * own + self.ridge * x)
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
        if sigma != self._sigma:
            self._solve, self._sigma = self._solver(sigma), sigma
        return self._solve(s)

    def _solver(self, sigma: float) -> Callable[[Floats], Floats]:
        """Solves with I + σ(Q + the ridge) in each scenario."""
        data, Q = self.stage.data, self.stage.data.curvature
        assert Q is not None
        if not (Q.varies or data.ridge or data.n > DENSE_COLUMNS):  # then every cost share is 0 or 1
            matrix = sp.eye_array(data.n) + sigma * Q.common
            factor = Cholesky(matrix if data.count == 1 else matrix.toarray())
            return lambda s: np.where(self.share > 0, factor.solve(s), s)
        diagonal = 1 + sigma * np.broadcast_to(self.ridge, (data.count, data.n))
        used, entries = distinct(Q.rows), sigma * self.share * Q.data.dense()
        if len(used) ** 2 <= DENSE_FILL * len(Q.rows) and data.count > 1:
            return partial(_apply_inverses, _inverses(Q, used, entries, diagonal), used, diagonal)
        matrix = sp.csr_array((entries.ravel(), Q.expanded_places(True)), (diagonal.size,) * 2)
        factor = Cholesky(matrix + sp.diags_array(diagonal.ravel()))
        return lambda s: factor.solve(s.ravel()).reshape(s.shape)


def _inverses(Q: VaryingMatrix, used: Ints, entries: Floats, diagonal: Floats) -> Floats:
    matrices, own = np.zeros((len(entries), len(used), len(used))), np.arange(len(used))
    matrices[:, np.searchsorted(used, Q.rows), np.searchsorted(used, Q.columns)] = entries
    matrices[:, own, own] += diagonal[:, used]
    return np.asarray(np.linalg.inv(matrices))


def _apply_inverses(inverses: Floats, used: Ints, diagonal: Floats, s: Floats) -> Floats:
    u = s / diagonal
    u[:, used] = (inverses @ s[:, used, None])[:, :, 0]
    return np.asarray(u)
