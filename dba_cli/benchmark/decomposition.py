"""Decomposition peers: a straightforward L-shaped method on HiGHS, and SCIP's Benders. Neither uses dba's solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.highs import load_lp, quiet_highs
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.scip import add_columns, add_rows, quiet_scip
from dba_cli.formats.varying import Floats, Ints

Timed = Callable[[], float | None]
CLUSTERS, FIRST_SAMPLE, GROWTH = 512, 32, 16
PENALTY = 1e3  # times the largest cost, for missing a row; the objective is checked afterwards
NO_BOX = 1e7


def takes(problem: Problem) -> bool:
    return len(problem.groups) == 1 and not any(stage.cones or stage.has_theta for stage in problem.stages)


class _Scenarios:
    """One LP with elastic rows, changed from scenario to scenario and hot-started."""

    def __init__(self, group: Stage) -> None:
        self.kept, self.W, low, high = as_inequalities(group)
        self.B, self.low, self.high = group.coupling, low.dense(), high.dense()
        self.cost, self.lower, self.upper = (
            v.take(self.kept) for v in (group.cost, group.lower, group.upper)
        )
        self.rows = np.unique([*low.index, *high.index, *self.B.rows[self.B.data.index]]).astype(np.int32)
        self.bounded = np.union1d(self.lower.index, self.upper.index)
        self.bounds = [bound.take(self.bounded).dense() for bound in (self.lower, self.upper)]
        unit = sp.eye_array(group.m)
        ones = np.ones(2 * group.m)
        self.highs = quiet_highs(presolve="off", threads=1)
        load_lp(
            self.highs,
            np.append(self.cost.base, PENALTY * (1 + self.cost.magnitude().max(initial=0.0)) * ones),
            np.append(self.lower.base, 0 * ones),
            np.append(self.upper.base, np.inf * ones),
            sp.hstack([self.W.with_values(self.W.data.base), unit, -unit]),
            self.low[0],
            self.high[0],
        )

    def cuts(self, x: Floats, which: Ints, weights: Floats, clusters: int) -> tuple[Floats, Floats]:
        highs, rows, W, B = self.highs, self.rows, self.W, self.B.scenarios(which)
        used = np.broadcast_to(B.apply(x[None]), (len(which), B.shape[0]))
        highs.changeRowsBounds(
            B.shape[0], np.arange(B.shape[0]), self.low[0] - used[0], self.high[0] - used[0]
        )
        low, high = (end[which[:, None], rows] - used[:, rows] for end in (self.low, self.high))
        places = list(zip(W.rows[W.data.index].tolist(), W.columns[W.data.index].tolist()))
        costs, values, duals = self.cost.index.astype(np.int32), np.empty(len(which)), np.empty(used.shape)
        for k, s in enumerate(which.tolist()):
            for place, value in zip(places, W.data.values[s].tolist()) if places else ():
                highs.changeCoeff(*place, value)
            if len(costs):
                highs.changeColsCost(len(costs), costs, self.cost.values[s])
            if len(self.bounded):
                highs.changeColsBounds(len(self.bounded), self.bounded, *(bound[s] for bound in self.bounds))
            highs.changeRowsBounds(len(rows), rows, low[k], high[k])
            highs.run()
            values[k], duals[k] = highs.getObjectiveValue(), highs.getSolution().row_dual
        starts = -(-np.arange(clusters) * len(which) // clusters)
        slopes = -B.transposed.apply(duals) * weights[:, None]
        return np.add.reduceat(values * weights, starts), np.add.reduceat(slopes, starts)


class _LShaped:
    def __init__(self, problem: Problem) -> None:
        self.first = problem.first
        self.group = problem.groups[0]
        self.scenarios = _Scenarios(problem.groups[0])
        self.kept, A, self.low, self.high = as_inequalities(self.first)
        self.A = A.common
        self.c, self.lower, self.upper = (
            v.base[self.kept] for v in (self.first.cost, self.first.lower, self.first.upper)
        )

    def solve(self, gap: float) -> float | None:
        """From the plan for one scenario, through samples that grow."""
        own, p, size, rng = self.scenarios, self.group.probability, FIRST_SAMPLE, np.random.default_rng(0)
        s, highs = len(p) // 2, quiet_highs(presolve="off", threads=1)
        B, W = (
            matrix.with_values(matrix.data.scenarios(slice(s, s + 1)).dense()[0]) for matrix in (own.B, own.W)
        )
        cost, lower, upper = (
            np.append(a, b.scenarios(slice(s, s + 1)).dense())
            for a, b in zip((self.c, self.lower, self.upper), (own.cost, own.lower, own.upper))
        )
        A = sp.block_array([[self.A, None], [B[:, self.kept], W]])
        low, high = np.append(self.low.base, own.low[s]), np.append(self.high.base, own.high[s])
        load_lp(highs, cost, lower, upper, A, low, high)
        highs.run()
        x = np.array(highs.getSolution().col_value[: len(self.c)])
        radius = 0.1 * (1 + np.abs(x).max(initial=0.0))
        while 4 * size < len(p):
            which = np.sort(rng.choice(len(p), size, p=p / p.sum()))
            x, _, radius = self._minimise(which, np.full(size, p.sum() / size), x, radius, gap)
            size, radius = GROWTH * size, min(radius, 0.005 * (1 + np.abs(x).max(initial=0.0)))
        return self._minimise(np.arange(len(p)), p, x, radius, gap)[1]

    def _minimise(
        self, which: Ints, weights: Floats, x: Floats, radius: float, gap: float
    ) -> tuple[Floats, float | None, float]:
        count, n, master = min(CLUSTERS, len(which)), len(x), quiet_highs(presolve="off", threads=1)
        free, A = np.full(count, np.inf), sp.hstack([self.A, sp.csr_array((self.first.m, count))])
        columns = np.append(self.c, np.ones(count)), np.append(self.lower, -free), np.append(self.upper, free)
        load_lp(master, *columns, A, self.low.base, self.high.base)

        def lowest(reach: float) -> tuple[Floats, float]:
            box = np.maximum(self.lower, centre - reach), np.minimum(self.upper, centre + reach)
            master.changeColsBounds(n, np.arange(n), *box)
            master.run()
            return np.array(master.getSolution().col_value[:n]), master.getObjectiveValue()

        centre, best, model, plan = x, np.inf, -np.inf, np.zeros(self.first.n)
        while radius < NO_BOX:
            plan[self.kept] = x
            values, slopes = self.scenarios.cuts(plan, which, weights, count)
            cuts = sp.csr_array(np.hstack([-slopes[:, self.kept], np.eye(count)]))
            value = self.c @ x + values.sum()
            master.addRows(
                count, values - slopes @ plan, free, cuts.nnz, cuts.indptr, cuts.indices, cuts.data
            )
            if value < best:
                far = np.abs(x - centre).max(initial=0.0) > 0.99 * radius
                radius *= 2 if far and best - value > (best - model) / 2 else 1
                centre, best = x, value
            elif value - best > best - model:
                radius *= 0.7
            allowed = gap * (1 + abs(best))
            while radius < NO_BOX and best - (step := lowest(radius))[1] <= allowed:
                if best - lowest(NO_BOX)[1] <= allowed:
                    return centre, float(best), radius
                radius *= 4
            x, model = step
        return centre, None, radius


def l_shaped(problem: Problem, tol: float, gap_tol: float, threads: int) -> Timed:
    method = _LShaped(problem)
    return lambda: method.solve(gap_tol)


def scip_benders(problem: Problem, tol: float, gap_tol: float, threads: int) -> Timed:
    """Set up as SCIP's own reader of SMPS does it."""
    from pyscipopt import SCIP_PARAMSETTING

    def model(stage: Stage, prefix: str, linked: Stage | None = None) -> Any:
        scip, (kept, W, low, high) = quiet_scip(), as_inequalities(stage)
        cost, lower, upper = (v.take(kept).dense()[0] for v in (stage.cost, stage.lower, stage.upper))
        integer = np.isin(kept, stage.integers) & problem.is_integer
        columns = add_columns(
            scip, stage.probability[0] * cost, lower, upper, integer, [f"{prefix}{j}" for j in kept]
        )
        A = W.with_values(W.data.dense()[0])
        if linked:
            B, at = stage.coupling, np.unique(stage.coupling.columns)
            box = linked.lower.base[at], linked.upper.base[at]
            columns += add_columns(scip, np.zeros(len(at)), *box, at < 0, [f"x{j}" for j in at])
            A = sp.hstack([A, B.with_values(B.data.dense()[0])[:, at]])
        add_rows(scip, columns, A, low.dense()[0], high.dense()[0])
        return scip

    master, group = model(problem.first, "x"), problem.groups[0]
    blocks = {s: model(group.scenarios(slice(s, s + 1)), "y", problem.first) for s in range(group.count)}
    master.setPresolve(SCIP_PARAMSETTING.OFF)
    master.setParams(
        {"limits/gap": gap_tol, "misc/allowstrongdualreds": False, "misc/allowweakdualreds": False}
    )
    master.initBendersDefault(blocks)

    def run() -> float | None:
        master.optimize()
        return float(master.getObjVal()) if master.getStatus() in ("optimal", "gaplimit") else None

    return run
