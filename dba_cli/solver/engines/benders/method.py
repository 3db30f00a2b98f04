"""The L-shaped method in a box trust region (Linderoth and Wright), on samples that grow up to all scenarios."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.engines.benders.master import Master, Multipliers, Step
from dba_cli.solver.engines.benders.oracle import FeasibilityCut, Oracle, Pass, Recourse
from dba_cli.solver.engines.benders.pieces import KEPT_NUMBERS, ScenarioSet, picked, sample

LEAST_CLUSTERS, MOST_CLUSTERS = 32, 256  # of scenarios, each with its own cuts
CLUSTER_WORK, LINK_WORK = 1e5, 2e3  # that one adds to an iteration; the second for each linking column
FIRST_SAMPLE, SAMPLE_GROWTH = 32, 16
FIRST_ROOM, ROOM = 4, 8  # the whole is at least this many times a sample; the first saves the most passes
FIRST_RADIUS, NEAR_RADIUS = 0.1, 0.02  # as shares of the plan's size
SHRINK = 0.7
WATCHED = 16  # scenarios that were infeasible lately, and are tried before all the others
FAR = 1e9  # a radius at which the problem seems to have no optimum
FINEST_GAP = 1e-15


class NoOptimum(Exception):
    """The master has none, or cannot get any closer to it."""


class State(NamedTuple):
    """After each iteration."""

    plan: Floats
    upper: float
    model: float  # the least value within the trust region
    whole: bool  # whether these are of all scenarios, and not of a sample
    iterations: int  # on this set of scenarios
    pass_work: float  # that all scenarios would take


class LShaped:
    def __init__(self, recourse: Recourse, plan: Floats, near: bool, report: Callable[[State], None]) -> None:
        self.recourse, self.model, self.report = recourse, recourse.model, report
        self.problem, self.comm = self.model.problem, self.model.comm
        self.all = ScenarioSet.whole(self.problem)
        self.count = int(self.comm.total(self.all.count))
        self.master, self.centre, self.pass_work = Master(self.model), plan, 0.0
        self.radius = (NEAR_RADIUS if near else FIRST_RADIUS) * self._size()
        self.watched: dict[tuple[int, int, int], None] = {}  # rank, group and number
        self.watch: Oracle | None = None
        self.exact = False  # whether the centre is known to satisfy the first stage's rows

    def _size(self) -> float:
        return float(np.abs(self.master.scaled(self.centre)).max(initial=0.0)) or 1.0

    def sample_sizes(self) -> Iterator[int]:
        size, most = (
            FIRST_SAMPLE,
            KEPT_NUMBERS / (1 + max(group.random_entries for group in self.problem.groups)),
        )
        room = FIRST_ROOM
        while room * size <= self.count and size <= most and len(self.master.linking):
            yield size
            size, room = size * SAMPLE_GROWTH, ROOM

    def _clusters(self, size: int) -> int:
        """More of them save passes. So the master gets as many as make it as dear as a pass."""
        cost = CLUSTER_WORK + LINK_WORK * len(self.master.linking)
        return int(min(max(self.pass_work * size / self.count / cost, LEAST_CLUSTERS), MOST_CLUSTERS, size))

    def approach(self, size: int, gap: float) -> None:
        """Move the centre to the optimum of a sample."""
        scenarios = ScenarioSet.of(*sample(self.problem, size, self.comm))
        next(self._descend(Oracle(self.recourse, scenarios, self._clusters(size)), size, gap))
        self.radius = min(self.radius, NEAR_RADIUS * self._size())

    def optima(self, gap: float, clusters: int | None = None) -> Iterator[tuple[Oracle, Multipliers]]:
        """Of all scenarios. Each has a tenth of the gap of the one before."""
        oracle = Oracle(self.recourse, self.all, clusters or self._clusters(self.count), keeps=True)
        for _ in self._descend(oracle, self.count, gap):
            yield oracle, self.master.multipliers(self.centre)

    def _descend(self, oracle: Oracle, size: int, gap: float) -> Iterator[None]:
        """Yields whenever the centre is within the gap of the model's global minimum."""
        master, upper, promised = self.master, math.inf, -math.inf
        master.restart(oracle.clusters)
        plan, iterations = self.centre, 0
        while True:
            if cuts := self._watch(plan, size):
                master.add_feasibility_cuts(cuts)
            else:
                began, iterations = self.recourse.work, iterations + 1
                found = oracle(plan)
                self.pass_work = (self.recourse.work - began) * self.count / size
                added = master.add(found)
                self._note_infeasible(found.infeasible)
                if self.exact and not found.infeasible:
                    upper = self._move(found, upper, promised)
                    if not added:  # the model is exact at its minimum, up to rounding
                        gap = max(gap, 1e-9)
            step = self._step(upper, gap)
            self.report(
                State(
                    self.centre, upper, step.value, oracle.scenarios is self.all, iterations, self.pass_work
                )
            )
            if upper - step.value <= self._allowed(upper, gap):
                yield
                if (gap := min(gap, (upper - step.value) / self._allowed(upper, 1.0)) / 10) < FINEST_GAP:
                    raise NoOptimum
                step = self._step(upper, gap)
            plan, promised, self.exact = step.plan, step.value, True

    def _allowed(self, upper: float, gap: float) -> float:
        return gap * (1 + abs(self.problem.objective(upper))) if upper < math.inf else -math.inf

    def _move(self, found: Pass, upper: float, promised: float) -> float:
        """The centre, if the plan is better, and the radius, by how well the model foretold its cost."""
        value = float(self.problem.first.cost.base @ found.plan + found.value.sum())
        if value >= upper:
            self.radius *= SHRINK if value - upper > upper - promised else 1.0
            return upper
        length = np.abs(self.master.scaled(found.plan - self.centre)).max(initial=0.0)
        if upper < math.inf and upper - value > (upper - promised) / 2 and length > 0.99 * self.radius:
            self.radius *= 2
        self.centre = found.plan
        self.master.drop_idle_cuts()
        return value

    def _step(self, upper: float, gap: float) -> Step:
        """The region grows while it is empty, or while only its size keeps the model within the gap."""
        while self.radius < FAR:
            step = self.master.solve(self.centre, self.radius)
            if step is None:
                self.radius *= 4
                continue
            spare = self._allowed(upper, gap) - (upper - step.value)
            if not spare >= 0 or not step.pressure:
                return step
            self.radius = min(
                max(2 * self.radius, self.radius + 2 * spare / step.pressure), 100 * self.radius
            )
        raise NoOptimum

    def _note_infeasible(self, cuts: list[FeasibilityCut]) -> None:
        if new := [key for cut in cuts if (key := (cut.rank, cut.group, cut.scenario)) not in self.watched]:
            self.watched |= dict.fromkeys(new)
            numbers = self.numbers(list(self.watched)[-WATCHED:])
            self.watch = Oracle(
                self.recourse, ScenarioSet.of(picked(self.problem, numbers), numbers), WATCHED
            )

    def numbers(self, keys: list[tuple[int, int, int]]) -> list[Ints]:
        """Those of this process, by group."""
        rank = self.comm.shard.rank
        return [
            np.array(sorted(s for *own, s in keys if own == [rank, g]), int)
            for g in range(len(self.problem.groups))
        ]

    def _watch(self, plan: Floats, size: int) -> list[FeasibilityCut]:
        return self.watch(plan).infeasible if self.watch and size > 4 * WATCHED else []
