"""The reductions of one group of blocks. Each applies to all scenarios, on all ranks, or not at all.

Rows with first-stage entries and columns with a quadratic cost stay. So does whatever looks infeasible, since a
certificate has to be found on the user's data.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from dba_cli.formats.problem import Stage, StagePoint
from dba_cli.formats.varying import Floats, Ints, Mask, Varying, VaryingMatrix
from dba_cli.solver.model.presolve.undo import Bounds, Columns, Fixed, Forced, Substituted, Undo
from dba_cli.solver.parallel.communicator import Communicator

ROUNDING = 2e-15  # A difference below this share of its terms is a cancellation.
ROUNDS = 12
WORTH_A_ROUND = 0.01  # of the rows and columns, removed by the last
LARGEST_RATIO = 1e2  # of a doubleton's scaled entries, if its substitution changes other rows

each = Varying.elementwise


def _minus(a: Floats, b: Floats) -> Floats:
    """What is left of a cancellation is zero."""
    difference = a - b
    return np.where(np.abs(difference) > ROUNDING * np.abs(a), difference, 0.0)


def _numbers(size: int, chosen: Ints) -> Ints:
    """Each entry's place among the chosen ones, or −1."""
    numbers = np.full(size, -1)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


class Reduction:
    def __init__(self, group: Stage, price: Floats, comm: Communicator) -> None:
        """`price` is each column's typical cost, which is inverse to its unit."""
        self.price = comm.max(price)
        self.group, self.comm, self.m, self.n = group, comm, group.m, group.n
        self.W, self.rhs, self.cost = group.matrix, group.rhs, group.cost
        self.lower, self.upper = group.lower, group.upper
        self.rows, self.columns = np.ones(self.m, bool), np.ones(self.n, bool)  # those that are left
        self.local = np.bincount(group.coupling.rows, minlength=self.m) == 0
        quadratic, ridge = group.diagonals()
        self.linear = (quadratic == 0) & (ridge.base == 0) & (ridge.slot < 0)
        self.steps: list[Undo] = []
        self.constant = 0.0  # this rank's part

    @property
    def removed(self) -> int:
        return self.m + self.n - int(np.count_nonzero(self.rows) + np.count_nonzero(self.columns))

    def run(self) -> None:
        self._drop_zeros()
        for _ in range(ROUNDS):
            before = self.removed
            self._singleton_rows()
            self._forcing_rows()
            self._fixed_columns()
            self._doubleton_rows()
            self._singleton_columns()
            if self.removed - before <= WORTH_A_ROUND * (self.m + self.n):
                break
        self._fixed_columns()
        empty = np.flatnonzero(self.local & (self.row_lengths == 0))
        self.rows[empty[self._always(np.equal, self.rhs.take(empty), self._shared(np.zeros(len(empty))))]] = (
            False
        )

    def _keep(self, entries: Mask) -> None:
        self.W = W = self.W.entries(np.flatnonzero(entries))
        self.row_lengths, self.lengths = (
            np.bincount(W.rows, minlength=self.m),
            np.bincount(W.columns, minlength=self.n),
        )
        self.plain = self.local & (
            np.bincount(W.rows[W.data.index], minlength=self.m) == 0
        )  # no entry varies

    def _drop_zeros(self) -> None:
        self._keep((self.W.data.base != 0) | (self.W.data.slot >= 0))

    def _shared(self, values: Floats) -> Varying:
        return Varying.shared(values, self.group.count)

    def _always(self, holds: np.ufunc, a: Varying, b: Varying) -> Mask:
        found = each(holds, a, b)
        mask = found.base.astype(bool)
        mask[found.index] = self.comm.max(np.where(found.values, 0.0, 1.0).sum(axis=0)) == 0
        return mask

    def _entries_of(self, rows: Mask) -> VaryingMatrix:
        """The entries of these rows, row by row."""
        entries = np.flatnonzero(rows[self.W.rows])
        return self.W.entries(entries[np.argsort(self.W.rows[entries], kind="stable")])

    def _lines(self, matrix: VaryingMatrix, chosen: Ints) -> VaryingMatrix:
        """The matrix that consists of the chosen rows."""
        numbers = _numbers(matrix.shape[0], chosen)[matrix.rows]
        entries = np.flatnonzero(numbers >= 0)
        entries = entries[np.argsort(numbers[entries], kind="stable")]
        shape = len(chosen), matrix.shape[1]
        return VaryingMatrix(shape, numbers[entries], matrix.columns[entries], matrix.data.take(entries))

    def _columns(self, chosen: Ints) -> Columns:
        W = self.W  # W.transposed would also build a sparse matrix, at every step
        entries = self._lines(VaryingMatrix(W.shape[::-1], W.columns, W.rows, W.data), chosen)
        return Columns(
            chosen, self.cost.take(chosen), self.lower.take(chosen), self.upper.take(chosen), entries
        )

    def _remove(self, step: Undo, rows: Ints, columns: Ints) -> None:
        self.steps.append(step)
        self.rows[rows] = self.columns[columns] = False
        self._keep(self.rows[self.W.rows] & self.columns[self.W.columns])

    def _tighten(self, columns: Ints, lower: Varying, upper: Varying) -> tuple[Varying, Varying]:
        return (
            each(np.maximum, self.lower, lower.gathered(columns, self.n, np.maximum, -np.inf)),
            each(np.minimum, self.upper, upper.gathered(columns, self.n, np.minimum, np.inf)),
        )

    def _shift(self, columns: Columns, values: Varying) -> None:
        """Move these columns, at these values, into the right-hand sides and the constant."""
        entries, costs = columns.entries, each(np.multiply, columns.cost, values)
        terms = each(np.multiply, entries.data, values.take(entries.rows))
        self.rhs = each(_minus, self.rhs, terms.gathered(entries.columns, self.m))
        self.constant += float(
            self.group.probability @ (costs.base[costs.slot < 0].sum() + costs.values.sum(axis=1))
        )

    def _activities(self, rows: VaryingMatrix) -> tuple[Varying, Varying]:
        """The least and the most that the bounds allow."""
        lower, upper = (
            each(np.multiply, rows.data, end.take(rows.columns)) for end in (self.lower, self.upper)
        )
        least, most = (
            each(pick, lower, upper).gathered(rows.rows, rows.shape[0]) for pick in (np.minimum, np.maximum)
        )
        return least, most

    def _fixed_columns(self) -> None:
        fixed = np.flatnonzero(self.columns & self.linear & self._always(np.equal, self.lower, self.upper))
        if len(fixed):
            columns = self._columns(fixed)
            self._shift(columns, columns.lower)
            self._remove(Fixed(columns), fixed[:0], fixed)

    def _singleton_rows(self) -> None:
        entries = self._entries_of(self.plain & (self.row_lengths == 1))
        if not len(entries.rows):
            return
        entries = entries.entries(np.unique(entries.columns, return_index=True)[1])
        x, columns = self.rhs.take(entries.rows).times(1 / entries.data.base), entries.columns
        above = self._always(np.less_equal, self.lower.take(columns), x)
        inside = np.flatnonzero(above & self._always(np.less_equal, x, self.upper.take(columns)))
        self._force(entries.rows[inside], np.zeros(len(inside)), columns[inside], x.take(inside))

    def _forcing_rows(self) -> None:
        W, varies = self.W, (self.lower.slot >= 0) | (self.upper.slot >= 0)
        a, lower, upper = W.data.base, self.lower.base[W.columns], self.upper.base[W.columns]
        fit = self.plain & (self.row_lengths > 0) & (self.rhs.slot < 0)
        fit[W.rows[varies[W.columns]]] = False
        ends = np.where(a > 0, lower, upper), np.where(a > 0, upper, lower)
        least, most = (fit & (np.bincount(W.rows, a * end, self.m) == self.rhs.base) for end in ends)
        if len(entries := np.flatnonzero((least | most)[W.rows])):
            x, columns = np.where(least[W.rows], *ends)[entries], W.columns[entries]
            agreed = np.empty(self.n)
            agreed[columns] = x
            if (agreed[columns] == x).all():
                rows = np.flatnonzero(least | most)
                self._force(rows, np.where(least[rows], 1.0, -1.0), columns, self._shared(x))

    def _force(self, rows: Ints, side: Floats, columns: Ints, x: Varying) -> None:
        if len(rows):
            self.lower, self.upper = self._tighten(columns, x, x)
            self._remove(Forced(rows, side, self._lines(self.W, rows)), rows, rows[:0])

    def _doubleton_rows(self) -> None:
        """a x + a' x' = b: the shorter column x goes, and its partner x' takes its bounds, cost and entries."""
        entries = self._entries_of(self.plain & (self.row_lengths == 2))
        if not len(entries.rows):
            return
        # Ties fall at random, so that a chain of such rows shrinks by a share in each round.
        rank = np.where(self.linear, self.lengths, np.inf) + np.random.default_rng(len(self.steps)).random(
            self.n
        )
        own = 2 * np.arange(len(entries.rows) // 2) + (
            rank[entries.columns[1::2]] < rank[entries.columns[::2]]
        )
        gone = entries.columns[own]
        partner = entries.columns[own ^ 1]
        ratio = entries.data.base[own ^ 1] / entries.data.base[own]
        safe = (self.lengths[gone] == 1) | (
            np.abs(np.log(np.abs(ratio) * self.price[gone] / self.price[partner])) <= np.log(LARGEST_RATIO)
        )
        chosen = np.flatnonzero(self.linear[gone] & safe)
        chosen = chosen[np.unique(gone[chosen], return_index=True)[1]]
        chosen = chosen[_numbers(self.n, gone[chosen])[partner[chosen]] < 0]
        chosen = chosen[np.argsort(partner[chosen], kind="stable")]
        while len(chosen):
            rows, pivot = entries.rows[own[chosen]], entries.data.base[own[chosen]]
            columns, partners, ratios = self._columns(gone[chosen]), partner[chosen], ratio[chosen]
            offset = self.rhs.take(rows).times(1 / pivot)  # x = offset − ratio × x'
            ends = [
                each(np.subtract, offset, end).times(1 / ratios) for end in (columns.lower, columns.upper)
            ]
            low, high = each(np.minimum, *ends), each(np.maximum, *ends)
            lower, upper = self._tighten(partners, low, high)
            room = self._always(np.less_equal, lower.take(partners), upper.take(partners))
            if room.all():
                break
            chosen = chosen[room]
        else:
            return
        sets = (
            each(
                lambda implied, new, old: 1.0 * ((implied == new) & (new != old)),
                implied,
                new.take(partners),
                old.take(partners),
            )
            for implied, new, old in ((low, lower, self.lower), (high, upper, self.upper))
        )
        others = VaryingMatrix(
            (len(rows), self.n), np.arange(len(rows)), partners, self._shared(ratios * pivot)
        )
        step = Substituted(columns, rows, pivot, self.rhs.take(rows), others, Bounds(partners, ratios, *sets))
        self.lower, self.upper = lower, upper
        self._shift(columns, offset)
        self.cost = each(_minus, self.cost, columns.cost.times(ratios).gathered(partners, self.n))
        self._remove(step, rows, columns.index)
        moved = columns.entries.entries(np.flatnonzero(self.rows[columns.entries.columns]))
        self._subtract(moved.columns, partners[moved.rows], moved.data.times(ratios[moved.rows]))

    def _subtract(self, rows: Ints, columns: Ints, values: Varying) -> None:
        """Subtract values from these entries of the matrix."""
        if len(rows):
            W = self.W
            keys, places = np.unique(
                np.append(W.rows * self.n + W.columns, rows * self.n + columns), return_inverse=True
            )
            old = W.data.gathered(places[: len(W.rows)], len(keys))
            change = values.gathered(places[len(W.rows) :], len(keys))
            self.W = VaryingMatrix(W.shape, *np.divmod(keys, self.n), each(_minus, old, change))
            self._drop_zeros()

    def _singleton_columns(self) -> None:
        """Remove a singleton and its row if the rest of that row keeps it within bounds: a redundant inequality."""
        W = self.W
        own = np.flatnonzero((self.lengths[W.columns] == 1) & self.linear[W.columns] & self.plain[W.rows])
        own = own[np.unique(W.rows[own], return_index=True)[1]]
        # Most rows fail at once, since another column can push this one past a bound without limit.
        a, open_below, open_above = (
            W.data.base,
            *(np.isinf(end.base) & (end.slot < 0) for end in (self.lower, self.upper)),
        )
        falls, rises = (
            np.where(a > 0, *ends) for ends in permutations((open_below[W.columns], open_above[W.columns]))
        )
        others_fall, others_rise = (
            np.bincount(W.rows, way, self.m)[W.rows[own]] > way[own] for way in (falls, rises)
        )
        own = own[(rises[own] | ~others_fall) & (falls[own] | ~others_rise)]
        if not len(own):
            return
        rest = W.entries(
            np.flatnonzero((_numbers(self.m, W.rows[own])[W.rows] >= 0) & (_numbers(len(a), own) < 0))
        )
        rows, columns, pivot = W.rows[own], W.columns[own], W.data.base[own]
        least, most = (activity.take(rows) for activity in self._activities(rest))
        ends = [
            each(np.subtract, self.rhs.take(rows), activity).times(1 / pivot) for activity in (least, most)
        ]
        free = self._always(np.less_equal, self.lower.take(columns), each(np.minimum, *ends))
        free &= self._always(np.less_equal, each(np.maximum, *ends), self.upper.take(columns))
        if free.any():
            gone, rows, pivot = self._columns(columns[free]), rows[free], pivot[free]
            step = Substituted(gone, rows, pivot, self.rhs.take(rows), self._lines(rest, rows), None)
            prices = each(np.multiply, gone.cost.times(1 / pivot).take(step.others.rows), step.others.data)
            self.cost = each(_minus, self.cost, prices.gathered(step.others.columns, self.n))
            self._shift(gone, step.rhs.times(1 / pivot))
            self._remove(step, rows, gone.index)

    def stage(self) -> Stage:
        group, rows, columns = self.group, np.flatnonzero(self.rows), np.flatnonzero(self.columns)
        if not self.removed:
            return group
        W, B, row, column = self.W, group.coupling, _numbers(self.m, rows), _numbers(self.n, columns)
        lone = (self.lengths == 1) & (np.bincount(W.columns[W.data.index], minlength=self.n) == 0)
        return replace(
            group,
            matrix=VaryingMatrix((len(rows), len(columns)), row[W.rows], column[W.columns], W.data),
            coupling=VaryingMatrix((len(rows), B.shape[1]), row[B.rows], B.columns, B.data),
            rhs=self.rhs.take(rows),
            cost=self.cost.take(columns),
            lower=self.lower.take(columns),
            upper=self.upper.take(columns),
            quadratic=None if group.quadratic is None else group.quadratic[columns][:, columns],
            ridge=group.ridge and group.ridge.take(columns),
            slacks=column[group.slacks[lone[group.slacks]]],
            row_names=(),
            column_names=(),
        )

    def restore(self, reduced: StagePoint) -> StagePoint:
        # By columns, since each step works on a few of them.
        point = StagePoint(
            *(np.zeros((self.group.count, size), order="F") for size in (self.n, self.m, self.n))
        )
        point.x[:, self.columns], point.y[:, self.rows], point.z[:, self.columns] = (
            reduced.x,
            reduced.y,
            reduced.z,
        )
        for step in reversed(self.steps):
            step.undo(point, self.group.probability)
        return StagePoint(*(np.ascontiguousarray(part) for part in (point.x, point.y, point.z)))

    def reduce(self, point: StagePoint) -> StagePoint:
        point = replace(point, z=point.z.copy())
        for step in self.steps:
            if isinstance(step, Substituted) and step.bounds:
                step.bounds.hand_over(point, step.columns.index)
        return StagePoint(point.x[:, self.columns], point.y[:, self.rows], point.z[:, self.columns])
