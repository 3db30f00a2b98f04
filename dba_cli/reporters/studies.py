"""Console reports of info, datasets, verify, analyze, evaluate and saa."""

from typing import Any

from dba_cli.read_options import as_flags
from dba_cli.reporters.screen import Screen, listed, number, structure_text

Report = dict[str, Any]
BAR = 40
SHOWN_FACTORS = 20
SHOWN_MOVES = 5  # decisions that change along the frontier
SHOWN_NAMES = 8
_SPLIT = {
    "first_stage_columns": "Decided first",
    "first_stage_rows": "Their rows",
    "second_stage_columns": "Decided later",
    "second_stage_rows": "Scenario rows",
}
_RANDOM = {
    "matrix": "matrix entries",
    "rhs": "right-hand sides",
    "cost": "costs",
    "range": "ranges",
    "constant": "constant",
}


def show_info(facts: Report) -> None:
    from dba_cli.formats.smps import format_count

    screen = Screen()
    random = ", ".join(
        f"{count:,} {_RANDOM.get(kind, f'{kind} bounds')}" for kind, count in facts["random"].items()
    )
    terms = ["quadratic objective"] * facts["quadratic"] + [
        f"{n} {kind.upper()} cone(s)" for kind, n in facts["cones"].items()
    ]
    screen.facts(("Instance", f"{facts['instance']} ({facts['kind']}), {facts['sense']}imise"))
    if "structure" in facts:
        screen.facts(("Structure", structure_text(facts["structure"])))
    else:
        count = (
            "a continuum: use --sample N" if facts["scenarios"] is None else format_count(facts["scenarios"])
        )
        screen.facts(("Scenarios", count), ("Random", random or "nothing"))
    screen.facts(("Terms", ", ".join(terms) or "linear"))
    if facts["integers"]:
        screen.facts(
            (
                "Integers",
                f"{facts['integers']:,} columns, {'relaxed' if facts['relaxed_integers'] else 'kept'}",
            )
        )
    for key, label in _SPLIT.items() if facts["split"] else ():
        names = facts["split"][key]
        more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
        screen.facts((label, (", ".join(names[:SHOWN_NAMES]) or "none") + more))
    screen.warnings(facts["warnings"])
    screen.table(
        ["stage", "rows", "columns", "with slacks"], (list(stage.values()) for stage in facts["stages"])
    )
    if factors := facts["factors"]:
        rows = (
            (f["name"], f["distribution"], f["entries"], f["outcomes"] or "-")
            for f in factors[:SHOWN_FACTORS]
        )
        screen.table(["independent factor", "distribution", "entries", "outcomes"], rows, left=(0, 1))
    if len(factors) > SHOWN_FACTORS:
        screen.line(f"… and {len(factors) - SHOWN_FACTORS} more: see --json.")


def show_catalogue(listing: Report) -> None:
    screen = Screen()
    screen.facts(("Data folder", listing["folder"]))
    rows = []
    for entry in listing["instances"]:
        optimum = next(filter(None, map(entry["optima"].get, ("lp", "dnn", "sdp"))), {"value": None})
        rows.append(
            (
                entry["name"],
                "yes" if entry["present"] else "no",
                entry["source"],
                " ".join(entry["sets"]),
                number(optimum["value"]),
            )
        )
    screen.table(["instance", "here", "source", "sets", "optimum"], rows, left=(0, 1, 2, 3))
    screen.table(
        ["set", "what", "instances"], (list(entry.values()) for entry in listing["sets"]), left=(0, 1)
    )


def show_verification(report: Report) -> None:
    screen = Screen()
    screen.facts(
        (
            "Instance",
            " ".join([report["instance"], *as_flags(report["options"])]),
        )
    )
    screen.warnings(report["warnings"])
    screen.status("holds" if report["holds"] else "does not hold")
    screen.facts(
        ("Objective", number(report["objective"])), ("Dual objective", number(report["dual_objective"]))
    )
    rows = (
        (c["name"], f"{c['value']:.1e}", f"{c['limit']:.0e}", "ok" if c["holds"] else "FAILS")
        for c in report["checks"]
    )
    screen.table(["check", "value", "limit", ""], rows)
    for note in report["notes"]:
        screen.line(f"\n{note}")
    screen.blame(
        report["worst"],
        "worst rows and bounds",
        "violation",
        "block" if "structure" in report else "scenario",
    )


