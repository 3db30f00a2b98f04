"""A core in MPS format."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from dba_cli.formats.errors import suggestion
from dba_cli.formats.smps.core import (
    BOUND_TYPES,
    DISCARDED,
    OBJECTIVE,
    Core,
    CoreCone,
    Products,
    check_bound,
    check_rhs,
    constant_note,
    constant_of,
)
from dba_cli.formats.smps.lines import Cursor, Source, is_number, parse
from dba_cli.formats.strays import first_slip

_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_SENSE_COMMENT = re.compile(r"^[ \t]*\*[ \t]*SENSE[ \t]*:[ \t]*(\w+)", re.IGNORECASE | re.MULTILINE)


def read_mps(source: Source) -> Core:
    return parse(source, lambda cursor: _CoreReader(cursor).read())


class _CoreReader:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.core = Core(cursor.source, warnings=cursor.warnings)
        self.objective_name = ""
        self.objective_line = 0
        self.has_objective = self.has_sense = False
        self.in_integers = False
        self.late: dict[str, int] = {}  # the line of each column that is not in COLUMNS
        self.bounded: dict[int, int] = {}  # column → line of its last bound
        self.whole_matrix = False
        self.products = self.core.quadratic  # where the present quadratic section goes
        self.section = ""
        # For each section and set: what a line sets, the value, and the line.
        self.sets: dict[str, dict[str, list[tuple[Any, Any, int]]]] = {name: {} for name in self.core.sets}
        self.noted: set[str] = set()

    def read(self) -> Core:
        # Sections are taken in this order, whatever the file's, so that names are declared before their use.
        handlers: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "LAZYCONS": self._row,
            "USERCUTS": self._row,
            "COLUMNS": self._column,
            "RHS": self._row_values,
            "RANGES": self._row_values,
            "BOUNDS": self._bound,
            "QUADOBJ": self._quadratic,
            "QMATRIX": self._quadratic,
            "QSECTION": self._quadratic,
            "QCMATRIX": self._quadratic,
            "CSECTION": self._cone_member,
        }
        cursor, core = self.cursor, self.core
        found: dict[str, list[tuple[int, str, str]]] = {section: [] for section in handlers}
        for section, text in cursor.texts(handlers):
            self.section = section or self.section
            found[self.section].append((cursor.line, section, text))
        last = cursor.line
        for self.section, handle in handlers.items():
            for cursor.line, header, text in found.pop(self.section):
                if header:
                    self._open(header, text.split())
                else:
                    handle(cursor.fields(text, core.rows))
            if self.section in ("USERCUTS", "COLUMNS"):
                cursor.know(core.columns or core.rows)
        cursor.line = last
        self._finish()
        return core

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self.noted:
            self.noted.add(kind)
            self.cursor.warn(message)

    def _open(self, section: str, words: list[str]) -> None:
        cursor = self.cursor
        if section == "OBJSENSE" and words:
            self._sense(words)
        elif section == "OBJNAME" and words:
            self._objective_name([" ".join(words)])
        elif section == "QMATRIX":
            self.whole_matrix = True
        elif section in ("QSECTION", "QCMATRIX"):
            row = (
                cursor.find("row", " ".join(words), self.core.rows)
                if words or section == "QCMATRIX"
                else OBJECTIVE
            )
            own = self.core.quadratic_rows.setdefault(row, {}) if row >= 0 else {}
            self.products = self.core.quadratic if row == OBJECTIVE else own
        elif section == "CSECTION":
            cursor.expect(words, (2, 3), "CSECTION name [parameter] QUAD|RQUAD")
            if words[-1].upper() not in ("QUAD", "RQUAD"):
                raise cursor.error(f"cone type {words[-1]!r} is not supported", "Use QUAD or RQUAD.")
            self.core.cones.append(CoreCone(words[-1].upper() == "RQUAD", cursor.line))
        elif section in self.core.sets and len(words) > 1 and (cursor.form == "free" or is_number(words[-1])):
            raise cursor.error(f"data on the {section} header line", "Start data lines with a blank.")

    def _sense(self, fields: list[str]) -> None:
        sense = self.cursor.find("objective sense", " ".join(fields).upper(), _SENSES)
        if self.has_sense and sense != self.core.sense:
            raise self.cursor.error("OBJSENSE says both MIN and MAX", "Keep one.")
        self.core.sense, self.has_sense = sense, True

    def _objective_name(self, fields: list[str]) -> None:
        self.objective_name, self.objective_line = " ".join(fields), self.cursor.line

    def _row(self, fields: list[str]) -> None:
        core, cursor = self.core, self.cursor
        if len(fields) > 2 and fields[2].startswith("$"):
            fields = fields[:2]
        kind = fields[0].upper().rstrip("123" if self.section == "LAZYCONS" else "")  # Gurobi's laziness
        words = " ".join(fields).split()
        if kind == "N" and len(words) == 6 and all(map(is_number, words[2:])):  # priority, weight, tolerances
            if self.has_objective or cursor.number(words[3]) != 1:
                raise cursor.error(
                    "several weighted objectives are not supported", "Combine them into one objective row."
                )
            fields = words[:2]
        cursor.expect(fields, (2,), "type name")
        name = fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise cursor.error(f"unknown row type {fields[0]!r}", "Use N, L, G or E.")
        if name in core.rows:
            raise cursor.error(f"row {name!r} is declared twice", "Rename one of them, or remove the repeat.")
        if self.section == "USERCUTS":
            core.rows[name] = DISCARDED
            self._warn_once("cut", "user cuts are left out: they are hints to an integer solver")
        elif kind != "N":
            core.rows[name] = len(core.kinds)
            core.kinds.append(kind)
        elif not self.has_objective and self.objective_name in ("", name):
            core.rows[name], self.has_objective = OBJECTIVE, True
        else:
            core.rows[name] = DISCARDED
            cursor.warn(f"free row {name!r} is not the objective and is left out")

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
            if row != DISCARDED:
                self._enter(
                    core.entries,
                    (row, column),
                    value,
                    "column {!r} has a second entry in row {!r}",
                    fields[0],
                    name,
                )

    def _enter(
        self,
        entries: dict[tuple[int, int], tuple[float, int]],
        place: tuple[int, int],
        value: float,
        again: str,
        *names: str,
    ) -> None:
        if place not in entries:
            entries[place] = value, self.cursor.line
        elif value or entries[place][0]:  # Some readers add a repeat, and others count it once.
            raise self.cursor.error(
                again.format(*names), f"The first is on line {entries[place][1]}. Keep one."
            )

    def _set(self, name: str) -> list[tuple[Any, Any, int]]:
        known = self.sets[self.section]
        if name not in known and known and "" in (name, *known):
            raise self.cursor.error(
                f"some {self.section} lines name their set and others do not", "Is a field missing here?"
            )
        return known.setdefault(name, [])

    def _row_values(self, fields: list[str]) -> None:
        cursor = self.cursor
        cursor.expect(fields, (2, 3, 4, 5), "[set] row value [row value]")
        named = len(fields) % 2
        for name, token in zip(fields[named::2], fields[named + 1 :: 2]):
            cursor.find("row", name, self.core.rows)
            value = cursor.number(token, infinite=True)
            self._set(fields[0] if named else "").append((name, value, cursor.line))

    def _bound(self, fields: list[str]) -> None:
        core, cursor, kind = self.core, self.cursor, fields[0].upper()
        if kind in ("SC", "SI"):
            raise cursor.error(
                f"a semi-continuous bound ({kind}) is not convex",
                "Restate it with a binary column and two rows.",
            )
        if kind not in BOUND_TYPES:
            raise cursor.error(f"unknown bound type {fields[0]!r}", f"Use one of {', '.join(BOUND_TYPES)}.")
        value = 0.0
        if None in BOUND_TYPES[kind].values():
            cursor.expect(fields, (3, 4), f"{kind} [set] column value")
            names, value = fields[1:-1], cursor.number(fields[-1], infinite=True)
            check_bound(cursor, kind, value)
        else:
            cursor.expect(fields, (2, 3, 4), f"{kind} [set] column")
            unnamed = len(fields) == 3 and fields[2] not in core.columns and fields[1] in core.columns
            names = fields[1:2] if unnamed else fields[1:3]
            for ignored in fields[1 + len(names) :]:
                cursor.number(ignored, infinite=True)
        # Without a set's name, an unknown column may well be a set whose column is missing.
        column = self._late_column(names[1]) if names[1:] else cursor.find("column", names[0], core.columns)
        for side, own in BOUND_TYPES[kind].items():
            entry = (column, side), (kind, value if own is None else own), cursor.line
            self._set(names[0] if names[1:] else "").append(entry)

    def _late_column(self, name: str) -> int:
        """Writers leave a column without entries out of COLUMNS."""
        columns = self.core.columns
        if name not in columns:
            if is_number(name) or not columns:
                return self.cursor.find("column", name, columns)
            columns[name], self.late[name] = len(columns), self.cursor.line
        return columns[name]

    def _refuse_slips(self) -> None:
        columns, core = self.core.columns, self.core
        used = [name for name in columns if name not in self.late]
        curved = {j for products in (core.quadratic, *core.quadratic_rows.values()) for j, _ in products}
        bounded = {name for name in used if columns[name] in self.bounded}
        # A column with a quadratic term is in use, unless its name is nearly that of another.
        for strays, listed in (
            ([name for name in self.late if columns[name] not in curved], bounded),
            ([name for name in self.late if columns[name] in curved], set(used)),
        ):
            if slip := first_slip(strays, used, listed):
                raise core.source.error(
                    self.late[slip],
                    f"column {slip!r} is not in COLUMNS",
                    suggestion(slip, used) or "If it is unused, remove this line or give it a cost of 0.",
                )

    def _quadratic(self, fields: list[str]) -> None:
        self.cursor.expect(fields, (3, 5), "column column value")
        first = self._late_column(fields[0])
        for name, token in zip(fields[1::2], fields[2::2]):
            place, value = (first, self._late_column(name)), self.cursor.number(token)
            value *= 2 if self.section == "QCMATRIX" else 1  # that section alone has no ½ before its matrix
            self._enter(
                self.products, place, value, "Q has a second entry for {!r} and {!r}", fields[0], name
            )

    def _cone_member(self, fields: list[str]) -> None:
        self.cursor.expect(fields, (1,), "one column name")
        self.core.cones[-1].columns.append(self.cursor.find("column", fields[0], self.core.columns))

    def _used(self, section: str) -> Iterator[tuple[str, Any, Any]]:
        """Set, place and value of each line that counts. A set that sets a number again is an alternative."""
        core, cursor, taken = self.core, self.cursor, dict[Any, str]()
        for name, entries in self.sets[section].items():
            core.sets[section].append(name)
            cursor.line = entries[0][2]
            rival = next((taken[place] for place, _, _ in entries if place in taken), None)
            if rival is not None:
                core.skipped_sets.add((section, name))
                cursor.warn(f"{section} set {name!r} is skipped: it is an alternative to {rival!r}")
                continue
            if taken and section != "BOUNDS":
                self._warn_once(section, f"{section} set {name!r} is used too, since it touches other rows")
            for place, value, cursor.line in entries:
                taken[place] = name
                yield name, place, value

    def _apply_row_values(self, section: str, into: dict[int, float]) -> None:
        core, cursor = self.core, self.cursor
        for _, name, value in self._used(section):
            row = core.rows[name]
            if section == "RANGES" and row < 0:
                self._warn_once("range", f"the range on the free row {name!r} has no effect")
            elif row != DISCARDED:
                if into.get(row, value) != value:
                    raise cursor.error(f"row {name!r} has a second {section} value", "Keep one.")
                into[row] = value
                if section == "RHS":
                    check_rhs(cursor, core.kinds[row] if row >= 0 else "N", value)
                if row == OBJECTIVE and value:
                    self._warn_once("constant", constant_note(core.source, value))

    def _apply_bounds(self) -> None:
        core = self.core
        for name, (column, side), (kind, value) in self._used("BOUNDS"):
            (core.lower if side == "lower" else core.upper)[column] = value
            self.bounded[column] = self.cursor.line
            core.bound_lines.setdefault(column, []).append((name, kind))
            if kind in ("LI", "UI", "BV"):
                core.integers.add(column)
        if unbounded := core.integers.difference(self.bounded):
            core.upper.update(dict.fromkeys(unbounded, 1.0))
            core.warnings.append(
                f"{core.source.path.name}: the upper bound 1 is assumed for {len(unbounded):,} marked integer "
                f"column(s) without bounds, such as {list(core.columns)[min(unbounded)]!r}"
            )

    def _follow_sense_comment(self) -> None:
        """PuLP states the sense in no other way."""
        source = self.core.source
        found = None if self.has_sense else _SENSE_COMMENT.search(source.text, 0, 10_000)
        if found and _SENSES.get(found[1].upper()) == -1:
            line = source.first_line + source.text.count("\n", 0, found.start())
            self.core.sense = -1
            self.core.sense_comment = (
                f"{source.path.name}:{line}: maximised, as the comment *SENSE:{found[1]} says"
            )

    def _finish(self) -> None:
        core, cursor = self.core, self.cursor
        if not core.columns:
            raise cursor.error("the core has no columns", "It needs a ROWS and a COLUMNS section.")
        if self.objective_name and not self.has_objective:
            raise core.source.error(self.objective_line, "OBJNAME names no N row", "Declare it in ROWS.")
        if not self.has_objective:
            cursor.warn("there is no N row, so the objective is zero")
        self._follow_sense_comment()
        self._apply_row_values("RHS", core.rhs)
        self._apply_row_values("RANGES", core.ranges)
        self._apply_bounds()
        core.title, core.constant = cursor.title, constant_of(core.source, core.rhs.pop(OBJECTIVE, 0.0))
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
        self._mirror(core.quadratic, self.whole_matrix)
        for products in core.quadratic_rows.values():
            self._mirror(products, None)
        if self.late:
            self._refuse_slips()

    def _mirror(self, entries: Products, both_triangles: bool | None) -> None:
        """Complete Q. With None, the section may list one triangle or both."""
        off_diagonal = [place for place in entries if place[0] != place[1]]
        if not both_triangles and not any((j, i) in entries for i, j in off_diagonal):
            entries.update({(j, i): entries[i, j] for i, j in off_diagonal})
            return
        for i, j in off_diagonal:
            value, line = entries[i, j]
            if both_triangles is False and (j, i) in entries:
                raise self.core.source.error(
                    max(line, entries[j, i][1]),
                    "this entry is listed in both triangles, which some readers add up and others count once",
                    "List one triangle, or head the section QMATRIX.",
                )
            if not math.isclose(value, entries.get((j, i), (0.0, 0))[0], rel_tol=1e-9):
                raise self.core.source.error(
                    line, "Q is not symmetric", "Give both triangles alike, or one triangle under QUADOBJ."
                )
