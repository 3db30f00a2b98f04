"""Where a solve gets its scenarios: from memory, or from a distribution that generates them piece by piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Ints


@dataclass(frozen=True, eq=False)
class ScenarioSource:
    """This process's scenarios of a problem, all of which are held in memory."""

    problem: Problem
    numbers: list[Ints] | None = None  # in a subset: by group, each scenario's number in the full source
    generated: ClassVar[bool] = False

    @property
    def spans(self) -> list[range]:
        """The numbers of the scenarios, by group."""
        return [range(group.count) for group in self.problem.groups]

    @property
    def count(self) -> int:
        return sum(map(len, self.spans))

    @property
    def fits(self) -> bool:
        """Say whether `held` can succeed."""
        return True

    def held(self) -> Problem:
        """The problem with all of its scenarios in memory."""
        return self.problem

    def take(self, group: int, which: range | Ints) -> Stage:
        """Some scenarios of a group, with their own probabilities."""
        return self.problem.groups[group].scenarios(
            slice(which.start, which.stop) if isinstance(which, range) else which
        )

    def number(self, group: int, place: int) -> int:
        """The number in the full source of the scenario at this place."""
        return place if self.numbers is None else int(self.numbers[group][place])

    def subset(self, numbers: list[Ints]) -> ScenarioSource:
        groups = tuple(self.take(group, own) for group, own in enumerate(numbers))
        return ScenarioSource(replace(self.problem, groups=groups), numbers)

    def sample(self, size: int, ranks: int) -> ScenarioSource:
        """This process's part of a sample that stands for all scenarios. One that is drawn twice weighs double."""
        drawn, weight = self._draw(size, ranks)
        drawn, times = np.unique(drawn, return_counts=True)
        starts = np.cumsum([0, *map(len, self.spans[:-1])])
        edges = np.searchsorted(drawn, starts[1:])
        chosen = self.subset([own - start for own, start in zip(np.split(drawn, edges), starts)])
        groups = tuple(
            replace(group, probability=np.asarray(weight * own, float))
            for group, own in zip(chosen.problem.groups, np.split(times, edges))
        )
        return replace(chosen, problem=replace(chosen.problem, groups=groups))

    def _draw(self, size: int, ranks: int) -> tuple[Ints, float]:
        """One scenario from each of `size` strata of equal probability, and the weight of a draw."""
        steps = np.cumsum(np.concatenate([group.probability for group in self.problem.groups]))
        count = -(-size // ranks) if len(steps) else 0
        weight = steps[-1] / count if count else 0.0
        levels = (np.arange(count) + np.random.default_rng(size).random(count)) * weight
        return np.searchsorted(steps[:-1], levels, side="right"), weight


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneratedScenarios(ScenarioSource):
    """One group of scenarios that is never held all at once. `problem` has only a small sample of them."""

    span: range
    generate: Callable[[range | Ints], Stage]
    draw: Callable[[int], tuple[Ints, float]]
    hold_all: Callable[[], Problem]  # raises an InputError if they do not fit
    has_room: bool
    generated: ClassVar[bool] = True

    @property
    def spans(self) -> list[range]:
        return [self.span]

    @property
    def fits(self) -> bool:
        return self.has_room

    def held(self) -> Problem:
        return self.hold_all()

    def take(self, group: int, which: range | Ints) -> Stage:
        return self.generate(which)

    def _draw(self, size: int, ranks: int) -> tuple[Ints, float]:
        return self.draw(size)
