"""A sparse simplex tableau of rational numbers.

With few first-stage columns in the basis it stays block-angular, so most pivots touch one scenario only.
"""

from collections import defaultdict
from collections.abc import Callable

from gmpy2 import mpq

Row = dict[int, mpq]
SHORT_BITS = 400  # arithmetic on numbers of this length costs as much as the interpreter's own part


class Tableau:
    """Each basic variable as a linear function of the nonbasic ones, and every variable's value."""

    def __init__(self, value: list[mpq], spend: Callable[[float], None]) -> None:
        """`spend` hears of all work, in updates of short entries."""
        self.value, self.spend = dict(enumerate(value)), spend
        self.rows: dict[int, Row] = {}
        self.columns: dict[int, set[int]] = defaultdict(set)
        self.pivots = 0

    def define(self, basic: int, terms: Row) -> None:
        """Make `basic` stand for this combination of variables, basic or not."""
        for j in self.rows.get(basic, ()):
            self.columns[j].discard(basic)
        self.rows[basic] = {}
        for j, factor in terms.items():
            if factor:
                self._add(basic, factor, self.rows.get(j, {j: mpq(1)}))
        self.value[basic] = sum((factor * self.value[j] for j, factor in terms.items()), mpq(0))

    def move(self, j: int, step: mpq) -> None:
        """Change a nonbasic variable, and the basic ones with it."""
        self.value[j] += step
        for i in self.columns[j]:
            self.value[i] += self.rows[i][j] * step

    def pivot(self, leaving: int, entering: int) -> None:
        old = self.rows.pop(leaving)
        for j in old:
            self.columns[j].discard(leaving)
        inverse = 1 / old.pop(entering)
        self.rows[entering] = new = {j: -entry * inverse for j, entry in old.items()} | {leaving: inverse}
        for j in new:
            self.columns[j].add(entering)
        for i in self.columns.pop(entering):
            self._add(i, self.rows[i].pop(entering), new)
        self.pivots += 1

    def _add(self, i: int, factor: mpq, other: Row) -> None:
        bits = factor.numerator.bit_length() + factor.denominator.bit_length()
        self.spend((2 + len(other)) * (1 + bits / SHORT_BITS))
        row, columns = self.rows[i], self.columns
        for j, entry in other.items():
            if j not in row:
                row[j] = factor * entry
                columns[j].add(i)
            elif total := row[j] + factor * entry:
                row[j] = total
            else:
                del row[j]
                columns[j].discard(i)
