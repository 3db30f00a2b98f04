"""The sections and statements of an LP file."""

import math
import re
from difflib import get_close_matches

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.lp.tokens import FILE_END, LABEL, NAME, NUMBER, RELATION, SIGN, SYMBOL, Token, tokens_of
from dba_cli.formats.smps.core import OBJECTIVE, Products
from dba_cli.formats.smps.lines import INFINITE, Source
from dba_cli.formats.smps.listing import Listing
from dba_cli.formats.strays import first_slip

_SECTIONS = {
    spelling: section
    for section, spellings in {
        "min": "min, minimize, minimise, minimum",
        "max": "max, maximize, maximise, maximum",
        "rows": "subject to, such that, st, s.t., st., s.t, subjectto, lazy constraints",
        "bounds": "bounds, bound",
        "integers": "general, generals, gen, integer, integers, int",
        "binaries": "binary, binaries, bin",
        "end": "end",
        "semi-continuous columns": "semi, semis, semicontinuous, semiinteger, semiintegers, s.c., s.i.",
        "special ordered sets": "sos, sos1, sos2",
        "general constraints": "general constraints, general constraint, gencons, genconstrs",
        "user cuts": "user cuts",
        "piecewise linear costs": "pwlobj, pwl",
        "several scenarios in one file": "scenario",
    }.items()
    for spelling in spellings.split(", ")
}
_FIRST_WORDS = {spelling.split()[0] for spelling in _SECTIONS}
_START = re.compile(r"(?:[\s\ufeff\u200b]|\\.*)*+(?:min|max)(?:imi[sz]e|imum)?\b", re.IGNORECASE)
_GLPK_CONSTANT = re.compile(r"^\\\* constant term = (\S+) \*\\", re.MULTILINE)
_REVERSED = {"L": "G", "G": "L", "E": "E"}
_ROW_FORM = "Expected rows such as `name: 2 x + y <= 4`, with decimal points."
_BOUND_FORM = "Expected bounds such as `0 <= x <= 4`, `x >= -inf` or `x free`."
_RESTATE = "Restate them with binary columns and ordinary rows."


def is_lp(source: Source) -> bool:
    return bool(_START.match(source.text))


def read_lp(source: Source) -> Listing:
    return _LpReader(source).read()


