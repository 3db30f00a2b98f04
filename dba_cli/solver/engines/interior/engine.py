"""The interior-point method as an engine: when it ends, and what it reports."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING

from dba_cli.formats.problem import Point
from dba_cli.solver.costs import NEWTON_PASSES, PASS
from dba_cli.solver.engines import Outcome
from dba_cli.solver.model.kkt import with_exact_z
from dba_cli.solver.monitor import Monitor

if TYPE_CHECKING:
    from dba_cli.solver.engines.interior.method import Standing

MAX_ITERATIONS = 400
PROGRESS = 0.7  # An error must fall to this share of its least value to count as progress.
# After this many iterations without progress τ is set free, and after this many more the method gives up.
PATIENCE, LAST_PATIENCE = 8, 20
NEAR_PATIENCE = 4  # After this many, a point near the aim will do.
HUGE = 1e40
NEAR_AIM = 100.0  # After a stall further from the aim than this factor, the next engine has a try.
# A point is tried as a certificate from this many typical sizes on, whenever it has grown by this factor.
LARGE, GROWTH = 1e5, 30.0


class Interior:
    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        monitor.log.begin("interior-point")
        yield Outcome.FINISHED if _Course(monitor).follow() else Outcome.HAND_OVER


class _Course:
    def __init__(self, monitor: Monitor, cold: bool = False) -> None:
        from dba_cli.solver.engines.interior.lift import lifted
        from dba_cli.solver.engines.interior.method import InteriorPoint

        self.monitor = monitor
        self.settings = monitor.model.settings
        start = None if cold else monitor.presolved_start()
        self.warm = monitor.is_at_start and not cold
        model, self.lift = lifted(monitor.presolved.model)
        self.method = InteriorPoint(model, start and self.lift.forward(start.point), self.warm)
        self.best: Callable[[], Point] | None = None
        self.error = math.inf  # of the best point
        self.least, self.idle = [math.inf] * 4, 0
        self.tried = [LARGE / GROWTH] * 2  # the sizes of x and of y at their last trial as a certificate

    def follow(self) -> bool:
        """Iterate until the search is over, or the method can get no further. Says which it is."""
        monitor, method, log = self.monitor, self.method, self.monitor.log
        work = NEWTON_PASSES * PASS * method.model.entries
        for _ in range(MAX_ITERATIONS):
            method.step()
            log.tick(work)
            self._report(now := method.standing)
            if self.warm and method.kappa:  # Short steps show that the earlier optimum does not help.
                return _Course(monitor, cold=True).follow()
            if now.error <= self.settings.aim and self._judge(self._apart):
                return True
            if monitor.at_limit() or self._refutes(now):
                return True
            if self.idle == NEAR_PATIENCE and self._best_will_do():
                return True
            near = self.error <= min(self.settings.tol, self.settings.gap_tolerance)
            if (
                self.idle >= (PATIENCE if near else LAST_PATIENCE)
                or not max(now.error, now.largest_x, now.largest_y) < HUGE
            ):
                break
            if self.idle >= PATIENCE:
                method.free_tau()
        if (
            self.best
            and self._judge(self.best, strictly=False)
            and self.error <= NEAR_AIM * self.settings.aim
        ):
            return True
        return not monitor.passes_tests and monitor.refute(self._apart())

    def _best_will_do(self) -> bool:
        near = self.error <= min(NEAR_AIM * self.settings.aim, self.settings.tol)
        return bool(near and self.best and self._judge(self.best, strictly=False))

    def _copy(self) -> Callable[[], Point]:
        """Copy the current point. The result gives it in the user's terms."""
        convert, steps = self.method.form.snapshot(), (self.lift.back, self.monitor.presolved.back)
        return cache(lambda: steps[1](steps[0](convert())))

    def _judge(self, point: Callable[[], Point], strictly: bool = True) -> bool:
        model = self.monitor.model
        judge = partial(
            self.monitor.judge_point, converged=self.error <= self.settings.tol, strictly=strictly
        )
        return judge(own := point()) or (
            not strictly and model.is_lp and judge(with_exact_z(model.problem, own, model.comm))
        )

    def _report(self, now: "Standing") -> None:
        monitor, problem = self.monitor, self.method.model.problem
        # With τ free, a point that grows is on its way to a distant optimum or to a certificate.
        growth = (
            1 / max(now.largest_x, now.largest_y, 1.0)
            if self.method.kappa and now.error > self.settings.tol
            else 1.0
        )
        marks = (max(now.primal, self.settings.aim), max(now.dual, self.settings.aim), now.gap, growth)
        fell = [mark < PROGRESS * least for mark, least in zip(marks, self.least)]
        self.least = [mark if falls else least for mark, least, falls in zip(marks, self.least, fell)]
        self.idle = 0 if any(fell) else self.idle + 1
        if now.error < self.error:
            self.best, self.error = self._copy(), now.error
            if now.error < monitor.error * self.settings.tol:
                monitor.offer(self.best)
        if monitor.log.hooks.iterate:
            point = self._apart()
            monitor.tell(monitor.model.confirm(point), point, None)
        monitor.log.show(
            problem.objective(now.cost),
            problem.objective(now.bound),
            now.primal,
            now.dual,
            max(now.primal, now.dual),
            now.gap,
        )

    def _apart(self) -> Point:
        """Make the current point without overwriting the copy of the best one."""
        best = self.best and self.best()
        return best if best and self.method.standing.error == self.error else self._copy()()

    def _refutes(self, now: "Standing") -> bool:
        """A Farkas vector raises the dual objective without end, and a ray lowers the primal one."""
        ray = now.largest_x > GROWTH * self.tried[0] and now.cost < 0 and now.gap > 0.1
        farkas = now.largest_y > GROWTH * self.tried[1] and now.bound > 0 and now.gap > 0.1
        if not (ray or farkas):
            return False
        self.tried = [now.largest_x if ray else self.tried[0], now.largest_y if farkas else self.tried[1]]
        self.idle = 0
        return self.monitor.refute(self._apart(), infeasible=farkas, unbounded=ray)
