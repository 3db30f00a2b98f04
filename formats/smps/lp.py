"""A core in LP format, through HiGHS's reader."""

import math
import re
import tempfile
from bisect import bisect_left
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.highs import quiet_highs
from dba_cli.formats.smps.core import OBJECTIVE, Core
from dba_cli.formats.smps.lines import Source

_FLAGS = re.IGNORECASE | re.MULTILINE
_SENSE = r"(?:min|max)(?:imi[sz]e|imum)?\b"
_START = re.compile(rf"(?:\s|\\.*)*+{_SENSE}", re.IGNORECASE)
_OBJECTIVE_NAME = re.compile(rf"\s*{_SENSE}\s*([^\s:]+)\s*:", re.IGNORECASE)
_COMMENT = re.compile(r"\\\*.*?\*\\|\\[^\n]*", re.DOTALL)
_LABEL = re.compile(r"^[ \t]*([^\s:]+)[ \t]*:", _FLAGS)
_ROWS = re.compile(r"^\s*(?:subject to|such that|s\.t\.|st\.?)(?=\s)", _FLAGS)
_AFTER_ROWS = re.compile(r"^[ \t]*(?:bounds?|gen|generals?|integers?|bin|binary|binaries|end)[ \t]*$", _FLAGS)
_END = re.compile(r"\bend\s*\Z", re.IGNORECASE)
_LAZY = re.compile(r"^[ \t]*lazy constraints[ \t]*\d?[ \t]*$", _FLAGS)
_INDEXED = re.compile(r"(?<![^\s+\-*:=<>\[])[^\s+\-*^:=<>\[\]\d.][^\s+\-*^:=<>\[\]]*+(?:\[[^\s\]]*\][\w#]*)+")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?+"
# HiGHS would drop a constant on the left of a row. The first alternative passes over right-hand sides.
_CONSTANT = re.compile(rf"[<>=]\s*[+-]?\s*{_NUMBER}|(?<![^\s+\-:])({_NUMBER})\s*(?=[-+<>=])", re.IGNORECASE)
_TINY = re.compile(r"\s[+-]?([\d.]+e-\d\d+|0\.0{11}\d+) +[^\s<>=]", re.IGNORECASE)
_UNSUPPORTED = {
    "special ordered sets": re.compile(r"^[ \t]*sos[12]?\s*\n.*::", _FLAGS),
    "semi-continuous columns": re.compile(
        r"^[ \t]*semi(?:s|-continuous)?[ \t]*\n\s*(?!sos\b|end\b)\S", _FLAGS
    ),
    "indicator constraints": re.compile("->"),
    "several weighted objectives": re.compile("multi-objectives", _FLAGS),
    "general constraints": re.compile(r"^[ \t]*general constraints", _FLAGS),
    "user cuts": re.compile(r"^[ \t]*user cuts", _FLAGS),
}
SMALLEST_ENTRY = 1e-12  # the least that HiGHS can be told to keep


def is_lp(source: Source) -> bool:
    return bool(_START.match(source.text))


def _load(text: str) -> Any:
    """HiGHS's model, or None."""
    import highspy

    highs = quiet_highs(small_matrix_value=SMALLEST_ENTRY, large_matrix_value=math.inf)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "core.lp").write_text(text, encoding="utf-8")
        status = highs.readModel(str(Path(folder, "core.lp")))
    return None if status == highspy.HighsStatus.kError else highs.getModel()


