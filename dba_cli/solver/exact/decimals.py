"""Which rational number a double stands for, and how well it is known."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
from gmpy2 import mpq

from formats.varying import Floats

SHORT = 12  # digits; a number that needs more is taken as the rounded result of a computation


def _meant(value: float) -> str | None:
    """The short decimal that it is, if any. The last bits do not count: 3 × 0.1 is 0.3."""
    text = f"{value:.{SHORT - 1}e}"
    return None if abs(float(text) - value) > 2 * math.ulp(value) else text


def _each(function: Callable[[float], Any], values: Floats) -> list[Any]:
    return list(map(cache(function), values.tolist()))  # scenarios repeat their numbers


def rationals(values: Floats) -> list[mpq]:
    """Short decimals as they were written, others as they are stored, and None for an infinite one."""
    return _each(lambda value: None if math.isinf(value) else mpq(_meant(value) or value), values)


def computed(values: Floats) -> Floats:
    """1 for the numbers that are no short decimals, and 0 for the others."""
    return np.array(_each(lambda value: _meant(value) is None, values), float)


def digits(values: Floats) -> list[int]:
    """The significant digits of finite numbers."""
    return _each(
        lambda value: len(Decimal(_meant(value) or repr(value)).normalize().as_tuple().digits), values
    )
