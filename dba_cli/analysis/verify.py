"""An independent check of a saved answer. It reads the problem's raw arrays and imports nothing of the solver.

It applies the manual's rule for `optimal`: each line is judged against one plus the size of its own terms.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from dba_cli.formats.cone_kinds import KINDS
from dba_cli.formats.flat.origin import FlatOrigin, flat_origin
from dba_cli.formats.flat.saved import FlatSolution
from dba_cli.formats.origin import Origin
from dba_cli.formats.problem import Problem, Stage, StagePoint
from dba_cli.formats.solution import Solution
from dba_cli.formats.terms import L1, Indicator
from dba_cli.formats.varying import Floats, VaryingMatrix

WORST = 5
INTEGRALITY = 1e-6
LEAST_WEIGHT = 1e-2  # of a scenario's costs, as a share of the mean probability
CLOSED_GAP = 1e-8  # A gap this small needs no look at single pairs of x and z.
BOUND_UNCHECKED = "The bound is not checked: only integrality, feasibility and the objective are."


def _product(matrix: VaryingMatrix, x: Floats, transpose: bool = False) -> Floats:
    """Compute each line's sum of terms, the sum of their sizes, and the sum of the |x| that it meets."""
    source, target = (matrix.rows, matrix.columns) if transpose else (matrix.columns, matrix.rows)
    terms = matrix.data.dense() * x[:, source]
    size = matrix.shape[int(transpose)]
    places = (target + size * np.arange(len(terms))[:, None]).ravel()
    parts = terms, np.abs(terms), np.broadcast_to(np.abs(x[:, source]), terms.shape)
    return np.array([np.bincount(places, own.ravel(), size * len(terms)) for own in parts], float).reshape(
        3, len(terms), size
    )


@np.errstate(all="ignore")
def _nonsymmetric_distance(kind: str, alpha: Any, x: Floats) -> Floats:
    """Bound the distance from above, by the shortest move of a single entry that reaches the cone."""
    a, b, c = np.maximum(x[:, 0], 0), np.maximum(x[:, 1], 0), x[:, 2]
    if kind == "exp":
        moves = [b * np.exp(c / b) - a, c - b * np.log(a / b), np.hypot(b, np.maximum(c, 0))]
    else:
        c, beta = np.abs(c), 1 - alpha
        moves = [c - a**alpha * b**beta, (c / b**beta) ** (1 / alpha) - a, (c / a**alpha) ** (1 / beta) - b]
    return np.asarray(np.maximum(np.fmin.reduce(moves), 0) + np.hypot(a - x[:, 0], b - x[:, 1]))


def _dual_cone_distance(kind: str, order: int, alpha: Any, z: Floats) -> Floats:
    """A linear map takes the dual of an exponential or a power cone to that cone. The others are their own duals."""
    if kind == "exp":
        z = np.column_stack([np.e * z[:, 0], -z[:, 2], -z[:, 1]])
    elif kind == "pow":
        z = np.column_stack([z[:, 0] / alpha, z[:, 1] / (1 - alpha), z[:, 2]])
    return _cone_distance(kind, order, alpha, z)


def _cone_distance(kind: str, order: int, alpha: Any, x: Floats) -> Floats:
    if kind in ("exp", "pow"):
        return _nonsymmetric_distance(kind, alpha, x)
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


