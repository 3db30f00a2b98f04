"""What a solve returns, in the user's terms."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dba_cli.solver.result import Blame, Certificate, Phase, Progress, Status

if TYPE_CHECKING:
    from dba_cli.formats.flat.program import Values
    from dba_cli.formats.problem import Point, Problem
    from dba_cli.formats.varying import Floats


@dataclass(kw_only=True)
class Result:
    """The fields down to `seconds` are the keys of `dba solve --json`. A number that does not exist is None."""

    instance: str
    status: Status
    objective: float | None
    dual_objective: float | None
    exact_bounds: list[float] | None = None  # on the optimum, if the exact check proved them
    vertex: bool | None = None  # whether the optimum of an LP is known to be a basic solution
    eta: float | None
    gap: float | None
    residuals: dict[str, float]
    stop: str = "strict"  # the test behind `status`, `eta`, `gap` and `residuals`
    strict: dict[str, Any] | None = None  # after the paper's test: what the strict one says
    violation: Blame | None
    iterations: int
    phases: list[Phase]
    scenarios: int
    sizes: dict[str, int]  # m0, n0, and the largest block's mi and ni
    method: str
    strategy: str
    strategy_reason: str
    relaxed_integers: int
    first_stage: dict[str, float]
    certificate: Certificate | None
    conflicts: list[dict[str, Any]] = field(default_factory=list)  # why an infeasible problem is so
    facilities: dict[str, Any] | None = None
    integer: dict[str, Any] | None = None  # bound, gap, nodes and engine
    risk: dict[str, float] | None = None  # alpha, and the plan's mean, var and cvar
    structure: dict[str, Any] | None = None  # that was found in a flat model
    other_solvers: dict[str, str] = field(default_factory=dict)  # and what each of them solved
    mpi: dict[str, int] | None
    warnings: list[str]
    seconds: dict[str, float]
    point: Point = field(repr=False)
    trace: list[Progress] = field(repr=False)
    sigma: float = field(repr=False)
    problem: Problem | None = field(default=None, repr=False)  # that `point` belongs to

    flat_values: Values | None = field(default=None, repr=False)  # the same point on a flat model
    flat_certificate: Values | None = field(default=None, repr=False)  # and the certificate's vector there

    def _by_name(self, part: str) -> dict[str, float]:
        if self.flat_values is None or self.problem is None:
            return {}
        (x, _, z), model = self.flat_values, self.problem.origin.model  # type: ignore[attr-defined]
        numbers = (
            {"values": x, "reduced_costs": model.sense * z}[part]
            if part != "duals"
            else model.duals(self.flat_values)
        )
        return dict(zip(model.row_names if part == "duals" else model.column_names, (numbers + 0.0).tolist()))

    @cached_property
    def values(self) -> dict[str, float]:
        """Every column of a flat model, by its name. Other problems have `first_stage` and `point`."""
        return self._by_name("values")

    @cached_property
    def duals(self) -> dict[str, float]:
        """For every row of a flat model, what one more unit of its right-hand side changes in the objective."""
        return self._by_name("duals")

    @cached_property
    def reduced_costs(self) -> dict[str, float]:
        """The same for the bounds of every column."""
        return self._by_name("reduced_costs")

    @property
    def has_feasible_point(self) -> bool:
        """Say whether the point is an optimum, or an integer plan that holds."""
        return self.status is Status.OPTIMAL or (self.integer is not None and self.objective is not None)

    @property
    def scenario_names(self) -> list[str]:
        """The user's names, or else the scenarios' numbers."""
        given = self.problem.scenario_names if self.problem else ()
        return list(given) or [str(k + 1) for k in range(self.scenarios)]

    @cached_property
    def prices(self) -> dict[str, Floats]:
        """For each second-stage row, what one more unit of its right-hand side changes in each scenario."""
        from dba_cli.formats.prices import scenario_prices

        if self.problem is None or self.objective is None or self.structure:
            return {}
        return scenario_prices(self.problem, self.point)

    @property
    def mean_prices(self) -> dict[str, float]:
        from dba_cli.formats.prices import means
        from dba_cli.formats.solution import probabilities_of

        return means(self.prices, probabilities_of(self.problem)) if self.problem else {}

    @cached_property
    def scenario_costs(self) -> Floats | None:
        """The objective if each scenario comes, without any weight on risk."""
        from dba_cli.formats.solution import outcomes_of, without_risk

        if self.problem is None or self.objective is None or self.structure:
            return None
        return outcomes_of(*without_risk(self.problem, self.point))

    @property
    def nodes(self) -> dict[str, Any]:
        """A multistage problem's tree: each node's `parent`, `stage`, `probability` and first `scenario`, all
        from 0.
        """
        from dba_cli.formats.scenario_tree import tree_of

        tree = self.problem and tree_of(self.problem)
        return tree.nodes if tree else {}

    @cached_property
    def node_values(self) -> dict[str, Floats]:
        """For each column of that problem's core, its value in each node, with NaN in those of other stages."""
        from dba_cli.formats.solution import node_values

        return node_values(self.problem, self.point) if self.problem and self.objective is not None else {}

    @staticmethod
    def unsolved(instance: str, status: Status, method: str) -> Result:
        """The result of a run that was stopped before it had a point."""
        return Result(
            instance=instance, status=status, objective=None, dual_objective=None, eta=None, gap=None, residuals={},
            violation=None, iterations=0, phases=[], scenarios=0, sizes=dict.fromkeys(("m0", "n0", "mi", "ni"), 0),
            method=method, strategy="none", strategy_reason="stopped before the choice", relaxed_integers=0,
            first_stage={}, certificate=None, mpi=None, warnings=[],
            seconds=dict.fromkeys(("read", "setup", "solve", "total", "kernels"), 0.0), point=[], trace=[], sigma=1.0,
        )  # fmt: skip

    def to_dict(self) -> dict[str, Any]:
        """The JSON object."""
        data = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        data["status"] = str(self.status)
        data["violation"] = self.violation and asdict(self.violation)
        data["phases"] = [asdict(phase) for phase in self.phases]
        if proof := self.certificate:
            data["certificate"] = {
                "margin": proof.margin,
                "error": proof.error,
                "blame": list(map(asdict, proof.blame)),
            }
        return dict(finite(data))


def finite(value: Any) -> Any:
    """The same data with None for what JSON cannot hold."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
