"""An LP, or a QP with a diagonal Q, as a rational program whose simplex method starts at the solver's point.

Short decimals are exact. Computed numbers are not, and taken exactly they would make dependent rows or columns
independent. So a row that holds one may miss its right-hand side by its rounding, and a column that holds one pays
for growing without bound.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from gmpy2 import mpq

from dba_cli.solver.exact.decimals import computed, rationals
from dba_cli.solver.exact.simplex import OBJECTIVE, Simplex
from dba_cli.solver.exact.tableau import Tableau
from dba_cli.solver.extensive import extensive_form
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.stacking import stack_point, unstack_point
from formats.problem import Point, StagePoint
from formats.varying import Floats

ROUNDING = 8 * np.finfo(float).eps  # of a row or column with a computed number, relative to its terms
DIVERGED = 1e100
AT_BOUND = 1e-6  # in typical sizes
STIFF = 1e-3  # the ease of a column on its bound, relative to an inner one
ROUNDS = 300  # of linearising a QP


class Bracket(NamedTuple):
    """The least value lies in [value − gap, value]."""

    value: float
    gap: float
    rounding: float  # how far the computed numbers' rounding may move both ends
    point: Point


class Program:
    """The variables are the columns, then a negative part for some free ones, then each row's left-hand side."""

    def __init__(self, scaled: Scaled, point: Point, spend: Callable[[float], None]) -> None:
        self.stages, self.form = scaled.problem.stages, extensive_form(scaled.problem)
        form, whole = self.form, stack_point(point)
        self.m, self.n = form.A.shape
        self.own_columns, self.curvature = whole.x.size, form.Q.diagonal()
        x, y, z = (
            np.pad(np.where(np.abs(part[0]) < DIVERGED, part[0], 0.0), (0, size - part.size))
            for part, size in ((whole.x, self.n), (whole.y, self.m), (whole.z, self.n))
        )
        x, self.guess = np.clip(x, form.lower, form.upper), y
        self.b = rationals(form.row_lower[: form.term_rows])
        unit, price, self.row_size = self._sizes(scaled)
        self.play, self.toll = self._rounding(np.abs(x) + unit, np.abs(y))
        self.split = np.flatnonzero((self.toll > 0) & np.isinf(form.lower) & np.isinf(form.upper))
        self.first_row = self.n + len(self.split)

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

    def _rounding(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """By how much each row may miss, and what each column pays, if x and y have these sizes."""
        form = self.form
        size = abs(form.A)
        long = sp.csr_array((computed(size.data), size.indices, size.indptr), size.shape)
        b = np.where(form.row_lower == form.row_upper, form.row_lower, 0.0)
        rows = (long.sum(axis=1) + computed(b) + size @ (computed(form.lower) | computed(form.upper))) > 0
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
        low, high = (
            [None if end is None else end + mpq(play) for end, play in zip(rationals(ends), plays.tolist())]
            for ends, plays in ((form.row_lower, -self.play), (form.row_upper, self.play))
        )
        return Simplex(
            tableau,
            rationals(lower) + low,
            rationals(np.append(form.upper, np.full(len(split), np.inf))) + high,
            np.concatenate([ease, ease[split], self.play + ROUNDING * self.row_size]).tolist(),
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

    def brackets(self, gap: float) -> Iterator[Bracket]:
        """One without a gap for an LP. A QP is linearised in a box that follows x, at first for about this gap."""
        simplex, form = self.simplex, self.form
        curved = np.flatnonzero(self.curvature)
        q, (lower, upper) = self.curvature[curved], (list(simplex.bounds[way]) for way in (-1, 1))
        reach, last = np.sqrt(gap / (max(len(q), 1) * q)), np.zeros(len(q))
        tolls = np.append(np.where(np.isinf(form.upper), self.toll, -self.toll), self.toll[self.split])
        linear = rationals(np.append(form.c, -form.c[self.split]))
        # Equations may be priced at will. At the solver's y, those that stay basic need no pivots.
        priced = dict(enumerate(map(mpq, (-self.guess).tolist()), self.first_row))
        simplex.make_feasible()
        for _ in range(ROUNDS if len(q) else 1):
            centre = self._x()
            for j, far in zip(curved.tolist(), reach.tolist()):
                here = simplex.tableau.value[j]
                low, high = min(here, mpq(centre[j] - far)), max(here, mpq(centre[j] + far))
                simplex.bounds[-1][j] = max(end for end in (low, lower[j]) if end is not None)
                simplex.bounds[1][j] = min(end for end in (high, upper[j]) if end is not None)
            extra = tolls + np.pad(self.curvature * centre, (0, len(self.split)))
            costs = {j: c + mpq(more) for j, (c, more) in enumerate(zip(linear, extra.tolist()))}
            simplex.minimise(costs | priced)
            yield self._bracket(linear, centre)
            step = (self._x() - centre)[curved]
            onward = (step * last >= 0) & (np.abs(step) > 0.99 * reach)
            reach, last = reach * np.where(onward, 1.5, 0.5), step

    def _x(self) -> Floats:
        parts = np.array([float(self.simplex.tableau.value[j]) for j in range(self.first_row)])
        parts[self.split] -= parts[self.n :]
        return parts[: self.n]

    def _bracket(self, linear: list[mpq], centre: Floats) -> Bracket:
        form, tableau, x, q = self.form, self.simplex.tableau, self._x(), self.curvature
        prices = [tableau.rows[OBJECTIVE].get(j, 0) for j in range(self.first_row + self.m)]
        slope = np.array(prices[: self.n], float) + q * (x - centre)
        y = np.array([p + mpq(g) for p, g in zip(prices[self.first_row :], self.guess.tolist())], float)
        # The Lagrangian is separable, and only its curved columns can still fall.
        fall = np.where(q > 0, np.clip(-slope / q, form.lower - x, form.upper - x), 0.0)
        gap = -fall @ (slope + q * fall / 2)
        rows, own = form.term_rows, slice(self.own_columns)
        missed = np.array([tableau.value[i] - b for i, b in enumerate(self.b, self.first_row)], float)
        cost = float(sum(c * tableau.value[j] for j, c in enumerate(linear))) + q @ x**2 / 2
        rounding = np.maximum(np.abs(y), np.abs(y - self.guess)) @ self.play + self.toll @ np.abs(x)
        on_bound = np.isclose(x, np.where(slope > 0, form.lower, form.upper), rtol=ROUNDING, atol=0.0)
        whole = x[own], y[:rows], (slope * on_bound)[own], (form.A[rows:].T @ y[rows:])[own]
        point = unstack_point(StagePoint(*whole), self.stages)
        return Bracket(float(cost - y[:rows] @ missed), float(gap), float(rounding), point)
