"""What the residuals of a point that passes the tests may still hide, equation by equation."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dba_cli.solver.cascade import Cascade, broken
from dba_cli.solver.digits import ROUNDING
from dba_cli.solver.equations import DUAL, PRIMAL, Equations, visit
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.sensitivity import NEAR, ORDINARY, Probe
from formats.problem import Stage
from formats.varying import Floats

LEAST_ERROR = 1e-8  # relative; below it, rounding times a merely possible multiplier would raise alarms
# Of the probes on one side, in multiply-adds. Sparse blocks need far less.
LEAST_WORK = 5e7
WORK_PER_LINE = 1e3  # for each row and column
BATCH = 200  # equations
USUAL_SAMPLE = 20  # scenarios


class Hidden(NamedTuple):
    chain: bool = False
    unmended: bool = False  # a broken equation that zeros do not mend, as when a right-hand side is tiny
    amplified: bool = False  # an equation's error times its multiplier exceeds the objective's tolerance


class Census(NamedTuple):
    """Of one side's equations in some scenarios of a stage."""

    stage: int
    broken: bool
    worst: tuple[float, int]  # the largest residual beside its terms and a typical size, and its scenario
    residual: Floats  # each equation's, in that scenario
    terms: Floats  # each equation's largest


class Scrutiny:
    def __init__(self, scaled: Scaled, monitor: Monitor, team: Team) -> None:
        self.scaled, self.monitor, self.team = scaled, monitor, team
        self.point, self.found = monitor.best_point(), monitor.best_residuals()
        value = self.found.value
        allowed = max(monitor.settings.allowed_error(value), LEAST_ERROR * (1 + abs(value)))
        self.allowed = allowed / scaled.first.objective

    def findings(self) -> Hidden:
        return Hidden(*map(any, zip(self._side(PRIMAL), self._side(DUAL))))

    def _side(self, side: int) -> Hidden:
        parts = visit(self.scaled, self.point, self.team, side, self._count)
        *groups, first = [_merged(list(same)) for _, same in groupby(parts, lambda part: part.stage)]
        any_broken, amplified = self.scaled.comm.flags(
            any(part.broken for part in parts), self._amplified(side, first, groups)
        )
        if not any_broken:
            return Hidden(amplified=amplified)
        residual = max(self.found.relative[side], self.monitor.limits[side])
        return Hidden(*Cascade(self.scaled, self.point, self.team, side).follow(residual), amplified)

    def _count(self, part: Equations) -> Census:
        largest = (part.residual / (1 + part.terms)).max(axis=1, initial=0.0)
        k = int(largest.argmax())
        worst, residual = (float(largest[k]), (part.which.start or 0) + k), part.residual[k].copy()
        return Census(part.stage, bool(broken(part).any()), worst, residual, part.terms.max(axis=0))

    def _amplified(self, side: int, first: Census, groups: list[Census]) -> bool:
        """The groups with the largest residuals come first, in case the work runs out."""
        stages = self.scaled.problem.stages
        work = LEAST_WORK + WORK_PER_LINE * sum(stage.m + stage.n for stage in stages)
        for batch in _batches(sorted(groups, key=lambda group: group.worst, reverse=True)):
            parts = [first, *batch]
            picks = [
                [(part.stage, k) for k in (part.worst[1], *self._extremes[part.stage])] for part in parts
            ]
            samples = list(set(zip(*picks)))
            harmful, spent = zip(
                *self.team.map(partial(self._measure, side, self._errors(parts), work), samples)
            )
            work -= max(spent)
            if any(harmful) or work <= 0:
                return any(harmful)
        return False

    def _errors(self, parts: list[Census]) -> Floats:
        """How far each equation may be off. The worst residual could have stood anywhere along a chain."""
        terms, worst = np.concatenate([part.terms for part in parts]), max(part.worst[0] for part in parts)
        # A larger share of its terms is left to the cascade, which can tell whether zeros mend it.
        moved = np.minimum(worst * (1 + terms), self.monitor.settings.gap_tolerance * terms)
        return np.maximum(np.concatenate([part.residual for part in parts]), moved) + ROUNDING * terms

    def _measure(
        self, side: int, errors: Floats, work: float, scenarios: tuple[tuple[int, int], ...]
    ) -> tuple[bool, float]:
        """Whether some error is amplified too much, and the work spent."""
        probe = Probe(self.scaled, self.point, scenarios, work)
        sizes = probe.multipliers(side, self.monitor.cut_short)
        return bool(((sizes > ORDINARY) & (sizes * errors > self.allowed)).any()), probe.spent

    @cached_property
    def _extremes(self) -> list[tuple[int, int]]:
        """Each stage's most and least usual scenario, since a chain may be the rule or the exception."""
        stages, objective = self.scaled.problem.stages, self.scaled.first.objective
        distances = (
            _distances(stage, part.x, NEAR * objective / sizes.column, self.team)
            for stage, part, sizes in zip(stages, self.point, self.scaled.sizes)
        )
        return [(int(distance.argmin()), int(distance.argmax())) for distance in distances]


def _distances(stage: Stage, x: Floats, least_x: Floats, team: Team) -> Floats:
    """Of each scenario's matrix entries and x from the usual ones, by ratios. An x below `least_x` hardly counts."""
    if stage.count <= 1:  # an MPI rank may hold none
        return np.zeros(1)
    tables = [(x, least_x), *((m.data.values, np.finfo(float).tiny) for m in (stage.matrix, stage.coupling))]
    usuals = [np.median(table[:: 1 + stage.count // USUAL_SAMPLE], axis=0) for table, _ in tables]

    def distance(which: slice) -> Floats:
        total = np.zeros(len(x[which]))
        for (table, least), usual in zip(tables, usuals):
            change = np.abs(table[which] - usual)
            total += (change / (change + (np.abs(usual) + least))) @ np.ones(len(usual))
        return total

    return np.concatenate(team.map(distance, stage.chunk_slices()))


def _batches(groups: list[Census]) -> Iterator[list[Census]]:
    """Small groups share a probe, whose set-up would take longer than their pivots."""
    batch, equations = [], 0
    for group in groups:
        batch.append(group)
        equations += len(group.terms)
        if equations >= BATCH or group is groups[-1]:
            yield batch
            batch, equations = [], 0


def _merged(parts: list[Census]) -> Census:
    worst = max(parts, key=lambda part: part.worst)
    terms = np.max([part.terms for part in parts], axis=0)
    return worst._replace(broken=any(part.broken for part in parts), terms=terms)
