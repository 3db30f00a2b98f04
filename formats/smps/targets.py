"""Which number of the core a stoch entry changes."""

import math

from dba_cli.formats.errors import suggestion
from dba_cli.formats.smps.core import (
    BOUND_TYPES,
    DISCARDED,
    OBJECTIVE,
    Core,
    check_bound,
    check_rhs,
    constant_note,
)
from dba_cli.formats.smps.distribution import RandomEntry
from dba_cli.formats.smps.lines import INFINITE, Cursor, is_number
from dba_cli.formats.smps.time import Periods

_BOUND_WORDS = {"BDU": "UP", "BDL": "LO", "BDF": "FX"}  # in the row's field, as SD writes them


def core_value(core: Core, target: RandomEntry) -> float:
    kind, row, column = target
    if kind in ("matrix", "cost"):
        return core.entries.get((row if kind == "matrix" else OBJECTIVE, column), (0.0, 0))[0]
    if kind == "constant":
        return -core.constant  # as written on the objective's right-hand side
    if kind == "range":
        return core.ranges.get(row, 0.0 if core.kinds[row] == "E" else math.inf)
    if kind == "rhs":
        return core.rhs.get(row, 0.0)
    return core.lower.get(column, 0.0) if kind == "lower" else core.upper.get(column, math.inf)


def period_of(periods: Periods, target: RandomEntry) -> int:
    """The period by which the value must be known."""
    if target.kind == "constant":
        return len(periods.names) - 1
    return int(periods.of_row[target.row] if target.row >= 0 else periods.of_column[target.column])


class RandomEntries:
    """Numbers the targets as the stoch file names them."""

    def __init__(self, cursor: Cursor, core: Core) -> None:
        self.cursor, self.core = cursor, core
        self.listed: list[RandomEntry] = []
        self.lines: list[int] = []
        self.base: list[float] = []
        self._numbers: dict[RandomEntry, int] = {}
        self._by_name: dict[tuple[str, str, str], list[int]] = {}

    def split_code(self, fields: list[str], values: int = 1) -> tuple[str, list[str]]:
        """The type of bound, if the line gives one, and the fields from the set's name on.

        A line that needs no value gets one. It then has at least `values` numbers.
        """
        core, code = self.core, fields[0].upper()
        if len(fields) < 2:
            return "", fields
        if fields[1] in core.rows and (fields[0] in core.columns or fields[0] in core.sets["RHS"]):
            return "", fields
        if code not in BOUND_TYPES:
            return self._untyped(fields)
        unnamed = fields[1] in core.columns and (len(fields) < 3 or fields[2] not in core.columns)
        rest = ["", *fields[1:]] if unnamed else fields[1:]
        if None not in BOUND_TYPES[code].values() and sum(map(is_number, rest[2:])) < values:
            rest.insert(2, "0")
        return code, rest

    def _untyped(self, fields: list[str]) -> tuple[str, list[str]]:
        """A bound as `column set value`, `set column value` or `column type value`."""
        core = self.core
        if fields[1] in core.rows:
            return "", fields
        column, other = fields[:2] if fields[0] in core.columns else fields[1::-1]
        if column not in core.columns or other in core.columns:
            return "", fields
        code = _BOUND_WORDS.get(other.upper(), other.upper())
        if other in core.sets["BOUNDS"] or (
            code in ("BND", "BOUND", "BOUNDS") and not any(core.sets["BOUNDS"])
        ):
            own = core.bound_lines.get(core.columns[column], [])
            kinds = {kind for name, kind in own if name in (other, "") and None in BOUND_TYPES[kind].values()}
            if len(kinds) != 1:
                raise self.cursor.error(
                    f"a random bound needs its type, since the core gives {column!r} {len(kinds)} bounds in that set",
                    f"Write: UP {other} {column} value",
                )
            code = kinds.pop()
        return (code, ["", column, *fields[2:]]) if code in BOUND_TYPES else ("", fields)

    def find(self, code: str, first: str, second: str) -> list[int]:
        """The targets of an entry: two for FX, none in a discarded row, otherwise one."""
        found = self._by_name.get((code, first, second))
        if found is None:
            found = [self._number(target) for target in self._resolve(code, first, second)]
            self._by_name[code, first, second] = found
        return found

    def value(self, code: str, number: int, token: str, mode: str) -> float:
        """The value that an entry gives its target."""
        target, base = self.listed[number], self.base[number]
        value = self.cursor.number(token, infinite=target.kind not in ("matrix", "cost", "constant"))
        if code and (implied := BOUND_TYPES[code][target.kind]) is not None:
            return implied
        if mode != "REPLACE":
            value = base + value if mode == "ADD" else base * value
        if not abs(value) < INFINITE:
            if math.isnan(value) or target.kind in ("matrix", "cost", "constant"):
                raise self.cursor.error(f"{mode} gives no usable number here", "Give a finite value.")
            if target.kind == "rhs":
                check_rhs(self.cursor, self.core.kinds[target.row], value)
            elif code:
                check_bound(self.cursor, code, value)
        return value

    def _number(self, target: RandomEntry) -> int:
        if target not in self._numbers:
            self._numbers[target] = len(self.listed)
            self.listed.append(target)
            self.lines.append(self.cursor.line)
            self.base.append(core_value(self.core, target))
        return self._numbers[target]

    def _resolve(self, code: str, first: str, second: str) -> list[RandomEntry]:
        core, cursor = self.core, self.cursor
        if code:
            if ("BOUNDS", first) in core.skipped_sets:
                return self._other_set("BOUNDS", first, [])
            return [
                RandomEntry(kind, column=cursor.find("column", second, core.columns))
                for kind in BOUND_TYPES[code]
            ]
        if first in core.columns and second not in core.rows and second in core.columns:
            raise cursor.error("random entries of Q are not supported", "Keep Q in the core.")
        row = cursor.find("row", second, core.rows)
        if first in core.columns:
            kind = "cost" if row == OBJECTIVE else "matrix"
        elif core.uses("RHS", first):
            kind = "rhs"
        elif core.uses("RANGES", first) or (first.upper() in ("RANGE", "RANGES") and not core.ranges):
            kind = "range"
        elif first.upper() in ("RHS", "RIGHT") and first not in core.sets["RHS"]:
            kind = "rhs"
        else:
            section = "RANGES" if first in core.sets["RANGES"] else "RHS"
            return self._other_set(
                section, first, [*core.columns, *core.sets["RHS"], *core.sets["RANGES"], "RHS"]
            )
        if row == OBJECTIVE and kind == "range":
            cursor.warn(f"the range on the free row {second!r} has no effect")
            return []
        if row == DISCARDED:
            return []
        if row == OBJECTIVE and kind == "rhs":
            if not core.constant:
                cursor.warn(constant_note(core.source))
            return [RandomEntry("constant")]
        return [RandomEntry(kind, -1 if kind == "cost" else row, core.columns.get(first, -1))]

    def _other_set(self, section: str, name: str, known: list[str]) -> list[RandomEntry]:
        if name in self.core.sets[section]:
            raise self.cursor.error(
                f"{section} set {name!r} is not the one in use",
                f"It is an alternative to the core's first set, {self.core.sets[section][0]!r}.",
            )
        raise self.cursor.error(
            f"unknown column or set {name!r}", suggestion(name, known) or "Use a name from the core file."
        )
