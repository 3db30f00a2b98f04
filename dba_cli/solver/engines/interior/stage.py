"""One stage's variables in the interior-point method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dba_cli.formats.varying import Floats, Varying
from dba_cli.solver.kernels.records import (
    BOLD_STEPS,
    FEASIBILITY,
    WEIGHT,
    Barrier,
    ConeState,
    Direction,
    Tally,
    Tiles,
)
from dba_cli.solver.linsys.symbolic import indices
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.model.scaling import Source

OUTLIER = 1e3  # in scaled units, where typical values are 1
# Stands in for an infinite bound that is finite in other scenarios. Its slack absorbs x, so its z is inert.
FAR = 1e30
ROUNDING = 4e-16
ROUNDING_SLACK = 2.0  # the same residual comes out differently each time it is computed


class Stride(NamedTuple):
    """Its lengths, and the least share of its value that it leaves to any s and to any z."""

    primal: float
    dual: float
    primal_floor: float
    dual_floor: float


def _typical(tiles: Floats) -> Floats:
    """Each row's root mean square over the scenarios."""
    lanes = tiles.reshape(*tiles.shape[:2], tiles.shape[2] if tiles.ndim == 3 else 1)
    return np.sqrt(np.einsum("tjl,tjl->j", lanes, lanes) / max(lanes.shape[0] * lanes.shape[2], 1))


