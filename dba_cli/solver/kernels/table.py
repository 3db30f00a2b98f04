"""Every kernel, with each set of argument types that it can be called with. Any other call is an error.

An argument is given by an example, of which only the type counts. A unit is compiled and loaded as a whole.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dba_cli.solver.kernels import bases, records
from dba_cli.solver.kernels.records import pack

WIDTHS = (16, 4, 1)  # scenarios in a tile

VECTOR, TABLE = np.zeros(0), np.zeros((0, 0))
INT32, UINT32, INT64 = (np.zeros(0, kind) for kind in (np.int32, np.uint32, np.int64))
INTEGER, NUMBER = 0, 0.0
_CONES = records.Cones(*[INT32] * 8, VECTOR)  # type: ignore[call-arg]
_TERMS = records.Terms(INT32, INT32, INT32, INT32, VECTOR)
_RULE = records.Pivoting(*[NUMBER] * 5)


class Unit(NamedTuple):
    name: str
    kernels: list[tuple[str, tuple[Any, ...]]]
    width: int | None = None  # of its tiles, if it has any
    usual: bool = True  # whether most solves with that width need it

    def signatures(self) -> list[tuple[str, str]]:
        return [(name, pack(arguments)[0]) for name, arguments in self.kernels]


def _tile(width: int) -> Any:
    return np.zeros((0, 0, width) if width > 1 else (0, 0))


def _block(tile: Any) -> records.Block:
    sparse, long = records.Sparse(INT32, INT32, INTEGER), records.Long(INT32, INT32, INT32)
    data = records.Field(VECTOR, INT32, tile)
    return records.Block(INTEGER, INTEGER, data, tile, *(sparse,) * 4, long, _CONES, *(INTEGER,) * 6, False)


def _factor(tile: Any) -> records.Factor:
    return records.Factor(INT32, INT32, records.Field(VECTOR, INT32, tile))


def _arrow(width: int) -> Unit:
    tile, rows = _tile(width), records.ByRows(INT32, INT32, INT32)
    block, factor, way = _block(tile), _factor(tile), records.Direction(VECTOR, *[tile] * 7)
    plan = records.Elimination(rows, INT32, INT32, INT32, INT32, INT32, INT32, INT64)
    kernels = {
        "arrow.factorise": (block, plan, factor, tile, tile, _RULE, tile, tile, tile, TABLE),
        "arrow.eliminate": (block, factor, tile, way, tile, tile),
        "arrow.substitute": (block, factor, tile, VECTOR, way, tile),
        "arrow.errors": (block, tile, VECTOR, way, tile, tile),
    }
    return Unit(f"arrow-{width}", list(kernels.items()), width)


def _tiled(width: int) -> Iterator[Unit]:
    tile = _tile(width)
    block, point, way = _block(tile), records.Tiles(tile, tile, tile), records.Direction(VECTOR, *[tile] * 7)
    tally = records.Tally(VECTOR, records.TileUnits(block.data, *(INTEGER,) * 4, NUMBER), *[tile] * 3)
    sweep = records.SweepPass(block, _factor(tile), False, *[tile] * 9)
    cones = records.ConeState(_CONES, *[tile] * 9, VECTOR, tile, tile)  # type: ignore[call-arg]
    state = records.Barrier(INT32, INT32, VECTOR, block.data, block.data, *[tile] * 6, VECTOR, tile, tile)  # type: ignore[call-arg]
    yield _arrow(width)
    yield Unit(
        f"sweep-{width}",
        [
            ("sweep.advance", (sweep, VECTOR, VECTOR, tile)),
            ("sweep.inspect", (sweep, VECTOR, NUMBER, point, False, tally, tile)),
        ],
        width,
    )
    yield Unit(
        f"barrier-{width}",
        [
            ("barrier.linearise", (block, state, tile, VECTOR, *[tile] * 4)),
            ("barrier.aim", (state, tile, way)),
            ("barrier.reach", (state, way)),
            ("barrier.price", (state, tile, way)),
            ("barrier.move", (state, tile, way)),
            ("barrier.copy_point", (block, state, cones, tile, point)),
            ("arrow.complete", (_CONES, tile, way)),
        ],
        width,
    )
    yield Unit(
        f"conic-{width}",
        [
            ("conic.enter", (cones,)),
            ("conic.linearise", (cones,)),
            *((f"conic.{name}", (cones, way)) for name in ("aim", "complete", "reach", "price", "move")),
            ("projections.each_vector", (_CONES, tile, tile)),
        ],
        width,
        usual=False,
    )


def _sparse_rows() -> list[tuple[Any, ...]]:
    """Large matrices are read in single precision, and with short indices if those suffice."""
    single, short = np.zeros(0, np.float32), np.zeros(0, np.uint16)
    return [
        (INT64, index, values, UINT32)
        for index, values in ((UINT32, VECTOR), (UINT32, single), (short, single))
    ]


def _plain() -> Iterator[Unit]:
    field = records.Field(VECTOR, INT64, TABLE)
    listed = records.Listed(INT64, INT64, field)
    sticks, point = records.Yardsticks(*[VECTOR] * 5), records.Candidate(VECTOR, *[TABLE] * 6)
    lp, box = records.Linear(listed, listed, VECTOR, *[field] * 4), (*_sparse_rows()[0], TABLE)
    yield Unit(
        "model",
        [
            ("terms.norms", (UINT32, UINT32, VECTOR, VECTOR, VECTOR, False, VECTOR, VECTOR)),
            ("pattern.walk", (INT32, INT32, INT32, False, INT32, INT32, INT32)),
            ("pattern.overlaps", (INT32,) * 9),
            ("kkt.complete", (lp, TABLE, TABLE, TABLE)),
            ("kkt.measure", (lp, sticks, point, *[TABLE] * 4)),
        ],
    )
    linked, tape = records.empty_lists(0, 0, 0), (TABLE, TABLE, VECTOR, VECTOR)
    reducing = records.Reducing(*vars(linked).values(), *[INT32] * 2, *[VECTOR] * 5, *[TABLE] * 3)
    etas = records.Etas(INT64, *[INT32] * 3, VECTOR, INT32, VECTOR, *[INT32] * 4, VECTOR, INT32, INT32)  # type: ignore[call-arg]
    face = records.Face(*[INT32] * 4, *[VECTOR] * 8, INT32, INT32, INT64)  # type: ignore[call-arg]
    yield Unit(
        "crossover",
        [
            ("lu.factorise", (face, etas, linked, INT64, *[INT32] * 5, INTEGER)),
            ("crossover.push", (face, etas, INT64, INTEGER, INTEGER)),
            ("etas.solve_transposed", (etas, VECTOR)),
        ],
    )
    yield Unit(
        "presolve",
        [
            ("presolve.reduce", (reducing, INT64, INT64, VECTOR)),
            ("postsolve.back", tape),
            ("postsolve.forward", tape),
        ],
    )
    yield Unit(
        "crew", [("crew.announce", (INT64,)), ("crew.lead", (INT64,)), ("crew.assist", (INT64, INTEGER))]
    )
    vectors: list[tuple[str, tuple[Any, ...]]] = [
        ("vectors.combine", (TABLE, INTEGER, INT64, VECTOR)),
        ("vectors.halpern", (VECTOR,) * 4),
        ("vectors.box_prox", (*box, VECTOR, VECTOR, VECTOR)),
    ]
    ragged: list[tuple[str, tuple[Any, ...]]] = []
    for rows in _sparse_rows():
        vectors += [
            ("vectors.multiply", (*rows, VECTOR, VECTOR)),
            ("vectors.multiply_transposed", (*rows, VECTOR, TABLE)),
        ]
        blocks = (np.zeros((0, 0), np.int64), *rows)
        ragged += [
            ("ragged.finish", (*blocks, VECTOR, TABLE, VECTOR)),
            ("ragged.begin", (*blocks, VECTOR, VECTOR, TABLE, VECTOR)),
            ("ragged.advance", (*blocks, VECTOR, VECTOR, VECTOR, TABLE, VECTOR, *box, VECTOR)),
        ]
    yield Unit("vectors", vectors)
    yield Unit("ragged", ragged, usual=False)
    strips, groups = _tile(8), _tile(16)
    matrices = (strips, TABLE) * 3
    spectrum = (groups, TABLE, groups, groups, groups, TABLE, groups)
    yield Unit("psd", [("psd.project", (VECTOR, VECTOR, VECTOR, *matrices, *spectrum))], usual=False)


def _supernodal() -> Unit:
    panels = records.Panels(*(INT32,) * 7, np.zeros((0, 0), np.int32), INT64)
    numbers = records.Numbers(TABLE, TABLE, VECTOR, TABLE, INT32, TABLE, records.Blas(0, 0, 0))
    return Unit(
        "supernodal",
        [
            ("supernodes.tree", (INT32,) * 5),
            ("supernodes.merge", (*[INT32] * 4, VECTOR, INT32, INT32)),
            ("supernodes.rows_below", (INT32,) * 7),
            ("supernodes.locate", (panels, *[INT32] * 5)),
            ("supernodes.link", (panels, INT32, INT32, INTEGER, INTEGER)),
            ("panels.factorise", (panels, numbers, _RULE, False)),
            ("panels.update", (panels, numbers)),
            ("panels.forward", (panels, numbers, TABLE)),
            ("panels.backward", (panels, numbers, TABLE)),
            ("terms.accumulate", (_TERMS, VECTOR, VECTOR, NUMBER, TABLE)),
            ("terms.share_out", (INT32, INT32, VECTOR, INT32, _TERMS, INT32, INT32)),
        ],
    )


def _simplex() -> Unit:
    entries = bases.Entries(UINT32, VECTOR, TABLE)
    lp = (
        bases.Matrix(INT64, UINT32, INT64, UINT32, UINT32),
        bases.Basis(
            TABLE,
            _tile(bases.WIDTH),
            TABLE,
            VECTOR,
            VECTOR,
            UINT32,
            INT64,
            np.zeros((0, 0), np.uint32),
            TABLE,
        ),
        bases.RandomData(
            UINT32, entries, entries, UINT32, entries, entries, entries, entries, VECTOR, INT64, INT64
        ),
        UINT32,
        VECTOR,
        VECTOR,
    )
    totals = bases.Totals(VECTOR, TABLE, TABLE, VECTOR, VECTOR, TABLE)
    return Unit(
        "simplex",
        [
            ("recourse.solve", (*lp, INTEGER, totals, INT64, TABLE, TABLE)),
            ("branching.solve", (*lp, VECTOR, TABLE, TABLE, INTEGER, NUMBER, NUMBER, TABLE, INT64, TABLE)),
            ("knapsacks.solve", (INT64, TABLE, VECTOR, TABLE, TABLE, TABLE, VECTOR, TABLE, TABLE)),
        ],
    )


@cache
def units() -> dict[str, Unit]:
    """List the units by name, with the one that takes longest to compile first."""
    listed = [_simplex(), *(unit for width in WIDTHS for unit in _tiled(width)), _supernodal(), *_plain()]
    return {unit.name: unit for unit in listed}


@cache
def entries() -> dict[tuple[str, str], tuple[Unit, int]]:
    """Give each kernel and signature its unit and its number there."""
    return {key: (unit, k) for unit in units().values() for k, key in enumerate(unit.signatures())}
