"""A scaled stage laid out for the kernels, as arrays [tile, row, lane]."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from dba_cli.formats.editing import add_columns, unit_columns
from dba_cli.formats.problem import CHUNK_ENTRIES, Stage, StagePoint
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.kernels.records import (
    Block,
    Field,
    Long,
    Sparse,
    Sums,
    Tally,
    Tiles,
    TileUnits,
)
from dba_cli.solver.linsys.cone_list import ConeList
from dba_cli.solver.linsys.symbolic import Symbolic, indices
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.parallel.jobs import Job, run_shares
from dba_cli.solver.parallel.team import Answer, Team

WIDTH = 16  # scenarios in a tile. Small blocks always take this many, to share the compiled code.
LARGE_BLOCK = 2_500  # rows and columns
TILE_COST = {WIDTH: 3.6, 4: 1.15, 1: 1.0}  # by width
SHARES_PER_THREAD = 4
TILES_PER_SHARE = 8  # on average, at least: each share has a tile's worth of scratch


def best_width(data: Stage, threads: int) -> int:
    """Few large blocks go into narrow tiles, which waste fewer lanes and leave work for each thread."""
    if data.m + data.n <= LARGE_BLOCK:
        return WIDTH
    return min(TILE_COST, key=lambda width: math.ceil(data.count / (width * threads)) * TILE_COST[width])


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Zeros that start on a cache line, so that no vector load spans two."""
    size = math.prod(shape)
    space = np.zeros(size + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + size].reshape(shape)