class _Audit:
    """The worst errors, and the parts of the two objectives as minimisations."""

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.errors: dict[str, float] = defaultdict(float)
        self.prefix = ""  # of the checks' names
        self.value = self.dual_value = self.priced = 0.0
        self.worst: list[dict[str, Any]] = []
        self.integers: list[Floats] = []
        self.decisions: dict[str, float] = {}

    def note(self, name: str, errors: Floats, sizes: Any) -> None:
        name = name if name == "complementarity" else self.prefix + name
        self.errors[name] = float(np.max(np.abs(errors) / sizes, initial=self.errors[name]))

    def box(
        self, name: str, x: Floats, z: Floats, bounds: tuple[Any, Any], sizes: tuple[Any, Any, Any]
    ) -> Floats:
        """Check x and its multiplier z, given the sizes of x, of z and of their product. Says how far x is outside."""
        (lower, upper), edge = bounds, np.where(z > 0, *bounds)
        held, outside = np.isfinite(edge), np.maximum(np.maximum(lower - x, x - upper), 0)
        edge = np.where(held, edge, 0.0)
        self.note(name, outside, sizes[0])
        self.note("dual signs and cones", z * ~held, sizes[1])
        self.note("complementarity", z * (x - edge) * held * (lower < upper), sizes[2])
        self.dual_value += float((z * edge).sum())
        return outside

    def cones(
        self, kind: str, order: int, alpha: Any, x: Floats, z: Floats, floors: tuple[Any, Any]
    ) -> Floats:
        """Do the same for cones of one shape, with one in each row of x."""
        x_size, z_size = (floor + np.linalg.norm(own, axis=1) for own, floor in zip((x, z), floors))
        self.note("bounds and cones", outside := _cone_distance(kind, order, alpha, x), x_size)
        self.note("dual signs and cones", _dual_cone_distance(kind, order, alpha, z), z_size)
        self.note("complementarity", (x * z).sum(axis=1), x_size * z_size)
        return outside

    def stage(
        self, stage: Stage, part: StagePoint, x0: Floats, link: Floats, weight: Floats, first: int | None
    ) -> tuple[Floats, Floats]:
        """Check some scenarios, of which `first` numbers the first.

        Gives their costs, and their terms in the first stage.
        """
        x, y, z, p = part.x, part.y, part.z, stage.probability[:, None]
        self.prefix = "first-stage " if first is None else "second-stage "
        b, c, v = stage.rhs.dense(), stage.cost.dense(), np.zeros_like(x) if part.v is None else part.v
        rows, row_size, _ = _product(stage.matrix, x) + _product(stage.coupling, x0)
        rows, row_size = rows - b, row_size + np.abs(b)
        slope = np.zeros_like(x) if stage.curvature is None else _product(stage.curvature, x)[0]
        ridge = np.zeros_like(x) if stage.ridge is None else stage.ridge.dense() * x

        def transposed(matrix: VaryingMatrix) -> Floats:
            return np.array([*_product(matrix, y, True)[:2], _product(matrix, y * row_size, True)[2]])

        image, size, worth = transposed(stage.matrix) + link
        own = np.abs(p * c) + np.abs(p * slope + ridge)
        sizes = 1 + np.abs(x), weight + size + own + np.abs(v), weight + worth + own * (1 + np.abs(x))
        self.note("rows", rows, 1 + row_size)
        self.note("dual equations", image + z + v - p * (c + slope) - ridge, sizes[1])
        outside, boxed, costs = np.zeros_like(x), z.copy(), ((c + slope / 2) * x).sum(axis=1)
        for cone in stage.cones:
            span = slice(cone.start, cone.stop)
            boxed[:, span] = 0
            outside[:, cone.start] = self.cones(
                cone.kind, cone.order, cone.alpha, x[:, span], z[:, span], (1, weight[:, 0])
            )
        outside += self.box("bounds and cones", x, boxed, (stage.lower.dense(), stage.upper.dense()), sizes)
        if isinstance(stage.term, L1):
            costs += (stage.term.weight * np.abs(x)).sum(axis=1)
            self.note(
                "dual signs and cones", np.maximum(np.abs(v) - p * stage.term.weight, 0), sizes[0] + sizes[1]
            )
        elif isinstance(stage.term, Indicator):
            outside += self.box(
                "bounds and cones",
                x,
                v,
                (stage.term.lower, stage.term.upper),
                (sizes[0] + np.abs(v), sizes[0] + sizes[1], np.inf),
            )
        self.value += float(p[:, 0] @ costs + (ridge * x).sum() / 2)
        self.dual_value += float((b * y).sum() - ((p * slope + ridge) * x).sum() / 2)
        self.priced += float((y * rows).sum())
        self.integers.append(x[:, stage.integers].ravel())
        for kind, array, name in (
            ("row", np.abs(rows), stage.row_name),
            ("bound", outside, stage.column_name),
        ):
            for place in np.argsort(-array, axis=None)[:WORST]:
                i, j = divmod(int(place), array.shape[1])
                scenario = None if first is None else first + i
                scenario, line = self.origin.locate(scenario, kind == "row", j) or (scenario, name(j))
                self.worst.append(
                    {"kind": kind, "scenario": scenario, "name": line, "amount": float(array[i, j])}
                )
        costs += (ridge * x).sum(axis=1) / np.where(p[:, 0] > 0, 2 * p[:, 0], np.inf)
        return costs, transposed(stage.coupling).sum(axis=1, keepdims=True)


def _audit_blocks(problem: Problem, solution: Solution) -> _Audit:
    audit = _Audit(problem.origin)
    x0 = solution.point[0].x
    link = np.zeros((3, 1, problem.first.n))
    scenario = 1
    recourse = []
    mean = solution.probabilities.mean() or 1.0
    for group, part in zip(problem.groups, solution.point[1:]):
        for which, chunk in group.chunks():
            p = chunk.probability[:, None]
            weight = np.where(p > 0, np.maximum(p, LEAST_WEIGHT * mean), mean)
            costs, terms = audit.stage(
                chunk, part.scenarios(which), x0, np.zeros(1), weight, scenario + which.start
            )
            link += terms
            recourse.append(costs)
        scenario += group.count
    first, _ = audit.stage(problem.first, solution.point[0], np.zeros((1, 0)), link, np.ones((1, 1)), None)
    costs = problem.sense * (first + np.concatenate(recourse)) + problem.constant
    audit.prefix = ""
    audit.note("stated scenario costs", solution.scenario_costs - costs, 1 + np.abs(costs))
    audit.decisions = problem.decisions(x0[0])
    return audit


