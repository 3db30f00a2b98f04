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
LONG_STEPS = (0.9, 0.5, 0.2)  # the lengths for which it finds how far a direction overshoots the bounds
FEW_ROWS, WIDEST = 16, 64  # in a supernodal factor: of a column that is taken without BLAS, and of a panel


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


class DialNames(NamedTuple):
    """The numbers that steer the interior-point kernels. They lie in an array, so that a call is prepared only once."""

    mu: int  # The target of each product s·z is this, …
    second_order: int  # … less this times the product ds·dz of the last direction, …
    kept: int  # … plus this times s·z.
    share: int  # of the residuals, which the direction removes
    proximal: int
    loose: int
    long_steps: int  # 1 if `reach` is to add up the overshoots
    primal_step: int
    dual_step: int
    primal_floor: int  # the least share of its value that a step leaves to any s
    dual_floor: int


DIAL: Any = DialNames(*range(len(DialNames._fields)))  # where each of them lies
# The sums of the interior-point kernels. Σ s·z after any step follows from the first four.
PRODUCT, BY_PRIMAL, BY_DUAL, BY_BOTH, PRIMAL_PRICED, DUAL_PRICED, VALUE, OVERSHOOTS = range(8)
# Their maxima: of s and z in `reach`, and of the residuals and the point in `linearise`.
PRIMAL, DUAL, LARGEST_X, LARGEST_Y = range(4)
# With PRIMAL and DUAL, these are the findings of `kkt.measure`.
SLACKNESS, VIOLATION, SCENARIO, ROW = range(2, 6)


class BoardWords(NamedTuple):
    """The words at which threads meet. The first six describe a call."""

    entry: int
    unused: int
    counter: int
    shares: int
    edges: int
    words: int
    give_way: int  # the address of the system's function that lets another thread run
    calls: int  # so far
    ticket: int  # the number of the open call, or 0
    busy: int  # helpers
    recalled: int
    failures: int


BOARD: Any = BoardWords(*range(len(BoardWords._fields)))  # where each of them lies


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


# NumPy's binary interface has the address of an array's numbers right after the object's header.
_DATA_FIELD, _word_at = object.__basicsize__, ctypes.c_int64.from_address


def pack(values: Iterable[Any]) -> tuple[str, bytes]:
    """The values' types as text, and the values as words: an array is its address and its shape.

    A third axis is always the lanes of a tile, whose number is part of the type.
    """
    signature, words = [], []
    for value in values:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            shape = value.shape
            kind, layout = _array_kind(value.dtype, len(shape), shape[2:])
            packed = layout.pack(_word_at(id(value) + _DATA_FIELD).value, *shape)
        elif isinstance(value, Record):
            kind, packed = value.packed
        else:
            kind = "d" if isinstance(value, float) else "q"
            packed = struct.pack(kind, value)
        signature.append(kind)
        words.append(packed)
    return " ".join(signature), b"".join(words)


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
    """The linear data of a stage, as the user gave them."""

    W: Listed
    B: Listed
    probability: Array
    rhs: Field
    cost: Field
    lower: Field
    upper: Field


@dataclass(frozen=True, eq=False)
class Yardsticks(Record):
    row: Array  # typical sizes
    column: Array
    weight: Array  # of each scenario
    row_floor: Array  # what is added to the size of each row's terms
    in_cone: Array  # 1 for the columns of cones


@dataclass(frozen=True, eq=False)
class Candidate(Record):
    """A stage's part of a point. `slope` is the gradient of the quadratic term; it and v may be empty."""

    x0: Array
    x: Array
    y: Array
    z: Array
    slope: Array
    v: Array
    link: Array  # For the first stage, this is what the blocks have added to each of its columns.


@dataclass(frozen=True, eq=False)
class Long(Record):
    """The long columns of W. Each has an empty row of the block, which stands for it in the factor."""

    columns: Array
    row_of: Array  # each column, or −1 for a short one
    column_of: Array  # each row, or −1 for a real one


@dataclass(frozen=True, eq=False)
class Cones(Record):
    """A block's cones. Their entries, their scalings and their blocks of Θ lie one after the other."""

    kind: Array
    order: Array
    column: Array  # the first
    start: Array  # of its entries
    scaling: Array
    block: Array
    slot: Array  # for each column its entry, or −1
    owner: Array  # for each entry its cone
    alpha: Array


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
    Q: Sparse  # without its diagonal
    long: Long
    cones: Cones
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
    halt: Array  # the solve's flag


@dataclass(frozen=True, eq=False)
class Pivoting(Record):
    """D gets `shift`, and `lift` × its terms. A pivot under `threshold` × those becomes `floor` + `boost` × them."""

    shift: float
    lift: float
    threshold: float
    floor: float
    boost: float


@dataclass(frozen=True, eq=False)
class Terms(Record):
    start: Array  # of each share's terms
    target: Array
    source: Array
    picks: Array
    factor: Array


@dataclass(frozen=True, eq=False)
class Panels(Record):
    """The pattern of a supernodal factor. The first arrays say where each supernode's part of something begins."""

    first: Array  # columns
    row_start: Array
    slots: Array  # the rows below the supernode, with those of the top in the share's own copy
    at: Array  # numbers
    place_start: Array
    # For a lone column, this says where each product of two rows goes, and for a group, its rows in the target.
    places: Array
    group_start: Array
    groups: Array  # each has its supernode, the rows above it, its places, the target's numbers and height, its rows
    halt: Array  # the solve's flag


