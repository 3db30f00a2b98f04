"""The second stage on NumPy arrays: any cones, any θ̄, any strategy."""

from collections.abc import Callable

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.admm.iterates import Iterates, Moves
from dba_cli.solver.linsys.strategies import Coupling, build
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model


class ArrayBlocks:
    def __init__(self, model: Model, strategy: str) -> None:
        scaled = model.scaled
        self.scaled, self.kkt, self.team = scaled, model.kkt, model.team
        self.iterates = Iterates(scaled.second, model.team, fold=model.settings.halpern)
        self.stepwise: tuple[Iterates, ...] = (self.iterates,)
        self.W, self.b = scaled.second.data.matrix, scaled.second.data.rhs.dense()
        self.B, self.unprojected = Coupling(scaled), model.settings.unprojected
        self.strategy = build(strategy, model, self.B)

    def start(self, point: StagePoint | None, sigma: float) -> None:
        if point is not None:
            self.iterates.start_at(point, self.W.transposed.apply(point.y))

    def minimise_y(self, first_shifted: Floats, old_link: Floats, sigma: float) -> Floats:
        """ȳ = ȳᵏ + M⁻¹(b̄/σ − B R³ − B̄ R⁴). Returns B*ȳ."""
        old, new = self.iterates.old, self.iterates.new
        self.iterates.combine("s", x=1, old_image=sigma, z=sigma, v=sigma, c=-sigma)
        h = (self.b - self.B.apply(first_shifted + sigma * old_link) - self.W.apply(self.iterates.s)) / sigma
        new.y[:] = old.y + self.strategy.solve(h)
        new.image[:] = self.W.transposed.apply(new.y)
        return self.B.adjoint(new.y)

    def allow(self, tolerance: float) -> None:
        self.iterates.tolerance = tolerance

    def average(self, pull: float, sigma: float) -> None:
        self.iterates.average(pull)

    def restart(self, sigma: float, new_sigma: float) -> None:
        self.iterates.restart()

    def inspect(self, first: StagePoint, sigma: float) -> tuple[Residuals, Moves]:
        iterates = self.iterates
        local = np.array(iterates.moves(sigma))
        # J̄ is part of the norm in which the iteration contracts.
        for field, since in ((0, iterates.old), (2, iterates.anchor)):
            dy, image = iterates.new.y - since.y, iterates.new.image - since.image
            if (weighted := self.strategy.stand_in(dy)) is not None:
                local[field] += (
                    sigma**2 * iterates.weight @ ((dy * weighted).sum(axis=1) - (image**2).sum(axis=1))
                )
        moves = Moves(*self.scaled.comm.sum(local))
        return self.kkt.evaluate(
            self.scaled.to_user(first, self.iterates.tested(self.unprojected), self.team),
            not self.unprojected,
        ), moves

    def snapshot(self, sigma: float) -> Callable[[], StagePoint]:
        point = self.iterates.tested(self.unprojected)
        return lambda: point
