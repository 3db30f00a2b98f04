"""The core file: MPS in free or fixed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dba_cli.formats.smps.lines import Cursor, Source

OBJECTIVE = -1  # in place of a row's index
DISCARDED = -2  # any other N row

_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_VALUED_BOUNDS = ("LO", "UP", "FX", "LI", "UI")
_BARE_BOUNDS = ("FR", "MI", "PL", "BV")


@dataclass
class CoreCone:
    rotated: bool
    line: int
    columns: list[int] = field(default_factory=list)


@dataclass
class Core:
    """What an MPS file says. Entries keep their line, for messages about the structure."""

    source: Source
    title: str = ""
    sense: int = 1
    constant: float = 0.0
    rows: dict[str, int] = field(default_factory=dict)
    kinds: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    entries: dict[tuple[int, int], tuple[float, int]] = field(default_factory=dict)
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integers: set[int] = field(default_factory=set)
    quadratic: dict[tuple[int, int], tuple[float, int]] = field(default_factory=dict)  # both triangles
    cones: list[CoreCone] = field(default_factory=list)
    sets: dict[str, list[str]] = field(default_factory=lambda: {"RHS": [], "RANGES": [], "BOUNDS": []})
    warnings: list[str] = field(default_factory=list)

    @property
    def row_names(self) -> list[str]:
        return [name for name, index in self.rows.items() if index >= 0]


def read_core(cursor: Cursor) -> Core:
    return _CoreReader(cursor).read()


def check_rhs(cursor: Cursor, kind: str, value: float) -> None:
    """An infinite right-hand side may only lift an inequality."""
    if math.isinf(value) and kind != ("L" if value > 0 else "G"):
        raise cursor.error("this right-hand side is infinite, so the row cannot hold", "Give a finite value.")


def check_bound(cursor: Cursor, kind: str, value: float) -> None:
    if math.isinf(value) and kind not in (("UP", "UI") if value > 0 else ("LO", "LI")):
        raise cursor.error(f"this {kind} bound is infinite on the wrong side", "Give a finite value.")


class _CoreReader:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.core = Core(cursor.source, warnings=cursor.warnings)
        self.objective_name = ""
        self.objective_line = 0
        self.has_objective = False
        self.in_integers = False
        self.bounded: dict[int, int] = {}  # column → line of its last bound
        self.whole_matrix = False

    def read(self) -> Core:
        handlers: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._rhs,
            "RANGES": self._range,
            "BOUNDS": self._bound,
            "QUADOBJ": self._quadratic,
            "QMATRIX": self._quadratic,
            "QSECTION": self._quadratic,
            "CSECTION": self._cone_member,
        }
        handle = handlers["ROWS"]
        for section, fields in self.cursor.records(handlers, self.core.rows):
            if section:
                handle = handlers[section]
                self._open(section, fields)
            else:
                handle(fields)
        self._finish()
        return self.core

    def _open(self, section: str, words: list[str]) -> None:
        cursor = self.cursor
        if section == "OBJSENSE" and words:
            self._sense(words)
        elif section == "OBJNAME" and words:
            self._objective_name([" ".join(words)])
        elif section == "QMATRIX":
            self.whole_matrix = True
        elif section == "QSECTION" and words:
            if cursor.find("row", " ".join(words), self.core.rows) != OBJECTIVE:
                raise cursor.error(
                    "quadratic constraints are not supported", "Restate the row as a CSECTION."
                )
        elif section == "CSECTION":
            cursor.expect(words, (2, 3), "CSECTION name [parameter] QUAD|RQUAD")
            if words[-1].upper() not in ("QUAD", "RQUAD"):
                raise cursor.error(f"cone type {words[-1]!r} is not supported", "Use QUAD or RQUAD.")
            self.core.cones.append(CoreCone(words[-1].upper() == "RQUAD", cursor.line))
        elif section in self.core.sets and len(words) > 1 and not cursor.fixed:
            raise cursor.error(f"data on the {section} header line", "Start data lines with a blank.")

    def _sense(self, fields: list[str]) -> None:
        self.core.sense = self.cursor.find("objective sense", " ".join(fields).upper(), _SENSES)

    def _objective_name(self, fields: list[str]) -> None:
        if self.core.rows:
            raise self.cursor.error("OBJNAME comes after ROWS", "Move it before ROWS.")
        self.cursor.expect(fields, (1,), "the name of the objective row")
        self.objective_name, self.objective_line = fields[0], self.cursor.line

    def _row(self, fields: list[str]) -> None:
        core = self.core
        if len(fields) > 2 and fields[2].startswith("$"):
            fields = fields[:2]
        self.cursor.expect(fields, (2,), "type name")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise self.cursor.error(f"unknown row type {fields[0]!r}", "Use N, L, G or E.")
        if name in core.rows:
            raise self.cursor.error(f"row {name!r} is declared twice", "Rename one of them.")
        if kind != "N":
            core.rows[name] = len(core.kinds)
            core.kinds.append(kind)
        elif not self.has_objective and self.objective_name in ("", name):
            core.rows[name], self.has_objective = OBJECTIVE, True
        else:
            core.rows[name] = DISCARDED
            self.cursor.warn(f"free row {name!r} is not the objective and is left out")

    def _column(self, fields: list[str]) -> None:
        core, cursor = self.core, self.cursor
        if len(fields) > 2 and fields[-2].strip("'\"").upper() == "MARKER" and fields[-2] not in core.rows:
            markers = {"INTORG": True, "INTEND": False}
            self.in_integers = cursor.find("marker", fields[-1].strip("'\"").upper(), markers)
            return
        cursor.expect(fields, (3, 5), "column row value [row value]")
        column = core.columns.setdefault(fields[0], len(core.columns))
        if self.in_integers:
            core.integers.add(column)
        for name, token in zip(fields[1::2], fields[2::2]):
            row, value = cursor.find("row", name, core.rows), cursor.number(token)
            if (row, column) in core.entries:
                raise cursor.error(
                    f"column {fields[0]!r} has a second entry in row {name!r}",
                    f"The first is on line {core.entries[row, column][1]}. Keep one.",
                )
            if row != DISCARDED:
                core.entries[row, column] = value, cursor.line

    def _in_first_set(self, section: str, name: str) -> bool:
        known = self.core.sets[section]
        if name not in known:
            if known and "" in (name, known[0]):
                raise self.cursor.error(
                    f"some {section} lines name their set and others do not", "Is a field missing here?"
                )
            known.append(name)
            if len(known) > 1:
                self.cursor.warn(f"{section} set {name!r} is skipped: only the first, {known[0]!r}, is used")
        return name == known[0]

    def _row_values(self, section: str, fields: list[str], into: dict[int, float]) -> list[int]:
        self.cursor.expect(fields, (2, 3, 4, 5), "[set] row value [row value]")
        named = len(fields) % 2
        rows = [self.cursor.find("row", name, self.core.rows) for name in fields[named::2]]
        values = [self.cursor.number(token, infinite=True) for token in fields[named + 1 :: 2]]
        if not self._in_first_set(section, fields[0] if named else ""):
            return []
        for row, value, name in zip(rows, values, fields[named::2]):
            if into.get(row, value) != value and row != DISCARDED:
                raise self.cursor.error(f"row {name!r} has a second {section} value", "Keep one.")
            into[row] = value
        return rows

    def _rhs(self, fields: list[str]) -> None:
        for row in self._row_values("RHS", fields, self.core.rhs):
            if row != DISCARDED:
                check_rhs(self.cursor, self.core.kinds[row] if row >= 0 else "N", self.core.rhs[row])

    def _range(self, fields: list[str]) -> None:
        if any(row < 0 for row in self._row_values("RANGES", fields, self.core.ranges)):
            raise self.cursor.error("an N row cannot have a range", "Remove the entry.")

    def _bound(self, fields: list[str]) -> None:
        core, cursor, kind = self.core, self.cursor, fields[0].upper()
        if kind in ("SC", "SI"):
            raise cursor.error(f"a semi-continuous bound ({kind}) is not convex", "Use LO and UP instead.")
        value = 0.0
        if kind in _VALUED_BOUNDS:
            cursor.expect(fields, (3, 4), f"{kind} [set] column value")
            names, value = fields[1:-1], cursor.number(fields[-1], infinite=True)
            check_bound(cursor, kind, value)
        elif kind in _BARE_BOUNDS:
            cursor.expect(fields, (2, 3, 4), f"{kind} [set] column")
            unnamed = len(fields) == 3 and fields[2] not in core.columns and fields[1] in core.columns
            names = fields[1:2] if unnamed else fields[1:3]
            for ignored in fields[1 + len(names) :]:
                cursor.number(ignored, infinite=True)
        else:
            known = ", ".join(_VALUED_BOUNDS + _BARE_BOUNDS)
            raise cursor.error(f"unknown bound type {fields[0]!r}", f"Use one of {known}.")
        column = cursor.find("column", names[-1], core.columns)
        if not self._in_first_set("BOUNDS", names[0] if len(names) == 2 else ""):
            return
        self.bounded[column] = cursor.line
        if kind in ("LO", "LI", "FX", "BV", "FR", "MI"):
            core.lower[column] = -math.inf if kind in ("FR", "MI") else value
        if kind in ("UP", "UI", "FX", "BV", "FR", "PL"):
            core.upper[column] = math.inf if kind in ("FR", "PL") else 1.0 if kind == "BV" else value
        if kind in ("LI", "UI", "BV"):
            core.integers.add(column)

    def _quadratic(self, fields: list[str]) -> None:
        core, cursor = self.core, self.cursor
        cursor.expect(fields, (3, 5), "column column value")
        first = cursor.find("column", fields[0], core.columns)
        for name, token in zip(fields[1::2], fields[2::2]):
            place = first, cursor.find("column", name, core.columns)
            if place in core.quadratic:
                raise cursor.error(f"Q has a second entry for {fields[0]!r} and {name!r}", "Keep one.")
            core.quadratic[place] = cursor.number(token), cursor.line

    def _cone_member(self, fields: list[str]) -> None:
        self.cursor.expect(fields, (1,), "one column name")
        self.core.cones[-1].columns.append(self.cursor.find("column", fields[0], self.core.columns))

    def _finish(self) -> None:
        core, cursor = self.core, self.cursor
        if not core.columns:
            raise cursor.error("the core has no columns", "It needs a ROWS and a COLUMNS section.")
        if self.objective_name and not self.has_objective:
            raise core.source.error(self.objective_line, "OBJNAME names no N row", "Declare it in ROWS.")
        if not self.has_objective:
            cursor.warn("there is no N row, so the objective is zero")
        core.title = cursor.title
        core.constant = -core.rhs.pop(OBJECTIVE, 0.0)
        core.rhs.pop(DISCARDED, None)
        for column in core.integers.difference(self.bounded):
            core.upper[column] = 1.0
        names = list(core.columns)
        for column, cursor.line in self.bounded.items():
            if core.upper.get(column, 0.0) < 0 and column not in core.lower:
                core.lower[column] = -math.inf
                cursor.warn(
                    f"column {names[column]!r} has a negative upper bound, so its lower bound is -inf"
                )
        for cone in core.cones:
            if len(cone.columns) < 1 + cone.rotated:
                raise core.source.error(cone.line, "this cone has too few columns", "List one per line.")
        self._mirror_quadratic()

    def _mirror_quadratic(self) -> None:
        entries = self.core.quadratic
        off_diagonal = [place for place in entries if place[0] != place[1]]
        if not self.whole_matrix and not any((j, i) in entries for i, j in off_diagonal):
            entries.update({(j, i): entries[i, j] for i, j in off_diagonal})
            return
        for i, j in off_diagonal:
            value, line = entries[i, j]
            if not math.isclose(value, entries.get((j, i), (0.0, 0))[0], rel_tol=1e-9):
                raise self.core.source.error(
                    line, "Q is not symmetric", "Give both triangles alike, or one triangle under QUADOBJ."
                )
        if not self.whole_matrix:
            self.cursor.warn("the quadratic section lists both triangles, so it is read as a QMATRIX")
