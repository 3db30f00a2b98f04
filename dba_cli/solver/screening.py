"""A probe of every scenario of a group, in crowds: first all with the same matrix, then, if in doubt, apart."""

from dataclasses import replace
from functools import partial

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.limits import Crowds, Limits
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.sensitivity import SET_UP, Budget, Findings, probe

STACK = 4000  # rows and columns; small LPs share a call, whose set-up would take longer than their pivots
WAVE = 16  # stacks between two looks at the clock
# In multiply-adds, while nothing raises an alarm. This is a small part of a solve.
LEAST_WORK = 2e7
WORK_PER_LINE = 30.0  # for each row and column of each scenario
FEW = 5  # crowds; it would take as long to probe the suspects instead


class Screen:
    """Of one side. `cap` limits each call of the probe, and a `thorough` screen has no other limit."""

    def __init__(
        self, scaled: Scaled, side: int, limits: dict[int, Limits], team: Team, cap: Budget, thorough: bool
    ) -> None:
        self.scaled, self.side, self.limits, self.team, self.cap = scaled, side, limits, team, cap
        lines = sum(stage.count * (stage.m + stage.n) for stage in scaled.problem.stages)
        self.work = np.inf if thorough else LEAST_WORK + WORK_PER_LINE * lines
        self.spent = 0.0
        self.each = 0.0  # the work of a crowd, by the latest ones

    def alarms(self, number: int, errors: Floats) -> list[int] | None:
        """Scenarios of this stage that amplify the errors, or None if the work does not cover all."""
        limits, self.each = self.limits[number], 0.0
        if limits.stage.count == 1 or self.spent > self.work:
            return None
        crowds = limits.by_matrix(self.side)
        found = self._probe(crowds, errors, self.work)
        if found is None:
            return None
        if (certain := found.harmful & crowds.alike).any():
            return list(crowds.leaders[certain].tolist())
        for unclear, work in (found.harmful, np.inf), (found.masked & ~found.harmful, self.work):
            if unclear.any():
                crowds = limits.by_limits(self.side, unclear)
                if (split := self._probe(crowds, errors, work)) is None:
                    return None
                if split.harmful.any():
                    return list(crowds.leaders[split.harmful].tolist())
        return []

    def _probe(self, crowds: Crowds, errors: Floats, most_work: float) -> Findings | None:
        """Gives up as soon as the crowds so far show that the rest would take too much work."""
        lines = sum(stage.m + stage.n for stage in (self.limits[0].stage, self.limits[crowds.stage].stage))
        count, size = len(crowds.leaders), max(STACK // lines, 1)
        found, alike, done = np.zeros((2, count), bool), crowds.alike, 0
        self.each = max(self.each, SET_UP * lines)
        while done < count:
            if count > FEW and self.spent + self.each * (count - done) > most_work:
                return None
            if done and self.cap.cut_short():  # those that are left count as alarms
                found[0, done:] = True
                break
            end = min(done + size * (WAVE if done else 2), count)
            jobs = [(crowds.take(slice(k, k + size)), replace(self.cap)) for k in range(done, end, size)]
            found[:, done:end] = np.hstack(self.team.map(partial(self._probe_stack, errors), jobs))
            work = sum(budget.spent for _, budget in jobs)
            self.spent, self.each = self.spent + work, work / (end - done)
            if (found[0, done:end] & alike[done:end]).any():
                break
            if not all(budget.enough for _, budget in jobs):
                return None
            done = end
        return Findings(*found)

    def _probe_stack(self, errors: Floats, job: tuple[Crowds, Budget]) -> Findings:
        crowds, budget = job
        first = self.limits[0].alone(self.side, 0).take(np.zeros_like(crowds.leaders))
        return probe(self.scaled, self.side, [first, crowds], errors, budget)
