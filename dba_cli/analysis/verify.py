"""An independent check of a saved answer. It reads the problem's raw arrays and imports nothing of the solver."""

from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.flat.blocks import Blocks
from dba_cli.formats.flat.program import PSD
from dba_cli.formats.flat.saved import FlatSolution
from dba_cli.formats.problem import Problem, Stage, StagePoint
from dba_cli.formats.solution import Solution
from dba_cli.formats.terms import L1, Indicator
from dba_cli.formats.varying import Floats, VaryingMatrix

WORST = 5
INTEGRALITY = 1e-6
BOUND_UNCHECKED = "The bound is not checked: only integrality, feasibility and the objective are."
SET_ALLOWANCE = 5  # the paper weights the residuals of K and θ by 0.2


def _product(matrix: VaryingMatrix, x: Floats, transpose: bool = False) -> Floats:
    source, target = (matrix.rows, matrix.columns) if transpose else (matrix.columns, matrix.rows)
    terms = matrix.data.dense() * x[:, source]
    size = matrix.shape[int(transpose)]
    places = target + size * np.arange(len(terms))[:, None]
    return (
        np.bincount(places.ravel(), terms.ravel(), size * len(terms)).reshape(len(terms), size).astype(float)
    )


def _cone_distance(kind: str, order: int, x: Floats) -> Floats:
    if kind != "psd":
        head, tail = x[:, 0], np.linalg.norm(x[:, 1:], axis=1)
        if kind == "rsoc":
            head, side = (x[:, 0] + x[:, 1]) / np.sqrt(2), (x[:, 0] - x[:, 1]) / np.sqrt(2)
            tail = np.hypot(side, np.linalg.norm(x[:, 2:], axis=1))
        return np.asarray(np.hypot(np.minimum(head - tail, 0), np.minimum(head + tail, 0)) / np.sqrt(2))
    i, j = np.triu_indices(order)
    matrices = np.zeros((len(x), order, order))
    matrices[:, j, i] = np.where(i == j, x, x / np.sqrt(2))
    return np.asarray(np.linalg.norm(np.minimum(np.linalg.eigvalsh(matrices), 0), axis=1))


def _box(x: Floats, z: Floats, lower: Any, upper: Any) -> tuple[Floats, Floats, float]:
    """How far x is outside, the part of z that no bound supports, and z's dual value."""
    active = np.where(z > 0, lower, upper)
    held = np.isfinite(active)
    return (
        np.maximum(np.maximum(lower - x, x - upper), 0),
        np.where(held, 0, z),
        float((z[held] * active[held]).sum()),
    )