@cache
def share_edges(tiles: int, workers: int, shares: int) -> tuple[int, ...]:
    """Find where each share begins. If there are more than workers they shrink, so that all workers stop together."""
    power = 2 if shares > workers else 1
    return tuple(tiles - tiles * left**power // shares**power for left in range(shares, -1, -1))


class Tiled:
    """Rows are held in the order of elimination, among them an empty one for each long column.

    The last tile is filled with copies of weight zero.
    """

    def __init__(
        self, stage: ScaledStage, linking: Ints, team: Team, symbolic: Symbolic | None = None, width: int = 0
    ) -> None:
        """Without a `symbolic`, the blocks are not to be factored."""
        data = stage.data
        self.stage, self.linking, self.team, self._symbolic = stage, linking, team, symbolic
        self.order = symbolic.order if symbolic else np.arange(data.m)
        self.count, self.m, self.n = data.count, len(self.order), data.n
        self.position = (symbolic.position if symbolic else self.order)[: data.m]  # of each real row
        self.width = width or best_width(data, team.size)
        self.lanes = (self.width,) if self.width > 1 else ()
        self._ones = np.ones(self.width)
        self.tiles = -(-self.count // self.width)
        W, B = data.matrix, data.coupling.on_columns(linking)
        self.product_work = float(len(W.rows) + len(B.rows) + self.n + self.m)
        self.cones = ConeList.of(data.cones)
        self.block = self._block(W, B)

    @property
    def symbolic(self) -> Symbolic:
        assert self._symbolic is not None
        return self._symbolic

    def ordered(self, rows: Floats, filler: float = 0.0) -> Floats:
        """Put values for the stage's rows, along the last axis, into the order of elimination."""
        if self.m > rows.shape[-1]:
            rows = np.concatenate(
                [rows, np.full((*rows.shape[:-1], self.m - rows.shape[-1]), filler)], axis=-1
            )
        return rows.take(self.order, axis=-1)

    def places(self, size: int, entries: Ints) -> Ints:
        """Find where each scenario has these entries, in the flat form of tiles with `size` rows."""
        tile, lane = np.divmod(np.arange(self.count)[:, None], self.width)
        return np.asarray((tile * size + entries) * self.width + lane)

    def fill_lanes(self, tiles: Floats) -> None:
        """Let the lanes without a scenario follow the last one, after that was written on its own."""
        if rest := self.count % self.width:
            for lane in range(rest, self.width):
                tiles[-1, :, lane] = tiles[-1, :, rest - 1]

    def _long(self) -> Long:
        columns = self._symbolic.long if self._symbolic else self.order[:0]
        row_of, column_of = np.full(self.n, -1, np.int32), np.full(self.m, -1, np.int32)
        rows = np.flatnonzero(self.order >= self.m - len(columns))
        column_of[rows] = columns[self.order[rows] - (self.m - len(columns))]
        row_of[column_of[rows]] = rows
        return Long(indices(columns), row_of, column_of)

    def _block(self, W: VaryingMatrix, B: VaryingMatrix) -> Block:
        data, weight = self.stage.data, self.stage.weight
        position = self.position
        curvature = data.curvature or VaryingMatrix.empty((self.n, self.n), self.count)
        patterns, parts = [], []
        for matrix, major, minor, size in (
            (W, position[W.rows], W.columns, self.m),
            (W, W.columns, position[W.rows], self.n),
            (B, B.columns, position[B.rows], len(self.linking)),
            (Q := curvature.off_diagonal(), Q.rows, Q.columns, self.n),
        ):
            entries = np.argsort(major.astype(np.int64) * max(self.m, self.n) + minor, kind="stable")
            patterns.append(
                (indices(np.searchsorted(major[entries], np.arange(size + 1))), indices(minor[entries]))
            )
            parts.append(matrix.data.take(entries))
        rhs = Varying.join([data.rhs, Varying.shared(np.zeros(self.m - data.m), self.count)])
        parts += [rhs.take(self.order), data.cost, data.lower, data.upper]
        parts += [curvature.diagonal(), data.diagonals()[1]]
        offsets = np.cumsum([0] + [part.size for part in parts]).tolist()
        shares = self.tile(np.column_stack([weight, self.stage.cost_share, 1 / weight, np.ones(self.count)]))
        if self.count % self.width:
            shares[-1, ::3, self.count % self.width :] = 0.0  # WEIGHT and LIVE
        own, transposed, linked, joined = (
            Sparse(*pattern, offset) for pattern, offset in zip(patterns, offsets)
        )
        vectors = dict(zip(("rhs", "cost", "lower", "upper", "quadratic", "ridge"), offsets[4:]))
        curved = data.curvature is not None or data.ridge is not None
        numbers = self.field(Varying.join(parts))
        return Block(
            self.m,
            self.n,
            numbers,
            shares,
            own,
            transposed,
            linked,
            joined,
            self._long(),
            self.cones.record(self.n),
            curved=curved,
            **vectors,
        )

    def field(self, vector: Varying) -> Field:
        return Field(np.array(vector.base), indices(vector.slot), self.tile(vector.values))

    def zeros(self, rows: int) -> Floats:
        return aligned_zeros((self.tiles, rows, *self.lanes))

    def scratch(self, rows: int) -> Floats:
        """Scratch space with one tile for each share."""
        most = max(map(self.shares, range(1, min(self.team.size, self.tiles) + 1)), default=1)
        return aligned_zeros((most, rows, *self.lanes))

    def in_pieces(self, function: Callable[[slice], Answer]) -> list[Answer]:
        """Share out NumPy work on runs of tiles that fit in cache."""
        step = max(1, CHUNK_ENTRIES // ((1 + self.n + self.m) * self.width))
        return self.team.map(function, [slice(start, start + step) for start in range(0, self.tiles, step)])

    def scenarios(self, tiles: slice) -> slice:
        return slice(tiles.start * self.width, tiles.stop * self.width)

    def tile(self, rows: Floats) -> Floats:
        """Tiles from an array with one row for each scenario."""
        out = self.zeros(rows.shape[1])
        self.tile_into(out, rows)
        return out

    def tile_into(self, out: Floats, rows: Floats) -> None:
        if not self.lanes:
            out[:] = rows
            return
        width = self.width
        full, rest = divmod(len(rows), width)
        out[:full] = rows[: full * width].reshape(full, width, rows.shape[1]).transpose(0, 2, 1)
        if rest:
            out[-1] = rows[np.minimum(np.arange(width) + full * width, len(rows) - 1)].T

    def untile(self, tiles: Floats, order: Ints | slice = slice(None)) -> Floats:
        """Turn tiles into one row for each scenario, in the same memory."""
        size = tiles.shape[1]
        source = tiles.reshape(self.tiles, size, self.width)
        target = tiles.reshape(self.tiles, self.width, size)
        self.in_pieces(lambda some: np.copyto(target[some], source[some, order].transpose(0, 2, 1).copy()))
        return target.reshape(self.tiles * self.width, size)[: self.count]

    def point_tiles(self) -> Tiles:
        return Tiles(self.zeros(self.n), self.zeros(self.m), self.zeros(self.n))

    def to_point(self, tiles: Tiles, columns: int) -> StagePoint:
        """The leading columns of the tiles, which it uses up."""
        y = self.untile(tiles.y, np.argsort(self.order))[:, : len(self.position)]
        return StagePoint(self.untile(tiles.x)[:, :columns], y, self.untile(tiles.z)[:, :columns])

    def workers(self, work: float) -> int:
        """Find how many threads pay, given the multiply-adds for one scenario. A lane costs a quarter of one."""
        return self.team.workers(self.tiles, work * self.tiles * max(self.width, 4))

    def shares(self, workers: int, coarse: bool = False) -> int:
        """Into how many parts a run is cut. A coarse run has one for each worker."""
        if coarse or workers == 1:
            return workers
        fine = min(SHARES_PER_THREAD * workers, self.tiles // TILES_PER_SHARE)
        return fine if fine >= 2 * workers else workers

    def _edges(self, workers: int, coarse: bool = False) -> tuple[int, ...]:
        return share_edges(self.tiles, workers, self.shares(workers, coarse))

    def prepare(self, kernel: str, work: float, *arguments: Any) -> Callable[[], None]:
        """A function that sets the kernel going, so that its caller can do something else before `team.finish`."""
        workers = self.workers(work)
        return Job(self.team, workers, kernel, arguments, self._edges(workers)).start

    def job(self, kernel: str, work: float, *arguments: Any) -> Callable[[], None]:
        """Prepare a kernel that is run many times on the same arrays."""
        workers = self.workers(work)
        return Job(self.team, workers, kernel, arguments, self._edges(workers)).run

    def run(self, kernel: str, work: float, *arguments: Any, coarse: bool = False) -> None:
        workers = self.workers(work)
        self.team.finish()
        run_shares(self.team, workers, kernel, arguments, self._edges(workers, coarse))

    def added(self, sums: Floats) -> Floats:
        """Find what the shares and lanes gathered in a scratch array, which is left zero for next time."""
        total = sums[0] if len(sums) == 1 and self.lanes else sums.sum(axis=0)
        if self.lanes:
            total = total.dot(self._ones)  # NumPy is slow to sum along a short axis
        sums.fill(0.0)
        return np.asarray(total)

    def tally(self) -> tuple[Tiles, Tally]:
        """Scratch for measuring a point."""
        size, stage = len(self.linking), self.stage
        rows = (self.ordered(own * np.ones(len(stage.row)), 1.0) for own in (1 / stage.row, stage.row_size))
        columns = (stage.column, 1 / stage.column, np.append(stage.column_size, np.ones(self.n))[: self.n])
        parts = [Varying.shared(own, self.count) for own in (*rows, *columns)]
        starts = np.cumsum([part.size for part in parts[:-1]]).tolist()
        units = TileUnits(self.field(Varying.join(parts)), *starts, float(stage.objective))  # type: ignore[call-arg]
        point = Tiles(self.scratch(self.n), self.scratch(self.m), self.scratch(self.n))
        return point, Tally(
            np.zeros(size),
            units,
            self.scratch(self.m),
            self.scratch(len(Sums._fields)),
            self.scratch(size),
        )

    def with_idle_columns(self, rows: Ints) -> "Tiled":
        """The same blocks with a column fixed at zero in each of these rows.

        That changes no solution but gives W full row rank, as a proximal term J̄ on those rows would.
        """
        stage = self.stage
        wider = add_columns(stage.data, unit_columns(stage.data.m, rows), upper=0.0)
        column = np.append(stage.column, 1 / stage.row[rows])
        return Tiled(
            replace(stage, data=wider, column=column), self.linking, self.team, self._symbolic, self.width
        )
