"""Finding the rows or columns with the largest values of something, over all scenarios and ranks."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from dba_cli.formats.problem import Problem
from dba_cli.formats.varying import Floats
from dba_cli.solver.model.lines import Violation
from dba_cli.solver.parallel.communicator import Communicator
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
                scenario, name = self.problem.locate(stage, scenario, kind == "row", offset + int(column))
                name = f"bounds of {name}" if kind == "bounds" else name
                blame = Blame(
                    scenario, name, float(amounts[row, column]), self.problem.scenario_name(scenario)
                )
                self.entries.append((scores[row, column], blame))

    def top(self) -> list[Blame]:
        everyone: Iterable[tuple[float, Blame]] = (
            entry for part in self.comm.gather(self.entries) for entry in part
        )
        # Threads add their entries in any order.
        ranked = sorted(everyone, key=lambda entry: (-entry[0], entry[1].scenario or 0))
        return [blame for _, blame in ranked[: self.size]]


def blame_of(problem: Problem, comm: Communicator, found: Violation, generated: bool = False) -> Blame:
    """Name the largest of the ranks' violations. Generated scenarios are numbered among those of all ranks already."""
    ranking, amount = Ranking(problem, comm, 1), np.array([[found.amount]])
    if generated:
        ranking.starts[:] = 0
    ranking.add(found.stage, found.scenario, amount, amount, "row" if found.is_row else "column", found.line)
    return next(iter(ranking.top()), Blame(None, "", 0.0))
