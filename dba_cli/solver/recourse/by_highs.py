"""Recourse LPs by HiGHS: large blocks, and the scenarios that the kernel leaves unsettled."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.highs import load_lp, quiet_highs
from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats
from dba_cli.solver.costs import SCENARIO_CALL, SCENARIO_PIVOT
from dba_cli.solver.recourse.lp import RecourseLp

TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class NoRecourse(Exception):
    """A scenario's cost has no lower limit, or its LP has no answer that could be used."""


class Solved(NamedTuple):
    """A scenario's answer, in scaled units. An infeasible scenario has the value −∞, and its Farkas ray in y."""

    value: float
    x: Floats
    y: Floats
    depth: float = 0.0


class ScenarioLp(NamedTuple):
    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sp.csr_array
    rhs: Floats

    @staticmethod
    def of(lp: RecourseLp, stage: Stage, s: int, plan: Floats) -> "ScenarioLp":
        one = stage.scenarios(slice(s, s + 1))
        return ScenarioLp(
            one.cost.dense()[0] * lp.column / lp.objective,
            one.lower.dense()[0] / lp.column,
            one.upper.dense()[0] / lp.column,
            one.matrix.with_values(one.matrix.data.dense()[0] * lp.entry_scale),
            lp.row * (one.rhs.dense() - one.coupling.apply(plan[None]))[0],
        )

    def load(self, highs: Any) -> None:
        load_lp(highs, self.cost, self.lower, self.upper, self.matrix, self.rhs, self.rhs)

    def support(self, ray: Floats) -> float:
        """The most that ⟨ray, W x̄⟩ can be within the bounds. Rounding does not count against an infinite one."""
        slope = ray @ self.matrix
        edge = np.where(slope > 0, self.upper, self.lower)
        noise = np.abs(slope) <= 1e-8 * np.abs(ray).max(initial=0.0)
        return float(slope @ np.where(noise & np.isinf(edge), 0.0, edge))


class ByHighs:
    """One thread's HiGHS. With `remembers`, a scenario starts from its own last basis."""

    def __init__(self, remembers: bool) -> None:
        self.remembers, self.work = remembers, 0.0
        self.highs: Any = None
        self.bases: dict[tuple[int, int], Any] = {}
        self.last: dict[int, Any] = {}  # of each group

    def solve(self, lp: ScenarioLp, group: int, number: int) -> Solved:
        from highspy import HighsModelStatus

        highs = self.highs = self.highs or quiet_highs(presolve="off", **TOLERANCES)
        lp.load(highs)
        if basis := self.bases.get((group, number)) or self.last.get(group):
            highs.setBasis(basis)
        highs.run()
        self.work += SCENARIO_CALL + SCENARIO_PIVOT * len(lp.rhs) * (
            10 + highs.getInfo().simplex_iteration_count
        )
        if highs.getModelStatus() != HighsModelStatus.kOptimal:
            return self._infeasible(lp)
        if self.remembers:
            self.bases[group, number] = self.last[group] = highs.getBasis()
        found = highs.getSolution()
        x = np.clip(found.col_value, lp.lower, lp.upper)
        return Solved(float(lp.cost @ x), x, np.array(found.row_dual))

    def _infeasible(self, lp: ScenarioLp) -> Solved:
        """The multipliers of the least total violation are a ray."""
        (m, n), unit = lp.matrix.shape, sp.eye_array(len(lp.rhs))
        lower, upper = np.append(lp.lower, np.zeros(2 * m)), np.append(lp.upper, np.full(2 * m, np.inf))
        cost = np.append(np.zeros(n), np.ones(2 * m))
        ScenarioLp(cost, lower, upper, sp.hstack([lp.matrix, unit, -unit]), lp.rhs).load(self.highs)
        self.highs.run()
        found = self.highs.getSolution()
        ray = np.array(found.row_dual)
        if not found.dual_valid or not (depth := ray @ lp.rhs - lp.support(ray)) > 0:
            raise NoRecourse
        return Solved(-np.inf, np.array(found.col_value[:n]), ray, depth / float(np.linalg.norm(ray)))
