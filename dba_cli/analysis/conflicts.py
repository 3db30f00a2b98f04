"""Why a linear problem is infeasible, in the user's terms: the scenarios that fail, and the rows and bounds
that conflict.

The certificate has proved the verdict, but it may use many rows that are innocent. So each scenario that it uses is
taken with the first stage, and narrowed down. A flat model is taken as it was written. Without a
certificate the integers are the cause, and the scenarios are tried in their order.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dba_cli.analysis.irreducible import Conflict, Limited, irreducible, irreducible_in_integers
from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.extensive import Extensive, extensive_form
from dba_cli.formats.flat.origin import FlatOrigin
from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.varying import Floats

MOST_SCENARIOS, MOST_ENTRIES = 200, 2e6  # that are tried
LIGHT = 1e-3  # of the largest multiplier; a scenario with less only takes part in the proof by chance
MOST_TOGETHER = 30  # scenarios in one conflict
SHOWN_CELLS = 5
FEW_ENTRIES = 2_000  # Up to here all scenarios are tried, since an exact certificate names only one.


class Suspect(NamedTuple):
    group: int
    within: int  # the group
    number: int  # among all scenarios, from 1


def _suspects(problem: Problem, proof: Point | None) -> Iterator[Suspect]:
    """The scenarios that the certificate uses, the heaviest first."""
    weights = np.ones(problem.scenarios)
    if proof:
        weights = np.concatenate([np.abs(part.y).max(axis=1, initial=0.0) for part in proof[1:]])
    starts, entries = np.cumsum([0, *(group.count for group in problem.groups)]), 0
    heavy = (
        len(weights) if problem.entries <= FEW_ENTRIES else np.count_nonzero(weights > LIGHT * weights.max())
    )
    for k in np.argsort(-weights, kind="stable")[: min(heavy, MOST_SCENARIOS)].tolist():
        group = int(np.searchsorted(starts, k, "right")) - 1
        entries += len(problem.groups[group].matrix.rows) + len(problem.first.matrix.rows)
        if entries > MOST_ENTRIES:
            return
        yield Suspect(group, k - int(starts[group]), k + 1)


def _members(
    found: Conflict, form: Extensive, line: Callable[[bool, int], dict[str, Any]]
) -> dict[str, list[dict[str, Any]]]:
    """`line` names a row, if its first argument is true, or a column."""
    sides = ("lower", found.lower, form.lower), ("upper", found.upper, form.upper)
    return {
        "rows": [line(True, i) for i in found.rows.tolist()],
        "bounds": [
            line(False, j) | {"side": side, "value": float(ends[j])}
            for side, columns, ends in sides
            for j in columns.tolist()
        ],
        "integers": [line(False, j) for j in found.integers.tolist()],
    }


def _conflict(
    problem: Problem, places: list[Suspect], narrow: Callable[[Extensive], Conflict | None]
) -> dict[str, Any] | None:
    groups = [problem.groups[place.group].scenarios(np.array([place.within])) for place in places]
    form = extensive_form(replace(problem, groups=tuple(groups)), inequalities=True)
    stages = [problem.first, *groups]
    if (found := narrow(form)) is None:
        return None
    kept, owners = [as_inequalities(stage).kept for stage in stages], [None, *places]

    def line(is_row: bool, number: int) -> dict[str, Any]:
        starts = np.cumsum([0, *(stage.m if is_row else len(own) for stage, own in zip(stages, kept))])
        k = int(np.searchsorted(starts, number, "right")) - 1
        index, place = int(number - starts[k] if is_row else kept[k][number - starts[k]]), owners[k]
        scenario, name = problem.locate(
            place.group + 1 if place else 0, place and place.number, is_row, index
        )
        return {"scenario": scenario, "scenario_name": problem.scenario_name(scenario), "name": name}

    members = _members(found, form, line)
    rows, bounds = members["rows"], members["bounds"]
    numbers = dict.fromkeys(own["scenario"] for own in (*rows, *bounds) if own["scenario"])
    scenarios = [{"scenario": k, "scenario_name": problem.scenario_name(k)} for k in numbers]
    cells = [
        where | cell
        for where in scenarios
        for cell in problem.origin.among(
            where["scenario"] - 1,
            *(
                {own["name"] for own in lines if own["scenario"] == where["scenario"]}
                for lines in (rows, bounds)
            ),
        )
    ]
    cells = sorted(cells, key=lambda cell: -cell["unusual"])[:SHOWN_CELLS]
    return {"scenarios": scenarios, **members, "cells": cells, "minimal": found.minimal}


def flat_conflicts(origin: FlatOrigin, proof: Floats | None, limited: Limited) -> list[dict[str, Any]]:
    program = origin.model.program
    form = Extensive.of(program)
    if form.has_cones:
        return []
    found = irreducible_in_integers(form, limited) if proof is None else irreducible(form, limited, proof)
    if found is None:
        return []

    def line(is_row: bool, number: int) -> dict[str, Any]:
        return {"scenario": None, "scenario_name": None, "name": origin.own_line(is_row, number)[1]}

    return [{"scenarios": [], **_members(found, form, line), "cells": [], "minimal": found.minimal}]


def conflicts(problem: Problem, proof: Point | None, limited: Limited) -> list[dict[str, Any]]:
    """Find one for each scenario that no plan can serve, or else one of scenarios that no plan serves at once."""
    if any(stage.cones or stage.term for stage in problem.stages):
        return []
    suspects, alone = list(_suspects(problem, proof)), dict[int, dict[str, Any]]()
    narrow = partial(irreducible if proof else irreducible_in_integers, limited=limited)
    for place in suspects or [Suspect(0, 0, 1)]:
        if not limited() and (found := _conflict(problem, [place], narrow)):
            if not found["scenarios"]:  # The first stage contradicts itself.
                return [found]
            alone[place.number] = found
    if not alone and len(suspects) > 1 and not limited():
        together = _conflict(problem, suspects[:MOST_TOGETHER], narrow)
        return [together] if together else []
    return [alone[number] for number in sorted(alone)]
