"""The core in equality form, with a place for every random number."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import SIX_DIGITS, nonconvex_column
from dba_cli.formats.smps.core import OBJECTIVE, Core
from dba_cli.formats.smps.distribution import Distribution
from dba_cli.formats.smps.time import Periods
from dba_cli.formats.varying import Floats, Ints

VECTORS = ("matrix", "rhs", "cost", "lower", "upper")


@dataclass(frozen=True)
class Placement:
    """Entry `index` of a vector is clip(scale × value, low, high) of a target's value.

    With `lifted` set, the target is a right-hand side that is infinite in some scenario: the entry
    takes `lifted[0]` there, and elsewhere `lifted[1]`, or the value itself if that is None.
    """

    vector: str
    index: int
    target: int
    scale: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    magnitude: bool = False
    lifted: tuple[float, float | None] | None = None


def convert(placements: list[Placement], values: Floats) -> Floats:
    """The entries, from their targets' values along the last axis. Those are overwritten."""
    for k, placement in enumerate(placements):
        if placement.lifted:
            infinite, finite = placement.lifted
            own = values[..., k]
            values[..., k] = np.where(np.isinf(own), infinite, own if finite is None else finite)
        elif placement.magnitude:
            values[..., k] = np.abs(values[..., k])
    scale, low, high = np.array([(p.scale, p.low, p.high) for p in placements]).reshape(-1, 3).T
    values *= scale
    return np.clip(values, low, high, out=values)


