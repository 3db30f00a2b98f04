"""The variables of one sparse matrix: of the first stage, or of the whole problem.

The work on bounds and cones is the same for all columns of one kind. So the columns are dealt to the lanes of tiles
as if to scenarios without rows, and only the products with the matrix see where each one came from.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage, StagePoint
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.engines.interior.stage import ROUNDING, ROUNDING_SLACK, BarrierStage
from dba_cli.solver.kernels.records import Sums, Tally, Tiles
from dba_cli.solver.linsys.cone_list import ConeList
from dba_cli.solver.linsys.products import Sum
from dba_cli.solver.linsys.symbolic import starts_of
from dba_cli.solver.linsys.tiles import WIDTH, Tiled
from dba_cli.solver.linsys.whole import Whole
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.parallel.team import Team

TILE_WORK = 100_000.0  # multiply-adds in a tile, over all its lanes
COLUMN_WORK = 50.0
PADDING = {WIDTH: (1.1, 2.0), 1: (1.1, np.inf)}  # of the work, by fillers: with several tiles, and with one
# The kinds of column outside the cones, each with the lower bound, the upper bound and the cost of its fillers.
BOXES = ((-np.inf, np.inf, 0.0), (0.0, np.inf, 1.0), (-np.inf, 0.0, -1.0), (0.0, 1.0, 1.0), (0.0, 0.0, 0.0))


class Deal:
    """Each lane of each tile gets as many columns or cones of each kind. Fillers make up for what is lacking."""

    def __init__(self, lower: Floats, upper: Floats, cones: ConeList) -> None:
        box = np.where(lower == upper, 4, np.isfinite(lower) + 2 * np.isfinite(upper))
        box[cones.members] = -1
        _, examples, shape = np.unique(cones.kind + 4 * cones.order, return_index=True, return_inverse=True)
        shapes = ConeList(*(part[examples] for part in cones))
        firsts = [np.flatnonzero(box == k) for k in range(len(BOXES))] + [
            cones.column[shape == k] for k in range(len(examples))
        ]
        counts, lengths = (
            np.array(list(map(len, firsts))),
            np.append(np.ones(len(BOXES), np.int64), shapes.length),
        )
        self.width, self.tiles = _shape(counts, np.append(np.full(len(BOXES), COLUMN_WORK), shapes.work))
        each = -(-counts // (self.width * self.tiles))
        starts = starts_of(each * lengths)
        self.rows, self.place = int(starts[-1]), np.empty(len(lower), np.int64)
        self.boxes = np.repeat(
            np.array([*BOXES, BOXES[0]])[np.minimum(np.arange(len(each)), len(BOXES))], each * lengths, axis=0
        ).T
        kinds = np.repeat(np.arange(len(examples)), each[len(BOXES) :])
        self.cones = ConeList(
            shapes.kind[kinds], shapes.order[kinds], starts[len(BOXES)] + starts_of(shapes.length[kinds])[:-1]
        )
        self.boxes[2, self.cones.members] = self.cones.identity()
        for first, share, length, start in zip(firsts, each, lengths, starts):
            turn, lane = np.divmod(np.arange(len(first)), self.width)
            tile, slot = np.divmod(turn, max(share, 1))
            row = (tile * self.rows + start + slot * length)[:, None] + np.arange(length)
            self.place[first[:, None] + np.arange(length)] = row * self.width + lane[:, None]

    def block_places(self, cones: ConeList) -> Ints:
        """Where the entries of these cones' blocks of Θ lie in their tiles."""
        line, lane = np.divmod(self.place[cones.column], self.width)
        tile, row = np.divmod(line, max(self.rows, 1))
        starts, sizes = starts_of(self.cones.length**2), cones.length**2
        first = (tile * int(starts[-1]) + starts[np.searchsorted(self.cones.column, row)]) * self.width + lane
        return np.arange(sizes.sum()) * self.width + np.repeat(
            first - starts_of(sizes, np.int64)[:-1] * self.width, sizes
        )

    def by_lane(
        self,
        values: Floats,
        fillers: Floats | float,
        place: Ints | slice | None = None,
        rows: int | None = None,
    ) -> Varying:
        """Values of the columns, or of other lines at these places, as the data of one scenario for each lane."""
        tiles = np.empty((self.tiles, self.rows if rows is None else rows, self.width))
        tiles[:] = np.reshape(fillers, (-1, 1))
        tiles.reshape(-1)[self.place if place is None else place] = values
        base = tiles[0, :, 0].copy()
        varies = np.flatnonzero((tiles != base[:, None]).any(axis=(0, 2)))
        return Varying(
            base, varies, tiles[:, varies].transpose(0, 2, 1).reshape(self.tiles * self.width, len(varies))
        )


