"""What uncertainty costs: EVPI, VSS, the price of a plan, and the spread of cost over the scenarios."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from dba_cli.analysis.derived import expected_value, wait_and_see, with_plan
from dba_cli.formats.problem import Problem
from dba_cli.formats.solution import scenario_costs
from dba_cli.formats.varying import Floats
from dba_cli.solver.result import Blame, Result, Status

Solve = Callable[[Problem], Result]
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
BINS = 10


def spread(problem: Problem, result: Result) -> dict[str, Any]:
    """The distribution of the objective over the scenarios that can happen."""
    weights = np.concatenate([group.probability for group in problem.groups])
    costs, weights = scenario_costs(problem, result.point)[weights > 0], weights[weights > 0] / weights.sum()
    mean, low, high = float(weights @ costs), float(costs.min()), float(costs.max())
    order = np.argsort(costs)
    at = np.searchsorted(np.cumsum(weights[order]), np.array(QUANTILES) - 1e-12)
    flat = high - low <= 1e-7 * (1 + abs(mean))
    shares, edges = ([1.0], [low, high]) if flat else np.histogram(costs, BINS, weights=weights)
    return {
        "mean": mean,
        "deviation": float(np.sqrt(weights @ (costs - mean) ** 2)),
        "min": low,
        "max": high,
        "quantiles": dict(zip(map(str, QUANTILES), costs[order][at].tolist())),
        "histogram": {"edges": list(map(float, edges)), "probabilities": list(map(float, shares))},
    }


def _blame(result: Result) -> list[dict[str, Any]]:
    return [asdict(blame) for blame in result.certificate.blame] if result.certificate else []


def _optimum(result: Result) -> float | None:
    return result.objective if result.status is Status.OPTIMAL else None


def evaluate(problem: Problem, x: Floats, broken: list[Blame], solve: Solve, sampled: bool) -> dict[str, Any]:
    """The expected objective if the first stage is x, unless x breaks some of its rows or bounds."""
    report = {
        "instance": problem.name,
        "status": Status.INFEASIBLE,
        "objective": None,
        "standard_error": None,
    }
    report |= {"scenarios": problem.scenarios, "spread": None, "warnings": list(problem.warnings)}  # type: ignore[dict-item]
    if broken:
        return {**report, "blame": [asdict(blame) for blame in broken[:10]]}
    remaining = with_plan(problem, x)
    result = solve(remaining)
    found: dict[str, Any] = {"status": result.status, "objective": _optimum(result), "blame": _blame(result)}
    if result.status is Status.OPTIMAL:
        found["spread"] = spread(remaining, result)
        if sampled and problem.scenarios > 1:
            found["standard_error"] = found["spread"]["deviation"] / (problem.scenarios - 1) ** 0.5
    return report | found


def analyze(problem: Problem, solve: Solve) -> dict[str, Any]:
    mean_problem = expected_value(problem)
    recourse = solve(problem)
    report: dict[str, Any] = {"instance": problem.name, "status": recourse.status}
    report |= dict.fromkeys(("rp", "ws", "ev", "eev", "evpi", "vss", "spread"))
    report |= {
        "sense": "min" if problem.sense > 0 else "max",
        "scenarios": problem.scenarios,
        "first_stage": {},
    }
    report |= {
        "ev_first_stage": {},
        "blame": _blame(recourse),
        "notes": [],
        "warnings": list(problem.warnings),
    }
    if recourse.status is not Status.OPTIMAL:
        return report
    results = {"rp": recourse, "ws": solve(wait_and_see(problem)), "ev": solve(mean_problem)}
    if results["ev"].status is Status.OPTIMAL:
        results["eev"] = solve(with_plan(problem, results["ev"].point[0].x[0]))
        report["ev_first_stage"] = results["ev"].first_stage
    report |= {key: _optimum(result) for key, result in results.items()}
    report |= {"first_stage": recourse.first_stage, "spread": spread(problem, recourse)}
    # Both are gains, whichever the sense. Rounding alone can make them negative.
    for key, worse, better in (("evpi", "rp", "ws"), ("vss", "eev", "rp")):
        if report[worse] is not None and report[better] is not None:
            report[key] = max(problem.sense * (report[worse] - report[better]), 0.0)
    names = {"ws": "wait-and-see problem", "ev": "expected-value problem", "eev": "expected-value plan"}
    for key, result in results.items():
        if key == "eev" and result.status is Status.INFEASIBLE:
            report["notes"].append(
                "The expected-value plan is infeasible in some scenarios, so EEV and VSS are infinite."
            )
            report["blame"] = _blame(result)
        elif result.status is not Status.OPTIMAL:
            report["notes"].append(f"The {names[key]} ended as {result.status}.")
            if result.certificate is None:
                report["status"] = result.status
    return report
