"""The stoch file: INDEP, BLOCKS and SCENARIOS sections."""

from array import array
from dataclasses import dataclass, field

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import gibibytes, usable_memory
from dba_cli.formats.probabilities import checked_probabilities
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.distribution import Continuous, Discrete, Distribution, Law
from dba_cli.formats.smps.lines import INFINITE, Cursor, is_number
from dba_cli.formats.smps.targets import RandomEntries, period_of
from dba_cli.formats.smps.time import Periods
from dba_cli.formats.varying import Floats, Ints

BYTES_PER_CELL = 32  # of a factor's table, while it is filled
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_SPELLINGS = {"MULT": "MULTIPLY", "REPL": "REPLACE", "DISC": "DISCRETE", "LINTRAN": "LINTR"}
_LAWS = {name: name for name in ("UNIFORM", "NORMAL", "GAMMA", "BETA", "LOGNORM")} | {
    "LOGNORMAL": "LOGNORM",
    "GAUSSIAN": "NORMAL",
}
_ALLOWED = {"INDEP": ("DISCRETE", *_LAWS), "BLOCKS": ("DISCRETE", "LINTR"), "SCENARIOS": ("DISCRETE",)}


@dataclass
class _Draft:
    """One factor while it is read: an INDEP variable, a block, or the list of scenarios.

    Its entries fill a table. The rows are outcomes; in a continuous factor they are the constant
    and then each law's weights.
    """

    label: str
    line: int
    continuous: bool
    mode: str
    columns: dict[int, int] = field(default_factory=dict)  # target → column of the table
    # This has the target of each pair of names that came without a bound type.
    plain: dict[tuple[str, str], int] = field(default_factory=dict)
    probability: "array[float]" = field(default_factory=lambda: array("d"))
    parent: "array[int]" = field(default_factory=lambda: array("q"))  # the row inherited from; -1 is the core
    period: "array[int]" = field(default_factory=lambda: array("q"))  # when the row departs from it
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    row_start: "array[int]" = field(default_factory=lambda: array("q"))
    entry_column: "array[int]" = field(default_factory=lambda: array("q"))
    entry_value: "array[float]" = field(default_factory=lambda: array("d"))
    laws: list[Law] = field(default_factory=list)


def read_stoch(
    cursor: Cursor, core: Core, periods: Periods, normalize: bool | None, inherit: str | None = None
) -> Distribution:
    """`inherit` says where an outcome gets what it omits: from its parent (the default), or from the core."""
    cursor.know([*core.rows, *core.columns, *periods.names])
    return _StochReader(cursor, core, periods, normalize, inherit).read()


