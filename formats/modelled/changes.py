"""--set ENTRY=VALUE: the same problem with some numbers changed, in all scenarios."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import parse_number
from dba_cli.formats.modelled.entries import LIFTING, Names, spelt
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.smps import StochasticModel
from dba_cli.formats.smps.core import OBJECTIVE
from dba_cli.formats.smps.distribution import Discrete, RandomEntry
from dba_cli.formats.smps.lines import INFINITE
from dba_cli.formats.varying import Varying, VaryingMatrix


def parsed_changes(
    settings: Sequence[str], names: Names, kinds: Sequence[str] = ()
) -> dict[RandomEntry, float]:
    """A later setting overrules an earlier one. `kinds` says which rows an infinite right-hand side would lift."""
    changes = {}
    for setting in settings:
        entry, equals, written = (part.strip() for part in setting.rpartition("="))
        if not equals:
            raise InputError(f"--set {setting!r} has no value", remedy="Write --set ENTRY=VALUE.")
        try:
            value = parse_number(written, infinite=True)
        except ValueError as error:
            raise InputError(f"--set {setting!r}: {error}") from None
        if not (found := names.find(entry)):
            unknown = names.unknown(entry)
            raise InputError(f"--set: {unknown.cause}", remedy=unknown.remedy)
        value = math.copysign(math.inf, value) if abs(value) >= INFINITE else value
        for target in found:
            kind = kinds[target.row] if target.kind == "rhs" and kinds else target.kind
            if math.isinf(value) and value != LIFTING.get(kind):
                raise InputError(f"--set {setting!r}: this value cannot be infinite")
            changes[target] = value
    return changes


def changed_model(model: StochasticModel, settings: Sequence[str]) -> StochasticModel:
    core, distribution, periods = model.core, model.distribution, model.periods
    random, names = set(distribution.targets), Names.of(model.core)
    holds = lambda i, j: (i, j) in core.entries or RandomEntry("matrix", i, j) in random  # noqa: E731
    changes = parsed_changes(settings, replace(names, holds=holds), core.kinds)
    core = replace(
        core, **{name: getattr(core, name).copy() for name in ("entries", "rhs", "lower", "upper")}
    )
    for (kind, row, column), value in changes.items():
        if kind == "matrix" and periods.of_column[column] > periods.of_row[row]:
            raise InputError(f"--set: {model.form.not_block_angular(row, column)[0]}")
        if kind in ("matrix", "cost"):
            core.entries[row if kind == "matrix" else OBJECTIVE, column] = value, core.source.first_line
        else:
            getattr(core, kind)[row if kind == "rhs" else column] = value
    factors, overruled, fixed = [], [], distribution.fixed_values()
    for factor in distribution.factors:
        own = [distribution.targets[t] for t in factor.targets.tolist()]
        if at := [k for k, target in enumerate(own) if target in changes]:
            overruled += [own[k] for k in at if factor.targets[k] not in fixed]
            chosen, values = np.isin(np.arange(len(own)), at), np.array([changes.get(t, 0.0) for t in own])
            if isinstance(factor, Discrete):
                factor = replace(factor, values=np.where(chosen, values, factor.values))
            else:
                factor = replace(
                    factor,
                    constant=np.where(chosen, values, factor.constant),
                    weights=factor.weights * ~chosen,
                )
        factors.append(factor)
    warnings = list(distribution.warnings)
    if overruled:
        warnings.append(
            f"--set fixes {len(overruled):,} random number(s) in all scenarios, such as {spelt(core, overruled[0])}"
        )
    distribution = replace(distribution, factors=factors, warnings=warnings)
    return StochasticModel(
        model.name, core, periods, distribution, model.stoch, model.kind, model.scenario_names, model.cells
    )


def changed_problem(problem: Problem, settings: Sequence[str]) -> Problem:
    """For a native or a generated problem. A name that several groups have is changed in all of them."""
    if problem.facilities or problem.periods > 2:
        raise InputError("--set cannot change facility location, or a multistage problem in a native file")
    rows, columns = (
        list(dict.fromkeys(name for stage in problem.stages for name in getattr(stage, side)))
        for side in ("row_names", "column_names")
    )
    first = problem.first
    places = [
        tuple({name: k for k, name in enumerate(own)} for own in (stage.row_names, stage.column_names))
        for stage in problem.stages
    ]

    def entry(k: int, row: int, column: int) -> tuple[str, int, int] | None:
        if (i := places[k][0].get(rows[row])) is not None:
            for name, owner in (("matrix", k), ("coupling", 0)):
                if (j := places[owner][1].get(columns[column])) is not None:
                    return name, i, j
        return None

    held = {
        (stage.row_name(i), owner.column_name(j))
        for stage in problem.stages
        if any("coef" in setting.lower() for setting in settings)
        for matrix, owner in ((stage.matrix, stage), (stage.coupling, first))
        for i, j in zip(matrix.rows.tolist(), matrix.columns.tolist())
    }
    row_of, column_of = ({name: k for k, name in enumerate(names)} for names in (rows, columns))
    names = Names(row_of, column_of, lambda i, j: (rows[i], columns[j]) in held)
    stages = list(problem.stages)
    for (kind, row, column), value in parsed_changes(settings, names).items():
        before = list(stages)
        for k, stage in enumerate(before):
            if kind == "matrix" and (found := entry(k, row, column)):
                stages[k] = _with(stage, found[0], _with_entry(getattr(stage, found[0]), *found[1:], value))
            elif kind != "matrix":
                at = places[k][0].get(rows[row]) if kind == "rhs" else places[k][1].get(columns[column])
                if at is not None:
                    signed = value * (problem.sense if kind == "cost" else 1)
                    stages[k] = _with(stage, kind, _with_value(getattr(stage, kind), at, signed))
        if all(new is old for new, old in zip(stages, before)):
            raise InputError(
                f"--set: the row {rows[row]!r} cannot hold the column {columns[column]!r} of another stage"
            )
    return replace(problem, first=stages[0], groups=tuple(stages[1:]))


def _with(stage: Stage, name: str, part: object) -> Stage:
    return replace(stage, **{name: part})  # type: ignore[arg-type]


def _with_value(vector: Varying, at: int, value: float) -> Varying:
    base, random = vector.base.copy(), vector.index != at
    base[at] = value
    return Varying(base, vector.index[random], vector.values if random.all() else vector.values[:, random])


def _with_entry(matrix: VaryingMatrix, row: int, column: int, value: float) -> VaryingMatrix:
    others = matrix.entries(np.flatnonzero((matrix.rows != row) | (matrix.columns != column)))
    new = VaryingMatrix.shared(np.array([[value]]), matrix.data.count)
    return VaryingMatrix.assemble(matrix.shape, [(0, 0, others), (row, column, new)])
