"""Solutions and checkpoints of a run. Files always hold all scenarios, however many ranks there are."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.origin import FlatOrigin, flat_origin
from dba_cli.formats.prices import shadow_prices
from dba_cli.formats.problem import Point, Problem, StagePoint
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.instances import input_files
from dba_cli.overwriting import check_outputs
from dba_cli.read_options import ReadOptions
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.result import Start


class Saver:
    def __init__(self, instance: Sequence[str], options: ReadOptions, comm: Communicator) -> None:
        self.instance, self.options, self.comm = instance, options, comm
        self.fingerprint: str | None = None  # of the problem's numbers, once they are read

    def check(self, outputs: Sequence[Path | None], checkpoint: Path | None) -> None:
        if checkpoint and checkpoint.suffix.lower() == ".csv":
            raise InputError("a checkpoint cannot be CSV", checkpoint, remedy="Name it .npz or .json.")
        if paths := [path for path in outputs if path]:
            check_outputs(paths, input_files(self.instance, self.options), probe=self.comm.shard.rank == 0)

    def start(
        self, problem: Problem, warm_start: Path | None, checkpoint: Path | None
    ) -> tuple[Start | None, list[str]]:
        """The start, and a note for the report."""
        resuming = checkpoint is not None and os.path.isfile(checkpoint) and os.path.getsize(checkpoint) > 0
        path = checkpoint if resuming else warm_start
        if path is None:
            return None, []
        from dba_cli.analysis.restart import starting_point
        from dba_cli.formats.answers import read_solution

        saved, total = read_solution(path), int(self.comm.total(problem.scenarios))
        point = starting_point(saved, problem, self.comm.shard.span(total), total, path)
        if resuming and not self._wrote(saved, problem, total):
            raise InputError(
                f"this checkpoint of {saved.facts['instance']!r} belongs to another problem, and would be overwritten",
                path,
                remedy="Choose another name, or pass it as --warm-start.",
            )
        return Start(point, float(saved.facts["sigma"])), [
            f"{'Resuming' if resuming else 'Starting'} from {path}"
        ]

    def _wrote(self, saved: Any, problem: Problem, total: int) -> bool:
        """Say whether a solution is of this very problem. One from an early release can be told only by its names."""
        from dba_cli.analysis.restart import is_of

        if saved.facts.get("fingerprint"):
            return bool(saved.facts["fingerprint"] == self.fingerprint)
        return saved.facts["instance"] == problem.name and is_of(saved, problem, total)

    def save(
        self,
        paths: list[Path],
        problem: Problem,
        point: Point,
        facts: dict[str, Any],
    ) -> None:
        if not paths:
            return
        facts, failures = facts | {"options": self.options.changed(), "fingerprint": self.fingerprint}, []
        flat = flat_origin(problem)
        facts = {"relaxed_integers": problem.relaxed_integers, **facts}
        write = self._flat_writer(flat, point, facts) if flat else self._writer(paths, problem, point, facts)
        for path in paths if self.comm.shard.rank == 0 else ():
            try:
                write(path)
            except InputError as error:  # the others may be on another disk
                failures.append(error)
        if failures:
            raise failures[0]

    def _flat_writer(self, flat: FlatOrigin, point: Point, facts: dict[str, Any]) -> Callable[[Path], None]:
        from dba_cli.formats.flat.saved import FlatSolution, write_flat_solution
        from dba_cli.solving import flat_values

        return partial(write_flat_solution, FlatSolution.of(flat, flat_values(flat, point, self.comm), facts))

    def _writer(
        self, paths: list[Path], problem: Problem, point: Point, facts: dict[str, Any]
    ) -> Callable[[Path], None]:
        from dba_cli.formats.solution import leaves_of, make_solution, write_solution

        own = make_solution(problem, point, facts)
        if any(path.suffix.lower() == ".csv" for path in paths) and not tree_of(problem):
            own = replace(own, prices=shadow_prices(problem, point), scenario_names=problem.scenario_names)
        parts = self.comm.gather(own)
        if len(parts) > 1:
            groups = [_joined([part.point[k] for part in parts]) for k in range(1, len(point))]
            own = replace(
                own,
                probabilities=np.concatenate([part.probabilities for part in parts]),
                scenario_costs=np.concatenate([part.scenario_costs for part in parts]),
                point=[point[0], *groups],
                prices=[np.concatenate(each) for each in zip(*(part.prices for part in parts))],
            )
        if tree_of(problem) and self.comm.shard.rank == 0:
            own = replace(own, leaves=leaves_of(problem.whole or problem, own.point))
        return partial(write_solution, own)


def _joined(parts: list[StagePoint]) -> StagePoint:
    arrays = ([getattr(part, key) for part in parts] for key in "xyzv")
    return StagePoint(*(None if each[0] is None else np.concatenate(each) for each in arrays))  # type: ignore[arg-type]
