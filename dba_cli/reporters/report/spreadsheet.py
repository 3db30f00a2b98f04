"""A report as a workbook, with a sheet for each section."""

import math
from collections.abc import Sequence
from typing import Any

from dba_cli.formats.errors import printable
from dba_cli.reporters.report.sections import Cell, Content, Section, shown

HEADING_ROW = 4
MOST_ROWS = 1_000_000  # a sheet holds little more


def _append(sheet: Any, row: int, cells: Sequence[Cell], font: Any = None) -> None:
    for column, value in enumerate(cells, 1):
        cell = sheet.cell(row, column)
        if isinstance(value, str):
            cell.value = printable(value)
            cell.data_type = "s"  # or a name such as =A1 would become a formula
        elif value is not None and math.isfinite(value):
            cell.value = float(value)
            cell.number_format = "#,##0.00" if abs(value) >= 1000 and value != round(value) else "General"
        if font:
            cell.font = font


def _fill(sheet: Any, title: str, note: str, headings: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    _append(sheet, 1, [title], Font(name="Calibri", bold=True, size=14))
    _append(
        sheet, 2, [note + (f" Only the first {MOST_ROWS:,} are listed." if len(rows) > MOST_ROWS else "")]
    )
    _append(sheet, HEADING_ROW, headings, Font(name="Calibri", bold=True, size=11))
    for number, row in enumerate(rows[:MOST_ROWS], HEADING_ROW + 1):
        _append(sheet, number, row)
    for k, column in enumerate(zip(headings, *rows[:1000]), 1):
        width = max(len(shown(cell)) for cell in column)
        sheet.column_dimensions[get_column_letter(k)].width = min(max(width + 5, 12), 60)
        if not isinstance(column[1], str):
            sheet.cell(HEADING_ROW, k).alignment = Alignment(horizontal="right")
    sheet.freeze_panes = f"A{HEADING_ROW + 1}"


def _add_chart(sheet: Any, section: Section) -> None:
    from openpyxl.chart import BarChart, Reference

    chart, first, last = BarChart(), HEADING_ROW + 1, HEADING_ROW + len(section.rows)
    for row in range(first, last + 1):
        sheet.cell(row, 3).number_format = "0.0%"
    chart.add_data(Reference(sheet, 3, HEADING_ROW, 3, last), titles_from_data=True)
    chart.set_categories(Reference(sheet, 1, first, 1, last))
    chart.x_axis.title, chart.y_axis.title = section.headings[::2]
    chart.x_axis.delete = chart.y_axis.delete = chart.varyColors = False
    chart.legend, chart.gapWidth, chart.width = None, 10, 15
    sheet.add_chart(chart, f"A{last + 2}")


def workbook(content: Content) -> Any:
    from openpyxl import Workbook

    book = Workbook()
    book.properties.creator, book.active.title = "dba", "Summary"
    _fill(book.active, content.title, "", ("figure", "value"), content.facts)
    for row, note in enumerate(
        [
            *content.notes,
            *content.credits,
            *(f"{question}: {answer}" for question, answer in content.answers),
        ],
        HEADING_ROW + len(content.facts) + 2,
    ):
        _append(book.active, row, [note])
    for section in (own for own in content.sections if own.only_in != "page"):
        sheet = book.create_sheet(section.title)
        _fill(sheet, section.title, section.note, section.headings, section.rows)
        if section.chart:
            _add_chart(sheet, section)
    return book
