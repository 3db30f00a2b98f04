"""Cuts from the recourse oracle, and for integer recourse those of Laporte and Louveaux (Angulo, Ahmed and Dey)."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import with_slacks
from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.benders.engine import point_at
from dba_cli.solver.engines.benders.method import LShaped, State
from dba_cli.solver.engines.benders.oracle import FeasibilityCut, Pass, Recourse, Stopped
from dba_cli.solver.integer.costs import Cuts
from dba_cli.solver.integer.fixing import binaries, with_whole_values
from dba_cli.solver.integer.lifting import Lifting
from dba_cli.solver.integer.scenario_mips import Evaluation, ScenarioMips
from dba_cli.solver.integer.search import Search
from dba_cli.solver.model.model import Model

CUT_DEPTH, ROUNDS, ROOT_ROUNDS = 6, 1, 10  # for cuts at fractional plans
CLUSTERS = 16  # every node of the tree pays for their cuts
RELAXED_GAP = 1e-4
THRESHOLDS = (0.5, 0.25, 1e-6)  # from which a fraction is rounded up


class ScenarioCosts:
    def __init__(self, search: Search, model: Model, centre: Floats) -> None:
        """Solves the relaxation again from its optimum, for the cuts that prove it."""

        def report(state: State) -> None:
            search.log.tick()
            if search.over():
                raise Stopped

        self.search, self.model, self.first = search, model, model.problem.first
        self.recourse = Recourse(model, search.log.cut_short)
        self.method = LShaped(self.recourse, centre, True, report)
        self.oracle, _ = next(self.method.optima(RELAXED_GAP, min(CLUSTERS, self.method.count)))
        self.oracle.keeps, self.clusters, self.linking = False, self.oracle.clusters, model.scaled.linking
        binary = binaries(self.first)
        liftings = (Lifting(block, binary, self.clusters) for block in self.recourse.blocks)
        self.oracle.lifts = {g: lifting for g, lifting in enumerate(liftings) if len(lifting.rows)}
        self.passes: dict[bytes, Pass] = {}  # at whole plans, by their linking columns
        self.evaluations: dict[bytes, Evaluation] = {}
        integer = any(len(group.integers) for group in model.problem.groups)
        self.mips = ScenarioMips(self.recourse) if integer else None
        self.dear, self.tried = integer, set[bytes]()

    def _cuts(self, listed: list[tuple[Pass, int] | FeasibilityCut]) -> Cuts:
        rows = [
            (cut.normal, -1, cut.level)
            if isinstance(cut, FeasibilityCut)
            else (-(slope := cut[0].slope[cut[1]]), cut[1], cut[0].value[cut[1]] - slope @ cut[0].plan)
            for cut in listed
        ]
        normals, clusters, levels = map(np.array, zip(*rows))
        return Cuts.of(normals, clusters, levels, self.clusters)

    def _of(self, found: Pass) -> Cuts:
        return self._cuts(
            [*found.infeasible, *((found, c) for c in np.flatnonzero(np.isfinite(found.value)).tolist())]
        )

    def starting_cuts(self, centre: Floats) -> list[Cuts]:
        return [self._cuts(self.method.master.cuts)]

    def separates(self, depth: int, rounds: int) -> bool:
        return depth <= CUT_DEPTH and rounds < (ROUNDS if depth else ROOT_ROUNDS)

    def cuts(self, plan: Floats) -> Cuts:
        self.search.log.tick()
        return self._of(self.oracle(plan))

    def _key(self, plan: Floats) -> bytes:
        return bytes((plan[self.linking] + 0.0).tobytes())

    def _pass(self, plan: Floats) -> Pass:
        if (key := self._key(plan)) not in self.passes:
            self.search.log.tick()
            self.passes[key] = self.oracle(plan)
        return self.passes[key]

    def _relaxed_value(self, plan: Floats) -> float:
        found = self._pass(plan)
        return math.inf if found.infeasible else float(self.first.cost.base @ plan + found.value.sum())

    def at_whole_plan(self, plan: Floats) -> Iterator[Cuts]:
        found, plan = self._pass(plan), with_slacks(self.first, plan)
        if self.mips is None:
            self.search.improve(self._relaxed_value(plan), partial(point_at, self.model, plan))
        yield self._of(found)
        if self.mips is None or found.infeasible:
            return
        if (key := self._key(plan)) not in self.evaluations:
            self.evaluations[key] = self.mips.start(plan, found.value.sum(), self.search.wanted / 20)
        self._evaluate(self.mips, plan, self.evaluations[key])
        yield self._integer_cut(found, self.evaluations[key].lower)

    def _evaluate(self, mips: ScenarioMips, plan: Floats, known: Evaluation) -> None:
        own = float(self.first.cost.base @ plan)
        mips.advance(known, self.search.upper - own)
        if known.complete:
            self.search.improve(own + known.upper, partial(self._point, plan, known.x))

    def _integer_cut(self, found: Pass, value: float) -> Cuts:
        """The LPs' cut, raised to `value` at its own plan only. An infinite value forbids that plan."""
        chosen, distance = found.plan[self.linking], np.zeros(self.first.n)
        distance[self.linking] = 1 - 2 * chosen  # ⟨distance, x⟩ + Σ chosen counts the columns that differ
        if value == math.inf:
            return Cuts.of(distance[None], np.array([-1]), np.array([1 - chosen.sum()]), self.clusters)
        slope, rise = found.slope.sum(axis=0), max(value - found.value.sum(), 0.0)
        level = found.value.sum() - slope @ found.plan + rise * (1 - chosen.sum())
        return Cuts(
            (rise * distance - slope)[None], sp.csr_array(np.ones((1, self.clusters))), np.array([level])
        )

    def try_rounding(self, plan: Floats) -> None:
        """With integer recourse, the most promising one gets rough solutions of its MIPs."""
        at = self.first.integers
        values = {(whole := np.ceil(plan[at] - threshold) + 0.0).tobytes(): whole for threshold in THRESHOLDS}
        plans = [
            own for whole in values.values() if (own := self.method.master.completed(at, whole)) is not None
        ]
        if (
            not plans
            or not self._relaxed_value(best := min(plans, key=self._relaxed_value)) < self.search.upper
        ):
            return
        if self.mips is None:
            next(self.at_whole_plan(best))
        elif (key := self._key(best)) not in self.tried:
            self.tried.add(key)
            best = with_slacks(self.first, best)
            self._evaluate(self.mips, best, self.mips.start(best, self._pass(best).value.sum(), None))

    def _point(self, plan: Floats, recourse: list[Floats]) -> Point:
        """Its multipliers are those of the LPs that are left once the integers are fixed."""
        fixed = copy(self.model)
        fixed.problem = with_whole_values(self.model.problem, recourse)
        first, *parts = point_at(fixed, plan)
        return [first, *(replace(part, x=x) for part, x in zip(parts, recourse))]
