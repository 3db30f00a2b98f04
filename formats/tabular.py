"""Tables as spreadsheets and pandas save them, and text in CSV cells that a spreadsheet will not run."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import parse_number
from dba_cli.formats.varying import Floats

HEAD = 50  # rows in which the delimiter and the heading are looked for
_GUARDED = ("=", "+", "-", "@", "'")
# A control character is written as its picture, such as ␛. The C1 range has none.
_PICTURES = {code: 0x2400 + code for code in range(32)} | {0x7F: 0x2421}
_VISIBLE = _PICTURES | dict.fromkeys([*range(0x80, 0xA0), 0x2028, 0x2029], 0xFFFD)
_ORIGINALS = {picture: code for code, picture in _PICTURES.items()}

_SEP = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_PLAIN_DIGITS = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width
_SHAPES = str.maketrans("\1" + "023456789", "0" + "1" * 9)
_UNIT = re.compile(r"[(\[]\D.*[)\]]|-?")
_SHEET_ERROR = re.compile(r"#[A-Z][A-Z0/_]*[!?]?|Err:\d+")
TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
_GAP = "[ \u00a0\u202f\u2009'’]"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.024 is about one, or about a thousand
_SPELT = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:(?:[{other}]|{_GAP})\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def guard(text: str) -> str:
    text = text.translate(_VISIBLE)
    return f"'{text}" if text.lstrip().startswith(_GUARDED) else text


def unguard(text: str) -> str:
    return text.removeprefix("'").translate(_ORIGINALS)


def heading_key(cell: str) -> str:
    """A heading whatever its case and blanks."""
    return re.sub(r"[\s\-]+", "_", cell.strip().lower())


class Line(NamedTuple):
    number: int
    cells: list[str]


def _bare(cell: str) -> str:
    cell = cell.strip().removeprefix("'").translate(_PLAIN_DIGITS)
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def _marks(cell: str) -> list[str]:
    """The decimal marks under which the cell is a number."""
    return [mark for mark, spelt in _SPELT.items() if spelt.fullmatch(cell) and any(map(str.isdigit, cell))]


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some numbers show it and none shows the other."""
    shown = set()
    for cell in cells:
        if ("," in cell or "." in cell) and len(marks := _marks(_bare(cell).removesuffix("%").rstrip())) == 1:
            shown.add(marks[0])
    return shown.pop() if len(shown) == 1 else None


def looks_numeric(cell: str) -> bool:
    return bool(_marks(_bare(cell).removesuffix("%").rstrip()))


def shapes(joined: str) -> list[str]:
    """Cells that are joined by NUL, with all digits but a leading zero as 1. Few differ, and each reads as its cell."""
    marked = f"\0{joined}".replace("\0" + "0", "\0\1").replace("-0", "-\1").replace("+0", "+\1")
    return marked.translate(_SHAPES).split("\0")[1:]


def cell_name(line: int, column: int) -> str:
    """As a spreadsheet shows it."""
    letters, column = "", column + 1
    while column:
        column, rest = divmod(column - 1, 26)
        letters = chr(ord("A") + rest) + letters
    return f"{letters}{line}"


