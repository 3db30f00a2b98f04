"""Equivalent programs whose structure is plainer. Each step maps points both ways."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from dba_cli.formats.arrays import root_of
from dba_cli.formats.flat.builder import sparse
from dba_cli.formats.flat.program import Program, Values
from dba_cli.formats.steps import Step
from dba_cli.formats.varying import FLOOR, Floats, Ints, Mask


class Rewriting(Step[Values, Values], Protocol):
    @property
    def result(self) -> Program: ...


def _with_rows(program: Program, kept: Mask) -> Program:
    """All rows of cones must be among those kept."""
    cones = program.cones._replace(start=(np.cumsum(kept) - 1)[program.cones.start])
    return replace(
        program,
        A=program.A[kept],
        row_lower=program.row_lower[kept],
        row_upper=program.row_upper[kept],
        cones=cones,
    )


class _Tightest:
    """Several intervals on one thing become one. Its multiplier goes back to the interval whose end it is."""

    def __init__(self, owner: Ints, lower: Floats, upper: Floats, count: int) -> None:
        self.owner, self.lower, self.upper = owner, np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(self.lower, owner, lower)
        np.minimum.at(self.upper, owner, upper)
        self.setters = np.zeros((2, count), np.int64)
        for setter, own, end in zip(self.setters, (lower, upper), (self.lower, self.upper)):
            sets = np.flatnonzero(own == end[owner])[::-1]  # so that the first one wins
            setter[owner[sets]] = sets

    def shared_out(self, multipliers: Floats) -> Floats:
        shares = np.zeros(len(self.owner))
        shares[np.where(multipliers > 0, *self.setters)] = multipliers
        return shares

    def summed(self, shares: Floats) -> Floats:
        return np.bincount(self.owner, shares, len(self.lower)).astype(float)


class RowsAsBounds:
    """Rows with one entry become bounds, and rows that say nothing go."""

    def __init__(self, program: Program) -> None:
        A, low, high, n = program.A, program.row_lower, program.row_upper, program.n
        length, plain = np.diff(A.indptr), program.cone_of_row < 0
        idle = ((low == -np.inf) & (high == np.inf)) | ((length == 0) & (low <= FLOOR) & (high >= -FLOOR))
        rows = np.flatnonzero(plain & ~idle & (length == 1))
        for _ in range(2):  # rows that contradict each other stay, so that a certificate can name them
            columns, entry = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
            ends = low[rows] / entry, high[rows] / entry
            lower, upper = np.where(entry > 0, ends, ends[::-1])
            bounds = _Tightest(
                np.append(np.arange(n), columns),
                np.append(program.lower, lower),
                np.append(program.upper, upper),
                n,
            )
            if (room := bounds.lower <= bounds.upper)[columns].all():
                break
            rows = rows[room[columns]]
        self.rows, self.entry, self.bounds, self.kept = rows, entry, bounds, ~(plain & idle)
        self.kept[rows] = False
        self.result = replace(
            _with_rows(program, self.kept), lower=bounds.lower + 0.0, upper=bounds.upper + 0.0
        )

    def back(self, values: Values) -> Values:
        y, (z, taken) = np.zeros(len(self.kept)), np.split(self.bounds.shared_out(values.z), [len(values.z)])
        y[self.kept], y[self.rows] = values.y, taken / self.entry
        return Values(values.x, y, z)

    def forward(self, values: Values) -> Values:
        z = self.bounds.summed(np.append(values.z, values.y[self.rows] * self.entry))
        return Values(values.x, values.y[self.kept], z)


def _ties(program: Program) -> Ints:
    """The rows that say that two columns are equal."""
    A, zero = program.A, (program.row_lower == 0) & (program.row_upper == 0)
    rows = np.flatnonzero(zero & (np.diff(A.indptr) == 2) & (program.cone_of_row < 0))
    return rows[A.data[A.indptr[rows]] == -A.data[A.indptr[rows] + 1]]


class MergedCopies:
    """Columns that equalities tie together become one, as the copies of the first stage in each scenario do."""

    def __init__(self, program: Program, ties: Ints) -> None:
        A, n, self.source = program.A, program.n, program
        pairs = A.indices[A.indptr[ties]], A.indices[A.indptr[ties] + 1]
        _, first = np.unique(pairs[0].astype(np.int64) * n + pairs[1], return_index=True)
        graph = sparse(1 + ties[first], pairs[0][first], pairs[1][first], (n, n))
        count, owner = connected_components(graph, directed=False)
        # The other ties follow from these.
        self.forest = minimum_spanning_tree(graph).data.astype(np.int64) - 1
        self.leaders = np.unique(owner, return_index=True)[1]
        self.bounds = _Tightest(owner, program.lower, program.upper, count)
        self.kept = np.ones(program.m, bool)
        self.kept[ties], self.owner, join = False, owner, sparse(np.ones(n), np.arange(n), owner, (n, count))
        fewer = _with_rows(program, self.kept)
        merged = sp.csr_array(fewer.A @ join)
        merged.eliminate_zeros()
        merged.sort_indices()
        self.result = replace(
            fewer,
            A=merged,
            c=program.c @ join,
            lower=self.bounds.lower,
            upper=self.bounds.upper,
            integer=program.integer @ join > 0,
            Q=None if program.Q is None else sp.csr_array(join.T @ program.Q @ join),
        )

    @staticmethod
    def of(program: Program) -> "MergedCopies | None":
        if not len(ties := _ties(program)):
            return None
        step = MergedCopies(program, ties)
        return step if (step.result.lower <= step.result.upper).all() else None

    def back(self, values: Values) -> Values:
        """Each tie takes the multiplier that balances the dual equations of the copies beyond it."""
        from scipy.sparse.linalg import spsolve

        source, y = self.source, np.zeros(self.source.m)
        x, z, y[self.kept] = values.x[self.owner], self.bounds.shared_out(values.z), values.y
        followers = np.delete(np.arange(source.n), self.leaders)
        missed = source.gradient(x) - y @ source.A - z
        y[self.forest] = spsolve(sp.csc_matrix(source.A[self.forest][:, followers].T), missed[followers])
        return Values(x, y, z)

    def forward(self, values: Values) -> Values:
        return Values(values.x[self.leaders], values.y[self.kept], self.bounds.summed(values.z))


class MergedRows:
    """Rows with the same entries become one."""

    def __init__(self, program: Program, owner: Ints, leaders: Ints) -> None:
        self.kept = np.zeros(program.m, bool)
        self.kept[leaders] = True
        place = (np.cumsum(self.kept) - 1)[leaders][owner]
        self.bounds = _Tightest(place, program.row_lower, program.row_upper, len(leaders))
        self.result = replace(
            _with_rows(program, self.kept), row_lower=self.bounds.lower, row_upper=self.bounds.upper
        )

    @staticmethod
    def of(program: Program) -> "MergedRows | None":
        random = np.random.default_rng(0)
        key = program.A @ random.uniform(1, 2, program.n)
        key[program.cone_of_row >= 0] = random.uniform(1, 2, np.count_nonzero(program.cone_of_row >= 0))
        if np.diff(np.sort(key)).all():
            return None
        _, leaders, owner = np.unique(key, return_index=True, return_inverse=True)
        repeats = np.flatnonzero(leaders[owner] != np.arange(program.m))
        bounds = _Tightest(owner, program.row_lower, program.row_upper, len(leaders))
        differs = abs(program.A[repeats] - program.A[leaders[owner[repeats]]]).sum(axis=1) > 0
        alone = repeats[differs | (bounds.lower > bounds.upper)[owner[repeats]]]
        owner[alone] = len(leaders) + np.arange(len(alone))
        return MergedRows(program, owner, np.append(leaders, alone)) if len(alone) < len(repeats) else None

    def back(self, values: Values) -> Values:
        return values._replace(y=self.bounds.shared_out(values.y))

    def forward(self, values: Values) -> Values:
        return values._replace(y=self.bounds.summed(values.y))


@dataclass(frozen=True, eq=False)
class Definitions:
    """New free columns t, each with a row t = ⟨its definition, x⟩, after all others."""

    result: Program
    definitions: sp.csr_array

    @staticmethod
    def of(program: Program, definitions: sp.csr_array, uses: sp.sparray | None = None) -> "Definitions":
        """`uses` has the entries of t in the old rows."""
        count = definitions.shape[0]
        zero, free = np.zeros(count), np.full(count, np.inf)
        A = sp.block_array([[program.A, uses], [definitions, -sp.eye_array(count)]], format="csr")
        result = Program(
            sp.csr_array(A),
            np.append(program.row_lower, zero),
            np.append(program.row_upper, zero),
            np.append(program.c, zero),
            np.append(program.lower, -free),
            np.append(program.upper, free),
            np.append(program.integer, zero > 0),
            None
            if program.Q is None
            else sp.csr_array(sp.block_diag([program.Q, sp.csr_array((count, count))])),
            program.cones,
        )
        return Definitions(result, definitions)

    def back(self, values: Values) -> Values:
        count, n = self.definitions.shape
        return Values(values.x[:n], values.y[: self.result.m - count], values.z[:n])

    def forward(self, values: Values) -> Values:
        count, n = self.definitions.shape
        x, y = np.append(values.x, self.definitions @ values.x), np.append(values.y, np.zeros(count))
        y[len(values.y) :] = (y @ self.result.A - self.result.gradient(x))[n:]
        return Values(x, y, np.append(values.z, np.zeros(count)))


@dataclass(frozen=True, eq=False)
class EmptyRows:
    """Rows without entries, after all others."""

    result: Program
    count: int

    def back(self, values: Values) -> Values:
        return values._replace(y=values.y[: self.result.m - self.count])

    def forward(self, values: Values) -> Values:
        return values._replace(y=np.pad(values.y, (0, self.count)))


def with_budgets(program: Program, rows: Ints, block_of_column: Ints) -> Definitions:
    """In these rows, which link the blocks, each block's part becomes a budget column of the first stage."""
    entries = program.A[rows].tocoo()
    own = np.flatnonzero(block_of_column[entries.col] >= 0)
    row, column, blocks = rows[entries.row[own]], entries.col[own], block_of_column.max() + 1
    keys, budget = np.unique(row * blocks + block_of_column[column], return_inverse=True)
    rest = sp.csr_array(program.A - sparse(entries.data[own], row, column, program.A.shape))
    rest.eliminate_zeros()
    uses = sparse(np.ones(len(keys)), keys // blocks, np.arange(len(keys)), (program.m, len(keys)))
    return Definitions.of(
        replace(program, A=rest), sparse(entries.data[own], budget, column, (len(keys), program.n)), uses
    )


def with_factored_cost(program: Program, columns: Mask) -> Definitions:
    """For these columns, which Q must not join to any other, ½⟨x, Qx⟩ becomes ½‖t‖² with t = F x."""
    assert program.Q is not None
    inside = sp.diags_array(1.0 * columns)
    part = sp.csr_array(inside @ program.Q @ inside)
    step = Definitions.of(replace(program, Q=sp.csr_array(program.Q - part)), root_of(part))
    squares = sp.diags_array(1.0 * (np.arange(step.result.n) >= program.n))
    return replace(step, result=replace(step.result, Q=sp.csr_array(step.result.Q + squares)))
