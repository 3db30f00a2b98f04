"""Vectors and matrices that many scenarios share, except for a few entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]


FLOOR = 1e-8  # A violation of less than this share of one plus a line's size proves no infeasibility.


def infinite_if_huge(bounds: Floats, side: int) -> Floats:
    """Take upper bounds from 1e20, or on side −1 lower bounds up to −1e20, for no bounds."""
    return np.where(side * bounds >= 1e20, side * np.inf, bounds)


def nearer_end(low: Floats, high: Floats) -> Floats:
    """Take the end of each range that is nearer to zero, or zero if it has no end."""
    return np.nan_to_num(np.where(np.abs(low) <= np.abs(high), low, high), posinf=0.0, neginf=0.0)


def distinct(values: Ints) -> Ints:
    """As np.unique, which hashes integers, and on long arrays is many times slower than sorting."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


@dataclass(frozen=True, eq=False)
class Varying:
    """Scenario i's vector is `base` with `values[i]` written at `index`."""

    base: Floats
    index: Ints
    values: Floats

    @staticmethod
    def shared(base: Floats, count: int) -> Varying:
        return Varying(np.asarray(base, dtype=float), np.zeros(0, np.int64), np.zeros((count, 0)))

    @staticmethod
    def from_rows(rows: Floats) -> Varying:
        index = np.flatnonzero((rows != rows[0]).any(axis=0))
        return Varying(rows[0].copy(), index, rows[:, index])

    @staticmethod
    def join(parts: list[Varying]) -> Varying:
        """The vectors end to end."""
        starts = np.cumsum([0] + [part.size for part in parts])
        return Varying(
            np.concatenate([part.base for part in parts]),
            np.concatenate([part.index + start for part, start in zip(parts, starts)]),
            np.hstack([part.values for part in parts]),
        )

    @staticmethod
    def elementwise(function: Callable[..., Floats], *parts: Varying) -> Varying:
        """An entry varies if it does in some part."""
        if not any(len(part.index) for part in parts):
            return Varying(function(*(part.base for part in parts)), parts[0].index, parts[0].values)
        varies = np.zeros(parts[0].size, bool)
        for part in parts:
            varies[part.index] = True
        index = np.flatnonzero(varies)
        values = function(
            *(p.values if np.array_equal(p.index, index) else p.take(index).dense() for p in parts)
        )
        return Varying(function(*(part.base for part in parts)), index, values)

    def gathered(self, targets: Ints, size: int, join: np.ufunc = np.add, empty: float = 0.0) -> Varying:
        """Entry k joins the entries whose target is k."""
        base, shared = np.full(size, empty), self.slot < 0
        join.at(base, targets[shared], self.base[shared])
        order = np.argsort(targets[self.index], kind="stable")
        index, starts = np.unique(targets[self.index[order]], return_index=True)
        values = self.values[:, order]
        return Varying(
            base, index, join(base[index], join.reduceat(values, starts, axis=1) if len(index) else values)
        )

    @property
    def size(self) -> int:
        return len(self.base)

    @property
    def count(self) -> int:
        return len(self.values)

    @cached_property
    def slot(self) -> Ints:
        """For each entry its column in `values`, or -1 if it is shared."""
        slot = np.full(self.size, -1, np.int64)
        slot[self.index] = np.arange(len(self.index))
        return slot

    def dense(self) -> Floats:
        """One row per scenario. Read-only where nothing varies."""
        rows = np.broadcast_to(self.base, (self.count, self.size))
        if len(self.index):
            rows = rows.copy()
            rows[:, self.index] = self.values
        return rows

    def scenarios(self, which: slice | Ints) -> Varying:
        return Varying(self.base, self.index, self.values[which])

    def take(self, entries: Ints) -> Varying:
        if not len(self.index):
            return Varying(self.base[entries], self.index, self.values)
        slot = self.slot[entries]
        index = np.flatnonzero(slot >= 0)
        return Varying(self.base[entries], index, self.values[:, slot[index]])

    def times(self, factor: Floats | float) -> Varying:
        own = factor[self.index] if isinstance(factor, np.ndarray) and factor.size > 1 else factor
        return Varying(self.base * factor, self.index, self.values * own)

    def repeat(self, count: int) -> Varying:
        """The first scenario's vector, shared by `count` scenarios."""
        return Varying.shared(self.dense()[0], count)

    def extreme(self, pick: Callable[..., Floats]) -> Floats:
        """Each entry's `np.max` or `np.min` over the scenarios, of which there must be some."""
        extreme = self.base.copy()
        extreme[self.index] = pick(self.values, axis=0)
        return extreme

    def magnitude(self) -> Floats:
        """Each entry's largest absolute value over the scenarios."""
        largest = np.abs(self.base)
        if len(self.index):
            largest[self.index] = np.abs(self.values).max(axis=0, initial=0.0)
        return largest


