"""Saved answers: JSON and binary, which hold everything, and CSV for spreadsheets."""

import csv
import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dba_cli.formats.archive import write_archive
from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import read_text
from dba_cli.formats.prices import by_name, means, scenario_prices
from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.tabular import guard
from dba_cli.formats.varying import Floats

FORMAT, VERSION, FLAT_VERSION, TREE_VERSION = "dba-solution", 1, 2, 3  # flat/saved.py has the second
_PARTS = {"x": "values", "y": "duals", "z": "reduced_costs", "v": "term_duals"}


class Leaves(NamedTuple):
    """The answer of a multistage problem: the first four by scenario, and the last two by node."""

    names: list[str]
    probabilities: Floats
    costs: Floats
    prices: dict[str, Floats]
    nodes: dict[str, np.ndarray]
    values: dict[str, Floats]


@dataclass(frozen=True)
class Solution:
    """`facts` has the instance, status, objective, sense and σ, and the options that made the problem."""

    facts: dict[str, Any]
    first_stage: dict[str, float]
    row_names: list[tuple[str, ...]]  # by stage
    column_names: list[tuple[str, ...]]
    probabilities: Floats
    scenario_costs: Floats
    point: Point
    leaves: Leaves | None = None  # With these, the two arrays above are those of the subtrees.
    # For the CSV only:
    prices: list[Floats] = field(default_factory=list)
    scenario_names: tuple[str, ...] = ()

    def misfit(self, problem: Problem) -> str | None:
        """Find how it differs in shape or names from the problem, if it does."""
        if len(self.point) != len(problem.stages) or len(self.probabilities) != problem.scenarios:
            own = f"{len(self.probabilities):,} scenarios in {len(self.point) - 1} group(s)"
            return f"it has {own}, and the instance {problem.scenarios:,} in {len(problem.groups)}"
        for k, (stage, part) in enumerate(zip(problem.stages, self.point)):
            where = "second" if k else "first"
            if part.x.shape != (stage.count, stage.n) or part.y.shape != (stage.count, stage.m):
                sizes = f"{part.y.shape[1]} × {part.x.shape[1]}, and the instance's {stage.m} × {stage.n}"
                return f"its {where} stage is {sizes}"
            for ours, theirs in (
                (self.column_names[k], stage.column_names),
                (self.row_names[k], stage.row_names),
            ):
                if ours != theirs:
                    name = next((a for a, b in zip(ours, theirs) if a != b), "…")
                    return f"its {where} stage has other names, from {name!r} on"
            if (part.v is None) != (stage.term is None):
                return f"its {where} stage has another θ"
        return None


def stage_costs(stage: Stage, x: Floats) -> Floats:
    """Each scenario's own cost, before it is weighted by its probability."""
    costs = x @ np.where(stage.cost.slot < 0, stage.cost.base, 0.0) + (
        x[:, stage.cost.index] * stage.cost.values
    ).sum(axis=1)
    if (slope := stage.times_q(x)) is not None:
        costs += (x * slope).sum(axis=1) / 2
    if stage.ridge is not None:
        costs += (stage.ridge.dense() * x * x).sum(axis=1) / np.where(
            stage.probability > 0, 2 * stage.probability, np.inf
        )
    return np.asarray(costs + stage.term.value(x) if stage.term else costs)


def scenario_costs(problem: Problem, point: Point) -> Floats:
    """The objective if that scenario comes: first stage, recourse and constant, in the user's sense."""
    first, *recourse = (stage_costs(stage, part.x) for stage, part in zip(problem.stages, point))
    return problem.sense * (first[0] + np.concatenate(recourse)) + problem.constant


def probabilities_of(problem: Problem) -> Floats:
    tree = tree_of(problem)
    return tree.probabilities if tree else np.concatenate([group.probability for group in problem.groups])


def outcomes_of(problem: Problem, point: Point) -> Floats:
    """Find the objective in each of the user's scenarios. In a tree, that is the total along a path."""
    if not (tree := tree_of(problem)):
        return scenario_costs(problem, point)
    parts = []
    for shape, group, part in zip(tree.shapes, problem.groups, point[1:]):
        slope = group.cost.dense() + (0.0 if (own := group.times_q(part.x)) is None else own / 2)
        if group.ridge:
            slope = slope + group.ridge.dense() * part.x / (2 * group.probability[:, None])
        parts.append(np.nan_to_num(shape.node_sums(slope * part.x)))
    costs = tree.by_node(float(stage_costs(problem.first, point[0].x)[0]), parts)
    return np.asarray(problem.sense * costs[tree.ancestors].sum(axis=0) + problem.constant)


