"""A large MPS file is written by a program, and has none of the oddities that the careful reader knows.

Such a file is read here, a section at a time. At anything unusual, this reader leaves the file to that one.
"""

import re
from collections.abc import Iterator

import numpy as np

from dba_cli.formats.smps.core import BOUND_TYPES, constant_note, constant_of
from dba_cli.formats.smps.fields import (
    Lines,
    NameTable,
    Unusual,
    Words,
    equal,
    require,
    texts,
    widened,
    words_of,
)
from dba_cli.formats.smps.lines import INFINITE, Source
from dba_cli.formats.smps.listing import Listing
from dba_cli.formats.varying import Floats, Ints, Mask

_ORDER = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_HEADER = re.compile(r"\n([^\s][^\n]*)")
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MAX": -1, "MAXIMIZE": -1}
_BOUNDS, _KINDS = NameTable(words_of(*BOUND_TYPES)), NameTable(words_of(*"NLGE"))
_MARKER, _MARKS = words_of("'MARKER'"), NameTable(words_of("'INTEND'", "'INTORG'"))
PIECE = 1 << 21  # characters that are split at once, so that their arrays stay in the cache


def _sections(text: str) -> dict[str, tuple[list[str], str]]:
    """Each section's further words, and its data. Comments may stand only before the rows."""
    headers = list(_HEADER.finditer(text))
    found: dict[str, tuple[list[str], str]] = {}
    require(headers and not text[: headers[0].start()].strip())
    for header, stop in zip(headers, [*(other.start() for other in headers[1:]), len(text)]):
        (name, *words), body = header[1].split(), text[header.end() : stop]
        if name.startswith("*"):
            says_sense = re.search(r"SENSE\s*:\s*max", header[1], re.I)
            require("ROWS" not in found and not body.strip() and not says_sense)
        else:
            require(name in _ORDER and name not in found and (not words or name in _ORDER[:2]))
            found[name] = words, body
    require(list(found) == [name for name in _ORDER if name in found])
    require({"ROWS", "COLUMNS", "ENDATA"} <= found.keys())
    require(not found["ENDATA"][1].strip() and not found.get("NAME", ("", ""))[1].strip())
    return found


def _pieces(text: str) -> Iterator[Lines]:
    start = 0
    while (stop := text.find("\n", start + PIECE)) > 0:
        yield Lines(text[start:stop])
        start = stop
    yield Lines(text[start:] or "\n")


def _joined(parts: list[Words]) -> Words:
    return np.vstack([widened(part, max(part.shape[1] for part in parts)) for part in parts])


