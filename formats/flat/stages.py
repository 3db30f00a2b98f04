"""The DBA form of a program whose lines have been dealt to the first stage and to scenarios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.flat.program import Program, Values
from dba_cli.formats.problem import Point, Stage, StagePoint
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix, distinct

SAME = 1e-10  # costs that differ by less, once their weights are taken out, are those of a file's rounding


class Dealt(NamedTuple):
    """A stage's lines of the program, with a row for each scenario. A line may be dealt to several scenarios."""

    rows: Ints
    columns: Ints
    # A column's place in its own block, and for each row or column where its block begins in the scenario:
    row_offsets: Ints
    column_offsets: Ints


def _varying(values: Floats) -> Varying:
    """Rows that agree up to rounding are taken as one."""
    index = np.flatnonzero((np.abs(values - values[0]) > SAME * np.abs(values[0])).any(axis=0))
    return Varying(values[0].copy(), index, values[:, index])


def _pattern(count: int, shape: tuple[int, int], lines: Ints, columns: Ints, values: Floats) -> VaryingMatrix:
    """From entries whose lines count through the rows of all scenarios. A scenario has zeros where it lacks one."""
    if count == 1:
        return VaryingMatrix(shape, lines, columns, Varying.shared(values, 1))
    scenario, rows = np.divmod(lines, max(shape[0], 1))
    keys, width = rows * shape[1] + columns, len(values) // count
    own = distinct(keys[:width])
    places = np.searchsorted(own, keys)
    if (new := np.append(own, -1)[places] != keys).any():
        own = distinct(np.append(own, keys[new]))
        places = np.searchsorted(own, keys)
    table = np.zeros((count, len(own)))
    table[scenario, places] = values
    return VaryingMatrix(shape, *np.divmod(own, max(shape[1], 1)), Varying.from_rows(table))


