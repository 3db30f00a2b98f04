"""SCIP, kept from printing and from taking Ctrl-C, and models for it from arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.mip import Mip, MipEnd, MipRequest, MipStatus
from dba_cli.formats.varying import Floats, Mask


def quiet_scip() -> Any:
    from pyscipopt import Model

    scip = Model()
    scip.hideOutput()
    scip.setParam("misc/catchctrlc", False)
    return scip


def optimize(scip: Any, seconds: float) -> str:
    """SCIP's status, or "failed" if it gave up with an error. Other threads can run meanwhile."""
    scip.setParam("limits/time", min(seconds, 1e20))
    try:
        scip.optimizeNogil()
    except MemoryError:
        raise
    except Exception:  # PySCIPOpt has no narrower class for trouble in the LP solver
        return "failed"
    return str(scip.getStatus())


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


def add_columns(
    scip: Any, cost: Floats, lower: Floats, upper: Floats, integer: Mask, names: Sequence[str] = ()
) -> list[Any]:
    kinds = np.where(integer, np.where((lower == 0) & (upper == 1), "B", "I"), "C").tolist()
    return [
        scip.addVar(name, kind, _finite(low), _finite(high), c)
        for name, kind, low, high, c in zip(
            names or [""] * len(cost), kinds, lower.tolist(), upper.tolist(), cost.tolist()
        )
    ]


def linear(columns: list[Any], index: Sequence[int], values: Sequence[float]) -> Any:
    from pyscipopt import Expr
    from pyscipopt.scip import Term

    return Expr({Term(columns[j]): value for j, value in zip(index, values)})


def add_rows(
    scip: Any, columns: list[Any], matrix: sp.sparray, low: Floats, high: Floats, **flags: bool
) -> None:
    from pyscipopt import ExprCons

    A = sp.csr_array(matrix)
    index, values, starts = A.indices.tolist(), A.data.tolist(), A.indptr.tolist()
    for start, stop, *ends in zip(
        starts, starts[1:], map(_finite, low.tolist()), map(_finite, high.tolist())
    ):
        if ends != [None, None]:
            scip.addCons(ExprCons(linear(columns, index[start:stop], values[start:stop]), *ends), **flags)


def _add_quadratic_cost(scip: Any, columns: list[Any], Q: sp.csr_array, x: Floats) -> list[tuple[Any, float]]:
    """A column bounds each separable part of ½⟨x, Qx⟩, which is much tighter than one for all.

    Returns those columns, with their values at x.
    """
    from pyscipopt import quicksum
    from scipy.sparse.csgraph import connected_components

    entries, added = sp.coo_array(Q), []
    parts: dict[int, list[tuple[int, int, float]]] = {}
    for part, i, j, value in zip(connected_components(Q)[1][entries.row], *entries.coords, entries.data):
        parts.setdefault(part, []).append((i, j, value / 2))
    for terms in parts.values():
        top = scip.addVar(obj=1.0)
        scip.addCons(quicksum(value * columns[i] * columns[j] for i, j, value in terms) <= top)
        added.append((top, sum(value * x[i] * x[j] for i, j, value in terms)))
    return added


def solve_by_scip(mip: Mip, request: MipRequest) -> MipEnd:
    from pyscipopt import SCIP_EVENTTYPE

    scip, guess = quiet_scip(), np.zeros(len(mip.c)) if request.guess is None else request.guess
    if np.abs(np.append(mip.A.data, mip.c)).max(initial=0.0) >= scip.infinity():
        return MipEnd(MipStatus.UNFINISHED)
    columns = add_columns(scip, mip.c, mip.lower, mip.upper, np.isin(np.arange(len(mip.c)), mip.integers))
    add_rows(scip, columns, mip.A, mip.row_lower, mip.row_upper)
    tops = [] if mip.Q is None else _add_quadratic_cost(scip, columns, mip.Q, guess)
    if request.guess is not None:
        start = scip.createSol()
        for column, value in (*zip(columns, guess), *tops):
            scip.setSolVal(start, column, value)
        scip.addSol(start)
    scip.addObjoffset(mip.offset)
    # The rows that bound the quadratic cost may be missed by the tolerance, which must be small beside the gap.
    tolerance = min(request.tolerance, max(request.relative_gap / 1000, 1e-9), 1e-7)
    scip.setParams(
        {
            "limits/gap": request.relative_gap,
            "limits/absgap": request.absolute_gap,
            "numerics/feastol": tolerance,
        }
    )

    def best() -> Floats:
        solution = scip.getBestSol()
        return np.array([scip.getSolVal(solution, column) for column in columns])

    def look(_: Any, event: Any) -> None:
        if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            request.found(best())
        if abs(scip.getDualbound()) < scip.infinity():
            request.bounded(scip.getDualbound(), scip.getNTotalNodes())
        if request.stopped():
            scip.interruptSolve()

    scip.attachEventHandlerCallback(
        look, [SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPSOLVED]
    )
    status = optimize(scip, request.seconds)
    if status in ("optimal", "gaplimit"):
        request.bounded(scip.getDualbound(), scip.getNTotalNodes())
        return MipEnd(MipStatus.OPTIMAL, best(), scip.getDualbound())
    if status in ("unbounded", "inforunbd"):
        return MipEnd(MipStatus.PERHAPS_UNBOUNDED)
    return MipEnd(MipStatus.INFEASIBLE if status == "infeasible" else MipStatus.UNFINISHED)
