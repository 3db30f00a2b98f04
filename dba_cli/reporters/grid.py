"""A table as text cells, and its Markdown and CSV."""

import csv
import io
import re
from typing import NamedTuple

from dba_cli.formats.results import THROUGH_L_SHAPED, THROUGH_LP
from dba_cli.formats.tabular import guard

MARKS = {THROUGH_LP: "†", THROUGH_L_SHAPED: "‡"}
AS_DIGIT, AS_POINT = "\u2007", "\u2008"  # blanks of these widths
_DECIMAL = re.compile(r"-?\d+(\.\d+)?([†‡]?)")


class Heading(NamedTuple):
    title: str
    latex: str
    numeric: bool = True
    group: str = ""

    @property
    def full(self) -> str:
        return f"{self.group}: {self.title}" if self.group else self.title


class Grid(NamedTuple):
    name: str  # for a label
    caption: str
    headings: list[Heading]
    lines: list[list[str]]
    notes: list[str]

    def aligned(self) -> list[list[str]]:
        """The lines, with blanks after the numbers so that the decimal points of a column are in line."""
        columns = []
        for heading, cells in zip(self.headings, zip(*self.lines)):
            found = [_DECIMAL.fullmatch(cell) if heading.numeric else None for cell in cells]
            ends = [(own[1] or "") + own[2] if own else "" for own in found]
            widest = max(ends, key=len)
            blanks = "".join(AS_POINT if character == "." else AS_DIGIT for character in widest)
            columns.append(
                [cell + blanks[len(end) :] * bool(own) for cell, own, end in zip(cells, found, ends)]
            )
        return [list(line) for line in zip(*columns)]

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            # An underscore inside a word is plain text already.
            escaped = (
                re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", cell) for cell in cells
            )
            return f"| {' | '.join(escaped)} |\n"

        head = [[h.full for h in self.headings], ["--:" if h.numeric else ":--" for h in self.headings]]
        return "".join(map(line, [*head, *self.aligned()])) + "".join(f"\n{note}\n" for note in self.notes)

    def csv(self) -> str:
        text = io.StringIO()
        out = csv.writer(text)
        out.writerow([guard(heading.full) for heading in self.headings])
        for line in self.lines:
            cells = ["" if cell == "-" else cell for cell in line]
            out.writerow([cell if h.numeric else guard(cell) for h, cell in zip(self.headings, cells)])
        out.writerows([guard(note)] for note in self.notes)
        return text.getvalue()
