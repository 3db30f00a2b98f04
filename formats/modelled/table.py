"""A table with a row for each scenario and an ENTRY over each column: a file, a DataFrame or a dict of arrays."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.arrays import as_floats
from dba_cli.formats.errors import InputError
from dba_cli.formats.modelled.cells import TableCells, TableColumn
from dba_cli.formats.modelled.entries import LIFTING, Names, spelt
from dba_cli.formats.modelled.layouts import entries_in_a_column, holds_words, is_units_row, second_table
from dba_cli.formats.modelled.plain import plain_rows
from dba_cli.formats.modelled.split import ScenarioTable
from dba_cli.formats.modelled.summaries import summaries
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.distribution import RandomEntry
from dba_cli.formats.smps.lines import INFINITE
from dba_cli.formats.tabular import (
    HEAD,
    TOTAL,
    Line,
    Table,
    cell_name,
    heading_key,
    shapes,
    unguard,
)
from dba_cli.formats.varying import Floats, Mask
from dba_cli.formats.workbook import Sheet, open_tables

REMEDY = "Give a row for each scenario, under headings such as rhs:ROW and cost:COLUMN."
BATCH = 200_000  # cells that are converted together
_LABELS = ("scenario", "scenarios", "scenario_name", "scenario_id")
_WEIGHTS = ("probability", "prob", "probabilities")
_NAMES = ("name", "label", "case")
_REMARKS = ("remark", "remarks", "comment", "comments", "note", "notes", "description")
_INDEX = ("", "index", "unnamed:_0")  # as pandas heads its own first column

Complain = Callable[[int, int, str, str], InputError]  # scenario or −1 for the heading, column, cause, remedy


class _Layout:
    """What each column of the table is for."""

    def __init__(
        self,
        headings: list[str],
        core: Core,
        names: Names,
        complain: Complain,
        texts: Callable[[int], Iterable[object]],
    ) -> None:
        """`texts` gives the cells of a column."""
        self.words: list[int] = []  # columns of remarks
        self.core, self.complain, self.headings = core, complain, headings
        self.label: int | None = None
        self.weight: int | None = None
        self.blank: list[int] = []
        self.column_of: dict[RandomEntry, int] = {}
        for k, heading in enumerate(headings):
            key = heading_key(heading)
            if key in _LABELS + _WEIGHTS:
                role = "label" if key in _LABELS else "weight"
                if (other := getattr(self, role)) is not None and heading_key(headings[other]) not in _INDEX:
                    raise complain(-1, k, f"{heading!r} is given twice", "Keep one.")
                setattr(self, role, k)
            elif found := names.find(unguard(heading)):
                for target in found:
                    if (other := self.column_of.setdefault(target, k)) != k:
                        cause = f"{spelt(core, target)} is set twice: under {headings[other]!r} and under {heading!r}"
                        raise complain(-1, k, cause, "Keep one.")
            elif key in _INDEX and not any(headings[:k]):
                self.label = k
            elif not key:
                self.blank.append(k)
            elif key in _REMARKS or holds_words(texts(k)):
                self.words.append(k)
            else:
                unknown = names.unknown(heading)
                raise complain(-1, k, unknown.cause, unknown.remedy)
        if not self.column_of:
            raise complain(-1, 0, "no heading names an entry of the model", REMEDY)
        named = [k for k in self.words if heading_key(headings[k]) in _NAMES]
        self.label = named[0] if self.label is None and named else self.label
        self.numeric = sorted(k for k in {*self.column_of.values(), self.weight} if k is not None)

    def scenarios(
        self,
        numbers: Floats,
        first: Mask,
        labels: tuple[str, ...],
        source: str,
        lines: Sequence[int],
        warnings: list[str],
    ) -> ScenarioTable:
        """`numbers` has the numeric columns, with NaN in the empty cells. A table from Python has no `lines`."""
        place = {column: k for k, column in enumerate(self.numeric)}
        warnings += [
            f"{source}: the column {self.headings[k]!r} holds words and names no entry, so it is left out"
            for k in self.words
            if k != self.label and heading_key(self.headings[k]) not in _REMARKS
        ]
        self.kept = self._without_summaries(numbers, labels, source, lines, warnings)
        numbers, labels = numbers[self.kept.start : self.kept.stop], labels[self.kept.start : self.kept.stop]
        if (empty := np.isnan(numbers)).any():
            column = int(empty[empty.any(axis=1).argmax()].argmax())
            self._refuse(empty[:, column], self.numeric[column], "it is empty", "Give each scenario a value.")
        if repeated := [name for name, count in Counter(labels).items() if name and count > 1]:
            again = self.kept[labels.index(repeated[0], labels.index(repeated[0]) + 1)]
            if (
                len(lines) and self.weight is None
            ):  # Without probabilities, nothing shows that both are meant.
                cause = f"an earlier row is named {repeated[0]!r} too"
                raise self.complain(again, self.label or 0, cause, "Remove the repeat, or rename it.")
            warnings.append(
                f"{source}: several rows are named {repeated[0]!r}; each is a scenario of its own"
            )
        huge = np.abs(numbers) >= INFINITE
        numbers[huge] *= np.inf
        probability = None if self.weight is None else numbers[:, place[self.weight]].copy()
        has_huge = np.asarray(huge.any(axis=0))
        if probability is not None:
            self._refuse(
                (probability < 0) | np.isinf(probability), self.weight, "a probability must be from 0 to 1"
            )
        for target, column in self.column_of.items():
            if target.row < 0 and first[target.column]:
                own = numbers[:, place[column]]
                cause = (
                    f"{spelt(self.core, target)} differs between scenarios, but it is data of the first stage"
                )
                remedy = (
                    "The first stage is decided before the scenario is known. Copy the column to the second."
                )
                self._refuse(own != own[0], column, cause, remedy)
            if has_huge[place[column]]:
                own = numbers[:, place[column]]
                kind = self.core.kinds[target.row] if target.kind == "rhs" else target.kind
                lifts = LIFTING.get(kind, np.nan)
                self._refuse(np.isinf(own) & (own != lifts), column, "this value cannot be infinite")
        taken = [place[column] for column in self.column_of.values()]
        values = numbers if taken == list(range(numbers.shape[1])) else numbers[:, taken]
        cells = self._cells(source, lines[self.kept.start : self.kept.stop], values)
        return ScenarioTable(list(self.column_of), values, probability, labels, warnings, cells)

    def _without_summaries(
        self, numbers: Floats, labels: tuple[str, ...], source: str, lines: Sequence[int], warnings: list[str]
    ) -> range:
        kept = range(len(numbers))
        weight = None if self.weight is None else self.numeric.index(self.weight)
        # Arrays from Python have a footer only if they came from a spreadsheet, and then it has a label.
        for k, kind, certain in summaries(numbers, labels, weight) if len(lines) or any(labels) else ():
            row = f"the row {labels[k]!r}" if labels and labels[k] else "this row"
            if not certain:
                raise self.complain(
                    k,
                    self.numeric[0],
                    f"{row} may be a scenario, or a footer with the {kind} of the others",
                    "Delete it if it is a footer. If it is a scenario, add a `probability` column.",
                )
            where = f"{source}:{lines[k]}" if len(lines) else f"{source}, row {k + 1}"
            warnings.append(f"{where}: {row} holds the {kind} of the others, so it is left out")
            kept = range(kept.start, min(kept.stop, k)) if k else kept[1:]
        return kept

    def _cells(self, source: str, lines: Sequence[int], values: Floats) -> TableCells:
        rows, columns, targets = self.core.row_names, list(self.core.columns), list(self.column_of.items())
        entries = [k for k, (target, _) in enumerate(targets) if target.kind != "cost"]
        headings = [
            TableColumn(
                self.headings[at],
                at,
                *((rows[own.row], None) if own.row >= 0 else (None, columns[own.column])),
            )
            for own, at in map(targets.__getitem__, entries)
        ]
        return TableCells(source, lines, headings, values, entries)

    def _refuse(self, wrong: Mask, column: Any, cause: str, remedy: str = "Correct it.") -> None:
        if wrong.any():
            raise self.complain(self.kept[int(wrong.argmax())], column, cause, remedy)


def _heading(table: Table, names: Names) -> tuple[int, Line]:
    """The row with the most known headings, and how many. Whatever is above it is a title."""

    def known(line: Line) -> tuple[int, int]:
        cells = [cell for cell in line.cells[:HEAD] if cell]
        count = sum(
            heading_key(cell) in _LABELS + _WEIGHTS or bool(names.find(unguard(cell))) for cell in cells
        )
        return count, len(cells) * (not count or line.cells[0][:1] != "#")

    scored = [(known(line), line) for line in islice(table.lines(), HEAD)]
    if not scored:
        raise InputError("the table is empty", table.path, 1, remedy=REMEDY)
    (count, _), line = max(scored, key=itemgetter(0))
    return count, line


def read_table(path: Path, core: Core, first: Mask) -> ScenarioTable:
    names = Names.of(core)
    tables = [(*_heading(table, names), table) for table in open_tables(path, REMEDY)]
    fitting = [own for own in tables if own[0]] or tables[:1]
    named = [own for own in fitting if isinstance(own[2], Sheet) and heading_key(own[2].name) in _LABELS]
    if len(named or fitting) > 1:
        sheets = " and ".join(repr(own[2].name) for own in fitting[:2])  # type: ignore[attr-defined]
        raise InputError(
            f"the sheets {sheets} both look like scenarios", path, remedy="Name the right one 'scenarios'."
        )
    _, heading, table = (named or fitting)[0]
    weighted = [own[2] for own in fitting if set(map(heading_key, own[1].cells)) & set(_WEIGHTS)]
    if weighted and table not in weighted:
        raise InputError(
            f"the sheet {weighted[0].name!r} has probabilities, and that of the scenarios has none",  # type: ignore[attr-defined]
            path,
            remedy="Move them to a `probability` column beside the scenarios.",
        )

    def is_entry(cell: str) -> bool:
        return bool(names.find(unguard(cell)))

    if above := second_table(table, heading, is_entry, below=False):
        raise above
    try:
        return _scenarios(table, heading, core, names, first)
    except InputError as error:  # another layout would explain it better
        raise (
            second_table(table, heading, is_entry, below=True)
            or entries_in_a_column(table, heading, is_entry)
            or error
        ) from None


def _scenarios(table: Table, heading: Line, core: Core, names: Names, first: Mask) -> ScenarioTable:
    lines = array("q")  # of each scenario; empty while they follow the heading without a gap

    def complain(scenario: int, column: int, cause: str, remedy: str) -> InputError:
        line = lines[scenario] if lines and scenario >= 0 else heading.number + 1 + scenario
        under = f", under {heading.cells[column]!r}" if scenario >= 0 else ""
        return table.error(line, f"cell {cell_name(line, column)}{under}: {cause}", remedy)

    layout = _Layout(
        heading.cells, core, names, complain, lambda k: (cells[k] for _, cells in table.records(heading))
    )
    source = table.path.name + (f"[{table.name}]" if isinstance(table, Sheet) else "")
    if not layout.blank and (plain := plain_rows(table, heading, layout.numeric, layout.label)):
        below = heading.number + 1
        return layout.scenarios(plain[0], first, plain[1], source, range(below, below + len(plain[0])), [])
    numbers, labels, warnings = _any_rows(table, heading, layout, lines)
    return layout.scenarios(numbers, first, labels, source, lines, warnings)


def _any_rows(
    table: Table, heading: Line, layout: _Layout, lines: "array[int]"
) -> tuple[Floats, tuple[str, ...], list[str]]:
    """The numeric columns, the labels and warnings. It fills `lines`."""
    path, complain, labels, warnings = table.path, layout.complain, list[str](), list[str]()
    pick, width = itemgetter(*layout.numeric), len(layout.numeric)

    def rows() -> Iterator[str]:
        for number, cells in table.records(heading):
            label = "" if layout.label is None else unguard(cells[layout.label])
            if label and TOTAL.fullmatch(label):
                warnings.append(f"{path.name}:{number}: the row {label!r} is no scenario, and is left out")
                continue
            if not lines and is_units_row([cells[k] for k in layout.numeric], label):
                if width > 1 or layout.label is not None:
                    continue
                cause = f"{cells[layout.numeric[0]]!r} may be a unit, or a value that is no number"
                raise table.error(number, cause, "Put a unit in brackets, or write a number.")
            if isinstance(table, Sheet) and table.hides_errors and lines and number > lines[-1] + 1:
                cause = "this row is empty or holds errors, which look alike in this format"
                raise table.error(number - 1, cause, "Delete the row, or save the workbook as .xlsx.")
            # In a lone column, nothing else shows an empty cell.
            if len(heading.cells) == 1 and lines and number > lines[-1] + 1:
                lines.append(lines[-1] + 1)
                raise complain(len(lines) - 1, 0, "it is empty", "Give each scenario a value.")
            lines.append(number)
            labels.extend([label] if layout.label is not None else [])
            for k in layout.blank:
                if cells[k]:
                    cause = f"this column has values but no heading, as in {cell_name(number, k)}"
                    raise complain(-1, k, cause, REMEDY)
            yield ("\0".join(pick(cells)) if width > 1 else pick(cells))

    remaining, step = rows(), max(1, BATCH // width)
    batches = ["\0".join(batch) for batch in iter(lambda: list(islice(remaining, step)), [])]
    if not lines:
        raise table.error(heading.number, "there is no scenario under this heading")
    if sum(batch.count("\0") + 1 for batch in batches) != len(lines) * width:
        raise InputError("the table holds NUL characters", path, remedy="Save it again as CSV.")
    table.numeric = lambda: {shape for batch in batches for shape in set(shapes(batch))}
    numbers = np.empty((len(lines), width))
    for start, batch in zip(range(0, len(lines), step), batches):

        def careful(k: int, cell: str, start: int = start) -> float:
            scenario, column = start + k // width, layout.numeric[k % width]
            if not cell:
                return np.nan
            try:
                return table.number(cell, 1, infinite=True)
            except InputError as error:
                raise complain(scenario, column, error.cause, error.remedy) from None

        numbers[start : start + step] = table.numbers(batch, careful).reshape(-1, width)
    return numbers, tuple(labels), warnings


def from_arrays(data: Any, core: Core, first: Mask) -> ScenarioTable:
    if not hasattr(data, "items") or getattr(data, "ndim", 2) != 2:
        raise InputError("scenarios must be a path, a DataFrame or a dict of arrays")
    headings, columns = [str(key) for key, _ in data.items()], [column for _, column in data.items()]

    def complain(scenario: int, column: int, cause: str, remedy: str) -> InputError:
        place = f", scenario {scenario + 1} under {headings[column]!r}" if scenario >= 0 else ""
        return InputError(f"scenarios{place}: {cause}", remedy=remedy)

    layout = _Layout(headings, core, Names.of(core), complain, lambda k: np.atleast_1d(columns[k]))
    arrays = [as_floats(f"the column {headings[k]!r}", columns[k]) for k in layout.numeric]
    labels = getattr(data, "index", ()) if layout.label is None else columns[layout.label]
    count = len(labels) or max(own.size for own in arrays)
    for k, own in zip(layout.numeric, arrays):
        if own.shape not in ((), (count,)) or not count:
            raise complain(
                -1,
                k,
                f"{headings[k]!r} has the shape {own.shape}, and not one value for each of {count} scenarios",
                REMEDY,
            )
    numbers = np.column_stack([np.broadcast_to(own, count) for own in arrays])
    return layout.scenarios(numbers, first, tuple(map(str, labels)), "scenarios", (), [])
