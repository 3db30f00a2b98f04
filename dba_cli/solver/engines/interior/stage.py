"""One stage's variables in the interior-point method."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.varying import Floats, Varying
from dba_cli.solver.kernels.records import (
    WEIGHT,
    Barrier,
    Direction,
)
from dba_cli.solver.linsys.symbolic import indices
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.model.scaling import Source

OUTLIER = 1e3  # in scaled units, where typical values are 1
# Stands in for an infinite bound that is finite in other scenarios. Its slack absorbs x, so its z is inert.
FAR = 1e30
ROUNDING = 4e-16
ROUNDING_SLACK = 2.0  # the same residual comes out differently each time it is computed


def _typical(tiles: Floats) -> Floats:
    """Each row's root mean square over the scenarios."""
    lanes = tiles.reshape(*tiles.shape[:2], tiles.shape[2] if tiles.ndim == 3 else 1)
    return np.sqrt(np.einsum("tjl,tjl->j", lanes, lanes) / max(lanes.shape[0] * lanes.shape[2], 1))


class BarrierStage:
    def __init__(self, tiled: Tiled) -> None:
        self.tiled = tiled
        data, n, m = tiled.stage.data, tiled.n, tiled.m
        self.fixed = (data.lower.base == data.upper.base) & (data.lower.slot < 0) & (data.upper.slot < 0)
        edges = Varying.join([data.lower, data.upper.times(-1.0)])
        edges = replace(edges, values=np.maximum(edges.values, -FAR))
        finite = np.flatnonzero((np.isfinite(edges.base) | (edges.slot >= 0)) & ~np.tile(self.fixed, 2))
        finite = finite[np.argsort(finite % max(n, 1), kind="stable")]
        column, self.bounds = finite % max(n, 1), len(finite)
        self.state = Barrier(
            indices(np.searchsorted(column, np.arange(n + 1))),
            indices(column),
            np.where(finite < n, 1.0, -1.0),
            tiled.field(edges.take(finite)),
            np.where(self.fixed, 0.0, 1.0),
            tiled.block.shares,
            tiled.zeros(n),
            tiled.zeros(self.bounds),
            tiled.zeros(self.bounds),
        )
        self.y, self.rp = tiled.zeros(m), tiled.zeros(m)
        self.theta, self.gradient = tiled.zeros(n), tiled.zeros(n)
        self.work = 8.0 * self.bounds + n  # divisions dominate
        self._link, self._rates, self._sums = (tiled.scratch(size) for size in (len(tiled.linking), 2, 4))

    def start_at(self, source: Source) -> Floats:
        """Set x and y, and s and z as far as they are positive. Returns the weighted sums of s and of z."""
        tiled, state = self.tiled, self.state
        by_bound = (slice(None), *[None] * len(tiled.lanes))
        varying = state.edge.slot >= 0

        def start(tiles: slice) -> list[float]:
            x, gradient, s, z = (array[tiles] for array in (state.x, self.gradient, state.s, state.z))
            scenarios = source(tiled.scenarios(tiles))
            tiled.tile_into(x, scenarios.x)
            tiled.tile_into(gradient, scenarios.z)
            tiled.tile_into(self.y[tiles], tiled.ordered(scenarios.y))
            for columns, target in ((x, s), (gradient, z)):
                np.take(columns, state.column, axis=1, out=target, mode="clip")
                target *= state.sign[by_bound]
            s -= np.where(varying, 0.0, state.edge.base)[by_bound]
            s[:, varying] -= state.edge.table[tiles][:, state.edge.slot[varying]]
            weights = state.shares[tiles, WEIGHT]
            return [
                (np.minimum(np.maximum(a, 0.0, out=a), OUTLIER).sum(axis=1) * weights).sum() for a in (s, z)
            ]

        return np.sum([(0.0, 0.0), *tiled.in_pieces(start)], axis=0)

    def settle(self, way: Direction, resting: Floats, share: float) -> None:
        self.tiled.run("barrier.settle", self.work, self.state, way.dx, resting, share)

    def move_inside(self, s_shift: float, z_shift: float) -> None:
        """The partner of an outlier moves less, so that big-M data does not set μ."""
        outlier = OUTLIER * max(1.0, s_shift, z_shift)

        def move(tiles: slice) -> None:
            s, z = self.state.s[tiles], self.state.z[tiles]
            s += s_shift * outlier / np.maximum(z, outlier)
            z += z_shift * outlier / np.maximum(s, outlier)

        self.tiled.in_pieces(move)

    def rounding(self, x0: Floats) -> list[float]:
        """The relative residuals, primal and dual, that rounding explains."""
        tiled, data = self.tiled, self.tiled.stage.data
        terms = data.rhs.magnitude()
        size = 1 + terms
        for matrix, x in ((data.matrix, _typical(self.state.x)), (data.coupling, np.abs(x0))):
            terms = terms + np.bincount(matrix.rows, matrix.data.magnitude() * x[matrix.columns], data.m)
        # A row with large terms excuses its own residual, and no other row's.
        rows = np.minimum(_typical(self.rp)[tiled.position], ROUNDING * terms) / size
        return [
            float(np.linalg.norm(part) / np.sqrt(max(data.m, 1)))
            for part in (ROUNDING_SLACK * rows, ROUNDING * _typical(self.y))
        ]

    def direction(self) -> Direction:
        return Direction(
            self.tiled.zeros(self.bounds), self.tiled.zeros(self.tiled.n), self.tiled.zeros(self.tiled.m)
        )

    def linearise(self, x0: Floats, proximal: float) -> Floats:
        """Returns this process's part of B*ȳ."""
        tiled = self.tiled
        tiled.run(
            "barrier.linearise",
            2 * tiled.product_work + self.work,
            tiled.block,
            self.state,
            self.y,
            x0,
            proximal,
            self.theta,
            self.gradient,
            self.rp,
            self._link,
        )
        return tiled.added(self._link)

    def aim(self, old: Direction, new: Direction, kind: int, mu: float, steps: tuple[float, float]) -> None:
        self.tiled.run("barrier.aim", self.work, self.state, self.gradient, old, new, kind, float(mu), *steps)

    def reach(self, way: Direction) -> tuple[Floats, Floats]:
        self._rates.fill(0.0)
        self.tiled.run("barrier.reach", self.work, self.state, way, self._rates, self._sums)
        return self._rates.reshape(len(self._rates), 2, -1).max(axis=(0, 2)), self.tiled.added(self._sums)

    def move(self, way: Direction, steps: tuple[float, float], floor: float) -> None:
        self.tiled.run("barrier.move", self.work, self.state, self.y, way, *steps, floor)

    def inspect(self, *output: object) -> None:
        tiled = self.tiled
        tiled.run(
            "barrier.inspect",
            2 * tiled.product_work + self.work,
            tiled.block,
            self.state,
            self.y,
            self.gradient,
            *output,
        )
