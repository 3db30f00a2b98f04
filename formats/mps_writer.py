"""The extensive form as free MPS, written a few scenarios at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Floats, Varying, VaryingMatrix


def plain_names(names: list[str]) -> list[str]:
    """Distinct names without blanks, comment signs or the # that marks a scenario."""
    taken, out = {"OBJECTIVE", "RHS", "RANGE", "BOUND"}, []
    for name in names:
        plain = "".join(c if c.isascii() and c.isprintable() and c not in " #$*'\"" else "_" for c in name)
        while plain in taken or not plain:
            plain += "_"
        taken.add(plain)
        out.append(plain)
    return out


def signature(name: str) -> str:
    """Make the first lines of an export, by which a later run knows that it may replace the file."""
    return f"NAME {plain_names([name])[0]}\n* Written by dba export.\n"


class _StageText:
    """One stage's names and patterns. A slack without a cost goes back into its row."""

    def __init__(self, stage: Stage, first_scenario: int, integer: bool) -> None:
        self.integer = np.isin(np.arange(stage.n), stage.integers) & integer
        self.stage, self.first_scenario = stage, first_scenario
        self.rows = plain_names([stage.row_name(i) for i in range(stage.m)])
        self.columns = plain_names([stage.column_name(j) for j in range(stage.n)])
        self.kept, _, self.low, self.high = as_inequalities(stage)

    def pieces(self) -> Iterator[tuple[list[str], Stage]]:
        """Some scenarios, with the suffix of each one's names."""
        for which, chunk in self.stage.chunks():
            numbers = range(self.first_scenario + which.start, self.first_scenario + which.stop)
            yield [f"#{k}" if self.first_scenario else "" for k in numbers], chunk

    def intervals(self) -> Iterator[tuple[str, float, float]]:
        for which, (suffixes, _) in zip(self.stage.chunk_slices(), self.pieces()):
            low, high = (end.scenarios(which).dense() for end in (self.low, self.high))
            for suffix, lows, highs in zip(suffixes, low, high):
                yield from zip((row + suffix for row in self.rows), lows.tolist(), highs.tolist())


def write_mps(problem: Problem, path: Path) -> None:
    if any(
        stage.term or any(cone.kind not in ("soc", "rsoc") for cone in stage.cones)
        for stage in problem.stages
    ):
        remedy = "Use --relaxation lp." if problem.facilities else ""
        raise InputError("MPS cannot hold a PSD, exponential or power cone, or a nonsmooth θ", remedy=remedy)
    starts = np.cumsum([0, 1, *(group.count for group in problem.groups)]).tolist()
    layouts = [_StageText(stage, start, problem.is_integer) for stage, start in zip(problem.stages, starts)]
    with atomic_write(path) as file:
        file.writelines(_lines(problem, layouts))


def core_lines(problem: Problem) -> Iterator[str]:
    """Of a problem with one scenario, whose names then need no number."""
    return _lines(problem, [_StageText(stage, 0, problem.is_integer) for stage in problem.stages])


def _lines(problem: Problem, layouts: list[_StageText]) -> Iterator[str]:
    def intervals() -> Iterator[tuple[str, float, float]]:
        return (interval for layout in layouts for interval in layout.intervals())

    yield signature(problem.name)
    if problem.relaxed_integers:
        yield "* The LP relaxation: integer markers are left out.\n"
    yield ("OBJSENSE\n    MAX\n" if problem.sense < 0 else "") + "ROWS\n N OBJECTIVE\n"
    for name, low, high in intervals():
        yield f" {'E' if low == high else 'G' if low > -np.inf else 'L' if high < np.inf else 'N'} {name}\n"
    yield "COLUMNS\n"
    for layout in layouts:
        yield from _columns(layout, layouts[1:] if layout is layouts[0] else [], problem.sense)
    yield "RHS\n" + (f" RHS OBJECTIVE {-float(problem.constant)!r}\n" if problem.constant else "")
    for name, low, high in intervals():
        if (value := low if low > -np.inf else high) not in (0, np.inf):
            yield f" RHS {name} {value!r}\n"
    yield from _section(
        "RANGES", (f" RANGE {n} {high - low!r}\n" for n, low, high in intervals() if 0 < high - low < np.inf)
    )
    yield from _section("BOUNDS", (line for layout in layouts for line in _bounds(layout)))
    yield from _section("QUADOBJ", (line for layout in layouts for line in _quadratic(layout, problem.sense)))
    for layout in layouts:
        for suffixes, _ in layout.pieces() if layout.stage.cones else ():
            for suffix in suffixes:
                for cone in layout.stage.cones:
                    yield f"CSECTION cone{cone.start}{suffix} 0 {'RQUAD' if cone.kind == 'rsoc' else 'QUAD'}\n"
                    yield from (f" {column}{suffix}\n" for column in layout.columns[cone.start : cone.stop])
    yield "ENDATA\n"


