"""The L-shaped method as an engine: its log, its limits, its forecast, and the point that it reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dba_cli.formats.problem import Stage, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines import Descent, Outcome
from dba_cli.solver.engines.benders.method import Iteration, LShaped, NoOptimum
from dba_cli.solver.log import Log
from dba_cli.solver.model.cleaning import VERTEX_NOISE, put_on_bounds
from dba_cli.solver.model.kkt import data_totals
from dba_cli.solver.model.lines import Gauge, Measured
from dba_cli.solver.model.scaling import LEAST_WEIGHT
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.recourse.by_highs import NoRecourse
from dba_cli.solver.recourse.cuts import Multipliers
from dba_cli.solver.recourse.oracle import Oracle, point_at
from dba_cli.solver.recourse.pieces import Piece
from dba_cli.solver.recourse.workers import Recourse, Stopped

SAMPLE_GAP = 5e-5  # A sample only has to bring the plan near.
ATTEMPTS = 6  # points that fail the tests, before it gives up
THREADS = 2  # assumed by the forecast, which must not depend on the machine
LEAST_PASSES = 5  # that all scenarios are expected to need after a sample
TELLING_PASSES = 8  # after which the rate of the gap says something
SUNK_SHARE = 1 / 3
TRUST = 0.2  # that rate can make the work left at most the work so far over this


class Outrun(Exception):
    """Another engine should be quicker."""


@dataclass(frozen=True)
class Benders:
    opening: Callable[[Log], Floats] | None = None  # gives a first plan, if the solve has other engines too
    rival_is_quicker: Callable[[float], bool] = lambda work: False  # than this much work

    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        model, log, warm = monitor.model, monitor.log, monitor.start is not None
        gap, attempts = model.settings.aim, ATTEMPTS
        plan = monitor.start[0].x[0] if monitor.start else np.zeros(model.problem.first.n)
        if self.opening and not warm:
            log.begin("admm")
            plan = self.opening(log)
        if not warm:
            monitor.offer(partial(point_at, model, plan))
        recourse = Recourse(model, log.cut_short)
        method = LShaped(recourse, plan, warm, _Reporter(monitor, gap, self.rival_is_quicker))
        samples = [] if warm else method.sample_sizes()
        try:
            log.begin("benders-sample" if samples else "benders")
            if monitor.at_limit():
                raise Stopped
            for size in samples:
                method.approach(size, SAMPLE_GAP)
            log.begin("benders")
            for oracle, found in method.optima(gap, start=monitor.start):
                if (_judge_in_pieces if model.source.generated else _judge)(monitor, oracle, found):
                    monitor.vertex = method.at_vertex
                    break
                if not (attempts := attempts - 1):
                    raise NoOptimum
            outcomes = [Outcome.FINISHED]
        except Stopped:
            monitor.at_limit()
            outcomes = [Outcome.FINISHED]
        except Outrun:
            outcomes = [Outcome.HAND_OVER]
        except (NoOptimum, NoRecourse):
            monitor.suspects = method.numbers(list(method.watched))
            # Engines that follow on the same scenarios will ask for a certificate themselves.
            followed = self.opening and not model.source.generated
            outcomes = [Outcome.HAND_OVER] if followed else [Outcome.STALLED, Outcome.HAND_OVER]
        settled = recourse.by_highs
        log.credit("HiGHS", "the master problems" + (f" and {settled:,} scenario LPs" if settled else ""))
        yield from outcomes


class _Reporter:
    """Hears of each iteration, and ends the method at a limit or when another engine should be quicker."""

    def __init__(self, monitor: Monitor, gap: float, rival_is_quicker: Callable[[float], bool]) -> None:
        self.monitor, self.gap, self.rival_is_quicker = monitor, gap, rival_is_quicker
        self.spent, self.descent = 0.0, Descent()

    def __call__(self, now: Iteration) -> None:
        model, log, work = self.monitor.model, self.monitor.log, now.recourse_work / THREADS + now.master_work
        last, self.spent = work - self.spent, work
        log.tick(last)
        log.note_bounds(model.problem.objective(now.upper), model.problem.objective(now.lower))
        self.monitor.offer(now.point)
        if self.monitor.at_limit():
            raise Stopped
        left = self._work_left(now, last)
        # Work that is done counts for less once the gap's rate says how much is left.
        sunk = work * SUNK_SHARE if len(self.descent.history) >= TELLING_PASSES else work
        if self.rival_is_quicker(max(sunk, left)):
            raise Outrun

    def _work_left(self, now: Iteration, last: float) -> float:
        """It is forecast from the passes that a sample took, and later from the rate at which the gap closes."""
        if now.on_sample:
            return max(LEAST_PASSES, now.number / 2) * now.pass_work / THREADS
        if now.lower < now.upper < np.inf:
            # The last digits take few passes, since the method ends finitely. So they are not forecast.
            allowed = max(self.gap, self.monitor.model.settings.gap_tolerance) * self.monitor.model.gap_size(
                now.upper
            )
            self.descent.note(now.number, (now.upper - now.lower) / allowed)
        if len(self.descent.history) < TELLING_PASSES:
            return 0.0
        return min(self.descent.iterations_left() * last, self.spent / TRUST)


def _judge(monitor: Monitor, oracle: Oracle, found: Multipliers) -> bool:
    point = oracle.point(found)
    # Later this would take a second measurement.
    put_on_bounds(monitor.model, point, VERTEX_NOISE, largest_unit=1.0)
    return monitor.judge_point(point, converged=True)


def _judge_in_pieces(monitor: Monitor, oracle: Oracle, found: Multipliers) -> bool:
    """Measure a point of generated scenarios, each piece of which is dropped at once. The sample's part is kept."""
    model, x0 = monitor.model, found.first.x[0]
    least = LEAST_WEIGHT * model.comm.total(model.problem.groups[0].probability.sum()) / model.scenarios

    def look(piece: Piece, stage: Stage, values: StagePoint) -> tuple[Measured, Floats]:
        sizes = model.scaled.sizes[1]._replace(weight=np.maximum(stage.probability, least))
        own = Gauge(stage, sizes).measure(values, x0, Team(1), number=1)
        violation = own.violation._replace(scenario=piece.span.start + own.violation.scenario)
        return own._replace(violation=violation), data_totals([stage])

    parts, data = zip(*oracle.visit(found, look))
    residuals = model.kkt.of_stream(found.first, Measured.joined(parts), np.sum(data, axis=0))
    if residuals.by_rule(model.settings) > 1:
        monitor.log.note(residuals)
        return False
    return monitor.judge_point([found.first, *point_at(model, x0)[1:]], residuals, converged=True)
