"""Why a linear problem is infeasible, in the user's terms: the scenarios that fail, and a few rows that conflict.

The certificate has proved the verdict, but it may use many rows that are innocent. Here HiGHS takes each scenario
that it uses, with the first stage, and the deletion filter (Chinneck and Dravnieks) keeps only the rows that matter.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.extensive import extensive_form
from dba_cli.formats.highs import load_lp, quiet_highs
from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.varying import Ints

MOST_SCENARIOS, MOST_ENTRIES = 200, 2e6  # that are tried
LIGHT = 1e-3  # of the largest multiplier; a scenario with less only takes part in the proof by chance
MOST_TOGETHER = 30  # scenarios in one conflict
MOST_ROWS = 200  # that the filter tries to do without
SECONDS = 1.0  # for one LP
SHOWN_CELLS = 5
Limited = Callable[[], object]  # says whether the time is up, or the user has interrupted


class Suspect(NamedTuple):
    group: int
    within: int  # the group
    number: int  # among all scenarios, from 1


def _suspects(problem: Problem, proof: Point) -> Iterator[Suspect]:
    """The scenarios that the certificate uses, the heaviest first."""
    weights = np.concatenate([np.abs(part.y).max(axis=1, initial=0.0) for part in proof[1:]])
    starts, entries = np.cumsum([0, *(group.count for group in problem.groups)]), 0
    for k in np.argsort(-weights, kind="stable")[
        : min(np.count_nonzero(weights > LIGHT * weights.max()), MOST_SCENARIOS)
    ].tolist():
        group = int(np.searchsorted(starts, k, "right")) - 1
        entries += len(problem.groups[group].matrix.rows) + len(problem.first.matrix.rows)
        if entries > MOST_ENTRIES:
            return
        yield Suspect(group, k - int(starts[group]), k + 1)


class _OutOfTime(Exception):
    pass


def _irreducible(part: Problem, limited: Limited) -> Ints | None:
    """Rows of the extensive form that conflict, given the bounds. None if HiGHS does not find it infeasible."""
    from highspy import HighsModelStatus

    form, highs = extensive_form(part, inequalities=True), quiet_highs(presolve="off", solver="simplex")

    def infeasible() -> bool:
        if limited():
            raise _OutOfTime
        highs.setOptionValue("time_limit", highs.getRunTime() + SECONDS)
        highs.run()
        return bool(highs.getModelStatus() == HighsModelStatus.kInfeasible)

    def load(rows: Ints) -> bool:
        return load_lp(
            highs,
            0 * form.c,
            form.lower,
            form.upper,
            form.A[rows],
            form.row_lower[rows],
            form.row_upper[rows],
        )

    if not (load(np.arange(form.A.shape[0])) and infeasible()):
        return None
    _, exists, ray = highs.getDualRay()
    rows = np.flatnonzero(ray) if exists else np.arange(form.A.shape[0])
    if len(rows) > MOST_ROWS or not (load(rows) and infeasible()):
        return None
    needed = np.ones(len(rows), bool)
    for k, row in enumerate(rows):
        highs.changeRowBounds(k, -np.inf, np.inf)
        if infeasible():
            needed[k] = False
        else:
            highs.changeRowBounds(k, form.row_lower[row], form.row_upper[row])
    return rows[needed]


def _conflict(problem: Problem, places: list[Suspect], limited: Limited) -> dict[str, Any] | None:
    groups = [problem.groups[place.group].scenarios(np.array([place.within])) for place in places]
    if (found := _irreducible(replace(problem, groups=tuple(groups)), limited)) is None:
        return None
    starts = np.cumsum([0, problem.first.m, *(group.m for group in groups)])
    report: dict[str, Any] = {"scenarios": [], "rows": [], "cells": []}
    for place, stage, start in zip([None, *places], [problem.first, *groups], starts):
        rows = found[(found >= start) & (found < start + stage.m)] - start
        names = [problem.line_name(place.group + 1 if place else 0, True, row) for row in rows.tolist()]
        where = {
            "scenario": place and place.number,
            "scenario_name": place and problem.scenario_name(place.number),
        }
        report["rows"] += [where | {"name": name} for name in names]
        if place and names:
            report["scenarios"].append(where)
            columns = set(
                map(stage.column_name, stage.matrix.columns[np.isin(stage.matrix.rows, rows)].tolist())
            )
            cells = problem.origin.among(place.number - 1, set(names), columns)
            report["cells"] += [where | cell for cell in cells]
    report["cells"] = sorted(report["cells"], key=lambda cell: -cell["unusual"])[:SHOWN_CELLS]
    return report


def conflicts(problem: Problem, proof: Point, limited: Limited) -> tuple[list[dict[str, Any]], bool]:
    """Find one for each scenario that no plan can serve, or else one of scenarios that no plan serves at once.

    The second result says whether the search was complete.
    """
    if problem.origin.structure or any(stage.cones or stage.term for stage in problem.stages):
        return [], True
    suspects, alone = list(_suspects(problem, proof)), dict[int, dict[str, Any]]()
    try:
        for place in suspects or [Suspect(0, 0, 1)]:
            if found := _conflict(problem, [place], limited):
                if not found["scenarios"]:  # The first stage contradicts itself.
                    return [found] if found["rows"] else [], True
                alone[place.number] = found
        if not alone and len(suspects) > 1:
            together = _conflict(problem, suspects[:MOST_TOGETHER], limited)
            return [together] if together else [], True
    except _OutOfTime:
        return [alone[number] for number in sorted(alone)], False
    return [alone[number] for number in sorted(alone)], True
