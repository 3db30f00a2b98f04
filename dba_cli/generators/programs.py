"""Random QPs and SDPs in which every block is different.

The right-hand sides come from a point inside the cones, and the objective is nonnegative on them.
"""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import blocks, first_stage
from dba_cli.formats.problem import Problem
from dba_cli.formats.terms import Cone, svec


def _sparse(m: int, n: int, density: float, rng: np.random.Generator) -> sp.csr_array:
    """Uniform entries at random places. Places that coincide add, which leaves a little less than the density."""
    count = max(1, round(min(density, 1.0) * m * n))
    return sp.csr_array(
        (rng.random(count), (rng.integers(m, size=count), rng.integers(n, size=count))), (m, n)
    )


def _positive_definite(n: int, rng: np.random.Generator) -> sp.csr_array:
    """About two entries a row, and diagonally dominant."""
    half = _sparse(n, n, 0.5 / n, rng)
    return sp.csr_array(half + half.T + sp.diags_array((half + half.T).sum(axis=1) + rng.uniform(0.1, 1, n)))


def random_qp(m: int, n: int, count: int, rng: np.random.Generator) -> Problem:
    x, A = rng.uniform(0.1, 1, n), _sparse(m, n, 10 / n, rng)
    first, groups = first_stage(rng.random(n), A, A @ x, Q=_positive_definite(n, rng)), []
    for _ in range(count):
        B, W = _sparse(m, n, 10 / n, rng), _sparse(m, n, 10 / n, rng)
        groups.append(
            blocks(rng.random(n), B, W, B @ x + W @ rng.uniform(0.1, 1, n), Q=_positive_definite(n, rng))
        )
    return Problem(first, tuple(groups))


def _matrix_rows(m: int, n: int, density: float, rng: np.random.Generator) -> sp.csr_array:
    """Each row is svec(R Rᵀ) for a sparse R."""
    roots = (_sparse(n, n, density, rng) for _ in range(m))
    return sp.csr_array(sp.vstack([sp.csr_array(svec(root @ root.T.toarray())[None]) for root in roots]))


def _definite_vector(n: int, rng: np.random.Generator) -> np.ndarray:
    root = rng.standard_normal((n, n))
    return svec(root @ root.T / n + 0.1 * np.eye(n))


def random_sdp(m: int, n: int, count: int, rng: np.random.Generator) -> Problem:
    cones = [Cone("psd", 0, n)]
    x, A = _definite_vector(n, rng), _matrix_rows(m, n, 0.2, rng)
    first, groups = first_stage(_definite_vector(n, rng), A, A @ x, cones=cones), []
    for _ in range(count):
        B, W = _matrix_rows(m, n, 5 / n, rng), _matrix_rows(m, n, 5 / n, rng)
        groups.append(
            blocks(_definite_vector(n, rng), B, W, B @ x + W @ _definite_vector(n, rng), cones=cones)
        )
    return Problem(first, tuple(groups))
