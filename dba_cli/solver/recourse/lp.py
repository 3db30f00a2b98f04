"""The recourse LP of one group of scenarios, in scaled units, as the simplex kernels take it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, Varying
from dba_cli.solver.kernels import bases
from dba_cli.solver.kernels.bases import WIDTH, Basis, Entries, Matrix, RandomData, Totals
from dba_cli.solver.model.lines import Sizes

COMPILED_ROWS = 800  # past this an explicit inverse leaves the caches, and HiGHS is quicker


def _indices(values: Ints) -> Ints:
    return np.ascontiguousarray(values, np.uint32)


class RecourseLp:
    """The user's x̄ is `column` × the scaled one, y is `row` × `objective` × it, and a value is `objective` × it."""

    def __init__(self, group: Stage, sizes: Sizes, objective: float) -> None:
        self.group, self.objective, self.m, self.n = group, objective, group.m, group.n
        self.row, self.column = 1 / sizes.row, objective / sizes.column
        self.compiled = 0 < group.m <= COMPILED_ROWS
        W, B = group.matrix, group.coupling
        self.entry_scale = self.row[W.rows] * self.column[W.columns]
        self.random_rows = np.union1d(group.rhs.index, B.rows[B.data.index])
        self.linked = B.columns[B.data.index]
        self._shared_rhs = np.where(group.rhs.slot < 0, group.rhs.base, 0.0)
        self._by_column = np.argsort(W.columns[W.data.index], kind="stable")
        self.owner = _indices(W.columns[W.data.index][self._by_column])

    def shift(self, plan: Floats) -> Floats:
        """The part of b̄ − Bx that all scenarios share."""
        return np.asarray(self.row * (self._shared_rhs - self.group.coupling.common @ plan))

    def slopes(self, totals: Totals) -> Floats:
        """The slopes of each cluster's cut, in the user's units."""
        slopes = -(self.group.coupling.transposed.common @ (totals.dual * self.row).T).T
        np.subtract.at(slopes.T, self.linked, totals.coupled.T)
        return np.asarray(slopes * self.objective)

    def totals(self, clusters: int) -> Totals:
        sizes = (), (self.m,), (len(self.linked),), (), (), (self.m,)
        return Totals(*(np.zeros((clusters, *size)) for size in sizes))

    @cached_property
    def _order(self) -> tuple[Matrix, Ints]:
        """The pattern, and the place of each of W's entries in it."""
        W, units = self.group.matrix, np.arange(self.m)
        rows, columns = np.append(W.rows, units), np.append(W.columns, self.n + units)
        by_column, by_row = np.argsort(columns, kind="stable"), np.argsort(rows, kind="stable")
        place = np.argsort(by_column)
        start, row_start = (
            np.append(0, np.bincount(index, minlength=size).cumsum())
            for index, size in ((columns, self.n + self.m), (rows, self.m))
        )
        lists = map(_indices, (rows[by_column], columns[by_row], place[by_row]))
        return Matrix(start, next(lists), row_start, *lists), place

    @property
    def matrix(self) -> Matrix:
        return self._order[0]

    def unit_basis(self) -> Basis:
        """The basis that consists of the unit columns."""
        group, m, n, place = self.group, self.m, self.n, self._order[1]
        # An odd number of parts keeps a row of the inverse from falling into one set of the cache.
        table = np.zeros((bases.INVERSE + m, (-(-m // WIDTH) | (m > 32)) * WIDTH))
        columns = np.zeros((7, n + m))
        table[bases.EDGE], table[bases.PLACE] = 1.0, np.arange(table.shape[1])
        lower, upper = group.lower.base / self.column, group.upper.base / self.column
        sides = [np.isfinite(lower), np.isfinite(upper)]
        columns[: bases.X + 1, :n] = (
            group.cost.base * self.column / self.objective,
            lower,
            upper,
            np.select(sides, [lower, upper], 0.0),
        )
        columns[bases.WAY, :n] = np.select(sides, [1.0, -1.0], bases.FREE) * (lower != upper)
        values, state = np.ones(len(place)), np.zeros(bases.PAUSE + 1)
        values[place[: len(self.entry_scale)]] = group.matrix.data.base * self.entry_scale
        state[bases.STALE] = bases.FACTOR
        lists = np.zeros((4, len(place) + n + 1), np.uint32)
        window = np.zeros((len(self.random_rows) + 4, bases.WINDOW))
        return copied(
            Basis(table, table, columns, values, state, lists[0, :m], np.full(n + m, -1), lists, window)
        )

    def random_data(self, stage: Stage, edges: Ints, cluster: Ints) -> RandomData:
        """Find what varies between some scenarios of this group, as the kernels take it."""

        def entries(
            vector: Varying, place: Ints, scale: Floats, order: Ints | slice = slice(None)
        ) -> Entries:
            return Entries(
                _indices(place[order]), scale[order], np.ascontiguousarray(vector.values[:, order])
            )

        def by_column(vector: Varying, scale: Floats) -> Entries:
            return entries(vector, vector.index, scale[vector.index])

        W, rows = stage.matrix.data, stage.coupling.rows[stage.coupling.data.index]
        return RandomData(
            _indices(self.random_rows),
            entries(stage.rhs, np.searchsorted(self.random_rows, stage.rhs.index), self.row[stage.rhs.index]),
            entries(stage.coupling.data, np.searchsorted(self.random_rows, rows), self.row[rows]),
            _indices(self.linked),
            entries(W, self._order[1][W.index], self.entry_scale[W.index], self._by_column),
            by_column(stage.cost, self.column / self.objective),
            by_column(stage.lower, 1 / self.column),
            by_column(stage.upper, 1 / self.column),
            np.ascontiguousarray(stage.probability, float),
            edges,
            cluster,
        )


def copied(basis: Basis) -> Basis:
    """A copy of a basis whose table starts on a cache line."""
    memory = np.empty(basis.table.size + WIDTH)
    table = memory[-memory.ctypes.data // 8 % WIDTH :][: basis.table.size].reshape(basis.table.shape)
    table[:] = basis.table
    others = Basis(table, table, *(part.copy() for part in basis.parts()[2:]))
    return replace(others, lanes=table.reshape(len(table), -1, WIDTH))