class BarrierStage:
    def __init__(self, tiled: Tiled, rows: int | None = None) -> None:
        """`rows` is the size of y in a tile, if the rows are not the block's own."""
        self.tiled, data, n = tiled, tiled.stage.data, tiled.n
        # Between equal bounds there is no interior. So in the scenarios where a column is fixed, it has no bounds.
        movable = Varying.elementwise(lambda lower, upper: 1.0 * (lower != upper), data.lower, data.upper)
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
        self.state = Barrier(
            indices(np.searchsorted(column, np.arange(n + 1))),
            indices(column),
            np.where(finite < n, 1.0, -1.0),
            tiled.field(edges.take(finite)),
            tiled.field(movable),
            tiled.block.shares,
            *map(tiled.zeros, (n, self.bounds, self.bounds)),
        )
        self.y, self.rp = (tiled.zeros(tiled.m if rows is None else rows) for _ in range(2))
        self.theta, self.gradient, cones = tiled.zeros(n), tiled.zeros(n), tiled.block.cones
        arrays = [*map(tiled.zeros, (*[len(cones.owner)] * 3, cones.scaling[-1], cones.block[-1]))]
        arrays.append(tiled.scratch(tiled.cones.scratch))
        self.cones = ConeState(cones, tiled.block.shares, self.state.x, self.gradient, *arrays)
        self.identity = tiled.cones.identity()
        self.pairs = float(
            (self.bounds + self.identity.sum()) * tiled.stage.weight.sum()
        )  # weighted, as in μ
        self.work, self._cone_work = (
            8.0 * self.bounds + n,
            float(tiled.cones.work.sum()),
        )  # divisions dominate
        self._link, self._largest = tiled.scratch(len(tiled.linking)), tiled.scratch(2)
        self._sums, self._nothing = tiled.scratch(4 + 2 * len(BOLD_STEPS)), tiled.zeros(0)

    def _on_cones(self, kernel: str, *arguments: object) -> None:
        if self._cone_work:
            self.tiled.run(f"conic.{kernel}", self._cone_work / 4, self.cones, *arguments)

    def needs_image(self) -> bool:
        return bool(self._cone_work)

    def direction(self) -> Direction:
        tiled, cones = self.tiled, self.cones.cones
        sizes = (
            self.bounds,
            tiled.n,
            self.y.shape[1],
            tiled.n * self.needs_image(),
            2 * len(cones.owner),
            2 * len(cones.kind),
        )
        return Direction(*map(tiled.zeros, sizes))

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
        """Set s and z as far as they are positive. Returns the weighted sums of s and of z."""
        tiled, state, cones = self.tiled, self.state, self.cones
        by_bound, varying = (slice(None), *[None] * len(tiled.lanes)), state.edge.slot >= 0
        lower, movable = tiled.stage.data.lower, state.movable
        state.x[:, self.fixed] = tiled.tile(lower.take(np.flatnonzero(self.fixed)).dense())
        if len(some := np.flatnonzero(movable.slot >= 0)):
            moves = movable.table[:, movable.slot[some]] > 0
            state.x[:, some] = np.where(moves, state.x[:, some], tiled.tile(lower.take(some).dense()))
        self._on_cones("enter")

        def start(tiles: slice) -> list[float]:
            x, gradient, s, z = (array[tiles] for array in (state.x, self.gradient, state.s, state.z))
            for columns, target in ((x, s), (gradient, z)):
                np.take(columns, state.column, axis=1, out=target, mode="clip")
                target *= state.sign[by_bound]
            s -= np.where(varying, 0.0, state.edge.base)[by_bound]
            s[:, varying] -= state.edge.table[tiles][:, state.edge.slot[varying]]
            z[:, varying] *= s[:, varying] < FAR / 2
            sides = (
                np.hstack([np.maximum(own, 0.0, out=own), inner[tiles][:, self.identity > 0]])
                for own, inner in ((s, cones.s), (z, cones.z))
            )
            return [
                (np.minimum(side, OUTLIER).sum(axis=1) * state.shares[tiles, WEIGHT]).sum() for side in sides
            ]

        return np.sum([(0.0, 0.0), *tiled.in_pieces(start)], axis=0)

    def move_inside(self, s_shift: float, z_shift: float) -> None:
        """The partner of an outlier moves less, so that big-M data does not set μ."""
        outlier = OUTLIER * max(1.0, s_shift, z_shift)

        def move(tiles: slice) -> None:
            s, z = self.state.s[tiles], self.state.z[tiles]
            s += s_shift * outlier / np.maximum(z, outlier)
            z += z_shift * outlier / np.maximum(s, outlier)
            self.cones.s[tiles][:, self.identity > 0] += s_shift
            self.cones.z[tiles][:, self.identity > 0] += z_shift

        self.tiled.in_pieces(move)

    def rounding(self, x0: Floats) -> list[float]:
        """The relative residuals, primal and dual, that rounding explains."""
        tiled, data = self.tiled, self.tiled.stage.data
        terms = data.rhs.magnitude()
        size = 1 + terms
        for matrix, x in (
            (data.matrix, _typical(self.state.x)),
            (data.coupling.on_columns(tiled.linking), np.abs(x0)),
        ):
            terms = terms + np.bincount(matrix.rows, matrix.data.magnitude() * x[matrix.columns], data.m)
        # A row with large terms excuses its own residual, and no other row's.
        rows = np.minimum(_typical(self.rp)[tiled.position], ROUNDING * terms) / size
        return [
            float(np.linalg.norm(part) / np.sqrt(max(data.m, 1)))
            for part in (ROUNDING_SLACK * rows, ROUNDING * _typical(self.y))
        ]

    def linearise(self, x0: Floats, proximal: float, loose: float, images: Floats | None = None) -> Floats:
        """Returns this process's part of B*ȳ. `images` has Wᵀy, if the rows are not the block's own."""
        tiled = self.tiled
        tiled.run(
            "barrier.linearise", 2 * tiled.product_work + self.work, tiled.block, self.state, self.y, x0,
            self._nothing if images is None else images, proximal, loose,
            self.theta, self.gradient, self.rp, self._link,
        )  # fmt: skip
        self._on_cones("scale")
        return tiled.added(self._link)

    def aim(self, way: Direction, kind: int, mu: float, weight: float) -> None:
        """A feasibility step centres the cones, since only then do their s and z share their eigenvectors."""
        self.tiled.run("barrier.aim", self.work, self.state, self.gradient, self.theta, way, kind, mu, weight)
        self._on_cones("aim", way, mu, 0.0 if kind == FEASIBILITY else weight)

    def complete_cones(self, way: Direction) -> None:
        self._on_cones("complete", way)

    def _collected(self) -> tuple[Floats, Floats]:
        largest = self._largest.reshape(len(self._largest), 2, -1).max(axis=(0, 2))
        self._largest.fill(0.0)
        return largest, self.tiled.added(self._sums)

    def reach(self, way: Direction, bold: bool) -> tuple[Floats, Floats]:
        self.tiled.run("barrier.reach", self.work, self.state, way, bold, self._largest, self._sums)
        self._on_cones("reach", way, self._largest, self._sums)
        return self._collected()

    def move(self, way: Direction, step: Stride) -> tuple[Floats, Floats]:
        """Returns the largest x² and y², and sums that begin with the weighted Σ s·z."""
        self._on_cones("move", way, *step, self._sums)
        self.tiled.run("barrier.move", self.work, self.state, self.y, way, *step, self._largest, self._sums)
        return self._collected()

    def settle(self, way: Direction, resting: Floats, share: float) -> None:
        self.tiled.run("barrier.settle", self.work, self.state, way.dx, resting, share)

    def inspect(self, point: Tiles, keep: bool, tally: Tally) -> None:
        tiled = self.tiled
        arguments = (tiled.block, self.state, self.cones, self.y, self.gradient, point, keep, tally)
        tiled.run("barrier.inspect", 2 * tiled.product_work * (not keep) + self.work, *arguments)
        if not keep:
            self.measure_cones(tally)

    def measure_cones(self, tally: Tally) -> None:
        self._on_cones("measure", tally)
