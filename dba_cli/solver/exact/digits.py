"""How well a double is known: as a short decimal, rounded for a file, or computed."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np

from dba_cli.formats.varying import Floats, Ints

ROUNDING = 8 * np.finfo(float).eps  # of a row or column, relative to its terms
SHORT = 12  # digits; a number that needs more is taken as the rounded result of a computation
PRINTED = range(7, 16)  # a number with this many digits may have been rounded for a file


def meant(value: float) -> str | None:
    """The short decimal that it is, if any. The last bits do not count: 3 × 0.1 is 0.3."""
    text = f"{value:.{SHORT - 1}e}"
    return None if abs(float(text) - value) > 2 * math.ulp(value) else text


def each(function: Callable[[float], Any], values: Floats) -> list[Any]:
    return list(map(cache(function), values.tolist()))  # scenarios repeat their numbers


def digits(values: Floats) -> Floats:
    """The significant digits of each number. An infinite one has none."""

    def count(value: float) -> int:
        return len(Decimal(meant(value) or repr(value)).normalize().as_tuple().digits)

    return np.reshape(
        each(lambda value: 0 if math.isinf(value) else count(value), values.ravel()), values.shape
    )


def last_digit(count: int, equation: Ints, lengths: Floats) -> Floats:
    """The relative size of the last digit of each equation's longest number, or 0 if it was not rounded for a file."""
    longest = np.zeros(count)
    np.maximum.at(longest, equation, lengths)
    return np.where(np.isin(longest, PRINTED), 10 ** (1 - longest), 0.0)
