"""A two-stage problem as SMPS, in the part of the format that every reader takes.

Only right-hand sides, costs and matrix entries are random there, so a random bound or range becomes a row.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.atomic import atomic_writes
from dba_cli.formats.editing import add_columns, as_inequalities, unit_columns
from dba_cli.formats.errors import InputError
from dba_cli.formats.mps_writer import core_lines, plain_names
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.smps.lines import INFINITE
from dba_cli.formats.varying import Ints, Varying, VaryingMatrix

EXTENSIONS = (".cor", ".tim", ".sto")


def _rows(matrix: VaryingMatrix, rows: Ints) -> VaryingMatrix:
    """These rows, in this order; one may come twice."""
    numbered = matrix.with_values(np.arange(1.0, len(matrix.rows) + 1))[rows].tocoo()
    data = matrix.data.take(numbered.data.astype(np.int64) - 1)
    return VaryingMatrix(numbered.shape, numbered.row.astype(np.int64), numbered.col.astype(np.int64), data)


def _one_sided(stage: Stage) -> Stage:
    """With rows that are =, ≤ or ≥ in all scenarios, bounds that are not random, and one row at least."""
    kept, W, low, high = as_inequalities(stage)
    lower, upper, count = stage.lower.take(kept), stage.upper.take(kept), stage.count
    columns = [stage.column_name(j) for j in kept]
    unit, nothing = VaryingMatrix.shared(sp.eye_array(len(kept)), count), Varying.shared(np.zeros(1), count)
    W = VaryingMatrix.assemble((stage.m + len(kept) + 1, len(kept)), [(0, 0, W), (stage.m, 0, unit)])
    names = [*map(stage.row_name, range(stage.m)), *(f"{name}_bound" for name in columns), "none"]
    width = Varying.elementwise(lambda a, b: 1.0 * (a != b), low, high).extreme(np.max) > 0
    equal = np.flatnonzero(~width)
    below = np.append(np.flatnonzero(width & (low.extreme(np.max) > -np.inf)), stage.m + lower.index)
    above = np.append(np.flatnonzero(width & (high.extreme(np.min) < np.inf)), stage.m + upper.index)
    if not len(equal) + len(below) + len(above):
        equal = np.array([len(names) - 1])
    low = Varying.join([low, lower, nothing])
    high = Varying.join([high, upper, nothing])
    rows = np.concatenate([equal, below, above])
    rhs = Varying.join([low.take(equal), low.take(below), high.take(above)])
    plain = Stage(
        _rows(W, rows),
        _rows(replace(stage.coupling, shape=(len(names), stage.coupling.shape[1])), rows),
        Varying.elementwise(lambda b: np.clip(b, -INFINITE, INFINITE), rhs),
        stage.cost.take(kept),
        Varying.shared(lower.extreme(np.min), count),
        Varying.shared(upper.extreme(np.max), count),
        stage.probability,
        quadratic=None if stage.quadratic is None else sp.csr_array(stage.quadratic[kept][:, kept]),
        slacks=len(kept) + np.arange(len(rows) - len(equal)),
        row_names=tuple(names[i] for i in rows),
        column_names=tuple(columns),
        integers=np.searchsorted(kept, stage.integers),
    )
    sides = ((len(equal), below, -1.0), (len(equal) + len(below), above, 1.0))
    return add_columns(
        plain, sp.hstack([unit_columns(len(rows), at + np.arange(len(own)), sign) for at, own, sign in sides])
    )


def _typical(vector: Varying) -> Varying:
    """For the core. Some readers cannot change an entry that is not there, so a random one is not zero."""
    base, values = vector.base.copy(), np.where(np.abs(vector.values) < INFINITE, vector.values, 0.0)
    base[vector.index] = values[(values != 0).argmax(axis=0), np.arange(len(vector.index))]
    return Varying.shared(np.where((base == 0) & (vector.slot >= 0), 1.0, base), 1)


def write_smps(problem: Problem, index: Path) -> None:
    """The three files, and last the index that lists them."""
    if problem.periods > 2 or len(problem.groups) > 1 or not problem.first.n:
        raise InputError(
            "only two stages whose scenarios share their rows and columns go to SMPS",
            remedy="Use .mps or .dba.",
        )
    if any(stage.cones or stage.term or stage.ridge or stage.own_quadratic for stage in problem.stages):
        raise InputError(
            "SMPS is written for a linear objective, or a Q that all scenarios share",
            remedy="Use .mps or .dba.",
        )
    group = problem.groups[0]
    if abs((total := float(group.probability.sum())) - 1) > 1e-9:  # weights, as in facility location
        quadratic = None if group.quadratic is None else total * group.quadratic
        group = replace(
            group, cost=group.cost.times(total), quadratic=quadratic, probability=group.probability / total
        )
    kept = as_inequalities(problem.first).kept
    first = _one_sided(problem.first)
    group = _one_sided(
        replace(group, coupling=replace(group.coupling.on_columns(kept), shape=(group.m, first.n)))
    )
    rows = plain_names([*first.row_names, *group.row_names])
    columns = plain_names([*first.column_names, *group.column_names])
    first = replace(first, row_names=tuple(rows[: first.m]), column_names=tuple(columns[: len(kept)]))
    group = replace(group, row_names=tuple(rows[first.m :]), column_names=tuple(columns[len(kept) :]))
    W, B = (replace(matrix, data=_typical(matrix.data)) for matrix in (group.matrix, group.coupling))
    core = replace(
        group.scenarios(slice(1)), matrix=W, coupling=B, rhs=_typical(group.rhs), cost=_typical(group.cost)
    )
    name, paths = plain_names([problem.name])[0], [index.with_suffix(extension) for extension in EXTENSIONS]
    starts = (f"    {s.column_names[0]} {s.row_names[0]} STAGE{k}\n" for k, s in enumerate((first, group), 1))
    texts = (
        core_lines(replace(problem, first=first, groups=(replace(core, probability=np.ones(1)),))),
        [f"TIME {name}\nPERIODS\n", *starts, "ENDATA\n"],
        _stoch(name, first, group, problem.sense),
        [f"{path.name}\n" for path in paths],
    )
    with atomic_writes([*paths, index]) as files:
        for file, lines in zip(files, texts):
            file.writelines(lines)


def _stoch(name: str, first: Stage, group: Stage, sense: int) -> Iterator[str]:
    rows, columns = group.row_names, group.column_names
    places = [f"RHS {rows[i]}" for i in group.rhs.index] + [
        f"{columns[j]} OBJECTIVE" for j in group.cost.index
    ]
    for matrix, own in ((group.matrix, columns), (group.coupling, first.column_names)):
        places += [f"{own[matrix.columns[k]]} {rows[matrix.rows[k]]}" for k in matrix.data.index]
    yield f"STOCH {name}\nSCENARIOS DISCRETE\n"
    for which, chunk in group.chunks():
        values = Varying.join(
            [chunk.rhs, chunk.cost.times(sense), chunk.matrix.data, chunk.coupling.data]
        ).values
        for s, (p, row) in enumerate(zip(chunk.probability.tolist(), values.tolist()), which.start + 1):
            yield f" SC S{s} ROOT {p!r} STAGE2\n"
            yield from (f"    {place} {value!r}\n" for place, value in zip(places, row))
    yield "ENDATA\n"
