"""The native problem file, which holds any DBA problem made of the built-in terms."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.archive import blaming, read_archive, write_archive
from dba_cli.formats.arrays import validate
from dba_cli.formats.errors import InputError
from dba_cli.formats.facilities import Facilities
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.scenario_tree import ScenarioTree, Shape, TreeLines, tree_of
from dba_cli.formats.solution import probabilities_of
from dba_cli.formats.terms import L1, Cone, Indicator, Prox
from dba_cli.formats.varying import Varying, VaryingMatrix

FORMAT, VERSION = "dba-problem", 4
_TERMS = {"l1": L1, "indicator": Indicator}
_FACILITY_ARRAYS = ("opening", "serving", "quadratic")
_FACILITY_FACTS = ("relaxation", "constrained", "known", "proved")
Arrays = dict[str, np.ndarray]


def _stored_tree(problem: Problem) -> ScenarioTree | None:
    """A mean-CVaR model is stored as a problem of its own, whose costs are no longer those along the paths."""
    return None if problem.risk else tree_of(problem)


def _least_version(problem: Problem) -> int:
    """Choose the oldest version that can hold the problem, so that earlier releases can read the file."""
    kinds = {cone.kind for stage in problem.stages for cone in stage.cones}
    if kinds & {"exp", "pow"} or _stored_tree(problem):
        return 4
    return 3 if "rsoc" in kinds or any(stage.own_quadratic for stage in problem.stages) else 2


def write_problem(problem: Problem, path: Path) -> None:
    arrays: Arrays = {}
    header: dict[str, Any] = {"format": FORMAT, "version": _least_version(problem)}
    header |= {
        key: getattr(problem, key)
        for key in ("name", "sense", "constant", "warnings", "relaxed_integers", "periods")
    }
    header["stages"] = [
        _pack(stage, f"stage{k}/", arrays, problem.relaxed) for k, stage in enumerate(problem.stages)
    ]
    if problem.periods == 2 or _stored_tree(problem):
        header["scenario_names"] = problem.scenario_names
    if tree := _stored_tree(problem):
        header["tree"] = _pack_tree(tree, arrays, problem.relaxed)
    if data := problem.facilities:
        header["facilities"] = {key: getattr(data, key) for key in _FACILITY_FACTS}
        arrays |= {
            f"facilities/{key}": value
            for key in _FACILITY_ARRAYS
            if (value := getattr(data, key)) is not None
        }
    write_archive(path, header, arrays)


def _pack_tree(tree: ScenarioTree, arrays: Arrays, relaxed: bool) -> dict[str, Any]:
    for k, shape in enumerate(tree.shapes, 1):
        arrays |= {f"stage{k}/tree/{name}": np.asarray(part) for name, part in shape._asdict().items()}
    paths = tree.paths and _pack(tree.paths().groups[0], "paths/", arrays, relaxed)
    return {"row_names": tree.row_names, "column_names": tree.column_names, "paths": paths}


def _pack(stage: Stage, prefix: str, arrays: Arrays, relaxed: bool) -> dict[str, Any]:
    if isinstance(stage.term, Prox):
        raise InputError("a θ that is given by its own prox cannot be stored in a file")
    # The file's markers are kept when it is read, so a relaxation is stored without them.
    integers = stage.integers[:0] if relaxed else stage.integers
    own: Arrays = {"probability": stage.probability, "slacks": stage.slacks, "integers": integers}
    vectors = {name: getattr(stage, name) for name in ("rhs", "cost", "lower", "upper", "ridge")}
    matrices = {"matrix": stage.matrix, "coupling": stage.coupling}
    if stage.curvature:
        matrices["quadratic"] = stage.curvature
    for name, matrix in matrices.items():
        own |= {
            f"{name}/rows": matrix.rows.astype(np.int32),
            f"{name}/columns": matrix.columns.astype(np.int32),
        }
        vectors[name] = matrix.data
    for name, vector in vectors.items():
        if vector is not None:
            own |= {f"{name}/{part}": getattr(vector, part) for part in ("base", "index", "values")}
    if stage.term:
        own |= {f"term/{key}": np.asarray(value, dtype=float) for key, value in vars(stage.term).items()}
    arrays |= {prefix + name: array for name, array in own.items()}
    return {
        "rows": int(stage.m),
        "columns": int(stage.n),
        "cones": [
            [cone.kind, int(cone.start), int(cone.order), *([float(cone.alpha)] if cone.alpha else [])]
            for cone in stage.cones
        ],
        "quadratic": stage.curvature is not None,
        "ridge": stage.ridge is not None,
        "term": next((name for name, kind in _TERMS.items() if isinstance(stage.term, kind)), None),
        "row_names": stage.row_names,
        "column_names": stage.column_names,
    }


def read_problem(path: Path) -> Problem:
    header, arrays = read_archive(path, FORMAT, VERSION)
    stages: list[Stage] = []
    with blaming(path, "header.json"):
        for k, facts in enumerate(header["stages"]):
            if header["version"] == 1:  # it has only the number of the integer columns
                arrays[f"stage{k}/integers"] = np.zeros(0, np.int64)
            with blaming(path, f"stage{k}"):
                stages.append(_StageReader(arrays, f"stage{k}/").read(facts, stages[0].n if stages else 0))
        if header["sense"] not in (1, -1) or not math.isfinite(header["constant"]):
            raise ValueError("the sense must be 1 or -1, and the constant finite")
        if stages[0].probability.tolist() != [1.0]:
            raise ValueError("the first stage must be one block of probability 1")
        problem = Problem(
            stages[0],
            tuple(stages[1:]),
            str(header["name"]),
            int(header["sense"]),
            float(header["constant"]),
            tuple(map(str, header["warnings"])),
            int(header["relaxed_integers"]),
            int(header["periods"]),
            _facilities(header["facilities"], arrays, stages) if "facilities" in header else None,
            tuple(map(str, header.get("scenario_names", ()))),
        )
        if "tree" in header:
            with blaming(path, "tree"):
                problem = replace(problem, origin=_tree(header["tree"], arrays, problem))
        if problem.scenario_names and len(problem.scenario_names) != len(probabilities_of(problem)):
            raise ValueError("there is not one name for each scenario")
        return problem


def _tree(facts: dict[str, Any], arrays: Arrays, problem: Problem) -> ScenarioTree:
    shapes = []
    for k, group in enumerate(problem.groups, 1):
        parts: dict[str, Any] = {name: arrays[f"stage{k}/tree/{name}"] for name in Shape._fields}
        parts.update(rows=TreeLines(*parts["rows"]), columns=TreeLines(*parts["columns"]))
        shapes.append(Shape(**parts))
        if not shapes[-1].fits(group):
            raise ValueError(f"it does not fit stage{k}")
    paths = None
    if facts["paths"]:
        group = _StageReader(arrays, "paths/").read(facts["paths"], problem.first.n)
        paths = partial(replace, problem, groups=(group,), periods=2, scenario_names=())
    return ScenarioTree(
        shapes, list(map(str, facts["row_names"])), list(map(str, facts["column_names"])), paths
    )


def _facilities(facts: dict[str, Any], arrays: Arrays, stages: list[Stage]) -> Facilities:
    opening, serving = arrays["facilities/opening"], arrays["facilities/serving"]
    data = Facilities(
        opening, serving, arrays.get("facilities/quadratic"), *(facts[key] for key in _FACILITY_FACTS)
    )
    first, customers = stages
    p = len(opening)
    sizes = {"lp": p, "dnn": (p + 1) * (p + 2) // 2}
    shapes = {part.shape for part in (serving, data.quadratic) if part is not None}
    if first.n != sizes[data.relaxation] or shapes != {(customers.count, p)}:
        raise ValueError("the facility data does not fit the stages")
    return data


class _StageReader:
    def __init__(self, arrays: Arrays, prefix: str) -> None:
        self.arrays, self.prefix = arrays, prefix
        self.count = len(self.array("probability", 1))

    def array(self, name: str, dimensions: int) -> np.ndarray:
        array = self.arrays[self.prefix + name]
        if array.ndim != dimensions:
            raise ValueError(f"{name} has {array.ndim} dimensions, not {dimensions}")
        return array.astype(float, copy=False)

    def positions(self, name: str, limit: int, distinct: bool = True) -> np.ndarray:
        array = self.arrays[self.prefix + name]
        if array.ndim != 1 or array.dtype.kind != "i" or ((array < 0) | (array >= limit)).any():
            raise ValueError(f"{name} must list whole numbers from 0 to {limit - 1}")
        if distinct and len(np.unique(array)) < len(array):
            raise ValueError(f"{name} lists a position twice")
        return array.astype(np.int64)

    def vector(self, name: str, size: int) -> Varying:
        vector = Varying(
            self.array(f"{name}/base", 1),
            self.positions(f"{name}/index", size),
            self.array(f"{name}/values", 2),
        )
        if vector.size != size or vector.values.shape != (self.count, len(vector.index)):
            raise ValueError(f"{name} does not have {size} entries for each of {self.count} blocks")
        return vector

    def matrix(self, name: str, m: int, n: int) -> VaryingMatrix:
        rows, columns = self.positions(f"{name}/rows", m, False), self.positions(f"{name}/columns", n, False)
        if len(rows) != len(columns) or (np.diff(np.sort(rows * n + columns)) == 0).any():
            raise ValueError(f"{name} does not list each entry once")
        return VaryingMatrix((m, n), rows, columns, self.vector(name, len(rows)))

    def read(self, facts: dict[str, Any], first_columns: int) -> Stage:
        m, n = int(facts["rows"]), int(facts["columns"])
        term: Any = None
        if facts["term"] is not None:
            kind = _TERMS[facts["term"]]
            term = kind(*(self.arrays[f"{self.prefix}term/{key}"] for key in kind.__dataclass_fields__))  # type: ignore[attr-defined]
        stage = Stage(
            self.matrix("matrix", m, n),
            self.matrix("coupling", m, first_columns),
            self.vector("rhs", m),
            self.vector("cost", n),
            self.vector("lower", n),
            self.vector("upper", n),
            self.array("probability", 1),
            tuple(
                Cone(kind, int(start), int(order), *map(float, alpha))
                for kind, start, order, *alpha in facts["cones"]
            ),
            None,
            term,
            self.vector("ridge", n) if facts["ridge"] else None,
            self.positions("slacks", n),
            tuple(map(str, facts["row_names"])),
            tuple(map(str, facts["column_names"])),
            self.positions("integers", n),
        ).with_curvature(self.matrix("quadratic", n, n) if facts["quadratic"] else None)
        if len(stage.row_names) > m or len(stage.column_names) > n or not self.count:
            raise ValueError("there are more names than rows or columns, or no blocks")
        validate(stage)
        return stage
