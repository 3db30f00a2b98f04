"""What a report says of a plan: the answers to a reader's first questions, and the tables and charts behind them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from operator import itemgetter

import numpy as np

from dba_cli.analysis.uncertainty import QUANTILES, quantiles, spread
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.problem import Problem
from dba_cli.formats.solution import outcomes_of, probabilities_of, stage_costs, without_risk
from dba_cli.reporters.report.grouping import families, grouped, time_axis
from dba_cli.reporters.report.limits import limits
from dba_cli.reporters.report.sections import Cell, Content, Rows, Section, in_words
from dba_cli.result import Result

WORST, NAMED, MOST_FANS = 10, 3, 12
PRICE = "What one more unit of a row's right-hand side changes in"


def _word(problem: Problem) -> str:
    return "cost" if problem.sense > 0 else "profit"


def add_plan(content: Content, values: Mapping[str, float]) -> None:
    """Of a model that was not split into stages, the decisions that do not run over time come first."""
    found = families(values)
    lasting = {
        f"{name}[{','.join(labels)}]" if name else labels[0]: value
        for (name, _), family in found.items()
        if not name or time_axis(family) is None
        for labels, value in family.items()
    }
    largest = sorted(
        (pair for pair in lasting.items() if abs(pair[1]) > 1e-9), key=lambda pair: -abs(pair[1])
    )
    text = ", ".join(f"{name} to {in_words(value)}" for name, value in largest[:NAMED])
    more = (
        f" These are the largest of {len(largest):,} decisions; the plan below has all."
        if len(largest) > NAMED
        else ""
    )
    if values:
        none = "All decisions are zero." if not any(values.values()) else "Follow the schedules below."
        content.answers.append(("What to do now", f"Set {text}.{more}" if largest else none))
    whole = Section(
        "Plan",
        "What is decided before the scenario is known.",
        ("decision", "value"),
        [*values.items()],
        only_in="workbook",
    )
    content.add([whole, *grouped(found, False, "Plan")])


def _add_limits(content: Content, problem: Problem, result: Result) -> None:
    if result.integer:
        content.answers.append(
            (
                "Which limits are worth relaxing",
                "A plan with integer decisions has no prices. Use dba sweep to try a change.",
            )
        )
        return
    found, effect = limits(problem, result), "saves" if problem.sense > 0 else "gains"
    text = " ".join(
        f"{'Raising' if own.rises else 'Lowering'} {own.name} from {in_words(own.level)} "
        f"{effect} {in_words(own.gain)} a unit."
        for own in found[:NAMED]
    )
    content.answers.append(
        ("Which limits are worth relaxing", text or "No limit other than zero holds the plan back.")
    )
    rows: Rows = [(own.name, "raise" if own.rises else "lower", own.level, own.gain) for own in found]
    note = "Relaxing one pays if a unit costs less than this. The prices hold for small changes."
    content.add([Section("Limits", note, ("limit", "relax", "now", f"{effect} a unit"), rows)])


def _add_outcomes(content: Content, problem: Problem, result: Result) -> None:
    """These are without any weight on risk."""
    plain, point = without_risk(problem, result.point)
    weights, costs, word = probabilities_of(plain), outcomes_of(plain, point), _word(plain)
    first = plain.objective(float(stage_costs(plain.first, point[0].x)[0]))
    second, later = float(weights @ (costs - first)), "second stage" if plain.periods == 2 else "later stages"
    stages: Rows = [("first stage", first), (f"{later}, expected", second), ("total", first + second)]
    content.add(
        [
            Section(
                f"{word.title()} by stage", "A constant counts with the first stage.", ("stage", word), stages
            )
        ]
    )
    text = f"The expected {word} is {in_words(first + second)}: {in_words(first)} now, and {in_words(second)} later."
    content.answers.append(("What it costs" if plain.sense > 0 else "What it earns", text))
    if plain.facilities:
        return
    found, likely = spread(plain, point), np.flatnonzero(weights > 0)
    worst = likely[np.argsort(-plain.sense * costs[likely], kind="stable")[:WORST]].tolist()
    names = [plain.scenario_name(k + 1) or f"scenario {k + 1}" for k in worst]
    side, edge = (
        ("at most", found["quantiles"]["0.95"])
        if plain.sense > 0
        else ("at least", found["quantiles"]["0.05"])
    )
    text = f"With 95% probability the {word} is {side} {in_words(edge)}."
    text += f" At worst, in {names[0]}, it is {in_words(costs[worst[0]])}."
    content.answers.append(("How bad it can get", text))
    (edges, shares), means = found["histogram"].values(), result.mean_prices
    low, median, high = map(in_words, (found["min"], found["quantiles"]["0.5"], found["max"]))
    note = f"The total {word} over the scenarios: from {low} to {high}, with a median of {median}."
    rows: Rows = [(name, weights[k], costs[k], costs[k] - first) for name, k in zip(names, worst)]
    prices: Rows = [
        (name, means[name], np.nanmin(own), np.nanmax(own))
        for name, own in result.prices.items()
        if not np.isnan(own).all()
    ]
    content.add(
        [
            Section(
                "Spread",
                note,
                (f"{word} from", "to", "probability"),
                [*zip(edges, edges[1:], shares)],
                "histogram",
            ),
            Section(
                "Worst scenarios",
                f"By their total {word} under this plan.",
                ("scenario", "probability", f"total {word}", later),
                rows,
            ),
            *_stages(result),
            Section("Prices", f"{PRICE} its own scenario.", ("row", "mean", "least", "greatest"), prices),
        ]
    )


def _stages(result: Result) -> Iterator[Section]:
    """Follow each decision through a tree. Its names in the core differ in the stage's number."""
    nodes, values = result.nodes, result.node_values
    if not nodes:
        return
    series: dict[str, dict[int, str]] = defaultdict(dict)
    stage_of = {name: int(nodes["stage"][np.argmax(~np.isnan(own))]) for name, own in values.items()}
    by_stage = [[name for name in values if stage_of[name] == k] for k in range(nodes["stage"].max() + 1)]
    for stage, names in enumerate(by_stage):
        number = _stage_number(names, by_stage[stage - 1])
        for name in names:
            series[re.sub(rf"(?<!\d)0*{number}(?!\d)", "*", name, count=1) if number else name][stage] = name
    fans = []
    for label, names_by_stage in series.items():
        rows: Rows = []
        for stage, name in names_by_stage.items():
            here = ~np.isnan(values[name])
            rows.append((f"stage {stage + 1}", *quantiles(values[name][here], nodes["probability"][here])))
        if len(rows) > 1 and any(any(row[1:]) for row in rows):
            note = "The line is the median. The bands hold 50% and 90% of the probability."
            fans.append(
                Section(
                    f"Over the stages: {label}",
                    note,
                    ("stage", *(f"{q:.0%}" for q in QUANTILES)),
                    rows,
                    "fan",
                    "page",
                )
            )
    yield from fans[:MOST_FANS]
    scenarios = result.scenario_names
    rows = [
        (
            node,
            int(nodes["stage"][node]) + 1,
            scenarios[nodes["scenario"][node]],
            nodes["probability"][node],
            name,
            own[node],
        )
        for name, own in values.items()
        for node in np.flatnonzero(np.abs(own) > 0).tolist()
    ]
    headings = ("node", "stage", "first scenario", "probability", "decision", "value")
    yield Section(
        "Nodes",
        "All decisions that are not zero.",
        headings,
        sorted(rows, key=itemgetter(0)),
        only_in="workbook",
    )


