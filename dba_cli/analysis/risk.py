"""A plan's risk, and the frontier of mean against risk."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dba_cli.analysis.derived import with_plan
from dba_cli.formats.cvar import mean_cvar
from dba_cli.formats.problem import Problem, Risk
from dba_cli.formats.solution import outcomes_of, probabilities_of, without_risk
from dba_cli.formats.varying import Floats
from dba_cli.result import Result
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.result import Start, Status

CARELESS = 0.9  # past this weight, the model hardly cares how a good scenario is run
FRONTIER = [k / 10 for k in range(11)]  # weights


def measures(outcomes: Floats, probability: Floats, alpha: float, sense: int) -> dict[str, float]:
    """Of the objective's values. VaR is the best of them that is met or beaten with probability alpha."""
    likely = probability > 0
    costs, weights = sense * outcomes[likely], probability[likely] / probability.sum()
    order = np.argsort(costs)
    var = costs[order[np.searchsorted(np.cumsum(weights[order])[:-1], alpha - 1e-12)]]
    cvar = var + weights @ np.maximum(costs - var, 0.0) / (1 - alpha)
    return {"alpha": alpha} | {
        key: sense * float(v) for key, v in (("mean", weights @ costs), ("var", var), ("cvar", cvar))
    }


def risk_of_answer(
    risk: Risk, result: Result, solve: Callable[[Problem], Result], comm: Communicator
) -> dict[str, float]:
    plain, point = without_risk(replace(risk.plain, risk=risk), result.point)
    if risk.weight > CARELESS and plain.periods == 2 and result.status is Status.OPTIMAL:
        again = solve(with_plan(plain, point[0].x[0]))
        point[1:] = again.point[1:] if again.status is Status.OPTIMAL else point[1:]
    own = outcomes_of(plain, point), probabilities_of(plain)
    outcomes, probability = map(np.concatenate, zip(*comm.everyone(own)))
    return measures(outcomes, probability, risk.alpha, plain.sense)


def frontier(
    problem: Problem, alpha: float, neutral: Result, solve: Callable[..., Result]
) -> tuple[list[dict[str, Any]], list[Result]]:
    """The best plans from no weight on the risk to all of it. Each solve starts from the one before."""
    outcomes, probability = outcomes_of(problem, neutral.point), probabilities_of(problem)
    results = [replace(neutral, risk=measures(outcomes, probability, alpha, problem.sense))]
    for weight in FRONTIER[1:]:
        start = Start(results[-1].point, results[-1].sigma) if len(results) > 1 else None
        results.append(solve(mean_cvar(problem, alpha, weight), start))
        if results[-1].status is not Status.OPTIMAL:
            break
    return [
        {"weight": weight, **result.risk, "first_stage": result.first_stage}
        for weight, result in zip(FRONTIER, results)
        if result.risk and result.status is Status.OPTIMAL
    ], results