def _pairs(lines: Lines, rows: NameTable) -> tuple[Ints, Ints, Floats]:
    """For lines of a name and one or two pairs: the line, the row and the number of each pair."""
    require(((lines.lengths == 3) | (lines.lengths == 5)).all())
    line = np.repeat(np.arange(len(lines.first)), lines.lengths // 2)
    at = lines.first[line] + 1 + 2 * (np.diff(line, prepend=-1) == 0)
    require(np.isfinite(values := lines.numbers(at + 1)).all())
    return line, rows.find(lines.words(at)), values


def _require_one_set(names: list[Words]) -> None:
    require(equal(joined := _joined(names), joined[:1]).all())


def _rows(text: str) -> tuple[Ints, Words]:
    kinds, names = [], []
    for lines in _pieces(text):
        require((lines.lengths == 2).all())
        kinds.append(_KINDS.find(lines.words(lines.first)))
        names.append(lines.words(lines.first + 1))
    return np.concatenate(kinds), _joined(names)


def _columns(text: str, rows: NameTable) -> tuple[Words, Mask, Ints, Ints, Floats]:
    """The columns' names and which are marked, and the row, column and value of each entry."""
    names, last, count = [], words_of(" "), 0
    parts, marked, inside = [], [], False
    for lines in _pieces(text):
        require((lines.lengths >= 3).all())
        is_marker = equal(lines.words(lines.first + 1), _MARKER)
        opens = np.append(inside, _MARKS.find(lines.words(lines.first[is_marker] + 2))) > 0
        state, inside = opens[np.cumsum(is_marker)][~is_marker], opens[-1]
        lines.keep(~is_marker)
        own = _joined([last, lines.words(lines.first)])
        new = ~equal(own[1:], own[:-1])
        column, (line, row, values) = count - 1 + np.cumsum(new), _pairs(lines, rows)
        names.append(own[1:][new])
        marked.append(column[state])
        parts.append((row, column[line], values))
        last, count = own[-1:], count + len(names[-1])
    integer = np.zeros(count, bool)
    integer[np.concatenate(marked)] = True
    row, column, values = map(np.concatenate, zip(*parts))
    require(count and np.diff(np.sort(column * len(rows.names) + row)).all())
    return _joined(names), integer, row, column, values


def _fill_rows(target: Floats, text: str, rows: NameTable) -> None:
    given, sets = np.zeros(len(target), np.int64), []
    for lines in _pieces(text):
        _, row, values = _pairs(lines, rows)
        require((np.abs(values) < INFINITE).all())
        sets.append(lines.words(lines.first))
        np.add.at(given, row, 1)
        target[row] = values
    _require_one_set(sets)
    require(given.max() <= 1)


def _bounds(text: str, columns: NameTable, integer: Mask) -> tuple[Floats, Floats]:
    """The lower and upper bounds. `integer` gains the columns that their bounds mark."""
    n, marked, sets = len(integer), integer.copy(), []
    bounds = {"lower": np.zeros(n), "upper": np.full(n, np.inf)}
    given = {side: np.zeros(n, np.int64) for side in bounds}
    for lines in _pieces(text):
        require((lines.lengths >= 3).all())
        sets.append(lines.words(lines.first + 1))
        kind, column = _BOUNDS.find(lines.words(lines.first)), columns.find(lines.words(lines.first + 2))
        for number in np.flatnonzero(np.bincount(kind)):
            (name, sides), own = list(BOUND_TYPES.items())[number], np.flatnonzero(kind == number)
            require((lines.lengths[own] == 3 + (None in sides.values())).all())
            for side, value in sides.items():
                bounds[side][column[own]] = lines.numbers(lines.first[own] + 3) if value is None else value
                np.add.at(given[side], column[own], 1)
            integer[column[own]] |= name in ("LI", "UI", "BV")
    _require_one_set(sets)
    lower, upper = (np.where(np.abs(b) >= INFINITE, np.copysign(np.inf, b), b) for b in bounds.values())
    require(max(given["lower"].max(), given["upper"].max()) <= 1)
    require(lower.max() < np.inf and upper.min() > -np.inf)
    # Readers differ on these two cases, so they get a warning.
    require(not (marked & (given["lower"] + given["upper"] == 0)).any())
    require(not ((upper < 0) & (given["lower"] == 0)).any())
    return lower, upper


def _read(source: Source) -> Listing:
    require(source.text.isascii() and "$" not in source.text)
    sections = _sections("\n" + source.text)
    data = {name: sections.get(name, ("", ""))[1] for name in _ORDER}
    said = sections["OBJSENSE"][0] + data["OBJSENSE"].split() if "OBJSENSE" in sections else ["MIN"]
    kinds, names = _rows(data["ROWS"])
    (objective,) = np.flatnonzero(kinds == 0)
    order = np.append(np.flatnonzero(kinds), objective)
    rows, kinds, m = NameTable(names[order]), np.array(list("NLGE"))[kinds[order]], len(order) - 1
    names, integer, row, column, values = _columns(data["COLUMNS"], rows)
    require((names[:, 0] & 0xFF != ord("*")).all())
    rhs, ranges = np.zeros(m + 1), np.where((kinds == "L") | (kinds == "G"), np.inf, 0.0)
    _fill_rows(rhs, data["RHS"], rows)
    _fill_rows(ranges, data["RANGES"], rows)
    require(not ranges[m])
    (lower, upper), paid = _bounds(data["BOUNDS"], NameTable(names), integer), row == m
    *row_names, objective_name = texts(rows.names)
    return Listing(
        source=source,
        sense=_SENSES[" ".join(said).upper()],
        constant=constant_of(source, rhs[m]),
        row_names=row_names,
        kinds=kinds[:m],
        rhs=rhs[:m],
        ranges=ranges[:m],
        column_names=texts(names),
        cost=np.bincount(column[paid], values[paid], len(names)).astype(float),
        lower=lower,
        upper=upper,
        integer=integer,
        rows=row[~paid],
        columns=column[~paid],
        values=values[~paid],
        warnings=[f"{source.path.name}: {constant_note(source, rhs[m])}"] if rhs[m] else [],
        objective_name=objective_name,
    )


def read_plain_mps(source: Source) -> Listing | None:
    """None if the file needs the careful reader."""
    try:
        return _read(source)
    except (Unusual, KeyError, ValueError):
        return None
