"""The L-shaped method in a box trust region (Linderoth and Wright), on samples that grow up to all scenarios."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver import costs
from dba_cli.solver.engines.benders.master import Master, Proposal
from dba_cli.solver.model.cleaning import VERTEX_NOISE
from dba_cli.solver.recourse.cuts import Evaluation, Multipliers, Ray
from dba_cli.solver.recourse.oracle import Oracle
from dba_cli.solver.recourse.pieces import KEPT_NUMBERS
from dba_cli.solver.recourse.workers import Recourse

LEAST_CLUSTERS, MOST_CLUSTERS = 32, 256  # of scenarios, each with its own cuts
FIRST_SAMPLE, SAMPLE_GROWTH = 32, 16
FIRST_ROOM, ROOM = (
    4,
    8,
)  # all scenarios are at least this many times a sample; the first saves the most passes
FIRST_RADIUS, NEAR_RADIUS = 0.1, 0.02  # as shares of the plan's size
SHRINK = 0.7
VERTEX_PASSES = 6  # that may follow the optimum, to bring the plan to a vertex
WATCHED = 16  # scenarios that were infeasible lately, and are tried before all the others
FAR = 1e9  # a radius at which the problem seems to have no optimum
FINEST_GAP, EXACT_GAP = 1e-15, 1e-11


class NoOptimum(Exception):
    """The master has none, or cannot get any closer to it."""


class Iteration(NamedTuple):
    """How things stand after an iteration."""

    point: Callable[[], Point]  # makes the best plan so far into a point
    upper: float  # that plan's cost
    lower: float  # the model's least value within the trust region
    on_sample: bool
    number: int  # among the iterations on this set of scenarios
    pass_work: float  # that one pass over all scenarios would take
    recourse_work: float  # so far
    master_work: float


def _point_so_far(oracle: Oracle, master: Master, plan: Floats) -> Point:
    return oracle.point_so_far(master.multipliers(plan))


class LShaped:
    def __init__(
        self, recourse: Recourse, plan: Floats, near: bool, report: Callable[[Iteration], None]
    ) -> None:
        self.recourse, self.model, self.report = recourse, recourse.model, report
        self.problem, self.comm = self.model.problem, self.model.comm
        self.source, self.count = self.model.source, self.model.scenarios
        self.master, self.centre, self.pass_work = Master(self.model), plan, 0.0
        self.radius = (NEAR_RADIUS if near else FIRST_RADIUS) * self._size()
        self.watched: dict[tuple[int, int, int], None] = {}  # rank, group and number
        self.watch: Oracle | None = None
        self.at_vertex = False  # whether the last optimum is known to be one, of the whole LP
        # Whether the plan satisfies the first stage's rows and bounds, as all later ones will.
        first, scaled = self.problem.first, plan / self.master.column
        missed = np.abs(first.matrix.common @ plan - first.rhs.base) * self.master.row
        inside = (self.master.lower <= scaled) & (scaled <= self.master.upper)
        self.feasible = near and bool((missed <= VERTEX_NOISE).all() and inside.all())

    def _size(self) -> float:
        return float(np.abs(self.master.scaled(self.centre)).max(initial=0.0)) or 1.0

    def sample_sizes(self) -> list[int]:
        most = KEPT_NUMBERS / (1 + max(group.random_entries for group in self.problem.groups))
        sizes, size, room = [], FIRST_SAMPLE, FIRST_ROOM
        while room * size <= self.count and size <= most and len(self.master.linking):
            sizes.append(size)
            size, room = size * SAMPLE_GROWTH, ROOM
        return sizes

    def _clusters(self, size: int) -> int:
        """More clusters save passes, so the master gets as many as make it as expensive as a pass."""
        cost = costs.cluster(len(self.master.linking))
        return int(min(max(self.pass_work * size / self.count / cost, LEAST_CLUSTERS), MOST_CLUSTERS, size))

    def approach(self, size: int, gap: float, clusters: int | None = None) -> None:
        """Move the centre to the optimum of a sample."""
        sample = self.source.sample(size, self.comm.shard.size)
        next(self._descend(Oracle(self.recourse, sample, clusters or self._clusters(size)), size, gap))
        self.radius = min(self.radius, NEAR_RADIUS * self._size())

    def optima(
        self, gap: float, clusters: int | None = None, start: Point | None = None
    ) -> Iterator[tuple[Oracle, Multipliers]]:
        """Optima over all scenarios, each with a tenth of the gap of the one before. A start gives the first cuts."""
        oracle = Oracle(self.recourse, self.source, clusters or self._clusters(self.count), keeps_duals=True)
        for _ in self._descend(oracle, self.count, gap, start):
            yield oracle, self.master.multipliers(self.master.refined(self.centre))

    def _descend(self, oracle: Oracle, size: int, gap: float, start: Point | None = None) -> Iterator[None]:
        """Yields whenever the centre is within the gap of the model's global minimum."""
        master, upper, promised = self.master, math.inf, -math.inf
        master.restart(oracle.clusters)
        if start and not self.source.generated:
            master.add(oracle.cuts_of(start))
        plan, iterations = self.centre, 0
        spare = VERTEX_PASSES if oracle.keeps_duals and self.model.settings.vertex != "off" else 0
        while True:
            watched = self.watch.evaluate(plan) if self.watch and size > 4 * WATCHED else None
            if watched and watched.rays:
                master.add(watched, only_feasibility=True)
            else:
                began, iterations = self.recourse.work, iterations + 1
                found = oracle.evaluate(plan)
                self.pass_work = (self.recourse.work - began) * self.count / size
                added = master.add(found)
                self._watch(found.rays)
                if self.feasible and not found.rays:
                    upper = self._move(found, upper, promised)
                    if not added:  # the model is exact at its minimum, up to rounding
                        gap = max(gap, 1e-9)
            step, on_sample = self._step(upper, gap), oracle.source is not self.source
            work = self.pass_work, self.recourse.work, master.work
            point = partial(_point_so_far, oracle, copy(master), self.centre)
            self.report(Iteration(point, upper, step.value, on_sample, iterations, *work))
            near = upper - step.value <= self._allowed(upper, gap)
            self.at_vertex = near and self._is_vertex(step, upper)
            if near and spare and not self.at_vertex:
                spare, self.radius = spare - 1, self.radius * (4 if step.confined else 1)
                step = self._step(upper, gap) if step.confined else step
            elif near:
                yield
                if (gap := min(gap, (upper - step.value) / self._allowed(upper, 1.0)) / 10) < FINEST_GAP:
                    raise NoOptimum
                step = self._step(upper, gap)
            plan, promised, self.feasible = step.plan, step.value, True

    def _is_vertex(self, step: Proposal, upper: float) -> bool:
        """A vertex of the cuts at which they are exact is one of the true cost too, and each block is basic."""
        exact = upper - step.value <= self._allowed(upper, EXACT_GAP)
        same = np.abs(self.master.scaled(step.plan - self.centre)).max(initial=0.0) <= VERTEX_NOISE
        return bool(exact and same and not step.confined)

    def _allowed(self, upper: float, gap: float) -> float:
        return gap * self.model.gap_size(upper) if upper < math.inf else -math.inf

    def _move(self, found: Evaluation, upper: float, promised: float) -> float:
        """Move the centre to a better plan, and set the radius by how well the model foretold its cost."""
        value = float(self.problem.first.cost.base @ found.plan + found.cost)
        if value > upper + max(self._allowed(upper, EXACT_GAP), 0.0):
            self.radius *= SHRINK if value - upper > upper - promised else 1.0
            return upper
        length = np.abs(self.master.scaled(found.plan - self.centre)).max(initial=0.0)
        if upper < math.inf and upper - value > (upper - promised) / 2 and length > 0.99 * self.radius:
            self.radius *= 2
        self.centre = found.plan
        self.master.drop_idle_cuts()
        return value

    def _step(self, upper: float, gap: float) -> Proposal:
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

    def _watch(self, rays: list[Ray]) -> None:
        """Scenarios that were infeasible are tried first at later plans."""
        if new := [ray[:3] for ray in rays if ray[:3] not in self.watched]:
            self.watched |= dict.fromkeys(new)
            latest = self.source.subset(self.numbers(list(self.watched)[-WATCHED:]))
            self.watch = Oracle(self.recourse, latest, WATCHED)

    def numbers(self, keys: list[tuple[int, int, int]]) -> list[Ints]:
        """The numbers of those watched scenarios that this process has, by group."""
        rank = self.comm.shard.rank
        return [
            np.array(sorted(s for *own, s in keys if own == [rank, g]), int)
            for g in range(len(self.problem.groups))
        ]
