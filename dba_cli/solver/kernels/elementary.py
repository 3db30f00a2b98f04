"""The exponential and the logarithm in lanes. Those of the C library would take one lane at a time."""

import math

from dba_cli.solver.kernels.lanes import (
    clip,
    exponent_as_low_bits,
    inlined,
    larger,
    low_bits_as_exponent,
    shared,
)
from dba_cli.solver.kernels.records import Lanes

BIAS = 2.0**52 + 1023  # Adding it rounds a number to an integer, which then fills the low bits.
LN2_HIGH, LN2_LOW = (
    0.6931471803691238,
    1.9082149292705877e-10,
)  # The first has only 32 bits, so its multiples are exact.
TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
ARTANH = tuple(2 / k for k in range(19, 0, -2))


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = 0.0 * x
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


@shared
def exponential(x: Lanes) -> Lanes:
    """Compute eˣ as 2ᵏ eʳ, for an r near zero."""
    x = clip(x, -700.0, 700.0)
    biased = x * (1 / math.log(2)) + BIAS
    k = biased - BIAS
    return _polynomial(TAYLOR, (x - k * LN2_HIGH) - k * LN2_LOW) * low_bits_as_exponent(biased)


@shared
def logarithm(x: Lanes) -> Lanes:
    """Compute ln x as k ln 2 + ln m, for an m near one. A number that is not positive counts as 1e-300."""
    x = larger(x, 1e-300)
    k = exponent_as_low_bits(x * math.sqrt(2)) - BIAS
    m = x * low_bits_as_exponent(BIAS - k)
    ratio = (m - 1.0) / (m + 1.0)
    return k * LN2_HIGH + (ratio * _polynomial(ARTANH, ratio * ratio) + k * LN2_LOW)
