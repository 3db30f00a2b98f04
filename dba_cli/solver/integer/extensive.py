"""The whole problem in a MIP solver: HiGHS if it is linear, and SCIP if it is quadratic."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import as_inequalities, with_slacks
from dba_cli.formats.highs import load_lp, quiet_highs, watch_highs
from dba_cli.formats.problem import Point, Problem, StagePoint, zero_point
from dba_cli.formats.scip import add_columns, add_rows, quiet_scip
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.integer.search import Search
from dba_cli.solver.model.extensive import extensive_form
from dba_cli.solver.result import Status


class ExtensiveForm:
    def __init__(self, search: Search) -> None:
        self.search, self.problem = search, search.problem
        self.form = extensive_form(self.problem, inequalities=True)
        self.kept = [as_inequalities(stage).kept for stage in self.problem.stages]
        self.solver = "SCIP" if self.form.Q.count_nonzero() else "HiGHS"
        self.offset = self.problem.sense * self.problem.constant  # so that the solver's gap is ours

    def run(self, start: Point | None) -> Status | None:
        """The status, if there is no optimum."""
        fits = start and [part.x.shape for part in start] == [(s.count, s.n) for s in self.problem.stages]
        guess = (
            np.concatenate([part.x[:, kept].ravel() for part, kept in zip(start, self.kept)])
            if start and fits
            else None
        )
        return self._scip(guess) if self.solver == "SCIP" else self._highs(guess)

    def _offer(self, x: Floats) -> None:
        form, x = self.form, np.clip(x, self.form.lower, self.form.upper)
        x[form.integers] = x[form.integers].round()
        self.search.improve(
            float(form.c @ x + x @ (form.Q @ x) / 2), partial(_point, self.problem, self.kept, x)
        )

    def _note(self, bound: float, nodes: int) -> None:
        self.search.nodes = max(self.search.nodes, nodes)
        self.search.bound(bound - self.offset)

    def _highs(self, guess: Floats | None) -> Status | None:
        from highspy import HighsModelStatus

        form, gap = self.form, self.search.wanted * 0.99
        highs = quiet_highs(mip_rel_gap=gap, mip_abs_gap=gap)
        load_lp(highs, form.c, form.lower, form.upper, form.A, form.row_lower, form.row_upper, form.integers)
        highs.changeObjectiveOffset(self.offset)
        if guess is not None:
            highs.setSolution(len(guess), np.arange(len(guess)), guess)
        watch_highs(highs, self.search.over, lambda now: self._note(now.mip_dual_bound, now.mip_node_count))
        highs.cbMipImprovingSolution.subscribe(
            lambda event: self._offer(np.array(event.data_out.mip_solution))
        )
        highs.run()
        status = highs.getModelStatus()
        if status in (HighsModelStatus.kUnbounded, HighsModelStatus.kUnboundedOrInfeasible):
            highs = quiet_highs()
            load_lp(
                highs,
                0 * form.c,
                form.lower,
                form.upper,
                form.A,
                form.row_lower,
                form.row_upper,
                form.integers,
            )
            watch_highs(highs, self.search.log.cut_short)
            highs.run()
            if (status := highs.getModelStatus()) == HighsModelStatus.kOptimal:
                return Status.UNBOUNDED
        elif status == HighsModelStatus.kOptimal:
            self._offer(np.array(highs.getSolution().col_value))
            self._note(highs.getInfo().mip_dual_bound, highs.getInfo().mip_node_count)
        return Status.INFEASIBLE if status == HighsModelStatus.kInfeasible else None

    def _scip(self, guess: Floats | None, feasibility_only: bool = False) -> Status | None:
        from pyscipopt import SCIP_EVENTTYPE, quicksum
        from scipy.sparse.csgraph import connected_components

        form, scip, gap = self.form, quiet_scip(), self.search.wanted * 0.9
        whole = np.isin(np.arange(len(form.c)), form.integers)
        columns = add_columns(scip, form.c * (not feasibility_only), form.lower, form.upper, whole)
        add_rows(scip, columns, form.A, form.row_lower, form.row_upper)
        Q, parts = sp.coo_array(form.Q), {}  # type: ignore[var-annotated]
        # A bound for each separable part of Q gives a much tighter relaxation than one for all.
        for part, i, j, value in zip(connected_components(Q)[1][Q.row], Q.row, Q.col, Q.data):
            parts.setdefault(part, []).append((i, j, value / 2))
        start = scip.createSol()
        for terms in () if feasibility_only else parts.values():
            top = scip.addVar(obj=1.0)
            scip.addCons(quicksum(value * columns[i] * columns[j] for i, j, value in terms) <= top)
            if guess is not None:
                scip.setSolVal(start, top, sum(value * guess[i] * guess[j] for i, j, value in terms))
        if guess is not None:
            for column, value in zip(columns, guess):
                scip.setSolVal(start, column, value)
            scip.addSol(start)
        scip.addObjoffset(self.offset)
        scip.setParams(
            {"limits/gap": gap, "limits/absgap": gap, "numerics/feastol": min(max(gap / 1000, 1e-9), 1e-7)}
        )

        def note(_: Any, event: Any) -> None:
            if event is None or event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
                best = scip.getBestSol()
                self._offer(np.array([scip.getSolVal(best, column) for column in columns]))
            if abs(scip.getDualbound()) < scip.infinity():
                self._note(scip.getDualbound(), scip.getNTotalNodes())
            if event is not None and self.search.over():
                scip.interruptSolve()

        if not feasibility_only:
            scip.attachEventHandlerCallback(
                note, [SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPSOLVED]
            )
        scip.optimize()
        if (status := scip.getStatus()) in ("unbounded", "inforunbd") and not feasibility_only:
            return self._scip(None, feasibility_only=True) or Status.UNBOUNDED
        if scip.getNSols() and not feasibility_only:
            note(scip, None)
        return Status.INFEASIBLE if status == "infeasible" else None


def _point(problem: Problem, kept: list[Ints], x: Floats) -> Point:
    """Without multipliers."""
    point, start = zero_point(problem), 0
    for k, (stage, own) in enumerate(zip(problem.stages, kept)):
        point[k].x[:, own] = x[start : (start := start + stage.count * len(own))].reshape(
            stage.count, len(own)
        )
        point[k] = StagePoint(
            with_slacks(stage, point[k].x, point[0].x[0] if k else None), point[k].y, point[k].z
        )
    return point
