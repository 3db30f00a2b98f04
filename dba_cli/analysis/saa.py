"""Statistical bounds by sample average approximation (Mak, Morton and Wood)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from dba_cli.analysis.derived import with_plan
from dba_cli.analysis.uncertainty import Solve, pass_on_warnings
from dba_cli.formats.problem import Problem
from dba_cli.result import Result
from dba_cli.solver.result import Status

Draw = Callable[[int, int], Problem]  # size, seed


class _Unsolved(Exception):
    pass


def _interval(values: list[float], level: float) -> dict[str, float]:
    """The mean, and Student's bounds that each hold with this probability."""
    mean, error = float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))
    half = float(stdtrit(len(values) - 1, level)) * error
    return {"estimate": mean, "standard_error": error, "low": mean - half, "high": mean + half}


def estimate_bounds(
    draw: Draw, solve: Solve, size: int, replications: int, evaluation_size: int, confidence: float, seed: int
) -> dict[str, Any]:
    """One sample picks the plan. Independent ones bound the optimum from both sides, and the plan's gap."""
    seeds = iter(np.random.SeedSequence(seed).generate_state(1 + 2 * replications, np.uint64).tolist())
    problem = draw(size, next(seeds))
    report: dict[str, Any] = {"instance": problem.name, "status": Status.OPTIMAL, "sample": size}
    report |= {"replications": replications, "evaluation_sample": evaluation_size, "confidence": confidence}
    report |= dict.fromkeys(("lower_bound", "upper_bound", "interval", "gap"))
    report |= {"first_stage": {}, "optima": [], "notes": [], "warnings": list(problem.warnings)}

    def solved(sampled: Problem, what: str) -> Result:
        result = solve(sampled)
        pass_on_warnings(report, result, what.lower())
        if result.status is not Status.OPTIMAL:
            report["status"] = result.status
            raise _Unsolved(f"{what} ended as {result.status}.")
        return result

    def value(sampled: Problem, what: str) -> float:
        return float(solved(sampled, what).objective or 0.0)

    optima, gaps, prices = report["optima"], [], []
    try:
        candidate = solved(problem, "The first sample")
        report["first_stage"], plan = candidate.first_stage, candidate.point[0].x[0]
        sample_seeds = [next(seeds) for _ in range(replications)]
        optima += [value(draw(size, own), "A sample") for own in sample_seeds]
        best, priced = ("lower_bound", "upper_bound")[:: problem.sense]
        report[best] = _interval(optima, (1 + confidence) / 2)
        for own, optimum in zip(sample_seeds, optima):
            # On the same sample as the optimum, which removes most of the gap's variance.
            gaps.append(
                max(
                    problem.sense * (value(with_plan(draw(size, own), plan), "Pricing the plan") - optimum),
                    0.0,
                )
            )
            prices.append(value(with_plan(draw(evaluation_size, next(seeds)), plan), "Pricing the plan"))
    except _Unsolved as reason:
        report["notes"].append(str(reason))
        return report
    report[priced] = _interval(prices, (1 + confidence) / 2)
    report["interval"] = sorted([report["lower_bound"]["low"], report["upper_bound"]["high"]])
    report["gap"] = _interval(gaps, confidence) | {"low": 0.0}
    return report
