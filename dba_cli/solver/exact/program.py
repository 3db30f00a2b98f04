"""An LP, or a QP with a diagonal Q, as a rational program whose simplex method starts at the solver's point.

Short decimals are exact. Computed numbers are not, and taken exactly they would make dependent rows or columns
independent. So a row that holds one may miss its right-hand side by its rounding, and a column that holds one pays
for growing without bound.
"""

from collections.abc import Callable
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp
from gmpy2 import mpq

from dba_cli.formats.extensive import extensive_form
from dba_cli.formats.problem import Point
from dba_cli.formats.stacking import stack_point
from dba_cli.formats.varying import Floats
from dba_cli.solver.exact.decimals import computed, rationals
from dba_cli.solver.exact.digits import ROUNDING, digits, last_digit
from dba_cli.solver.exact.simplex import OBJECTIVE, Simplex
from dba_cli.solver.exact.tableau import Tableau
from dba_cli.solver.model.scaling import Scaled

DIVERGED = 1e100
AT_BOUND = 1e-6  # in typical sizes
STIFF = 1e-3  # the ease of a column on its bound, relative to an inner one


class RationalProgram:
    """The variables are the columns, then a negative part for some free ones, then each row's left-hand side."""

    def __init__(self, scaled: Scaled, point: Point, slight: float, spend: Callable[[float], None]) -> None:
        """`slight` is a change of the objective that does not matter."""
        self.stages, self.form = scaled.problem.stages, extensive_form(scaled.problem)
        form, whole = self.form, stack_point(point)
        self.m, self.n = form.A.shape
        self.own_columns, self.curvature = whole.x.size, form.Q.diagonal()
        x, y, z = (
            np.pad(np.where(np.abs(part[0]) < DIVERGED, part[0], 0.0), (0, size - part.size))
            for part, size in ((whole.x, self.n), (whole.y, self.m), (whole.z, self.n))
        )
        x = np.clip(x, form.lower, form.upper)
        unit, price, self.row_size = self._sizes(scaled)
        self.x_size, self.y_size = np.abs(x) + unit, np.abs(y)
        self.row_perturbation, self.cost_perturbation = self._rounding()
        self.split = np.flatnonzero(
            (self.cost_perturbation > 0) & np.isinf(form.lower) & np.isinf(form.upper)
        )
        self.first_row = self.n + len(self.split)
        # The engine's y may have run away.
        self.guess = y if np.abs(y) @ self.row_perturbation <= slight else np.zeros(self.m)
        self.b = rationals(form.row_lower[: form.term_rows])
        self.cost = rationals(np.append(form.c, -form.c[self.split]))

        nearest = np.where(x - form.lower <= form.upper - x, form.lower, form.upper)
        room, push = np.abs(x - nearest) / unit, np.abs(z) / price
        inner = room >= np.maximum(push, AT_BOUND)
        ease = np.where(inner, np.minimum(room, 1.0) + STIFF, STIFF / (1 + push / STIFF))
        self.simplex = self._simplex(np.where(inner, x, nearest), ease * unit, spend)
        # The first stage comes last, since its pivots fill the rows of all scenarios.
        order = np.lexsort((-ease, np.arange(self.n) < self.stages[0].n))
        self._guess_basis(order[inner[order]].tolist())

    def _sizes(self, scaled: Scaled) -> tuple[Floats, Floats, Floats]:
        """The typical x, z and left-hand side. What a nonsmooth term adds takes 1."""
        parts = [
            (
                np.tile(scaled.first.objective / sizes.column, stage.count),
                np.outer(sizes.weight, sizes.column).ravel(),
                np.tile(sizes.row, stage.count),
            )
            for stage, sizes in zip(self.stages, scaled.sizes)
        ]
        unit, price, row = (
            np.pad(vector, (0, size - len(vector)), constant_values=1.0)
            for vector, size in zip(map(np.concatenate, zip(*parts)), (self.n, self.n, self.m))
        )
        return unit, price, row

    def _rounding(self) -> tuple[Floats, Floats]:
        """The rounding perturbations: by how much each row may miss, and what each column pays."""
        form, x, y = self.form, self.x_size, self.y_size
        size = abs(form.A)
        long = sp.csr_array((computed(size.data), size.indices, size.indptr), size.shape)
        b = np.where(form.row_lower == form.row_upper, form.row_lower, 0.0)
        rows = (long.sum(axis=1) + computed(b) + size @ (computed(form.lower) + computed(form.upper))) > 0
        columns = (long.sum(axis=0) + computed(form.c) > 0) & (self.curvature == 0)
        return (
            ROUNDING * rows * (np.abs(b) + size @ x),
            ROUNDING * columns * (np.abs(form.c) + size.T @ y) * np.isinf(form.upper - form.lower),
        )

    def _simplex(self, x: Floats, ease: Floats, spend: Callable[[float], None]) -> Simplex:
        form, split = self.form, self.split
        start, lower = np.append(x, np.maximum(-x[split], 0.0)), np.append(form.lower, np.zeros(len(split)))
        start[split], lower[split] = np.maximum(x[split], 0.0), 0.0
        tableau = Tableau(rationals(start), spend)
        A = sp.csr_array(sp.hstack([form.A, -form.A[:, split]]))
        columns, entries = A.indices.tolist(), rationals(A.data)
        for i, span in enumerate(map(slice, A.indptr[:-1], A.indptr[1:])):
            tableau.define(self.first_row + i, dict(zip(columns[span], entries[span])))
        miss = self.row_perturbation
        low, high = (
            [None if end is None else end + mpq(by) for end, by in zip(rationals(ends), shifts.tolist())]
            for ends, shifts in ((form.row_lower, -miss), (form.row_upper, miss))
        )
        return Simplex(
            tableau,
            rationals(lower) + low,
            rationals(np.append(form.upper, np.full(len(split), np.inf))) + high,
            np.concatenate([ease, ease[split], self.row_perturbation + ROUNDING * self.row_size]).tolist(),
        )

    def _guess_basis(self, inner: list[int]) -> None:
        """Let the columns that are off their bounds solve as many equations as they can."""
        tableau, b, first = self.simplex.tableau, self.b, self.first_row
        negative = {j: self.n + k for k, j in enumerate(self.split.tolist()) if tableau.value[self.n + k]}
        size = self.row_size.tolist()
        for j in (negative.get(j, j) for j in inner):
            if rows := [i for i in tableau.columns[j] if first <= i < first + len(b)]:
                tableau.pivot(max(rows, key=lambda i: abs(tableau.rows[i][j]) / size[i - first]), j)
        for i, target in enumerate(b, first):
            if i not in tableau.rows:
                tableau.move(i, target - tableau.value[i])

    def x(self) -> Floats:
        """The columns' values, rounded."""
        parts = np.array([self.simplex.tableau.value[j] for j in range(self.first_row)], float)
        parts[self.split] -= parts[self.n :]
        return parts[: self.n]

    def minimise(self, slope: Floats) -> None:
        """Minimise with this added to the costs. Basic equations keep the solver's y, which spares pivots."""
        signed = np.where(np.isinf(self.form.upper), self.cost_perturbation, -self.cost_perturbation)
        extra = np.concatenate([signed + slope, signed[self.split], -self.guess]).tolist()
        costs = zip_longest(self.cost, extra, fillvalue=0)
        self.simplex.minimise({j: cost + mpq(more) for j, (cost, more) in enumerate(costs)})

    def prices(self) -> tuple[Floats, Floats]:
        """y and the reduced costs, after `minimise`."""
        row = self.simplex.tableau.rows[OBJECTIVE]
        y = [row.get(i, 0) + mpq(guess) for i, guess in enumerate(self.guess.tolist(), self.first_row)]
        return np.array(y, float), np.array([row.get(j, 0) for j in range(self.n)], float)

    def linear_value(self, y: Floats) -> tuple[float, float]:
        """⟨c, x⟩ as it would be, to first order, if no row were perturbed; and how far rounding may move that."""
        value = self.simplex.tableau.value
        missed = np.array([value[i] - b for i, b in enumerate(self.b, self.first_row)], float)
        cost = float(sum(cost * value[j] for j, cost in enumerate(self.cost)))
        rounding = np.maximum(
            np.abs(y), np.abs(y - self.guess)
        ) @ self.row_perturbation + self.cost_perturbation @ np.abs(self.x())
        return cost - float(y[: len(missed)] @ missed), float(rounding)

    def last_digits(self, y: Floats) -> float:
        """Find how much of the way from the solver's objective the last digits of the matrix can account for."""
        size = abs(self.form.A)
        last = last_digit(self.m, size.tocoo().row, digits(size.data))
        return float((np.abs(y) + self.y_size) * last @ (size @ (np.abs(self.x()) + self.x_size)))
