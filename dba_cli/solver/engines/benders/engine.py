"""The L-shaped method as an engine: its log, its limits, its forecast, and the point that it reports."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from dba_cli.formats.problem import Point, StagePoint, zero_point
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.admm.engine import Descent
from dba_cli.solver.engines.benders.by_highs import NoRecourse
from dba_cli.solver.engines.benders.master import Multipliers
from dba_cli.solver.engines.benders.method import LShaped, NoOptimum, State
from dba_cli.solver.engines.benders.oracle import Oracle, Recourse, Stopped
from dba_cli.solver.engines.benders.pieces import ScenarioSet
from dba_cli.solver.engines.benders.recovery import whole_point
from dba_cli.solver.model import linear
from dba_cli.solver.model.cleaning import TOLERANCE_SHARE, VERTEX_NOISE, put_on_bounds
from dba_cli.solver.model.kkt import CONE_WEIGHT
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Grade, Monitor
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.result import Start

GAP_SHARE = 0.5  # of the tolerance
ATTEMPTS = 4  # points that fail the tests, before it gives up
THREADS = 2  # assumed by the forecast, which must not depend on the machine
LEAST_PASSES, TELLING_PASSES = 5, 8
TRUST = 0.2  # the rate counts once this share of the rival's work has been spent


class Outrun(Exception):
    """Another engine should be quicker."""


@dataclass
class Benders:
    guess: Callable[[], Floats] | None = None  # a first plan
    rival_is_quicker: Callable[[float], bool] = lambda work: False  # than this much work
    method: LShaped | None = None

    def obstacle(self, model: Model) -> str | None:
        if model.nonsmooth or any(stage.has_theta for stage in model.problem.stages):
            return f"the L-shaped method is for LPs, but {model.nonsmooth or 'the objective is quadratic'}"
        return None

    def run(self, model: Model, start: Start | None, target: Target, monitor: Monitor) -> Iterator[Outcome]:
        def judge(oracle: Oracle, found: Multipliers) -> bool:
            point, harmless = whole_point(oracle, found), min(model.settings.tol, target.limits[0])
            # Cleaning it later would take a second measurement.
            put_on_bounds(model, point, min(VERTEX_NOISE, TOLERANCE_SHARE * harmless))
            ended = monitor.judge_point(point, target, found=linear.evaluate(model, point))
            if not ended and monitor.grade is Grade.PASSES and self.guess:
                raise Outrun  # only a smaller residual is wanted, and more cuts would not bring that
            return ended

        outcome = self.search(model, start, monitor, judge)
        if outcome is Outcome.STALLED and not self.guess:  # in a default solve, the next engines will ask
            yield outcome
        yield Outcome.HAND_OVER if outcome is Outcome.STALLED else outcome

    def search(
        self,
        model: Model,
        start: Start | None,
        monitor: Monitor,
        judge: Callable[[Oracle, Multipliers], bool],
    ) -> Outcome:
        """Until `judge` accepts an optimum."""
        log, gap, attempts = monitor.log, GAP_SHARE * model.settings.gap_tolerance, ATTEMPTS
        plan = (
            start.point[0].x[0] if start else self.guess() if self.guess else np.zeros(model.problem.first.n)
        )
        recourse, spent, descent = Recourse(model, log.cut_short), 0.0, Descent()

        def work_left(state: State, last: float) -> float:
            """On a sample, by the passes that it took; on all scenarios, by the rate at which the gap closes."""
            if not state.whole:
                return max(LEAST_PASSES, state.iterations / 2) * state.pass_work / THREADS
            if state.model < state.upper < np.inf:
                allowed = gap * (1 + abs(model.problem.objective(state.upper)))
                descent.note(state.iterations, (state.upper - state.model) / allowed)
            if len(descent.history) < TELLING_PASSES:
                return 0.0
            return min(descent.iterations_left() * last, spent / TRUST)

        def report(state: State) -> None:
            nonlocal spent
            work = recourse.work / THREADS + method.master.work
            log.tick((work - spent) / max(model.entries, 1))
            log.note_bounds(*map(model.problem.objective, (state.upper, state.model)))
            monitor.offer(lambda: point_at(model, state.plan))
            if monitor.at_limit():
                raise Stopped
            last, spent = work - spent, work
            if self.rival_is_quicker(max(spent, work_left(state, last))):
                raise Outrun

        monitor.offer(lambda: point_at(model, plan))
        method = self.method = LShaped(recourse, plan, start is not None, report)
        try:
            if not log.phases:
                log.begin("benders-sample" if any(method.sample_sizes()) else "benders")
            if monitor.at_limit():
                raise Stopped
            for size in () if start else method.sample_sizes():
                log.begin("benders-sample")
                method.approach(size, gap)
            log.begin("benders")
            for oracle, found in method.optima(gap):
                if _complementary(model, found.first):
                    if judge(oracle, found):
                        break
                    if not (attempts := attempts - 1):
                        raise NoOptimum
        except Stopped:
            monitor.at_limit()
        except Outrun:
            return Outcome.HAND_OVER
        except (NoOptimum, NoRecourse):
            return Outcome.STALLED
        finally:
            settled = int(model.comm.total(sum(worker.by_highs for worker in recourse.workers)))
            log.credit("HiGHS", "the master problems" + f" and {settled:,} scenario LPs" * bool(settled))
        return Outcome.FINISHED


def _complementary(model: Model, first: StagePoint) -> bool:
    """The one test that a small gap does not imply. It needs no pass over the scenarios."""
    stage, x, z = model.problem.first, first.x[0], first.z[0]
    missed = np.linalg.norm(x - np.clip(x - z, stage.lower.base, stage.upper.base))
    return bool(CONE_WEIGHT * missed <= model.settings.tol * (1 + np.linalg.norm(x) + np.linalg.norm(z)))


def point_at(model: Model, plan: Floats) -> Point:
    """A plan with its best recourse, for a checkpoint or a run that is cut short. Any thread may ask for it."""
    point, alone = zero_point(model.problem), copy(model)
    point[0], alone.team = replace(point[0], x=plan[None].copy()), Team(1)
    with suppress(NoRecourse):
        oracle = Oracle(Recourse(alone), ScenarioSet.of(model.problem.groups), 1)
        return whole_point(oracle, Multipliers(point[0], [], []))
    return point
