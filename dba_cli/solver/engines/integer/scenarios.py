"""Cuts from the recourse oracle, and for integer recourse those of Laporte and Louveaux (Angulo, Ahmed and Dey)."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.benders.method import Iteration, LShaped
from dba_cli.solver.engines.integer.columns import binaries, priced_point
from dba_cli.solver.engines.integer.monitor import IntegerMonitor
from dba_cli.solver.recourse.cuts import ALL_CLUSTERS, FEASIBILITY, Cuts, Evaluation
from dba_cli.solver.recourse.mips import MipEvaluation, ScenarioMips
from dba_cli.solver.recourse.oracle import Oracle, point_at
from dba_cli.solver.recourse.workers import Recourse, Stopped

CUT_DEPTH, ROUNDS, ROOT_ROUNDS = 6, 1, 10  # for cuts at fractional plans
CLUSTERS = 16  # every node of the tree pays for their cuts
RELAXED_GAP = 1e-4
THRESHOLDS = (0.5, 0.25, 1e-12)  # from which a fraction is rounded up; a big-M makes even tiny ones count


class ScenarioCuts:
    def __init__(self, monitor: IntegerMonitor, plan: Floats, near: bool) -> None:
        """The L-shaped method solves the relaxation from this plan, and leaves the cuts that prove its optimum."""
        self.monitor, self.model, self.first = monitor, monitor.model, monitor.problem.first
        self.recourse, self.linking = Recourse(self.model, monitor.log.cut_short), self.model.scaled.linking
        self.clusters, self.relaxed_value = min(CLUSTERS, self.model.scenarios), -math.inf
        method = LShaped(self.recourse, plan, near, self._report)
        for size in [] if near else method.sample_sizes():
            method.approach(size, RELAXED_GAP, self.clusters)
        next(method.optima(RELAXED_GAP, self.clusters))
        monitor.bound(self.relaxed_value)
        self.master, self.centre, self.starting_cuts = method.master, method.centre, method.master.cuts()
        self.oracle = Oracle(self.recourse, self.model.source, self.clusters, binary=binaries(self.first))
        self.has_mips = any(len(group.integers) for group in monitor.problem.groups)
        self.mips = ScenarioMips(self.recourse) if self.has_mips else None
        # At integer plans, by their linking columns:
        self._of_lps: dict[bytes, Evaluation] = {}
        self._of_mips: dict[bytes, MipEvaluation] = {}
        self._tried_roughly: set[bytes] = set()

    def _report(self, now: Iteration) -> None:
        self.relaxed_value = now.lower
        self.monitor.log.tick()
        if self.monitor.over():
            raise Stopped

    def credit(self) -> None:
        counts = {"LPs": self.recourse.by_highs, "MIPs": self.mips.by_highs if self.mips else 0}
        parts = [f", {count:,} scenario {kind}" for kind, count in counts.items() if count]
        self.monitor.log.credit("HiGHS", "the relaxed master problems" + "".join(parts))

    def separates(self, depth: int, rounds: int) -> bool:
        return depth <= CUT_DEPTH and rounds < (ROUNDS if depth else ROOT_ROUNDS)

    def cuts(self, plan: Floats) -> Cuts:
        self.monitor.log.tick()
        return self.oracle.evaluate(plan).cuts

    def _key(self, plan: Floats) -> bytes:
        return bytes((plan[self.linking] + 0.0).tobytes())

    def _evaluate_lps(self, plan: Floats) -> Evaluation:
        if (key := self._key(plan)) not in self._of_lps:
            self.monitor.log.tick()
            self._of_lps[key] = self.oracle.evaluate(plan)
        return self._of_lps[key]

    def _cost_with_lps(self, plan: Floats) -> float:
        return float(self.first.cost.base @ plan) + self._evaluate_lps(plan).cost

    def at_integer_plan(self, plan: Floats) -> Iterator[Cuts]:
        found = self._evaluate_lps(plan)
        if self.mips is None:
            self.monitor.improve(self._cost_with_lps(plan), partial(point_at, self.model, plan))
        yield found.cuts
        if self.mips is None or found.rays:
            return
        if (key := self._key(plan)) not in self._of_mips:
            self._of_mips[key] = self.mips.start(plan, found.cost, self.monitor.wanted / 20)
        self._evaluate_mips(self.mips, plan, self._of_mips[key])
        yield self._integer_cut(found, self._of_mips[key].lower)

    def _evaluate_mips(self, mips: ScenarioMips, plan: Floats, known: MipEvaluation) -> None:
        own = float(self.first.cost.base @ plan)
        mips.advance(known, self.monitor.upper - own)
        if known.complete:
            self.monitor.improve(own + known.upper, partial(priced_point, self.model, [plan[None], *known.x]))

    def _integer_cut(self, found: Evaluation, value: float) -> Cuts:
        """The LPs' cut, raised to `value` at its own plan only. An infinite value forbids that plan."""
        chosen, distance = found.plan[self.linking], np.zeros(self.first.n)
        distance[self.linking] = 1 - 2 * chosen  # ⟨distance, x⟩ + Σ chosen counts the columns that differ
        if value == math.inf:
            return Cuts.one(distance, 1 - chosen.sum(), FEASIBILITY)
        rise, (normals, levels, _) = max(value - found.cost, 0.0), found.cuts
        return Cuts.one(
            rise * distance + normals.sum(axis=0), levels.sum() + rise * (1 - chosen.sum()), ALL_CLUSTERS
        )

    def try_rounding(self, plan: Floats) -> None:
        """With integer recourse, only the most promising rounding gets rough solutions of its MIPs."""
        at = self.first.integers
        values = {(own := np.ceil(plan[at] - threshold) + 0.0).tobytes(): own for threshold in THRESHOLDS}
        completed = [x for own in values.values() if (x := self.master.completed(at, own)) is not None]
        plans = [x for x in map(self.monitor.rounded_plan, completed) if x is not None]
        if (
            not plans
            or not self._cost_with_lps(best := min(plans, key=self._cost_with_lps)) < self.monitor.upper
        ):
            return
        if self.mips is None:
            next(self.at_integer_plan(best))
        elif (key := self._key(best)) not in self._tried_roughly:
            self._tried_roughly.add(key)
            self._evaluate_mips(self.mips, best, self.mips.start(best, self._evaluate_lps(best).cost, None))
