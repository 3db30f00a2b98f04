"""The arguments of the kernels, and their form as machine words. W is B̄, and B has only the linking columns."""

import ctypes
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

Array = Any
Lanes = Any

# Rows of Block.shares: wᵢ, pᵢ/wᵢ, 1/wᵢ, and 0 in the lanes that only fill the last tile.
WEIGHT, COST_SHARE, RIDGE_SHARE, LIVE = range(4)
PREDICTOR, MEHROTRA, GONDZIO, FEASIBILITY = range(4)  # the directions of the interior-point method


class Sums(NamedTuple):
    """What the residuals of one stage are made of. Sums over scenarios add."""

    primal: float = 0.0  # squared norm
    primal_relative: float = 0.0  # the same, with each row against its own size
    primal_priced: float = 0.0  # ⟨y, primal residual⟩
    dual: float = 0.0
    dual_relative: float = 0.0
    dual_priced: float = 0.0  # ⟨x, dual residual⟩
    value: float = 0.0
    dual_value: float = 0.0
    cone: float = 0.0
    x: float = 0.0
    z: float = 0.0
    theta: float = 0.0
    v: float = 0.0


SUM: Any = Sums(*range(len(Sums._fields)))  # where kernels add up each of them


class Record:
    """A frozen dataclass of arrays, numbers and other records. A kernel sees it as a named tuple."""

    def parts(self) -> list[Any]:
        return [getattr(self, name) for name in self.__dataclass_fields__]  # type: ignore[attr-defined]

    @cached_property
    def packed(self) -> tuple[str, bytes]:
        signature, words = pack(self.parts())
        return f"{type(self).__name__}({signature})", words


@cache
def _array_kind(number: np.dtype, dimensions: int, lanes: tuple[int, ...]) -> tuple[str, struct.Struct]:
    return f"{number.kind}{number.itemsize}x{dimensions}{lanes}", struct.Struct(f"{1 + dimensions}q")


def _address(array: Array) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times as fast
    except (TypeError, ValueError):  # read-only or empty
        return int(array.ctypes.data)


def pack(values: Iterable[Any]) -> tuple[str, bytes]:
    """The values' types as text, and the values as words: an array is its address and its shape.

    A third axis is always the lanes of a tile, whose number is part of the type.
    """
    signature, words = [], []
    for value in values:
        if isinstance(value, Record):
            kind, packed = value.packed
        elif isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            shape = value.shape
            kind, layout = _array_kind(value.dtype, len(shape), shape[2:])
            packed = layout.pack(_address(value), *shape)
        else:
            kind = "d" if isinstance(value, float) else "q"
            packed = struct.pack(kind, value)
        signature.append(kind)
        words.append(packed)
    return " ".join(signature), b"".join(words)


@dataclass(frozen=True, eq=False)
class DoubleDouble(Record):
    """An array of double-double numbers. It can stand for any array that `arrow` computes."""

    high: Array
    low: Array


@dataclass(frozen=True, eq=False)
class Field(Record):
    """Entry j is base[j] for all scenarios, or row slot[j] of the table if that is not negative."""

    base: Array
    slot: Array
    table: Array


@dataclass(frozen=True, eq=False)
class Sparse(Record):
    """Compressed rows. Entry p has its value at offset + p in the block's field."""

    start: Array
    index: Array
    offset: int


@dataclass(frozen=True, eq=False)
class Listed(Record):
    """A matrix as a list of entries."""

    rows: Array
    columns: Array
    values: Field


@dataclass(frozen=True, eq=False)
class Linear(Record):
    """Some scenarios of an LP, as the user gave them."""

    W: Listed
    B: Listed
    probability: Array
    rhs: Field
    cost: Field
    lower: Field
    upper: Field


@dataclass(frozen=True, eq=False)
class Long(Record):
    """The long columns of W. Each has an empty row of the block, which stands for it in the factor."""

    columns: Array
    row_of: Array  # each column, or −1 for a short one
    column_of: Array  # each row, or −1 for a real one


@dataclass(frozen=True, eq=False)
class Block(Record):
    """All numbers lie in one field; the plain integers are where each vector starts in it."""

    m: int
    n: int
    data: Field
    shares: Array
    W: Sparse
    Wt: Sparse
    Bt: Sparse
    long: Long
    rhs: int
    cost: int
    lower: int
    upper: int
    quadratic: int
    ridge: int
    curved: bool


@dataclass(frozen=True, eq=False)
class Factor(Record):
    """L D Lᵀ: the columns of L below its unit diagonal, followed in `values` by 1/D."""

    start: Array
    index: Array
    values: Field


@dataclass(frozen=True, eq=False)
class ByRows(Record):
    """The pattern of L by rows."""

    start: Array
    column: Array
    position: Array  # of the same entry in L's columns


@dataclass(frozen=True, eq=False)
class Elimination(Record):
    """The patterns of L, of F = L⁻¹B by columns, and of the Schur complement's lower triangle by rows."""

    rows: ByRows
    f_start: Array
    f_row: Array
    s_start: Array
    s_column: Array
    s_overlap: Array  # for entry (a, b), the first entry of F's column b whose row is in column a too
    s_place: Array  # where the entry is added up


@dataclass(frozen=True, eq=False)
class Pivoting(Record):
    """D gets `shift`. A pivot under `threshold` × its terms becomes `floor` + `boost` × those terms."""

    shift: float
    threshold: float
    floor: float
    boost: float


@dataclass(frozen=True, eq=False)
class TileUnits(Record):
    """The scaling, to get back to the user's units."""

    row: Array
    column: Array
    objective: float


@dataclass(frozen=True, eq=False)
class Tiles(Record):
    x: Array
    y: Array
    z: Array


@dataclass(frozen=True, eq=False)
class Tally(Record):
    """Where `measure_tile` works and adds up."""

    x0: Array
    units: TileUnits
    work: Array
    sums: Array  # in the order of Sums
    link: Array


@dataclass(frozen=True, eq=False)
class SweepPass(Record):
    block: Block
    factor: Factor
    shared: bool  # whether D⁻¹Bξ is the same in all scenarios
    s: Array
    anchor: Array
    u: Array
    shift: Array  # scratch: D⁻¹Bξ
    sigma_y: Array  # scratch
    r: Array  # scratch


@dataclass(frozen=True, eq=False)
class Barrier(Record):
    start: Array  # each column's bounds
    column: Array
    sign: Array
    edge: Field
    movable: Array  # 0 for a fixed column
    shares: Array
    x: Array
    s: Array
    z: Array


@dataclass(frozen=True, eq=False)
class Direction(Record):
    target: Array
    dx: Array
    dy: Array
