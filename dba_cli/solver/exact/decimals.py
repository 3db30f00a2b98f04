"""Which rational number a double stands for."""

import math

import numpy as np
from gmpy2 import mpq

from dba_cli.formats.varying import Floats
from dba_cli.solver.exact.digits import each, meant


def rationals(values: Floats) -> list[mpq]:
    """Short decimals as they were written, others as they are stored, and None for an infinite one."""
    return each(lambda value: None if math.isinf(value) else mpq(meant(value) or value), values)


def computed(values: Floats) -> Floats:
    """1 for the numbers that are no short decimals, and 0 for the others."""
    return np.array(each(lambda value: meant(value) is None, values), float)
