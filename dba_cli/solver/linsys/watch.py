"""Measuring and keeping points that live in tiles."""

from collections.abc import Callable

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.solver.kernels.records import (
    Sums,
    Tally,
    Tiles,
)
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model

Inspector = Callable[[Tiles, bool, Tally], None]  # runs an `inspect` kernel: (point, keep, tally)


class TileWatch:
    def __init__(self, tiled: Tiled, model: Model) -> None:
        self.tiled, self.scaled, self.kkt = tiled, model.scaled, model.kkt
        self.scratch, self.tally = tiled.tally()
        self.kept: Tiles | None = None

    def measure(self, inspect: Inspector, first: StagePoint) -> Residuals:
        tiled, stage = self.tiled, self.scaled.first
        self.tally.x0[:] = first.x[0, tiled.linking]
        inspect(self.scratch, False, self.tally)
        totals = self.scaled.comm.sum(
            np.concatenate([tiled.added(self.tally.sums), tiled.added(self.tally.link)])
        )
        sums, link = Sums(*totals[: len(Sums._fields)]), np.zeros(stage.data.n)
        link[tiled.linking] = totals[len(sums) :]
        return self.kkt.estimate(stage.to_user(first), sums, link * stage.objective / stage.column)

    def snapshot(self, inspect: Inspector) -> Callable[[], StagePoint]:
        """Keep the current point in place of the last one. The result converts it, once, when called."""
        kept = self.kept = self.kept or self.tiled.point_tiles()
        inspect(kept, True, self.tally)

        def convert() -> StagePoint:
            self.kept = None
            return self.tiled.to_point(kept, self.scaled.second.data.n)

        return convert
