"""The paper's layout: an instance a line, and a group of columns for each method or solver."""

from collections import defaultdict

from dba_cli import catalogue
from dba_cli.formats.results import Row
from dba_cli.read_options import ReadOptions, as_flags
from dba_cli.reporters import columns
from dba_cli.reporters.columns import Column, filled
from dba_cli.reporters.grid import Heading

PUBLISHED = "Published figures are those of Ding, Lam and Toh, in MATLAB on another machine."
MEANINGS = {
    columns.ROWS.heading.title: "the rows of the first stage and of a block",
    columns.COLUMNS.heading.title: "their columns, or the order of a matrix variable",
    "N": "the number of blocks",
    "sweeps": "iterations of the first-order method",
    "finishing": "iterations of the method that took over from it",
    "iterations": "those of all phases",
    "time (s)": "seconds, without reading",
    "objective": "the optimum, or the status of a run that did not reach it",
    "integer optimum": "the best known cost with integer decisions",
    "relaxation gap": "how far the objective lies below that",
    "bound": "the proved bound on the integer optimum",
}
_OUTCOME = Column(
    columns.OBJECTIVE.heading,
    lambda row: (
        columns.OBJECTIVE.cell(row) if row["status"] == "optimal" else columns.text("status").cell(row)
    ),
)


def _options(row: Row) -> tuple[dict[str, str], dict[str, str]]:
    """Those that decide the problem, and those that decide how it is solved."""
    given = dict(word.partition("=")[::2] for word in row["options"].split())
    reading = {name: value for name, value in given.items() if name in ReadOptions.__dataclass_fields__}
    return reading, {name: value for name, value in given.items() if name not in reading}


def _flags(options: dict[str, str]) -> str:
    values = {name: {"True": True, "False": False}.get(text, text) for name, text in options.items()}
    return "".join(f" {flag}" for flag in as_flags(values))


def _label(row: Row) -> str:
    name = row.get("solver") or row["method"]
    return name + _flags(_options(row)[1]) * (name == "dba" or "method" in row)


def _published(row: Row) -> dict[str, Row]:
    own_data = row["reference"] is not None or row["source"] == row["instance"]
    figures = catalogue.published(row["instance"], _options(row)[0]) if own_data else {}
    return {f"{name} (published)": {"iterations": k, "time": time} for name, (k, time) in figures.items()}


def side_by_side(rows: list[Row]) -> tuple[list[Heading], list[list[str]], list[str]]:
    """The headings, the lines and the notes."""
    lines: dict[tuple[str, str], dict[str, Row]] = defaultdict(dict)
    for row in rows:
        line, label = lines[row["source"], _flags(_options(row)[0])], _label(row)
        while label in line:  # a repeated run
            label += "'"
        line[label] = row
    one_model = len({flags for _, flags in lines}) == 1
    facts = []
    for (_, flags), line in lines.items():
        known = {key: value for row in line.values() for key, value in row.items() if value is not None}
        facts.append({"order": None} | known | {"instance": known["instance"] + flags * (not one_model)})
        line |= _published(next(iter(line.values())))
    leading = [
        columns.text("instance"),
        *filled(facts, columns.ROWS, columns.COLUMNS, columns.N, columns.INTEGER_OPTIMUM),
    ]
    headings, cells = [c.heading for c in leading], [[c.cell(fact) for c in leading] for fact in facts]
    labels = sorted(
        dict.fromkeys(label for line in lines.values() for label in line), key=lambda s: "(published)" in s
    )
    for label in labels:
        for column in _group([line[label] for line in lines.values() if label in line]):
            headings.append(column.heading._replace(group=label))
            for out, line in zip(cells, lines.values()):
                out.append(column.cell(line[label]) if label in line else "-")
    titles = {heading.title: None for heading in headings if heading.title in MEANINGS}
    key = "; ".join(f"{title}: {MEANINGS[title]}" for title in titles) + "."
    return headings, cells, [key] + ([PUBLISHED] if any("(published)" in label for label in labels) else [])


def _group(rows: list[Row]) -> list[Column]:
    if "status" not in rows[0]:
        return [columns.ITERATIONS, columns.TIME]
    counts = filled(rows, columns.SWEEPS) or filled(rows, columns.ITERATIONS)
    counts += [columns.FINISHING] if any(row["finishing"] for row in rows) else []
    return [*counts, columns.TIME, _OUTCOME, *filled(rows, columns.RELAXATION_GAP, columns.BOUND)]
