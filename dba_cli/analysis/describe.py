"""What an instance holds, without expanding it."""

from collections import Counter
from itertools import compress
from typing import Any

import numpy as np

from dba_cli.formats.cone_kinds import KINDS
from dba_cli.formats.flat.origin import FlatOrigin, flat_origin
from dba_cli.formats.integrality import relaxed_warning, with_integrality
from dba_cli.formats.problem import Problem
from dba_cli.formats.smps import StochasticModel
from dba_cli.formats.smps.distribution import Discrete
from dba_cli.formats.solution import probabilities_of


def describe(source: StochasticModel | Problem, integer: bool | None) -> dict[str, Any]:
    if isinstance(source, Problem):
        if flat := flat_origin(source):
            return _problem(source) | _flat(flat)
        kept = with_integrality(source, integer)
        return _problem(kept) | {"integers": sum(len(stage.integers) for stage in kept.stages), "split": None}
    facts = _model(source) | {
        "integers": len(source.core.integers),
        "split": None if source.kind == "SMPS" else _split(source),
    }
    if integer is False and (count := len(source.core.integers)):
        facts |= {"relaxed_integers": count, "warnings": [*source.warnings, relaxed_warning(count)]}
    return facts


def _flat(blocks: FlatOrigin) -> dict[str, Any]:
    """The model as given, by the blocks that were found."""
    model, program = blocks.model, blocks.model.program
    sides = {
        "columns": (model.column_names, blocks.block_of_column),
        "rows": (model.row_names, blocks.block_of_row),
    }
    count = blocks.structure["blocks"] + 1
    has_slack = (program.row_lower < program.row_upper) | (program.cone_of_row >= 0)
    columns, rows, slacks = (
        np.bincount(own, minlength=count)
        for own in (blocks.block_of_column, blocks.block_of_row, blocks.block_of_row[has_slack])
    )
    largest = 1 + int((columns + rows)[1:].argmax())
    return {
        "kind": model.kind,
        "scenarios": count - 1,
        "structure": blocks.structure,
        "stages": [
            {
                "name": name,
                "rows": int(rows[k]),
                "columns": int(columns[k]),
                "columns_with_slacks": int(columns[k] + slacks[k]),
            }
            for name, k in (("first stage", 0), ("largest block", largest))
        ],
        "random": {},
        "cones": dict(Counter(KINDS[kind] for kind in program.cones.kind.tolist())),
        "integers": int(program.integer.sum()),
        "split": {
            f"{stage}_stage_{side}": list(compress(names, (block > 0) == later))
            for later, stage in enumerate(("first", "second"))
            for side, (names, block) in sides.items()
        },
    }


def _split(model: StochasticModel) -> dict[str, list[str]]:
    sides = (
        ("columns", model.core.columns, model.periods.of_column),
        ("rows", model.core.row_names, model.periods.of_row),
    )
    return {
        f"{stage}_stage_{side}": list(compress(names, periods == k))
        for k, stage in enumerate(("first", "second"))
        for side, names, periods in sides
    }


def _model(model: StochasticModel) -> dict[str, Any]:
    core, periods, distribution, form = model.core, model.periods, model.distribution, model.form
    fixed = distribution.fixed_values()
    factors = [
        {
            "name": f.label,
            "entries": len(f.targets),
            "outcomes": len(f.probability),
            "distribution": "DISCRETE",
        }
        if isinstance(f, Discrete)
        else {
            "name": f.label,
            "entries": len(f.targets),
            "outcomes": None,
            "distribution": " + ".join(law.name for law in f.laws),
        }
        for f in distribution.factors
    ]
    return {
        "instance": model.name,
        "kind": model.kind,
        "sense": "min" if core.sense > 0 else "max",
        "scenarios": distribution.count,
        "stages": [
            {
                "name": name,
                "rows": int((periods.of_row == k).sum()),
                "columns": int((periods.of_column == k).sum()),
                "columns_with_slacks": int((form.of_column == k).sum()),
            }
            for name, k in periods.names.items()
        ],
        "random": dict(
            Counter(target.kind for k, target in enumerate(distribution.targets) if k not in fixed)
        ),
        "factors": factors,
        "cones": {"soc": len(core.cones)} if core.cones else {},
        "quadratic": form.quadratic is not None,
        "relaxed_integers": 0,
        "warnings": model.warnings,
    }


def _problem(problem: Problem) -> dict[str, Any]:
    sizes, random = problem.sizes, Counter[str]()
    for group in problem.groups:
        vectors = [("matrix", group.matrix.data), ("matrix", group.coupling.data)]
        for kind, vector in vectors + [
            (name, getattr(group, name)) for name in ("rhs", "cost", "lower", "upper")
        ]:
            random[kind] += len(vector.index)
    named = [len(problem.first.column_names), max(len(group.column_names) for group in problem.groups)]
    return {
        "instance": problem.name,
        "kind": "facility location" if problem.facilities else f"{len(problem.groups)} group(s) of blocks",
        "sense": "min" if problem.sense > 0 else "max",
        "scenarios": len(probabilities_of(problem)),
        "stages": [
            {
                "name": name,
                "rows": sizes[f"m{k}"],
                "columns": own or sizes[f"n{k}"],
                "columns_with_slacks": sizes[f"n{k}"],
            }
            for name, k, own in zip(("first stage", "largest block"), "0i", named)
        ],
        "random": dict(+random),
        "factors": [],
        "cones": dict(Counter(cone.kind for stage in problem.stages for cone in stage.cones)),
        "quadratic": any(stage.curvature is not None or stage.ridge is not None for stage in problem.stages),
        "relaxed_integers": problem.relaxed_integers,
        "warnings": list(problem.warnings),
    }
