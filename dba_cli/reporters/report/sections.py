"""The parts that a report is made of."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Cell = str | float | None
Rows = list[Sequence[Cell]]


class Section(NamedTuple):
    """A chart draws its rows: a histogram from, to and probability; the others a label and then one number
    for each line.
    """

    title: str
    note: str
    headings: tuple[str, ...]
    rows: Rows
    chart: Literal["", "histogram", "lines", "fan"] = ""
    only_in: Literal["", "page", "workbook"] = ""


@dataclass
class Content:
    title: str
    facts: list[tuple[str, Cell]]
    notes: list[str]
    sections: list[Section] = field(default_factory=list)
    answers: list[tuple[str, str]] = field(default_factory=list)  # to a reader's first questions
    credits: list[str] = field(default_factory=list)  # what other solvers did

    def add(self, sections: Iterable[Section]) -> "Content":
        self.sections += [section for section in sections if section.rows]
        return self


def shown(value: Cell, digits: int = 6) -> str:
    if value is None or isinstance(value, str):
        return value or "–"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return "–" if math.isnan(value) else f"{value + 0.0:,.{digits}g}"


def in_words(value: float) -> str:
    """Round a number to the digits that a sentence can carry."""
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= abs(value) < 1e15:
            return f"{value / size:.4g} {word}"
    return shown(value, 4)
