"""HiGHS on the extensive form, in a thread beside a tree whose bound may never close.

Its cuts see the scenarios' rows, which Benders cuts cannot. It only leaves its news here, and the tree's thread takes
them to the monitor. So both share the best plan and bound, and the first to close the gap ends the search.
"""

import math
from threading import Event, Thread

from dba_cli.formats.machine import fits
from dba_cli.formats.mip import MipStatus
from dba_cli.formats.mip_process import solve_by_highs
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.integer.extensive import TOLERANCE, ExtensiveForm, ScaledForm
from dba_cli.solver.engines.integer.monitor import IntegerMonitor
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.process import SWITCH_INTERVAL
from dba_cli.solver.recourse.workers import Stopped

# Decomposing few LP scenarios may gain nothing, so HiGHS starts at once unless its first LP would be long.
FEW_SCENARIOS, FEW_ENTRIES = 20, 200_000
# Otherwise it starts if the gap is still wide after some LPs, or has not halved while their number grew fourfold.
FIRST_LOOK, WIDE_GAP, PATIENCE = 64, 0.15, 1024
ALONE = 16  # with one thread the tree gives up instead, after this many times as many LPs
BYTES_PER_ENTRY = 3_000
TURN_SECONDS = 2e-4  # Python's switch interval; each of HiGHS's many callbacks waits up to this long


def has_room(model: Model) -> bool:
    return model.comm.shard.size == 1 and fits(BYTES_PER_ENTRY * model.entries)


class Beside:
    def __init__(self, monitor: IntegerMonitor) -> None:
        self.monitor, self.steps, self.earlier_gap = monitor, 0, math.inf
        self._thread: Thread | None = None
        self._stop = Event()
        self._plans: list[Floats] = []
        self._bound, self._status = -math.inf, MipStatus.UNFINISHED
        problem = monitor.problem
        plain = not problem.facilities and not any(len(group.integers) for group in problem.groups)
        self.few = plain and problem.scenarios <= FEW_SCENARIOS and monitor.model.team.size > 1
        self.few &= monitor.model.entries <= FEW_ENTRIES

    def _stalled(self) -> bool:
        """Called after each LP and each node."""
        self.steps, gap = self.steps + 1, self.monitor.gap
        looks = self.steps / (1 if self.monitor.model.team.size > 1 else ALONE)
        if looks < FIRST_LOOK or math.log2(looks) % 2:
            return False
        earlier, self.earlier_gap = self.earlier_gap, gap
        return gap > WIDE_GAP or (looks >= PATIENCE and gap > earlier / 2)

    def step(self) -> None:
        """Raises Stopped if the extensive form should take over."""
        if not self.ran and self._stalled():
            if self.monitor.model.team.size == 1:
                raise Stopped
            self.start()

    def _news(self) -> bool:
        """Say whether HiGHS has ended. If the gap is still open then, the next route knows what to do."""
        ended, monitor = self._status is not MipStatus.UNFINISHED, self.monitor
        while self._plans:
            monitor.offer(self._form.point(self._plans.pop()))
        if math.isfinite(self._bound):
            monitor.bound(self._form.in_users_units(self._bound))
        if ended:
            monitor.log.choice = (ExtensiveForm.name, "HiGHS finished it first, beside the tree")
        return ended

    def start(self) -> None:
        self._form = form = ScaledForm(self.monitor, "HiGHS")

        def bounded(bound: float, nodes: int) -> None:
            self._bound = bound

        request = form.request(form.mip, TOLERANCE)._replace(
            stopped=self._stop.is_set, found=self._plans.append, bounded=bounded
        )

        def solve() -> None:
            with SWITCH_INTERVAL.at(TURN_SECONDS):
                end = solve_by_highs(form.mip, request)
            self._plans += [] if end.x is None else [end.x]
            self._status = end.status

        self.monitor.log.credit("HiGHS", "the extensive form, beside the tree")
        self._thread = Thread(target=solve, daemon=True)
        self._thread.start()
        self.monitor.news = self._news

    @property
    def ran(self) -> bool:
        return self._thread is not None

    def close(self) -> None:
        self._stop.set()
        self.monitor.news = None
        if self._thread:
            self._thread.join()
