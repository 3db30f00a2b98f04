"""Finding the rows or columns with the largest values of something, over all scenarios and ranks."""

from collections.abc import Iterable
from functools import partial
from typing import Literal

import numpy as np

from dba_cli.formats.problem import Point, Problem, Stage
from dba_cli.formats.terms import nearest_in_domain
from dba_cli.formats.varying import Floats
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.kkt import row_residuals
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.result import Blame

Kind = Literal["row", "column", "bounds"]


class Ranking:
    """Keeps the few entries with the highest scores. With several ranks, only rank 0 learns them."""

    def __init__(self, problem: Problem, comm: Communicator, size: int) -> None:
        self.problem, self.comm, self.size = problem, comm, size
        counts = np.zeros(comm.shard.size)
        counts[comm.shard.rank] = problem.scenarios
        before = int(comm.sum(counts)[: comm.shard.rank].sum())
        self.starts = before + np.cumsum([0, *(group.count for group in problem.groups)])
        self.entries: list[tuple[float, Blame]] = []

    def add(
        self, stage: int, first: int, scores: Floats, amounts: Floats, kind: Kind, offset: int = 0
    ) -> None:
        """Scores and amounts cover the scenarios from `first` on, and the rows or columns from `offset` on."""
        if not scores.size or (stage == 0 and self.comm.shard.rank):
            return
        flat = scores.ravel()
        top = (
            [flat.argmax()]
            if self.size == 1
            else np.sort(np.argpartition(-flat, min(self.size, flat.size) - 1)[: self.size])
        )
        for row, column in zip(*np.unravel_index(top, scores.shape)):
            if scores[row, column] > 0:
                scenario = int(self.starts[stage - 1] + first + row + 1) if stage else None
                place = self._named(stage, scenario, kind, offset + int(column))
                self.entries.append(
                    (
                        scores[row, column],
                        Blame(*place, float(amounts[row, column]), self.problem.scenario_name(scenario)),
                    )
                )

    def _named(self, stage: int, scenario: int | None, kind: Kind, line: int) -> tuple[int | None, str]:
        name = self.problem.line_name(stage, kind == "row", line)
        if self.problem.flat:
            scenario, name = self.problem.flat.named(scenario, kind == "row", line)
        return scenario, f"bounds of {name}" if kind == "bounds" else name

    def top(self) -> list[Blame]:
        everyone: Iterable[tuple[float, Blame]] = (
            entry for part in self.comm.gather(self.entries) for entry in part
        )
        # Threads add their entries in any order.
        ranked = sorted(everyone, key=lambda entry: (-entry[0], entry[1].scenario or 0))
        return [blame for _, blame in ranked[: self.size]]


def largest_violation(problem: Problem, point: Point, comm: Communicator, team: Team) -> Blame:
    """The largest violation of any row, bound or cone, in the user's units."""
    if problem.flat:
        from dba_cli.solver.model.as_given import flat_values, violation_as_given

        return violation_as_given(problem.flat, flat_values(problem, point, comm))
    ranking = Ranking(problem, comm, 1)

    def rank(number: int, chunk: tuple[slice, Stage]) -> None:
        which, stage = chunk
        x = point[number].x[which]
        rows = np.abs(row_residuals(stage, x, point[0].x))
        ranking.add(number, which.start, rows, rows, "row")
        if stage.term or stage.cones:  # the methods keep x within plain bounds
            outside = np.abs(x - Projection(stage)(x))
            if stage.term:
                outside = np.maximum(outside, np.abs(x - nearest_in_domain(stage.term, x)))
            ranking.add(number, which.start, outside, outside, "column")

    for number, stage in enumerate(problem.stages):
        team.map_chunks(partial(rank, number), stage)
    return next(iter(ranking.top()), Blame(None, "", 0.0))
