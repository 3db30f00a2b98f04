"""Whether the residuals that the tests overlook are noise, or the thin end of a chain of equations.

A quantity can shrink from row to row until it is lost in the tolerance, although later rows would multiply it
up again. Some equation is then broken: its residual is tiny, but so are its terms. Noise can be set to zero.
Setting a chain's end to zero breaks the equation before it, and so on up to values of a typical size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats, VaryingMatrix
from dba_cli.solver.equations import PRIMAL, Equations, Finding, Mask, curved, products, visit
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled

BROKEN = 0.1  # an equation's residual as a share of its terms
CLIMB = 10.0  # a chain's terms grow by more than this; an outlier among many scenarios starts high and falls
REACH = 1e6  # noise does not climb to terms this many times the relative residuals
# In typical sizes:
FAR = 0.03  # nor ever to these
NOISE = 1e-11


class Cascade:
    def __init__(self, scaled: Scaled, point: Point, team: Team, side: int) -> None:
        self.scaled, self.team, self.side, self.changed = scaled, team, side, True
        self.terms = self.left = 0.0  # the largest terms and residual of the last step's broken equations
        self.point = [
            replace(part, x=part.x.copy())
            if side == PRIMAL
            else replace(part, y=part.y.copy(), z=part.z.copy())
            for part in point
        ]
        self.linking = np.zeros(scaled.problem.first.n)  # marks the first-stage columns of broken rows

    def step(self, look: Callable[[Equations], Finding]) -> list[Finding]:
        """Set the terms of broken equations to zero. Returns what `look` found in each part before that."""
        self.changed = False
        parts = visit(
            self.scaled, self.point, self.team, self.side, lambda part: (look(part), self._mend(part))
        )
        self.terms, self.left = self.scaled.comm.max(np.array([sizes for _, sizes in parts]).max(axis=0))
        return [finding for finding, _ in parts]

    def follow(self, residual: float) -> tuple[bool, bool]:
        """After a first step, go on until nothing changes. `residual` is the side's relative one.

        Returns whether that shows a chain, and if not, whether more than noise is left broken.
        """
        far = max(min(REACH * residual, FAR), CLIMB * self.terms)
        while self.scaled.comm.any(self.changed):
            self.step(lambda _: None)
            if self.terms > far:
                return True, False
        return False, bool(self.left > NOISE)

    def _mend(self, part: Equations) -> tuple[float, float]:
        """Returns the largest terms and the largest residual of the broken equations."""
        broken = part.residual > BROKEN * part.terms
        if self.side == PRIMAL and (part.stage == 0 or broken.any()):
            self._mend_rows(part, broken)
        elif broken.any():
            broken &= self._may_hide_a_ray(part)
            self._mend_columns(part, broken)
        return part.terms[broken].max(initial=0.0), part.residual[broken].max(initial=0.0)

    def _mend_rows(self, part: Equations, broken: Mask) -> None:
        stage, x = part.data, self.point[part.stage].x[part.which]
        touched = _touched(stage.matrix, broken, transposed=True)
        if part.stage == 0:
            touched |= self.scaled.comm.max(self.linking) > 0
        else:
            self.linking[stage.coupling.columns[_uses(stage.coupling, broken)]] = 1.0
        self._set(x, touched, np.clip(0.0, stage.lower.dense(), stage.upper.dense()))

    def _mend_columns(self, part: Equations, broken: Mask) -> None:
        values = self.point[part.stage].scenarios(part.which)
        self._set(values.z, broken, 0.0)
        self._set(values.y, _touched(part.data.matrix, broken), 0.0)
        if part.stage == 0:
            for group, theirs in zip(self.scaled.problem.groups, self.point[1:]):
                self._set(theirs.y, _touched(group.coupling, broken), 0.0)

    def _may_hide_a_ray(self, part: Equations) -> Mask:
        """Not a curved column, which cannot run far, nor one of a scenario whose costs hardly count."""
        stage, weight = part.data, self.scaled.sizes[part.stage].weight[part.which]
        return np.asarray(~curved(stage) & (stage.probability >= weight)[:, None])

    def _set(self, array: Floats, where: Mask, value: Floats | float) -> None:
        if (where & (array != value)).any():
            np.copyto(array, value, where=where)
            self.changed = True


def _touched(matrix: VaryingMatrix, marked: Mask, transposed: bool = False) -> Mask:
    """The rows with an entry in one of the marked columns, or the other way round."""
    return np.asarray(products(matrix, marked.astype(float), transposed)[1] > 0)


def _uses(matrix: VaryingMatrix, rows: Mask) -> Mask:
    """The entries that lie in one of these rows of some scenario."""
    return np.asarray((rows[:, matrix.rows] & (matrix.data.dense() != 0)).any(axis=0))
