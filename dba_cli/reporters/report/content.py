"""What a report says, whatever its form."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dba_cli.analysis.uncertainty import MEANINGS, spread
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.problem import Problem
from dba_cli.formats.solution import scenario_costs, stage_costs
from dba_cli.reporters.screen import place
from dba_cli.result import Result

WORST = 10
Cell = str | float | None


class Section(NamedTuple):
    title: str
    note: str
    headings: tuple[str, ...]
    rows: list[Sequence[Cell]]
    chart: bool = False  # its rows are the bars of a histogram: from, to, probability


@dataclass
class Content:
    title: str
    facts: list[tuple[str, Cell]]
    notes: list[str]
    sections: list[Section] = field(default_factory=list)

    def add(self, sections: Iterator[Section]) -> "Content":
        self.sections += [section for section in sections if section.rows]
        return self


def shown(value: Cell) -> str:
    if value is None or isinstance(value, str):
        return value or "–"
    if 1e4 <= abs(value) < 1e15:
        return f"{value:,.0f}" if abs(value) >= 1e6 or value == round(value) else f"{value:,.1f}"
    return "–" if math.isnan(value) else f"{value:,.6g}"


def _plan(values: Mapping[str, float]) -> Iterator[Section]:
    yield Section(
        "Plan", "What is decided before the scenario is known.", ("decision", "value"), [*values.items()]
    )


def _outcome(problem: Problem, result: Result) -> Iterator[Section]:
    """The costs of the result's plan, without any weight on risk."""
    plain = problem.risk.plain if problem.risk else problem
    point = [type(p)(p.x[:, : stage.n], p.y, p.z) for stage, p in zip(plain.stages, result.point)]
    weights, costs = np.concatenate([g.probability for g in plain.groups]), scenario_costs(plain, point)
    first = plain.objective(float(stage_costs(plain.first, point[0].x)[0]))
    second = float(weights @ (costs - first))
    word = "cost" if plain.sense > 0 else "profit"
    stages: list[Sequence[Cell]] = [
        ("first stage", first),
        ("second stage, expected", second),
        ("total", first + second),
    ]
    yield Section(
        f"{word.title()} by stage", "A constant counts with the first stage.", ("stage", word), stages
    )
    if plain.facilities:
        return
    found = spread(plain, point)
    edges, shares = found["histogram"].values()
    low, median, high = map(shown, (found["min"], found["quantiles"]["0.5"], found["max"]))
    note = f"The total {word} over the scenarios: from {low} to {high}, with a median of {median}."
    yield Section(
        "Spread", note, (f"{word} from", "to", "probability"), [*zip(edges, edges[1:], shares)], chart=True
    )
    likely = np.flatnonzero(weights > 0)
    worst = likely[np.argsort(-plain.sense * costs[likely], kind="stable")[:WORST]].tolist()
    yield Section(
        "Worst scenarios",
        f"By their total {word} under this plan.",
        ("scenario", "probability", f"total {word}", "second stage"),
        [
            (plain.scenario_name(k + 1) or f"scenario {k + 1}", weights[k], costs[k], costs[k] - first)
            for k in worst
        ],
    )
    means = result.mean_prices
    yield Section(
        "Prices",
        "What one more unit of a row's right-hand side changes in its own scenario.",
        ("row", "mean", "least", "greatest"),
        [
            (name, means[name], np.nanmin(own), np.nanmax(own))
            for name, own in result.prices.items()
            if not np.isnan(own).all()
        ],
    )


def _details(result: Result | None) -> Iterator[Section]:
    problem = result and result.problem
    if not result or not problem or result.objective is None:
        return
    if flat_origin(problem):
        note = "What one more unit of a row's right-hand side changes in the objective."
        yield Section("Prices", note, ("row", "price"), [pair for pair in result.duals.items() if pair[1]])
        yield Section(
            "Columns",
            "All that are not zero.",
            ("column", "value"),
            [pair for pair in result.values.items() if pair[1]],
        )
    elif problem.scenarios == result.scenarios:
        yield from _outcome(problem, result)
        duals = zip(problem.first.row_names, (problem.sense * result.point[0].y[0] + 0.0).tolist())
        note = "What one more unit of a first-stage row's right-hand side changes in the objective."
        yield Section("First-stage prices", note, ("row", "price"), [] if result.integer else [*duals])