def _shape(counts: Ints, work: Floats) -> tuple[int, int]:
    """The width and the number of tiles."""
    total = counts @ work
    for width, limits in PADDING.items():
        tiles = max(int(total // TILE_WORK), 1)
        while (padded := (-(-counts // (width * tiles)) * width * tiles) @ work) > limits[
            0
        ] * total and tiles > 1:
            tiles = tiles * 3 // 4
        if padded <= limits[1] * total or width == 1:
            break
    return width, tiles


class DealtStage(BarrierStage):
    def __init__(self, whole: Whole, team: Team) -> None:
        slab, self.whole, self.m = whole.slab, whole, whole.m
        self.deal = deal = Deal(slab.lower, slab.upper, slab.cones)
        count, none, self.place = deal.tiles * deal.width, np.zeros(0, np.int64), deal.place
        nothing = Varying.shared(np.zeros(0), count)
        lower, upper, cost = map(deal.by_lane, (slab.lower, slab.upper, slab.cost), deal.boxes)
        data = Stage(
            VaryingMatrix((0, deal.rows), none, none, nothing), VaryingMatrix((0, 0), none, none, nothing), nothing,
            cost, lower, upper, np.ones(count), deal.cones.as_cones(),
            ridge=deal.by_lane(slab.curvature, 0.0) if slab.curvature.any() else None,
        )  # fmt: skip
        stage = ScaledStage(
            data, np.ones(0), np.ones(deal.rows), np.ones(count), whole.scaled.first.objective
        )
        self.rows = -(-whole.m // count)  # of a tile
        super().__init__(Tiled(stage, none, team, width=deal.width), self.rows)
        self.images, M, Q, size = self.tiled.zeros(deal.rows), whole.entries, whole.Q, self.state.x.size
        self.rhs = np.pad(slab.rhs, (0, self.y.size - whole.m))
        self.times = Sum(team, M.row, self.place[M.col], -M.data, self.y.size)
        self.adjoint = Sum(team, self.place[M.col], M.row, M.data, size)
        self._curved = Sum(team, self.place[Q.row], self.place[Q.col], -Q.data, size) if Q.nnz else None
        self.linking = self.place[whole.scaled.linking]
        self._point = Tiles(self.tiled.zeros(deal.rows), self.y, self.tiled.zeros(deal.rows))
        self._tally = replace(self.tiled.tally()[1], images=self.images)

    def needs_image(self) -> bool:
        return True

    def load(self, point: StagePoint) -> None:
        """From flat vectors."""
        self.state.x.fill(0.0)
        self.gradient[:] = self.deal.boxes[2].reshape(-1, *[1] * len(self.tiled.lanes))
        self.state.x.reshape(-1)[self.place], self.gradient.reshape(-1)[self.place] = point.x, point.z
        self.y.reshape(-1)[: self.m] = point.y

    def linearise_with(self, link: Floats | None, proximal: float, loose: float) -> None:
        """`link` is B*ȳ, of the blocks that are held elsewhere."""
        self.adjoint(self.y, self.images)
        if self._curved:
            self._curved(self.state.x, self.images, self.images)
        if link is not None:
            self.images.reshape(-1)[self.linking] += link
        self.linearise(np.zeros(0), proximal, loose, self.images)
        self.times(self.state.x, self.rp, self.rhs)

    def point(self, columns: int | None = None, rows: int | None = None) -> StagePoint:
        """The leading columns and rows of the point that `prepare_point` has made, as flat vectors."""
        x, z = (tiles.take(self.place[:columns]) for tiles in (self._point.x, self._point.z))
        return StagePoint(x, self.y.reshape(-1)[: self.m][:rows].copy(), z)

    def kept_point(self) -> Callable[[], StagePoint]:
        """Copies that point. The result converts the copy."""
        (x, y, z), place, m = (part.copy() for part in self._point.parts()), self.place, self.m
        return lambda: StagePoint(x.take(place), y.reshape(-1)[:m], z.take(place))

    def prepare_point(self) -> None:
        self.inspect(self._point, True, self._tally)

    def rounding(self, x0: Floats) -> list[float]:
        b, y = np.abs(self.whole.slab.rhs), self.y.reshape(-1)[: self.m]
        terms = b + abs(self.whole.matrix) @ np.abs(self.state.x.take(self.place))
        rows = np.minimum(np.abs(self.rp.reshape(-1)[: self.m]), ROUNDING * terms) / (
            self.whole.slab.row_size + b
        )
        parts = ROUNDING_SLACK * rows, ROUNDING * y / self.whole.slab.row_size
        return [float(np.linalg.norm(part) / np.sqrt(max(self.m, 1))) for part in parts]


class BlockSums:
    """Measures the second stage's part of the whole."""

    def __init__(self, stage: DealtStage) -> None:
        self.stage, whole, deal, tiled = stage, stage.whole, stage.deal, stage.tiled
        slab, rows, columns = whole.slab, slice(whole.m0, whole.m), stage.place[whole.n0 :]

        def of_rows(values: Floats, filler: float) -> Varying:
            return deal.by_lane(values[rows], filler, rows, stage.rows)

        def of_columns(values: Floats, filler: float) -> Varying:
            return deal.by_lane(values[whole.n0 :], filler, columns)

        units = tiled.units_of(
            of_rows(slab.row_unit, 0.0), of_rows(slab.row_size, np.inf), of_columns(slab.column_unit, 0.0),
            of_columns(1 / slab.column_unit, 0.0), of_columns(slab.column_size, np.inf),
        )  # fmt: skip
        self.tally: Tally = replace(stage._tally, units=units)
        self.rhs, self.unused = tiled.field(of_rows(slab.rhs, 0.0)), tiled.zeros(stage.rows)
        self.B = sp.csr_array(whole.matrix[rows, : whole.n0].T)
        self.Q = sp.csr_array(whole.Q)[whole.n0 :] if whole.Q.nnz else None

    def __call__(self) -> tuple[Sums, Floats]:
        """The sums at the point of `prepare_point`, and B*ȳ."""
        stage, tiled, whole = self.stage, self.stage.tiled, self.stage.whole
        point: Any = stage._point
        stage.times(point.x, self.unused)
        np.negative(self.unused, out=self.unused)
        tiled.run("measure.dealt", 3 * stage.work, tiled.block, point, self.rhs, self.unused, self.tally)
        stage.measure_cones(self.tally)
        sums = Sums(*tiled.added(self.tally.sums))
        if self.Q is not None:
            x = point.x.take(stage.place)
            half = self.tally.units.objective * float(x[whole.n0 :] @ (self.Q @ x)) / 2
            sums = sums._replace(value=sums.value + half, dual_value=sums.dual_value - half)
        return sums, self.B @ stage.y.reshape(-1)[whole.m0 : whole.m]
