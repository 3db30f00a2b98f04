"""A stage's cones as arrays, and the sizes of what the kernels keep for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.cone_kinds import EXP, KINDS, POW, PSD
from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Floats, Ints, Mask
from dba_cli.solver.kernels.records import Cones
from dba_cli.solver.linsys.symbolic import indices, starts_of

EXPONENTIAL_CENTRE = (1.290927709856958, 0.805102001584795, -0.827838399065679)


class ConeList(NamedTuple):
    kind: Ints
    order: Ints
    column: Ints  # the first of each, in ascending order
    alpha: Floats

    @staticmethod
    def of(cones: Sequence[Cone]) -> "ConeList":
        table = np.array(
            [(KINDS.index(cone.kind), cone.order, cone.start, cone.alpha) for cone in cones]
        ).reshape(-1, 4)
        table = table[np.argsort(table[:, 2])]
        return ConeList(*table[:, :3].T.astype(np.int64), table[:, 3])  # type: ignore[call-arg]

    @staticmethod
    def joined(parts: Sequence["ConeList"]) -> "ConeList":
        return ConeList(*map(np.concatenate, zip(*parts)))

    def repeated(self, count: int, step: int, start: int) -> "ConeList":
        columns = start + self.column + step * np.arange(count)[:, None]
        return ConeList(
            np.tile(self.kind, count), np.tile(self.order, count), columns.ravel(), np.tile(self.alpha, count)
        )

    def as_cones(self) -> tuple[Cone, ...]:
        kinds = [KINDS[kind] for kind in self.kind.tolist()]
        return tuple(map(Cone, kinds, self.column.tolist(), self.order.tolist(), self.alpha.tolist()))

    @property
    def nonsymmetric(self) -> Mask:
        """Mark the exponential and power cones, which are not their own duals."""
        return np.asarray(self.kind >= EXP)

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
        """Find where the row of each of `members` begins, among the square blocks of Θ laid end to end."""
        length, owner = self.length, self.owner
        return starts_of(length**2)[owner] + self.within * length[owner]

    @property
    def work(self) -> Floats:
        """Count the multiply-adds of each cone in an interior-point iteration, without the factor."""
        own = np.where(self.kind == PSD, 45.0 * self.order**3 + 300, 40.0 * self.order + 150)
        return 4.0 * self.length**2 + own + 1500 * self.nonsymmetric

    @property
    def scratch(self) -> int:
        return int(np.where(self.kind == PSD, 4 * self.order**2, self.order).max(initial=0))

    def identity(self) -> Floats:
        """List, for each of `members`, its entry in the centre of its cone: the point at which s = z and μ = 1."""
        centre, starts = np.zeros(self.length.sum()), starts_of(self.length)[:-1]
        centre[starts] = 1.0
        for order in set(self.order[self.kind == PSD].tolist()):
            diagonal = np.flatnonzero(np.equal(*np.triu_indices(order)))
            centre[starts[(self.kind == PSD) & (self.order == order), None] + diagonal] = 1.0
        centre[starts[self.kind == EXP, None] + np.arange(3)] = EXPONENTIAL_CENTRE
        power = self.kind == POW
        centre[starts[power]], centre[starts[power] + 1] = np.sqrt(
            [1 + self.alpha[power], 2 - self.alpha[power]]
        )
        return centre

    def bundles(self, n: int) -> Ints:
        """Find for each of n columns the first one of its cone, or else itself."""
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
        scaling = np.where(
            self.kind == PSD, 2 * self.order**2, np.where(self.nonsymmetric, 9, self.order + 1)
        )
        lists = (*self[:3], starts_of(length), starts_of(scaling), starts_of(length**2), slot, self.owner)
        return Cones(*map(indices, lists), np.ascontiguousarray(self.alpha))  # type: ignore[call-arg]


NO_CONES = ConeList.of(())
