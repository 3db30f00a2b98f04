"""The work space of the compiled PSD projection."""

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.calls import Call

STRIP, GROUP = 8, 16  # as in kernels/psd.py
TIGHTEST = 1e-15
ALLOWED = 1e3  # times the tolerance, for the residuals of all eigenpairs together


class QuickPsd:
    """One thread's space for projecting matrices of one order."""

    def __init__(self, order: int) -> None:
        strips, groups = -(-order // STRIP), -(-order // (2 * GROUP))

        def twins(*shape: int) -> tuple[Floats, Floats]:
            space = np.zeros(np.prod(shape) + 8)  # from a cache line on
            lanes = space[-space.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)
            return lanes, lanes.reshape(len(lanes), -1)

        self.x, self.out = np.zeros((2, order * (order + 1) // 2))
        self.status = np.zeros(2)
        matrices = (*twins(strips, order, STRIP), *twins(7, strips, STRIP), *twins(order, strips, STRIP))
        vectors = (*twins(groups, order, GROUP), np.zeros((1, order, GROUP)))
        ranks = np.arange(1.0, 1 + groups * GROUP).reshape(1, groups, GROUP)
        starts = np.random.default_rng(0).uniform(-1, 1, (groups, order, GROUP))
        spectrum = (ranks, *twins(1, groups, GROUP), starts)
        self._run = Call(
            "psd.project", (self.x, self.out, self.status, *matrices, *vectors, *spectrum)
        ).repeater()

    def project(self, x: Floats, out: Floats, tolerance: float) -> bool:
        """Project x into `out`, and say whether that met the tolerance."""
        self.x[:], self.status[0] = x, max(tolerance, TIGHTEST)
        self._run()
        out[:] = self.out
        return bool(self.status[1] <= ALLOWED * self.status[0])
