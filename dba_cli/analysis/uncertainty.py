"""What uncertainty costs: EVPI, VSS, the price of a plan, and the spread of cost over the scenarios."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.analysis.derived import expected_value, wait_and_see, with_plan
from dba_cli.analysis.risk import frontier, measures
from dba_cli.formats.editing import add_columns, widen_coupling, without_objective
from dba_cli.formats.errors import InputError
from dba_cli.formats.origin import DBA_FORM
from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.solution import outcomes_of, probabilities_of
from dba_cli.formats.varying import Floats
from dba_cli.result import Result
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.result import Blame, Status

Solve = Callable[..., Result]  # a problem, and perhaps a start
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
BINS = 10
FIRST_STAGE_PRICE = 10.0  # so that a violation is charged to the scenarios that cause it
MISSED = 1e-6  # of a row's typical size; a scenario that misses its rows by less is served
VSS_OF_A_TREE = (
    "EEV and VSS fix only the first stage at the plan for the mean data. Later stages still adapt."
)
MEANINGS = {
    "rp": "the best plan under uncertainty",
    "ws": "if each scenario were known in advance",
    "ev": "if all data were at its mean",
    "eev": "the plan for the mean data, under uncertainty",
    "evpi": "what perfect information would gain",
    "vss": "what modelling the uncertainty gains",
}


def quantiles(values: Floats, weights: Floats) -> list[float]:
    order = np.argsort(values)
    at = np.searchsorted(np.cumsum(weights[order])[:-1] / weights.sum(), np.array(QUANTILES) - 1e-12)
    return list(values[order][at].tolist())


def spread(problem: Problem, point: Point) -> dict[str, Any]:
    """The distribution of the objective over the scenarios that can happen."""
    weights = probabilities_of(problem)
    costs, weights = outcomes_of(problem, point)[weights > 0], weights[weights > 0] / weights.sum()
    mean, low, high = float(weights @ costs), float(costs.min()), float(costs.max())
    flat = high - low <= 1e-7 * (1 + abs(mean))
    shares, edges = ([1.0], [low, high]) if flat else np.histogram(costs, BINS, weights=weights)
    return {
        "mean": mean,
        "deviation": float(np.sqrt(weights @ (costs - mean) ** 2)),
        "min": low,
        "max": high,
        "quantiles": dict(zip(map(str, QUANTILES), quantiles(costs, weights))),
        "histogram": {"edges": list(map(float, edges)), "probabilities": list(map(float, shares))},
    }


def _blame(result: Result) -> list[dict[str, Any]]:
    return [asdict(blame) for blame in result.certificate.blame] if result.certificate else []


def pass_on_warnings(report: dict[str, Any], result: Result, what: str = "") -> None:
    """The solver's, with the solve that raised them. The reader's are in the report already."""
    own = (f"{what}: {text}" if what else text for text in result.warnings if text not in report["warnings"])
    report["warnings"] = list(dict.fromkeys([*report["warnings"], *own]))


def _optimum(result: Result) -> float | None:
    return result.objective if result.status is Status.OPTIMAL else None


def standard_error(values: Floats, weights: Floats) -> float | None:
    """Of the weighted mean, if the scenarios are taken as a sample."""
    shares, count = weights / weights.sum(), np.count_nonzero(weights)
    return (
        float(np.linalg.norm(shares * (values - shares @ values)) * (count / (count - 1)) ** 0.5)
        if count > 1
        else None
    )


def _elastic(scaled: Scaled) -> Problem:
    """Make the problem that minimises the violation of the rows, each in its typical size."""
    stages = []
    for number, (stage, sizes) in enumerate(zip(scaled.problem.stages, scaled.sizes)):
        probability = np.full(stage.count, 1 / scaled.scenarios) if number else stage.probability
        bare = replace(without_objective(stage), probability=probability)
        unit = sp.diags_array(sizes.row)
        price = scaled.scenarios * (1.0 if number else FIRST_STAGE_PRICE)
        stages.append(add_columns(bare, sp.hstack([unit, -unit]) if stage.m else sp.csr_array((0, 0)), price))
    return Problem(stages[0], tuple(widen_coupling(group, stages[0].n) for group in stages[1:]))


def _failing(remaining: Problem, solve: Solve) -> tuple[dict[str, Any] | None, Result | None]:
    """The scenarios that a plan cannot serve, and the solve of the others, given that one of those comes."""
    relaxed = solve(replace(_elastic(Scaled(remaining)), relaxed=remaining.relaxed))
    if relaxed.status is not Status.OPTIMAL:
        return None, None
    missed = [
        part.x[:, g.n :].max(axis=1, initial=0.0) for g, part in zip(remaining.groups, relaxed.point[1:])
    ]
    weights = np.concatenate([g.probability for g in remaining.groups])
    fails = np.concatenate(missed) > MISSED
    shares, rest, tree = weights / weights.sum(), None, tree_of(remaining)
    if not fails.any():
        return None, None
    if (served := shares[~fails].sum()) > 0:
        groups = [g.scenarios(np.flatnonzero(own <= MISSED)) for g, own in zip(remaining.groups, missed)]
        names = [
            f"subtree {k + 1}" if tree else remaining.scenario_name(k + 1) or f"scenario {k + 1}"
            for k in np.flatnonzero(~fails).tolist()
        ]
        kept = tuple(replace(g, probability=g.probability / served) for g in groups if g.count)
        rest = solve(replace(remaining, groups=kept, scenario_names=tuple(names), origin=DBA_FORM))
    if tree:  # A subtree that fails takes all its leaves with it.
        tops = np.unique(tree.ancestors[1], return_inverse=True)[1]
        fails, shares = fails[tops], tree.probabilities / tree.probabilities.sum()
    scenarios = [
        {"scenario": k + 1, "scenario_name": remaining.scenario_name(k + 1), "probability": float(shares[k])}
        for k in np.flatnonzero(fails).tolist()
    ]
    found = {"probability": float(shares[fails].sum()), "objective_of_the_rest": rest and _optimum(rest)}
    return found | {"scenarios": scenarios}, rest


def evaluate(
    problem: Problem, plans: list[tuple[Floats, list[Blame]]], solve: Solve, alpha: float | None
) -> tuple[dict[str, Any], Result | None]:
    """The expected objective of a plan, unless it breaks first-stage rows or bounds. A second is compared with it."""
    report: dict[str, Any] = {
        "instance": problem.name,
        "scenarios": len(probabilities_of(problem)),
        "warnings": list(problem.warnings),
        "first_stage": problem.decisions(plans[0][0]),
    }
    shown = None
    weights, outcomes = probabilities_of(problem), []
    priced: list[dict[str, Any]] = []
    for x, broken in plans:
        found: dict[str, Any] = {"status": Status.INFEASIBLE} | dict.fromkeys(
            ("objective", "standard_error", "spread", "risk", "failing")
        )
        priced.append(found | {"blame": [asdict(blame) for blame in broken[:10]]})
        if broken:
            continue
        result: Any = solve(remaining := with_plan(problem, x))
        pass_on_warnings(report, result)
        priced[-1] |= {"status": result.status, "objective": _optimum(result), "blame": _blame(result)}
        if result.status is Status.INFEASIBLE:
            priced[-1]["failing"], result = _failing(remaining, solve)
        elif result.status is Status.OPTIMAL:
            outcomes.append(own := outcomes_of(remaining, result.point))
            priced[-1] |= {
                "standard_error": standard_error(own, weights) if problem.sampled else None,
                "spread": spread(remaining, result.point),
                "risk": None if alpha is None else measures(own, weights, alpha, problem.sense),
            }
        shown = result if len(priced) == 1 else shown
    report |= priced[0] | {"against": priced[1] if len(plans) > 1 else None, "difference": None}
    if len(outcomes) == 2:
        estimate = priced[0]["objective"] - priced[1]["objective"]
        error = standard_error(outcomes[0] - outcomes[1], weights)
        report["difference"] = {"estimate": estimate, "standard_error": error}
    return report, shown


def analyze(problem: Problem, solve: Solve, alpha: float | None = None) -> tuple[dict[str, Any], Result]:
    paths, tree = problem, tree_of(problem)
    if tree:
        if not tree.paths:
            raise InputError("analyze cannot add --quad to a tree")
        paths = replace(tree.paths(), relaxed=problem.relaxed)
    mean_problem = expected_value(paths)
    recourse = solve(problem)
    report: dict[str, Any] = {"instance": problem.name, "status": recourse.status}
    report |= dict.fromkeys(("rp", "ws", "ev", "eev", "evpi", "vss", "spread", "frontier"))
    report |= {
        "sense": "min" if problem.sense > 0 else "max",
        "scenarios": len(probabilities_of(problem)),
        "first_stage": {},
    }
    report |= {
        "ev_first_stage": {},
        "blame": _blame(recourse),
        "conflicts": recourse.conflicts,
        "notes": [VSS_OF_A_TREE] if tree else [],
        "warnings": list(problem.warnings),
    }
    pass_on_warnings(report, recourse)
    if recourse.status is not Status.OPTIMAL:
        return report, recourse
    results = {"rp": recourse, "ws": solve(wait_and_see(paths)), "ev": solve(mean_problem)}
    if results["ev"].status is Status.OPTIMAL:
        results["eev"] = solve(with_plan(problem, results["ev"].point[0].x[0]))
        report["ev_first_stage"] = results["ev"].first_stage
    report |= {key: _optimum(result) for key, result in results.items()}
    report |= {"first_stage": recourse.first_stage, "spread": spread(problem, recourse.point)}
    # Both are gains, whichever the sense. Rounding alone can make them negative.
    for key, worse, better in (("evpi", "rp", "ws"), ("vss", "eev", "rp")):
        if report[worse] is not None and report[better] is not None:
            report[key] = max(problem.sense * (report[worse] - report[better]), 0.0)
    names = {"ws": "wait-and-see problem", "ev": "expected-value problem", "eev": "expected-value plan"}
    for key, result in results.items():
        pass_on_warnings(report, result, names.get(key, ""))
        if key == "eev" and result.status is Status.INFEASIBLE:
            report["notes"].append(
                "The expected-value plan is infeasible in some scenarios, so EEV and VSS are infinite."
            )
            report["blame"] = _blame(result)
        elif result.status is not Status.OPTIMAL:
            report["notes"].append(f"The {names[key]} ended as {result.status}.")
            if result.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
                report["status"] = result.status
    if alpha is not None and report["status"] is Status.OPTIMAL:
        report["frontier"], solved = frontier(problem, alpha, recourse, solve)
        for result in solved:
            pass_on_warnings(report, result, "frontier")
        if (status := solved[-1].status) is not Status.OPTIMAL:
            report["status"] = status
            report["notes"].append(f"The frontier is cut short, since a solve ended as {status}.")
    return report, recourse
