"""The settings of the interior-point method's attempts, in the order in which they are made."""

from typing import NamedTuple


class Style(NamedTuple):
    bold: bool
    shift: float  # how far inside the bounds to start, in means of s and of z
    least_shift: float
    proximal: float
    delta: float
    refinements: int
    patience: int  # iterations without progress
    double_double: bool = False


# Among thousands of scenarios a few always block the step. The bold style steps past them and holds their
# s and z back, which the residuals absorb. It needs a good start; the others are for when it fails.
STYLES: tuple[Style, ...] = (
    Style(True, 0.3, 3e-3, proximal=1e-9, delta=1e-8, refinements=0, patience=12),
    Style(False, 3.0, 10.0, proximal=1e-10, delta=1e-10, refinements=1, patience=20),
)
# In double-double arithmetic δ × proximal can fall to about 1e-34. The first style spends that on the primal
# residual, and the second on the dual one.
DOUBLE_DOUBLE_STYLES: tuple[Style, ...] = (
    Style(False, 30.0, 1e3, proximal=1e-12, delta=1e-22, refinements=0, patience=25, double_double=True),
    Style(False, 30.0, 1e3, proximal=1e-20, delta=1e-14, refinements=0, patience=25, double_double=True),
)
