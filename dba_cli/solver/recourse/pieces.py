"""This process's scenarios in pieces, each of which one thread solves in one call."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Shard, Stage
from dba_cli.formats.sources import ScenarioSource
from dba_cli.solver.kernels.bases import RandomData
from dba_cli.solver.recourse.lp import RecourseLp

PIECE_ENTRIES = 1 << 18  # rows and columns of all its scenarios
KEPT_NUMBERS = 1 << 22  # a stream with no more random numbers is made only once


class Loaded(NamedTuple):
    stage: Stage
    data: RandomData


class Piece(NamedTuple):
    group: int
    span: range  # of the group's scenarios in this set
    load: Callable[[], Loaded]


def shares(
    source: ScenarioSource, lps: list[RecourseLp], clusters: int, threads: int, shard: Shard
) -> list[list[Piece]]:
    """A run of pieces for each thread. A cluster is a run of scenarios too."""
    own, count, before = max(clusters // shard.size, 1), source.count, 0
    runs: list[list[Piece]] = [[] for _ in range(min(threads, count))]

    def load(group: int, part: range, first: int) -> Loaded:
        cluster = np.arange(first * own // count, (first + len(part) - 1) * own // count + 1)
        edges = np.append(np.maximum(-(-cluster * count // own) - first, 0), len(part))
        stage = _by_scenario(source.take(group, part))
        return Loaded(stage, lps[group].random_data(stage, edges, (shard.rank * own + cluster) % clusters))

    for group, (lp, span) in enumerate(zip(lps, source.spans)):
        most = max(PIECE_ENTRIES // (lp.m + lp.n + 1), 1)
        keep = not source.generated or count * (1 + lp.group.random_entries) <= KEPT_NUMBERS
        for thread, pieces in enumerate(runs):
            low, high = (max(count * k // len(runs) - before, 0) for k in (thread, thread + 1))
            run = span[low:high]
            parts = -(-len(run) // most)
            for start, stop in pairwise(len(run) * k // max(parts, 1) for k in range(parts + 1)):
                made = partial(load, group, run[start:stop], before + low + start)
                pieces.append(Piece(group, run[start:stop], cache(made) if keep else made))
        before += len(span)
    return runs


def _by_scenario(stage: Stage) -> Stage:
    """The stage with its vectors in the order in which the kernels read them, which spares a second copy."""
    rhs, cost, lower, upper = (
        replace(vector, values=np.ascontiguousarray(vector.values))
        for vector in (stage.rhs, stage.cost, stage.lower, stage.upper)
    )
    return replace(stage, rhs=rhs, cost=cost, lower=lower, upper=upper)
