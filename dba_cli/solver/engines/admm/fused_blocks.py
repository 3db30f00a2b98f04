"""The second stage in compiled kernels: boxes, small cones, a diagonal θ̄, and an exact solve with M."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.admm.iterates import Iterates, Moves
from dba_cli.solver.kernels.records import Factor, Field, Pivoting, SweepPass
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.factor import Cholesky
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.sparse import EXACT, FIND_WEAK
from dba_cli.solver.linsys.strategies import Coupling
from dba_cli.solver.linsys.symbolic import indices
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.linsys.watch import TileWatch
from dba_cli.solver.linsys.whole import WholeSolver
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model

FEW_TILES = 8  # equal blocks in no more tiles are factored sooner than one of them is laid out alone


class FusedBlocks:
    """One kernel pass takes all of an iteration's steps in the scenarios."""

    stepwise: tuple[Iterates, ...] = ()

    def __init__(self, model: Model) -> None:
        self.scaled, self.team, self.linking = model.scaled, model.team, model.scaled.linking
        tiled, factor = self._factorise(model)
        self.tiled, m, n, shared = tiled, tiled.m, tiled.n, model.scaled.second.data.shares_matrices
        inner = len(tiled.block.cones.owner)
        kept = map(tiled.zeros, (n, n, m, inner, inner))
        scratch = map(tiled.scratch, (m, m, n, tiled.cones.scratch))
        self.state = SweepPass(tiled.block, factor, shared, *kept, *scratch)
        self.work = (
            2 * tiled.product_work
            + (1 if shared else 2) * (2 * len(factor.index) + m)
            + tiled.cones.work.sum() / 4
        )
        self.xi = np.zeros(len(self.linking))
        self._passed: Floats | None = None  # what ȳ needs of the pass, once that has ended
        self.watch = TileWatch(tiled, model)
        self._link, self._moves = tiled.scratch(len(self.linking)), tiled.scratch(len(Moves._fields))
        # Prepared once, since the other threads would wait meanwhile. So ξ and the step change in place.
        self._step = np.zeros(3)
        self._start_pass = tiled.prepare(
            "sweep.advance", self.work, self.state, self.xi, self._step, self._link
        )

    def _factorise(self, model: Model) -> tuple[Tiled, Factor]:
        tiled = layout_of(model).tiled
        factor, factors, schur = _block_factors(model, tiled, FIND_WEAK)
        if (weak := model.scaled.common.max(factors.weak_pivots())).any():
            tiled = tiled.with_idle_columns(tiled.order[weak > 0])
            factor, factors, schur = _block_factors(model, tiled, EXACT)
        self.G = Cholesky(factors.symmetric(model.comm.sum(schur)) + sp.eye_array(len(self.linking)))
        return tiled, factor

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
        if self._passed is None:  # a first stage with θ asks twice in a sweep
            self.team.finish()
            self._passed = self.scaled.comm.sum(self.tiled.added(self._link))
        self.xi[:] = self.G.solve(first_shifted + self._passed)
        return (self.xi - first_shifted) / sigma

    def allow(self, tolerance: float) -> None:
        """There is no tolerance to set, since the prox of a box is exact."""

    def average(self, pull: float, sigma: float) -> None:
        self._advance(sigma, sigma, pull)

    def restart(self, sigma: float, new_sigma: float) -> None:
        self._advance(sigma, new_sigma, 0.0)

    def _advance(self, sigma: float, new_sigma: float, pull: float) -> None:
        """The pass goes on while the first stage takes its steps."""
        self._passed, self._step[:] = None, (sigma, new_sigma, pull)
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


class WholeFusedBlocks(FusedBlocks):
    """The fused pass around one sparse factor of M. It gets the identity for D, so it leaves u = b̄ − W r."""

    def _factorise(self, model: Model) -> tuple[Tiled, Factor]:
        tiled, whole = Tiled(model.scaled.second, self.linking, model.team), layout_of(model).whole
        self.solver, self.B = WholeSolver(whole), Coupling(model.scaled)
        idle = np.flatnonzero(model.scaled.common.max(self.solver.weak_rows()))
        if model.comm.any(len(idle) > 0):
            tiled = tiled.with_idle_columns(idle)
            self.solver.add_idle_columns(idle)
        self.places = tiled.places(tiled.m, tiled.position)
        identity = Field(np.ones(tiled.m), indices(np.full(tiled.m, -1)), tiled.zeros(0))
        return tiled, Factor(indices(np.zeros(tiled.m + 1)), indices([]), identity)

    def minimise_y(self, first_shifted: Floats, old_link: Floats, sigma: float) -> Floats:
        """σȳ = M⁻¹(u − B r₀) takes the place of u, and ξ stays zero."""
        if self._passed is None:
            self.team.finish()
            self._passed = self.state.u.take(self.places)
        sigma_y = self.solver.solve(self._passed - self.B.apply(first_shifted))
        self.state.u.reshape(-1)[self.places] = sigma_y
        self.tiled.fill_lanes(self.state.u)
        return self.B.adjoint(sigma_y) / sigma


def _block_factors(model: Model, tiled: Tiled, rule: Pivoting) -> tuple[Factor, BlockFactors, Floats]:
    """The factors of W Wᵀ with only their varying entries kept by scenario, their source, and G − I."""
    source, stage = tiled, tiled.stage
    if stage.data.shares_matrices and tiled.tiles > FEW_TILES:
        one = replace(stage, data=stage.data.scenarios(slice(1)), weight=stage.weight.sum(keepdims=True))
        source = Tiled(one, tiled.linking, tiled.team, tiled.symbolic, tiled.width)
    factors = BlockFactors(source, layout_of(model).border, model.scaled.patterns_differ)
    schur = factors.factorise(source.zeros(source.n) + 1.0, rule).sum(axis=0)
    table = factors.factor.values.table
    size = table.shape[1]
    if not source.count:
        return factors.factor, factors, schur
    lanes = table.reshape(source.tiles, size, source.width)
    base = lanes[0, :, 0].copy()
    varies = (lanes != base[:, None]).any(axis=(0, 2))
    kept = tiled.zeros(int(varies.sum()))
    if varies.any():
        kept[:] = table[:, varies]
    values = Field(base, indices(np.where(varies, np.cumsum(varies) - 1, -1)), kept)
    return replace(factors.factor, values=values), factors, schur
