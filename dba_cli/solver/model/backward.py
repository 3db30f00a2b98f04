"""Backward errors: whether a point solves every row and every dual equation of nearly the user's data.

If it does so up to rounding, its objective is wrong only where the data's last bits decide the optimum.
"""

from functools import partial

import numpy as np

from dba_cli.formats.problem import Point, Stage
from dba_cli.formats.varying import Floats, Varying
from dba_cli.solver.model.digits import ROUNDING, digits, last_digit
from dba_cli.solver.model.equations import DUAL, PRIMAL, Equations, visit
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.parallel.team import Team

SHORT_SUM = 16  # terms; the rounding of a longer sum grows with the root of its length
SAMPLE = 200  # scenarios whose digits are counted
LEAST_SHARE = 1e-4  # of a last digit; a rounded number would leave a larger residual


class Backward:
    def __init__(self, scaled: Scaled, point: Point, team: Team | None = None) -> None:
        self.problem, self.comm = scaled.problem, scaled.comm
        self.visit = partial(visit, scaled, point, team or Team(1))

    def roundings(self) -> Floats:
        """The worst primal and the worst dual residual, as multiples of their equations' rounding."""

        def worst(part: Equations) -> float:
            return float(np.nan_to_num(part.residual / _rounding(part), nan=np.inf).max(initial=0.0))

        return self.comm.max(np.array([max(self.visit(side, worst)) for side in (PRIMAL, DUAL)]))

    def explained(self) -> bool:
        """Whether the last digits of printed numbers can account for the residuals.

        A rounded number in redundant equations leaves a residual in all of them, along their dependency.
        So the residuals are weighed together, with themselves as weights.
        """
        sides = [self._last_digits(stage) for stage in self.problem.stages]

        def surplus(side: int, part: Equations) -> float:
            causes = [last * (1 + part.terms) for last in sides[part.stage][side]]
            perturbation = np.max(
                [np.where(part.residual >= LEAST_SHARE * p, p, 0.0) for p in causes], axis=0
            )
            standing = np.where(part.residual > _rounding(part), part.residual, 0.0)
            return float(np.sum(standing**2 - part.residual * perturbation))

        totals = [sum(self.visit(side, partial(surplus, side))) for side in (PRIMAL, DUAL)]
        return bool((self.comm.sum(np.array(totals)) <= 0).all())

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


def _rounding(part: Equations) -> Floats:
    """A typical size counts as one more term, since zeros are computed too."""
    return ROUNDING * (1 + part.terms) * np.sqrt(np.maximum(part.length / SHORT_SUM, 1.0))
