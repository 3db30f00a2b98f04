"""The search for a certificate, for engines that have none of their own. The interior-point method finds it."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.editing import without_objective
from dba_cli.formats.problem import Problem
from dba_cli.formats.varying import Ints
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.monitor import Answer
from dba_cli.solver.plan import solve_derived
from dba_cli.solver.result import Finding, Status


def _solved(model: Model, problem: Problem, log: Log) -> Answer:
    log.begin("diagnosis")
    log.note_phase()
    return solve_derived(model.derive(problem, model.settings.tol), log, highs=True)


def diagnose(model: Model, log: Log, suspects: list[Ints]) -> Finding | None:
    """Of generated scenarios, only the `suspects` are looked at. If they are infeasible together, so are all."""
    if not model.source.generated:
        answer = _solved(model, model.problem, log)
        return Finding(answer.status, answer.certificate) if answer.certificate else None
    numbers = np.unique(np.concatenate([[model.source.spans[0].start], *suspects]))
    answer = _solved(model, _without_costs(model.source.subset([numbers]).problem), log)
    known = np.concatenate(model.comm.everyone(numbers)) + 1
    if not (proof := answer.certificate):
        return None
    blame = [replace(own, scenario=own.scenario and int(known[own.scenario - 1])) for own in proof.blame]
    return Finding(answer.status, replace(proof, blame=blame))


def with_feasibility_settled(model: Model, log: Log, answer: Answer) -> Answer:
    """A ray makes a problem unbounded only if there is a feasible point to start from."""
    found = _solved(model, _without_costs(model.problem), log)
    return (
        answer
        if found.status is Status.OPTIMAL
        else answer._replace(status=found.status, certificate=found.certificate)
    )


def _without_costs(problem: Problem) -> Problem:
    first, *groups = map(without_objective, problem.stages)
    return replace(problem, first=first, groups=tuple(groups))
