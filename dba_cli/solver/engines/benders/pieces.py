"""This process's scenarios in pieces, each of which one thread solves in one call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Ints
from dba_cli.solver.engines.benders.block import Block
from dba_cli.solver.kernels.bases import Scenarios
from dba_cli.solver.parallel.communicator import Communicator

PIECE_ENTRIES = 1 << 18  # rows and columns of all its scenarios
KEPT_NUMBERS = 1 << 22  # a stream with no more random numbers is made only once


class Loaded(NamedTuple):
    stage: Stage
    data: Scenarios


class Piece(NamedTuple):
    group: int
    span: range  # of the group's scenarios in this set
    load: Callable[[], Loaded]


@dataclass(frozen=True)
class ScenarioSet:
    """All of a problem's scenarios, or a sample that stands for them."""

    spans: list[range]  # by group
    take: Callable[[int, range], Stage]
    numbers: list[Ints] | None = None  # of a sample's scenarios among all
    streamed: bool = False

    @property
    def count(self) -> int:
        return sum(map(len, self.spans))

    def number(self, group: int, place: int) -> int:
        return place if self.numbers is None else int(self.numbers[group][place])

    @staticmethod
    def of(groups: list[Stage] | tuple[Stage, ...], numbers: list[Ints] | None = None) -> "ScenarioSet":
        spans = [range(group.count) for group in groups]
        return ScenarioSet(spans, lambda g, span: groups[g].scenarios(slice(span.start, span.stop)), numbers)

    @staticmethod
    def whole(problem: Problem) -> "ScenarioSet":
        if stream := problem.stream:
            return ScenarioSet([stream.span], lambda _, span: stream.take(span), streamed=True)
        return ScenarioSet.of(problem.groups)

    def shares(
        self, blocks: list[Block], clusters: int, threads: int, comm: Communicator
    ) -> list[list[Piece]]:
        """A run of pieces for each thread. A cluster is a run of scenarios too."""
        rank, ranks = comm.shard
        own, count = max(clusters // ranks, 1), self.count
        shares: list[list[Piece]] = [[] for _ in range(min(threads, count))]
        before = 0
        for g, (block, span) in enumerate(zip(blocks, self.spans)):
            most = max(PIECE_ENTRIES // (block.m + block.n + 1), 1)
            keep = not self.streamed or count * (1 + block.group.random_entries) <= KEPT_NUMBERS

            def load(part: range, first: int, g: int = g, block: Block = block) -> Loaded:
                cluster = np.arange(first * own // count, (first + len(part) - 1) * own // count + 1)
                edges = np.append(np.maximum(-(-cluster * count // own) - first, 0), len(part))
                stage = _by_scenario(self.take(g, part))
                return Loaded(stage, block.scenarios(stage, edges, (rank * own + cluster) % clusters))

            for t, share in enumerate(shares):
                low, high = (max(count * k // len(shares) - before, 0) for k in (t, t + 1))
                run = span[low:high]
                parts = -(-len(run) // most)
                for start, stop in pairwise(len(run) * k // max(parts, 1) for k in range(parts + 1)):
                    made = partial(load, run[start:stop], before + low + start)
                    share.append(Piece(g, run[start:stop], cache(made) if keep else made))
            before += len(span)
        return shares


def _by_scenario(stage: Stage) -> Stage:
    """With its vectors in the order in which the kernels read them, so that none needs a copy of its own."""
    rhs, cost, lower, upper = (
        replace(vector, values=np.ascontiguousarray(vector.values))
        for vector in (stage.rhs, stage.cost, stage.lower, stage.upper)
    )
    return replace(stage, rhs=rhs, cost=cost, lower=lower, upper=upper)


def picked(problem: Problem, numbers: list[Ints]) -> list[Stage]:
    if problem.stream:
        return [problem.stream.take(numbers[0])]
    return [group.scenarios(own) for group, own in zip(problem.groups, numbers)]


def sample(problem: Problem, size: int, comm: Communicator) -> tuple[list[Stage], list[Ints]]:
    """Drawn by probability, one from each stratum. A scenario that is drawn twice weighs twice as much."""
    if problem.stream:
        drawn = problem.stream.draw(size)
        weight = comm.total(problem.groups[0].probability.sum()) / max(comm.total(len(drawn)), 1)
    else:
        steps = np.cumsum(np.concatenate([group.probability for group in problem.groups]))
        count = -(-size // comm.shard.size) if len(steps) else 0
        weight = steps[-1] / count if count else 0.0
        levels = (np.arange(count) + np.random.default_rng(size).random(count)) * weight
        drawn = np.searchsorted(steps[:-1], levels, side="right")
    drawn, times = np.unique(drawn, return_counts=True)
    starts = np.cumsum([0, *(group.count for group in problem.groups[:-1])])
    cuts = np.searchsorted(drawn, starts[1:])
    numbers = [own - start for own, start in zip(np.split(drawn, cuts), starts)]
    stages = picked(problem, numbers)
    return [
        replace(s, probability=np.asarray(weight * own, float))
        for s, own in zip(stages, np.split(times, cuts))
    ], numbers
