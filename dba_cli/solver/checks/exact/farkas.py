"""The certificate of a problem that the exact simplex method has found infeasible."""

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.stacking import unstack_point
from dba_cli.solver.checks.certificates import BLAMED
from dba_cli.solver.checks.exact.program import RationalProgram
from dba_cli.solver.checks.exact.simplex import NoExactOptimum
from dba_cli.solver.model.blame import Ranking
from dba_cli.solver.model.model import Model
from dba_cli.solver.result import Certificate

ROUNDED = 1e-6  # of 1 + |b|: a smaller shortfall is put down to rounded numbers


def farkas_certificate(model: Model, program: RationalProgram, finding: NoExactOptimum) -> Certificate | None:
    """A certificate from the exact proof, or None if rounding in some row could explain the shortfall."""
    form, own = program.form, np.zeros(program.own_columns)
    y = np.array([finding.combination.get(program.first_row + i, 0) for i in range(form.term_rows)], float)
    b = form.row_lower[: form.term_rows]
    if not y.any() or finding.shortfall <= ROUNDED * (np.abs(y) * (1 + np.abs(b))).max():
        return None
    point, ranking = (
        unstack_point(StagePoint(own, y, own), program.stages),
        Ranking(model.problem, model.comm, BLAMED),
    )
    for number, part in enumerate(point):
        weight = np.abs(part.y)
        ranking.add(number, 0, weight, finding.shortfall / np.where(weight > 0, weight, np.inf), "row")
    return Certificate(
        finding.shortfall / float(np.abs(y) @ np.abs(b) + finding.shortfall), 0.0, ranking.top(), point
    )
