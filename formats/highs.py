"""HiGHS, kept from printing."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints


def quiet_highs(**options: Any) -> Any:
    import highspy

    class Quiet(highspy.Highs):
        def enableCallbacks(self) -> None:
            """In some versions this prints a banner, before any option can be set."""

    highs = Quiet()
    for option in ({"output_flag": False} | options).items():
        highs.setOptionValue(*option)
    return highs


def load_lp(
    highs: Any,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    matrix: sp.sparray,
    row_lower: Floats,
    row_upper: Floats,
    integers: Ints | None = None,
) -> None:
    """Arrays go in as they are, which is many times quicker than through HighsLp."""
    A, (m, n) = sp.csr_array(matrix), matrix.shape
    highs.clearModel()
    highs.addCols(n, cost, lower, upper, 0, np.zeros(n, np.int32), np.zeros(0, np.int32), np.zeros(0))
    highs.addRows(m, row_lower, row_upper, A.nnz, A.indptr, A.indices, A.data)
    if integers is not None:
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))


def watch_highs(
    highs: Any, stopped: Callable[[], object], note: Callable[[Any], None] = lambda _: None
) -> None:
    """While it solves a MIP, it reports its state to `note` and asks whether to stop."""
    from highspy import Highs

    def interrupt(event: Any) -> None:
        note(event.data_out)
        if stopped():
            event.interrupt()

    Highs.enableCallbacks(highs)
    highs.cbMipInterrupt.subscribe(interrupt)