@dataclass(frozen=True, eq=False)
class Blas(Record):
    """The addresses of routines."""

    gemm: int
    trsm: int
    gemv: int


@dataclass(frozen=True, eq=False)
class Numbers(Record):
    """A supernodal factor's values and scratch."""

    L: Array
    terms: Array  # for each pivot, the sum of the sizes of what was subtracted from it
    sign: Array
    weak: Array
    pairs: Array  # the row and the column of each entry of a lower triangle
    work: Array
    blas: Blas


@dataclass(frozen=True, eq=False)
class TileUnits(Record):
    """The way back to the user's units.

    The field begins with the rows' units, and the integers say where the rest is.
    """

    values: Field
    row_size: int  # the typical one, in scaled units
    column: int
    price: int  # one over the column's unit
    column_size: int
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
    x: Array  # the projection of s, for the entries of cones
    x_anchor: Array
    shift: Array  # scratch: D⁻¹Bξ
    sigma_y: Array  # scratch
    r: Array  # scratch
    work: Array  # scratch for a cone


@dataclass(frozen=True, eq=False)
class Barrier(Record):
    start: Array  # each column's bounds
    column: Array
    sign: Array
    edge: Field
    movable: Field  # 0 for a column whose bounds are equal, or else 1
    shares: Array
    x: Array
    s: Array
    z: Array
    gradient: Array  # of the Lagrangian, without z
    theta: Array
    dials: Array
    maxima: Array  # scratch, with a row for each share
    sums: Array


@dataclass(frozen=True, eq=False)
class ConeState(Record):
    cones: Cones
    shares: Array
    x: Array
    gradient: Array
    s: Array
    z: Array
    point: Array  # λ; that of a PSD cone is diagonal, and only its diagonal is held
    scaling: Array
    blocks: Array
    work: Array
    dials: Array
    maxima: Array
    sums: Array


@dataclass(frozen=True, eq=False)
class Direction(Record):
    share: Array  # Its one number is the share of the residuals that the direction removes.
    target: Array
    h: Array  # the right-hand side of the rows
    dx: Array
    dy: Array
    image: Array  # Wᵀdy, where it is needed after the solve
    scaled: Array  # the cones' ds and then their dz
    rates: Array  # the same for how fast each cone nears its boundary


FIXED, FORCING, ADDED, MERGED_ROW, MERGED_COLUMN, SLACK = range(6)  # the kinds of presolve's steps
NODES, STEPS, SAVED = range(3)  # what `Reducing.counts` counts


@dataclass(frozen=True, eq=False)
class Linked(Record):
    """A sparse matrix that can change. `linked.py` describes its lists."""

    m: int
    counts: Array
    owner: Array  # This and the next two are by node.
    after: Array
    before: Array
    head: Array  # This and the next four are by line.
    length: Array
    gone: Array
    changed: Array
    where: Array  # scratch
    value: Array  # by entry


@dataclass(frozen=True, eq=False)
class Reducing(Linked):
    """An LP during presolve."""

    locked: Array  # Columns with a quadratic cost stay.
    table: Array
    lower: Array  # This and the next three are by line.
    upper: Array
    cost: Array
    size: Array  # of all that has gone into a row's bounds
    constant: Array
    scratch: Array
    steps: Array
    saved: Array


def empty_lists(m: int, n: int, room: int) -> Linked:
    """Make a matrix that has room for this many entries."""
    owner, after, before = np.empty((3, 2 * room), np.int32)
    length, gone, where = np.zeros((3, m + n), np.int32)
    head, changed = np.full(m + n, -1, np.int32), np.ones(m + n, np.int32)
    return Linked(
        m, np.zeros(3, np.int64), owner, after, before, head, length, gone, changed, where, np.empty(room)
    )


ETAS, QUEUED, TOUCHED, WORK, OUTCOME = range(5)  # what `Etas.counts` holds
UNFINISHED, NO_ROOM, FEASIBLE_POINT, AT_VERTEX = range(4)  # the outcomes of a crossover's round


@dataclass(frozen=True, eq=False)
class Etas(Record):
    """The inverse of a basis as a product of elementary matrices, and a sparse vector to apply it to."""

    counts: Array
    row: Array  # This and the next three are by eta.
    start: Array
    earlier: Array  # the eta before it that has the same row
    pivot: Array
    index: Array  # This and the next are by entry.
    value: Array
    latest: Array  # This and the next four are by row.
    basic: Array
    touched: Array
    is_touched: Array
    vector: Array
    due: Array  # 1 for each run of etas that the vector may meet, …
    due_runs: Array  # … and for each run of such runs


@dataclass(frozen=True, eq=False)
class Face(Record):
    """A scaled LP by columns, and an optimum. After the columns come unit ones for the rows, fixed at zero."""

    start: Array
    row: Array
    row_start: Array  # This and the next are the pattern by rows.
    column: Array
    value: Array
    rhs: Array
    lower: Array
    upper: Array
    x: Array
    z: Array
    freedom: Array  # the root of a column's distance from its bounds over its reduced cost
    y: Array  # scratch
    is_basic: Array
    priced: Array  # the number of etas when each column was last looked at
    halt: Array  # the solve's flag
