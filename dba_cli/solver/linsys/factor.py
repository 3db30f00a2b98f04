"""Factors of positive semidefinite matrices, and their largest eigenvalues."""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints

WEAK_PIVOT = 1e-8  # relative to its diagonal entry: the row depends on earlier ones
DENSE_SHARE = 0.1  # a matrix this full is handled by BLAS
GRAM_COLUMNS = 512
SMALL_ORDER = 300  # up to here a product with the inverse beats two triangular solves
EIGENVALUE_MARGIN = 1.05
POWER_STEPS = 100


def dense(matrix: sp.sparray | Floats) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def has_long_columns(columns: Ints, rows: int) -> bool:
    """Say whether a few of a large matrix's columns, given entry by entry, cause most of its Gram matrix."""
    squares = np.sort(np.bincount(columns).astype(float) ** 2)
    return bool(rows > SMALL_ORDER and squares.sum() > 10 * (squares[: -(rows // 10)].sum() + rows))


def gram(matrix: sp.sparray | Floats) -> sp.csr_array | Floats:
    """matrix · matrixᵀ, through BLAS where a sparse product would cost more."""
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix @ matrix.T)
    by_column = sp.csc_array(matrix)
    if (np.diff(by_column.indptr).astype(float) ** 2).sum() < 0.003 * rows * rows * columns or not rows:
        return sp.csr_array(matrix @ matrix.T)
    from scipy.linalg import blas

    # One small buffer serves all parts, since fresh memory costs as much as the products.
    product, buffer = np.zeros((rows, rows), order="F"), np.empty((rows, GRAM_COLUMNS), order="F")
    for start in range(0, columns, GRAM_COLUMNS):
        part = by_column[:, start : start + GRAM_COLUMNS].astype(float, copy=False)
        blas.dsyrk(1.0, part.toarray(out=buffer[:, : part.shape[1]]), 1.0, product, overwrite_c=True)
    return np.asarray(product.T + np.triu(product, 1))


class Cholesky:
    """Solves with matrix + J. J is diagonal, and zero except on empty and dependent rows.

    Used as a proximal term, J leaves the solution of the problem exactly as it was.
    """

    def __init__(self, matrix: sp.sparray | Floats) -> None:
        order = matrix.shape[0]
        diagonal = matrix.diagonal()
        self.proximal = np.zeros(order)
        self._inverse: Floats | None = None
        self._dense: Floats | None = None
        self._sparse: qdldl.Solver | None = None
        if isinstance(matrix, np.ndarray) or matrix.nnz > DENSE_SHARE * order**2 or order <= SMALL_ORDER:
            self._factor_dense(dense(matrix), diagonal)
            return
        size = np.where(diagonal > 0, diagonal, 1.0)
        # The small shift only lets the first factorisation pass the rows that it is to find.
        self._sparse = qdldl.Solver(sp.csc_array(matrix + sp.diags_array(1e-4 * WEAK_PIVOT * size)))
        _, pivots, permutation = self._sparse.factors()
        weak = permutation[pivots < WEAK_PIVOT * size[permutation]]
        self.proximal[weak] = size[weak]
        self._sparse.update(sp.csc_array(matrix + sp.diags_array(self.proximal)))

    def _factor_dense(self, matrix: Floats, diagonal: Floats) -> None:
        from scipy.linalg import lapack

        if not len(matrix):
            self._inverse = matrix
            return
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if failed or (factor.diagonal() ** 2 < WEAK_PIVOT * diagonal).any():
            size = np.where(diagonal > 0, diagonal, 1.0)
            _, order, rank, _ = lapack.dpstrf(
                matrix / np.sqrt(np.outer(size, size)), tol=WEAK_PIVOT, lower=True
            )
            self.proximal[order[rank:] - 1] = size[order[rank:] - 1]
            factor, _ = lapack.dpotrf(matrix + np.diag(self.proximal), lower=True)
        if len(matrix) <= SMALL_ORDER:
            self._inverse, _ = lapack.dpotrs(factor, np.eye(len(matrix)), lower=True)
        else:
            self._dense = factor

    def solve(self, h: Floats) -> Floats:
        """Solve for a vector, or for each row of a matrix."""
        if self._inverse is not None:
            return h.dot(self._inverse)  # type: ignore[no-any-return]
        if self._sparse is not None:
            return (
                self._sparse.solve(h)
                if h.ndim == 1
                else np.array([self._sparse.solve(row) for row in h]).reshape(h.shape)
            )
        from scipy.linalg import blas, lapack

        if h.size == len(self.proximal):
            forward = blas.dtrsv(self._dense, h.ravel(), lower=True)
            return np.asarray(blas.dtrsv(self._dense, forward, lower=True, trans=1)).reshape(h.shape)
        return np.asarray(lapack.dpotrs(self._dense, h.T, lower=True)[0].T) if h.size else h


def largest_eigenvalues(apply: Callable[[Floats], Floats], block: Ints, blocks: int) -> Floats:
    """λmax of each diagonal block of a positive semidefinite map, by one power iteration and with a margin."""
    vector = np.random.default_rng(0).standard_normal(len(block))
    norms = np.zeros(blocks)
    for _ in range(POWER_STEPS):
        vector = apply(vector)
        norms = np.sqrt(np.bincount(block, vector**2, blocks))
        vector = vector / np.where(norms > 0, norms, 1.0)[block]
    return EIGENVALUE_MARGIN * norms
