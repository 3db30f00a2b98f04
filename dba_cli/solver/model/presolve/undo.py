"""The way back from each reduction. Points keep the original numbering, and are changed in place."""

from dataclasses import dataclass

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix, distinct


@dataclass(frozen=True)
class Columns:
    """Some columns as they were when they were removed."""

    index: Ints
    cost: Varying
    lower: Varying
    upper: Varying
    entries: VaryingMatrix  # with a row for each of them

    def reduced_costs(self, point: StagePoint, probability: Floats) -> Floats:
        return probability[:, None] * self.cost.dense() - self.entries.apply(point.y)


@dataclass(frozen=True)
class Fixed:
    columns: Columns

    def undo(self, point: StagePoint, probability: Floats) -> None:
        point.x[:, self.columns.index] = self.columns.lower.dense()
        point.z[:, self.columns.index] = self.columns.reduced_costs(point, probability)


@dataclass(frozen=True)
class Forced:
    """Rows that left their columns no choice. `side` is 1 at their least activity, −1 at their most, 0 if alone."""

    rows: Ints
    side: Floats
    entries: VaryingMatrix  # with a row for each of them, in their order, and the same in all scenarios

    def undo(self, point: StagePoint, probability: Floats) -> None:
        """The least y that gives each z the sign of its bound."""
        entries, sign = self.entries, np.where(self.side, self.side, 1.0)
        ratios = point.z[:, entries.columns] * (sign[entries.rows] / entries.data.base)
        least = np.minimum.reduceat(ratios, np.searchsorted(entries.rows, np.arange(len(self.rows))), axis=1)
        point.y[:, self.rows] = y = sign * np.where(self.side, np.minimum(least, 0.0), least)
        used = distinct(entries.columns)
        z = point.z[:, used] - entries.on_columns(used).transposed.apply(y)
        # What is left of a z that a row has taken up is rounding, whose sign may be wrong.
        point.z[:, used] = np.where(np.abs(z) > 1e-14 * np.abs(point.z[:, used]), z, 0.0)


@dataclass(frozen=True)
class Bounds:
    """How each partner in a doubleton row holds the bounds of the column that it has replaced."""

    partner: Ints  # ascending
    ratio: Floats  # the replaced column falls by this when its partner rises by 1
    sets_lower: Varying  # 1 where the replaced column's bound is the one that counts
    sets_upper: Varying

    def take_back(self, point: StagePoint) -> Floats:
        """The z of the replaced columns, which their partners give up."""
        z, number = point.z[:, self.partner], np.arange(len(self.partner))
        sets = np.where(z > 0, self.sets_lower.dense(), self.sets_upper.dense()) > 0
        partners, starts, which = np.unique(self.partner, return_index=True, return_inverse=True)
        first = np.minimum.reduceat(np.where(sets, number, len(number)), starts, axis=1)
        point.z[:, partners] *= first == len(number)
        return np.where(first[:, which] == number, -z / self.ratio, 0.0)

    def hand_over(self, point: StagePoint, replaced: Ints) -> None:
        partners, starts = np.unique(self.partner, return_index=True)
        point.z[:, partners] -= np.add.reduceat(point.z[:, replaced] * self.ratio, starts, axis=1)


@dataclass(frozen=True)
class Substituted:
    """Each column was solved for in its row: a doubleton, or the only row of a column that is as good as free."""

    columns: Columns
    rows: Ints
    pivot: Floats
    rhs: Varying
    others: VaryingMatrix  # the rest of those rows
    bounds: Bounds | None

    def undo(self, point: StagePoint, probability: Floats) -> None:
        columns = self.columns
        x = (self.rhs.dense() - self.others.apply(point.x)) / self.pivot
        point.x[:, columns.index] = np.clip(x, columns.lower.dense(), columns.upper.dense())
        point.z[:, columns.index] = z = self.bounds.take_back(point) if self.bounds else 0.0
        point.y[:, self.rows] = (columns.reduced_costs(point, probability) - z) / self.pivot


Undo = Fixed | Forced | Substituted
