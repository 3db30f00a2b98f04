"""The extensive form in HiGHS or SCIP. It goes in scaled, and nothing that comes back is believed unchecked."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.extensive import extensive_form
from dba_cli.formats.mip import Mip, MipEnd, MipRequest, MipStatus
from dba_cli.formats.mip_process import solve_by_highs
from dba_cli.formats.problem import Point, zero_point
from dba_cli.formats.scip import solve_by_scip
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.integer.columns import priced_point, unit_for
from dba_cli.solver.engines.integer.monitor import IntegerMonitor

GAP_SHARE = 0.9  # of the gap that is wanted; the rest is room for rounding the solution
TOLERANCE, TIGHT_TOLERANCE = 1e-6, 1e-9  # the second once a solution has leaned on the first


@dataclass(frozen=True)
class ExtensiveForm:
    solver: str  # "HiGHS" or "SCIP"
    name = "extensive-form"

    def run(self, monitor: IntegerMonitor) -> Iterator[Outcome]:
        monitor.log.begin(self.name)
        monitor.log.credit(self.solver, "the extensive form")
        form = ScaledForm(monitor, self.solver)
        status = MipStatus.PERHAPS_UNBOUNDED if monitor.ray else form.search(form.mip)
        if status is not MipStatus.OPTIMAL and not (monitor.ray or monitor.at_limit() or monitor.closed):
            yield Outcome.STALLED  # the relaxation may have a certificate
            monitor.log.begin(self.name)
        if status is MipStatus.PERHAPS_UNBOUNDED and not monitor.point:
            form.search(form.mip._replace(c=0 * form.mip.c, Q=None), any_plan=True)
        if form.mip.Q is None:
            add_prices(monitor)
        yield Outcome.FINISHED if monitor.over() else Outcome.HAND_OVER


def add_prices(monitor: IntegerMonitor) -> None:
    """A MIP solver gives no multipliers, so an optimum gets those of the LPs at its integers."""
    if monitor.point and monitor.closed:
        priced = priced_point(monitor.model, [part.x for part in monitor.point()])
        monitor.point = lambda: priced


class ScaledForm:
    """The user's x is `column` times the solver's, and the user's objective `unit` times the solver's."""

    def __init__(self, monitor: IntegerMonitor, solver: str) -> None:
        self.monitor, problem, sizes = monitor, monitor.problem, monitor.sizes
        self.solver = solve_by_highs if solver == "HiGHS" else solve_by_scip
        form, stages = extensive_form(problem, inequalities=True), problem.stages
        self.kept = [as_inequalities(stage).kept for stage in stages]
        self.column = column = unit_for(
            np.concatenate(
                [np.tile(own[kept], s.count) for s, own, kept in zip(stages, sizes.columns, self.kept)]
            )
        )
        row = 1 / unit_for(np.concatenate([np.tile(own, s.count) for s, own in zip(stages, sizes.rows)]))
        C, c = sp.diags_array(column), form.c * column
        Q = sp.csr_array(C @ form.Q @ C)
        paid = np.abs(c) + Q.diagonal()
        self.unit = unit = float(unit_for(np.exp(np.log(paid[paid > 0]).mean()))) if paid.any() else 1.0
        self.mip = Mip(
            c / unit, form.lower / column, form.upper / column, sp.csr_array(sp.diags_array(row) @ form.A @ C),
            form.row_lower * row, form.row_upper * row, form.integers, Q / unit if Q.count_nonzero() else None,
            problem.sense * problem.constant / unit,  # so that the solver's relative gap is ours
        )  # fmt: skip

    def point(self, scaled: Floats) -> Point:
        point, x, start = zero_point(self.monitor.problem), scaled * self.column, 0
        for part, kept in zip(point, self.kept):
            part.x[:, kept] = x[start : start + len(part.x) * len(kept)].reshape(len(part.x), len(kept))
            start += len(part.x) * len(kept)
        return point

    def _solve(self, mip: Mip, tolerance: float, elsewhere: float | None) -> MipEnd:
        """`elsewhere` bounds the rest of the problem. Without it, this solve says nothing of the bound."""
        monitor, nodes = self.monitor, self.monitor.nodes

        def bounded(bound: float, count: int) -> None:
            monitor.nodes = max(monitor.nodes, nodes + count)
            if elsewhere is not None and math.isfinite(bound):
                monitor.bound(min(self.in_users_units(bound), elsewhere))

        def found(x: Floats) -> None:
            monitor.offer(self.point(x))

        return self.solver(mip, self.request(mip, tolerance)._replace(found=found, bounded=bounded))

    def request(self, mip: Mip, tolerance: float) -> MipRequest:
        monitor, guess, gap = self.monitor, None, GAP_SHARE * self.monitor.wanted
        if monitor.point and mip is self.mip:
            parts = [part.x[:, kept].ravel() for part, kept in zip(monitor.point(), self.kept)]
            guess = np.concatenate(parts) / self.column
        return MipRequest(
            gap,
            gap * monitor.least_size / self.unit,
            tolerance,
            monitor.log.seconds_left,
            monitor.over,
            guess=guess,
        )

    def in_users_units(self, bound: float) -> float:
        return (bound - self.mip.offset) * self.unit

    def search(self, root: Mip, any_plan: bool = False) -> MipStatus:
        """Solve it, and branch on any column that is an integer only within the solver's tolerance.

        Times a big-M, that tolerance can buy a lot. So such a solution may break a row once it is rounded.
        """
        monitor, waiting, closed = self.monitor, [(-math.inf, root)], math.inf
        while waiting and not monitor.over() and not (any_plan and monitor.point):
            _, mip = waiting.pop()
            elsewhere = min([closed, *(bound for bound, _ in waiting)])
            end = self._solve(
                mip, TOLERANCE if mip is root else TIGHT_TOLERANCE, None if any_plan else elsewhere
            )
            if end.status is MipStatus.INFEASIBLE:
                continue
            if end.x is None:
                return end.status
            x, at, bound = end.x, mip.integers, self.in_users_units(end.bound)
            if not monitor.offer(self.point(x)):  # the other columns may still make up for the rounding
                repair = self._solve(_within(mip, at, x[at].round(), x[at].round()), TIGHT_TOLERANCE, None)
                if repair.x is not None:
                    monitor.offer(self.point(repair.x))
            leak = (
                np.abs(x[at] - x[at].round()) * abs(mip.A).max(axis=0).toarray().ravel()[at]
                if mip.A.shape[0]
                else 0 * at
            )
            leak = np.where(mip.lower[at] < mip.upper[at], leak, 0.0)
            if bound >= monitor.upper - monitor.wanted * monitor.size(monitor.upper) or not leak.any():
                closed = min(closed, bound)
                continue
            j = at[leak.argmax()]
            for low, high in (
                (mip.lower[j], round(x[j]) - 1),
                (round(x[j]) + 1, mip.upper[j]),
                (round(x[j]),) * 2,
            ):
                waiting += [(bound, _within(mip, j, low, high))] if low <= high else []
        if not waiting and (closed == math.inf or not any_plan) and not monitor.limit:
            monitor.bound(closed)
        return MipStatus.INFEASIBLE if monitor.lower == math.inf else MipStatus.OPTIMAL


def _within(mip: Mip, columns: object, low: Floats | float, high: Floats | float) -> Mip:
    lower, upper = mip.lower.copy(), mip.upper.copy()
    lower[columns], upper[columns] = low, high  # type: ignore[call-overload]
    return mip._replace(lower=lower, upper=upper)
