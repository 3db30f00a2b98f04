"""The certificate of a problem in which the exact simplex method has found no optimum."""

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.stacking import unstack_point
from dba_cli.formats.varying import FLOOR
from dba_cli.solver.exact.program import RationalProgram
from dba_cli.solver.exact.simplex import NoExactOptimum
from dba_cli.solver.model.blame import Ranking
from dba_cli.solver.model.certificates import BLAMED, Refutation
from dba_cli.solver.model.model import Model
from dba_cli.solver.result import Certificate, Finding, Status


def finding_of(model: Model, program: RationalProgram, finding: NoExactOptimum) -> Finding | None:
    """Turn the exact proof into a certificate. There is none if it holds only by less than the floor."""
    if str(finding) == "infeasible":
        certificate = _farkas_certificate(model, program, finding)
        return Finding(Status.INFEASIBLE, certificate) if certificate else None
    x = np.array([finding.combination.get(j, 0) for j in range(program.own_columns)], float)
    return Refutation(model).unbounded(
        unstack_point(StagePoint(x, np.zeros(program.form.term_rows), 0 * x), program.stages)
    )


def _farkas_certificate(
    model: Model, program: RationalProgram, finding: NoExactOptimum
) -> Certificate | None:
    form, own = program.form, np.zeros(program.own_columns)
    y = np.array([finding.combination.get(program.first_row + i, 0) for i in range(form.term_rows)], float)
    b = form.row_lower[: form.term_rows]
    if not y.any() or finding.shortfall <= FLOOR * np.abs(y) @ (1 + np.abs(b)):
        return None
    point = unstack_point(StagePoint(own, y, own), program.stages)
    ranking = Ranking(model.problem, model.comm, BLAMED)
    for number, part in enumerate(point):
        weight = np.abs(part.y)
        size = 1 + np.abs(model.problem.stages[number].rhs.dense())
        ranking.add(number, 0, weight * size, finding.shortfall / np.where(weight > 0, weight, np.inf), "row")
    return Certificate(
        finding.shortfall / float(np.abs(y) @ np.abs(b) + finding.shortfall), 0.0, ranking.top(), point
    )
