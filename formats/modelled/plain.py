"""A large table is usually written by a program, and holds nothing but numbers. NumPy reads that far faster."""

from itertools import islice

import numpy as np

from dba_cli.formats.smps.lines import INFINITE
from dba_cli.formats.tabular import HEAD, TOTAL, Line, Table, shown_mark, unguard
from dba_cli.formats.varying import Floats

PIECE = 1 << 22  # characters


def plain_rows(
    table: Table, heading: Line, numeric: list[int], label: int | None
) -> tuple[Floats, tuple[str, ...]] | None:
    """The numeric columns and the labels, or None if anything at all needs the careful reader."""
    body = table.text_below(heading.number).rstrip("\n")
    delimiter = table.delimiter
    width = len(heading.cells)
    if not body or '"' in body or delimiter not in ",;\t" or numeric[-1] != width - 1:
        return None
    mark = shown_mark(cells[k] for _, cells in islice(table.records(heading), HEAD) for k in numeric)
    if ("." in body and mark == ",") or ("." in body and mark is None and delimiter == ";"):
        return None
    parts, labels, start = [], list[str](), 0
    while start < len(body):
        stop = body.find("\n", start + PIECE) % (len(body) + 1)  # the end, if there is none
        piece, start = body[start:stop], stop + 1
        lines = (piece.replace(",", ".") if mark == "," else piece).split("\n")
        if "" in lines or piece.count(delimiter) != len(lines) * (width - 1):
            return None
        try:
            part = np.loadtxt(lines, delimiter=delimiter, usecols=numeric, comments=None, ndmin=2)
        except ValueError:
            return None
        if len(part) != len(lines) or not (np.abs(part) < INFINITE).all():
            return None
        parts.append(part)
        if label is not None:
            labels += [line.split(delimiter, label + 1)[label].strip() for line in piece.split("\n")]
    if any(map(TOTAL.fullmatch, names := tuple(map(unguard, labels)))):
        return None
    return np.concatenate(parts), names