def _audit_flat(origin: FlatOrigin, solution: FlatSolution) -> _Audit:
    """Check the matrix as it was given, so that nothing rests on how its blocks were found."""
    model, audit = origin.model, _Audit(origin)
    program, (x, y, z) = model.program, solution.on(model)
    A = program.A
    low = program.row_lower
    high = program.row_upper
    cones = program.cones
    in_cone = program.cone_of_row >= 0
    b = np.nan_to_num(np.where(np.abs(low) <= np.abs(high), low, high), posinf=0.0, neginf=0.0)
    activity, slope = A @ x, program.gradient(x) - program.c
    # A row that is an inequality has its slack as one more term.
    row_size = abs(A) @ np.abs(x) + np.abs(b) + np.abs(activity - b)
    own, worth = np.abs(program.c) + np.abs(slope), np.abs(y) * row_size
    size = 1 + np.abs(y) @ abs(A) + own
    audit.note("dual equations", program.c + slope - y @ A - z, size)
    bounds = np.where(in_cone, -np.inf, low), np.where(in_cone, np.inf, high)
    missed = audit.box("rows", activity, y * ~in_cone, bounds, (1 + row_size, 1 + np.abs(y), 1 + worth))
    audit.priced = float(y @ np.where(activity < low, -missed, missed))
    sizes = 1 + np.abs(x), size, 1 + worth @ abs(A.sign()) + own * (1 + np.abs(x))
    outside = audit.box("bounds and cones", x, z, (program.lower, program.upper), sizes)
    for kind, order in set(zip(cones.kind.tolist(), cones.order.tolist())):
        alike = np.flatnonzero((cones.kind == kind) & (cones.order == order))
        rows = cones.start[alike, None] + np.arange(cones.length[alike[0]])
        floors = 1 + np.linalg.norm(row_size[rows], axis=1), 1
        missed[rows[:, 0]] = audit.cones(
            KINDS[kind], order, cones.alpha[alike], (activity - low)[rows], y[rows], floors
        )
    audit.value = float(program.c @ x + x @ slope / 2)
    audit.dual_value += float(y[in_cone] @ low[in_cone] - x @ slope / 2)
    audit.integers = [x[program.integer]]
    audit.decisions = {
        name: value for name, value in zip(model.column_names, x.tolist()) if name in solution.first_stage
    }
    audit.worst = [
        {"kind": kind, "scenario": int(block[k]) or None, "name": name(k), "amount": float(amounts[k])}
        for kind, amounts, name, block in (
            ("row", missed, model.row_name, origin.block_of_row),
            ("bound", outside, model.column_names.__getitem__, origin.block_of_column),
        )
        for k in np.argsort(-amounts)[:WORST].tolist()
    ]
    return audit


def verify(problem: Problem, solution: Solution | FlatSolution, tol: float, gap_tol: float) -> dict[str, Any]:
    """The solution must fit the problem."""
    if isinstance(solution, FlatSolution):
        origin = flat_origin(problem)
        assert origin
        found, sense, constant = _audit_flat(origin, solution), origin.model.sense, origin.model.constant
    else:
        found, sense, constant = _audit_blocks(problem, solution), problem.sense, problem.constant
    value, dual_value = (sense * own + constant for own in (found.value, found.dual_value))
    claimed = solution.facts["objective"]
    stated = solution.first_stage
    size = 1 + min(abs(value), abs(found.value))
    gap, slackness = abs(value - dual_value) / size, found.errors.pop("complementarity")
    checks = {name: (error, tol) for name, error in found.errors.items()}
    if problem.is_integer:  # Multipliers prove nothing here.
        checks = {name: check for name, check in checks.items() if "dual" not in name}
        integers = np.concatenate(found.integers)
        checks["integrality"] = float(np.abs(integers - integers.round()).max(initial=0.0)), INTEGRALITY
    else:
        checks["duality gap"] = gap, gap_tol
        checks["complementarity"] = min(slackness, gap) if gap <= CLOSED_GAP else slackness, gap_tol
        checks["priced infeasibility"] = abs(found.priced) / size, gap_tol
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
        "notes": [BOUND_UNCHECKED] if problem.is_integer else [],
        "checks": listed,
        "worst": [own | {"scenario_name": problem.scenario_name(own["scenario"])} for own in worst[:WORST]],
        "warnings": list(problem.warnings),
    } | ({"structure": structure} if (structure := problem.origin.structure) else {})