class EqualityForm:
    """All periods' rows and columns. Within a period the user's come first, then cone copies and slacks."""

    def __init__(self, core: Core, periods: Periods, distribution: Distribution) -> None:
        self.core, self.periods = core, periods
        if lines := [line for products in core.quadratic_rows.values() for _, line in products.values()]:
            raise core.source.error(
                min(lines),
                "quadratic constraints are supported only in a model that holds its scenarios itself",
                "Restate the row as a CSECTION in MPS, or write all scenarios into one model.",
            )
        n = len(core.columns)
        self.row_names, self.column_names = core.row_names, list(core.columns)
        self.row_period, self.column_period = list(periods.of_row), list(periods.of_column)
        self.places: dict[tuple[int, int], int] = {}
        self.data: dict[str, list[float]] = {
            "matrix": [],
            "rhs": [core.rhs.get(row, 0.0) for row in range(len(core.kinds))],
            "cost": [core.sense * core.entries.get((OBJECTIVE, j), (0.0, 0))[0] for j in range(n)],
            "lower": [core.lower.get(j, 0.0) for j in range(n)],
            "upper": [core.upper.get(j, np.inf) for j in range(n)],
        }
        self.constant = core.constant
        self.cones: list[tuple[int, int]] = []  # first column and size
        self.slack_of: dict[int, int] = {}
        self.placements: list[Placement] = []
        for (row, column), (value, line) in core.entries.items():
            if row >= 0 and value != 0:
                if self.column_period[column] > self.row_period[row]:
                    raise core.source.error(line, *self.not_block_angular(row, column))
                self._entry(row, column, value)
        self._add_cones()
        self._add_slacks({target.row for target in distribution.targets if target.kind == "range"})
        self._place_targets(distribution)
        self.quadratic = self._quadratic()
        self.vectors = {name: np.array(values, dtype=float) for name, values in self.data.items()}
        self.rows, self.columns = np.array(list(self.places), dtype=np.int64).reshape(-1, 2).T
        self.of_row: Ints = np.array(self.row_period, dtype=np.int64)
        self.of_column: Ints = np.array(self.column_period, dtype=np.int64)

    def not_block_angular(self, row: int, column: int) -> tuple[str, str]:
        names = list(self.periods.names)
        return (
            f"the problem is not block-angular: row {self.row_names[row]!r} of period "
            f"{names[self.row_period[row]]!r} uses column {self.column_names[column]!r} of the later period "
            f"{names[self.column_period[column]]!r}",
            "Move the row to the later period in the time file.",
        )

    def _entry(self, row: int, column: int, value: float) -> int:
        if (row, column) not in self.places:
            self.places[row, column] = len(self.places)
            self.data["matrix"].append(value)
        return self.places[row, column]

    def _column(self, period: int, lower: float, upper: float) -> int:
        for name, value in (("cost", 0.0), ("lower", lower), ("upper", upper)):
            self.data[name].append(value)
        self.column_period.append(period)
        return len(self.column_period) - 1

    def _add_cones(self) -> None:
        """A cone gets copies of its columns, which leaves the originals their bounds."""
        half = np.sqrt(0.5)
        for cone in self.core.cones:
            period = max(self.column_period[column] for column in cone.columns)
            combinations = [{column: 1.0} for column in cone.columns]
            if len(set(cone.columns)) < len(cone.columns):
                raise self.core.source.error(cone.line, "this cone lists a column twice", "Keep one.")
            if cone.rotated:
                a, b = cone.columns[:2]
                combinations[:2] = [{a: half, b: half}, {a: half, b: -half}]
            self.cones.append((len(self.column_period), len(combinations)))
            for combination in combinations:
                row = len(self.row_period)
                self.row_period.append(period)
                self.data["rhs"].append(0.0)
                for column, value in {**combination, self._column(period, -np.inf, np.inf): -1.0}.items():
                    self._entry(row, column, value)

    def _add_slacks(self, random_ranges: set[int]) -> None:
        for row, kind in enumerate(self.core.kinds):
            width = self.core.ranges.get(row, 0.0 if kind == "E" else np.inf)
            if kind == "E" and width == 0 and row not in random_ranges:
                continue
            lower, upper = (min(width, 0.0), max(width, 0.0)) if kind == "E" else (0.0, abs(width))
            if np.isinf(self.data["rhs"][row]):
                self.data["rhs"][row], lower, upper = 0.0, -np.inf, np.inf
            self.slack_of[row] = self._column(self.row_period[row], lower, upper)
            self._entry(row, self.slack_of[row], 1.0 if kind == "L" else -1.0)

    def _place_targets(self, distribution: Distribution) -> None:
        lifts = {
            t for factor in distribution.discrete for t in factor.targets[np.isinf(factor.values).any(axis=0)]
        }
        placements = []
        for number, (kind, row, column) in enumerate(distribution.targets):
            if kind == "matrix":
                placements.append(Placement(kind, self._entry(row, column, 0.0), number))
            elif kind == "constant":  # becomes the cost of a column that is fixed at 1
                self.constant = 0.0
                one = self._column(len(self.periods.names) - 1, 1.0, 1.0)
                placements.append(Placement("cost", one, number, -self.core.sense))
            elif kind == "range" and self.core.kinds[row] == "E":
                placements.append(Placement("lower", self.slack_of[row], number, high=0.0))
                placements.append(Placement("upper", self.slack_of[row], number, low=0.0))
            elif kind == "range":
                placements.append(Placement("upper", self.slack_of[row], number, magnitude=True))
            elif kind == "rhs" and (number in lifts or np.isinf(self.core.rhs.get(row, 0.0))):
                placements.append(Placement("rhs", row, number, lifted=(0.0, None)))
                placements.append(Placement("lower", self.slack_of[row], number, lifted=(-np.inf, 0.0)))
            else:
                scale = self.core.sense if kind == "cost" else 1
                placements.append(Placement(kind, row if kind == "rhs" else column, number, scale))
        fixed = distribution.fixed_values()
        for placement in placements:
            if placement.target in fixed:
                (value,) = convert([placement], np.array([fixed[placement.target]]))
                self.data[placement.vector][placement.index] = float(value)
            else:
                self.placements.append(placement)

    def _quadratic(self) -> sp.csr_array | None:
        core, names = self.core, self.column_names
        entries = {place: entry for place, entry in core.quadratic.items() if entry[0] != 0}
        if not entries:
            return None
        for (i, j), (_, line) in entries.items():
            if self.column_period[i] != self.column_period[j]:
                raise core.source.error(
                    line,
                    f"Q ties the stages together through columns {names[i]!r} and {names[j]!r}",
                    "Copy the earlier column into the later stage with an equality row, and use the copy.",
                )
        values = [core.sense * value for value, _ in entries.values()]
        Q = sp.csr_array((values, tuple(zip(*entries))), shape=(len(self.column_period),) * 2)
        column = nonconvex_column(Q, SIX_DIGITS)
        if column is not None:
            raise core.source.error(
                min(line for place, (_, line) in entries.items() if column in place),
                f"the objective is not convex: Q fails at column {names[column]!r}",
                "Q must be positive semidefinite to minimise, and negative semidefinite to maximise.",
            )
        return Q
