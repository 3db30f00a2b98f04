"""Presolve and postsolve for what the scenarios share. The engines see the reduced problem, and nothing else does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dba_cli.formats.problem import Point
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve.reductions import Reduction

LEAST_LINES = 5_000  # rows and columns of a group; with fewer, looking takes longer than it can save
LEAST_GAIN = (
    0.08  # of all rows and columns; less would not pay for a second copy of the data and for postsolve
)


class Presolved(NamedTuple):
    original: Model
    model: Model
    reductions: Sequence[Reduction] = ()

    def restore(self, point: Point) -> Point:
        """Postsolve: the user's point, with a multiplier for each of the user's rows."""
        return [point[0], *map(Reduction.restore, self.reductions, point[1:])] if self.reductions else point

    def reduce(self, point: Point) -> Point:
        return [point[0], *map(Reduction.reduce, self.reductions, point[1:])] if self.reductions else point


def presolve(original: Model) -> Presolved:
    problem, settings, comm = original.problem, original.settings, original.comm
    wanted = settings.presolve == "auto" and settings.halpern and settings.strategy == "auto"
    if not wanted or problem.facilities or not all(group.separable for group in problem.groups):
        return Presolved(original, original)
    reductions, lines, removed = [], 0.0, 0.0
    for group, sizes in zip(problem.groups, original.scaled.sizes[1:]):
        reductions.append(reduction := Reduction(group, sizes.column, comm))
        count = comm.total(group.count)
        if count * (group.m + group.n) >= LEAST_LINES:
            reduction.run()
        lines, removed = lines + count * (group.m + group.n), removed + count * reduction.removed
    if removed <= LEAST_GAIN * lines:
        return Presolved(original, original)
    constant = problem.constant + problem.sense * comm.total(sum(part.constant for part in reductions))
    reduced = replace(
        problem, groups=tuple(part.stage() for part in reductions), constant=constant, flat=None
    )
    # With the same scaling, a residual means the same in both problems.
    factors = original.scaled.kept_factors(
        [part.rows for part in reductions], [part.columns for part in reductions]
    )
    return Presolved(original, Model(reduced, settings, comm, original.team, factors), reductions)
