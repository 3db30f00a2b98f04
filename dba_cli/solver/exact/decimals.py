"""Which rational number a double stands for."""

import numpy as np
from gmpy2 import mpq

from formats.varying import Floats

DIGITS = 12  # a number that needs more is taken to be the rounded result of a computation


def _short(values: Floats) -> Floats:
    distinct, where = np.unique(values, return_inverse=True)
    return np.array([float(f"{value:.{DIGITS}g}") for value in distinct.tolist()])[where]


def computed(values: Floats) -> np.ndarray:
    """Which numbers are no short decimals. The last bits do not count: 3 × 0.1 is 0.3."""
    return np.abs(_short(values) - values) > 2 * np.spacing(np.abs(values))


def rationals(values: Floats) -> list[mpq]:
    """Short decimals as they were written, others as they are stored, and None for an infinite one."""
    distinct, where = np.unique(values, return_inverse=True)
    numbers = [
        None if np.isinf(value) else mpq(value) if long else mpq(f"{value:.{DIGITS}g}")
        for value, long in zip(distinct.tolist(), computed(distinct))
    ]
    return [numbers[k] for k in where.tolist()]
