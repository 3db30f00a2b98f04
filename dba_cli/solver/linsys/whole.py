"""All blocks and the first stage as one sparse matrix, for when the Schur complement would be too dense.

The roots of the weights make its systems symmetric. It cannot be split, so each rank holds and factors all of it.
"""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import unit_columns
from dba_cli.formats.varying import Floats, Ints, VaryingMatrix
from dba_cli.solver.linsys.sparse import EXACT, GramSolver, pattern_of
from dba_cli.solver.linsys.symbolic import LONG, Symbolic
from dba_cli.solver.model.scaling import Scaled


class Whole:
    """[A 0; √w B  B̄]. `rows` has this rank's rows, by scenario."""

    def __init__(self, scaled: Scaled, long: Ints) -> None:
        """`long` are the blocks' own long columns."""
        first, second, self.comm = scaled.first.data, scaled.second.data, scaled.comm
        self.m0, self.root = first.m, np.sqrt(scaled.second.weight)[:, None]
        B, scenario = second.coupling, np.arange(second.count)[:, None]
        sizes = np.array(self.comm.everyone((second.count * second.m, second.count * second.n)))
        top, left = np.array([first.m, first.n]) + sizes[: self.comm.shard.rank].sum(axis=0)
        self.rows = top + second.m * scenario + np.arange(second.m)
        own_columns = left + second.n * scenario + np.arange(second.n)
        self.own_rows, self.own_columns = (
            slice(top, top + self.rows.size),
            slice(left, left + own_columns.size),
        )
        own = [
            self._entries(B, np.tile(B.columns, (second.count, 1)), self.root),
            self._entries(second.matrix, own_columns[:, second.matrix.columns], 1.0),
        ]
        A = first.matrix
        parts = [
            (A.data.base, A.rows, A.columns),
            *(part for rank in self.comm.everyone(own) for part in rank),
        ]
        values, rows, columns = map(np.concatenate, zip(*parts))
        self.matrix = sp.csr_array(
            (values, (rows, columns)), tuple(np.array([first.m, first.n]) + sizes.sum(axis=0))
        )
        linked = np.flatnonzero(np.bincount(columns, minlength=first.n)[: first.n] > LONG)
        apart = np.concatenate([linked, *self.comm.everyone(own_columns[:, long].ravel())])
        self.symbolic = Symbolic(pattern_of(self.matrix), apart)

    def _entries(
        self, matrix: VaryingMatrix, columns: Ints, factor: Floats | float
    ) -> tuple[Floats, Ints, Ints]:
        return (matrix.data.dense() * factor).ravel(), self.rows[:, matrix.rows].ravel(), columns.ravel()


class WholeSolver:
    """Solves M ȳ = h, on arrays with a row per scenario. The sweep has A in another step, so here it is zero."""

    def __init__(self, whole: Whole, idle: Ints | None = None) -> None:
        """The blocks have a unit column in each of the rows `idle`. Without those, weak rows get a J̄."""
        self.whole, M = whole, whole.matrix.copy()
        M.data[: M.indptr[whole.m0]] = 0.0
        if idle is None:
            self.gram = GramSolver(M, whole.symbolic)
        else:
            rows = np.concatenate(whole.comm.everyone(whole.rows[:, idle].ravel()))
            self.gram = GramSolver(
                sp.csr_array(sp.hstack([M, unit_columns(M.shape[0], rows)])), whole.symbolic, EXACT
            )

    def weak_rows(self) -> Floats:
        """For each row of a block, in how many of this rank's scenarios it is weak."""
        return np.asarray(np.isin(self.whole.rows, self.gram.weak).sum(axis=0), float)

    def solve(self, h: Floats) -> Floats:
        whole, right = self.whole, np.zeros(self.whole.matrix.shape[0])
        right[whole.own_rows] = (h * whole.root).ravel()
        return self.gram.solve(whole.comm.sum(right))[whole.own_rows].reshape(whole.rows.shape) / whole.root

    def stand_in(self, y: Floats) -> Floats | None:
        return None
