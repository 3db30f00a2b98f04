"""A mixed-integer program as HiGHS and SCIP get it, and what they say of it."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints


class Mip(NamedTuple):
    """Minimise offset + ⟨c, x⟩ + ½⟨x, Qx⟩ with row_lower ≤ A x ≤ row_upper, bounds and integer columns."""

    c: Floats
    lower: Floats
    upper: Floats
    A: sp.csr_array
    row_lower: Floats
    row_upper: Floats
    integers: Ints
    Q: sp.csr_array | None = None
    offset: float = 0.0


class MipRequest(NamedTuple):
    """How exactly a program is to be solved, and who follows the solve."""

    relative_gap: float
    absolute_gap: float
    tolerance: float  # for rows and for integrality
    seconds: float
    stopped: Callable[[], object]
    found: Callable[[Floats], object] = lambda x: None  # hears of each better solution
    bounded: Callable[[float, int], object] = lambda bound, nodes: None
    guess: Floats | None = None


class MipStatus(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    PERHAPS_UNBOUNDED = auto()  # the solvers often cannot tell this from infeasible
    UNFINISHED = auto()  # a limit, or any failure


class MipEnd(NamedTuple):
    status: MipStatus
    x: Floats | None = None  # only with an optimum, like the bound
    bound: float = -float("inf")