def _weights(costs: Floats) -> Floats:
    """Costs hold their scenario's probability, so scenarios whose costs are proportional show it."""
    typical = np.abs(costs).mean(axis=0)
    paid = np.flatnonzero(typical)[:: 1 + np.count_nonzero(typical) // 64]
    ratios = np.median(np.abs(costs[:, paid]) / typical[paid], axis=1) if len(paid) else np.ones(len(costs))
    proportional = 2 * len(_varying(costs[:, paid] / np.maximum(ratios, 1e-300)[:, None]).index) < len(paid)
    weights = ratios if proportional and ratios.min() > 0 and np.ptp(ratios) > SAME else np.ones(len(costs))
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True, eq=False)
class Stages:
    """Inequalities and cones get slack columns, after a stage's own. A line that is dealt twice has half its cost."""

    program: Program
    dealt: list[Dealt]
    local: Ints  # each column's place in its own block

    @property
    def _shares(self) -> Floats:
        return 1 / np.bincount(
            np.concatenate([own.columns.ravel() for own in self.dealt]), minlength=self.program.n
        )

    def copies_agree(self, point: Point) -> bool:
        """Say whether all copies of each repeated block have the same values."""
        if sum(own.columns.size for own in self.dealt) == self.program.n:
            return True
        x = self.back(point).x
        return all(
            np.allclose(part.x[:, : own.columns.shape[1]], x[own.columns], 1e-9, 1e-9)
            for part, own in zip(point, self.dealt)
        )

    def slack_rows(self, own: Dealt) -> tuple[Ints, Floats]:
        """The rows of a scenario that have a slack, and its entry in them."""
        program, rows = self.program, own.rows[0]
        low, in_cone = program.row_lower[rows], program.cone_of_row[rows] >= 0
        slack = np.flatnonzero(in_cone | (low != program.row_upper[rows]))
        return slack, np.where(np.isfinite(low[slack]), -1.0, 1.0)

    def _rhs(self, own: Dealt) -> Floats:
        low = self.program.row_lower[own.rows]
        return np.where(np.isfinite(low), low, self.program.row_upper[own.rows])

    def stages(self) -> list[Stage]:
        first, shares = self.dealt[0], self._shares
        linking = np.full(self.program.n, -1)
        linking[first.columns[0]] = np.arange(first.columns.shape[1])
        width = first.columns.shape[1] + len(self.slack_rows(first)[0])
        return [self._stage(own, shares, None if own is first else linking, width) for own in self.dealt]

    def _stage(self, own: Dealt, shares: Floats, linking: Ints | None, width: int) -> Stage:
        program, (count, m), n = self.program, own.rows.shape, own.columns.shape[1]
        (slack, sign), entries = self.slack_rows(own), program.A[own.rows.ravel()].tocoo()
        lines, size = entries.row.astype(np.int64), n + len(slack)
        linked = np.zeros(entries.nnz, bool) if linking is None else linking[entries.col] >= 0
        inner, outer = np.flatnonzero(~linked), np.flatnonzero(linked)
        columns = self.local[entries.col[inner]] + own.row_offsets[lines[inner] % max(m, 1)]
        W = _pattern(count, (m, n), lines[inner], columns, entries.data[inner])
        slacks = VaryingMatrix((m, len(slack)), slack, np.arange(len(slack)), Varying.shared(sign, count))
        B = (outer[:0], 0) if linking is None else (linking[entries.col[outer]], width)
        costs = (program.c * shares)[own.columns]
        weights, rows = _weights(costs), own.rows[:, slack]
        cone = program.cone_of_row[rows[0]]
        room = np.where(cone < 0, program.row_upper[rows] - program.row_lower[rows], np.inf)
        begins = np.flatnonzero((cone >= 0) & (np.diff(cone, prepend=-1) != 0))
        return Stage(
            VaryingMatrix.assemble((m, size), [(0, 0, W), (0, n, slacks)]),
            _pattern(count, (m, B[1]), lines[outer], B[0], entries.data[outer]),
            Varying.from_rows(self._rhs(own)),
            Varying.join([_varying(costs / weights[:, None]), Varying.shared(np.zeros(len(slack)), count)]),
            Varying.join(
                [
                    Varying.from_rows(program.lower[own.columns]),
                    Varying.shared(np.where(cone < 0, 0.0, -np.inf), count),
                ]
            ),
            Varying.from_rows(np.hstack([program.upper[own.columns], room])),
            weights,
            program.cones.on_columns(cone[begins], n + begins),
            slacks=n + np.flatnonzero(cone < 0),
            integers=np.flatnonzero(program.integer[own.columns[0]]),
            **self._quadratic(own, shares, weights, size),
        )

    def _quadratic(self, own: Dealt, shares: Floats, weights: Floats, size: int) -> dict:
        """Q as all scenarios share it, or else each one's own."""
        if self.program.Q is None or not (entries := self.program.Q[own.columns.ravel()].tocoo()).nnz:
            return {}
        (count, n), lines = own.columns.shape, entries.row.astype(np.int64)
        values = entries.data * shares[entries.col] / weights[lines // n]
        Q = _pattern(count, (n, n), lines, self.local[entries.col] + own.column_offsets[lines % n], values)
        Q = VaryingMatrix((size, size), Q.rows, Q.columns, _varying(Q.data.dense()))
        return {"own_quadratic": Q} if Q.varies else {"quadratic": sp.csr_array(Q.common)}

    def back(self, point: Point) -> Values:
        program = self.program

        def gathered(name: str, lines: str, size: int) -> Floats:
            listed = [getattr(own, lines) for own in self.dealt]
            parts = [getattr(part, name)[:, : own.shape[1]].ravel() for part, own in zip(point, listed)]
            places = np.concatenate([own.ravel() for own in listed])
            return np.asarray(np.bincount(places, np.concatenate(parts), size), float)

        x = np.zeros(program.n)
        for part, own in zip(
            point, self.dealt
        ):  # Any copy of a repeated block will do, and their mean is no vertex.
            x[own.columns] = part.x[:, : own.columns.shape[1]]
        x = np.clip(x, program.lower, program.upper)
        return Values(x, gathered("y", "rows", program.m), gathered("z", "columns", program.n))

    def forward(self, values: Values) -> Point:
        program, shares, point = self.program, self._shares, []
        activity = np.where(
            program.cone_of_row < 0,
            np.clip(image := program.A @ values.x, program.row_lower, program.row_upper),
            image,
        )
        copies = np.bincount(np.concatenate([own.rows.ravel() for own in self.dealt]), minlength=program.m)
        for own in self.dealt:
            (slack, sign), y = self.slack_rows(own), (values.y / copies)[own.rows]
            x = np.hstack([values.x[own.columns], sign * (self._rhs(own) - activity[own.rows])[:, slack]])
            point.append(StagePoint(x, y, np.hstack([(values.z * shares)[own.columns], -sign * y[:, slack]])))
        return point