def _causes(conflicts: list[dict[str, Any]], blame: list[dict[str, Any]]) -> Iterator[Section]:
    rows: list[Sequence[Cell]] = [
        (k, place(row), row["name"]) for k, own in enumerate(conflicts, 1) for row in own["rows"]
    ]
    yield Section("Conflicts", "The rows of each cannot all hold.", ("conflict", "where", "row"), rows)
    rows = [
        (place(c), c["cell"], c["heading"], c["value"], c["median"])
        for own in conflicts
        for c in own["cells"]
    ]
    yield Section(
        "Cells to check",
        "The most unusual of each conflict first.",
        ("where", "cell", "heading", "value", "median"),
        rows,
    )
    rows = [(place(entry), entry["name"], entry["amount"]) for entry in ([] if conflicts else blame)]
    yield Section("Causes", "What the proof rests on.", ("where", "row or column", "amount"), rows)


def _risk(risk: dict[str, float] | None) -> list[tuple[str, Cell]]:
    return [(f"{name} at {risk['alpha']:g}", risk[name.lower()]) for name in ("VaR", "CVaR")] if risk else []


def of_result(result: Result) -> Content:
    facts: list[tuple[str, Cell]] = [("Status", str(result.status)), ("Objective", result.objective)]
    facts += [("Bound", result.integer["bound"]), ("Gap", result.gap)] if result.integer else []
    facts += [("Blocks" if result.structure else "Scenarios", result.scenarios), *_risk(result.risk)]
    notes = [*result.warnings, *(f"{name} solved {work}." for name, work in result.other_solvers.items())]
    if result.objective is not None and result.status != "optimal":
        notes.insert(0, "This is the best point so far, and not an optimum.")
    blame = list(map(asdict, result.certificate.blame)) if result.certificate else []
    content = Content(f"Solution of {result.instance}", facts, notes)
    return content.add(_causes(result.conflicts, blame)).add(_plan(result.first_stage)).add(_details(result))


def _of_analysis(study: Any, content: Content) -> None:
    content.facts += [(key.upper(), study[key]) for key in ("rp", "evpi", "vss")]
    meanings: list[Sequence[Cell]] = [(key.upper(), study[key], text) for key, text in MEANINGS.items()]
    frontier: list[Sequence[Cell]] = [
        [p[key] for key in ("weight", "mean", "var", "cvar")] for p in study.frontier or []
    ]
    sections = [
        Section(
            "Uncertainty",
            "What it costs, and what planning for it gains.",
            ("figure", "value", "meaning"),
            meanings,
        ),
        Section(
            "Frontier",
            "The best plan for each weight on the risk.",
            ("weight", "mean", "VaR", "CVaR"),
            frontier,
        ),
    ]
    content.add(iter(sections))


def _of_evaluation(study: Any, content: Content) -> None:
    content.facts += [
        ("Objective", study.objective),
        ("Standard error", study.standard_error),
        *_risk(study.risk),
    ]
    if failing := study.failing:
        content.facts += [
            ("Probability of failing", failing["probability"]),
            ("Objective of the rest", failing["objective_of_the_rest"]),
        ]
        content.notes.append(
            "The costs and the prices below are those of the scenarios that the plan can serve."
        )
        rows: list[Sequence[Cell]] = [(place(own), own["probability"]) for own in failing["scenarios"]]
        content.add(
            iter(
                [
                    Section(
                        "Failing scenarios", "The plan cannot serve these.", ("scenario", "probability"), rows
                    )
                ]
            )
        )
    if study.against:
        content.facts += [
            ("The other plan", study.against["objective"]),
            ("Difference", study.difference and study.difference["estimate"]),
        ]


def _of_bounds(study: Any, content: Content) -> None:
    low, high = study.interval or (None, None)
    content.facts += [("Optimum from", low), ("Optimum to", high), ("Confidence", study.confidence)]
    content.facts += [("Gap of the plan at most", study.gap and study.gap["high"])]


def of_study(study: Any) -> Content:
    title, fill = {
        "analyze": ("Analysis of", _of_analysis),
        "evaluate": ("A plan for", _of_evaluation),
        "saa": ("Bounds for", _of_bounds),
    }[study.command]
    facts = [("Status", str(study.status)), ("Scenarios", study.get("scenarios") or study["sample"])]
    content = Content(f"{title} {study.instance}", facts, [*study.get("notes", ()), *study.warnings])
    fill(study, content)
    content.add(_causes(study.get("conflicts", []), study.get("blame", [])))
    return content.add(_plan(study.first_stage)).add(_details(study.result))
