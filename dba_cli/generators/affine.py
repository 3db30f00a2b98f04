"""A flat conic model from affine expressions, as a modelling tool would write it."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dba_cli.formats.cone_kinds import PSD, SOC
from dba_cli.formats.flat.program import FlatModel, Program, RowCones
from dba_cli.formats.varying import Floats, Ints


class Affine:
    """An array of expressions. Each is a constant plus the sum, over the last axis, of factors times columns."""

    __array_ufunc__ = None  # so that an array on the left defers to this class

    def __init__(self, columns: Ints, factors: Floats, constant: ArrayLike) -> None:
        shape = np.broadcast_shapes(columns.shape[:-1], factors.shape[:-1], np.shape(constant))
        self.columns = np.broadcast_to(columns, (*shape, columns.shape[-1]))
        self.factors = np.broadcast_to(factors, (*shape, factors.shape[-1]))
        self.constant, self.shape = np.broadcast_to(np.asarray(constant, float), shape), shape

    def __getitem__(self, where: Any) -> "Affine":
        own = (*(where if isinstance(where, tuple) else (where,)), slice(None))
        ends = own if any(part is Ellipsis for part in own) else own[:-1]
        return Affine(self.columns[ends], self.factors[ends], self.constant[where])

    def __add__(self, other: Any) -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.columns, self.factors, self.constant + other)
        zero = np.zeros(np.broadcast_shapes(self.shape, other.shape))
        a, b = self + zero, other + zero
        return Affine(
            np.append(a.columns, b.columns, -1), np.append(a.factors, b.factors, -1), a.constant + b.constant
        )

    def __mul__(self, factor: ArrayLike) -> "Affine":
        own = np.asarray(factor, float)
        return Affine(self.columns, self.factors * own[..., None], self.constant * own)

    def __sub__(self, other: Any) -> "Affine":
        return self + other * -1.0

    __radd__, __rmul__ = __add__, __mul__

    def sum(self) -> "Affine":
        """Over the last axis."""
        shape = (*self.shape[:-1], -1)
        return Affine(self.columns.reshape(shape), self.factors.reshape(shape), self.constant.sum(axis=-1))

    def matrix(self, n: int) -> sp.csr_array:
        rows = np.repeat(np.arange(self.constant.size), self.columns.shape[-1])
        A = sp.csr_array((self.factors.ravel(), (rows, self.columns.ravel())), (self.constant.size, n))
        A.eliminate_zeros()
        return A


def joined(*parts: Affine) -> Affine:
    """Along the last axis."""
    zero = np.zeros((*np.broadcast_shapes(*(p.shape[:-1] for p in parts)), 1))
    terms = max(p.columns.shape[-1] for p in parts)
    whole = [part + zero for part in parts]

    def padded(name: str) -> Any:
        arrays = (getattr(part, name) for part in whole)
        return np.concatenate(
            [np.pad(a, [(0, 0)] * zero.ndim + [(0, terms - a.shape[-1])]) for a in arrays], -2
        )

    return Affine(padded("columns"), padded("factors"), np.concatenate([part.constant for part in whole], -1))


class Sketch:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.bounds: list[Floats] = []
        self.rows: list[tuple[Affine, float]] = []  # each lies between 0 and this
        self.cones: list[tuple[Affine, int, int]] = []  # with their kind and their order
        self.costs: list[Affine] = []
        self.Q: sp.sparray | None = None  # of the last columns

    def columns(
        self, name: str, shape: tuple[int, ...], lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Affine:
        start = len(self.names)
        self.names += ["_".join(map(str, (name, *place))) for place in np.ndindex(shape)]
        self.bounds.append(np.array([np.broadcast_to(end, shape).ravel() for end in (lower, upper)], float))
        return Affine(np.arange(start, len(self.names)).reshape(*shape, 1), np.ones(1), 0.0)

    def symmetric(self, name: str, shape: tuple[int, ...], order: int) -> Affine:
        place, (i, j) = np.zeros((order, order), int), np.triu_indices(order)
        place[i, j] = place[j, i] = np.arange(len(i))
        return self.columns(name, (*shape, len(i)))[..., place]

    def zero(self, expression: Affine) -> None:
        self.rows.append((expression, 0.0))

    def nonnegative(self, expression: Affine) -> None:
        self.rows.append((expression, np.inf))

    def norm_at_most(self, vectors: Affine, limit: Affine) -> None:
        self.cones.append((joined(limit[..., None], vectors), SOC, 1 + vectors.shape[-1]))

    def semidefinite(self, matrices: Affine) -> None:
        i, j = np.triu_indices(matrices.shape[-1])
        self.cones.append((matrices[..., i, j] * np.where(i == j, 1.0, np.sqrt(2)), PSD, matrices.shape[-1]))

    def model(self, name: str) -> FlatModel:
        n, every = len(self.names), [*self.rows, *((own, 0.0) for own, _, _ in self.cones)]
        low = -np.concatenate([own.constant.ravel() for own, _ in every]) + 0.0
        width = np.concatenate([np.full(own.constant.size, room) for own, room in every])
        counts = [own.constant.size // own.shape[-1] for own, _, _ in self.cones]
        kinds, orders = (np.repeat([cone[k] for cone in self.cones], counts) for k in (1, 2))
        plain = sum(own.constant.size for own, _ in self.rows)
        Q = (
            None
            if self.Q is None
            else sp.csr_array(sp.block_diag([sp.csr_array((n - self.Q.shape[0],) * 2), self.Q]))
        )
        cost = np.sum([own.matrix(n).sum(axis=0) for own in self.costs], axis=0)
        A, (lower, upper) = sp.vstack([own.matrix(n) for own, _ in every], "csr"), np.hstack(self.bounds)
        cones = RowCones.in_a_run(plain, kinds, orders)
        program = Program(sp.csr_array(A), low, low + width, cost, lower, upper, np.zeros(n, bool), Q, cones)
        return FlatModel(name, program, self.names, [f"r{i + 1}" for i in range(plain)])
