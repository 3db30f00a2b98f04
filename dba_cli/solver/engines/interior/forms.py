"""The two forms in which the interior-point method holds a problem: a first stage with blocks in lanes, or whole."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.dealt import BlockSums, DealtStage
from dba_cli.solver.engines.interior.stage import BarrierStage
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.watch import TileWatch
from dba_cli.solver.linsys.whole import Whole
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import EVERY


def _as_row(point: StagePoint) -> StagePoint:
    return StagePoint(point.x[None], point.y[None], point.z[None])


class Form(ABC):
    first: DealtStage
    second: BarrierStage | None = None

    def __init__(self, model: Model) -> None:
        self.model, self.scaled, self.comm = model, model.scaled, model.comm

    @property
    def stages(self) -> list[BarrierStage]:
        return [self.first, self.second] if self.second else [self.first]

    def sum(self, parts: Sequence[Floats]) -> Floats:
        """Over the stages, of which each rank has the same first one."""
        return parts[0] + self.comm.sum(parts[1]) if self.second else parts[0]

    def max(self, parts: Sequence[Floats]) -> Floats:
        return np.maximum(parts[0], self.comm.max(parts[1])) if self.second else parts[0]

    def _first_point(self) -> StagePoint:
        self.first.prepare_point()
        return _as_row(self.first.point(self.scaled.first.data.n, self.scaled.first.data.m))

    @abstractmethod
    def load(self, point: Point | None) -> None: ...

    @abstractmethod
    def linearise(self, proximal: float, loose: float) -> None: ...

    @abstractmethod
    def measure(self) -> Residuals: ...

    @abstractmethod
    def snapshot(self) -> Callable[[], Point]: ...


class ArrowForm(Form):
    second: BarrierStage

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        layout = layout_of(model)
        self.first = DealtStage(Whole(self.scaled, layout.cones[0]), model.team)
        self.second = BarrierStage(layout.tiled)
        self.watch = TileWatch(self.second.tiled, model)

    def load(self, point: Point | None) -> None:
        first, second = self.scaled.sources(point)
        self.first.load(StagePoint((own := first(EVERY)).x[0], own.y[0], own.z[0]))
        self.second.load_scenarios(second)

    def linearise(self, proximal: float, loose: float) -> None:
        link = self.second.linearise(self.first.state.x.take(self.first.linking), proximal, loose)
        self.first.linearise_with(self.comm.sum(link), proximal, loose)

    def measure(self) -> Residuals:
        return self.watch.measure(self.second.inspect, self._first_point())

    def snapshot(self) -> Callable[[], Point]:
        scaled, team = self.scaled, self.model.team
        first, second = self._first_point(), self.watch.snapshot(self.second.inspect)
        return lambda: scaled.to_user(first, second(), team)


class WholeForm(Form):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        pattern = layout_of(model).whole
        self.whole, self.first = pattern.whole, DealtStage(pattern.whole, pattern.team)
        self.sums = BlockSums(self.first)

    def load(self, point: Point | None) -> None:
        self.first.load(self.whole.stacked(*(source(EVERY) for source in self.scaled.sources(point))))

    def linearise(self, proximal: float, loose: float) -> None:
        self.first.linearise_with(None, proximal, loose)

    def measure(self) -> Residuals:
        stage, first = self.scaled.first, self._first_point()
        sums, link = self.sums()
        return self.model.kkt.combine(stage.to_user(first), sums, link * stage.objective / stage.column)

    def snapshot(self) -> Callable[[], Point]:
        first, kept = self._first_point(), self.first.kept_point()
        scaled, whole, team = self.scaled, self.whole, self.model.team
        return lambda: scaled.to_user(first, whole.own_blocks(kept()), team)


def form_of(model: Model) -> Form:
    return (WholeForm if model.settings.strategy == "whole" or layout_of(model).prefers_whole else ArrowForm)(
        model
    )