def without_risk(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """Leave out the columns that a mean-CVaR model has added."""
    plain = problem.risk.plain if problem.risk else problem
    return plain, [replace(part, x=part.x[:, : stage.n]) for stage, part in zip(plain.stages, point)]


def node_values(problem: Problem, point: Point) -> dict[str, Floats]:
    """For each column of a tree's core, find its value in each node, with NaN in those of other stages."""
    tree = tree_of(problem)
    if not tree:
        return {}
    others = np.full(len(tree.nodes["stage"]) - 1, np.nan)
    root = {name: np.append(value, others) for name, value in problem.decisions(point[0].x[0]).items()}
    return root | tree.table(False, [part.x + 0.0 for part in point[1:]])


def leaves_of(problem: Problem, point: Point) -> Leaves | None:
    if not (tree := tree_of(problem)):
        return None
    names = problem.scenario_names or [str(k + 1) for k in range(tree.leaves)]
    costs, prices = outcomes_of(*without_risk(problem, point)), scenario_prices(problem, point)
    return Leaves(list(names), tree.probabilities, costs, prices, tree.nodes, node_values(problem, point))


def make_solution(problem: Problem, point: Point, facts: dict[str, Any]) -> Solution:
    return Solution(
        {
            "instance": problem.name,
            "sense": problem.sense,
            "relaxed_integers": problem.relaxed_integers,
            **facts,
        },
        problem.decisions(point[0].x[0]),
        [stage.row_names for stage in problem.stages],
        [stage.column_names for stage in problem.stages],
        np.concatenate([group.probability for group in problem.groups]),
        scenario_costs(problem, point),
        point,
    )


def _signed(part: StagePoint, sense: int) -> StagePoint:
    """Files give multipliers as changes of the user's objective, whichever its sense."""
    return part if sense == 1 else StagePoint(part.x, -part.y, -part.z, None if part.v is None else -part.v)


def write_solution(solution: Solution, path: Path) -> None:
    """By the extension: .json, .csv, or else binary."""
    point = [_signed(part, solution.facts["sense"]) for part in solution.point]
    if path.suffix.lower() == ".csv":
        with atomic_write(path) as file:
            _write_csv(solution, point, file)
        return
    header = {"format": FORMAT, "version": VERSION, **solution.facts, "first_stage": solution.first_stage}
    header["duals"] = dict(zip(solution.row_names[0], point[0].y[0].tolist()))
    header["stages"] = [{"rows": r, "columns": c} for r, c in zip(solution.row_names, solution.column_names)]
    arrays = {"probabilities": solution.probabilities, "scenario_costs": solution.scenario_costs}
    if leaves := solution.leaves:
        # A column's values are those of its stage's nodes, in the order of the nodes.
        values = {name: own[~np.isnan(own)].tolist() for name, own in leaves.values.items()}
        nodes = {name: own.tolist() for name, own in leaves.nodes.items()}
        header |= {
            "version": TREE_VERSION,
            "scenario_names": leaves.names,
            "nodes": nodes,
            "node_values": values,
        }
        arrays = {f"subtree_{name}": own for name, own in arrays.items()}
        arrays |= {"probabilities": leaves.probabilities, "scenario_costs": leaves.costs}
    for k, part in enumerate(point):
        arrays |= {
            f"stage{k}/{name}": value
            for key, name in _PARTS.items()
            if (value := getattr(part, key)) is not None
        }
    # What has a name is stored once, under that name.
    arrays["stage0/values"] = point[0].x[:, len(solution.column_names[0]) :]
    arrays["stage0/duals"] = point[0].y[:, len(solution.row_names[0]) :]
    if path.suffix.lower() != ".json":
        write_archive(path, header, arrays)
        return
    with atomic_write(path) as file:
        file.write(
            "{\n" + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in header.items())
        )
        for name, array in arrays.items():
            file.write(f',\n "{name}": [')
            step = max(1, 100_000 * len(array) // max(array.size, 1))
            for start in range(0, len(array), step):
                file.write((", " if start else "") + json.dumps(array[start : start + step].tolist())[1:-1])
            file.write("]")
        file.write("\n}\n")


def write_summary(out: Any, facts: dict[str, Any], version: int) -> None:
    """The first lines of a CSV solution."""
    out.writerow(["kind", "scenario", "name", "value"])
    out.writerow(["format", "", FORMAT, version])
    for key in ("instance", "status", "objective", "relaxed_integers"):
        value = facts.get(key)
        out.writerow(["summary", "", key, guard(value) if isinstance(value, str) else value])
    out.writerows(["summary", "", key, value] for key, value in facts.get("integer", {}).items())
    out.writerows(["risk", "", key, value] for key, value in facts.get("risk", {}).items())


def _write_leaves(out: Any, leaves: Leaves) -> None:
    """A node's decisions stand once, under the first scenario that passes it."""
    out.writerows(
        ["mean_price", "", guard(name), y] for name, y in means(leaves.prices, leaves.probabilities).items()
    )
    for k, (name, p, cost) in enumerate(
        zip(leaves.names, leaves.probabilities.tolist(), leaves.costs.tolist()), 1
    ):
        out.writerows([["probability", k, guard(name), p], ["cost", k, "", cost]])
    later, scenario = leaves.nodes["stage"] > 0, leaves.nodes["scenario"] + 1
    for name, values in leaves.values.items():
        at, text = np.flatnonzero(later & (np.abs(values) > 0)), guard(name)
        out.writerows(["recourse", k, text, x] for k, x in zip(scenario[at].tolist(), values[at].tolist()))
    for name, prices in leaves.prices.items():
        text = guard(name)
        out.writerows(["price", k, text, y] for k, y in enumerate(prices.tolist(), 1) if abs(y) > 0)


def _write_csv(solution: Solution, point: Point, file: IO[str]) -> None:
    write_summary(out := csv.writer(file), solution.facts, TREE_VERSION if solution.leaves else VERSION)
    out.writerows(["decision", "", guard(name), value] for name, value in solution.first_stage.items())
    out.writerows(
        ["dual", "", guard(name), y] for name, y in zip(solution.row_names[0], point[0].y[0].tolist())
    )
    if solution.leaves:
        _write_leaves(out, solution.leaves)
        return
    mean_prices = means(by_name(solution.row_names[1:], solution.prices), solution.probabilities)
    out.writerows(["mean_price", "", guard(name), y] for name, y in mean_prices.items() if not math.isnan(y))
    scenario, labels = 0, iter(solution.scenario_names)
    for k, part in enumerate(point[1:], 1):
        rows, columns = (list(map(guard, names[k])) for names in (solution.row_names, solution.column_names))
        for s, x in enumerate(part.x):
            out.writerow(
                [
                    "probability",
                    scenario + 1,
                    guard(next(labels, "")),
                    float(solution.probabilities[scenario]),
                ]
            )
            out.writerow(["cost", scenario + 1, "", float(solution.scenario_costs[scenario])])
            scenario += 1
            out.writerows(
                ["recourse", scenario, name, value] for name, value in zip(columns, x.tolist()) if value
            )
            prices = solution.prices[k - 1][s].tolist() if solution.prices else []
            out.writerows(["price", scenario, name, y] for name, y in zip(rows, prices) if abs(y) > 0)


def read_json(path: Path, text: str | None = None) -> Any:
    try:
        return json.loads(read_text(path) if text is None else text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error.msg}", path, error.lineno) from None
    except (KeyError, RecursionError) as error:
        raise InputError(f"a key is given twice, or the nesting is too deep: {error}", path) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise KeyError(key)
        found[key] = value
    return found


def named_numbers(data: Any) -> dict[str, float]:
    for name, value in data.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            raise ValueError(f"{name!r} is {value!r}, not a finite number")
    return {name: float(value) for name, value in data.items()}


def stored_facts(header: dict[str, Any]) -> dict[str, Any]:
    keys = ("instance", "sense", "relaxed_integers", "status", "objective", "sigma", "options")
    facts = {key: header[key] for key in keys}
    if facts["sense"] not in (1, -1) or not 0 < facts["sigma"] < math.inf:
        raise ValueError("sense must be 1 or -1, and sigma positive")
    named_numbers({"objective": facts["objective"] or 0})
    if "fingerprint" in header:
        return facts | {"fingerprint": header["fingerprint"]}
    # Releases without fingerprints relaxed SMPS files, and took probabilities as written, unless told otherwise.
    then = {"normalize": False} | ({"integer": False} if facts["relaxed_integers"] else {})
    return facts | {"options": then | facts["options"]}


def parse_solution(header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    """From an archive's header and arrays, or twice from the same JSON object."""

    def numbers(name: str, dimensions: int) -> Floats:
        array = np.asarray(arrays[name], dtype=float)
        if array.ndim != dimensions or not np.isfinite(array).all():
            raise ValueError(f"{name} is not an array of finite numbers in {dimensions} dimension(s)")
        return array

    rows, columns = ([tuple(stage[side]) for stage in header["stages"]] for side in ("rows", "columns"))
    first_stage, duals = named_numbers(header["first_stage"]), named_numbers(header["duals"])
    facts = stored_facts(header)
    point = []
    for k in range(len(rows)):
        x, y, z = (numbers(f"stage{k}/{_PARTS[key]}", 2) for key in "xyz")
        v = numbers(name, 2) if (name := f"stage{k}/{_PARTS['v']}") in arrays else None
        if k == 0:
            x = np.hstack([[[first_stage[name] for name in columns[0]]], x])
            y = np.hstack([[[duals[name] for name in rows[0]]], y])
        if len(y) != len(x) or z.shape != x.shape or (v is not None and v.shape != x.shape):
            raise ValueError(f"the arrays of stage{k} differ in shape")
        point.append(_signed(StagePoint(x, y, z, v), facts["sense"]))
    prefix = "subtree_" if header["version"] == TREE_VERSION else ""
    probabilities, costs = numbers(f"{prefix}probabilities", 1), numbers(f"{prefix}scenario_costs", 1)
    if not len(probabilities) == len(costs) == sum(len(part.x) for part in point[1:]) > 0:
        raise ValueError("the number of scenarios differs between its parts")
    return Solution(facts, first_stage, rows, columns, probabilities, costs, point)