def _stage_number(names: list[str], others: list[str]) -> str | None:
    """Find the number that all names of a stage hold, and not all of another stage's."""
    common, elsewhere = (
        set.intersection(*({str(int(n)) for n in re.findall(r"\d+", name)} for name in own or [""]))
        for own in (names, others)
    )
    return min(common - elsewhere, default=None)


def add_details(content: Content, result: Result | None) -> None:
    problem = result and result.problem
    if not result or not problem or result.objective is None:
        return
    later = Content("", [], [])
    if flat_origin(problem):
        question = "What it costs" if problem.sense > 0 else "What it earns"
        later.answers.append((question, f"The total {_word(problem)} is {in_words(result.objective)}."))
        found, prices = families(result.values), families(result.duals)
        rest = {name: value for name, value in result.values.items() if name not in result.first_stage}
        later.add([*grouped(found, True, "Schedule"), *grouped(families(rest), False, "Other decisions")])
        later.add(
            grouped({key: own for key, own in prices.items() if "balance" in key[0].lower()}, True, "Prices")
        )
        pairs: list[list[tuple[str, Cell]]] = [
            [pair for pair in own.items() if pair[1]] for own in (result.duals, result.values)
        ]
        later.add(
            [Section("Prices", f"{PRICE} the objective.", ("row", "price"), [*pairs[0]], only_in="workbook")]
        )
        later.add(
            [
                Section(
                    "Columns", "All that are not zero.", ("column", "value"), [*pairs[1]], only_in="workbook"
                )
            ]
        )
    elif len(probabilities_of(problem)) == result.scenarios:
        _add_outcomes(later, problem, result)
        later.add(grouped(families(result.first_stage), True, "Schedule"))
        duals = zip(problem.first.row_names, (problem.sense * result.point[0].y[0] + 0.0).tolist())
        later.add(
            [
                Section(
                    "First-stage prices",
                    f"{PRICE} the objective.",
                    ("row", "price"),
                    [] if result.integer else [*duals],
                )
            ]
        )
    else:
        return
    content.answers += later.answers
    if not problem.facilities:
        _add_limits(content, problem, result)
    content.add(later.sections)
