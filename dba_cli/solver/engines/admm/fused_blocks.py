"""The second stage in compiled kernels: boxes, a diagonal θ̄, and the exact SMW formula."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.admm.iterates import Iterates, Moves
from dba_cli.solver.kernels.records import (
    Factor,
    Field,
    Pass,
    Pivoting,
)
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.factor import WEAK_PIVOT, Cholesky
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.tiles import Tiled, indices
from dba_cli.solver.parallel.watch import TileWatch

_FIND_WEAK = Pivoting(shift=0.0, threshold=WEAK_PIVOT, floor=1.0, boost=1.0)
_EXACT = Pivoting(shift=0.0, threshold=0.0, floor=1.0, boost=1.0)


class FusedBlocks:
    """One kernel pass takes all of an iteration's steps in the scenarios."""

    stepwise: tuple[Iterates, ...] = ()

    def __init__(self, model: Model) -> None:
        scaled = model.scaled
        self.scaled, self.team, self.linking = scaled, model.team, scaled.linking
        shared = scaled.second.data.shares_matrices
        tiled = Tiled(scaled.second, self.linking, model.team, model.symbolic)
        factor, schur, weak = _factorise(tiled, shared, _FIND_WEAK)
        weak = scaled.common.max(weak)
        if weak.any():
            tiled = tiled.with_idle_columns(tiled.order[weak > 0])
            factor, schur, _ = _factorise(tiled, shared, _EXACT)
        self.tiled, m, n = tiled, tiled.m, tiled.n
        self.G = Cholesky(np.eye(len(schur)) + scaled.comm.sum(schur))
        self.state = Pass(
            tiled.block,
            factor,
            shared,
            tiled.zeros(n),
            tiled.zeros(n),
            tiled.zeros(m),
            tiled.scratch(m),
            tiled.scratch(m),
            tiled.scratch(n),
        )
        self.work = 2 * tiled.product_work + (1 if shared else 2) * tiled.symbolic.solve_work
        self.xi = np.zeros(len(self.linking))
        self._gathered: Floats | None = None  # Σ w B*u, once the pass has ended
        self.watch = TileWatch(tiled, model)
        self._link, self._moves = tiled.scratch(len(self.linking)), tiled.scratch(len(Moves._fields))
        # Prepared once, since the other threads would wait meanwhile. So ξ and the step change in place.
        self._step = np.zeros(3)
        self._start_pass = tiled.prepare(
            "sweep.advance", self.work, self.state, self.xi, self._step, self._link
        )

    def start(self, point: StagePoint | None, sigma: float) -> None:
        stage, n = self.scaled.second, self.scaled.second.data.n
        if point is not None:
            slope = (
                stage.data.matrix.transposed.apply(point.y)
                - stage.cost_share[:, None] * stage.data.cost.dense()
            )
            self.state.anchor[:, :n] = self.tiled.tile(point.x + sigma * slope)
        self._advance(sigma, sigma, 1.0)

    def minimise_y(self, first_shifted: Floats, old_link: Floats, sigma: float) -> Floats:
        """ξ = r₀ + σB*ȳ solves G ξ = r₀ + Σ w B*u. The next pass finishes ȳ from it."""
        if self._gathered is None:  # a first stage with θ asks twice in a sweep
            self.team.finish()
            self._gathered = self.scaled.comm.sum(self.tiled.added(self._link))
        self.xi[:] = self.G.solve(first_shifted + self._gathered)
        return (self.xi - first_shifted) / sigma

    def average(self, pull: float, sigma: float) -> None:
        self._advance(sigma, sigma, pull)

    def restart(self, sigma: float, new_sigma: float) -> None:
        self._advance(sigma, new_sigma, 0.0)

    def _advance(self, sigma: float, new_sigma: float, pull: float) -> None:
        """The pass goes on while the first stage takes its steps."""
        self._gathered, self._step[:] = None, (sigma, new_sigma, pull)
        self._start_pass()

    def _inspector(self, sigma: float) -> Callable[..., None]:
        return lambda *output: self.tiled.run(
            "sweep.inspect", self.work, self.state, self.xi, sigma, *output, self._moves
        )

    def inspect(self, first: StagePoint, sigma: float) -> tuple[Residuals, Moves]:
        residuals = self.watch.measure(self._inspector(sigma), first)
        return residuals, Moves(*self.scaled.comm.sum(self.tiled.added(self._moves)))

    def snapshot(self, sigma: float) -> Callable[[], StagePoint]:
        return self.watch.snapshot(self._inspector(sigma))


def _factorise(tiled: Tiled, shared: bool, rule: Pivoting) -> tuple[Factor, Floats, Floats]:
    """The factors of W Wᵀ with only their varying entries kept by scenario, G − I, and the weak rows."""
    source = tiled
    if shared and tiled.count > 1:
        stage = tiled.stage
        one = replace(stage, data=stage.data.scenarios(slice(1)), weight=stage.weight.sum(keepdims=True))
        source = Tiled(one, tiled.linking, tiled.team, tiled.symbolic)
    factors = BlockFactors(source)
    schur, weak = factors.update(source.zeros(source.n) + 1.0, rule)
    table = factors.factor.values.table
    size = table.shape[1]
    if not source.count:
        return factors.factor, schur, weak
    lanes = table.reshape(source.tiles, size, source.width)
    base = lanes[0, :, 0].copy()
    varies = (lanes != base[:, None]).any(axis=(0, 2))
    kept = tiled.zeros(int(varies.sum()))
    if varies.any():
        kept[:] = table[:, varies]
    values = Field(base, indices(np.where(varies, np.cumsum(varies) - 1, -1)), kept)
    return replace(factors.factor, values=values), schur, weak