def _section(header: str, lines: Iterator[str]) -> Iterator[str]:
    if first := next(lines, None):
        yield f"{header}\n{first}"
        yield from lines


def _columns(layout: _StageText, linked: list[_StageText], sense: int) -> Iterator[str]:
    W = layout.stage.matrix
    order = np.argsort(W.columns, kind="stable")
    starts = np.searchsorted(W.columns[order], np.arange(layout.stage.n + 1)).tolist()
    rows = [layout.rows[i] for i in W.rows[order]]
    for suffixes, chunk in layout.pieces():
        costs: Floats = sense * chunk.probability[:, None] * chunk.cost.dense()
        for suffix, cost, values in zip(suffixes, costs.tolist(), chunk.matrix.data.take(order).dense()):
            entries = values.tolist()
            for j in layout.kept.tolist():
                name = layout.columns[j] + suffix
                if layout.integer[j]:
                    yield " MARKER 'MARKER' 'INTORG'\n"
                yield f" {name} OBJECTIVE {cost[j]!r}\n"
                yield from (
                    f" {name} {rows[p]}{suffix} {entries[p]!r}\n"
                    for p in range(starts[j], starts[j + 1])
                    if entries[p]
                )
                for group in linked:
                    yield from _coupling(name, j, group)
                if layout.integer[j]:
                    yield " MARKER 'MARKER' 'INTEND'\n"


def _coupling(name: str, column: int, group: _StageText) -> Iterator[str]:
    B = group.stage.coupling
    for entry in np.flatnonzero(B.columns == column):
        row, values = group.rows[B.rows[entry]], B.data.take(np.array([entry])).dense()[:, 0]
        yield from (
            f" {name} {row}{f'#{k}' if k else ''} {float(v)!r}\n"
            for k, v in enumerate(values, group.first_scenario)
            if v
        )


def _bounds(layout: _StageText) -> Iterator[str]:
    for suffixes, chunk in layout.pieces():
        lower, upper = chunk.lower.take(layout.kept).dense(), chunk.upper.take(layout.kept).dense()
        for i, j in zip(*np.nonzero((lower != 0) | (upper < np.inf) | layout.integer[layout.kept])):
            name = layout.columns[layout.kept[j]] + suffixes[i]
            low = float(lower[i, j])
            high = float(upper[i, j])
            yield (
                f" LO BOUND {name} {low!r}\n"
                if low > -np.inf
                else f" {'MI' if high < np.inf else 'FR'} BOUND {name}\n"
            )
            if high < np.inf:
                yield f" UP BOUND {name} {high!r}\n"
            elif low > -np.inf and layout.integer[layout.kept[j]]:  # some readers would make it binary
                yield f" PL BOUND {name}\n"


def _quadratic(layout: _StageText, sense: int) -> Iterator[str]:
    stage = layout.stage
    if not stage.has_theta:
        return
    Q = stage.curvature or VaryingMatrix.shared(sp.csr_array((stage.n, stage.n)), stage.count)
    above = Q.entries(np.flatnonzero(Q.rows < Q.columns))
    pairs = [*zip(above.rows, above.columns), *zip(range(stage.n), range(stage.n))]
    entries = Varying.join([above.data, Q.diagonal()])
    for which, (suffixes, chunk) in zip(stage.chunk_slices(), layout.pieces()):
        weighted = chunk.probability[:, None] * entries.scenarios(which).dense()
        weighted[:, len(above.rows) :] += chunk.diagonals()[1].dense()
        for k, entry in zip(*np.nonzero(weighted)):
            i, j = (layout.columns[column] + suffixes[k] for column in pairs[entry])
            yield f" {i} {j} {sense * float(weighted[k, entry])!r}\n"