class Table:
    """The rows of a delimited text, without the empty ones."""

    def __init__(self, path: Path, text: str, remedy: str) -> None:
        self.path, self.text, self.remedy = path, text, remedy
        stated = _SEP.match(text)
        self._skipped = int(bool(stated))
        self.delimiter = stated[1] if stated else self._likeliest_delimiter()
        self.numeric: Callable[[], Iterable[str]] = lambda: (
            cell for _, cells in self.lines() for cell in cells
        )

    def _text_lines(self) -> Iterator[str]:
        return (found[0] for found in re.finditer(r".+\n?|\n", self.text))

    def text_below(self, line: int) -> str:
        return self.text[sum(map(len, islice(self._text_lines(), line))) :]

    def _likeliest_delimiter(self) -> str:
        """Names and decimals hold commas more often than tabs or semicolons, so a comma must do better."""

        def split_rows(delimiter: str) -> int:
            return sum(len(cells) > 1 for _, cells in islice(self._split(delimiter, False), HEAD))

        counts = {delimiter: split_rows(delimiter) for delimiter in "\t;,|"}
        best = max(counts, key=lambda delimiter: counts[delimiter] * (1.5 if delimiter in "\t;" else 1))
        return best if counts[best] else " " if split_rows(" ") else ","

    def _split(self, delimiter: str, strict: bool) -> Iterator[Line]:
        reader = csv.reader(self._text_lines(), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in islice(reader, self._skipped, None):
                if any(map(str.strip, cells)) and not cells[0].startswith("```"):
                    yield Line(reader.line_num, cells)
        except csv.Error as error:
            if strict:
                raise self.error(reader.line_num, str(error)) from None

    def lines(self) -> Iterator[Line]:
        for number, cells in self._split(self.delimiter, True):
            yield Line(number, list(map(str.strip, cells)))

    def heading(self, fits: Callable[[list[str]], bool]) -> Line | None:
        """The first row whose keys fit. Whatever is above it is a title."""
        return next(
            (line for line in islice(self.lines(), HEAD) if fits(list(map(heading_key, line.cells)))), None
        )

    def records(self, heading: Line) -> Iterator[Line]:
        """The rows under a heading, each as long as it. Comments, units and repeats of the heading are left out."""
        width = len(heading.cells)
        for number, cells in self.lines():
            if (
                number <= heading.number
                or cells == heading.cells
                or (cells[0].startswith("#") and not any(cells[1:]))
            ):
                continue
            if all(map(_UNIT.fullmatch, cells)):
                continue
            if any(cells[width:]):
                outside = cell_name(number, next(k for k in range(width, len(cells)) if cells[k]))
                raise self.error(
                    number,
                    f"this row has {len(cells)} cells, and the heading {width}: {outside} lies outside the table",
                )
            yield Line(number, (cells + [""] * width)[:width])

    def error(self, line: int, cause: str, remedy: str = "") -> InputError:
        text = next(islice(self._text_lines(), line - 1, None), "")
        return InputError(cause, self.path, line, text, remedy or self.remedy)

    @cached_property
    def decimal_mark(self) -> str | None:
        """As the table's other numbers show it."""
        return shown_mark(self.numeric())

    def number(self, cell: str, line: int, infinite: bool = False) -> float:
        token = _bare(cell)
        if token.startswith("="):
            raise self.error(
                line,
                f"the formula {token!r} has no stored value",
                "Open the file in a spreadsheet program, recalculate and save it; or write numbers.",
            )
        if _SHEET_ERROR.fullmatch(token):
            raise self.error(line, f"it holds the error {token}", "Mend the formula, or write a number.")
        if percent := token.endswith("%"):
            token = token[:-1].rstrip()
        marks = _marks(token)
        if _EITHER.fullmatch(token):
            # Those who write decimal commas do not separate cells by commas, unless they show it.
            mark = self.decimal_mark or ("." if "." in token and self.delimiter != ";" else None)
            if mark is None:
                whole, rest = re.split("[.,]", token)
                raise self.error(
                    line,
                    f"{cell!r} is ambiguous: it may be {whole}{rest} or {whole}.{rest}0",
                    "Save the table without thousands separators, and with another number of decimals.",
                )
            marks = [mark]
        if marks:
            token = re.sub(rf"[^\deE+\-{marks[0]}]", "", token).replace(",", ".")
        try:
            return parse_number(token, infinite) / (100 if percent else 1)
        except ValueError as error:
            raise self.error(line, str(error)) from None

    def numbers(self, joined: str, careful: Callable[[int, str], float]) -> Floats:
        """Of cells that are joined by NUL. Those that are not plainly numbers go to `careful`, with their place."""
        own, comma = shapes(joined), self.decimal_mark == ","

        def plain(shape: str) -> bool:
            try:
                return self.number(shape, 1) == float(shape.replace(",", ".") if comma else shape)
            except ValueError:
                return False

        cells = (joined.replace(",", ".") if comma else joined).split("\0")
        if odd := {shape for shape in set(own) if not plain(shape)}:
            written = joined.split("\0")
            for k in compress(range(len(own)), map(odd.__contains__, own)):
                cells[k] = repr(careful(k, written[k]))
        values = np.fromiter(map(float, cells), float, len(cells))
        for k in np.flatnonzero(np.abs(values) >= 1e20).tolist():
            values[k] = careful(k, cells[k])
        return values
