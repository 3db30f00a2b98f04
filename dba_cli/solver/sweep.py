"""One iteration of DBA-sGS-ADMM or DBA-sGS-ALM (paper, section 5)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.first_stage import FirstStage
from dba_cli.solver.iterates import Moves
from dba_cli.solver.kkt import Kkt, Residuals
from dba_cli.solver.linsys.symbolic import Symbolic
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.settings import Settings

ADMM_STEP = 1.618
ALM_STEP = 1.9


class Blocks(Protocol):
    """The second stage: `ArrayBlocks` or `FusedBlocks`."""

    has_theta: bool
    team: Team
    linking: Ints
    symbolic: Symbolic | None  # the pattern of the factors, if it has been found

    def start(self, point: StagePoint | None, sigma: float) -> None: ...
    def minimise_z(self, sigma: float) -> None: ...
    def minimise_v(self, sigma: float) -> None: ...
    def minimise_y(self, first_shifted: Floats, old_link: Floats, sigma: float) -> Floats: ...
    def step_multiplier(self, length: float) -> None: ...
    def accept(self) -> None: ...
    def average(self, pull: float, sigma: float) -> None: ...
    def restart(self, sigma: float, new_sigma: float) -> None: ...
    def inspect(self, first: StagePoint, kkt: Kkt, sigma: float) -> tuple[Residuals, Moves]: ...
    def snapshot(self, sigma: float) -> Callable[[], StagePoint]: ...


def make_blocks(scaled: Scaled, strategy: str, settings: Settings, team: Team) -> Blocks:
    separable = all(group.separable for group in scaled.problem.groups)
    if settings.halpern and separable and strategy in ("shared", "smw"):
        from dba_cli.solver.fused_blocks import FusedBlocks

        return FusedBlocks(scaled, team)
    from dba_cli.solver.array_blocks import ArrayBlocks

    return ArrayBlocks(scaled, strategy, settings, team)


class Sweep:
    def __init__(
        self, scaled: Scaled, first: FirstStage, blocks: Blocks, settings: Settings, sigma: float
    ) -> None:
        self.scaled, self.first, self.blocks, self.settings = scaled, first, blocks, settings
        self.sigma = float(sigma)

    def start(self, point: Point | None) -> None:
        second = None
        if point is not None:
            first, second = self.scaled.from_user(point)
            stage = self.scaled.second
            link = stage.data.coupling.transposed.weighted_sum(second.y, stage.weight)
            self.first.start_at(first, self.scaled.comm.sum(link)[None])
        self.blocks.start(second, self.sigma)

    def iterate(self) -> None:
        if self.settings.method == "alm":
            self._minimise_ybar()
            self._first_group()
            self._minimise_ybar()
            self._step_multiplier(ALM_STEP)
        elif self.settings.plain:
            self._first_group()
            self._second_group()
            self._step_multiplier(ADMM_STEP)
        else:
            # In this order the sweep is firmly nonexpansive, so `advance` may reflect it.
            self._first_group()
            self._step_multiplier(1.0)
            self._second_group()

    def _first_group(self) -> None:
        """(z̄, z, y)."""
        self.blocks.minimise_z(self.sigma)
        self.first.minimise_z_y(self.sigma)

    def _second_group(self) -> None:
        """(v, v̄, ȳ), by one sGS cycle."""
        if self.first.has_theta or self.blocks.has_theta:
            self._minimise_ybar()
            self.first.minimise_v(self.sigma)
            self.blocks.minimise_v(self.sigma)
        self._minimise_ybar()

    def _minimise_ybar(self) -> None:
        first, linking = self.first, self.blocks.linking
        shifted = first.shifted(self.sigma, first.own_image, first.new.z)
        first.new.image = np.zeros_like(shifted)
        first.new.image[0, linking] = self.blocks.minimise_y(
            shifted[0, linking], first.old.image[0, linking], self.sigma
        )

    def _step_multiplier(self, tau: float) -> None:
        self.first.step_multiplier(tau * self.sigma)
        self.blocks.step_multiplier(tau * self.sigma)

    def advance(self, since_restart: int) -> None:
        """Make the sweep's result the next starting point."""
        if self.settings.halpern:
            pull = 1 / (since_restart + 1)
            self.blocks.average(pull, self.sigma)
            self.first.average(pull)
        else:
            self.first.accept()
            self.blocks.accept()

    def restart(self, sigma: float) -> None:
        self.first.restart()
        self.blocks.restart(self.sigma, sigma)
        self.sigma = sigma

    def inspect(self, kkt: Kkt) -> tuple[Residuals, Moves]:
        residuals, moves = self.blocks.inspect(self.first.point(), kkt, self.sigma)
        return residuals, Moves(*np.add(moves, self.first.moves(self.sigma)))

    def snapshot(self) -> Callable[[], Point]:
        scaled, team = self.scaled, self.blocks.team
        first, second = self.first.point(), self.blocks.snapshot(self.sigma)
        return lambda: scaled.to_user(first, second(), team)