class _Text:
    """The file as HiGHS gets it, line for line: without comments, and with stand-ins for names with brackets."""

    def __init__(self, source: Source) -> None:
        self.source, self.stand_ins = source, dict[str, str]()
        text = _LAZY.sub("", _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), source.text))
        if "[" in text:
            text = _INDEXED.sub(
                lambda name: self.stand_ins.setdefault(name[0], f"_dba_{len(self.stand_ins)}"), text
            )
        self.text, self.names = text, {stand_in: name for name, stand_in in self.stand_ins.items()}
        self.breaks = [found.start() for found in re.finditer("\n", text)]
        start = rows.end() if (rows := _ROWS.search(text)) else len(text)
        self.rows = start, after.start() if (after := _AFTER_ROWS.search(text, start)) else len(text)

    def name(self, written: str) -> str:
        return self.names.get(written, written)

    def line(self, position: int) -> int:
        return self.source.first_line + bisect_left(self.breaks, position)

    def refuse_what_would_be_lost(self) -> None:
        text, error = self.text, self.source.error
        for what, pattern in _UNSUPPORTED.items():
            if found := pattern.search(text):
                raise error(
                    self.line(found.start()),
                    f"{what} are not supported",
                    "Restate them with ordinary rows and columns.",
                )
        if (square := text.find("[", *self.rows)) >= 0:
            raise error(
                self.line(square),
                "quadratic constraints are not supported",
                "Restate the row as a CSECTION, in MPS.",
            )
        for found in _CONSTANT.finditer(text, *self.rows):
            if found[1] and float(found[1]):
                raise error(
                    self.line(found.start()),
                    "this row has a constant on its left",
                    "Move it to the right, and give a range as two rows.",
                )

    def first_bad_line(self) -> int:
        """HiGHS names no line, so find the shortest run of whole statements that it refuses."""
        start, stop = self.rows
        cuts = [0, start, *(found.start() for found in _LABEL.finditer(self.text, start, stop)), stop]
        cuts += [position + 1 for position in self.breaks if position > stop]
        bad = bisect_left(cuts, True, 1, key=lambda cut: _load(self.text[:cut] + "\nend\n") is None)
        rest = self.text[cuts[bad - 1] :]
        return self.line(len(self.text) - len(rest.lstrip()))


def read_lp(source: Source) -> Core:
    text = _Text(source)
    text.refuse_what_would_be_lost()
    model = _load(text.text)
    if model is None or not model.lp_.num_col_:
        raise source.error(
            text.first_bad_line(),
            "the statement that starts here is not valid LP format",
            "Expected rows such as `name: 2 x + y <= 4`, with decimal points.",
        )
    lp, core = model.lp_, Core(source, ordered=False)
    if not _END.search(text.text[-1000:]):
        core.warnings.append(f"{source.path.name}: `end` is missing, so the file may be cut short")
    if any(0 < float(found[1]) <= SMALLEST_ENTRY for found in _TINY.finditer(text.text, *text.rows)):
        core.warnings.append(f"{source.path.name}: entries of {SMALLEST_ENTRY:g} or less are taken as zero")
    core.sense, core.constant, core.sets["RHS"] = int(lp.sense_), lp.offset_, ["RHS"]
    core.columns = {text.name(name): j for j, name in enumerate(lp.col_names_)}
    named = _OBJECTIVE_NAME.match(text.text)
    lines = _read_rows(core, lp, text)
    core.rows = {text.name(named[1]) if named else "obj": OBJECTIVE} | core.rows
    top = text.line(named.start(1)) if named else source.first_line
    core.entries = {(OBJECTIVE, j): (cost, top) for j, cost in enumerate(np.asarray(lp.col_cost_).tolist())}
    core.entries |= {(i, j): (value, lines[i]) for i, j, value in _entries(lp.a_matrix_)}
    for i, j, value in _entries(model.hessian_):
        core.quadratic[i, j] = core.quadratic[j, i] = value, top
    for j, (lower, upper) in enumerate(zip(lp.col_lower_, lp.col_upper_)):
        core.lower[j], core.upper[j] = lower, upper
        given = (
            ["FX"] if lower == upper else ["LO"] * (lower not in (0, -math.inf)) + ["UP"] * (upper < math.inf)
        )
        core.bound_lines[j] = [("", kind) for kind in given]
    core.integers = {j for j, kind in enumerate(lp.integrality_) if int(kind)}
    return core


def _read_rows(core: Core, lp: Any, text: _Text) -> list[int]:
    """Returns each row's line."""
    labels = {found[1]: found.start(1) for found in _LABEL.finditer(text.text, *text.rows)}
    written = lp.row_names_ or [f"HiGHS_R{i}" for i in range(lp.num_row_)]
    lines = [text.line(labels.get(name, text.rows[0])) for name in written]
    for i, (label, lower, upper) in enumerate(zip(written, lp.row_lower_, lp.row_upper_)):
        name = f"R{i + 1}" if label.startswith("HiGHS_R") else text.name(label)
        if core.rows.setdefault(name, i) != i:
            raise core.source.error(lines[i], f"row {name!r} is declared twice", "Rename one of them.")
        core.kinds.append("E" if lower == upper else "L" if lower == -math.inf else "G")
        core.rhs[i] = upper if core.kinds[i] == "L" else lower
    return lines


def _entries(matrix: Any) -> list[tuple[int, int, float]]:
    """Of one of HiGHS's matrices, which are stored by column."""
    columns = np.repeat(np.arange(max(len(matrix.start_) - 1, 0)), np.diff(matrix.start_).astype(int))
    return list(zip(matrix.index_, columns.tolist(), matrix.value_))
