"""One iteration of DBA-sGS-ADMM or DBA-sGS-ALM, with the steps of the paper's section 5."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.admm.first_stage import FirstStage
from dba_cli.solver.engines.admm.iterates import Iterates, Moves
from dba_cli.solver.linsys.choice import is_fusable
from dba_cli.solver.model.kkt import Residuals, without_quadratic_v
from dba_cli.solver.model.model import Model
from dba_cli.solver.result import Start

ADMM_STEP = 1.618
ALM_STEP = 1.9
LOOSEST_TOLERANCE, WARM_TOLERANCE = 1e-5, 1e-12  # of a prox that is not in closed form


class SweptBlocks(Protocol):
    """The second stage: `FusedBlocks`, `RaggedBlocks` or `ArrayBlocks`."""

    stepwise: tuple[Iterates, ...]  # its variables that take the steps one by one

    def start(self, point: StagePoint | None, sigma: float) -> None: ...
    def minimise_y(self, first_shifted: Floats, old_link: Floats, sigma: float) -> Floats: ...
    def allow(self, tolerance: float) -> None: ...
    def average(self, pull: float, sigma: float) -> None: ...
    def restart(self, sigma: float, new_sigma: float) -> None: ...
    def inspect(self, first: StagePoint, sigma: float) -> tuple[Residuals, Moves]: ...
    def snapshot(self, sigma: float) -> Callable[[], StagePoint]: ...


def make_blocks(model: Model, strategy: str) -> SweptBlocks:
    if is_fusable(model) and strategy in ("shared", "smw", "whole"):
        from dba_cli.solver.engines.admm.fused_blocks import FusedBlocks, WholeFusedBlocks

        return (WholeFusedBlocks if strategy == "whole" else FusedBlocks)(model)
    from dba_cli.solver.engines.admm import ragged_blocks
    from dba_cli.solver.engines.admm.array_blocks import ArrayBlocks

    if model.settings.halpern and ragged_blocks.takes(model.scaled):
        return ragged_blocks.RaggedBlocks(model, strategy)
    return ArrayBlocks(model, strategy)


class Sweep:
    def __init__(self, model: Model, strategy: str, start: Start | None, sigma: float | None = None) -> None:
        self.scaled, self.settings, self.team = model.scaled, model.settings, model.team
        self.first = FirstStage(model.scaled, model.settings, model.team)
        self.blocks = make_blocks(model, strategy)
        self.stages = (*self.blocks.stepwise, self.first)
        self.has_theta = model.comm.any(any(stage.has_theta for stage in self.stages))
        self.sigma, second = float(sigma or (start.sigma if start else 1.0)), None
        if start:
            first, second = self.scaled.from_user(start.point)
            stage = self.scaled.second
            link = stage.data.coupling.transposed.weighted_sum(second.y, stage.weight)
            self.first.start_at(first, model.comm.sum(link)[None], self.first.A.adjoint(first.y[0]))
        self.allow(WARM_TOLERANCE if start else LOOSEST_TOLERANCE)
        self.blocks.start(second, self.sigma)

    def allow(self, tolerance: float) -> None:
        """Set the relative error that PSD projections and coordinate descent may make."""
        self.first.tolerance = tolerance
        self.blocks.allow(tolerance)

    def iterate(self) -> None:
        if self.settings.method == "alm":  # its step 1 is one sGS cycle over all the dual variables
            self._minimise_ybar()
            self._step_1()
            self._minimise_ybar()
            self._step_3(self.settings.tau or ALM_STEP)
        elif self.settings.plain:
            self._step_1()
            self._step_2()
            self._step_3(self.settings.tau or ADMM_STEP)
        else:  # in this order the sweep is firmly nonexpansive, so `advance` may reflect it
            self._step_1()
            self._step_3(1.0)
            self._step_2()

    def _step_1(self) -> None:
        """Minimise over z̄, and over (z, y) by the sGS cycle y, z, y."""
        for stage in self.stages:
            stage.minimise_z(self.sigma)

    def _step_2(self) -> None:
        """Minimise over (v, v̄, ȳ), by the sGS cycle ȳ, (v, v̄), ȳ."""
        if self.has_theta:
            self._minimise_ybar()
            for stage in self.stages:
                stage.minimise_v(self.sigma)
        self._minimise_ybar()

    def _step_3(self, tau: float) -> None:
        """Step the multipliers x and x̄."""
        for stage in self.stages:
            stage.step_multiplier(tau * self.sigma)

    def _minimise_ybar(self) -> None:
        """Solve the linear system M ȳ = h of section 5.4."""
        first, linking, sigma = self.first, self.scaled.linking, self.sigma
        first.combine("s", x=1, own=sigma, z=sigma, v=sigma, c=-sigma)
        first.new.image.put(
            linking, self.blocks.minimise_y(first.s.take(linking), first.old.image.take(linking), sigma)
        )

    def advance(self, since_restart: int) -> None:
        """Make the sweep's result the next starting point."""
        if self.settings.halpern:
            pull = 1 / (since_restart + 1)
            self.blocks.average(pull, self.sigma)
            self.first.average(pull)
        else:
            for stage in self.stages:
                stage.accept()

    def restart(self, sigma: float) -> None:
        self.first.restart()
        self.blocks.restart(self.sigma, sigma)
        self.sigma = sigma

    def inspect(self) -> tuple[Residuals, Moves]:
        residuals, moves = self.blocks.inspect(self.first.tested(self.settings.unprojected), self.sigma)
        return residuals, Moves(*np.add(moves, self.first.moves(self.sigma)))

    def snapshot(self) -> Callable[[], Point]:
        scaled, team = self.scaled, self.team
        first, second = self.first.tested(self.settings.unprojected), self.blocks.snapshot(self.sigma)
        return lambda: without_quadratic_v(scaled.problem, scaled.to_user(first, second(), team))
