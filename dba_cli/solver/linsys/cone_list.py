"""A stage's cones as arrays, and the sizes of what the kernels keep for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels.records import PSD, ROTATED, SECOND_ORDER, Cones
from dba_cli.solver.linsys.symbolic import indices, starts_of

_KINDS = {"soc": SECOND_ORDER, "rsoc": ROTATED, "psd": PSD}


class ConeList(NamedTuple):
    kind: Ints
    order: Ints
    column: Ints  # the first of each, in ascending order

    @staticmethod
    def of(cones: Sequence[Cone]) -> "ConeList":
        table = np.array([(_KINDS[cone.kind], cone.order, cone.start) for cone in cones], np.int64).reshape(
            -1, 3
        )
        return ConeList(*table[np.argsort(table[:, 2])].T)

    @staticmethod
    def joined(parts: Sequence["ConeList"]) -> "ConeList":
        return ConeList(*map(np.concatenate, zip(*parts)))

    def repeated(self, count: int, step: int, start: int) -> "ConeList":
        columns = start + self.column + step * np.arange(count)[:, None]
        return ConeList(np.tile(self.kind, count), np.tile(self.order, count), columns.ravel())

    def as_cones(self) -> tuple[Cone, ...]:
        names = {number: name for name, number in _KINDS.items()}
        return tuple(map(Cone, map(names.get, self.kind.tolist()), self.column.tolist(), self.order.tolist()))  # type: ignore[arg-type]

    @property
    def length(self) -> Ints:
        return np.where(self.kind == PSD, self.order * (self.order + 1) // 2, self.order)

    @property
    def owner(self) -> Ints:
        """The cone of each of `members`."""
        return np.repeat(np.arange(len(self.kind)), self.length)

    @property
    def members(self) -> Ints:
        """The columns in cones."""
        return np.arange(self.length.sum()) + np.repeat(
            self.column - starts_of(self.length)[:-1], self.length
        )

    @property
    def within(self) -> Ints:
        """The place of each of `members` in its cone."""
        return self.members - self.column[self.owner]

    @property
    def theta_rows(self) -> Ints:
        """Where the row of each of `members` begins, among the square blocks of Θ laid end to end."""
        length, owner = self.length, self.owner
        return starts_of(length**2)[owner] + self.within * length[owner]

    @property
    def work(self) -> Floats:
        """The multiply-adds of each cone in an interior-point iteration, without the factor."""
        return 4.0 * self.length**2 + np.where(
            self.kind == PSD, 45.0 * self.order**3 + 300, 40.0 * self.order + 150
        )

    @property
    def scratch(self) -> int:
        return int(np.where(self.kind == PSD, 4 * self.order**2, self.order).max(initial=0))

    def identity(self) -> Floats:
        """For each of `members`, its entry in the identity of its cone."""
        shapes = zip(self.kind.tolist(), self.order.tolist())
        parts = [
            np.equal(*np.triu_indices(order)) if kind == PSD else np.arange(order) == 0
            for kind, order in shapes
        ]
        return np.concatenate([np.zeros(0), *parts])

    def bundles(self, n: int) -> Ints:
        """For each of n columns the first one of its cone, or else itself."""
        first = np.arange(n)
        first[self.members] = self.column[self.owner]
        return first

    def merged(self, pattern: sp.csr_array) -> sp.csr_array:
        """The pattern with each cone's entries in its first column, since Θ joins them all."""
        if not len(self.kind):
            return pattern
        entries = pattern.tocoo()
        return sp.csr_array(
            (entries.data, (entries.row, self.bundles(pattern.shape[1])[entries.col])), pattern.shape
        )

    def record(self, n: int) -> Cones:
        slot, length = np.full(n, -1), self.length
        slot[self.members] = np.arange(length.sum())
        scaling = np.where(self.kind == PSD, 2 * self.order**2, self.order + 1)
        return Cones(
            *map(
                indices,
                (*self, starts_of(length), starts_of(scaling), starts_of(length**2), slot, self.owner),
            )
        )


NO_CONES = ConeList.of(())
