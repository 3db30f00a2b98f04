"""The first stage and all blocks as one sparse matrix, for few, irregular or densely linked blocks.

The roots of the weights make its systems symmetric. It cannot be split, so each rank holds and factors all of it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats, Ints, Mask, VaryingMatrix
from dba_cli.solver.linsys.condensed import Condensed, long_columns
from dba_cli.solver.linsys.cone_list import ConeList
from dba_cli.solver.linsys.ordering import fill_order, nested_dissection
from dba_cli.solver.linsys.sparse import EXACT, FIND_WEAK, GramSolver
from dba_cli.solver.linsys.supernodal import EliminationTree, Supernodes, by_minimum_degree, entries_of
from dba_cli.solver.linsys.symbolic import LONG, Symbolic
from dba_cli.solver.model.scaling import Scaled, ScaledStage
from dba_cli.solver.parallel.team import Team

DENSE_LINKING = 1_500  # columns; up to here it costs little to find what their Schur complement would take
WELL_LINKED = 64  # Eliminating a linking column with more entries early would join too many rows.
ORDERING_TIME = 2e3  # nanoseconds for each node
DISSECTION_TIME = 4e3  # four times what METIS takes for each entry, since its order is often no better
ITERATIONS = 25  # over which a better order can pay for the search
DECOUPLED = 1e100  # on the diagonal of a row


class Slab(NamedTuple):
    """A stage's rows and columns for all its scenarios, one after the other. A matrix is its values and places."""

    entries: tuple[Floats, Ints, Ints]
    Q: tuple[Floats, Ints, Ints]  # without its diagonal
    cones: ConeList
    rhs: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    curvature: Floats


def _slab(stage: ScaledStage, cones: ConeList, top: int, left: int) -> Slab:
    """Flatten a stage, with x and y times the root of the weight, so that every line has the weight 1."""
    data, root = stage.data, np.sqrt(stage.weight)[:, None]
    scenario, share = np.arange(data.count, dtype=np.int32)[:, None], stage.cost_share[:, None]
    rows, columns = top + data.m * scenario, left + data.n * scenario

    def listed(
        matrix: VaryingMatrix, factor: Floats | float, down: Ints, across: Ints
    ) -> tuple[Floats, Ints, Ints]:
        values = (matrix.data.dense() * factor).ravel()
        places = (
            (down + matrix.rows.astype(np.int32)).ravel(),
            (across + matrix.columns.astype(np.int32)).ravel(),
        )
        return (
            (values, *places) if values.all() else (values[at := values != 0], places[0][at], places[1][at])
        )

    Q = data.curvature or VaryingMatrix.empty((data.n, data.n), data.count)
    entries = zip(listed(data.matrix, 1.0, rows, columns), listed(data.coupling, root, rows, 0 * columns))
    curvature = share * Q.diagonal().dense() + data.diagonals()[1].dense() / root**2
    vectors = (
        data.rhs.dense() * root, data.cost.dense() * share * root,
        data.lower.dense() * root, data.upper.dense() * root, curvature,
    )  # fmt: skip
    return Slab(
        tuple(map(np.concatenate, entries)),  # type: ignore[arg-type]
        listed(Q.off_diagonal(), share, columns, columns),
        cones.repeated(data.count, data.n, left),
        *map(np.ravel, vectors),
    )


class Whole:
    """[A 0; √w B  B̄], or A alone without the `second` stage's cones. `rows` and `columns` are this rank's blocks."""

    def __init__(self, scaled: Scaled, first: ConeList, second: ConeList | None = None) -> None:
        """The cones are those that Θ has blocks for."""
        self.scaled, self.comm, data = scaled, scaled.comm, scaled.second.data
        self.m0 = scaled.first.data.m
        self.n0 = scaled.first.data.n
        self.root = np.sqrt(scaled.second.weight)[:, None]
        slabs = [_slab(scaled.first, first, 0, 0)]
        if second is not None:
            sizes = np.array(self.comm.everyone((data.count * data.m, data.count * data.n)))
            top, left = (np.array([self.m0, self.n0]) + sizes[: self.comm.shard.rank].sum(axis=0)).tolist()
            self.rows = slice(top, top + data.count * data.m)
            self.columns = slice(left, left + data.count * data.n)
            slabs += self.comm.everyone(_slab(scaled.second, second, top, left))
        entries, Q, cones, *vectors = zip(*slabs)
        self.slab = Slab((), (), ConeList.joined(cones), *map(np.concatenate, vectors))  # type: ignore[arg-type]
        self.m, self.n = len(self.slab.rhs), len(self.slab.cost)
        self.entries, self.Q = (
            sp.coo_array((values, (rows, columns)), (size, self.n))
            for size, (values, rows, columns) in (
                (self.m, map(np.concatenate, zip(*entries))),
                (self.n, map(np.concatenate, zip(*Q))),
            )
        )

    @cached_property
    def matrix(self) -> sp.csc_array:
        return self.entries.tocsc()

    def condensed(self, apart: Mask) -> Condensed:
        apart = apart | (np.bincount(self.Q.row, minlength=self.n) > 0)
        apart[self.slab.cones.members] = False
        return Condensed(self.matrix, apart, self.slab.cones, self.Q)

    def stacked(self, first: StagePoint, second: StagePoint) -> StagePoint:
        """A point of the two scaled stages, with flat vectors."""
        parts = self.comm.everyone([(getattr(second, name) * self.root).ravel() for name in "xyz"])
        return StagePoint(*(np.concatenate(own) for own in zip((first.x[0], first.y[0], first.z[0]), *parts)))

    def own_blocks(self, point: StagePoint) -> StagePoint:
        data = self.scaled.second.data
        x, z = (vector[self.columns].reshape(data.count, data.n) / self.root for vector in (point.x, point.z))
        return StagePoint(x, point.y[self.rows].reshape(data.count, data.m) / self.root, z)