class _Audit:
    """Totals over one stage's scenarios."""

    def __init__(self) -> None:
        self.squares = dict.fromkeys(("rows", "b", "columns", "c", "outside", "unsupported", "x", "z"), 0.0)
        self.value = self.dual_value = self.priced = 0.0
        self.worst: list[dict[str, Any]] = []
        self.costs: list[Floats] = []

    def add(
        self, stage: Stage, part: StagePoint, x0: Floats, link: Floats | float, first_scenario: int | None
    ) -> None:
        x, y, z, p = part.x, part.y, part.z, stage.probability[:, None]
        b, c = stage.rhs.dense(), stage.cost.dense()
        rows = _product(stage.matrix, x) + _product(stage.coupling, x0) - b
        slope = np.zeros_like(x) if stage.curvature is None else _product(stage.curvature, x)
        ridge = np.zeros_like(x) if stage.ridge is None else stage.ridge.dense() * x
        columns = _product(stage.matrix, y, transpose=True) + link + z - p * (c + slope) - ridge
        costs = ((c + slope / 2) * x).sum(axis=1)
        outside, unsupported, dual_value = _box(x, z, stage.lower.dense(), stage.upper.dense())
        for cone in stage.cones:  # each is its own dual
            unsupported[:, cone.start : cone.stop] = 0
            for values, into in ((x, outside), (z, unsupported)):
                into[:, cone.start] = _cone_distance(cone.kind, cone.order, values[:, cone.start : cone.stop])
        if part.v is not None:
            columns += part.v
            if isinstance(stage.term, L1):
                costs += (stage.term.weight * np.abs(x)).sum(axis=1)
                unsupported = np.hypot(unsupported, np.maximum(np.abs(part.v) - p * stage.term.weight, 0))
            elif isinstance(stage.term, Indicator):
                beyond, loose, extra = _box(x, part.v, stage.term.lower, stage.term.upper)
                outside, unsupported, dual_value = (
                    np.hypot(outside, beyond),
                    np.hypot(unsupported, loose),
                    dual_value + extra,
                )
            self.squares["z"] += float((part.v**2).sum())
        for key, array in zip(self.squares, (rows, b, columns, p * c, outside, unsupported, x, z)):
            self.squares[key] += float((array**2).sum())
        self.value += float(p[:, 0] @ costs + (ridge * x).sum() / 2)
        self.dual_value += dual_value + float((b * y).sum() - ((p * slope + ridge) * x).sum() / 2)
        self.priced += float((y * rows).sum())
        self.costs.append(costs + (ridge * x).sum(axis=1) / np.where(p[:, 0] > 0, 2 * p[:, 0], np.inf))
        for kind, array, name in (
            ("row", np.abs(rows), stage.row_name),
            ("bound", outside, stage.column_name),
        ):
            for place in np.argsort(-array, axis=None)[:WORST]:
                i, j = divmod(int(place), array.shape[1])
                scenario = None if first_scenario is None else first_scenario + i
                self.worst.append(
                    {"kind": kind, "scenario": scenario, "name": name(j), "amount": float(array[i, j])}
                )

    def ratios(self) -> dict[str, float]:
        norm = {key: value**0.5 for key, value in self.squares.items()}
        size = SET_ALLOWANCE * (1 + norm["x"] + norm["z"])
        return {
            "rows": norm["rows"] / (1 + norm["b"]),
            "bounds and cones": norm["outside"] / size,
            "dual equations": norm["columns"] / (1 + norm["c"]),
            "dual signs and cones": norm["unsupported"] / size,
        }


class _Findings(NamedTuple):
    """Objectives are in the user's sense."""

    value: float
    dual_value: float
    priced: float  # the rows' violations at their prices
    ratios: dict[str, float]  # that the tolerance applies to
    integers: Floats  # the values of the integer columns
    decisions: dict[str, float]
    worst: list[dict[str, Any]]


def _audit_blocks(problem: Problem, solution: Solution) -> _Findings:
    first, second, x0 = _Audit(), _Audit(), solution.point[0].x
    link, scenario = np.zeros(problem.first.n), 1
    for group, part in zip(problem.groups, solution.point[1:]):
        for which, chunk in group.chunks():
            second.add(chunk, part.scenarios(which), x0, 0.0, scenario + which.start)
            link += _product(chunk.coupling, part.y[which], transpose=True).sum(axis=0)
        scenario += group.count
    first.add(problem.first, solution.point[0], x0, link, None)
    costs = problem.sense * (first.costs[0] + np.concatenate(second.costs)) + problem.constant
    ratios = {
        f"{stage} {name}": ratio
        for stage, audit in (("first-stage", first), ("second-stage", second))
        for name, ratio in audit.ratios().items()
    }
    ratios["stated scenario costs"] = float(
        (np.abs(solution.scenario_costs - costs) / (1 + np.abs(costs))).max()
    )
    return _Findings(
        problem.objective(first.value + second.value),
        problem.objective(first.dual_value + second.dual_value),
        first.priced + second.priced,
        ratios,
        np.concatenate(
            [part.x[:, stage.integers].ravel() for stage, part in zip(problem.stages, solution.point)]
        ),
        problem.decisions(x0[0]),
        first.worst + second.worst,
    )