def _opening(report: Report) -> Screen:
    screen = Screen()
    screen.facts(("Instance", report["instance"]))
    screen.warnings(report["warnings"])
    screen.status(report["status"])
    for note in report.get("notes", ()):
        screen.line(note, "yellow")
    if report.get("conflicts"):
        screen.conflicts(report["conflicts"])
    else:
        screen.blame(report.get("blame", []), "row or column", "amount")
    return screen


def _spread(screen: Screen, spread: Report | None) -> None:
    if spread is None:
        return
    titles = ["mean", "deviation", "min", *(f"{float(level):.0%}" for level in spread["quantiles"]), "max"]
    values = [
        spread["mean"],
        spread["deviation"],
        spread["min"],
        *spread["quantiles"].values(),
        spread["max"],
    ]
    screen.table(titles, [[f"{value:.6g}" for value in values]], left=())
    edges, shares = spread["histogram"].values()
    rows = (
        (f"{a:.6g}", f"{b:.6g}", f"{p:.1%}", "#" * round(BAR * p / max(shares)))
        for a, b, p in zip(edges, edges[1:], shares)
    )
    screen.table(["objective from", "to", "probability", ""], rows, left=(3,))


def show_analysis(report: Report) -> None:
    from dba_cli.analysis.uncertainty import MEANINGS

    screen = _opening(report)
    screen.table(
        ["", "value", "meaning"],
        ((key.upper(), number(report[key]), text) for key, text in MEANINGS.items()),
        left=(0, 2),
    )
    _spread(screen, report["spread"])
    screen.decisions(report["first_stage"])
    if points := report["frontier"]:
        plans = [point["first_stage"] for point in points]
        moves = {
            name: max(plan[name] for plan in plans) - min(plan[name] for plan in plans) for name in plans[0]
        }
        shown = [name for name in moves if moves[name] > 1e-5 * max(moves.values()) + 1e-7][:SHOWN_MOVES]
        rows = (
            [
                f"{point['weight']:g}",
                *(number(point[key]) for key in ("mean", "var", "cvar")),
                *(f"{plan[name]:.6g}" for name in shown),
            ]
            for point, plan in zip(points, plans)
        )
        screen.table(["risk weight", "mean", "VaR", "CVaR", *shown], rows, left=())


def _failing(screen: Screen, failing: Report | None) -> None:
    if failing:
        screen.facts(
            ("Fails in", listed(failing["scenarios"])),
            ("Probability", f"{failing['probability']:.4g}"),
            (
                "The rest",
                f"{number(failing['objective_of_the_rest'])}  (the objective, given that it does not fail)",
            ),
        )


def show_evaluation(report: Report) -> None:
    screen = _opening(report)
    error = "" if report["standard_error"] is None else f"  (standard error {report['standard_error']:.3g})"
    screen.facts(
        ("Objective", number(report["objective"]) + error), ("Scenarios", f"{report['scenarios']:,}")
    )
    _failing(screen, report["failing"])
    screen.risk(report["risk"])
    _spread(screen, report["spread"])
    if other := report["against"]:
        screen.line()
        screen.facts(
            (
                "The other plan",
                number(other["objective"]) if other["status"] == "optimal" else other["status"],
            )
        )
        _failing(screen, other["failing"])
        screen.risk(other["risk"])
        screen.blame(other["blame"], "row or column", "amount")
    if difference := report["difference"]:
        error = number(difference["standard_error"], ".3g")
        screen.facts(
            ("Difference", f"{difference['estimate']:+.8g}  (this minus the other; standard error {error})")
        )


def show_bounds(report: Report) -> None:
    screen, level = _opening(report), f"{100 * report['confidence']:g}%"
    screen.facts(
        ("Samples", f"{report['replications']} of {report['sample']:,} scenarios, {report['sampling']}")
    )
    if report["interval"]:
        low, high = report["interval"]
        screen.facts(("Optimum", f"between {low:.8g} and {high:.8g} ({level} confidence)"))
    named = {"lower_bound": "lower bound", "upper_bound": "upper bound", "gap": "the plan's optimality gap"}
    rows = [
        [name, *(f"{value:.7g}" for value in report[key].values())]
        for key, name in named.items()
        if report[key]
    ]
    if rows:
        screen.table(["", "estimate", "standard error", f"{level} from", "to"], rows)
    screen.decisions(report["first_stage"])
