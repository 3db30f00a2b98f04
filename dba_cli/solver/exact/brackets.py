"""Bounds on a program's least value, from a point that is exactly feasible and multipliers that are too."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.stacking import unstack_point
from dba_cli.formats.varying import Floats
from dba_cli.solver.exact.program import ROUNDING, RationalProgram

ROUNDS = 150
GROW, SHRINK = 1.5, 0.5  # a box's side, if its column pushes on in one direction, and if it does not
LEAST_BOX = 0.3  # of the distance to the optimum that the gap allows, or the boxes would collapse too early


class Bracket(NamedTuple):
    """The least value lies in [value − gap, value]."""

    value: float
    gap: float
    rounding: float  # how far the computed numbers' rounding may move both ends
    last_digits: float  # the same for the matrix entries that may have been rounded for a file
    point: Point


def brackets(program: RationalProgram, first_gap: float) -> Iterator[Bracket]:
    """An LP has one, without a gap. A QP is linearised again and again, in a box that follows x."""
    simplex, curved = program.simplex, np.flatnonzero(program.curvature)
    own_bounds = {way: list(bounds) for way, bounds in simplex.bounds.items()}
    unit = (len(curved) * program.curvature[curved]) ** -0.5  # of a box in which the objective errs by 1
    reach, last_step = unit * first_gap**0.5, np.zeros(len(curved))
    simplex.make_feasible()
    for _ in range(ROUNDS if len(curved) else 1):
        centre = program.x()
        for j, far in zip(curved.tolist(), reach.tolist()):
            for way, farther, nearer in ((-1, min, max), (1, max, min)):
                side, own = farther(simplex.tableau.value[j], mpq(centre[j] + way * far)), own_bounds[way][j]
                simplex.bounds[way][j] = side if own is None else nearer(side, own)
        program.minimise(program.curvature * centre)
        yield (bracket := _bracket(program, centre))
        step = (program.x() - centre)[curved]
        onward = (step * last_step >= 0) & (np.abs(step) > SHRINK * reach)
        reach = np.maximum(reach * np.where(onward, GROW, SHRINK), LEAST_BOX * unit * abs(bracket.gap) ** 0.5)
        last_step = step


def _bracket(program: RationalProgram, centre: Floats) -> Bracket:
    form, q, x, (y, reduced) = program.form, program.curvature, program.x(), program.prices()
    linear, rounding = program.linear_value(y)
    # The Lagrangian is separable, and only its curved columns can still fall.
    slope = reduced + q * (x - centre)
    newton = np.divide(-slope, q, out=np.zeros_like(q), where=q > 0)
    fall = np.where(q > 0, np.clip(newton, form.lower - x, form.upper - x), 0.0)
    on_bound = np.isclose(x, np.where(slope > 0, form.lower, form.upper), rtol=ROUNDING, atol=0.0)
    rows, own = form.term_rows, slice(program.own_columns)
    v = (form.A[rows:].T @ y[rows:])[own] if any(stage.term for stage in program.stages) else None
    whole = StagePoint(x[own], y[:rows], (slope * on_bound)[own], v)
    value, gap = linear + q @ x**2 / 2, -fall @ (slope + q * fall / 2)
    point = unstack_point(whole, program.stages)
    return Bracket(float(value), float(gap), rounding, program.last_digits(y), point)
