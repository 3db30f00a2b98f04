"""The integer recourse of all scenarios at one plan: by the compiled search, and by HiGHS where that is slow."""

import math
from functools import partial
from typing import Any

import numpy as np

from dba_cli.formats.highs import load_lp, quiet_highs, watch_highs
from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, Varying
from dba_cli.solver.engines.benders.by_highs import NoRecourse, Scenario
from dba_cli.solver.engines.benders.oracle import Oracle, Recourse, Stopped
from dba_cli.solver.engines.benders.pieces import Loaded, ScenarioSet
from dba_cli.solver.kernels.cache import Call

NODES = 5_000  # of one scenario, before HiGHS gets it
ROUGH_GAP, ROUGH_NODES = 0.02, 200  # where any good solution will do
ROUNDS = 8
DEPTH = 500
PIECE = 16  # scenarios between two looks at the limits


def objective_step(group: Stage) -> float:
    """At whole plans, the costs of the best solutions for any two choices of the integers differ by multiples of this.

    A continuous column may have a cost if it only makes up the whole shortfall of one row. Otherwise the step is 0.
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


class Evaluation:
    """Of one plan. It is made in rounds, so that it can stop once the plan is known to lose."""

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
        self.whole = [np.isin(np.arange(group.n), group.integers) for group in groups]
        self.steps = [objective_step(group) for group in groups]
        self.pieces = [
            (g, which := slice(start, start + step), self._loaded(g, which))
            for g, group in enumerate(groups)
            for step in [max(1, min(PIECE, group.count // (ROUNDS * self.model.team.size)))]
            for start in range(0, group.count, step)
        ]
        self.gains = [[np.ones((4, group.n)) for group in groups] for _ in recourse.workers]
        self.together = Oracle(recourse, ScenarioSet.of(groups), 1).together

    def _loaded(self, g: int, which: slice) -> Loaded:
        stage, none = self.model.problem.groups[g].scenarios(which), np.zeros(0, np.int64)
        return Loaded(stage, self.recourse.blocks[g].scenarios(stage, none, none))

    def start(self, plan: Floats, relaxed: float, gap: float | None) -> Evaluation:
        """Without a gap, it is rough."""
        return Evaluation(plan, relaxed, [(group.count, group.n) for group in self.model.problem.groups], gap)

    def advance(self, evaluation: Evaluation, cutoff: float) -> None:
        """Until it is complete, or the recourse is known to cost `cutoff` or more."""
        team, count = self.model.team, len(self.pieces)
        while not evaluation.complete and evaluation.lower < cutoff:
            # Each round takes more than the last, since a plan that loses usually shows it early.
            start, stop = (-(-count * k * k // ROUNDS**2) for k in (evaluation.rounds, evaluation.rounds + 1))
            pieces = self.pieces[start:stop]

            def share(k: int, pieces: list[Any] = pieces) -> Floats:
                return sum(
                    (self._excess(k, evaluation, *piece) for piece in pieces[k :: team.size]), np.zeros(3)
                )

            sums = np.sum(self.together(partial(team.map, share, range(team.size))), axis=0)
            lower, upper, by_highs = self.model.comm.sum(sums)
            evaluation.lower, evaluation.upper = evaluation.lower + lower, evaluation.upper + upper
            evaluation.rounds, self.by_highs = evaluation.rounds + 1, self.by_highs + int(by_highs)

    def _excess(self, k: int, evaluation: Evaluation, g: int, which: slice, loaded: Loaded) -> Floats:
        """Over the LPs: of the bounds and of the solutions. Then the number of scenarios that went to HiGHS."""
        block, (stage, data), plan, x = (
            self.recourse.blocks[g],
            loaded,
            evaluation.plan,
            evaluation.x[g][which],
        )
        out, left = np.zeros((stage.count, 3)), np.arange(stage.count + 1) - 1
        nodes, gap = (ROUGH_NODES, ROUGH_GAP) if evaluation.gap is None else (NODES, evaluation.gap)
        if block.compiled:
            left[0], lp = (
                0,
                (block.matrix, self.recourse.workers[k].basis(g), data, block.owner, plan, block.shift(plan)),
            )
            limits = nodes, gap, self.steps[g] / block.objective
            tree = self.whole[g] / block.column, self.gains[k][g], np.zeros((DEPTH + stage.n, 7)), *limits
            Call("branching.solve", (*lp, *tree, out, left, x)).take()
            left = left[: left[0] + 1]
            out[left[1:], 1] = out[left[1:], 0]
            if evaluation.gap is None:
                left = np.append(0, left[1:][np.isinf(out[left[1:], 2])])
        for s in left[1:].tolist():
            out[s], x[s] = self._by_highs(Scenario.of(block, stage, s, plan), g, gap)
        x *= block.column
        x[:, stage.integers] = x[:, stage.integers].round()
        if self.recourse.stopped():
            raise Stopped
        if np.isinf(out[:, 2]).any():
            return np.array([math.inf, math.inf, len(left) - 1])
        return np.append(block.objective * stage.probability @ (out[:, 1:] - out[:, :1]), len(left) - 1)

    def _by_highs(self, lp: Scenario, g: int, gap: float) -> tuple[Floats, Floats]:
        from highspy import HighsModelStatus

        unit = np.where(
            self.whole[g], self.recourse.blocks[g].column, 1.0
        )  # integers must be in the user's units
        cost, highs = (
            lp.cost / unit,
            quiet_highs(mip_rel_gap=gap, mip_abs_gap=1e-9, mip_feasibility_tolerance=1e-7),
        )
        watch_highs(highs, self.recourse.stopped)
        lower, upper = (np.where(self.whole[g], (end * unit).round(), end) for end in (lp.lower, lp.upper))
        values = []
        for integers in (None, np.flatnonzero(self.whole[g])):
            load_lp(highs, cost, lower, upper, lp.matrix / unit, lp.rhs, lp.rhs, integers)
            highs.run()
            values.append(highs.getObjectiveValue())
        if (status := highs.getModelStatus()) == HighsModelStatus.kInfeasible:
            return np.full(3, np.inf), 0 * cost
        if status != HighsModelStatus.kOptimal:
            raise Stopped if self.recourse.stopped() else NoRecourse
        bound = highs.getInfo().mip_dual_bound if self.whole[g].any() else values[1]
        return np.array([values[0], bound, values[1]]), np.array(highs.getSolution().col_value) / unit
