"""ENTRY, as in a table's heading and in --set: which numbers of a model a text names."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.distribution import RandomEntry

KINDS = ("rhs", "cost", "lower", "upper", "coef")
SPELLING = "Write rhs:ROW, cost:COLUMN, lower:COLUMN, upper:COLUMN or coef:ROW:COLUMN."
# By kind of row or bound, the infinite value that lifts it. No other entry may be infinite.
LIFTING = {"L": math.inf, "upper": math.inf, "G": -math.inf, "lower": -math.inf}


def matches(pattern: str, names: Mapping[str, int]) -> list[int]:
    """A name as it stands, or else a pattern with * and ?. Brackets are literal."""
    if pattern in names:
        return [names[pattern]]
    if "*" not in pattern and "?" not in pattern:
        return []
    # Each * takes the first fit of what follows it, so that no pattern can backtrack for ever.
    head, *rest = (".".join(map(re.escape, part.split("?"))) for part in pattern.split("*"))
    middle = "".join(f"(?>.*?{part})" for part in rest[:-1])
    fits = re.compile(head + middle + "".join(f".*{part}" for part in rest[-1:]), re.DOTALL).fullmatch
    return [index for name, index in names.items() if fits(name)]


def _speller(names: Collection[str]) -> Callable[[str], str]:
    """Mends the case of a name, where only one name can be meant."""
    folded: dict[str, str | None] = {}
    for name in names:
        key = name.casefold()
        folded[key] = None if key in folded else name
    return lambda name: folded.get(name.casefold()) or name


def _bare(name: str) -> str:
    """Without what modelling tools do to a name: Pyomo's prefix for a row, and brackets."""
    return re.sub(r"\W|_", "", re.sub(r"^[cr]_[elu]_", "", name)).lower()


def nearest(name: str, names: Collection[str], before: str = "") -> str:
    alike = [other for other in names if _bare(other) == _bare(name)]
    hint = f"Did you mean {alike[0]!r}?" if alike else suggestion(name, names)
    return re.sub("(?<=mean ['\"])", lambda _: before, hint, count=1)


@dataclass(frozen=True)
class Names:
    rows: Mapping[str, int]
    columns: Mapping[str, int]
    holds: Callable[[int, int], bool]  # whether the matrix has an entry in this row and column

    @staticmethod
    def of(core: Core) -> "Names":
        rows = {name: row for name, row in core.rows.items() if row >= 0}
        return Names(rows, core.columns, lambda row, column: (row, column) in core.entries)

    @cached_property
    def _spellers(self) -> tuple[Callable[[str], str], Callable[[str], str]]:
        return _speller(self.rows), _speller(self.columns)

    def find(self, entry: str) -> list[RandomEntry]:
        """A pattern in `coef` takes only the entries that the matrix has."""
        (kind, rest), (as_row, as_column) = self._split(entry), self._spellers
        if kind == "rhs":
            return [RandomEntry("rhs", row) for row in matches(as_row(rest), self.rows)]
        if kind != "coef":
            return [RandomEntry(kind, column=column) for column in matches(as_column(rest), self.columns)]
        found = []
        for colon in re.finditer(":", rest):
            row, column = as_row(rest[: colon.start()].strip()), as_column(rest[colon.end() :].strip())
            rows, columns = matches(row, self.rows), matches(column, self.columns)
            exact = row in self.rows and column in self.columns
            found += [RandomEntry("matrix", i, j) for i in rows for j in columns if exact or self.holds(i, j)]
        return found

    def _split(self, entry: str) -> tuple[str, str]:
        kind, _, rest = entry.partition(":")
        kind = kind.strip().lower()
        return (kind, rest.strip()) if kind in KINDS and rest and entry not in self.rows else ("rhs", entry)

    def unknown(self, entry: str) -> InputError:
        kind, rest = self._split(entry)
        what, names, before = (
            ("row", self.rows, "") if kind in ("rhs", "coef") else ("column", self.columns, "")
        )
        if kind == "coef":
            row, colon, column = rest.partition(":")
            if not colon:
                return InputError(f"{entry!r} lacks its column", remedy=SPELLING)
            rest = row
            if matches(row, self.rows):
                what, names, rest, before = "column", self.columns, column, f"{row}:"
        if "*" in entry or "?" in entry:
            cause = f"the pattern {entry!r} matches no {'matrix entry' if kind == 'coef' else what}"
        else:
            cause = f"{entry!r} is unknown: the model has no {what} {rest!r}"
        hint = nearest(
            rest,
            names,
            (f"{kind}:{before}" if rest != entry and not (kind == "coef" and what == "row") else ""),
        )
        if rest == entry and entry in self.columns:
            hint = f"It is a column: write cost:{entry}, lower:{entry} or upper:{entry}."
        elif rest == entry:
            prefix, colon, name = entry.partition(":")
            hint = (
                (
                    colon
                    and suggestion(entry, [f"{own}:{name}" for own in KINDS if own != prefix])
                    * (name in self.rows or name in self.columns or ":" in name)
                )
                or hint
                or suggestion(entry, ("scenario", "probability"))
            )
        return InputError(cause, remedy=hint or SPELLING)


def spelt(core: Core, target: RandomEntry) -> str:
    kind, row, column = target
    names = [core.row_names[row]] if row >= 0 else []
    return ":".join(["coef" if kind == "matrix" else kind, *names, *list(core.columns)[column : column + 1]])
