"""What a core file says, in MPS or LP format."""

import math
import re
from dataclasses import dataclass, field

from dba_cli.formats.smps.lines import Cursor, Source

OBJECTIVE = -1  # in place of a row's index
DISCARDED = -2  # any other N row
_GLPK_HEADING = re.compile(r"\* Problem:.*\n\* Class:.*\n\* Rows:.*\n\* Columns:.*\n\* Non-zeros:")

# What each type of bound sets. None stands for the line's value.
BOUND_TYPES: dict[str, dict[str, float | None]] = {
    "LO": {"lower": None},
    "UP": {"upper": None},
    "FX": {"lower": None, "upper": None},
    "LI": {"lower": None},
    "UI": {"upper": None},
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}


Products = dict[
    tuple[int, int], tuple[float, int]
]  # both triangles of a symmetric matrix, with each entry's line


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
    quadratic: Products = field(default_factory=dict)  # Q in ½⟨x, Qx⟩
    quadratic_rows: dict[int, Products] = field(default_factory=dict)  # the same for rows
    cones: list[CoreCone] = field(default_factory=list)
    sets: dict[str, list[str]] = field(default_factory=lambda: {"RHS": [], "RANGES": [], "BOUNDS": []})
    skipped_sets: set[tuple[str, str]] = field(default_factory=set)  # section and name
    bound_lines: dict[int, list[tuple[str, str]]] = field(
        default_factory=dict
    )  # column → set and type of each
    sense_comment: str = ""  # the warning, if only a comment says that it is maximised
    ordered: int | None = None  # in an LP file, the number of leading columns that the objective lists
    warnings: list[str] = field(default_factory=list)

    def uses(self, section: str, name: str) -> bool:
        return name in self.sets[section] and (section, name) not in self.skipped_sets

    @property
    def row_names(self) -> list[str]:
        return [name for name, index in self.rows.items() if index >= 0]


def check_rhs(cursor: Cursor, kind: str, value: float) -> None:
    """An infinite right-hand side may only lift an inequality."""
    if math.isinf(value) and kind != ("L" if value > 0 else "G"):
        raise cursor.error("this right-hand side is infinite, so the row cannot hold", "Give a finite value.")


def check_bound(cursor: Cursor, kind: str, value: float) -> None:
    if math.isinf(value) and kind not in (("UP", "UI") if value > 0 else ("LO", "LI")):
        raise cursor.error(f"this {kind} bound is infinite on the wrong side", "Give a finite value.")


def constant_of(source: Source, written: float) -> float:
    """Convert the right-hand side of the objective. It is the negated constant, except in a file from GLPK."""
    return written if _GLPK_HEADING.match(source.text) else 0.0 - written


def constant_note(source: Source, written: float | None = None) -> str:
    if written is None:
        return "a right-hand side on the objective is taken as the negated constant"
    return f"the right-hand side {written:g} on the objective is taken as the constant {constant_of(source, written):g}"
