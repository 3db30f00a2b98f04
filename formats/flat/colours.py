"""Colour refinement: hashes of rows and columns that are equal wherever the matrix looks the same around them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]


def mixed(*parts: Any) -> Hashes:
    """A hash of each position of some arrays of integers or floats."""
    state: Any = np.uint64(0x9E3779B97F4A7C15)
    for part in map(np.asarray, parts):
        bits = (part + 0.0).view(np.uint64) if part.dtype == float else part.astype(np.uint64, copy=False)
        state = (bits + state) * np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(31)
        state *= np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> np.uint64(29)))


def weighted(matrix: sp.csr_array, by_values: bool) -> sp.csr_array:
    """The matrix with odd integers for its entries, so that its products with hashes are hashes again."""
    weights = mixed(matrix.data) | np.uint64(1) if by_values else np.ones(matrix.nnz, np.uint64)
    return sp.csr_array((weights, matrix.indices, matrix.indptr), matrix.shape)


def refined(weights: sp.csr_array, rows: Hashes, columns: Hashes, rounds: int) -> tuple[Hashes, Hashes]:
    for _ in range(rounds):
        rows = mixed(rows, weights @ columns)
        columns = mixed(columns, weights.T @ rows)
    return rows, columns


def class_sizes(colours: Hashes) -> NDArray[np.int64]:
    """For each item, how many have its colour."""
    _, inverse, counts = np.unique(colours, return_inverse=True, return_counts=True)
    return np.asarray(counts[inverse])
