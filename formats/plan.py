"""A first-stage plan: a saved solution, a JSON object of names and values, or two CSV columns."""

from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from dba_cli.formats.answers import read_solution
from dba_cli.formats.archive import blaming
from dba_cli.formats.files import ZIP_MAGIC, read_bytes, read_text
from dba_cli.formats.solution import FORMAT, named_numbers, read_json
from dba_cli.formats.tabular import Line, Table, heading_key, looks_numeric, unguard
from dba_cli.formats.workbook import open_tables


class TabledPlan(dict[str, float]):
    """It remembers the line of each name, for messages."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}


def _is_archive(path: Path) -> bool:
    """Say whether --solution wrote it, whatever its ending says."""
    with suppress(OSError, BadZipFile), ZipFile(path) as archive:
        return "header.json" in archive.namelist()
    return False


def read_plan(path: Path) -> dict[str, float]:
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods") and not _is_archive(path):
        sheets = open_tables(path, "Write one name and its value in each row.")
        # A report has the plan on a sheet of that name.
        return read_pairs(next((own for own in sheets if getattr(own, "name", "") == "Plan"), sheets[0]))
    if read_bytes(path, 4) == ZIP_MAGIC:
        return read_solution(path).first_stage
    text = read_text(path)
    if not text.lstrip().startswith(("{", "[")):
        return read_pairs(Table(path, text, "Write one name,value pair a line."))
    data = read_json(path, text)
    with blaming(path, "the plan"):
        if data.get("format") == FORMAT:
            return read_solution(path).first_stage
        return named_numbers(data["first_stage"] if isinstance(data.get("first_stage"), dict) else data)


def read_pairs(table: Table) -> TabledPlan:
    lines, at_name, at_value = _layout(table)
    table.numeric = lambda: (cells[at_value] for _, cells in lines)
    plan = TabledPlan()
    for number, cells in lines:
        name, value = unguard(cells[at_name]), table.number(cells[at_value], number)
        if plan.setdefault(name, value) != value:
            raise table.error(number, f"this line repeats the name {name!r}, with another value")
        plan.lines.setdefault(name, number)
    return plan


def _layout(table: Table) -> tuple[list[Line], int, int]:
    """The plan's lines, and which cell of each is the name and which the value."""
    if heading := table.heading(lambda keys: "value" in keys and "name" in keys):
        keys, lines = list(map(heading_key, heading.cells)), list(table.records(heading))
        if {"kind", "scenario"} <= set(keys):  # a saved solution
            lines = [line for line in lines if line.cells[keys.index("kind")] == "decision"]
        return lines, keys.index("name"), keys.index("value")
    lines = [line for line in table.lines() if not line.cells[0].startswith("#")]
    start = next((k for k, line in enumerate(lines) if _is_entry(line)), len(lines))
    if 0 < start == len(lines) - 1 and _is_one_wide_row(*lines[-2:]):
        pairs = zip(lines[-2].cells, lines[-1].cells)
        return [Line(lines[-1].number, [name, value]) for name, value in pairs if name], 0, 1
    if not (lines := lines[start:]):
        raise table.error(1, "no line has a name and a value")
    width = max(len(cells) for _, cells in lines)
    lines = [Line(number, cells + [""] * (width - len(cells))) for number, cells in lines]
    columns = {k: own for k in range(width) if any(own := [cells[k] for _, cells in lines])}
    first = min(columns)
    if len(columns) > 2 and columns[first] in ([str(k + base) for k in range(len(lines))] for base in (0, 1)):
        del columns[first]  # an index
    at_name, at_value, *more = columns
    for number, cells in lines:
        if any(cells[k] for k in more):
            raise table.error(number, "this line has more than a name and a value")
    if all(map(looks_numeric, columns[at_name])) and not any(map(looks_numeric, columns[at_value])):
        return lines, at_value, at_name
    return lines, at_name, at_value


def _is_entry(line: Line) -> bool:
    """Not a title or a heading. pandas heads a series with an empty cell and 0."""
    cells = [cell for cell in line.cells if cell]
    return len(cells) > 1 and (
        any(map(looks_numeric, cells)) or not cells[1][0].isalpha() or cells[1].lower() in ("nan", "inf")
    )


def _is_one_wide_row(heading: Line, row: Line) -> bool:
    return len(heading.cells) == len(row.cells) and all(
        looks_numeric(v) for k, v in zip(heading.cells, row.cells) if k
    )
