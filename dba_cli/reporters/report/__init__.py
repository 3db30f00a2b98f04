"""--report: what a plan costs and why, as a workbook or as one page that needs no other file."""

from io import BytesIO
from pathlib import Path

from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError
from dba_cli.reporters.report.sections import Content

PAGES = (".html", ".htm")


def check(path: Path) -> None:
    if path.suffix.lower() not in (".xlsx", *PAGES):
        raise InputError("a report must end in .xlsx or .html", path)


def write_report(content: Content, path: Path) -> None:
    from dba_cli.reporters.report import page, spreadsheet

    check(path)
    with atomic_write(path, binary=True) as file:
        if path.suffix.lower() in PAGES:
            file.write(page.document(content).encode())
        else:
            # openpyxl leaves its archive open after an error, and would write to a closed file later.
            spreadsheet.workbook(content).save(buffer := BytesIO())
            file.write(buffer.getvalue())