class _LpReader:
    def __init__(self, source: Source) -> None:
        self.source, (self.tokens, self.lines), self.at = source, tokens_of(source), 0
        self.tokens += self.tokens[-1:] * 4  # so that looking ahead is always safe
        self.lines += self.lines[-1:] * 4
        self.columns: dict[str, int] = {}
        self.entries: tuple[list[int], list[float]] = [], []  # columns and values, row by row
        self.ends: list[int] = []  # of each row's entries; the objective comes first
        self.rows: list[
            tuple[str, int, str, float, float]
        ] = []  # label, line, kind, right-hand side and range
        self.products: dict[int, Products] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.marked: dict[str, list[int]] = {"integers": [], "binaries": []}
        self.listed: dict[str, dict[str, int]] = {
            section: {} for section in ("bounds", *self.marked)
        }  # by line
        self.used: set[int] = set()  # the columns in products
        self.warnings: list[str] = []

    def _error(self, cause: str, remedy: str = "") -> InputError:
        return self.source.error(self.lines[self.at], cause, remedy)

    def _invalid(self, form: str = _ROW_FORM) -> InputError:
        kind, value = self.tokens[self.at]
        if (kind, value) == (SYMBOL, "->"):
            return self._error("indicator constraints are not supported", _RESTATE)
        shown = {SIGN: "a sign", RELATION: "a comparison", FILE_END: "the end of the file"}.get(kind)
        shown = shown or (f"{value:g}" if kind == NUMBER else repr(value))
        close = kind == NAME and self._starts_line() and get_close_matches(value.lower(), _SECTIONS, 1, 0.75)
        remedy = f"Did you mean the section {close[0]!r}?" if close else form
        return self._error(f"this is not valid LP format: {shown} cannot stand here", remedy)

    def _starts_line(self, ahead: int = 0) -> bool:
        at = self.at + ahead
        return at == 0 or self.lines[at] != self.lines[at - 1] or self.tokens[at].kind == FILE_END

    def _heading(self) -> tuple[str, int] | None:
        """The section that begins here, and the number of its tokens. A column may be named like one."""
        (kind, word), after = self.tokens[self.at], self.tokens[self.at + 1]
        if kind == FILE_END:
            return "end", 0
        if kind != NAME or (low := word.lower()) not in _FIRST_WORDS or not self._starts_line():
            return None
        two = (
            f"{low} {after.value.lower()}" if after.kind in (NAME, LABEL) and not self._starts_line(1) else ""
        )
        if two in _SECTIONS:
            laziness = two.startswith("lazy") and not self._starts_line(2) and self._starts_line(3)
            return _SECTIONS[two], 2 + laziness
        if (
            low == "semi"
            and after == (SIGN, -1.0)
            and str(self.tokens[self.at + 2].value).lower().startswith(("cont", "int"))
        ):
            return _SECTIONS[low], 3
        goes_on = not self._starts_line(1) and (
            after.kind in (SIGN, RELATION) or str(after.value).lower() == "free"
        )
        if low not in _SECTIONS or (goes_on and (word in self.columns or _SECTIONS[low] != "rows")):
            return None
        return _SECTIONS[low], 1

    def _column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def _signs(self) -> float:
        sign = 1.0
        while self.tokens[self.at].kind == SIGN:
            sign, self.at = sign * self.tokens[self.at].value, self.at + 1
        return sign

    def _number(self) -> float | None:
        """A signed number, which may be infinite. Without one, nothing is consumed."""
        began, sign = self.at, self._signs()
        kind, value = self.tokens[self.at]
        if (
            kind == NAME
            and value.lower() in ("inf", "infinity")
            and (self.at > began or value not in self.columns)
        ):
            kind, value = NUMBER, math.inf
        self.at = self.at + 1 if kind == NUMBER else began
        return sign * (value if value < INFINITE else math.inf) if kind == NUMBER else None

    def _expression(self, row: int) -> float:
        """Take the terms of a row, or of the objective, and return the sum of its constants."""
        tokens, known, (columns, values), constant, first = self.tokens, self.columns, self.entries, 0.0, True
        while True:
            at, factor = self.at, 1.0
            while tokens[at][0] == SIGN:
                factor, at = factor * tokens[at][1], at + 1
            signed, numbered = at > self.at, tokens[at][0] == NUMBER
            if not (signed or first):
                return constant
            if numbered:
                factor, at = factor * tokens[at][1], at + 1
                at += tokens[at] == (SYMBOL, "*") and tokens[at + 1][0] == NAME
            self.at, (kind, value), first = at, tokens[at], False
            if abs(factor) >= INFINITE:
                raise self._error(
                    f"the number {factor:g} counts as infinite in LP format", "Give a smaller one."
                )
            if kind == NAME and (value in known or (signed and not numbered) or not self._is_lone_heading()):
                columns.append(known.setdefault(value, len(known)))
                values.append(factor)
                self.at += 1
            elif (kind, value) == (SYMBOL, "["):
                self._bracket(row, factor)
            elif numbered:
                constant += factor
            elif signed:
                raise self._invalid()
            else:
                return constant

    def _is_lone_heading(self) -> bool:
        """Say whether a section begins here, where a column could stand too."""
        if self.lines[self.at] == self.lines[self.at - 1] or not (heading := self._heading()):
            return False
        return heading[1] > 1 or self.tokens[self.at + 1].kind not in (SIGN, RELATION) or heading[0] == "rows"

    def _expect(self, kind: int, value: object = None, form: str = _ROW_FORM) -> Token:
        if (token := self.tokens[self.at]).kind != kind or value not in (None, token.value):
            raise self._invalid(form)
        self.at += 1
        return token

    def _bracket(self, row: int, factor: float) -> None:
        """Quadratic terms, such as [ x ^ 2 + 3 x * y ] / 2."""
        terms: list[tuple[int, int, float]] = []
        line, form = self.lines[self.at], "Expected products such as `[ x ^ 2 + 3 x * y ] / 2`."
        self.at += 1
        while self.tokens[self.at] != (SYMBOL, "]"):
            if terms and self.tokens[self.at].kind != SIGN:
                raise self._invalid(form)
            value = self._signs() * (
                self._expect(NUMBER).value if self.tokens[self.at].kind == NUMBER else 1.0
            )
            i = self._column(self._expect(NAME, form=form).value)
            if self._expect(SYMBOL, "^" if self.tokens[self.at].value == "^" else "*", form).value == "^":
                self._expect(NUMBER, 2.0, form)
                terms.append((i, i, value))
            else:
                terms.append((i, self._column(self._expect(NAME, form=form).value), value))
        self.at += 1
        if self.tokens[self.at] == (SYMBOL, "/"):
            self.at += 1
            factor /= self._expect(NUMBER, 2.0, form).value
        products = self.products.setdefault(row, {})
        for i, j, value in terms:
            self.used |= {i, j}
            for place in ((i, j), (j, i)):
                products[place] = products.get(place, (0.0, 0))[0] + factor * value, line

    def _label(self) -> str:
        return str(self._expect(LABEL).value) if self.tokens[self.at].kind == LABEL else ""

    def _row(self) -> None:
        line, label = self.lines[self.at], self._label()
        if not label and not (self._starts_line() or not self.rows):
            raise self._error("a row goes on after its right-hand side", "Move all columns to the left.")
        began, left = self.at, self._number()
        if left is not None and self.tokens[self.at].kind == RELATION and not self._ends_row(self.at + 1):
            sides = [(_REVERSED[self._expect(RELATION).value], left)]
        else:
            self.at, sides = began, []
        constant = self._expression(len(self.rows))
        if self.tokens[self.at].kind == RELATION or not sides:
            if self.tokens[self.at].kind != RELATION and self.at == began + 1:
                self.at = began  # a lone word is more likely a misspelt section than a row
            relation = self._expect(RELATION).value
            if (right := self._number()) is None:
                raise self._error("the right-hand side is not a number", "Move all columns to the left.")
            sides.append((relation, right))
        if self.tokens[self.at].kind == SYMBOL:
            raise self._invalid()
        ends = {kind: value - constant for kind, value in sides}
        if len(sides) == 2 and (ends.keys() != {"L", "G"} or ends["G"] > ends["L"]):
            raise self.source.error(
                line, "the two sides of this row leave no range", "Expected `1 <= x + y <= 4`."
            )
        kind = "G" if ends.get("G", -math.inf) > -math.inf else next(k for k in "ELG" if k in ends)
        if math.isinf(ends[kind]) and kind != ("L" if ends[kind] > 0 else "G"):
            raise self.source.error(line, "this right-hand side is infinite, so the row cannot hold")
        width = 0.0 if kind == "E" else ends["L"] - ends["G"] if kind == "G" and "L" in ends else math.inf
        self.rows.append((label, line, kind if width else "E", ends[kind], width))
        self.ends.append(len(self.entries[0]))

    def _ends_row(self, at: int) -> bool:
        """Say whether only a number follows, as in the empty row `0 >= -1`."""
        while self.tokens[at].kind == SIGN:
            at += 1
        return self.tokens[at].kind == NUMBER and self._starts_line(at + 1 - self.at)

    def _bound(self) -> None:
        sides = []
        if (left := self._number()) is not None:
            sides.append((_REVERSED[self._expect(RELATION, form=_BOUND_FORM).value], left))
        began, j = self.at, self._listed_column("bounds", _BOUND_FORM)
        if self.tokens[self.at].kind == RELATION:
            relation = self._expect(RELATION).value
            if (right := self._number()) is None:
                raise self._invalid(_BOUND_FORM)
            sides.append((relation, right))
        elif not sides:
            if str(self.tokens[self.at].value).lower() != "free":
                self.at = began
                raise self._invalid(_BOUND_FORM)
            self.at, sides = self.at + 1, [("G", -math.inf), ("L", math.inf)]
        for kind, value in sides:
            if math.isinf(value) and kind != ("L" if value > 0 else "G"):
                raise self.source.error(self.lines[began], "this bound is infinite on the wrong side")
            for bounds in {"G": [self.lower], "L": [self.upper], "E": [self.lower, self.upper]}[kind]:
                bounds[j] = value
        if not self._starts_line() and self.tokens[self.at].kind != NAME:
            raise self._invalid(_BOUND_FORM)

    def _member(self, section: str) -> None:
        name = self.tokens[self.at].value
        if self.tokens[self.at].kind == NAME and name not in self.columns:
            alone = self._starts_line() and self._starts_line(1)
            if alone and get_close_matches(name.lower(), _SECTIONS, 1, 0.75):
                raise self._invalid()
        self.marked[section].append(self._listed_column(section, "Expected the names of columns."))

    def _listed_column(self, section: str, form: str) -> int:
        line, name = self.lines[self.at], self._expect(NAME, form=form).value
        self.listed[section].setdefault(name, line)
        return self._column(name)

    def _refuse_slips(self) -> None:
        used, names = self.used.union(self.entries[0]), list(self.columns)
        if len(used) == len(names):
            return
        known = {names[j] for j in used}
        bounded = self.listed["bounds"].keys() | self.listed["binaries"].keys()
        for section, lines in self.listed.items():
            strays = [name for name in lines if name not in known]
            if section == "integers":  # A program gives its unused integer columns bounds too.
                strays = [name for name in strays if name not in bounded]
            if slip := first_slip(strays, known, lines if section == "integers" else bounded):
                raise self.source.error(
                    lines[slip],
                    f"{slip!r} is listed among the {section}, but is in no row and not in the objective",
                    suggestion(slip, known) or "If it is an unused column, remove it or give it a cost of 0.",
                )

    def _skip_cut(self) -> None:
        """User cuts remove no integer point. They are hints to a solver, and no part of the model."""
        self._row()
        self.rows.pop()
        self.ends.pop()
        self.products.pop(len(self.rows), None)
        for part in self.entries:
            del part[self.ends[-1] :]

    def _is_listed_column(self, section: str) -> bool:
        """In a list of columns, one that is named like a section is still a column, unless it ends the file."""
        word, after = self.tokens[self.at].value, self.tokens[self.at + 1]
        return section in self.marked and word in self.columns and after.kind != FILE_END

    def _sections(self) -> None:
        section = ""
        while True:
            heading = None if self._is_listed_column(section) else self._heading()
            if heading and heading[0] == "end":
                return self._end(heading[1])
            if heading:
                if heading[0] in ("min", "max"):
                    raise self._error("there is a second objective", "Combine them into one.")
                section, line, self.at = heading[0], self.lines[self.at], self.at + heading[1]
                if section not in ("rows", "user cuts", *self.listed) and not self._heading():
                    raise self.source.error(line, f"{section} are not supported", _RESTATE)
            elif section == "rows":
                self._row()
            elif section == "user cuts":
                self._skip_cut()
            elif section == "bounds":
                self._bound()
            elif section in self.marked:
                self._member(section)
            else:
                raise self._invalid("Expected a sign before each term, and then `Subject To`.")

    def _end(self, length: int) -> None:
        if not length:
            raise self._error(
                "`end` is missing, so the file may be cut short",
                "If the file is whole, add a last line that says end.",
            )
        self.at += length
        if self.tokens[self.at].kind != FILE_END:
            raise self._error("there is more after `end`", "Remove it, or move `end` to the end.")

    def _objective(self) -> tuple[int, str, float]:
        """Its sense, its name and its constant."""
        if self.tokens[0].kind == LABEL:
            raise self._error(
                "this looks like lp_solve's LP format, which is another one", "Write it as MPS."
            )
        sense, self.at = -1 if self.tokens[0].value.lower().startswith("max") else 1, 1
        if re.match(
            r"\s*\w+[ \t]+multi-objectives", re.sub(r"\\.*", "", self.source.text[:2000]), re.IGNORECASE
        ):
            raise self._error("several weighted objectives are not supported", "Combine them into one.")
        name, constant = self._label() or "obj", self._expression(OBJECTIVE)
        self.ends.append(len(self.entries[0]))
        if found := _GLPK_CONSTANT.search(self.source.text):
            constant += float(found[1])
            self.warnings.append(
                f"{self.source.path.name}: the constant {found[1]} is taken from GLPK's comment"
            )
        return sense, name, constant

    def _row_names(self) -> list[str]:
        taken: set[str] = set()
        for label, line, *_ in self.rows:
            if label in taken:
                raise self.source.error(line, f"row {label!r} is declared twice", "Rename one of them.")
            taken.update([label] if label else [])
        names = [row[0] or f"R{i + 1}" for i, row in enumerate(self.rows)]
        return [name + ("_" if not row[0] and name in taken else "") for name, row in zip(names, self.rows)]

    def read(self) -> Listing:
        sense, objective, constant = self._objective()
        in_objective = len(self.columns)
        self._sections()
        self._refuse_slips()
        if not (n := len(self.columns)):
            raise self._error("the model has no columns", _ROW_FORM)
        matrix = sp.csr_array(
            (np.array(self.entries[1], float), self.entries[0], [0, *self.ends]), (len(self.ends), n)
        )
        matrix.sum_duplicates()
        entries, lower, upper = matrix[1:].tocoo(), np.zeros(n), np.full(n, np.inf)
        lower[list(self.lower)], upper[list(self.upper)] = (
            list(self.lower.values()),
            list(self.upper.values()),
        )
        binary = np.array(self.marked["binaries"], np.int64)
        lower[binary], upper[binary] = np.maximum(lower[binary], 0.0), np.minimum(upper[binary], 1.0)
        _, lines, kinds, rhs, ranges = zip(*self.rows) if self.rows else [()] * 5
        return Listing(
            source=self.source,
            sense=sense,
            constant=constant,
            row_names=self._row_names(),
            kinds=np.array(kinds, "U1"),
            rhs=np.array(rhs, float),
            ranges=np.array(ranges, float),
            column_names=list(self.columns),
            cost=matrix[:1].toarray()[0],
            lower=lower,
            upper=upper,
            integer=np.isin(np.arange(n), [*binary, *self.marked["integers"]]),
            rows=entries.row.astype(np.int64),
            columns=entries.col.astype(np.int64),
            values=entries.data,
            quadratic=self.products.pop(OBJECTIVE, {}),
            quadratic_rows=self.products,
            warnings=self.warnings,
            objective_name=objective,
            in_objective=in_objective,
            row_lines=[*lines, self.lines[1]],
        )