class WholePattern:
    """Which columns of the whole stay apart, and the order of its factor."""

    def __init__(self, whole: Whole, block: Symbolic | None, team: Team) -> None:
        """`block` is the pattern that all scenarios share, if there is one."""
        self.whole, self.block, self.team = whole, block, team if whole.comm.shard.size == 1 else Team(1)
        self.lengths = np.diff(whole.matrix.indptr)
        apart = long_columns(self.lengths)
        apart[: whole.n0] = self.lengths[: whole.n0] > LONG
        if block:
            apart[whole.n0 :] = np.tile(
                np.isin(np.arange(size := whole.scaled.second.data.n), block.long),
                (whole.n - whole.n0) // max(size, 1),
            )
        self.joining = self._joins_cones()
        self.condensed = whole.condensed(apart | self.joining)

    def _joins_cones(self) -> Mask:
        """The columns that meet the rows of several long cones. Each cone's rows are dense, and would all fuse."""
        cones, M = self.whole.slab.cones, self.whole.matrix
        long = np.repeat(cones.length > LONG, cones.length)
        if not long.any() or self.block:
            return np.zeros(M.shape[1], bool)
        owner = np.repeat(np.arange(len(cones.length)), cones.length)[long]
        of_column = sp.csc_array((np.ones(len(owner)), (cones.members[long], owner)), (M.shape[1], len(long)))
        met = abs(M).T @ (abs(M) @ of_column)
        return np.asarray(np.diff(sp.csr_array(met).indptr) > 1)

    def _linking_last(self, linking: Ints, entries: sp.csr_array) -> Ints:
        whole, condensed, block = self.whole, self.condensed, self.block
        inner = np.ones(condensed.size, bool)
        inner[linking] = False
        parts = []
        if block:  # the order of one scenario serves all
            scenario, m = np.arange(whole.scaled.scenarios)[:, None], whole.scaled.second.data.m
            first_apart = whole.m + np.count_nonzero(condensed.apart < whole.n0)
            rows = whole.m0 + m * scenario + block.order
            long = first_apart + len(block.long) * scenario + block.order - m
            parts.append(np.where(block.order < m, rows, long).ravel())
            inner[parts[0]] = False
        rest = np.flatnonzero(inner)
        return np.concatenate([*parts, rest[fill_order(entries[rest][:, rest], self.team)], linking])

    @cached_property
    def supernodes(self) -> Supernodes:
        """The linking columns go last, unless minimum degree or nested dissection finds better places for them."""
        condensed = self.condensed
        linking = np.union1d(self.whole.scaled.linking, np.flatnonzero(self.joining))
        columns = np.intersect1d(condensed.apart, linking)
        entries, trees = entries_of(condensed.terms, condensed.size), []
        if len(columns) <= DENSE_LINKING:
            trees.append(EliminationTree(entries, self._linking_last(condensed.node[columns], entries)))
        thin = len(columns) and np.median(self.lengths[columns]) < WELL_LINKED
        if not trees or (
            thin
            and ITERATIONS * trees[0].total / 3 > ORDERING_TIME * condensed.size
            and len(columns) > WELL_LINKED
        ):
            trees.append(by_minimum_degree(entries, condensed.size))
        if ITERATIONS * min(tree.total for tree in trees) > DISSECTION_TIME * (entries.nnz + condensed.size):
            trees.append(EliminationTree(entries, nested_dissection(entries)))
        return Supernodes(min(trees, key=lambda tree: tree.total), self.team)


class WholeSolver:
    """Solves M ȳ = h, on arrays with a row per scenario. The sweep has A in another step, so here it is left out."""

    def __init__(self, pattern: WholePattern) -> None:
        """Weak rows get a J̄."""
        self.whole, self.gram = pattern.whole, GramSolver(pattern.condensed, pattern.supernodes)
        self.shifts = np.where(np.arange(self.whole.m) < self.whole.m0, DECOUPLED, 0.0)
        self.gram.factorise(self.shifts, FIND_WEAK)

    def _own(self, rows: Floats) -> Floats:
        return rows[self.whole.rows].reshape(len(self.whole.root), self.whole.scaled.second.data.m)

    def weak_rows(self) -> Floats:
        """Count, for each row of a block, in how many of this rank's scenarios it is weak."""
        weak = np.bincount(self.gram.weak, minlength=self.whole.m).astype(float)
        return np.asarray(self._own(weak).sum(axis=0))

    def add_idle_columns(self, rows: Ints) -> None:
        """The blocks now have a unit column in each of these rows."""
        added = np.zeros(self.whole.m)
        self._own(added)[:, rows] = 1.0
        self.gram.factorise(self.shifts + self.whole.comm.sum(added), EXACT)

    def solve(self, h: Floats) -> Floats:
        whole, right = self.whole, np.zeros(self.whole.m)
        np.multiply(h, whole.root, out=self._own(right))
        return self._own(self.gram.solve(whole.comm.sum(right))) / whole.root

    def stand_in(self, y: Floats) -> Floats | None:
        return None
