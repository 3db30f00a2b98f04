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
from dba_cli.solver.model import linear
from dba_cli.solver.model.blame import Ranking
from dba_cli.solver.model.cleaning import TOLERANCE_SHARE, VERTEX_NOISE, put_on_bounds
from dba_cli.solver.model.kkt import CONE_WEIGHT, data_totals, row_residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import LEAST_WEIGHT
from dba_cli.solver.monitor import Grade, Monitor
from dba_cli.solver.recourse.by_highs import NoRecourse
from dba_cli.solver.recourse.cuts import Multipliers
from dba_cli.solver.recourse.oracle import Oracle, point_at
from dba_cli.solver.recourse.pieces import Piece
from dba_cli.solver.recourse.workers import Recourse, Stopped
from dba_cli.solver.result import Blame

GAP_SHARE = 0.5  # of the tolerance
ATTEMPTS = 4  # points that fail the tests, before it gives up
THREADS = 2  # assumed by the forecast, which must not depend on the machine
LEAST_PASSES = 5  # that all scenarios are expected to need after a sample
TELLING_PASSES = 8  # after which the rate of the gap says something
TRUST = 0.2  # that rate can make the work left at most the work so far over this
SIMPLEX_FLOOR = 1e4  # the backward error, in roundings, that a combination of vertices can reach


class Outrun(Exception):
    """Another engine should be quicker."""


@dataclass(frozen=True)
class Benders:
    opening: Callable[[Log], Floats] | None = (
        None  # gives a first plan, in a solve that has other engines too
    )
    rival_is_quicker: Callable[[float], bool] = lambda work: False  # than this much work

    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        model, log, warm = monitor.model, monitor.log, monitor.start is not None
        gap, attempts = GAP_SHARE * model.settings.gap_tolerance, ATTEMPTS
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
                method.approach(size, gap)
            log.begin("benders")
            for oracle, found in method.optima(gap, start=monitor.start):
                if _is_complementary(model, found.first):
                    if (_judge_in_pieces if model.source.generated else self._judge)(monitor, oracle, found):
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

    def _judge(self, monitor: Monitor, oracle: Oracle, found: Multipliers) -> bool:
        model, target, point = monitor.model, monitor.target.no_finer_than(SIMPLEX_FLOOR), oracle.point(found)
        # Cleaning it later would take a second measurement.
        put_on_bounds(
            model, point, min(VERTEX_NOISE, TOLERANCE_SHARE * min(model.settings.tol, target.limits[0]))
        )
        ended = monitor.judge_point(point, target, found=linear.evaluate(model, point))
        if not ended and monitor.grade is Grade.PASSES and self.opening:
            raise Outrun  # only a smaller residual is wanted, and more cuts would not bring that
        return ended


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
        if self.rival_is_quicker(max(work, self._work_left(now, last))):
            raise Outrun

    def _work_left(self, now: Iteration, last: float) -> float:
        """It is forecast from the passes that a sample took, and later from the rate at which the gap closes."""
        if now.on_sample:
            return max(LEAST_PASSES, now.number / 2) * now.pass_work / THREADS
        if now.lower < now.upper < np.inf:
            allowed = self.gap * (1 + abs(self.monitor.model.problem.objective(now.upper)))
            self.descent.note(now.number, (now.upper - now.lower) / allowed)
        if len(self.descent.history) < TELLING_PASSES:
            return 0.0
        return min(self.descent.iterations_left() * last, self.spent / TRUST)


def _is_complementary(model: Model, first: StagePoint) -> bool:
    """The one test that a small gap does not imply. It needs no pass over the scenarios."""
    stage, x, z = model.problem.first, first.x[0], first.z[0]
    missed = np.linalg.norm(x - np.clip(x - z, stage.lower.base, stage.upper.base))
    return bool(CONE_WEIGHT * missed <= model.settings.tol * (1 + np.linalg.norm(x) + np.linalg.norm(z)))


def _judge_in_pieces(monitor: Monitor, oracle: Oracle, found: Multipliers) -> bool:
    """Measure a point of generated scenarios, each piece of which is dropped at once. The sample's part is kept."""
    model, x0, ranking = monitor.model, found.first.x, Ranking(monitor.model.problem, monitor.model.comm, 1)
    least = LEAST_WEIGHT * model.comm.total(model.problem.groups[0].probability.sum()) / model.scenarios
    ranking.starts[:] = 0  # a piece knows its scenarios' numbers among those of all ranks

    def look(piece: Piece, stage: Stage, values: StagePoint) -> Floats:
        sizes = model.scaled.sizes[1]._replace(weight=np.maximum(stage.probability, least))
        sums, violation, scenario, row = linear.measure(stage, values, x0[0], sizes)
        amount = np.array([[violation]])
        ranking.add(1, piece.span.start + scenario, amount, amount, "row", row)
        return np.append(data_totals([stage]), sums)

    residuals = model.kkt.of_stream(found.first, np.sum(oracle.visit(found, look), axis=0))
    if residuals.excess(model.settings) > 1:
        monitor.log.note(residuals)
        return False
    rows = np.abs(row_residuals(model.problem.first, x0, x0))
    ranking.add(0, 0, rows, rows, "row")
    monitor.violation = next(iter(ranking.top()), Blame(None, "", 0.0))
    point = [found.first, *point_at(model, x0[0])[1:]]
    return monitor.keep(residuals, lambda: point, monitor.target, missed=False, sigma=None, confirmed=True)
