"""Tables that are laid out in another way than with a row for each scenario. Each is refused by its name."""

import re
from collections.abc import Callable, Iterable
from itertools import islice

from dba_cli.formats.errors import InputError
from dba_cli.formats.tabular import HEAD, Line, Table, heading_key, looks_numeric

IsEntry = Callable[[str], bool]  # whether a cell names numbers of the model
_MISSING = re.compile(r"[#=?].*|n\.?/?a\.?|nan|null|none|[+-]?inf\w*|tb[dc]|missing|unknown", re.IGNORECASE)


def holds_words(cells: Iterable[object]) -> bool:
    """Say whether a column has words, and nothing that might be meant as a number."""
    texts = {str(cell).strip() for cell in cells} - {""}
    return any(not _MISSING.fullmatch(text) for text in texts) and not any(
        re.match(r"\W*\d", text) for text in texts
    )


def is_units_row(cells: list[str], label: str) -> bool:
    """Say whether the cells of the numeric columns are words such as MW, and not values that went wrong."""
    words = [cell for cell in cells if cell not in ("", "-", "–")]
    return (
        bool(words)
        and heading_key(label).strip("()[]:#") in ("", "unit", "units")
        and not any(
            looks_numeric(cell) or _MISSING.fullmatch(cell) or re.match(r"[+-]?\.?\d(?!/)", cell)
            for cell in words
        )
    )


def second_table(table: Table, heading: Line, is_entry: IsEntry, below: bool) -> InputError | None:
    """Another heading with numbers under it: above this one, or anywhere."""
    lines = table.lines() if below else islice(table.lines(), HEAD)
    other = None
    for line in lines:
        if line.number == heading.number and not below:
            break
        if other and any(looks_numeric(line.cells[k]) for k in other[1] if k < len(line.cells)):
            first, second = sorted((other[0].number, heading.number))
            return table.error(
                second,
                f"a second table begins with this heading, after the one in line {first}",
                "Join them into one table, with a row for each scenario and all entries side by side.",
            )
        plain = line.cells != heading.cells and not any(map(looks_numeric, line.cells))
        entries = [k for k, cell in enumerate(line.cells[:HEAD]) if cell and is_entry(cell)] if plain else []
        other = (line, entries) if entries and not line.cells[0].startswith("#") else None
    return None


def entries_in_a_column(table: Table, heading: Line, is_entry: IsEntry) -> InputError | None:
    lines = list(islice(table.lines(), HEAD))
    for k in range(min(max(len(cells) for _, cells in lines), 8)):
        column = [(n, cells[k]) for n, cells in lines if k < len(cells) and any(map(looks_numeric, cells))]
        entries = [(n, cell) for n, cell in column if cell and is_entry(cell)]
        if not entries or 3 * len(entries) < len(column):
            continue
        if len({cell for _, cell in entries}) < len(entries) or "value" in map(heading_key, heading.cells):
            cause = "the table is in long layout, with a row for each scenario and entry"
            remedy = "Pivot it, so that each entry heads a column."
        else:
            cause = "the table is transposed: its entries are in rows, and its scenarios in columns"
            remedy = "Transpose it, so that each scenario is a row."
        return table.error(entries[0][0], cause, remedy)
    return None
