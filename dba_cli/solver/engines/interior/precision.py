"""The two precisions of the Newton system.

Eliminating a block squares its condition number. With twice the digits, the regularisation can be so small
that the step sees rows that are dependent up to 1e-10.
"""

from typing import Any

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.records import Array, DoubleDouble, Pivoting
from dba_cli.solver.parallel.communicator import Communicator


class Doubles:
    terms = 1  # of a sum

    def array(self, values: Floats) -> Any:
        return values

    def pivoting(self, delta: float) -> Pivoting:
        return Pivoting(shift=delta, lift=1e-14, threshold=1e-15, floor=delta, boost=1e-10)

    def sum(self, parts: Array, comm: Communicator) -> Floats:
        """Rows that add up to what the shares, lanes and processes gathered. `parts` is left zero."""
        total = parts.sum(axis=0)
        total = total @ np.ones(total.shape[1]) if total.ndim == 2 else total
        parts.fill(0.0)
        return comm.sum(total)[None]


class DoubleDoubles(Doubles):
    terms = 2

    def array(self, values: Floats) -> Any:
        return DoubleDouble(values, np.zeros_like(values))

    def pivoting(self, delta: float) -> Pivoting:
        return Pivoting(shift=delta, lift=0.0, threshold=1e-30, floor=delta, boost=1e-26)

    def sum(self, parts: Array, comm: Communicator) -> Floats:
        axes = (0, 2) if parts.high.ndim == 3 else (0,)
        terms = comm.total(np.prod([parts.high.shape[axis] for axis in axes]))
        # Multiples of this number's last digit add up without rounding, and what is left over is tiny.
        grid = 4 * terms * comm.max(np.abs(parts.high).max(axis=axes, keepdims=True))
        coarse = (parts.high + grid) - grid
        rows = np.stack([coarse.sum(axis=axes), (parts.high - coarse + parts.low).sum(axis=axes)])
        parts.high.fill(0.0)
        parts.low.fill(0.0)
        return comm.sum(rows)