class _StochReader:
    def __init__(
        self, cursor: Cursor, core: Core, periods: Periods, normalize: bool | None, inherit: str | None
    ) -> None:
        self.inherit = inherit
        self.cursor, self.core, self.periods, self.normalize = cursor, core, periods, normalize
        self.targets = RandomEntries(cursor, core)
        self.drafts: dict[tuple[object, ...], _Draft] = {}
        self.owner: dict[int, _Draft] = {}
        self.scenarios: dict[str, int] = {}
        self.current: _Draft | None = None
        self.in_row: dict[int, float] = {}
        self.section = self.law = self.mode = ""

    def read(self) -> Distribution:
        for section, fields in self.cursor.records(_ALLOWED, self.core.rows):
            if section:
                self._open(
                    section,
                    [_SPELLINGS.get(word, word) for word in map(str.upper, fields) if not word.isdigit()],
                )
            elif self.section == "INDEP":
                self._independent(fields)
            elif not (self._took_known_entry(fields) or (len(fields[0]) == 2 and self._opens_row(fields))):
                self._entries(fields)
        if not self.drafts:
            self.cursor.warn("nothing is random, so the core is the only scenario")
        factors = [self._finish(draft) for draft in self.drafts.values()]
        cursor, labels = self.cursor, tuple(self.scenarios) if len(factors) == 1 else ()
        return Distribution(
            self.targets.listed, self.targets.lines, factors, cursor.title, cursor.warnings, labels
        )

    def _open(self, section: str, words: list[str]) -> None:
        self.section, self.current = section, None
        self.mode = words.pop() if words and words[-1] in _MODES else "REPLACE"
        self.law = words[0] if words else "DISCRETE"
        if self.law not in _ALLOWED[section] or len(words) > 1:
            raise self.cursor.error(
                f"{section} {' '.join(words)} is not supported",
                f"Use one of {', '.join(_ALLOWED[section])}, then optionally one of {', '.join(_MODES)}.",
            )

    def _opens_row(self, fields: list[str]) -> bool:
        code = fields[0].upper()
        if fields[0] in self.core.columns and len(fields) > 1 and fields[1] in self.core.rows:
            return False
        if code == "SC" and self.section == "SCENARIOS":
            self._scenario(fields)
        elif code == "BL" and self.section == "BLOCKS":
            self._block(fields)
        elif code == "RV" and self.law == "LINTR":
            self._component(fields)
        else:
            return False
        return True

    def _draft(self, key: tuple[object, ...], label: str) -> _Draft:
        continuous = self.law != "DISCRETE"
        draft = self.drafts.get(key)
        if draft is None:
            draft = self.drafts[key] = _Draft(label, self.cursor.line, continuous, self.mode)
        elif continuous or draft.continuous:
            raise self.cursor.error(f"{label} has a distribution already, on line {draft.line}", "Keep one.")
        self.current = draft
        return draft

    def _new_row(self, draft: _Draft, probability: str, parent: int, period: int) -> None:
        value = self.cursor.number(probability)
        if value < 0:
            raise self.cursor.error(
                f"the probability {probability} is negative", "Give a number from 0 to 1."
            )
        draft.probability.append(value)
        draft.parent.append(parent)
        draft.lines.append(self.cursor.line)
        draft.period.append(period)
        draft.row_start.append(len(draft.entry_value))
        self.in_row.clear()

    def _period(self, names: list[str], default: int) -> int:
        """With two periods there is only one at which anything can be revealed."""
        if not names or len(self.periods.names) == 2:
            return default
        return self.cursor.find("period", names[0], self.periods.names)

    def _independent(self, fields: list[str]) -> None:
        code, fields = self.targets.split_code(fields, values=2)
        self.cursor.expect(fields, (4, 5), "[bound type] name name value [period] probability")
        found = self.targets.find(code, fields[0], fields[1])
        if not found:
            return
        if len(fields) == 5 and fields[3] in self.core.rows and fields[3] not in self.periods.names:
            raise self.cursor.error("an INDEP line cannot carry a second pair", "Give each its own line.")
        period = self._period(fields[3:-1], max(1, period_of(self.periods, self.targets.listed[found[0]])))
        draft = self._draft(("INDEP", *found), " ".join(filter(None, [code, *fields[:2]])))
        if self.law == "DISCRETE":
            self._new_row(draft, fields[-1], -1, period)
            self._set(draft, code, found, fields[2])
        else:
            self._new_row(draft, "1", -1, period)
            self._set(draft, code, found, "0")
            self._add_law(draft, self.law, fields[2], fields[-1])
            self._set(draft, code, found, "1")

    def _block(self, fields: list[str]) -> None:
        if self.law == "LINTR":
            self.cursor.expect(fields, (2, 3), "BL block period")
            fields = [*fields, "1"]
        self.cursor.expect(fields, (3, 4), "BL block period probability")
        if len(fields) == 3 and len(self.periods.names) > 2:
            raise self.cursor.error("the block's period is missing", "Expected: BL block period probability")
        draft = self._draft(("BL", fields[1]), f"block {fields[1]}")
        self._new_row(draft, fields[-1], 0 if draft.parent else -1, self._period(fields[2:-1], 1))

    def _scenario(self, fields: list[str]) -> None:
        if len(fields) == 6 and is_number(fields[5]):  # SCIP's bound on the scenario's cost is only a hint
            fields = fields[:5]
        counts = (4, 5) if len(self.periods.names) == 2 else (5,)
        self.cursor.expect(fields, counts, "SC name parent probability period")
        name, parent = fields[1], fields[2]
        if name in self.scenarios:
            raise self.cursor.error(f"scenario {name!r} is declared twice", "Rename one of them.")
        from_core = parent not in self.scenarios and parent.strip("'\"").upper() == "ROOT"
        row = -1 if from_core else self.cursor.find("parent scenario", parent, self.scenarios)
        self._new_row(self._draft(("SC",), "the scenarios"), fields[3], row, self._period(fields[4:], 1))
        self.scenarios[name] = len(self.scenarios)

    def _component(self, fields: list[str]) -> None:
        if self.current is None:
            raise self.cursor.error("RV comes before any BL line", "Open the block with: BL block period")
        if [word.upper() for word in fields[2:3]] == ["CONSTANT"]:
            self._add_law(self.current, "UNIFORM", "1", "1")
            return
        self.cursor.expect(fields, (5, 6), "RV name distribution parameter [period] parameter")
        self._add_law(self.current, fields[2].upper(), fields[3], fields[-1])

    def _add_law(self, draft: _Draft, name: str, first: str, second: str) -> None:
        law = Law(self.cursor.find("distribution", name, _LAWS), *map(self.cursor.number, (first, second)))
        if law.name == "UNIFORM":
            valid, needs = law.first <= law.second, "its lower end first"
        elif law.name in ("NORMAL", "LOGNORM"):
            valid, needs = law.second >= 0, "a variance that is not negative"
        else:
            valid, needs = law.first > 0 and law.second > 0, "two positive parameters"
        if not valid:
            raise self.cursor.error(f"these parameters give no {law.name} distribution", f"It needs {needs}.")
        draft.laws.append(law)
        self._new_row(draft, "1", -1, draft.period[0])

    def _took_known_entry(self, fields: list[str]) -> bool:
        """Most lines give an ordinary number for a pair of names that an earlier outcome had too."""
        draft = self.current
        if draft is None or len(fields) != 3 or self.mode != "REPLACE":
            return False
        target = draft.plain.get((fields[0], fields[1]))
        if target is None or target in self.in_row:
            return False
        value = self.cursor.number(fields[2], infinite=True)
        if abs(value) >= INFINITE:
            return False
        self.in_row[target] = value
        draft.entry_column.append(draft.columns[target])
        draft.entry_value.append(value)
        return True

    def _entries(self, fields: list[str]) -> None:
        if self.current is None:
            opener = "SC" if self.section == "SCENARIOS" else "BL"
            raise self.cursor.error(f"this entry comes before any {opener} line", f"Start with {opener}.")
        code, fields = self.targets.split_code(fields)
        self.cursor.expect(fields, (3, 5), "[bound type] name name value [name value]")
        for k in range(1, len(fields), 2):
            found = self.targets.find(code, fields[0], fields[k])
            self._set(self.current, code, found, fields[k + 1])
            if len(found) == 1 and not code:
                self.current.plain[fields[0], fields[k]] = found[0]

    def _set(self, draft: _Draft, code: str, found: list[int], token: str) -> None:
        for target in found:
            column = draft.columns.get(target)
            if column is None:
                column = self._adopt(draft, target)
            value = (
                self.cursor.number(token)
                if draft.continuous
                else self.targets.value(code, target, token, self.mode)
            )
            # Under ADD or MULTIPLY a repeat may be meant to act twice.
            if target in self.in_row and (self.in_row[target] != value or self.mode != "REPLACE"):
                raise self.cursor.error("this entry is given twice in one outcome", "Keep one.")
            self.in_row[target] = value
            draft.entry_column.append(column)
            draft.entry_value.append(value)

    def _adopt(self, draft: _Draft, target: int) -> int:
        other = self.owner.setdefault(target, draft)
        if other is not draft:
            raise self.cursor.error(
                f"this entry is random already, in {other.label} on line {other.line}",
                "Give it one distribution.",
            )
        if self.section == "BLOCKS" and not draft.continuous and len(draft.parent) > 1:
            self.cursor.warn(
                f"the first outcome of {draft.label} lacks this entry; it has the core's value there"
            )
        return draft.columns.setdefault(target, len(draft.columns))

    def _finish(self, draft: _Draft) -> Discrete | Continuous:
        targets = np.array(list(draft.columns), dtype=np.int64)
        base = np.array([self.targets.base[target] for target in targets])
        self._check_size(draft)
        table = np.full((len(draft.parent), len(targets)), np.nan)
        sizes = np.diff(draft.row_start, append=len(draft.entry_value))
        table[np.repeat(np.arange(len(table)), sizes), np.asarray(draft.entry_column)] = draft.entry_value
        if draft.continuous:
            table = np.nan_to_num(table)
            if draft.mode != "REPLACE" and not np.isfinite(base).all():
                raise self.cursor.source.error(draft.line, f"{draft.mode} needs a finite value in the core")
            if draft.mode == "ADD":
                table[0] += base
            elif draft.mode == "MULTIPLY":
                table *= base
            self._check_known_in_time(targets, np.ones((len(self.periods.names), len(targets)), bool), upto=0)
            return Continuous(draft.label, targets, table[0], table[1:], tuple(draft.laws))
        parent = np.asarray(draft.parent)
        table = self._filled(draft, table, targets, base)
        nodes = self._nodes(draft, parent)
        self._check_known_in_time(
            targets, np.array([(table != table[first]).any(axis=0) for first in nodes.T])
        )
        return Discrete(draft.label, targets, table, self._probabilities(draft), nodes)

    def _check_size(self, draft: _Draft) -> None:
        outcomes, entries, periods = len(draft.parent), len(draft.columns), len(self.periods.names)
        if (needed := BYTES_PER_CELL * outcomes * (entries + periods)) > usable_memory():
            raise self.cursor.source.error(
                draft.line,
                f"the tree is too large: {outcomes:,} outcomes of {draft.label}, with {entries:,} random entries and "
                f"{periods:,} periods, need {gibibytes(needed)}, and this process may use {gibibytes(usable_memory())}",
                "Give fewer outcomes or periods.",
            )

    def _filled(self, draft: _Draft, table: Floats, targets: Ints, base: Floats) -> Floats:
        """Until an outcome departs it has its parent's data. Readers differ on what it omits after that."""
        parent = np.asarray(draft.parent)
        known_by = np.array([period_of(self.periods, self.targets.listed[target]) for target in targets])
        omitted = np.isnan(table) & (known_by >= np.maximum(np.asarray(draft.period), 1)[:, None])
        filled = _inherit(np.where(omitted, base, table) if self.inherit == "core" else table, parent, base)
        if self.inherit is None and (inherited := omitted & (filled != base)).any():
            self.cursor.line = draft.lines[int(inherited.any(axis=1).argmax())]
            source = "its parent" if draft.label == "the scenarios" else "the block's first"
            self.cursor.warn(
                f"this outcome inherits what it omits from {source}; "
                "if the core's values are meant, pass --inherit core"
            )
        return filled

    def _nodes(self, draft: _Draft, parent: Ints) -> Ints:
        count, periods = len(parent), len(self.periods.names)
        departs = np.maximum(np.asarray(draft.period), 1)
        nodes = np.zeros((count, periods), np.int64)
        for period in range(1, periods):
            # Until it departs, an outcome follows its parent. Those that follow the core stay together.
            follows = np.where(departs <= period, np.arange(count), parent)
            follows[follows < 0] = np.argmax(follows < 0)
            while (follows != follows[follows]).any():
                follows = follows[follows]
            nodes[:, period] = follows
        return nodes

    def _check_known_in_time(self, targets: Ints, unknown: np.ndarray, upto: int | None = None) -> None:
        """Refuse data that still differs between outcomes in the period that uses it."""
        for column, target in enumerate(targets):
            period = period_of(self.periods, self.targets.listed[target])
            if unknown[period, column] and (upto is None or period <= upto):
                name = list(self.periods.names)[period]
                raise self.cursor.source.error(
                    self.targets.lines[target],
                    f"this entry belongs to period {name!r} but is revealed later"
                    if period
                    else f"first-stage data (period {name!r}) cannot be random",
                    "Move its row or column to a later period in the time file, or give it one value.",
                )

    def _probabilities(self, draft: _Draft) -> Floats:
        self.cursor.line, subject = draft.line, f"the probabilities of {draft.label}"
        try:
            probability, warnings = checked_probabilities(
                np.array(draft.probability), self.normalize, subject
            )
        except InputError as error:
            raise self.cursor.error(error.cause, error.remedy) from None
        for warning in warnings:
            self.cursor.warn(warning)
        return probability


def _inherit(table: Floats, parent: Ints, base: Floats) -> Floats:
    """Fill each row's gaps from its ancestors, and last from the core. Each round doubles the reach."""
    table = np.vstack([table, base])  # row -1
    ancestor = np.append(parent, -1)
    while np.isnan(table).any():
        table = np.where(np.isnan(table), table[ancestor], table)
        ancestor = ancestor[ancestor]
    return table[:-1]
