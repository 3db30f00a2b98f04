"""Whether and when sGS-ADMM hands over to the interior-point method, and the hand-over itself.

Costs are counts of operations and never clock times, so a run is repeatable and all ranks agree.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import physical_memory
from dba_cli.formats.problem import Point
from dba_cli.solver import facility_lift
from dba_cli.solver.admm import CHECK_EVERY, FirstOrder
from dba_cli.solver.kkt import Kkt
from dba_cli.solver.linsys.choice import heavy_fill
from dba_cli.solver.linsys.symbolic import Symbolic
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.parallel import Team
from dba_cli.solver.result import Status
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.settings import Settings

WARM_UP = 60  # sweeps that give the interior-point method a good start, and the forecast something to go on
TRUST = 0.05  # the forecast counts once this share of the finishing cost has been spent
EXPECTED_ITERATIONS = 12
SLOWING = 2.0  # the sweep converges ever more slowly, so a forecast from its past falls short by this
MEMORY_SHARE = 0.6
CHEAP = 1_000  # sweeps: up to this cost, the finishing phase takes over a doubted point at once
SWEEP_FLOOR = 100.0  # roundings; the sweep's residuals fall to between 10 and this
# In multiply-adds of one lane:
SWEEP_OVERHEAD = 4e5
NEWTON_OVERHEAD = 5e6
WITHOUT_LANES = 4.0
EIGEN_WORK = 400.0  # for each entry of a PSD cone


def obstacle(scaled: Scaled) -> str | None:
    """Why the problem cannot be finished by the interior-point method, if it cannot."""
    stages = scaled.problem.stages
    if any(stage.cones for stage in stages):
        return "the problem has cones"
    if any(stage.term for stage in stages):
        return "θ has a nonsmooth term"
    return None


class Costs(NamedTuple):
    sweep: float
    finish: float  # of the whole phase; infinite if it does not fit in memory
    precise_fits: bool


class Finisher:
    def __init__(self, scaled: Scaled, settings: Settings, team: Team) -> None:
        self.scaled, self.settings, self.team = scaled, settings, team
        reason = obstacle(scaled)
        self.through_lp = facility_lift.applies(scaled.problem)
        if self.through_lp:
            reason = None
        if reason and settings.finish == "on":
            raise InputError(
                f"the finishing phase is for LPs and QPs, but {reason}", remedy="Use --finish auto."
            )
        self.available = settings.halpern and settings.finish != "off" and reason is None
        self.tried = False
        self.symbolic: Symbolic | None = None

    @cached_property
    def _costs(self) -> Costs:
        scaled, data = self.scaled, self.scaled.second.data
        linking, groups = len(scaled.linking), scaled.problem.groups
        if self.symbolic is None and scaled.stacked and heavy_fill(scaled):
            # Finding the patterns would cost as much as factoring, so take them as dense.
            entries = sum(group.count * group.m**2 / 2 for group in groups)
            factor = sum(group.count * group.m * (group.m + linking) ** 2 / 4 for group in groups)
            sweep_solve = 0.0
        else:
            self.symbolic = self.symbolic or Symbolic(data.matrix, data.coupling.on_columns(scaled.linking))
            entries, factor, sweep_solve = (
                len(self.symbolic.index),
                self.symbolic.factor_work,
                self.symbolic.solve_work,
            )
        if not all(group.diagonal_quadratic for group in groups):  # lifting Q̄ adds up to n rows
            growth = 1 + data.n / max(data.m, 1)
            entries, factor, sweep_solve = entries * growth, factor * growth**2, 2 * sweep_solve
        product = len(data.matrix.rows) + len(data.coupling.rows) + data.n + data.m
        newton = factor + 3.5 * (2 * product + 4 * entries + 20 * data.n) + 6 * product
        numbers = 11 * data.n + 6 * data.m + entries
        too_large, too_large_precise = scaled.comm.flags(
            *(
                8.0 * data.count * size * scaled.comm.local_size + 32 * linking**2
                > MEMORY_SHARE * physical_memory()
                for size in (numbers, numbers + data.n + 2 * data.m + entries)
            )
        )
        sweep, newton = scaled.comm.sum(
            data.count
            * np.array([2 * product + sweep_solve, newton])
            * (WITHOUT_LANES if scaled.stacked else 1.0)
        )
        if too_large:
            return Costs(sweep, np.inf, False)
        first = len(scaled.first.data.matrix.rows) + scaled.first.data.n
        newton += NEWTON_OVERHEAD + 1000 * first + linking**3 / 10 + 200 * linking**2
        return Costs(sweep + SWEEP_OVERHEAD + 30 * first, EXPECTED_ITERATIONS * newton, not too_large_precise)

    @property
    def _cheap(self) -> bool:
        return self.settings.finish == "on" or self._costs.finish <= CHEAP * self._costs.sweep

    def can_check(self) -> bool:
        """Whether a point that passes the tests, but is doubted, can and should be improved."""
        # Lifting any other Q can cost many times the whole solve.
        diagonal = all(stage.diagonal_quadratic for stage in self.scaled.problem.stages)
        return self._cheap or (self._costs.finish < np.inf and not self.scaled.comm.any(not diagonal))

    def leeway(self) -> float:
        """How many roundings an equation may keep before a point is doubted."""
        return 1.0 if self.tried or self._cheap else SWEEP_FLOOR

    def due(self, run: FirstOrder, warm: bool) -> bool:
        """Whether the first-order phase's own progress says that it would lose, or its answer needs a check."""
        doubted, spare = run.monitor.doubt is not None, self.settings.max_iter - run.iterations
        if doubted and (self.tried or self._cheap):
            return True
        if self.tried or not self.available or run.iterations < (CHECK_EVERY if warm else WARM_UP):
            return False
        if self.settings.finish == "on":
            return True
        sweep, finish, _ = self._costs
        if self.through_lp:
            sweep += EIGEN_WORK * len(self.scaled.linking) ** 2 * (1 + len(self.scaled.linking) / 500)
        if doubted:
            left = run.to_limits.iterations_left()
            return run.to_limits.stalled or SLOWING * left > min(finish / sweep, spare)
        left = run.to_tests.iterations_left()
        if run.iterations >= spare and finish < np.inf:
            return left > spare
        return run.iterations * sweep >= TRUST * finish and SLOWING * left * sweep > finish

    def attempts(self, monitor: Monitor, precise: bool) -> Status | None:
        """Try each style of this precision in turn. None if each got stuck."""
        from dba_cli.solver.interior.lift import Lifted
        from dba_cli.solver.interior.method import PRECISE, STYLES, InteriorPoint
        from dba_cli.solver.tiles import Tiled

        if precise and not self._costs.precise_fits:
            return None
        monitor.begin("interior-point")
        lifted, scaled, kkt, symbolic = Lifted(self.scaled.problem), self.scaled, monitor.kkt, self.symbolic
        changed = any(root is not None for root in lifted.roots)
        if changed:
            scaled, symbolic = Scaled(lifted.problem, scaled.comm), None
            kkt = Kkt(lifted.problem, scaled.sizes, scaled.comm)

        def start() -> Point | None:
            if precise:  # the best point so far may be what misled the others
                return None
            return lifted.lift(monitor.best_point()) if changed else monitor.best_point()

        tiled = Tiled(scaled.second, scaled.linking, self.team, symbolic)
        method = InteriorPoint(scaled, tiled, kkt, lifted.restore, self._costs.precise_fits)
        for style in PRECISE if precise else STYLES:
            method.start(start(), style)
            status = method.run(monitor)
            if status is not None:
                return status
        return None
