"""Problems derived from a stochastic program. Each is again a DBA problem, so all scenarios are solved at once."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import first_stage
from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.plan import TabledPlan
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.solution import stage_costs
from dba_cli.formats.tabular import TOTAL
from dba_cli.formats.terms import nearest_in_domain
from dba_cli.formats.varying import Floats, Varying, VaryingMatrix
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.result import Blame

PLAN_TOLERANCE = 1e-4  # relative to each row's terms: room for a plan that was solved to 1e-5, or rounded


def _uncoupled(group: Stage) -> VaryingMatrix:
    return VaryingMatrix.shared(sp.csr_array((group.m, 0)), group.count)


def _single_group(problem: Problem) -> Stage:
    problem.origin.require_probabilities("analyze")
    if (
        problem.periods > 2
        or len(problem.groups) > 1
        or problem.facilities
        or any(s.term for s in problem.stages)
    ):
        raise InputError(
            "this needs a two-stage stochastic problem whose scenarios share their rows and columns"
        )
    return problem.groups[0]


def expected_value(problem: Problem) -> Problem:
    """One scenario, with every random number at its mean."""
    group = _single_group(problem)
    total = group.probability.sum()
    likely = np.flatnonzero(group.probability)

    def mean(vector: Varying) -> Varying:
        return replace(vector, values=(group.probability[likely] @ vector.values[likely] / total)[None])

    single = replace(
        group,
        matrix=replace(group.matrix, data=mean(group.matrix.data)),
        coupling=replace(group.coupling, data=mean(group.coupling.data)),
        rhs=mean(group.rhs),
        cost=mean(group.cost),
        lower=mean(group.lower),
        upper=mean(group.upper),
        probability=np.array([total]),
        ridge=group.ridge and Varying.shared(group.ridge.dense().sum(axis=0), 1),
    )
    if Q := group.own_quadratic:
        single = single.with_curvature(replace(Q, data=mean(Q.data).repeat(1)))
    return replace(problem, groups=(single,))


def wait_and_see(problem: Problem) -> Problem:
    """Each scenario gets a first stage of its own."""
    first, group = problem.first, _single_group(problem)
    count, total = group.count, group.probability.sum()
    A = replace(first.matrix, data=first.matrix.data.repeat(count))
    parts = [(0, 0, A), (first.m, 0, group.coupling), (first.m, first.n, group.matrix)]
    Qs = [] if first.quadratic is None else [(0, 0, VaryingMatrix.shared(first.quadratic / total, count))]
    Qs += [(first.n, first.n, group.curvature)] if group.curvature else []
    first_ridge = Varying.from_rows(np.outer(group.probability / total, first.diagonals()[1].base))
    merged = replace(
        group,
        matrix=VaryingMatrix.assemble((first.m + group.m, first.n + group.n), parts),
        rhs=Varying.join([first.rhs.repeat(count), group.rhs]),
        cost=Varying.join([first.cost.times(1 / total).repeat(count), group.cost]),
        lower=Varying.join([first.lower.repeat(count), group.lower]),
        upper=Varying.join([first.upper.repeat(count), group.upper]),
        cones=(*first.cones, *(replace(cone, start=cone.start + first.n) for cone in group.cones)),
        ridge=Varying.join([first_ridge, group.diagonals()[1]]) if first.ridge or group.ridge else None,
        slacks=np.concatenate([first.slacks, group.slacks + first.n]),
        integers=np.concatenate([first.integers, group.integers + first.n]),
        row_names=(*map(first.row_name, range(first.m)), *group.row_names),
        column_names=(),
    ).with_curvature(VaryingMatrix.assemble((first.n + group.n,) * 2, Qs) if Qs else None)
    return replace(problem, first=first_stage([]), groups=(replace(merged, coupling=_uncoupled(merged)),))


def with_plan(problem: Problem, x: Floats) -> Problem:
    """The recourse problems that remain once the first stage is x."""
    groups = []
    for group in problem.groups:
        B = group.coupling
        varying = np.union1d(group.rhs.index, B.rows[B.data.index])
        values = [
            (chunk.rhs.dense() - chunk.coupling.apply(x[None]))[:, varying] for _, chunk in group.chunks()
        ]
        rhs = Varying(
            group.rhs.base - B.common @ x, varying, np.vstack([np.zeros((0, len(varying))), *values])
        )
        groups.append(replace(group, rhs=rhs, coupling=_uncoupled(group)))
    constant = problem.objective(float(stage_costs(problem.first, x[None])[0]))
    return replace(problem, first=first_stage([]), groups=tuple(groups), constant=constant, facilities=None)


def complete_plan(problem: Problem, plan: dict[str, float]) -> tuple[Floats, list[Blame]]:
    """All first-stage columns from the named ones, and the rows and bounds that the plan breaks."""
    problem.origin.require_probabilities("evaluate")
    first = problem.first
    names = first.column_names
    if first.n and not names:
        raise InputError("the DNN relaxation has no plan to price", remedy="Use --relaxation lp.")
    known = set(names)
    for name in plan:
        if name not in known and not TOTAL.fullmatch(name):
            line = plan.lines[name] if isinstance(plan, TabledPlan) else None
            raise InputError(f"{name!r} is no first-stage column", line=line, remedy=suggestion(name, names))
    if missing := [name for name in names if name not in plan]:
        raise InputError(f"{missing[0]!r} has no value", remedy="Give all first-stage columns, zeros too.")
    A, b = first.matrix.common, first.rhs.base
    given = np.append([plan[name] for name in names], np.zeros(first.n - len(names)))
    extra = A[:, len(names) :].tocoo()  # slacks and cone copies: one entry each
    given[len(names) + extra.col] = (b - A @ given)[extra.row] / extra.data
    x = Projection(first)(given[None])[0]
    if first.term:
        x = nearest_in_domain(first.term, x[None])[0]
    moved, left = np.abs(x - given)[: len(names)], np.abs(A @ x - b)
    broken = [
        Blame(None, f"bounds of {names[j]}", float(moved[j]))
        for j in np.flatnonzero(moved > PLAN_TOLERANCE * (1 + np.abs(x[: len(names)])))
    ]
    if problem.is_integer:
        off = np.abs(x - x.round())
        broken += [
            Blame(None, f"integrality of {names[j]}", float(off[j]))
            for j in first.integers
            if off[j] > PLAN_TOLERANCE
        ]
        x[first.integers] = x[first.integers].round()
    rows = np.flatnonzero(left > PLAN_TOLERANCE * (1 + np.abs(b) + abs(A) @ np.abs(x)))
    broken += [Blame(None, first.row_name(int(i)), float(left[i])) for i in rows]
    return x, sorted(broken, key=lambda blame: -blame.amount)
