"""What the residuals of a point that passes the tests may still hide, equation by equation."""

from collections.abc import Iterator
from functools import partial
from itertools import compress, groupby, zip_longest
from typing import NamedTuple

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.cascade import Cascade
from dba_cli.solver.digits import ROUNDING
from dba_cli.solver.equations import DUAL, PRIMAL, Equations
from dba_cli.solver.limits import Limits
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.screening import Screen
from dba_cli.solver.sensitivity import Budget, probe
from dba_cli.solver.unusual import notable, oddness

LEAST_ERROR = 1e-8  # relative; below it, rounding times a merely possible multiplier would raise alarms
BATCH = 200  # equations
# Of the probes on one side, in multiply-adds. Sparse blocks need far less.
LEAST_WORK = 5e7
WORK_PER_LINE = 1e3  # for each row and column
UNLIMITED = 1e15  # finite, since the work spent is a difference from it

Sample = tuple[tuple[int, int], ...]  # stages, the first stage first, each with one of its scenarios


class Hidden(NamedTuple):
    chain: bool = False
    unmended: bool = False  # a broken equation that zeros do not mend, as when a right-hand side is tiny
    amplified: bool = False  # an equation's error times its multiplier exceeds the objective's tolerance


class Census(NamedTuple):
    """Of one side's equations in some scenarios of a stage."""

    stage: int
    worst: Floats  # each scenario's largest residual beside its terms and a typical size
    odd: Floats  # each scenario's `oddness`
    residual: Floats  # each equation's, in the worst scenario
    terms: Floats  # each equation's largest


class Scrutiny:
    """Of the monitor's best point, after each search. `hidden` holds the latest findings."""

    def __init__(self, scaled: Scaled, monitor: Monitor, team: Team) -> None:
        self.scaled, self.monitor, self.team = scaled, monitor, team
        self.hidden = Hidden()
        self._alarms: set[tuple[int, int]] = set()  # stage and scenario; its residual may not stand out again
        # Both sides use these.
        self._notable: dict[int, list[int]] = {}
        self._limits: dict[int, Limits] = {}

    def review(self) -> None:
        point = self.monitor.best_point()
        held = [k for k, stage in enumerate(self.scaled.problem.stages) if stage.count]  # by this rank
        self._limits = {k: Limits(self.scaled, point, k, self.team) for k in held}
        self.hidden = Hidden(*map(any, zip(self._side(PRIMAL), self._side(DUAL))))
        self._notable.clear()
        self._limits.clear()

    def _side(self, side: int) -> Hidden:
        monitor = self.monitor
        cascade = Cascade(self.scaled, monitor.best_point(), self.team, side)
        *groups, first = [
            _merged(list(same)) for _, same in groupby(cascade.step(_count), lambda part: part.stage)
        ]
        amplified = self.scaled.comm.any(self._amplified(side, first, groups))
        residual = max(monitor.best_residuals().relative[side], monitor.limits[side])
        return Hidden(*cascade.follow(residual), amplified)

    def _amplified(self, side: int, first: Census, groups: list[Census]) -> bool:
        """The groups with the largest residuals come first, in case the work runs out."""
        stages, thorough = self.scaled.problem.stages, self.monitor.settings.probe == "all"
        work = (
            UNLIMITED if thorough else LEAST_WORK + WORK_PER_LINE * sum(stage.m + stage.n for stage in stages)
        )
        cap = Budget(work, self.monitor.cut_short)
        screen = Screen(self.scaled, side, self._limits, self.team, cap, thorough)
        unscreened = []
        for group in sorted(groups, key=lambda group: group.worst.max(), reverse=True):
            alarms = screen.alarms(group.stage, self._errors([first, group]))
            if alarms is None:
                unscreened.append(group)
            elif alarms:
                self._alarms.add((group.stage, alarms[0]))
                return True
        return self._amplified_in_suspects(side, first, unscreened, work)

    def _amplified_in_suspects(self, side: int, first: Census, groups: list[Census], work: float) -> bool:
        for batch in _batches(groups):
            parts = [first, *batch]
            picks = dict.fromkeys(zip_longest(*map(self._suspects, parts), fillvalue=0))
            samples = [tuple((part.stage, k) for part, k in zip(parts, pick)) for pick in picks]
            harmful, spent = zip(
                *self.team.map(partial(self._measure, side, self._errors(parts), work), samples)
            )
            self._alarms.update(*compress(samples, harmful))
            work -= max(spent)
            if any(harmful) or work <= 0:
                return any(harmful)
        return False

    def _suspects(self, part: Census) -> list[int]:
        """The worst and the oddest residual, the notable scenarios, and earlier alarms."""
        number = part.stage
        if number not in self._notable:
            self._notable[number] = notable(self.scaled, self.monitor.best_point(), number, self.team)
        alarms = sorted(scenario for stage, scenario in self._alarms if stage == number)
        return [int(part.worst.argmax()), int(part.odd.argmax()), *self._notable[number], *alarms]

    def _errors(self, parts: list[Census]) -> Floats:
        """How far each equation may be off, in what the objective is allowed.

        The worst residual could have stood anywhere along a chain.
        """
        settings, value = self.monitor.settings, self.monitor.best_residuals().value
        terms, worst = np.concatenate([part.terms for part in parts]), max(part.worst.max() for part in parts)
        # A larger share of its terms is left to the cascade, which can tell whether zeros mend it.
        moved = np.minimum(worst * (1 + terms), settings.gap_tolerance * terms)
        errors = np.maximum(np.concatenate([part.residual for part in parts]), moved) + ROUNDING * terms
        allowed = max(settings.allowed_error(value), LEAST_ERROR * (1 + abs(value)))
        return np.asarray(errors * self.scaled.first.objective / allowed)

    def _measure(self, side: int, errors: Floats, work: float, sample: Sample) -> tuple[bool, float]:
        """Whether some error is amplified too much, and the work spent."""
        alone = [self._limits[stage].alone(side, scenario) for stage, scenario in sample]
        budget = Budget(work, self.monitor.cut_short)
        return bool(probe(self.scaled, side, alone, errors, budget).harmful[0]), budget.spent


def _count(part: Equations) -> Census:
    relative = part.residual / (1 + part.terms)
    worst = relative.max(axis=1, initial=0.0)
    residual = part.residual[worst.argmax()].copy()
    return Census(part.stage, worst, oddness(relative), residual, part.terms.max(axis=0))


def _merged(parts: list[Census]) -> Census:
    stages, worst, odd, residuals, terms = zip(*parts)
    residual = residuals[int(np.argmax([values.max() for values in worst]))]
    return Census(stages[0], np.concatenate(worst), np.concatenate(odd), residual, np.max(terms, axis=0))


def _batches(groups: list[Census]) -> Iterator[list[Census]]:
    """Small groups share a probe, whose set-up would take longer than their pivots."""
    batch, equations = [], 0
    for group in groups:
        batch.append(group)
        equations += len(group.terms)
        if equations >= BATCH or group is groups[-1]:
            yield batch
            batch, equations = [], 0
