"""A two-stage LP from families of columns and rows, each given by arrays."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Ints, Varying, VaryingMatrix


class Family(NamedTuple):
    """Columns of one stage."""

    stage: "Builder"
    numbers: Ints

    def at(self, *where: object) -> "Family":
        return Family(self.stage, self.numbers[where])  # type: ignore[index]


class Random(NamedTuple):
    """Numbers with a leading axis of scenarios."""

    values: ArrayLike


Numbers = ArrayLike | Random


class Term(NamedTuple):
    """`columns`, `factor` and `rows` broadcast against each other. By default, each column is in its own row."""

    columns: Family
    factor: Numbers = 1.0
    rows: ArrayLike | None = None


class Builder:
    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.row_names: list[str] = []
        self.column_names: list[str] = []
        self.vectors: dict[str, list[Varying]] = {name: [] for name in ("rhs", "cost", "lower", "upper")}
        self.entries: list[tuple[Builder, Ints, Ints, Varying]] = []
        self.integers: list[int] = []
        self.signs: list[float] = []  # of each row's slack

    def _numbers(self, numbers: Numbers, shape: tuple[int, ...]) -> Varying:
        if isinstance(numbers, Random):
            rows = np.broadcast_to(np.asarray(numbers.values, float), (self.count, *shape))
            return Varying.from_rows(rows.reshape(self.count, -1))
        return Varying.shared(np.broadcast_to(np.asarray(numbers, float), shape).flatten(), self.count)

    def _named(self, names: list[str], name: str, shape: tuple[int, ...]) -> Ints:
        start = len(names)
        names += ["_".join(map(str, (name, *place))) for place in product(*map(range, shape))]
        return np.arange(start, len(names)).reshape(shape)

    def columns(
        self,
        name: str,
        shape: tuple[int, ...],
        cost: Numbers = 0.0,
        upper: float = np.inf,
        lower: float = 0.0,
        integer: bool = False,
    ) -> Family:
        for key, numbers in ("cost", cost), ("lower", lower), ("upper", upper):
            self.vectors[key].append(self._numbers(numbers, shape))
        numbers = self._named(self.column_names, name, shape)
        self.integers += numbers.ravel().tolist() * integer
        return Family(self, numbers)

    def rows(self, name: str, shape: tuple[int, ...], terms: list[Term], sense: str, rhs: Numbers) -> None:
        """`sense` is <=, = or >=. A term's `rows` count within this family."""
        index = self._named(self.row_names, name, shape)
        self.vectors["rhs"].append(self._numbers(rhs, shape))
        self.signs += [{"<=": 1.0, "=": 0.0, ">=": -1.0}[sense]] * index.size
        for term in terms:
            own = index if term.rows is None else index.ravel()[np.asarray(term.rows)]
            rows, columns = np.broadcast_arrays(own, term.columns.numbers)
            self.entries.append(
                (term.columns.stage, rows.ravel(), columns.ravel(), self._numbers(term.factor, rows.shape))
            )

    def _matrix(self, stage: "Builder | None", width: int) -> VaryingMatrix:
        none = np.zeros(0, np.int64)
        parts = [
            (none, none, self._numbers(0.0, (0,))),
            *(entry[1:] for entry in self.entries if entry[0] is stage),
        ]
        rows, columns, data = zip(*parts)
        # A term may meet another in one place, as in a cycle of one hour.
        keys, places = np.unique(np.concatenate(rows) * width + np.concatenate(columns), return_inverse=True)
        summed = Varying.join(list(data)).gathered(places, len(keys))
        return VaryingMatrix((len(self.row_names), width), *np.divmod(keys, max(width, 1)), summed)

    def stage(self, first: "Builder | None" = None, first_columns: int = 0) -> Stage:
        """In equality form."""
        names, rows = tuple(self.column_names), np.flatnonzero(self.signs)
        slacks = self.columns("slack", rows.shape).numbers
        self.entries.append((self, rows, slacks, self._numbers(np.take(self.signs, rows), rows.shape)))
        rhs, cost, lower, upper = map(Varying.join, self.vectors.values())
        matrices = self._matrix(self, cost.size), self._matrix(first, first_columns)
        probability = np.full(self.count, 1 / self.count)
        return Stage(
            *matrices,
            rhs,
            cost,
            lower,
            upper,
            probability,
            slacks=slacks,
            row_names=tuple(self.row_names),
            column_names=names,
            integers=np.array(self.integers, np.int64),
        )


def two_stages(first: Builder, second: Builder) -> Problem:
    stage = first.stage()
    return Problem(stage, (second.stage(first, stage.n),))
