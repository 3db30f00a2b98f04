"""What a report says, whatever its form."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from dba_cli.analysis.uncertainty import MEANINGS
from dba_cli.reporters.report.plan import add_details, add_plan
from dba_cli.reporters.report.sections import Cell, Content, Rows, Section, in_words
from dba_cli.reporters.screen import members, place
from dba_cli.result import Result

NO_PLAN = {
    "infeasible": "The requirements contradict each other. One of those below has to give way.",
    "unbounded": "The objective can improve without end along the columns below, so a limit is missing.",
}


def _causes(conflicts: list[dict[str, Any]], blame: list[dict[str, Any]]) -> Iterator[Section]:
    rows: list[Sequence[Cell]] = [
        (k, *member) for k, own in enumerate(conflicts, 1) for member in members(own)
    ]
    yield Section(
        "Conflicts",
        "The rows and bounds of each cannot all hold.",
        ("conflict", "where", "row or bound"),
        rows,
    )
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
    notes = [*result.warnings]
    if result.objective is not None and result.status != "optimal":
        notes.insert(0, "This is the best point so far, and not an optimum.")
    blame = list(map(asdict, result.certificate.blame)) if result.certificate else []
    content = Content(f"Solution of {result.instance}", facts, notes)
    content.credits = [f"{name} solved {work}." for name, work in result.other_solvers.items()]
    content.answers += [("There is no plan", NO_PLAN[result.status])] if result.status in NO_PLAN else []
    add_plan(content.add(_causes(result.conflicts, blame)), result.first_stage)
    add_details(content, result)
    return content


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


def _of_sweep(study: Any) -> Content:
    rows = study.rows
    facts: list[tuple[str, Cell]] = [("Status", str(study.status)), ("Values", len(rows))]
    content, names = Content(f"Sweep of {study.instance}", facts, list(study.warnings)), study.moving
    if solved := [row for row in rows if row["objective"] is not None]:
        ends = (
            f"{in_words(row['objective'])} at {in_words(row['value'])}" for row in (solved[0], solved[-1])
        )
        content.answers.append(
            (f"What {study.entry} changes", "The objective goes from {} to {}.".format(*ends))
        )
    if failed := [in_words(row["value"]) for row in rows if row["objective"] is None]:
        content.answers.append(("Where there is no plan", f"At {', '.join(failed)}."))
    curve: Rows = [(in_words(row["value"]), row["objective"]) for row in rows]
    table: Rows = [
        (row["value"], str(row["status"]), row["objective"], *map(row["first_stage"].get, names))
        for row in rows
    ]
    note = "With the decisions that change most."
    return content.add(
        [
            Section(
                "Objective",
                f"For each value of {study.entry}.",
                (study.entry, "objective"),
                curve,
                "lines",
                "page",
            ),
            Section("Values", note, (study.entry, "status", "objective", *names), table),
        ]
    )


def of_study(study: Any) -> Content:
    if study.command == "sweep":
        return _of_sweep(study)
    title, fill = {
        "analyze": ("Analysis of", _of_analysis),
        "evaluate": ("A plan for", _of_evaluation),
        "saa": ("Bounds for", _of_bounds),
    }[study.command]
    facts = [("Status", str(study.status)), ("Scenarios", study.get("scenarios") or study["sample"])]
    content = Content(f"{title} {study.instance}", facts, [*study.get("notes", ()), *study.warnings])
    fill(study, content)
    content.add(_causes(study.get("conflicts", []), study.get("blame", [])))
    add_plan(content, study.first_stage)
    add_details(content, study.result)
    return content
