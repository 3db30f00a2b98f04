"""Result rows as LaTeX, Markdown, CSV and JSON."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import astuple, fields
from pathlib import Path
from typing import NamedTuple

from dba_cli.formats import results
from dba_cli.formats.errors import printable
from dba_cli.formats.files import atomic_write
from dba_cli.formats.results import Row
from dba_cli.solver.result import Progress

LONG_TABLE = 30  # rows that fit on one page


class Column(NamedTuple):
    title: str
    latex: str
    cell: Callable[[Row], str]
    numeric: bool = True


def _number(key: str, style: str) -> Callable[[Row], str]:
    return lambda row: "-" if row[key] is None else format(row[key], style)


def _pair(first: str, second: str) -> Callable[[Row], str]:
    return lambda row: "-" if row[first] is None else f"{row[first]}|{row[second]}"


def _text(key: str) -> Column:
    return Column(
        key, key.capitalize(), lambda row: printable(row[key]).replace("\n", " ") or "-", numeric=False
    )


_N = Column("N", "$N$", _number("N", "d"))
_TIME = Column("time (s)", "Time (s)", _number("time", ".2f"))
_OBJECTIVE = Column("objective", "Objective", _number("objective", ".7g"))
_ERROR = Column("error", "Error", _number("error", ".0e"))
_BATCH = [
    _text("instance"),
    _text("method"),
    Column("m₀|mᵢ", r"$m_0\,|\,m_i$", _pair("m0", "mi")),
    Column("n₀|nᵢ", r"$n_0\,|\,n_i$", _pair("n0", "ni")),
    _N,
    _text("strategy"),
    Column("iterations", "Iter.", _number("iterations", "d")),
    _TIME,
    _OBJECTIVE,
    Column("η", r"$\eta$", _number("eta", ".0e")),
    Column("gap", "Gap", _number("gap", ".0e")),
    _text("status"),
    _ERROR,
]
_BENCH = [
    _text("instance"),
    _text("solver"),
    _N,
    _TIME,
    Column("command (s)", "Command (s)", _number("command_time", ".1f")),
    Column("MiB", "MiB", _number("memory_mib", ".0f")),
    Column("speed-up", "Speed-up", _number("speedup", ".3g")),
    _OBJECTIVE,
    _text("status"),
    _ERROR,
]


def layout(rows: list[Row]) -> list[Column]:
    return _BENCH if results.columns_of(rows) is results.BENCH else _BATCH


def summary(rows: list[Row]) -> str:
    """For a benchmark: how much faster dba was than the fastest peer that was right."""
    ratios = [row["speedup"] for row in rows if row.get("solver") == "dba" and row["speedup"]]
    if not ratios:
        return ""
    mean = math.exp(sum(map(math.log, ratios)) / len(ratios))
    figures = f"geometric mean {mean:.3g}, least {min(ratios):.3g}"
    return f"Speed-up over the fastest peer on {len(ratios)} instance(s): {figures}."


def progress_line(row: Row) -> str:
    time = "" if row["time"] is None else f" in {row['time']:.2f} s"
    note = f" ({row['note']})" if row["note"] and row["status"] != "optimal" else ""
    return printable(f"{row['instance']} {row.get('solver') or row['method']}: {row['status']}{time}{note}")


_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "`": "{`}", "ß": r"\ss{}", "ø": r"\o{}",
}  # fmt: skip
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}


def latex_text(text: str) -> str:
    """Text that any TeX engine sets as it is. A character that needs a special font shows its code point."""
    out = []
    for character in unicodedata.normalize("NFC", text):
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character in _LATEX or character.isascii():
            out.append(_LATEX.get(character, character))
        elif base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            out.append(f"\\{_ACCENTS[marks[0]]}{{{base}}}")
        else:
            out.append(f"(U+{ord(character):04X})")
    return re.sub("-(?=-)", "-{}", "".join(out))


def to_latex(rows: list[Row]) -> str:
    columns = layout(rows)

    def cell(column: Column, row: Row) -> str:
        text = column.cell(row)
        if text == "-":
            return "--"
        return re.sub("^-", "$-$", text).replace("|", r"\,$|$\,") if column.numeric else latex_text(text)

    long = len(rows) > LONG_TABLE
    kind = "longtable" if long else "tabular"
    lines = [
        f"% Needs \\usepackage{{booktabs{',longtable' * long}}}",
        r"\begingroup\scriptsize\setlength{\tabcolsep}{2.5pt}",
        *([] if long else [r"\noindent"]),
        f"\\begin{{{kind}}}{{{''.join('r' if column.numeric else 'l' for column in columns)}}}",
        r"\toprule",
        " & ".join(column.latex for column in columns) + r" \\",
        r"\midrule",
        *([r"\endhead", r"\bottomrule", r"\endfoot"] if long else []),
        *(" & ".join(cell(column, row) for column in columns) + r" \\" for row in rows),
        *([] if long else [r"\bottomrule"]),
        f"\\end{{{kind}}}",
        r"\endgroup",
    ]
    return "\n".join(lines) + "\n"


def to_markdown(rows: list[Row]) -> str:
    columns = layout(rows)

    def line(cells: list[str]) -> str:
        # An underscore inside a word is plain text already.
        escaped = (re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", cell) for cell in cells)
        return f"| {' | '.join(escaped)} |\n"

    head = line([column.title for column in columns]) + line(
        ["--:" if column.numeric else ":--" for column in columns]
    )
    foot = f"\n{text}\n" if (text := summary(rows)) else ""
    return head + "".join(line([column.cell(row) for column in columns]) for row in rows) + foot


def render(kind: str, rows: list[Row]) -> str:
    return {"csv": results.to_csv, "json": results.to_json, "latex": to_latex, "markdown": to_markdown}[kind](
        rows
    )


def write_trace(trace: list[Progress], path: Path) -> None:
    with atomic_write(path) as file:
        csv.writer(file).writerows([[field.name for field in fields(Progress)], *map(astuple, trace)])
