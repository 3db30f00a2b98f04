"""The search for large multipliers near an answer, on the first stage and one scenario at a time.

The point's own y says little: a residual within the tolerance may have cut off a far vertex of the dual polyhedron.
So each right-hand side is moved by about a typical size, and each column is pushed off the bound that it is near.
The multipliers of the cheapest repair are such a vertex, if there is one. The dual side is the mirror image.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.highs import quiet_highs
from dba_cli.formats.varying import Floats, Mask, Varying, VaryingMatrix
from dba_cli.solver import costs
from dba_cli.solver.checks import Accept, Budget, OutOfBudget, Reject, Tighten, Verdict
from dba_cli.solver.model.digits import ROUNDING
from dba_cli.solver.model.equations import DUAL, PRIMAL, Equations, visit
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import LEAST_LIMIT
from dba_cli.solver.monitor import Answer
from dba_cli.solver.result import Status

# In typical sizes:
NEAR = 0.03
ORDINARY = 1e4  # a store over some dozens of periods has multipliers of thousands, and is harmless
GAP = 100.0  # a chain has multipliers of all sizes; above such a gap they only move along a ray
PENALTIES = (1e7, 1e13)  # elastic, for missing a row; each caps the multipliers

LEAST_ERROR = 1e-8  # relative; below it, rounding times a merely possible multiplier would raise alarms
PIVOTS = 500  # between two looks at the budget
BUDGET_SHARE = 0.25  # the probe starts only if it should take no more; the exact check is worth more

NEARLY_DEPENDENT = (
    "some rows or columns are so nearly dependent that the residuals that are left may change the objective; "
    "look for long chains of rows, very small entries, and rounded numbers in redundant rows or columns"
)
UNFINISHED = "--probe all was stopped before it had covered all scenarios"


class Place(NamedTuple):
    side: int
    stage: int
    scenario: int


class Probe:
    """The probe as a check. It remembers an alarm, whose scenario need not be the worst after the next search."""

    def __init__(self) -> None:
        self.alarms: list[Place] = []

    def __call__(self, model: Model, answer: Answer, budget: Budget) -> Verdict:
        asked = model.settings.probe == "all"
        if answer.status is not Status.OPTIMAL:
            return Accept()
        if asked or budget.trouble:
            budget.show("probe", answer)
        elif model.comm.any(_expected_work(model) > BUDGET_SHARE * budget.left):
            return Accept()
        worst, alarm, finished = (
            [_worst_residuals(model, answer, side) for side in (PRIMAL, DUAL)],
            False,
            True,
        )
        try:
            for place in dict.fromkeys([*self.alarms, *_places(worst, asked)]):
                if _amplifies(model, answer, place, worst[place.side], budget):
                    self.alarms.append(place)
                    alarm = True
                    break
        except OutOfBudget:
            finished = False
        alarm, unfinished = model.comm.flags(alarm, not finished)
        if not alarm:
            return Accept(UNFINISHED if asked and unfinished else None)
        budget.note_trouble()
        if answer.rivals or min(answer.residuals.relative.max(), answer.target.limits.max()) <= LEAST_LIMIT:
            return Reject(NEARLY_DEPENDENT)
        return Tighten(replace(answer.target, limits=np.full(2, LEAST_LIMIT)))


def _expected_work(model: Model) -> float:
    """The probe's work: on both sides a pass over all scenarios, and about a pivot for each row."""
    first = model.problem.first
    return costs.PROBE_PASS * model.entries + costs.PROBE_PIVOT * max(
        2 * (first.m + group.m) * (len(first.matrix.rows) + len(group.matrix.rows) + first.n + group.n)
        for group in model.problem.groups
    )


def _worst_residuals(model: Model, answer: Answer, side: int) -> list[Floats]:
    """For each stage, each scenario's largest residual beside its terms and a typical size."""

    def worst(part: Equations) -> tuple[int, Floats]:
        return part.stage, (part.residual / (1 + part.terms)).max(axis=1, initial=0.0)

    parts: list[list[Floats]] = [[np.zeros(0)] for _ in model.problem.stages]
    for stage, values in visit(model.scaled, answer.point, model.team, side, worst):
        parts[stage].append(values)
    return [np.concatenate(own) for own in parts]


def _places(worst: list[list[Floats]], every: bool) -> list[Place]:
    """Where to probe: on each side every scenario, or the one with the worst residual."""
    places = []
    for side, (_, *groups) in enumerate(worst):
        stages = np.repeat(np.arange(1, len(groups) + 1), [len(values) for values in groups])
        scenarios = np.concatenate([np.arange(len(values)) for values in groups])
        chosen = np.arange(len(stages)) if every or not len(stages) else [np.argmax(np.concatenate(groups))]
        places += [Place(side, int(stages[k]), int(scenarios[k])) for k in chosen]
    return places


