"""The console, set up so that names from users' files are never taken for markup."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from dba_cli.formats.errors import printable

PIPE_WIDTH = 200
SHOWN_SCENARIOS, SHOWN_CONFLICTS, SHOWN_MEMBERS = 20, 3, 40


class Screen:
    def __init__(self) -> None:
        self.console = Console(markup=False, highlight=False, emoji=False)
        if not self.console.is_terminal:
            self.console.width = PIPE_WIDTH

    def line(self, text: str = "", style: str | None = None) -> None:
        self.console.print(printable(text), style=style, soft_wrap=True)

    def facts(self, *pairs: tuple[str, str]) -> None:
        for label, text in pairs:
            self.line(f"{label:<16}{text}")

    def status(self, status: str) -> None:
        self.line(f"{'Status':<16}{status}", "bold green" if status in ("optimal", "holds") else "bold red")

    def warnings(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.line(f"warning: {warning}", "yellow")

    def table(self, titles: Sequence[str], rows: Iterable[Sequence[Any]], left: Sequence[int] = (0,)) -> None:
        """A table that is too wide for the terminal keeps all its digits and lets the lines wrap."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for k, title in enumerate(titles):
            table.add_column(
                "\n".join(map(printable, title.split("\n"))),
                justify="left" if k in left else "right",
                no_wrap=True,
            )
        for row in rows:
            table.add_row(*(printable(str(cell)) for cell in row))
        width = self.console.width
        self.console.width = 10_000
        self.line()
        self.console.print(table, crop=False)
        self.console.width = width

    def decisions(
        self, values: dict[str, float], title: str = "first-stage decision", most: int = 60
    ) -> None:
        """The nonzero ones: what is left of a zero at the tolerance is not a decision."""
        noise = min(1e-5 * max(map(abs, values.values()), default=0.0), 1e-3) + 1e-9
        nonzero = [(name, f"{value:.6g}") for name, value in values.items() if abs(value) > noise]
        if nonzero:
            self.table([title, "value"], nonzero[:most])
        if len(nonzero) > most:
            self.line(f"… and {len(nonzero) - most} more: see --json.")
        elif values and not nonzero:
            self.line("\nAll first-stage decisions are zero.")

    def risk(self, risk: dict[str, float] | None) -> None:
        if risk:
            self.line()
            tail = f"the worst {100 * (1 - risk['alpha']):g}%"
            self.facts(
                ("Mean", number(risk["mean"])),
                ("VaR", f"{number(risk['var'])}  (where {tail} begin)"),
                ("CVaR", f"{number(risk['cvar'])}  (the mean of {tail})"),
            )

    def conflicts(self, conflicts: list[dict[str, Any]], staged: bool = True) -> None:
        failing = [own for conflict in conflicts for own in conflict["scenarios"]]
        self.line()
        if failing:
            together = " at once" if len(failing) > len(conflicts) else ""
            self.line(
                f"No plan can serve {'scenarios' if len(failing) > 1 else 'scenario'} {listed(failing)}{together}."
            )
        else:
            self.line(f"The {'first stage' if staged else 'model'} contradicts itself.")
        for conflict in conflicts[:SHOWN_CONFLICTS]:
            lines = members(conflict)
            titles = ["where", "rows and bounds that cannot all hold"]
            shown = slice(0 if staged else 1, None)
            self.table(titles[shown], [line[shown] for line in lines[:SHOWN_MEMBERS]], left=(0, 1))
            if len(lines) > SHOWN_MEMBERS:
                self.line(f"… and {len(lines) - SHOWN_MEMBERS:,} more: see --json or --report.")
            if cells := conflict["cells"]:
                rows = (
                    (c["cell"] or place(c), c["heading"], number(c["value"]), number(c["median"]))
                    for c in cells
                )
                self.table(
                    [f"check in {cells[0]['table']}", "heading", "value", "column's median"],
                    rows,
                    left=(0, 1),
                )
        if len(conflicts) > SHOWN_CONFLICTS:
            self.line(f"\n… and {len(conflicts) - SHOWN_CONFLICTS} more conflicts: see --json.")

    def blame(self, entries: list[dict[str, Any]], what: str, amount: str, unit: str = "scenario") -> None:
        if entries:
            rows = ((place(entry, unit), entry["name"], f"{entry['amount']:.6g}") for entry in entries)
            self.table(["where", what, amount], rows, left=(0, 1))


def place(entry: dict[str, Any], unit: str = "scenario") -> str:
    """Find where something is that has a `scenario`, and perhaps a `scenario_name`."""
    return (
        "first stage"
        if entry["scenario"] is None
        else f"{unit} {entry.get('scenario_name') or entry['scenario']}"
    )


def members(conflict: dict[str, Any]) -> list[tuple[str, str]]:
    """Give the place and the text of each row, bound and integer column of a conflict."""
    signs = {"lower": "≥", "upper": "≤"}
    return [
        *((place(own), str(own["name"])) for own in conflict["rows"]),
        *(
            (place(own), f"{own['name']} {signs[own['side']]} {own['value']:.10g}")
            for own in conflict["bounds"]
        ),
        *((place(own), f"{own['name']} is a whole number") for own in conflict["integers"]),
    ]


def listed(scenarios: list[dict[str, Any]]) -> str:
    names = ", ".join(str(own["scenario_name"] or own["scenario"]) for own in scenarios[:SHOWN_SCENARIOS])
    return names + (
        f" and {len(scenarios) - SHOWN_SCENARIOS:,} more" if len(scenarios) > SHOWN_SCENARIOS else ""
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("s" if count != 1 else "")


def structure_text(structure: dict[str, Any]) -> str:
    if structure["found_by"] == "none":
        return "no blocks were found, so it is solved as one block"
    rows = f" and {counted(structure['linking_rows'], 'row')}" if structure["linking_rows"] else ""
    links = f"linked by {counted(structure['linking_columns'], 'column')}{rows}"
    blocks = f"{counted(structure['blocks'], 'block')} of {counted(structure['groups'], 'pattern')}"
    return f"{blocks}, {links} (from {structure['found_by']})"


def number(value: float | None, style: str = ".8g") -> str:
    return "-" if value is None else format(value, style)
