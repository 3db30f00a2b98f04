"""The arguments of the simplex kernels. The columns are W's, then a unit column for each row, fixed at zero."""

from dataclasses import dataclass

from dba_cli.solver.kernels.records import Array, Record

WIDTH = 8  # lanes

# Rows of Basis.table, by position in the basis or by row of W. Column k of B⁻¹ is row INVERSE + k.
XB, LOW, HIGH, COST_B, EDGE, RHO, ALPHA, TAU, RHS, PLACE, INVERSE = range(11)
# Rows of Basis.columns. WAY is 1 at a lower bound, −1 at an upper one, FREE, or 0 if the column cannot enter.
COST, LOWER, UPPER, X, D, WAY, PIVOT_ROW = range(7)
FREE = 2.0
# Entries of Basis.state. OUTSIDE is the cost of the nonbasic columns, and WORK is in about a nanosecond.
STALE, AGE, UPDATES, OUTSIDE, WORK, PIVOTS, DEPTH, WAIT, PAUSE = range(9)
# Bits of STALE: what must be computed afresh.
PRIMAL, DUAL, FACTOR, SIGNS = 1, 2, 4, 8
OPTIMAL, INFEASIBLE, UNSETTLED = range(3)
WINDOW = 128  # scenarios that one basis is tried on


@dataclass(frozen=True, eq=False)
class Matrix(Record):
    """The pattern by columns, and by rows with each entry's place in the first."""

    start: Array
    row: Array
    row_start: Array
    column: Array
    entry: Array


@dataclass(frozen=True, eq=False)
class Basis(Record):
    """One LP with its explicit basis inverse. It is carried from each scenario to the next."""

    table: Array
    lanes: Array  # the same memory, as [row, part, lane]
    columns: Array
    values: Array
    state: Array
    basic: Array
    position: Array  # of each column in the basis, or −1
    lists: Array  # scratch for four lists of indices
    window: Array  # scratch: the random right-hand sides of some scenarios, then four more rows


@dataclass(frozen=True, eq=False)
class Entries(Record):
    """In scenario s, entry place[k] is scale[k] · values[s, k]."""

    place: Array
    scale: Array
    values: Array


@dataclass(frozen=True, eq=False)
class RandomData(Record):
    """What varies between scenarios. Those from edges[u] to edges[u + 1] belong to cluster[u]."""

    rows: Array  # whose right-hand side is random once the plan is fixed
    rhs: Entries
    coupling: Entries
    linked: Array  # the first-stage column of each entry of `coupling`
    matrix: Entries
    cost: Entries
    lower: Entries
    upper: Entries
    probability: Array
    edges: Array
    cluster: Array


@dataclass(frozen=True, eq=False)
class Totals(Record):
    """The sums over each cluster's scenarios, weighted by probability."""

    value: Array
    dual: Array
    coupled: Array  # y·B over each random entry of B
    depth: Array  # of the most infeasible scenario, …
    culprit: Array  # … its number, …
    ray: Array  # … and its Farkas ray
