"""Backward errors: whether a point solves every row and every dual equation of nearly the user's data.

If it does so up to rounding, its objective is wrong only where the data's last bits decide the optimum.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dba_cli.solver.digits import ROUNDING, digits, last_digit
from dba_cli.solver.kkt import column_residuals, row_residuals
from dba_cli.solver.scaling import Scaled
from formats.problem import Point, Stage, StagePoint
from formats.varying import Floats, Varying

SHORT_SUM = 16  # terms; the rounding of a longer sum grows with the root of its length
SAMPLE = 200  # scenarios whose digits are counted
LEAST_SHARE = 1e-4  # of a last digit; a rounded number would leave a larger residual
PRIMAL, DUAL = 0, 1


class Equations(NamedTuple):
    """The rows or the columns of some scenarios, in typical sizes."""

    stage: int
    side: int
    residual: Floats
    terms: Floats  # the sum of their absolute values, and 1
    length: Floats

    @property
    def rounding(self) -> Floats:
        return ROUNDING * self.terms * np.sqrt(np.maximum(self.length / SHORT_SUM, 1.0))


class Backward:
    def __init__(self, scaled: Scaled, point: Point) -> None:
        self.scaled, self.problem, self.point, self.comm = scaled, scaled.problem, point, scaled.comm

    def roundings(self) -> Floats:
        """The worst primal and the worst dual residual, as multiples of their equations' rounding."""
        worst = np.zeros(2)
        for part in self._equations():
            multiples = np.nan_to_num(part.residual / part.rounding, nan=np.inf)
            worst[part.side] = multiples.max(initial=worst[part.side])
        return self.comm.max(worst)

    def explained(self) -> bool:
        """Whether the last digits of printed numbers can account for the residuals.

        A rounded number in redundant equations leaves a residual in all of them, along their dependency.
        So the residuals are weighed together, with themselves as weights.
        """
        sides, surplus = [self._last_digits(stage) for stage in self.problem.stages], np.zeros(2)
        for part in self._equations():
            plays = [last * part.terms for last in sides[part.stage][part.side]]
            play = np.max([np.where(part.residual >= LEAST_SHARE * p, p, 0.0) for p in plays], axis=0)
            standing = np.where(part.residual > part.rounding, part.residual, 0.0)
            surplus[part.side] += np.sum(standing**2 - part.residual * play)
        return bool((self.comm.sum(surplus) <= 0).all())

    def _equations(self) -> Iterator[Equations]:
        first = self.problem.first
        link = np.zeros((3, first.n))  # B*ȳ, its terms, and their number
        for number, group in enumerate(self.problem.groups, 1):
            for which, chunk in group.chunks():
                part, coupling, ones = (
                    self.point[number].scenarios(which),
                    chunk.coupling,
                    np.ones(chunk.count),
                )
                yield from self._of_chunk(number, which, chunk, part, np.zeros(3))
                link[0] += coupling.transposed.weighted_sum(part.y, ones)
                link[1] += coupling.absolute().transposed.weighted_sum(np.abs(part.y), ones)
                link[2] += chunk.count * np.bincount(coupling.columns, minlength=first.n)
        yield from self._of_chunk(0, slice(None), first, self.point[0], self.comm.sum(link))

    def _of_chunk(
        self, number: int, which: slice, stage: Stage, part: StagePoint, link: Floats
    ) -> Iterator[Equations]:
        x0, sizes = self.point[0].x, self.scaled.sizes[number]
        absolute, size = _absolute(stage), StagePoint(np.abs(part.x), np.abs(part.y), np.abs(part.z))
        yield Equations(
            number,
            PRIMAL,
            np.abs(row_residuals(stage, part.x, x0)) / sizes.row,
            1 + row_residuals(absolute, size.x, np.abs(x0)) / sizes.row,
            np.bincount(np.append(stage.matrix.rows, stage.coupling.rows), minlength=stage.m).astype(float),
        )
        unit = sizes.weight[which, None] * sizes.column
        residual, _, slope = column_residuals(stage, part, link[0])
        terms = column_residuals(absolute, size, link[1])[0] + (0.0 if slope is None else np.abs(slope))
        if not stage.diagonal_quadratic:  # the finishing phase knows such a Q to eleven digits only
            residual = residual * (stage.diagonals()[0] == 0)
        length = np.bincount(stage.matrix.columns, minlength=stage.n) + link[2]
        yield Equations(number, DUAL, np.abs(residual) / unit, 1 + terms / unit, length)

    def _last_digits(self, stage: Stage) -> tuple[list[Floats], list[Floats]]:
        """For each side, the last digit of each kind of number that enters its equations."""
        W, B, rows, columns = stage.matrix, stage.coupling, np.arange(stage.m), np.arange(stage.n)
        entries, bounds = _longest(W.data), np.maximum(_longest(stage.lower), _longest(stage.upper))
        primal = [
            (W.rows, entries),
            (B.rows, _longest(B.data)),
            (rows, _longest(stage.rhs)),
            (W.rows, bounds[W.columns]),
        ]
        dual = [(W.columns, entries), (columns, _longest(stage.cost))]
        if stage is self.problem.first:
            links = [group.coupling for group in self.problem.groups]
            linked = np.concatenate([link.columns for link in links])
            dual.append((linked, np.concatenate([_longest(link.data) for link in links])))
        return [last_digit(stage.m, *kind) for kind in primal], [last_digit(stage.n, *kind) for kind in dual]


def _longest(numbers: Varying) -> Floats:
    """Each entry's most digits in any sampled scenario."""
    longest = digits(numbers.base)
    longest[numbers.index] = digits(numbers.values[:: 1 + numbers.count // SAMPLE]).max(axis=0, initial=0)
    return longest


def _absolute(stage: Stage) -> Stage:
    """The stage whose residuals at |x|, |y| and |z| are the sums of the absolute terms."""
    rhs, cost = (replace(v, base=-np.abs(v.base), values=-np.abs(v.values)) for v in (stage.rhs, stage.cost))
    matrix, coupling = stage.matrix.absolute(), stage.coupling.absolute()
    return replace(stage, matrix=matrix, coupling=coupling, rhs=rhs, cost=cost, quadratic=None, ridge=None)
