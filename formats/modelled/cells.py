"""Where the numbers of the scenarios stand in the user's table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.origin import Origin
from dba_cli.formats.tabular import cell_name
from dba_cli.formats.varying import Floats


class TableColumn(NamedTuple):
    """A column of the table, and one entry of the model that it sets."""

    text: str
    column: int
    row_name: str | None
    column_name: str | None


@dataclass(frozen=True, eq=False)
class TableCells(Origin):
    source: str  # the file, and the sheet
    lines: Sequence[int]  # of each scenario; empty for a table from Python
    headings: list[TableColumn]  # of the entries that can make a scenario infeasible
    values: Floats  # scenario × entry
    entries: list[int]  # the entry of each heading

    def among(self, scenario: int, rows: Collection[str], columns: Collection[str]) -> list[dict[str, Any]]:
        """A scenario's cells in these rows, and in the bounds of these columns. Scenarios count from 0.

        A cell is `unusual` by its distance from its column's median, in typical deviations of the other cells.
        """
        found = {}
        for heading, k in zip(self.headings, self.entries):
            if heading.row_name in rows if heading.row_name else heading.column_name in columns:
                value, others = float(self.values[scenario, k]), np.delete(self.values[:, k], scenario)
                others = others[np.isfinite(others)]
                median = float(np.median(others)) if len(others) else value
                usual = np.median(np.abs(others - median)) if len(others) else 0.0
                found[heading.column] = {
                    "table": self.source,
                    "cell": cell_name(self.lines[scenario], heading.column) if len(self.lines) else None,
                    "heading": heading.text,
                    "value": value,
                    "median": median,
                    "unusual": float(abs(value - median) / (usual or 0.1 * abs(median) or 1.0)),
                }
        return list(found.values())
