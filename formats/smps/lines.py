"""Lines and fields, the same for the core, time and stoch files."""

from collections.abc import Callable, Collection, Container, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.files import parse_number

T = TypeVar("T")

INFINITE = 1e20  # MPS files spell infinity as a large number
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))
_TITLES = ("NAME", "TIME", "STOCH")
_UNSUPPORTED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear costs",
    "ARCS": "network arcs",
    "QCMATRIX": "quadratic constraints",
    "SIMPLE": "implied simple recourse",
    "ROBUST": "implied quadratic penalties",
    "PLINQUAD": "implied linear-quadratic penalties",
    "NODES": "a tree given node by node",
    "DISTRIB": "named distributions",
}


@dataclass(frozen=True)
class Source:
    """The text of one of the three files."""

    path: Path
    text: str
    first_line: int = 1

    def lines(self) -> Iterator[str]:
        """Line by line, split a megabyte at a time to keep memory near the size of the text."""
        start = 0
        while start < len(self.text):
            stop = self.text.find("\n", start + (1 << 20))
            stop = len(self.text) if stop < 0 else stop
            yield from self.text[start:stop].split("\n")
            start = stop + 1

    def error(self, line: int, cause: str, remedy: str = "") -> InputError:
        text = next((text for number, text in enumerate(self.lines(), self.first_line) if number == line), "")
        return InputError(cause, self.path, line, text, remedy)


class Cursor:
    """Walks a file, and knows the current line for every message."""

    def __init__(self, source: Source, fixed: bool) -> None:
        self.source, self.fixed = source, fixed
        self.line = source.first_line
        self.title = ""
        self.warnings: list[str] = []

    def records(
        self, sections: Collection[str], names: Container[str] = ()
    ) -> Iterator[tuple[str, list[str]]]:
        """(section, words) for a header, and ("", fields) for a data line.

        A late field that starts with $ opens a comment, unless it is one of `names`.
        """
        started = ended = False
        for number, text in enumerate(self.source.lines(), self.source.first_line):
            fields = text.split()
            if not fields or text[0] == "*" or fields[0] == "*":
                continue
            self.line = number
            if ended:
                raise self.error("there is more after ENDATA", "Remove it, or move ENDATA to the end.")
            if started and text[0].isspace() and len(fields) > 1:
                yield "", self._fields(text, fields, names)
                continue
            word = fields[0].upper()
            if word == "ENDATA":
                ended = True
            elif not started and word in _TITLES:
                self.title = " ".join(fields[1:])
            elif started and (text[0].isspace() or (word in ("SC", "BL") and len(fields) > 2)):
                yield "", self._fields(text, fields, names)
            elif word in sections:
                started = True
                yield word, fields[1:]
            elif word in _UNSUPPORTED:
                raise self.error(
                    f"section {word} ({_UNSUPPORTED[word]}) is not supported",
                    "Skipping it would change the problem. Restate it with ordinary rows and columns.",
                )
            else:
                raise self.error(
                    f"unknown section {fields[0]!r}",
                    suggestion(word, [*sections, "ENDATA"])
                    or f"Expected one of {', '.join(sections)}. Data lines start with a blank, comments with *.",
                )
        if not (ended or started):
            raise self.error("the file is empty, or is cut short before its first section", "Restore it.")
        if not ended:
            self.warn("ENDATA is missing, so the file may be cut short")

    def _fields(self, text: str, fields: list[str], names: Container[str]) -> list[str]:
        if "$" in text:
            for position in range(3, len(fields)):
                if fields[position][0] == "$" and fields[position] not in names:
                    text, fields = text[: text.rindex(fields[position])], fields[:position]
                    break
        if not self.fixed or len(fields) == 1 or "'MARKER'" in text.upper():
            return fields
        if not text[0].isspace() or any(text[start:stop].strip() for start, stop in _FIXED_GAPS):
            return fields
        return [field for start, stop in _FIXED_FIELDS if (field := text[start:stop].strip())]

    def error(self, cause: str, remedy: str = "") -> InputError:
        return self.source.error(self.line, cause, remedy)

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.source.path.name}:{self.line}: {message}")

    def expect(self, fields: list[str], counts: Container[int], layout: str) -> None:
        if len(fields) not in counts:
            raise self.error(f"{len(fields)} fields do not fit here", f"Expected: {layout}")

    def number(self, token: str, infinite: bool = False) -> float:
        try:
            value = parse_number(token, infinite)
        except ValueError as error:
            raise self.error(str(error), "Write a number such as 12.5 or 1.25e1.") from None
        return value * float("inf") if infinite and abs(value) >= INFINITE else value

    def find(self, kind: str, name: str, known: Mapping[str, T]) -> T:
        try:
            return known[name]
        except KeyError:
            raise self.error(
                f"unknown {kind} {name!r}", suggestion(name, known) or f"Use the name of a declared {kind}."
            ) from None


def parse(source: Source, read: Callable[[Cursor], T]) -> T:
    """Read in free form, or else in fixed form, where names may hold spaces."""
    try:
        return read(Cursor(source, fixed=False))
    except InputError as free:
        try:
            return read(Cursor(source, fixed=True))
        except InputError as fixed:
            # The form that got further is the one in which the file is written.
            raise (fixed if (fixed.line or 0) > (free.line or 0) else free) from None
