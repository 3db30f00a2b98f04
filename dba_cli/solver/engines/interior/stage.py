"""One stage's variables in the interior-point method, and the kernels that work on them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dba_cli.formats.varying import Floats, Varying
from dba_cli.solver.kernels.records import (
    LARGEST_Y,
    LONG_STEPS,
    OVERSHOOTS,
    WEIGHT,
    Barrier,
    ConeState,
    Direction,
    Tiles,
)
from dba_cli.solver.linsys.symbolic import indices
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.model.scaling import Source

Task = Callable[[], None]
NO_ROOM = 1e-13  # between two bounds, in scaled units
OUTLIER = 1e3  # in scaled units, where typical values are 1
# Stands in for an infinite bound that is finite in other scenarios. Its slack absorbs x, so its z is inert.
FAR = 1e30


class BarrierStage:
    def __init__(self, tiled: Tiled, dials: Floats, rows: int | None = None) -> None:
        """`rows` is the size of y in a tile, if the rows are not the block's own."""
        self.tiled, data, n = tiled, tiled.stage.data, tiled.n
        # Between equal bounds there is no interior. So in the scenarios where a column is fixed, it has no bounds.
        movable = Varying.elementwise(
            lambda lower, upper: 1.0 * (upper - lower > NO_ROOM), data.lower, data.upper
        )
        self.fixed = movable.magnitude() == 0
        edges = Varying.join([
            Varying.elementwise(lambda edge, moves: np.where(moves > 0, edge, -np.inf), side, movable)
            for side in (data.lower, data.upper.times(-1.0))
        ])  # fmt: skip
        exists = np.isfinite(edges.base)
        exists[edges.index] = np.isfinite(edges.values).any(axis=0)
        edges = replace(edges, values=np.maximum(edges.values, -FAR))
        finite = np.flatnonzero(exists)
        finite = finite[np.argsort(finite % max(n, 1), kind="stable")]
        column, self.bounds = finite % max(n, 1), len(finite)
        self.theta = tiled.zeros(n)
        self.gradient = tiled.zeros(n)
        cones = tiled.block.cones
        shares = tiled.block.shares
        self._maxima = tiled.scratch(LARGEST_Y + 1)
        self._sums = tiled.scratch(OVERSHOOTS + 2 * len(LONG_STEPS))
        self.state = Barrier(
            indices(np.searchsorted(column, np.arange(n + 1))), indices(column), np.where(finite < n, 1.0, -1.0),
            tiled.field(edges.take(finite)), tiled.field(movable), shares, tiled.zeros(n), tiled.zeros(self.bounds),
            tiled.zeros(self.bounds), self.gradient, self.theta, dials, self._maxima, self._sums,
        )  # fmt: skip
        self.y, self.rp = (tiled.zeros(tiled.m if rows is None else rows) for _ in range(2))
        s, z, point, scaling, blocks = map(
            tiled.zeros, (*[len(cones.owner)] * 3, cones.scaling[-1], cones.block[-1])
        )
        self.cones = ConeState(
            cones, shares, self.state.x, self.gradient, s, z, point, scaling, blocks,
            tiled.scratch(tiled.cones.scratch),
            dials, self._maxima, self._sums,
        )  # fmt: skip
        self.identity = tiled.cones.identity()
        # The degree of the barrier, weighted as in μ.
        self.degree = float((self.bounds + self.identity @ self.identity) * tiled.stage.weight.sum())
        self.work, self._cone_work = (
            8.0 * self.bounds + n,
            float(tiled.cones.work.sum()),
        )  # Divisions dominate.
        self.x0, self.link = np.zeros(len(tiled.linking)), tiled.scratch(len(tiled.linking))
        self.images = self.rhs = tiled.zeros(0)
        self._kept: Tiles | None = None

    def on_cones(self, kernel: str, *arguments: object) -> list[Task]:
        return (
            [self.tiled.job(f"conic.{kernel}", self._cone_work / 4, self.cones, *arguments)]
            if self._cone_work
            else []
        )

    def tasks(self, kernel: str, way: Direction) -> list[Task]:
        """Prepare `aim`, `reach`, `price` or `move` for a direction."""
        given = {"aim": (self.rp,), "reach": (), "price": (self.rp,), "move": (self.y,)}[kernel]
        bounds = self.tiled.job(f"barrier.{kernel}", self.work, self.state, *given, way)
        cones = self.on_cones(kernel, way)
        return [*cones, bounds] if kernel == "move" else [bounds, *cones]

    def linearising(self) -> list[Task]:
        tiled = self.tiled
        arguments = (tiled.block, self.state, self.y, self.x0, self.images, self.rhs, self.rp, self.link)
        return [
            tiled.job("barrier.linearise", 2 * tiled.product_work + self.work, *arguments),
            *self.on_cones("linearise"),
        ]

    def collected(self) -> tuple[Floats, Floats]:
        """Take the maxima and the sums that the kernels have gathered."""
        maxima = self._maxima.reshape(len(self._maxima), LARGEST_Y + 1, -1).max(axis=(0, 2))
        self._maxima.fill(0.0)
        return maxima, self.tiled.added(self._sums)

    def direction(self, share: Floats) -> Direction:
        tiled, cones, rows = self.tiled, self.cones.cones, self.y.shape[1]
        image = tiled.n if self._cone_work or self.images.shape[1] else 0
        sizes = self.bounds, rows, tiled.n, rows, image, 2 * len(cones.owner), 2 * len(cones.kind)
        return Direction(share, *map(tiled.zeros, sizes))

    def load_scenarios(self, source: Source) -> None:
        """Set x and y. The gradient holds z for `enter`."""
        tiled = self.tiled

        def load(tiles: slice) -> None:
            scenarios = source(tiled.scenarios(tiles))
            tiled.tile_into(self.state.x[tiles], scenarios.x)
            tiled.tile_into(self.gradient[tiles], scenarios.z)
            tiled.tile_into(self.y[tiles], tiled.ordered(scenarios.y))

        tiled.in_pieces(load)

    def enter(self) -> Floats:
        """Set s and z as far as they are positive. Returns the weighted sums of their sizes before that."""
        tiled, state, cones = self.tiled, self.state, self.cones
        by_bound, varying = (slice(None), *[None] * len(tiled.lanes)), state.edge.slot >= 0
        lower, movable = tiled.stage.data.lower, state.movable
        state.x[:, self.fixed] = tiled.tile(lower.take(np.flatnonzero(self.fixed)).dense())
        if len(some := np.flatnonzero(movable.slot >= 0)):
            moves = movable.table[:, movable.slot[some]] > 0
            state.x[:, some] = np.where(moves, state.x[:, some], tiled.tile(lower.take(some).dense()))
        for task in self.on_cones("enter"):
            task()

        def start(tiles: slice) -> list[float]:
            x, gradient, s, z = (array[tiles] for array in (state.x, self.gradient, state.s, state.z))
            for columns, target in ((x, s), (gradient, z)):
                np.take(columns, state.column, axis=1, out=target, mode="clip")
                target *= state.sign[by_bound]
            s -= np.where(varying, 0.0, state.edge.base)[by_bound]
            s[:, varying] -= state.edge.table[tiles][:, state.edge.slot[varying]]
            z[:, varying] *= s[:, varying] < FAR / 2
            sides = (
                np.hstack([np.abs(own), np.abs(inner[tiles][:, self.identity != 0])])
                for own, inner in ((s, cones.s), (z, cones.z))
            )
            sums = [
                (np.minimum(side, OUTLIER).sum(axis=1) * state.shares[tiles, WEIGHT]).sum() for side in sides
            ]
            np.maximum(s, 0.0, out=s)
            np.maximum(z, 0.0, out=z)
            return sums

        return np.sum([(0.0, 0.0), *tiled.in_pieces(start)], axis=0)

    def move_inside(self, s_shift: float, z_shift: float) -> None:
        """The partner of an outlier moves less, so that big-M data does not set μ."""
        outlier = OUTLIER * max(1.0, s_shift, z_shift)

        def move(tiles: slice) -> None:
            s, z = self.state.s[tiles], self.state.z[tiles]
            s += s_shift * outlier / np.maximum(z, outlier)
            z += z_shift * outlier / np.maximum(s, outlier)
            centre = self.identity.reshape(-1, *[1] * len(self.tiled.lanes))
            self.cones.s[tiles] += s_shift * centre
            self.cones.z[tiles] += z_shift * centre

        self.tiled.in_pieces(move)

    def kept_point(self) -> Callable[[], Tiles]:
        """Copy the current point over the last copy. The result hands that over to its caller."""
        tiled, cones = self.tiled, self.cones
        if self._kept is None:
            self._kept = Tiles(tiled.zeros(tiled.n), tiled.zeros(self.y.shape[1]), tiled.zeros(tiled.n))
            self._copy = tiled.job(
                "barrier.copy_point", self.work, tiled.block, self.state, cones, self.y, self._kept
            )
        kept = self._kept
        self._copy()

        def hand_over() -> Tiles:
            self._kept = None
            return kept

        return hand_over
