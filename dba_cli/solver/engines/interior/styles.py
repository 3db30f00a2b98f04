"""The settings of the interior-point method, in doubles and in double-double arithmetic."""

import math
from typing import NamedTuple


class Style(NamedTuple):
    bold: bool  # whether a step may go past the bounds that few variables meet
    shift: float  # how far inside the bounds to start, in means of s and of z
    least_shift: float
    proximal: float  # the least regularisation of the columns, …
    delta: float  # … and of the rows
    radius: float  # each gets μ/radius² more, which keeps the iterate from drifting along an unbounded face
    patience: int  # iterations without progress
    double_double: bool = False


USUAL = Style(True, 3.0, 3e-3, proximal=1e-12, delta=1e-11, radius=1e3, patience=20)
# In double-double arithmetic δ × proximal can fall to about 1e-34. The first style spends that on the primal
# residual, and the second on the dual one.
DOUBLE_DOUBLE_STYLES: tuple[Style, ...] = (
    Style(False, 30.0, 1e3, proximal=1e-12, delta=1e-22, radius=math.inf, patience=25, double_double=True),
    Style(False, 30.0, 1e3, proximal=1e-20, delta=1e-14, radius=math.inf, patience=25, double_double=True),
)
