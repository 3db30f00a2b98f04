"""The two forms in which the interior-point method holds a problem: a first stage with blocks in lanes, or whole."""

from collections.abc import Callable, Sequence

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.interleaved import InterleavedStage
from dba_cli.solver.engines.interior.stage import BarrierStage, Task
from dba_cli.solver.kernels.records import DIAL
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.whole import Whole
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import EVERY


def run(tasks: Sequence[Task]) -> None:
    for task in tasks:
        task()


class Form:
    """In the arrow form, `first` is the first stage and `second` has the blocks.

    In the whole form, `first` has it all.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.scaled, self.comm = model, model.scaled, model.comm
        self.layout, self.dials = layout_of(model, finishing=True), np.zeros(len(DIAL))
        self.second: BarrierStage | None = None
        if model.settings.strategy == "whole" or self.layout.prefers_whole:
            self.first = InterleavedStage(self.layout.whole.whole, self.layout.whole.team, self.dials)
        else:
            self.first = InterleavedStage(Whole(self.scaled, self.layout.cones[0]), model.team, self.dials)
            self.second = BarrierStage(self.layout.tiled, self.dials)
        self.stages = [self.first, self.second] if self.second else [self.first]
        self._linearising = [stage.linearising() for stage in self.stages]

    def sum(self, parts: Sequence[Floats]) -> Floats:
        """Add up over the stages. Each rank has the same first one."""
        return parts[0] + self.comm.sum(parts[1]) if self.second else parts[0]

    def collected(self) -> tuple[list[float], list[float]]:
        """Take the maxima and the sums that the kernels have gathered."""
        maxima, sums = self.first.collected()
        if self.second:
            others = self.second.collected()
            maxima, sums = np.maximum(maxima, self.comm.max(others[0])), sums + self.comm.sum(others[1])
        return maxima.tolist(), sums.tolist()

    def load(self, point: Point | None) -> None:
        first, second = self.scaled.sources(point)
        if self.second:
            self.first.load(StagePoint((own := first(EVERY)).x[0], own.y[0], own.z[0]))
            self.second.load_scenarios(second)
        else:
            self.first.load(self.first.whole.stacked(first(EVERY), second(EVERY)))

    def linearise(self) -> None:
        if self.second:
            self.second.x0[:] = self.first.state.x.take(self.first.linking)
            run(self._linearising[1])
            self.first.blocks_image[:] = self.comm.sum(self.second.tiled.added(self.second.link))
        run(self._linearising[0])

    def snapshot(self) -> Callable[[], Point]:
        """Copy the current point over the last copy. The result converts it, once, to the user's units."""
        scaled, whole, flat = self.scaled, self.first.whole, self.first.snapshot()
        blocks = self.second and (self.second.tiled, self.second.kept_point())

        def convert() -> Point:
            own = flat()
            first = StagePoint(
                own.x[None, : whole.n0].copy(), own.y[None, : whole.m0].copy(), own.z[None, : whole.n0].copy()
            )
            second = (
                blocks[0].to_point(blocks[1](), scaled.second.data.n) if blocks else whole.own_blocks(own)
            )
            return scaled.to_user(first, second, self.model.team)

        return convert
