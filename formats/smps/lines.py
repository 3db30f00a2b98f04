"""Lines and fields, the same for the core, time and stoch files."""

import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.files import parse_number, refuse_long_lines
from dba_cli.formats.machine import gibibytes, usable_memory

T = TypeVar("T")

INFINITE = 1e20  # MPS files spell infinity as a large number
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))
_WIDE_GAP = re.compile(r"\s{2,}|\t")
_CODE = re.compile(r"\s*([NLGE]|UP|LO|FX|FR|MI|PL|BV|LI|UI|SC|BL) (?=\S)")
_TITLES = ("NAME", "TIME", "STOCH")
_SPELLINGS = {
    spelling: keyword
    for keyword, spellings in {
        "ENDATA": "ENDDATA END", "STOCH": "STOCHASTIC STOCHASTICS", "OBJSENSE": "OBJSENS OBJSENCE", "ROWS": "ROW",
        "COLUMNS": "COLUMN COLS", "RANGES": "RANGE", "BOUNDS": "BOUND", "QUADOBJ": "QUADS QUADRATIC HESSIAN",
        "LAZYCONS": "DELAYEDROWS", "USERCUTS": "MODELCUTS", "PERIODS": "PERIOD STAGES", "INDEP": "INDEPENDENT",
        "BLOCKS": "BLOCK", "SCENARIOS": "SCENARIO SCEN",
    }.items()
    for spelling in spellings.split()
}  # fmt: skip
# How many words may follow a keyword that is indented like data.
_WORDS = {
    "OBJSENSE": 1,
    "OBJNAME": 1,
    "QSECTION": 1,
    "QCMATRIX": 1,
    "CSECTION": 3,
    "PERIODS": 1,
    "INDEP": 2,
    "BLOCKS": 2,
    "SCENARIOS": 2,
}
_LONE_FIELDS = ("OBJSENSE", "OBJNAME", "CSECTION", "PERIODS")  # sections whose lines may have a single field
_UNSUPPORTED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear costs",
    "ARCS": "network arcs",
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


def is_number(token: str) -> bool:
    try:
        parse_number(token)
    except ValueError:
        return False
    return True


