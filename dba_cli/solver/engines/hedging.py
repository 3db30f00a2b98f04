"""Progressive hedging (Rockafellar and Wets), the paper's baseline. SCS solves the scenario subproblems."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import scs

from dba_cli.formats.extensive import ConicForm, extensive_form
from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.costs import PASS, SCS_PASSES
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.admm.sweep import ADMM_STEP
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Start

FIRST_LOOK = 100  # iterations before progress is first compared, to notice a problem without an optimum
BALANCE_EVERY = 20
IMBALANCE = 5.0  # ρ doubles or halves when one side's error is this many times the other's


class Subproblem:
    """One scenario with its own copy of the first stage, scaled by the scenario's weight."""

    def __init__(self, first: Stage, block: Stage, share: float, weight: float, tolerance: float) -> None:
        first = replace(first, probability=np.array([share]), ridge=first.ridge and first.ridge.times(share))
        block = replace(
            block, probability=block.probability / weight, ridge=block.ridge and block.ridge.times(1 / weight)
        )
        self.conic = ConicForm(extensive_form(Problem(first, (block,))))
        self.n0, self.m0, self.n, self.weight, self.tolerance = first.n, first.m, block.n, weight, tolerance
        self.last: dict[str, Floats] = {}

    def set_penalty(self, rho: Floats) -> None:
        form = self.conic.form
        Q = form.Q + sp.diags_array(np.append(rho, np.zeros(len(form.c) - self.n0)))
        self.solver = scs.SCS(
            *self.conic.scs_arguments(Q, form.c),
            eps_abs=self.tolerance,
            eps_rel=self.tolerance,
            max_iters=20_000,
            verbose=False,
        )

    def solve(self, linear: Floats) -> list[Floats]:
        """x, y, z and v with `linear` added to the first stage's cost, starting from the last answer."""
        c = self.conic.form.c.copy()
        c[: self.n0] += linear
        self.solver.update(c=c)
        answer = self.solver.solve(warm_start=bool(self.last), **self.last)
        self.last = {key: answer[key] for key in "xys"}
        self.status = answer["info"]["status_val"]
        return [answer["x"], *(self.weight * part for part in self.conic.multipliers(answer["y"]))]


class ProgressiveHedging:
    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        monitor.log.begin("pha")
        monitor.log.credit("SCS", "the subproblems of the scenarios")
        return _hedge(monitor.model, monitor.measured_start(), monitor)


def _prices(scaled: Scaled, point: Point, total: float) -> Floats:
    """Find what each scenario pays for its copy of the first stage: its own Bᵢ*ȳᵢ against the mean."""
    own = np.vstack(
        [g.coupling.transposed.apply(part.y) for g, part in zip(scaled.problem.groups, point[1:])]
    )
    return np.asarray(
        own / np.concatenate(scaled.weights)[:, None] - scaled.comm.sum(own.sum(axis=0)) / total
    )


def _hedge(model: Model, start: Start | None, monitor: Monitor) -> Iterator[Outcome]:
    problem, scaled, comm, log = model.problem, model.scaled, model.comm, monitor.log
    first, n0 = problem.first, problem.first.n
    total = comm.total(sum(weights.sum() for weights in scaled.weights))
    subproblems = [
        Subproblem(first, group.scenarios(slice(i, i + 1)), 1 / total, weight, model.settings.tol / 1e4)
        for group, weights in zip(problem.groups, scaled.weights)
        for i, weight in enumerate(weights)
    ]
    shares = np.array([sub.weight / total for sub in subproblems])
    mean, prices, sigma, rebalanced = np.zeros(n0), np.zeros((len(subproblems), n0)), 1.0, True
    if start:
        mean, prices, sigma = start.point[0].x[0], _prices(scaled, start.point, total), start.sigma
    rho = scaled.first.objective / scaled.first.column**2 / total / sigma  # σ weighs x as in the sweep
    next_look, earlier = FIRST_LOOK, np.inf
    while True:
        answers = []
        for sub, price in zip(subproblems, prices):
            if rebalanced:
                sub.set_penalty(rho)
            answers.append(sub.solve(price - rho * mean))
            if sub.status == scs.SIGINT:  # SCS takes the signal for itself
                log.hooks.stop.set()
        copies = np.array([answer[0][:n0] for answer in answers]).reshape(len(answers), n0)
        mean = comm.sum(shares @ copies)
        prices += ADMM_STEP * rho * (copies - mean)

        log.tick(SCS_PASSES * PASS * model.entries)
        point = _assemble(scaled, mean, answers)
        residuals = model.confirm(point)
        if monitor.judge(residuals, lambda point=point: lambda: point, sigma) or monitor.at_limit():  # type: ignore[misc]
            yield Outcome.FINISHED
            return
        if comm.any(any(sub.status < 0 for sub in subproblems)):
            yield Outcome.DIVERGED
            return
        if log.iterations >= next_look:
            if monitor.error > earlier / 2:
                yield Outcome.STALLED
                log.begin("pha")
            next_look, earlier = 3 * log.iterations, monitor.error
        primal, dual = residuals.sides(model.settings)
        turn = log.iterations // BALANCE_EVERY
        # Ever rarer, so that the method keeps its convergence.
        due = log.iterations % BALANCE_EVERY == 0 and (turn < 16 or turn & (turn - 1) == 0)
        rebalanced = due and max(primal, dual) > IMBALANCE * min(primal, dual)
        if rebalanced:
            factor = 2.0 if primal > dual else 0.5
            rho, sigma = rho * factor, sigma / factor


def _assemble(scaled: Scaled, mean: Floats, answers: list[list[Floats]]) -> Point:
    """The scenarios' answers as a point of the whole problem: the first stage's multipliers add up."""
    first, point, start = scaled.problem.first, [], 0
    sizes = (first.n, first.m, first.n, first.n)
    y, z, v = (
        scaled.comm.sum(sum((a[k][: sizes[k]] for a in answers), np.zeros(sizes[k])))[None] for k in (1, 2, 3)
    )
    point.append(StagePoint(Projection(first)(mean[None]), y, z, v if first.term else None))
    for group in scaled.problem.groups:
        own = answers[start : start + group.count]
        x, y, z, v = (
            np.array([answer[k][offset : offset + size] for answer in own]).reshape(group.count, size)
            for k, (offset, size) in enumerate(zip(sizes, (group.n, group.m, group.n, group.n)))
        )
        point.append(StagePoint(Projection(group)(x), y, z, v if group.term else None))
        start += group.count
    return point
