"""Which engines run, in which order, and when the sweep hands over.

Costs are counts of operations and never clock times, so a run is repeatable and all ranks agree.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import fits
from dba_cli.solver.engines import Engine, InnerSolve
from dba_cli.solver.engines.admm.engine import CHECK_EVERY, Admm, Forecast
from dba_cli.solver.engines.benders.engine import Benders
from dba_cli.solver.engines.benders.opening import Opening, promising, rival_work
from dba_cli.solver.engines.facility_lift import FacilityLift
from dba_cli.solver.engines.interior.engine import Interior
from dba_cli.solver.linsys.choice import Choice, choose, heavy_fill
from dba_cli.solver.linsys.layout import WITHOUT_LANES, dense_work
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Grade, Monitor

WARM_UP = 60  # sweeps before --finish on hands over
TRUST = 0.05  # the forecast counts once this share of the finishing cost has been spent
EXPECTED_ITERATIONS = 12
SLOWING = 2.0  # the sweep converges ever more slowly, so a forecast from its past falls short by this
MEMORY_MARGIN = 1.3
CHEAP = 1_000  # sweeps: up to this cost, the finishing phase takes over at once when only the target is left
SWEEP_FLOOR = 100.0  # roundings; the sweep's residuals fall to between 10 and this
SIMPLEX_FLOOR = 1e4  # the same for a combination of vertices
# In multiply-adds of one lane:
SWEEP_OVERHEAD = 4e5
NEWTON_OVERHEAD = 5e6
EIGEN_WORK = 400.0  # for each entry of a PSD cone
NANOSECONDS = 0.4  # for one of those, the unit of the L-shaped method's work
UNSWEPT = {"pha": "SCS solves each scenario on its own", "benders": "the simplex method solves each scenario"}


class Turn(NamedTuple):
    engine: Engine
    model: Model
    target: Target
    warm: bool = True  # whether it starts from the best point so far


class Costs(NamedTuple):
    sweep: float
    finish: float  # of the whole phase; infinite if it does not fit in memory
    double_double_fits: bool


def predicted_costs(model: Model) -> Costs:
    scaled, data = model.scaled, model.scaled.second.data
    linking, groups, layout = len(scaled.linking), model.problem.groups, model.layout
    if scaled.stacked and heavy_fill(scaled):
        # Finding the patterns would cost as much as factoring, so take them as dense.
        entries = sum(group.count * group.m**2 / 2 for group in groups) + 4 * linking**2
        factor = sum(group.count * group.m * (group.m + linking) ** 2 / 4 for group in groups)
        factor, sweep_solve = (
            WITHOUT_LANES * model.comm.total(factor + 12 * entries) + dense_work(linking),
            0.0,
        )
    else:
        entries, factor, sweep_solve = layout.entries, layout.work, layout.solve_work
    if not all(group.diagonal_quadratic for group in groups):  # lifting Q̄ adds up to n rows
        growth = 1 + sum(group.n for group in groups) / max(sum(group.m for group in groups), 1)
        entries, factor, sweep_solve = entries * growth, factor * growth**2, 2 * sweep_solve
    numbers = data.count * (11 * data.n + 6 * data.m) + entries
    too_large, too_large_doubled = model.comm.flags(
        *(
            not fits(MEMORY_MARGIN * 8 * size)
            for size in (numbers, numbers + data.count * (data.n + 2 * data.m) + entries)
        )
    )
    sizes = np.array([len(data.matrix.rows) + len(data.coupling.rows) + data.n + data.m, data.n])
    product, columns = model.comm.sum(layout.lanes * data.count * sizes)
    first = len(scaled.first.data.matrix.rows) + scaled.first.data.n
    sweep = 2 * product + sweep_solve + SWEEP_OVERHEAD + 30 * first
    if too_large:
        return Costs(sweep, math.inf, False)
    newton = factor + 13 * product + 70 * columns + NEWTON_OVERHEAD + 1000 * first
    if model.problem.first.cones:
        sweep += EIGEN_WORK * linking**2 * (1 + linking / 500)
    return Costs(sweep, EXPECTED_ITERATIONS * newton, not too_large_doubled)


class Handover:
    def __init__(self, presolved: Presolved, solve_inner: InnerSolve, log: Log | None = None) -> None:
        """With a log for its opening sweeps, the first search may try the L-shaped method."""
        model = presolved.original
        self.presolved, self.settings = presolved, model.settings
        self.benders: Benders | None = None
        if self.settings.method in UNSWEPT:
            self.choice = Choice("none", UNSWEPT[self.settings.method])
        elif log and Benders().obstacle(model) is None and promising(model):
            opening, self._rival = Opening(model), rival_work(model)
            self.choice, self.benders = (
                opening.choice,
                Benders(partial(opening.plan, log), self._outruns_benders),
            )
        else:
            self.choice = choose(self.model)
        if self.settings.method == "benders":
            self.benders = Benders()
            if reason := self.benders.obstacle(model):
                raise InputError(reason, remedy="Use --method admm.")
        if reason := Admm(self.choice.name, self._is_due).obstacle(model):
            raise InputError(reason, remedy="Use --method admm.")
        self.short_of_memory = False  # the finishing phase was wanted, and did not fit
        self.lift = FacilityLift(solve_inner)
        self.lifts = self.lift.obstacle(model) is None
        reason = None if self.lifts else Interior().obstacle(model)
        if reason and self.settings.finish == "on":
            raise InputError(
                f"the finishing phase is for LPs and QPs, but {reason}", remedy="Use --finish auto."
            )
        self.finishes = self.settings.halpern and self.settings.finish != "off" and reason is None

    @property
    def model(self) -> Model:
        return self.presolved.model

    @cached_property
    def costs(self) -> Costs:
        return predicted_costs(self.model)

    @property
    def _cheap(self) -> bool:
        return self.settings.finish == "on" or self.costs.finish <= CHEAP * self.costs.sweep

    @property
    def has_interior_point(self) -> bool:
        return self.finishes and not self.lifts

    @cached_property
    def refines(self) -> bool:
        """Whether the interior-point method can and should improve a point that passes the tests."""
        if not self.has_interior_point or self.settings.stop == "paper":
            return False
        if self.benders:
            return True
        # Lifting any other Q can cost many times the whole solve.
        diagonal = all(stage.diagonal_quadratic for stage in self.model.problem.stages)
        return self._cheap or (self.costs.finish < math.inf and not self.model.comm.any(not diagonal))

    def turns(self, target: Target, monitor: Monitor, warm: bool) -> Iterator[Turn]:
        """The next is asked for only if the last has handed over."""
        if self.settings.method == "pha":
            from dba_cli.solver.engines.hedging import ProgressiveHedging

            yield Turn(ProgressiveHedging(), self.model, target, warm)
            return
        if self.benders:
            own = replace(target, roundings=max(target.roundings, SIMPLEX_FLOOR))
            yield Turn(self.benders, self.presolved.original, own, warm)
            if self.settings.method == "benders":
                return
            self.benders, self.choice = None, choose(self.model)
            warm = warm or monitor.grade is Grade.PASSES
        model, relaxed = self.model, target.roundings < math.inf and not self._cheap
        sweep = Admm(self.choice.name, self._is_due)
        yield Turn(sweep, model, replace(target, roundings=SWEEP_FLOOR) if relaxed else target, warm)
        yield Turn(self.lift if self.lifts else Interior(self.costs.double_double_fits), model, target)
        if monitor.grade is Grade.FAILS:  # the finishing phase has already asked for a certificate
            yield Turn(
                Admm(self.choice.name, lambda forecast: forecast.passes_tests, math.inf), model, target
            )

    def _outruns_benders(self, work: float) -> bool:
        """The rough estimate is low, so the pattern of the factors is found only once that has been passed."""
        if stream := self.presolved.original.problem.stream:
            return stream.fits and work > 2 * self._rival
        return work > self._rival and work > NANOSECONDS * self.costs.finish

    def _is_due(self, forecast: Forecast) -> bool:
        """Whether the sweep's own progress says that it would lose to the finishing phase."""
        if not self.finishes or self.short_of_memory:
            return False
        if forecast.sweeps >= CHECK_EVERY and self.costs.finish == math.inf:
            self.short_of_memory = True
            return False
        if forecast.passes_tests and self._cheap:
            return True
        if self.settings.finish == "on":
            return forecast.sweeps >= (CHECK_EVERY if forecast.warm else WARM_UP)
        if forecast.sweeps < CHECK_EVERY:
            return False
        (sweep, finish, _), spare = self.costs, self.settings.max_iter - forecast.sweeps
        if forecast.passes_tests:
            left = forecast.to_target.iterations_left()
            return forecast.to_target.stalled or SLOWING * left > min(finish / sweep, spare)
        left = forecast.to_tests.iterations_left()
        if forecast.sweeps >= spare:
            return left > spare
        return forecast.sweeps * sweep >= TRUST * finish and SLOWING * left * sweep > finish