class Cursor:
    """Walks a file, and knows the current line for every message.

    `form` is how fields are told apart: by any blank (free), by their columns (fixed), or by wide gaps (aligned).
    """

    def __init__(self, source: Source, form: str) -> None:
        self.source, self.form = source, form
        self.line = source.first_line
        self.title = ""
        self.progress = 0  # data lines taken
        self.warnings: list[str] = []
        self._blanked: dict[str, list[list[str]]] = {}  # names with blanks, split, by their first word

    def know(self, names: Iterable[str]) -> None:
        """Those of these names that hold blanks will be taken as one field."""
        for words in (name.split(" ") for name in names if " " in name):
            self._blanked.setdefault(words[0], []).append(words)

    def records(
        self, sections: Collection[str], names: Container[str] = ()
    ) -> Iterator[tuple[str, list[str]]]:
        """(section, words) for a header, and ("", fields) for a data line."""
        for section, text in self.texts(sections):
            yield section, text.split() if section else self.fields(text, names)

    def texts(self, sections: Collection[str]) -> Iterator[tuple[str, str]]:
        """(section, the rest of its line) for a header, and ("", text) for a data line."""
        refuse_long_lines(self.source.text, self.source.path, self.source.first_line)
        keywords = {*sections, *_UNSUPPORTED, *_TITLES, "ENDATA"}
        spelt = {word: word for word in keywords} | {a: b for a, b in _SPELLINGS.items() if b in keywords}
        section, margin, flush = "", -1, False  # flush: the data is not indented
        lines = enumerate(self.source.lines(), self.source.first_line)
        for number, text in lines:
            fields = text.split()
            if not fields or text[0] == "*" or fields[0] == "*" or (not section and fields[0][0] == "*"):
                continue
            self.line, indent = number, text.index(fields[0])
            margin = indent if margin < 0 and (fields[0].upper() not in _TITLES or not indent) else margin
            word, outer = spelt.get(fields[0].upper(), ""), indent <= margin
            if word in _TITLES and (not section or (outer and section in ("OBJSENSE", "OBJNAME"))):
                self.title = " ".join(fields[1:])
            elif word and word not in _TITLES and _is_header(word, fields, section, outer, flush):
                if word == "ENDATA":
                    self._after_the_end(lines, spelt)
                    return
                if word in _UNSUPPORTED:
                    raise self.error(
                        f"section {word} ({_UNSUPPORTED[word]}) is not supported",
                        "Skipping it would change the problem. Restate it with ordinary rows and columns.",
                    )
                section = word
                yield word, " ".join(fields[1:])
            elif not section or (outer and not flush and len(fields) == 1 and section not in _LONE_FIELDS):
                raise self.error(
                    f"unknown section {fields[0]!r}",
                    suggestion(fields[0], [*sections, "ENDATA"])
                    or f"Expected one of {', '.join(sections)}. Comments start with *.",
                )
            else:
                flush = outer and section not in ("OBJSENSE", "OBJNAME")
                yield "", text
        if not section:
            raise self.error("the file is empty, or is cut short before its first section", "Restore it.")
        raise self.error(
            "ENDATA is missing, so the file may be cut short",
            "If the file is whole, add a last line that says ENDATA.",
        )

    def _after_the_end(self, lines: Iterator[tuple[int, str]], keywords: Mapping[str, str]) -> None:
        """Remarks are passed over, but nothing that may belong to the problem."""
        remarks = []
        for number, text in lines:
            fields = text.split()
            if not fields or fields[0][0] == "*" or keywords.get(fields[0].upper()) == "ENDATA":
                continue
            self.line = number
            is_data = len(fields) in range(2, 7) and is_number(fields[-1])
            if fields[0].upper() in keywords or is_data or (len(fields) < 4 and _CODE.match(text)):
                raise self.error("there is more after ENDATA", "Remove it, or move ENDATA to the end.")
            remarks.append(self.line)
        if remarks:
            self.line = remarks[0]
            self.warn("the text after ENDATA is left out")

    def fields(self, text: str, names: Container[str] = ()) -> list[str]:
        """A late field that starts with $ opens a comment, unless it is one of `names`."""
        fields = text.split()
        self.progress += 1
        if "$" in text:
            for position in range(3, len(fields)):
                if fields[position][0] == "$" and fields[position] not in names:
                    text, fields = text[: text.rindex(fields[position])], fields[:position]
                    break
        if self.form != "free" and len(fields) > 1 and "'MARKER'" not in text.upper():
            if self.form == "aligned":
                code = _CODE.match(text)
                wide = _WIDE_GAP.split(text[code.end() if code else 0 :].strip())
                if len(wide) > 1 or (code and len(code[1]) == 1):
                    return [code[1], *wide] if code else wide
            elif text[0].isspace() and not any(text[start:stop].strip() for start, stop in _FIXED_GAPS):
                return [field for start, stop in _FIXED_FIELDS if (field := text[start:stop].strip())]
        return self._rejoined(fields) if self._blanked else fields

    def _rejoined(self, fields: list[str]) -> list[str]:
        joined = []
        while fields:
            fitting = [words for words in self._blanked.get(fields[0], ()) if fields[: len(words)] == words]
            count = max(map(len, fitting), default=1)
            joined.append(" ".join(fields[:count]))
            fields = fields[count:]
        return joined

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


def _is_header(keyword: str, fields: list[str], section: str, outer: bool, flush: bool) -> bool:
    """A row, column or set may be named like a keyword."""
    if not section:
        return True
    if outer and not flush:
        return keyword != section or len(fields) < 3 or not is_number(fields[-1])
    if not outer and section in ("CSECTION", "OBJNAME") and len(fields) == 1:
        return keyword == "ENDATA"
    most = _WORDS.get(keyword, int(outer and keyword in ("RHS", "RANGES", "BOUNDS")))
    return len(fields) - 1 <= most and not is_number(fields[-1])


def parse(source: Source, read: Callable[[Cursor], T]) -> T:
    """Read in free form, or else in a form in which names may hold blanks."""
    errors = []
    for form in ("free", "fixed", "aligned"):
        cursor = Cursor(source, form)
        try:
            return read(cursor)
        except InputError as error:
            errors.append((cursor.progress, error))
        except MemoryError:
            raise InputError(
                f"the file does not fit in the {gibibytes(usable_memory())} that this process may use",
                source.path,
            ) from None
    # The form that got furthest is the one in which the file is written. The last is too rare to blame.
    raise max(errors[:2], key=lambda pair: pair[0])[1]
