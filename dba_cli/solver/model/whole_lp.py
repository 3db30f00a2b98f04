"""The extensive form of an LP, and HiGHS's simplex method on it in a thread that can be stopped."""

from collections.abc import Callable, Sequence
from threading import Thread
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.highs import LpAnswer, load_lp, quiet_highs, run_lp
from dba_cli.formats.problem import Point, Problem, StagePoint
from dba_cli.formats.varying import Floats

POLL = 0.02  # seconds
TIGHTEST = 1e-10  # tolerance that HiGHS takes


class WholeLp(NamedTuple):
    """Minimise ⟨c, x⟩ with A x = b and bounds."""

    c: Floats
    lower: Floats
    upper: Floats
    A: sp.csr_array
    b: Floats
    least_weight: float  # of any scenario's costs

    @staticmethod
    def of(problem: Problem) -> "WholeLp":
        parts, top, left = [], 0, 0
        for stage in problem.stages:
            scenario = np.arange(stage.count)[:, None]
            for matrix, shift in ((stage.matrix, left + stage.n * scenario), (stage.coupling, 0 * scenario)):
                parts.append(
                    (matrix.data.dense(), top + stage.m * scenario + matrix.rows, shift + matrix.columns)
                )
            top, left = top + stage.count * stage.m, left + stage.count * stage.n
        values, rows, columns = (joined(own) for own in zip(*parts))
        lower, upper, b = (
            joined([getattr(s, name).dense() for s in problem.stages]) for name in ("lower", "upper", "rhs")
        )
        c = joined([stage.probability[:, None] * stage.cost.dense() for stage in problem.stages])
        least = min(float(stage.probability.min()) for stage in problem.stages)
        return WholeLp(c, lower, upper, sp.csr_array((values, (rows, columns)), (top, left)), b, least)

    def in_units(self, row: Floats, column: Floats, objective: float) -> "WholeLp":
        """Divide each row, each variable and the objective by its unit."""
        A = self.A
        values = A.data * column[A.indices] / np.repeat(row, np.diff(A.indptr))
        return self._replace(
            c=self.c * column / objective, lower=self.lower / column, upper=self.upper / column,
            A=sp.csr_array((values, A.indices, A.indptr), A.shape), b=self.b / row,
        )  # fmt: skip


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def as_point(problem: Problem, x: Floats, y: Floats, z: Floats) -> Point:
    columns, rows = (np.cumsum([s.count * getattr(s, size) for s in problem.stages])[:-1] for size in "nm")
    return [
        StagePoint(x.reshape(s.count, s.n), y.reshape(s.count, s.m), z.reshape(s.count, s.n))
        for s, x, y, z in zip(problem.stages, *map(np.split, (x, y, z), (columns, rows, columns)))
    ]


class SimplexRun:
    """It starts at once. `answer` is there when it has ended, unless it was stopped or has failed."""

    def __init__(self, lp: WholeLp, tolerance: float, seconds: float) -> None:
        self.answer: LpAnswer | None = None
        # Probabilities make some costs tiny.
        self._highs = quiet_highs(
            solver="simplex", primal_feasibility_tolerance=float(np.clip(tolerance / 10, TIGHTEST, 1e-7)),
            dual_feasibility_tolerance=max(1e-7 * lp.least_weight, TIGHTEST), time_limit=seconds,
        )  # fmt: skip
        self._thread = Thread(target=self._solve, args=(lp,), daemon=True)
        self._thread.start()

    def _solve(self, lp: WholeLp) -> None:
        if load_lp(self._highs, lp.c, lp.lower, lp.upper, lp.A, lp.b, lp.b):
            self.answer = run_lp(self._highs)

    @property
    def has_ended(self) -> bool:
        return not self._thread.is_alive()

    def stop(self) -> None:
        """HiGHS reads its time limit at every pivot. A callback would wait for the interpreter as often."""
        self._highs.setOptionValue("time_limit", 0.0)
        self._thread.join()

    def result(self, cut_short: Callable[[], object]) -> LpAnswer | None:
        while not (self.has_ended or cut_short()):
            self._thread.join(POLL)
        self.stop()
        return self.answer
