"""An optimum of the DNN relaxation of facility location, from one of its LP relaxation.

Without side constraints the cost does not involve U, and U = uuᵀ + diag(u − u²) is feasible for any u in
[0, 1]. The lifted point is judged by the DNN problem's own residuals, like any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dba_cli.formats.arrays import first_stage
from dba_cli.formats.problem import Point, Problem, StagePoint
from dba_cli.formats.terms import svec
from dba_cli.formats.varying import VaryingMatrix
from dba_cli.solver.engines import InnerSolve, Outcome
from dba_cli.solver.monitor import Monitor


def is_liftable(problem: Problem) -> bool:
    """Say whether it is a DNN relaxation of facility location without side constraints."""
    data = problem.facilities
    return data is not None and data.relaxation == "dnn" and not data.constrained


@dataclass(frozen=True)
class FacilityLift:
    solve: InnerSolve

    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        model = monitor.model
        monitor.log.begin("lp-relaxation")
        relaxation = model.derive(
            without_cone(model.problem), min(model.settings.tol, model.settings.gap_tolerance) / 10
        )
        point = lift(self.solve(relaxation, monitor.log).point)
        yield Outcome.FINISHED if monitor.judge_point(point, strictly=False) else Outcome.HAND_OVER


def without_cone(problem: Problem) -> Problem:
    assert problem.facilities is not None
    opening, (group,) = problem.facilities.opening, problem.groups
    B = group.coupling
    coupling = VaryingMatrix((group.m, len(opening)), B.rows, B.columns - 1, B.data.times(np.sqrt(2)))
    return Problem(first_stage(opening, upper=1.0), (replace(group, coupling=coupling),))


def lift(point: Point) -> Point:
    u, z = point[0].x[0], point[0].z[0]
    closed, opened = np.maximum(z, 0.0), np.maximum(-z, 0.0)  # multipliers of u ≥ 0 and of u ≤ 1
    U = np.outer(np.append(1.0, u), np.append(1.0, u)) + np.diag(np.append(0.0, u - u * u))
    # 1 − uᵢ = ⟨(e₀ − eᵢ)(e₀ − eᵢ)ᵀ, U⟩ on the feasible set, so u ≤ 1 is priced by the PSD cone.
    Z, V = np.diag(np.append(opened.sum(), opened)), np.zeros_like(U)
    Z[0, 1:], V[0, 1:] = -opened, closed / 2
    y = np.append(-opened.sum(), opened)
    return [StagePoint(svec(U)[None], y[None], svec(Z)[None], svec(V)[None]), *point[1:]]
