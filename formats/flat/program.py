"""A model as one matrix, and a point of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.cone_kinds import KINDS, PSD
from dba_cli.formats.errors import InputError
from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Floats, Ints, Mask, infinite_if_huge


class Values(NamedTuple):
    """A point of a program: c + Qx = Aᵀy + z at an optimum."""

    x: Floats
    y: Floats
    z: Floats


class RowCones(NamedTuple):
    """Cones on runs of rows, in ascending order. There A x − b lies in the cone, and both row bounds are b."""

    kind: Ints = np.zeros(0, np.int64)
    start: Ints = np.zeros(0, np.int64)
    order: Ints = np.zeros(0, np.int64)
    alpha: Floats = np.zeros(0)

    @staticmethod
    def in_a_run(first_row: int, kind: Any, order: Any, alpha: Any = 0.0) -> "RowCones":
        kind, order = np.asarray(kind, np.int64), np.asarray(order, np.int64)
        cones = RowCones(kind, np.zeros(0, np.int64), order, alpha + np.zeros(len(kind)))
        return cones._replace(start=first_row + np.cumsum(cones.length) - cones.length)

    def on_columns(self, which: Ints | slice, starts: Ints) -> tuple[Cone, ...]:
        """Make cones of the same shapes as some of these, which begin at the given columns."""
        kinds = [KINDS[kind] for kind in self.kind[which].tolist()]
        return tuple(
            map(Cone, kinds, starts.tolist(), self.order[which].tolist(), self.alpha[which].tolist())
        )

    @property
    def length(self) -> Ints:
        return np.where(self.kind == PSD, self.order * (self.order + 1) // 2, self.order)

    def of_rows(self, count: int) -> Ints:
        """The cone of each row, or −1."""
        numbers, owner = np.full(count, -1), np.repeat(np.arange(len(self.kind)), self.length)
        numbers[np.arange(len(owner)) + (self.start - np.cumsum(self.length) + self.length)[owner]] = owner
        return numbers


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ⟨c, x⟩ + ½⟨x, Qx⟩ with row_lower ≤ A x ≤ row_upper, bounds, cones and integer columns."""

    A: sp.csr_array  # without stored zeros
    row_lower: Floats
    row_upper: Floats
    c: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    Q: sp.csr_array | None = None
    cones: RowCones = field(default_factory=RowCones)

    @property
    def m(self) -> int:
        return int(self.A.shape[0])

    @property
    def n(self) -> int:
        return int(self.A.shape[1])

    @cached_property
    def cone_of_row(self) -> Ints:
        return self.cones.of_rows(self.m)

    def without_huge_bounds(self) -> "Program":
        """Tools write 1e20 or more where there is no bound."""
        free = self.row_lower < self.row_upper
        return replace(
            self, lower=infinite_if_huge(self.lower, -1), upper=infinite_if_huge(self.upper, 1),
            row_lower=np.where(free, infinite_if_huge(self.row_lower, -1), self.row_lower),
            row_upper=np.where(free, infinite_if_huge(self.row_upper, 1), self.row_upper),
        )  # fmt: skip

    def gradient(self, x: Floats) -> Floats:
        return self.c if self.Q is None else self.c + self.Q @ x


@dataclass(frozen=True, eq=False)
class FlatModel:
    """A program in the user's terms. The objective is sense × the program's value + constant."""

    name: str
    program: Program
    column_names: Sequence[str]
    row_names: Sequence[str]  # of the leading rows; the others stand for cones
    sense: int = 1
    constant: float = 0.0
    warnings: tuple[str, ...] = ()
    kind: str = "flat model"
    marked: Mask | None = None  # the first stage, where the user or the files name it
    marked_by: str = ""
    # What the multipliers of the cones add to the duals of the named rows that they stand for.
    cone_duals: sp.csr_array | None = None
    # For each row of the program, whether it heads a cone that was written in squares, as in x² + y² ≤ t².
    squared: Mask | None = None

    def warned(self, text: str) -> "FlatModel":
        return replace(self, warnings=(*self.warnings, text))

    def duals(self, values: Values) -> Floats:
        """Find each named row's dual, as a change of the user's objective."""
        own, y = values.y[: len(self.row_names)], values.y
        if (
            self.squared is not None
        ):  # The slope of a square is twice its base, so the cone's head divides its dual.
            head = self.program.A @ values.x - np.where(self.squared, self.program.row_lower, 0.0)
            y = np.divide(y, head, out=np.where(self.squared, 0.0, y), where=self.squared & (head > 0))
        return self.sense * (own if self.cone_duals is None else own + self.cone_duals @ y) + 0.0

    def row_name(self, row: int) -> str:
        if row < len(self.row_names):
            return self.row_names[row]
        if self.cone_duals is not None:
            cone = self.program.cone_of_row == self.program.cone_of_row[row]
            if len(named := np.flatnonzero(abs(self.cone_duals) @ cone)):
                return self.row_names[named[0]]
        return f"cone {self.program.cone_of_row[row] + 1}"


def needs_probabilities(what: str, model: FlatModel) -> InputError:
    return InputError(
        f"{what} needs scenarios and their probabilities, and {model.name} is solved as one flat model, which has none",
        remedy="Give the model of one scenario with --first-stage and --scenarios, a folder of such models, or SMPS.",
    )
