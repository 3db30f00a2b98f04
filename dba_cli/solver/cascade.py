"""Whether the residuals that the tests overlook are noise, or the thin end of a chain of equations.

A quantity can shrink from row to row until it is lost in the tolerance, although later rows would multiply it
up again. Some equation is then broken: its residual is tiny, but so are its terms. Noise can be set to zero.
Setting a chain's end to zero breaks the equation before it, and so on up to values of a typical size.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dba_cli.solver.equations import DUAL, PRIMAL, Equations, visit
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from formats.problem import Point, StagePoint
from formats.varying import Floats, VaryingMatrix

BROKEN = 0.1  # an equation's residual as a share of its terms
CLIMB = 10.0  # a chain's terms grow by more than this; an outlier among many scenarios starts high and falls
REACH = 1e6  # noise does not climb to terms this many times the relative residuals
# In typical sizes:
FAR = 0.03  # nor ever to these
NOISE = 1e-11

Mask = NDArray[np.bool_]


class Breaks(NamedTuple):
    """What the broken equations of a point turn out to be, other than noise."""

    chain: bool = False
    unmended: bool = False  # by zeros, as when a right-hand side is tiny


class Cascade:
    def __init__(self, scaled: Scaled, point: Point, team: Team) -> None:
        self.scaled, self.team, self.changed = scaled, team, False
        self.point = [StagePoint(part.x.copy(), part.y.copy(), part.z.copy()) for part in point]
        self.linking = np.zeros(scaled.problem.first.n)  # marks the first-stage columns of broken rows

    def follow(self, residuals: Floats) -> Breaks:
        """Set the terms of broken equations to zero until nothing changes. `residuals` are relative, by side."""
        comm, unmended = self.scaled.comm, False
        for side in (PRIMAL, DUAL):
            self.changed, start = True, None
            while comm.any(self.changed):
                self.changed = False
                found = visit(self.scaled, self.point, self.team, side, partial(self._mend, side))
                terms, left = comm.max(np.max(found, axis=0))
                start = terms if start is None else start
                if terms > max(min(REACH * residuals[side], FAR), CLIMB * start):
                    return Breaks(chain=True)
            unmended |= bool(left > NOISE)
        return Breaks(unmended=unmended)

    def _mend(self, side: int, part: Equations) -> tuple[float, float]:
        """Returns the largest terms and the largest residual of the broken equations."""
        broken = part.residual > BROKEN * part.terms
        if part.stage == 0 or broken.any():
            if side == PRIMAL:
                self._mend_rows(part, broken)
            else:
                broken &= self._may_hide_a_ray(part)
                self._mend_columns(part, broken)
        return part.terms[broken].max(initial=0.0), part.residual[broken].max(initial=0.0)

    def _mend_rows(self, part: Equations, broken: Mask) -> None:
        stage, x = part.data, self.point[part.stage].x[part.which]
        touched = _touched(stage.matrix.transposed, broken)
        if part.stage == 0:
            touched |= self.scaled.comm.max(self.linking) > 0
        else:
            self.linking[_touched(stage.coupling.transposed, broken).any(axis=0)] = 1.0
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
        quadratic, ridge = stage.diagonals()
        return np.asarray((quadratic + ridge.dense() == 0) & (stage.probability >= weight)[:, None])

    def _set(self, array: Floats, where: Mask, value: Floats | float) -> None:
        if (where & (array != value)).any():
            np.copyto(array, value, where=where)
            self.changed = True


def _touched(matrix: VaryingMatrix, columns: Mask) -> Mask:
    """The rows with an entry in one of these columns."""
    return matrix.absolute().apply(columns.astype(float)) > 0
