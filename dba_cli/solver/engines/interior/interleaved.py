"""The variables of one sparse matrix: of the first stage, or of the whole problem.

The work on bounds and cones is the same for all columns of one kind. So the columns are dealt to the lanes of tiles
as if to scenarios without rows, and only the products with the matrix see where each one came from.
"""

from collections.abc import Callable

import numpy as np

from dba_cli.formats.problem import Stage, StagePoint
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.engines.interior.stage import NO_ROOM, BarrierStage, Task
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


class Interleaving:
    """Each lane of each tile gets as many columns or cones of each kind. Fillers make up for what is lacking."""

    def __init__(self, lower: Floats, upper: Floats, cones: ConeList) -> None:
        box = np.where(upper - lower <= NO_ROOM, 4, np.isfinite(lower) + 2 * np.isfinite(upper))
        box[cones.members] = -1
        _, examples, shape = np.unique(
            cones.kind + 8 * cones.order + cones.alpha, return_index=True, return_inverse=True
        )
        shapes = ConeList._make(part[examples] for part in cones)
        firsts = [np.flatnonzero(box == k) for k in range(len(BOXES))] + [
            cones.column[shape == k] for k in range(len(examples))
        ]
        counts = np.array(list(map(len, firsts)))
        lengths = np.append(np.ones(len(BOXES), np.int64), shapes.length)
        self.width, self.tiles = _shape(counts, np.append(np.full(len(BOXES), COLUMN_WORK), shapes.work))
        each = -(-counts // (self.width * self.tiles))
        starts = starts_of(each * lengths)
        self.rows, self.place = int(starts[-1]), np.empty(len(lower), np.int64)
        self.boxes = np.repeat(
            np.array([*BOXES, BOXES[0]])[np.minimum(np.arange(len(each)), len(BOXES))], each * lengths, axis=0
        ).T
        kinds = np.repeat(np.arange(len(examples)), each[len(BOXES) :])
        self.cones = ConeList(
            shapes.kind[kinds],
            shapes.order[kinds],
            starts[len(BOXES)] + starts_of(shapes.length[kinds])[:-1],
            shapes.alpha[kinds],
        )
        self.boxes[2, self.cones.members] = self.cones.identity()
        for first, share, length, start in zip(firsts, each, lengths, starts):
            turn, lane = np.divmod(np.arange(len(first)), self.width)
            tile, slot = np.divmod(turn, max(share, 1))
            row = (tile * self.rows + start + slot * length)[:, None] + np.arange(length)
            self.place[first[:, None] + np.arange(length)] = row * self.width + lane[:, None]

    def block_places(self, cones: ConeList) -> Ints:
        """Find where the entries of these cones' blocks of Θ lie in their tiles."""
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


class InterleavedStage(BarrierStage):
    def __init__(self, whole: Whole, team: Team, dials: Floats) -> None:
        slab, self.whole, self.m = whole.slab, whole, whole.m
        self.interleaving = interleaving = Interleaving(slab.lower, slab.upper, slab.cones)
        count = interleaving.tiles * interleaving.width
        none = np.zeros(0, np.int64)
        self.place = interleaving.place
        nothing = Varying.shared(np.zeros(0), count)
        lower, upper, cost = map(
            interleaving.by_lane, (slab.lower, slab.upper, slab.cost), interleaving.boxes
        )
        data = Stage(
            VaryingMatrix.empty((0, interleaving.rows), count), VaryingMatrix.empty((0, 0), count), nothing,
            cost, lower, upper, np.ones(count), interleaving.cones.as_cones(),
            ridge=interleaving.by_lane(slab.curvature, 0.0) if slab.curvature.any() else None,
        )  # fmt: skip
        stage = ScaledStage(
            data, np.ones(0), np.ones(interleaving.rows), np.ones(count), whole.scaled.first.objective
        )
        self.rows = -(-whole.m // count)  # of a tile
        super().__init__(Tiled(stage, none, team, width=interleaving.width), dials, self.rows)
        self.images, M, Q, size = (
            self.tiled.zeros(interleaving.rows),
            whole.entries,
            whole.Q,
            self.state.x.size,
        )
        self.rhs = self.tiled.zeros(self.rows)
        self.rhs.reshape(-1)[: whole.m] = slab.rhs
        self.times = Sum(team, M.row, self.place[M.col], -M.data, self.y.size)
        self.adjoint = Sum(team, self.place[M.col], M.row, M.data, size)
        self.curved = Sum(team, self.place[Q.row], self.place[Q.col], -Q.data, size) if Q.nnz else None
        self.linking = self.place[whole.scaled.linking]
        self.blocks_image = np.zeros(len(self.linking))  # B*ȳ, if the blocks are held elsewhere

    def load(self, point: StagePoint) -> None:
        """Load a point from flat vectors."""
        self.state.x.fill(0.0)
        self.gradient[:] = self.interleaving.boxes[2].reshape(-1, *[1] * len(self.tiled.lanes))
        self.state.x.reshape(-1)[self.place], self.gradient.reshape(-1)[self.place] = point.x, point.z
        self.y.reshape(-1)[: self.m] = point.y

    def linearising(self) -> list[Task]:
        def add_blocks() -> None:
            self.images.reshape(-1)[self.linking] += self.blocks_image

        curved = [self.curved.job(self.state.x, self.images, self.images)] if self.curved else []
        rows = self.times.job(self.state.x, self.rp, self.rhs)
        return [self.adjoint.job(self.y, self.images), *curved, add_blocks, rows, *super().linearising()]

    def snapshot(self) -> Callable[[], StagePoint]:
        """Copy the current point. The result converts the copy to flat vectors."""
        kept = self.kept_point()

        def convert() -> StagePoint:
            tiles = kept()
            return StagePoint(
                tiles.x.take(self.place), tiles.y.reshape(-1)[: self.m], tiles.z.take(self.place)
            )

        return convert