@dataclass(frozen=True, eq=False)
class VaryingMatrix:
    """One sparsity pattern for all scenarios, as coordinates without repeats."""

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    data: Varying

    @staticmethod
    def shared(matrix: sp.sparray | Floats, count: int) -> VaryingMatrix:
        entries = sp.csr_array(matrix, dtype=float, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        coo = entries.tocoo()
        return VaryingMatrix(
            coo.shape, coo.row.astype(np.int64), coo.col.astype(np.int64), Varying.shared(coo.data, count)
        )

    @staticmethod
    def empty(shape: tuple[int, int], count: int) -> VaryingMatrix:
        return VaryingMatrix(
            shape, np.zeros(0, np.int64), np.zeros(0, np.int64), Varying.shared(np.zeros(0), count)
        )

    @staticmethod
    def assemble(shape: tuple[int, int], parts: list[tuple[int, int, VaryingMatrix]]) -> VaryingMatrix:
        """Matrices placed at (row, column) offsets."""
        return VaryingMatrix(
            shape,
            np.concatenate([part.rows + row for row, _, part in parts]),
            np.concatenate([part.columns + column for _, column, part in parts]),
            Varying.join([part.data for _, _, part in parts]),
        )

    @property
    def varies(self) -> bool:
        return len(self.data.index) > 0

    def with_values(self, values: Floats) -> sp.csr_array:
        index = np.int32 if max(*self.shape, len(values)) < 2**31 else np.int64  # narrower is faster
        return sp.csr_array((values, (self.rows.astype(index), self.columns.astype(index))), shape=self.shape)

    @cached_property
    def common(self) -> sp.csr_array:
        """The shared entries alone."""
        return self.with_values(np.where(self.data.slot < 0, self.data.base, 0.0))

    @cached_property
    def transposed(self) -> VaryingMatrix:
        transposed = VaryingMatrix(self.shape[::-1], self.columns, self.rows, self.data)
        vars(transposed)["common"] = self.common.T  # a view, where a copy would double the memory
        return transposed

    @cached_property
    def _scatter(self) -> sp.csr_array:
        """Adds each varying entry's product to its row."""
        k = len(self.data.index)
        return sp.csr_array((np.ones(k), (self.rows[self.data.index], np.arange(k))), (self.shape[0], k))

    def apply(self, x: Floats) -> Floats:
        """Row i of the result is matrix i times row i of x. A single row of x serves all."""
        product = (self.common @ x.T).T
        if self.varies:
            product = product + (self._scatter @ (self.data.values * x[:, self.columns[self.data.index]]).T).T
        return np.asarray(product)

    def weighted_sum(self, x: Floats, weights: Floats) -> Floats:
        """Σ weightsᵢ · matrixᵢ xᵢ."""
        total = self.common @ (weights @ x)
        if self.varies:
            total += self._scatter @ (weights @ (self.data.values * x[:, self.columns[self.data.index]]))
        return np.asarray(total)

    def scenarios(self, which: slice | Ints) -> VaryingMatrix:
        some = replace(self, data=self.data.scenarios(which))
        # Building these takes as long as a product with a chunk.
        vars(some).update({"common": self.common} | ({"_scatter": self._scatter} if self.varies else {}))
        return some

    def scaled(self, row: Floats, column: Floats) -> VaryingMatrix:
        return replace(self, data=self.data.times(row[self.rows] * column[self.columns]))

    def entries(self, which: Ints) -> VaryingMatrix:
        return VaryingMatrix(self.shape, self.rows[which], self.columns[which], self.data.take(which))

    def diagonal(self) -> Varying:
        own = np.flatnonzero(self.rows == self.columns)
        return self.data.take(own).gathered(self.rows[own], self.shape[0])

    def off_diagonal(self) -> VaryingMatrix:
        return self.entries(np.flatnonzero(self.rows != self.columns))

    def on_columns(self, kept: Ints) -> VaryingMatrix:
        """Without the other columns, which must be empty."""
        if len(kept) == self.shape[1]:
            return self
        place = np.zeros(self.shape[1], np.int64)
        place[kept] = np.arange(len(kept))
        return VaryingMatrix((self.shape[0], len(kept)), self.rows, place[self.columns], self.data)

    def absolute(self) -> VaryingMatrix:
        return replace(self, data=Varying(np.abs(self.data.base), self.data.index, np.abs(self.data.values)))

    def expanded_places(self, diagonal: bool) -> tuple[Ints, Ints]:
        """The rows and columns of the entries in `expanded`, scenario by scenario."""
        scenario, (m, n) = np.arange(self.data.count)[:, None], self.shape
        return (self.rows + m * scenario).ravel(), (self.columns + n * diagonal * scenario).ravel()

    def expanded(self, diagonal: bool) -> sp.csr_array:
        """All scenarios' matrices, along the diagonal or one below the other."""
        count, (m, n) = self.data.count, self.shape
        if count == 1 and not self.varies:
            return self.common.copy()
        shape = (m * count, n * count if diagonal else n)
        return sp.csr_array((self.data.dense().ravel(), self.expanded_places(diagonal)), shape=shape)
