"""The sheets of a workbook, as tables.

calamine is quick, but holds a sheet as a full rectangle, and shows an error or a formula without a value as an empty
cell. So a glance at the XML decides whether a sheet needs openpyxl, which is slow but has neither fault.
"""

import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import ZIP_MAGIC, check_size, read_bytes, read_text
from dba_cli.formats.tabular import Line, Table, shown_mark

OLD_MAGIC = b"\xd0\xcf\x11\xe0"
SPARSE, SMALL = 8, 200_000  # a rectangle may have this many places for each cell, and this many more
_PARTS = "[Content_Types].xml"
_ERROR = re.compile(rb"""\st=["']e["']""")
_FORMULA = rb"<(?:\w+:)?f(?:\s[^>]*)?(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
_VALUE = rb"<(?:\w+:)?v>"
_NO_VALUE = re.compile(_FORMULA + rb"(?!\s|" + _VALUE + rb"[^<])")
_ZERO = re.compile(_FORMULA + _VALUE + rb"0(?:\.0*)?<")
_NEVER_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcCompleted=["'](?:0|false)""")
_PLACE = re.compile(rb"""\sr=["']([A-Z]+)\d""")
_ROW = re.compile(rb"""row\s(?:[^>]*\s)?r=["'](\d+)""")


def _text(value: object) -> str:
    if type(value) is not float:
        return "" if value is None else str(value)
    written = repr(value).removesuffix(".0")
    return f"{written}0" if written[-4:-3] == "." and "e" not in written else written


class Sheet(Table):
    """Only numbers in text cells can show the decimal mark. A formula without a value reads as its own text."""

    def __init__(self, path: Path, name: str, rows: Iterable[list[object]], remedy: str) -> None:
        self.path, self.remedy, self.text, self.delimiter, self.name = path, remedy, "", ";", name
        self.hides_errors, self._lines = False, list[Line]()
        self._texts: set[str] = set()
        for number, row in enumerate(rows, 1):
            self._texts.update(value for value in row if type(value) is str)
            cells = list(map(_text, row))
            while cells and not cells[-1].strip():
                cells.pop()
            self._lines += [Line(number, cells)] if cells else []

    @cached_property
    def decimal_mark(self) -> str | None:
        return shown_mark(self._texts)

    def _split(self, delimiter: str, strict: bool) -> Iterator[Line]:
        return iter(self._lines)


def _content_types(names: list[str]) -> str:
    from openpyxl.xml.constants import CONTYPES_NS, SHARED_STRINGS, XLSX

    kinds = {"xl/workbook.xml": XLSX, "xl/sharedStrings.xml": SHARED_STRINGS}
    parts = (f'<Override PartName="/{name}" ContentType="{kinds[name]}"/>' for name in names if name in kinds)
    return f'<Types xmlns="{CONTYPES_NS}">{"".join(parts)}</Types>'


class _Xlsx:
    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self.archive, book = path, archive, archive.read("xl/workbook.xml")
        # Programs that cannot compute store a zero, and ask the spreadsheet to replace it.
        self.zeros_stand_in = bool(_NEVER_COMPUTED.search(book))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        self.parts = {
            sheet.get("name"): targets[next(v for key, v in sheet.items() if key.endswith("}id"))]
            for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")
        }

    def needs_care(self, name: str) -> bool:
        part = self.parts[name]
        xml = self.archive.read(part[1:] if part.startswith("/") else f"xl/{part}")
        columns = _PLACE.findall(xml)
        letters = max(set(columns), key=lambda own: (len(own), own), default=b"")
        width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
        if width * max(map(int, _ROW.findall(xml)), default=0) > SPARSE * len(columns) + SMALL:
            return True
        return any(kind.search(xml) for kind in (_ERROR, _NO_VALUE, *[_ZERO] * self.zeros_stand_in))

    @cached_property
    def _books(self) -> list[Any]:
        """With values, and with formulas."""
        from openpyxl import load_workbook

        content = BytesIO(read_bytes(self.path))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            # openpyxl finds the parts through this list, which some writers leave empty.
            if _PARTS not in self.archive.namelist() or b"workbook.xml" not in self.archive.read(_PARTS):
                with zipfile.ZipFile(content, "a") as archive:
                    archive.writestr(_PARTS, _content_types(archive.namelist()))
            return [
                load_workbook(BytesIO(content.getvalue()), True, data_only=values) for values in (True, False)
            ]

    def rows(self, name: str) -> Iterator[list[object]]:
        sheets = [book[name] for book in self._books]
        for sheet in sheets:
            sheet.reset_dimensions()
        with warnings.catch_warnings(action="ignore"):
            for stored, written in zip(*(sheet.iter_rows() for sheet in sheets)):
                yield list(map(self._shown, stored, written))

    def _shown(self, stored: Any, written: Any) -> object:
        missing = stored.value is None and stored.data_type not in ("s", "str")
        if written.data_type == "f" and (missing or (self.zeros_stand_in and stored.value == 0)):
            return written.value if isinstance(written.value, str) else "=…"
        return stored.value


def _sheets(path: Path, xlsx: _Xlsx | None, remedy: str) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with open(path, "rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    for own in book.sheets_metadata:
        if own.visible == SheetVisibleEnum.Visible and own.typ == SheetTypeEnum.WorkSheet:
            rows: Iterable[list[Any]] = (
                xlsx.rows(own.name)
                if xlsx and xlsx.needs_care(own.name)
                else book.get_sheet_by_name(own.name).to_python(skip_empty_area=False)
            )
            sheet = Sheet(path, own.name, rows, remedy)
            sheet.hides_errors = xlsx is None
            yield sheet


def open_tables(path: Path, remedy: str) -> list[Table]:
    """A delimited text, or the sheets of a workbook that are visible and not empty."""
    if (magic := read_bytes(path, 4)) not in (ZIP_MAGIC, OLD_MAGIC):
        return [Table(path, read_text(path), remedy)]
    try:
        if magic == OLD_MAGIC:
            sheets = list(_sheets(path, None, remedy))
        else:
            with zipfile.ZipFile(path) as archive:
                check_size(path, sum(member.file_size for member in archive.infolist()), True)
                xlsx = _Xlsx(path, archive) if "xl/workbook.xml" in archive.namelist() else None
                sheets = list(_sheets(path, xlsx, remedy))
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic of the reader is no Exception
        raise InputError(
            f"this is no workbook that can be read: {error}", path, remedy="Save it as CSV."
        ) from None
    return [sheet for sheet in sheets if any(sheet.lines())] or [Table(path, "", remedy)]