def _amplifies(model: Model, answer: Answer, place: Place, worst: list[Floats], budget: Budget) -> bool:
    """Whether some equation's error, times a multiplier that it may have, exceeds the objective's tolerance."""
    scaled, settings, one = model.scaled, model.settings, slice(place.scenario, place.scenario + 1)
    group, own = model.problem.stages[place.stage].scenarios(one), answer.point[place.stage].scenarios(one)
    first, first_sizes, sizes = model.problem.first, scaled.sizes[0], scaled.sizes[place.stage]
    row, price = np.append(first_sizes.row, sizes.row), np.append(first_sizes.column, sizes.column)
    unit = scaled.first.objective / price
    parts = [(0, 0, first.matrix), (first.m, 0, group.coupling), (first.m, first.n, group.matrix)]
    matrix = VaryingMatrix.assemble((len(row), len(price)), parts).scaled(1 / row, unit)
    A = matrix.with_values(matrix.data.dense()[0])
    b, c, lower, upper = (
        Varying.join([getattr(first, name), getattr(group, name)]).dense()[0]
        for name in ("rhs", "cost", "lower", "upper")
    )
    b, c, x = b / row, c / price, np.append(answer.point[0].x, own.x) / unit
    z = np.append(answer.point[0].z, own.z / sizes.weight[one]) / price
    below, above = x - lower / unit, upper / unit - x
    near, fixed = np.minimum(below, above) <= NEAR, lower == upper
    at_lower, at_upper = near & (below <= above), near & (below > above)
    if place.side == PRIMAL:
        multipliers = _multipliers(
            A, c, ~np.array([at_upper | fixed, at_lower | fixed]), budget, settings.probe
        )
        terms = np.abs(b) + abs(A) @ np.abs(x)
    else:
        # In any other dual equation z or the slope can give way.
        floor, ceiling = np.isfinite(lower), np.isfinite(upper)
        z_ways = np.array(
            [at_lower | (floor & ~(ceiling | at_upper)), at_upper | (ceiling & ~(floor | at_lower))]
        )
        curved = (
            np.concatenate(
                [stage.diagonals()[0] + stage.diagonals()[1].magnitude() for stage in (first, group)]
            )
            > 0
        )
        tight = np.flatnonzero((np.abs(z) < NEAR) & ~curved & ~fixed & ~z_ways.all(axis=0))
        M = sp.hstack([A.T[tight], sp.eye_array(len(tight), format="csc")], format="csc")
        ways = np.hstack([np.ones((2, len(b)), bool), z_ways[:, tight]])
        multipliers = _multipliers(M, np.pad(b, (0, len(tight))), ways, budget, settings.probe)
        multipliers = np.minimum(multipliers, (below + above)[tight])
        y = np.append(answer.point[0].y, own.y / sizes.weight[one]) * row / scaled.first.objective
        terms = (np.abs(c) + np.abs(z) + abs(A).T @ np.abs(y))[tight]
    # The worst residual could have stood anywhere along a chain.
    errors = max(worst[0][0], worst[place.stage][place.scenario]) * (1 + terms) + ROUNDING * terms
    value = answer.residuals.value
    allowed = max(settings.allowed_error(value), LEAST_ERROR * (1 + abs(value)))
    return bool(((multipliers - ORDINARY) * errors * scaled.first.objective > allowed).any())


def _multipliers(M: sp.sparray, cost: Floats, ways: Mask, budget: Budget, probe: str) -> Floats:
    """The multipliers' sizes at the cheapest d with M d = b. `ways` says which entries may rise, and which fall."""
    import highspy

    m, n = M.shape
    if not m:
        return np.zeros(0)
    rng = np.random.default_rng(0)
    b = rng.uniform(-0.5, 0.5, m) - M @ ((1.0 * ways[0] - ways[1]) * rng.uniform(1, 2, n))
    cost = rng.uniform(0.5, 1.5, n) + np.abs(cost)  # equal costs would make the simplex method stall
    allowed = np.append(ways, np.ones(2 * m, bool))
    M, elastic = sp.csc_array(M), sp.eye_array(m, format="csc")
    A = sp.hstack([M, -M, elastic, -elastic], format="csc")[:, allowed]
    highs, count = quiet_highs(presolve="off", simplex_iteration_limit=PIVOTS), A.shape[1]
    highs.addRows(m, b, b, 0, np.zeros(m, np.int32), np.zeros(0, np.int32), np.zeros(0))
    zeros = np.zeros(count)
    highs.addCols(count, zeros, zeros, zeros + np.inf, A.nnz, A.indptr, A.indices, A.data)
    sizes = np.zeros(m)
    for penalty in PENALTIES:
        prices = np.concatenate([cost, cost, np.full(2 * m, penalty)])[allowed]
        highs.changeColsCost(count, np.arange(count, dtype=np.int32), prices)
        for _ in range(1 + 20 * m // PIVOTS):
            budget.spend(costs.PROBE_PIVOT * min(m, PIVOTS) * (M.nnz + n), asked=probe == "all")
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
                break
        y = np.array(highs.getSolution().row_dual)
        if len(y) != m or not np.isfinite(y).all():
            break
        sizes = np.maximum(sizes, np.minimum(np.abs(y), _reach(np.append(y, y @ M))))
        if sizes.max() < penalty / GAP:
            break
    return sizes


def _reach(values: Floats) -> float:
    """How far these sizes climb without a gap."""
    sizes = np.sort(np.append(np.maximum(np.abs(values), ORDINARY / GAP), ORDINARY / GAP))
    gaps = np.flatnonzero(sizes[1:] > GAP * sizes[:-1])
    return float(sizes[gaps[0] if len(gaps) else -1])