def _audit_flat(blocks: Blocks, solution: FlatSolution) -> _Findings:
    """On the matrix as given, so that nothing rests on how its blocks were found."""
    model = blocks.model
    program, (x, y, z), norm = model.program, solution.on(model), np.linalg.norm
    activity, low, high, cones = program.A @ x, program.row_lower, program.row_upper, program.cones
    missed, wrong_sign, row_value = _box(activity, y, low, high)
    outside, unsupported, column_value = _box(x, z, program.lower, program.upper)
    missed[program.cone_of_row >= 0] = 0.0
    for kind, order in set(zip(cones.kind.tolist(), cones.order.tolist())):
        own = np.flatnonzero((cones.kind == kind) & (cones.order == order))
        rows = cones.start[own, None] + np.arange(cones.length[own[0]])
        for values, into in ((activity - low, missed), (y, wrong_sign)):
            into[rows[:, 0]] = _cone_distance("psd" if kind == PSD else "soc", order, values[rows])
    curvature, b = x @ (program.gradient(x) - program.c) / 2, np.where(np.isfinite(low), low, high)
    size = SET_ALLOWANCE * (
        1 + np.hypot(norm(x), norm((activity - b)[np.isfinite(b)])) + np.hypot(norm(z), norm(y))
    )
    ratios = {
        "rows": norm(missed) / (1 + norm(b[np.isfinite(b)])),
        "bounds": norm(outside) / size,
        "dual equations": norm(program.gradient(x) - y @ program.A - z) / (1 + norm(program.c)),
        "dual signs and cones": np.hypot(norm(unsupported), norm(wrong_sign)) / size,
    }
    worst = [
        {"kind": kind, "scenario": int(block[k]) or None, "name": name(k), "amount": float(amounts[k])}
        for kind, amounts, name, block in (
            ("row", missed, model.row_name, blocks.block_of_row),
            ("bound", outside, model.column_names.__getitem__, blocks.block_of_column),
        )
        for k in np.argsort(-amounts)[:WORST].tolist()
    ]
    return _Findings(
        float(model.sense * (program.c @ x + curvature) + model.constant),
        float(model.sense * (row_value + column_value - curvature) + model.constant),
        float((y * np.where(activity < low, -missed, missed))[program.cone_of_row < 0].sum()),
        {name: float(ratio) for name, ratio in ratios.items()},
        x[program.integer],
        {name: value for name, value in zip(model.column_names, x.tolist()) if name in solution.first_stage},
        worst,
    )


def verify(problem: Problem, solution: Solution | FlatSolution, tol: float, gap_tol: float) -> dict[str, Any]:
    """The solution must fit the problem."""
    found = (
        _audit_flat(problem.flat, solution)
        if isinstance(solution, FlatSolution)
        else _audit_blocks(problem, solution)
    )
    value, dual_value, claimed, stated = (
        found.value,
        found.dual_value,
        solution.facts["objective"],
        solution.first_stage,
    )
    checks = {name: (ratio, tol) for name, ratio in found.ratios.items()}
    gap = abs(value - dual_value) / (1 + abs(value) + abs(dual_value))
    checks["duality gap"] = gap, gap_tol
    checks["priced infeasibility"] = abs(found.priced) / (1 + abs(value)), gap_tol
    if problem.is_integer:  # multipliers prove nothing here
        checks = {
            name: check for name, check in checks.items() if "dual" not in name and "priced" not in name
        }
        checks["integrality"] = (
            float(np.abs(found.integers - found.integers.round()).max(initial=0.0)),
            INTEGRALITY,
        )
    checks["stated objective"] = 0.0 if claimed is None else abs(claimed - value) / (1 + abs(value)), tol
    differences = (abs(stated.get(k, np.inf) - found.decisions.get(k, 0)) for k in stated | found.decisions)
    checks["stated decisions"] = max(differences, default=0.0), tol
    worst = sorted((entry for entry in found.worst if entry["amount"] > 0), key=lambda e: -e["amount"])
    listed = [
        {"name": name, "value": v, "limit": limit, "holds": bool(v <= limit)}
        for name, (v, limit) in checks.items()
    ]
    return {
        "instance": problem.name,
        "holds": all(check["holds"] for check in listed),
        "objective": value,
        "dual_objective": None if problem.is_integer else dual_value,
        "gap": None if problem.is_integer else gap,
        "notes": [BOUND_UNCHECKED] * problem.is_integer,
        "checks": listed,
        "worst": [own | {"scenario_name": problem.scenario_name(own["scenario"])} for own in worst[:WORST]],
        "warnings": list(problem.warnings),
    } | ({"structure": problem.flat.structure} if problem.flat else {})
