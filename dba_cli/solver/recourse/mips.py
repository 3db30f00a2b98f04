"""The integer recourse of all scenarios at one plan: by the compiled search, and by HiGHS where that is slow."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.mip import Mip, MipRequest, MipStatus
from dba_cli.formats.mip_process import solve_by_highs
from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, Varying
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.recourse.by_highs import NoRecourse, ScenarioLp
from dba_cli.solver.recourse.pieces import Loaded
from dba_cli.solver.recourse.workers import Recourse, Stopped

NODES = 5_000  # of one scenario, before HiGHS gets it
ROUGH_GAP, ROUGH_NODES = 0.02, 200  # where any good solution will do
ROUNDS = 8
DEPTH = 500
PIECE = 16  # scenarios between two looks at the limits


def objective_step(group: Stage) -> float:
    """At integer plans, the best costs for any two choices of the integers differ by multiples of this.

    A continuous column may have a cost if it only makes up the integer shortfall of one row. Otherwise the step is 0.
    """
    W, B, real = group.matrix, group.coupling, ~np.isin(np.arange(group.n), group.integers)
    paid = real & (group.cost.magnitude() > 0)
    rows = W.rows[paid[W.columns]]
    within = np.isin(W.rows, rows)
    fillers = np.flatnonzero(within & real[W.columns])
    columns = np.union1d(W.columns[fillers], np.flatnonzero(paid))

    def numbers(vector: Varying, at: Ints | None = None) -> Floats:
        own = vector if at is None else vector.take(at)
        return np.append(own.base[own.slot < 0], own.values)

    costs = numbers(group.cost)
    data = np.concatenate([
        costs, numbers(W.data, np.flatnonzero(within)), numbers(B.data, np.flatnonzero(np.isin(B.rows, rows))),
        numbers(group.rhs, rows), numbers(group.lower, columns), numbers(group.upper, columns),
    ])  # fmt: skip
    alone = np.isin(W.columns, columns).sum() == len(np.unique(W.columns[fillers]))
    if not alone or (np.abs(numbers(W.data, fillers)) != 1).any() or (data != data.round()).any():
        return 0.0
    return float(np.gcd.reduce(costs.astype(np.int64))) if np.abs(costs).max(initial=0.0) < 1e9 else 0.0


class MipEvaluation:
    """The MIPs at one plan. They are solved in rounds, which can stop once the plan is known to lose."""

    def __init__(self, plan: Floats, relaxed: float, sizes: list[tuple[int, int]], gap: float | None) -> None:
        self.plan, self.lower, self.upper, self.rounds = plan, relaxed, relaxed, 0
        self.x, self.gap = [np.zeros(size) for size in sizes], gap

    @property
    def complete(self) -> bool:
        return self.rounds == ROUNDS or self.lower == math.inf


class ScenarioMips:
    def __init__(self, recourse: Recourse) -> None:
        self.recourse, self.model, self.by_highs = recourse, recourse.model, 0
        groups = self.model.problem.groups
        self.integer = [np.isin(np.arange(group.n), group.integers) for group in groups]
        self.steps = [objective_step(group) for group in groups]
        self.pieces = [
            (g, which := slice(start, start + step), self._loaded(g, which))
            for g, group in enumerate(groups)
            for step in [max(1, min(PIECE, group.count // (ROUNDS * self.model.team.size)))]
            for start in range(0, group.count, step)
        ]
        self.gains = [[np.ones((4, group.n)) for group in groups] for _ in recourse.workers]

    def _loaded(self, g: int, which: slice) -> Loaded:
        stage, none = self.model.problem.groups[g].scenarios(which), np.zeros(0, np.int64)
        return Loaded(stage, self.recourse.lps[g].random_data(stage, none, none))

    def start(self, plan: Floats, relaxed: float, gap: float | None) -> MipEvaluation:
        """Begin the evaluation of a plan whose LPs cost `relaxed`. Without a gap, any good solutions will do."""
        return MipEvaluation(
            plan, relaxed, [(group.count, group.n) for group in self.model.problem.groups], gap
        )

    def advance(self, evaluation: MipEvaluation, cutoff: float) -> None:
        """Solve MIPs until all are done, or the recourse is known to cost `cutoff` or more."""
        team, count = self.model.team, len(self.pieces)
        while not evaluation.complete and evaluation.lower < cutoff:
            # Each round takes more than the last, since a plan that loses usually shows it early.
            start, stop = (-(-count * k * k // ROUNDS**2) for k in (evaluation.rounds, evaluation.rounds + 1))
            pieces = self.pieces[start:stop]

            def share(k: int, pieces: list = pieces) -> Floats:
                return sum(
                    (self._excess(k, evaluation, *piece) for piece in pieces[k :: team.size]), np.zeros(3)
                )

            sums = np.sum(self.recourse.together(partial(team.map, share, range(team.size))), axis=0)
            lower, upper, by_highs = self.model.comm.sum(sums)
            evaluation.lower, evaluation.upper = evaluation.lower + lower, evaluation.upper + upper
            evaluation.rounds, self.by_highs = evaluation.rounds + 1, self.by_highs + int(by_highs)

    def _excess(self, k: int, evaluation: MipEvaluation, g: int, which: slice, loaded: Loaded) -> Floats:
        """Find what the MIPs' bounds and their solutions cost beyond the LPs, and how many of them HiGHS solved."""
        lp, (stage, data), plan, x = self.recourse.lps[g], loaded, evaluation.plan, evaluation.x[g][which]
        out, unsettled = np.zeros((stage.count, 3)), np.arange(stage.count)
        nodes, gap = (ROUGH_NODES, ROUGH_GAP) if evaluation.gap is None else (NODES, evaluation.gap)
        if lp.compiled:
            simplex = lp.matrix, self.recourse.workers[k].basis(g), data, lp.owner, plan, lp.shift(plan)
            tree = self.integer[g] / lp.column, self.gains[k][g], np.zeros((DEPTH + stage.n, 7))
            listed = np.zeros(stage.count + 1, np.int64)
            Call(
                "branching.solve", (*simplex, *tree, nodes, gap, self.steps[g] / lp.objective, out, listed, x)
            ).take()
            unsettled = listed[1 : 1 + listed[0]]
            out[unsettled, 1] = out[unsettled, 0]
            if evaluation.gap is None:
                unsettled = unsettled[np.isinf(out[unsettled, 2])]
        for s in unsettled.tolist():
            out[s], x[s] = self._by_highs(ScenarioLp.of(lp, stage, s, plan), g, gap)
        x *= lp.column
        x[:, stage.integers] = x[:, stage.integers].round()
        if self.recourse.stopped():
            raise Stopped
        if np.isinf(out[:, 2]).any():
            return np.array([math.inf, math.inf, len(unsettled)])
        return np.append(lp.objective * stage.probability @ (out[:, 1:] - out[:, :1]), len(unsettled))

    def _by_highs(self, scenario: ScenarioLp, g: int, gap: float) -> tuple[Floats, Floats]:
        """The value of a scenario's LP, a bound on its MIP and the value of its solution; and that solution."""
        integer = self.integer[g]
        unit = np.where(integer, self.recourse.lps[g].column, 1.0)  # integers must be in the user's units
        lower, upper = (
            np.where(integer, (end * unit).round(), end) for end in (scenario.lower, scenario.upper)
        )
        cost, rows = scenario.cost / unit, (sp.csr_array(scenario.matrix / unit), scenario.rhs, scenario.rhs)
        request = MipRequest(gap, 1e-9, 1e-7, math.inf, self.recourse.stopped)
        relaxed, end = (
            solve_by_highs(Mip(cost, lower, upper, *rows, np.flatnonzero(marks)), request)
            for marks in (np.zeros_like(integer), integer)
        )
        if end.status is MipStatus.INFEASIBLE:
            return np.full(3, np.inf), 0 * cost
        if end.x is None or relaxed.x is None:
            raise Stopped if self.recourse.stopped() else NoRecourse
        return np.array([relaxed.bound, end.bound, cost @ end.x]), end.x / unit
