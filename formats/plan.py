"""A first-stage plan: a saved solution, a JSON object of names and values, or two CSV columns."""

import csv
import io
from pathlib import Path

from dba_cli.formats.archive import blaming
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import ZIP_MAGIC, parse_number, read_bytes, read_text
from dba_cli.formats.solution import FORMAT, named_numbers, read_json, read_solution
from dba_cli.formats.tabular import unguard


def read_plan(path: Path) -> dict[str, float]:
    if read_bytes(path, 4) == ZIP_MAGIC:
        return read_solution(path).first_stage
    text = read_text(path)
    if not text.lstrip().startswith(("{", "[")):
        return _from_csv(path, text)
    data = read_json(path, text)
    with blaming(path, "the plan"):
        if data.get("format") == FORMAT:
            return read_solution(path).first_stage
        return named_numbers(data["first_stage"] if isinstance(data.get("first_stage"), dict) else data)


def _from_csv(path: Path, text: str) -> dict[str, float]:
    plan: dict[str, float] = {}
    first_line = text.lstrip().split("\n", 1)[0]
    reader = csv.reader(
        io.StringIO(text), delimiter=next((d for d in "\t;" if d in first_line), ","), skipinitialspace=True
    )
    saved = started = False
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells):
                continue
            heading, started = not started, True
            if heading and cells[:4] == ["kind", "scenario", "name", "value"]:
                saved = True
            if saved and cells[0] != "decision":
                continue
            name, value, *rest = [*(cells[2:] if saved else cells), ""]
            if heading and value[:1].isalpha() and value.lower() not in ("nan", "inf"):
                continue
            if any(rest) or unguard(name) in plan:
                raise ValueError("this line has more than a name and a value, or repeats a name")
            plan[unguard(name)] = parse_number(value)
    except (ValueError, csv.Error) as error:
        line = text.split("\n")[reader.line_num - 1]
        raise InputError(
            str(error), path, reader.line_num, line, "Write one name,value pair a line."
        ) from None
    return plan
