"""SCIP, kept from printing and from taking Ctrl-C, and models for it from arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Mask


def quiet_scip() -> Any:
    from pyscipopt import Model

    scip = Model()
    scip.hideOutput()
    scip.setParam("misc/catchctrlc", False)
    return scip


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


def add_columns(
    scip: Any, cost: Floats, lower: Floats, upper: Floats, whole: Mask, names: Sequence[str] = ()
) -> list[Any]:
    kinds = np.where(whole, np.where((lower == 0) & (upper == 1), "B", "I"), "C").tolist()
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
