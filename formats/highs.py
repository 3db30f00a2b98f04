"""HiGHS, kept from printing, with models from arrays and with every status checked."""

from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.mip import Mip, MipEnd, MipRequest, MipStatus
from dba_cli.formats.varying import Floats, Ints

# By default HiGHS drops entries of 1e-9, and refuses those of 1e15.
KEEP_ENTRIES = {"small_matrix_value": 1e-12, "large_matrix_value": np.inf}


@cache
def _quiet_class() -> Any:
    import highspy

    class Quiet(highspy.Highs):
        def enableCallbacks(self) -> None:
            """In some versions this prints a banner, before any option can be set."""

    return Quiet


def quiet_highs(**options: Any) -> Any:
    highs = _quiet_class()()
    for option in ({"output_flag": False} | KEEP_ENTRIES | options).items():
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
) -> bool:
    """Says whether HiGHS took the model. Arrays go in many times quicker than through HighsLp."""
    from highspy import HighsStatus

    A, (m, n) = sp.csr_array(matrix), matrix.shape
    highs.clearModel()
    statuses = [
        highs.addCols(n, cost, lower, upper, 0, np.zeros(n, np.int32), np.zeros(0, np.int32), np.zeros(0)),
        highs.addRows(m, row_lower, row_upper, A.nnz, A.indptr, A.indices, A.data),
    ]
    if integers is not None:
        statuses.append(
            highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
        )
    return HighsStatus.kError not in statuses


class LpAnswer(NamedTuple):
    """An optimum; or in y a Farkas vector; or in x a ray."""

    verdict: Literal["optimal", "infeasible", "unbounded"]
    x: Floats
    y: Floats
    z: Floats


def _has_ray(highs: Any) -> bool:
    return bool(highs.getDualRayExist()[1] or highs.getPrimalRayExist()[1])


def run_lp(highs: Any) -> LpAnswer | None:
    """Solve the LP that HiGHS holds. There is no answer if it stops early."""
    from highspy import HighsModelStatus

    highs.run()
    if highs.getModelStatus() in (HighsModelStatus.kInfeasible, HighsModelStatus.kUnbounded) and not _has_ray(
        highs
    ):
        # Presolve leaves no ray. Asked for one, HiGHS would solve again while it holds the interpreter's lock.
        highs.setOptionValue("presolve", "off")
        highs.clearSolver()
        highs.run()
    status, columns, rows = highs.getModelStatus(), np.zeros(highs.getNumCol()), np.zeros(highs.getNumRow())
    if status == HighsModelStatus.kOptimal:
        found = highs.getSolution()
        return LpAnswer(
            "optimal", np.array(found.col_value), np.array(found.row_dual), np.array(found.col_dual)
        )
    if status == HighsModelStatus.kInfeasible:
        return LpAnswer("infeasible", columns, rows + highs.getDualRay()[2], columns)
    if status == HighsModelStatus.kUnbounded:
        return LpAnswer("unbounded", columns + highs.getPrimalRay()[2], rows, columns)
    return None


def solve_mip(mip: Mip, request: MipRequest) -> MipEnd:
    """For a program without Q."""
    from highspy import Highs, HighsModelStatus

    highs = quiet_highs(
        mip_rel_gap=request.relative_gap,
        mip_abs_gap=request.absolute_gap,
        mip_feasibility_tolerance=request.tolerance,
        time_limit=request.seconds,
    )
    if not load_lp(highs, mip.c, mip.lower, mip.upper, mip.A, mip.row_lower, mip.row_upper, mip.integers):
        return MipEnd(MipStatus.UNFINISHED)
    highs.changeObjectiveOffset(mip.offset)
    if request.guess is not None:
        highs.setSolution(len(mip.c), np.arange(len(mip.c)), request.guess)

    def look(event: Any) -> None:
        request.bounded(event.data_out.mip_dual_bound, event.data_out.mip_node_count)
        if request.stopped():
            event.interrupt()

    Highs.enableCallbacks(highs)
    highs.cbMipInterrupt.subscribe(look)
    highs.cbMipImprovingSolution.subscribe(lambda event: request.found(np.array(event.data_out.mip_solution)))
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == HighsModelStatus.kOptimal:
        bound = info.mip_dual_bound if len(mip.integers) else info.objective_function_value
        request.bounded(bound, info.mip_node_count)
        return MipEnd(MipStatus.OPTIMAL, np.array(highs.getSolution().col_value), bound)
    if status in (HighsModelStatus.kUnbounded, HighsModelStatus.kUnboundedOrInfeasible):
        return MipEnd(MipStatus.PERHAPS_UNBOUNDED)
    return MipEnd(MipStatus.INFEASIBLE if status == HighsModelStatus.kInfeasible else MipStatus.UNFINISHED)
