"""The multipliers of the cheapest d with M d = b, where some entries of d may only rise or only fall."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.cache import Call
from dba_cli.solver.kernels.records import SPAN, Compressed, ProductForm, Scattered, Walk

CANCELLED = 1e-12  # of its terms; a smaller sum is rounding
PIVOTS_PER_ROW = 40
MOST_ENTRIES = 20_000_000  # in the pivot columns; memory is taken only as they fill


def repair_prices(
    M: sp.sparray, b: Floats, cost: Floats, slack: Floats, fine: float, work: float
) -> tuple[Floats, bool, float]:
    """A dual feasible y, whether it is optimal, and the multiply-adds spent, which `work` limits.

    `cost` has a row for raising each column and one for lowering it, and is infinite where that is not allowed.
    A row whose `slack` is 1 or −1 may be missed freely on that side. Any other miss costs `fine` a unit.
    """
    M = sp.hstack([sp.csc_array(M), sp.eye_array(len(b), format="csc")], format="csc")
    (m, n), rows = M.shape, _compressed(M.tocsr())
    walk = Walk(
        rows=rows,
        columns=_compressed(M),
        cost=np.hstack([cost, np.where([slack > 0, slack < 0], 0.0, fine)]),
        basis=_identity(m),
        basic=np.arange(n - m, n),
        in_basis=(np.arange(n) >= n - m).astype(np.uint8),
        value=b.copy(),
        sign=slack.astype(float),
        norm=np.diff(rows.start) ** 2.0,  # short rows come first, since dense ones may use up all the work
        miss_bound=np.full(1 + m // SPAN, np.inf),
        y=np.zeros(m),
        price=np.zeros(n),
        multipliers=_zero(m),
        row=_zero(n),
        column=_zero(m),
    )
    work_left = np.array([work], float)
    Call("dual_simplex.climb", (walk, work_left)).take()
    return walk.y, not (walk.miss_bound.any() or np.isnan(walk.sign).any()), work - float(work_left[0])


def _compressed(matrix: sp.csr_array | sp.csc_array) -> Compressed:
    # Unsigned, so that the kernel need not test for negative indices.
    return Compressed(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)


def _zero(size: int) -> Scattered:
    index, listed = np.zeros(size, np.uint32), np.zeros(size, np.uint8)
    return Scattered(np.zeros(size), np.zeros(size), listed, index, np.zeros(1, np.int64), CANCELLED)


def _identity(m: int) -> ProductForm:
    most = PIVOTS_PER_ROW * m
    room = min(m * most, MOST_ENTRIES)
    return ProductForm(
        pivots=Compressed(np.zeros(most + 1, np.uint32), np.empty(room, np.uint32), np.empty(room)),
        count=np.zeros(1, np.int64),
        owner=np.empty(room, np.uint32),
        earlier_entry=np.empty(room, np.int32),
        last_entry=np.full(m, -1, np.int32),
        earlier_pivot=np.empty(most, np.int32),
        last_pivot=np.full(m, -1, np.int32),
        due=np.zeros(1 + most // 64, np.int64),
    )
