"""Presolve and postsolve. The engines see the reduced problem, and nothing else does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dba_cli.formats.problem import Point
from dba_cli.formats.steps import Chain, Step
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import single
from dba_cli.solver.model.presolve.reductions import Reduction


class Presolved(NamedTuple):
    """The engines work on `model`. `step` leads from the points of the original to its points."""

    original: Model
    model: Model
    step: Step[Point, Point] = Chain()
    contradiction: Point | None = None  # a candidate for a Farkas vector

    def back(self, point: Point) -> Point:
        """Postsolve: make the user's point, with a multiplier for each of the user's rows."""
        return self.step.back(point)

    def forward(self, point: Point) -> Point:
        return self.step.forward(point)


class GroupReductions(NamedTuple):
    reductions: Sequence[Reduction]

    def back(self, point: Point) -> Point:
        return [point[0], *map(Reduction.restore, self.reductions, point[1:])]

    def forward(self, point: Point) -> Point:
        return [point[0], *map(Reduction.reduce, self.reductions, point[1:])]


def presolve(original: Model) -> Presolved:
    problem, settings = original.problem, original.settings
    if (
        settings.presolve == "auto"
        and settings.halpern
        and settings.strategy == "auto"
        and not problem.facilities
    ):
        if original.comm.shard.size == 1 and single.applies(problem):
            return _line_by_line(original)
        if all(group.separable for group in problem.groups):
            return _in_all_blocks_alike(original)
    return Presolved(original, original)


def _line_by_line(original: Model) -> Presolved:
    step = single.SingleReduction(original.problem)
    if step.removed <= original.settings.tuning.presolve_gain:
        return Presolved(original, original)
    return Presolved(
        original,
        Model(step.problem(), original.settings, original.comm, original.team),
        step,
        step.contradiction(),
    )


def _in_all_blocks_alike(original: Model) -> Presolved:
    problem, settings, comm = original.problem, original.settings, original.comm
    reductions, lines, removed = [], 0.0, 0.0
    for group, sizes in zip(problem.groups, original.scaled.sizes[1:]):
        reductions.append(reduction := Reduction(group, sizes.column, comm))
        count = comm.total(group.count)
        if count * (group.m + group.n) >= settings.tuning.presolve_lines:
            reduction.run()
        lines, removed = lines + count * (group.m + group.n), removed + count * reduction.removed
    if removed <= settings.tuning.presolve_gain * lines:
        return Presolved(original, original)
    constant = problem.constant + problem.sense * comm.total(sum(part.constant for part in reductions))
    reduced = replace(problem, groups=tuple(part.stage() for part in reductions), constant=constant)
    # With the same scaling, a residual means the same in both problems.
    factors = original.scaled.kept_factors(
        [part.rows for part in reductions], [part.columns for part in reductions]
    )
    return Presolved(
        original, Model(reduced, settings, comm, original.team, factors), GroupReductions(reductions)
    )
