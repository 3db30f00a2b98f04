"""When a default solve tries the L-shaped method, and the sweeps on a sample that give it its first plan."""

from dataclasses import replace

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.admm.engine import Admm
from dba_cli.solver.engines.benders.pieces import sample
from dba_cli.solver.linsys.choice import Choice, choose
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor

LEAST_SCENARIOS = 48
SAMPLE, SWEEPS = 16, 60
# In about nanoseconds, for the sweep and the interior-point method together:
RIVAL_OVERHEAD, RIVAL_WORK = 5e7, 300.0  # the second for each entry


def scenario_count(model: Model) -> int:
    return model.problem.stream.count if model.problem.stream else model.scaled.scenarios


def rival_work(model: Model) -> float:
    """A rough and low estimate, which needs no look at the pattern of a factor."""
    entries = model.comm.total(model.entries) * scenario_count(model) / model.scaled.scenarios
    return RIVAL_OVERHEAD + RIVAL_WORK * entries


def promising(model: Model) -> bool:
    """Many scenarios of one pattern, whose first basis is cheap, and a master that is not the larger task."""
    problem, linking = model.problem, len(model.scaled.linking)
    if not model.settings.may_decompose or len(problem.groups) > 1 or problem.facilities:
        return False
    if problem.stream and not problem.stream.fits:
        return True
    master = 30 * (linking + problem.first.m) * (len(problem.first.matrix.rows) + 100 * linking)
    return scenario_count(model) >= LEAST_SCENARIOS and problem.groups[0].m ** 3 / 2 + master <= rival_work(
        model
    )


class Opening:
    def __init__(self, model: Model) -> None:
        problem, comm = model.problem, model.comm
        few = replace(problem, groups=tuple(sample(problem, SAMPLE, comm)[0]), stream=None)
        self.model = Model(
            few, replace(model.settings, presolve="off"), comm, model.team, model.scaled.factors
        )
        name, reason = choose(self.model)
        self.choice = Choice(name, f"on a sample of {self.model.scaled.scenarios} scenarios, {reason}")

    def plan(self, log: Log) -> Floats:
        log.begin("admm")
        with log.inner(self.model.settings) as inner:
            monitor, sweep = (
                Monitor(Presolved(self.model), inner),
                Admm(self.choice.name, lambda f: f.sweeps >= SWEEPS),
            )
            outcome = next(sweep.run(self.model, None, Target.plain(self.model), monitor))
        log.note(monitor.residuals(), inner.trace[-1].sigma)
        return monitor.point()[0].x[0] * (outcome is not Outcome.DIVERGED)
