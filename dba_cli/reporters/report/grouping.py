"""Tables and charts from indexed names such as build[site,technology]."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from dba_cli.reporters.report.sections import Rows, Section

_INDEXED = re.compile(r"([^\[(]+)[\[(](.*)[\])](?:#\d+)?")
_IN_TIME = re.compile(r"\d{4}-\d\d-\d\d.*|[tThH]?\d+")
SERIES = 24  # labels, from which an axis of dates or numbers is drawn as time
MOST_LINES, MOST_COLUMNS = 8, 8
NOISE = 1e-7  # of a family's largest value
Family = dict[tuple[str, ...], float]


def families(values: Mapping[str, float]) -> dict[tuple[str, int], Family]:
    """Sort values by their name and their number of indices. Those without any are the family with an empty name."""
    found: dict[tuple[str, int], Family] = defaultdict(dict)
    for name, value in values.items():
        match = _INDEXED.fullmatch(name)
        labels = tuple(match[2].split(",")) if match else (name,)
        found[match[1] if match else "", len(labels)][labels] = value
    return found


def _axes(family: Family) -> list[list[str]]:
    return [list(dict.fromkeys(labels)) for labels in zip(*family)]


def time_axis(family: Family) -> int | None:
    axes = _axes(family)
    dated = [
        len(axis) >= (3 if "-" in axis[0] else SERIES) and all(map(_IN_TIME.fullmatch, axis)) for axis in axes
    ]
    return max(np.flatnonzero(dated).tolist(), key=lambda k: len(axes[k]), default=None)


def _pivot(family: Family, down: list[int]) -> tuple[list[str], list[str], np.ndarray]:
    """Put some axes down the side of a table, and the others across its top."""
    rows, columns, places = dict[str, int](), dict[str, int](), []
    across = [k for k in range(len(next(iter(family)))) if k not in down]
    for labels in family:
        row, column = (", ".join([labels[k] for k in axes]) for axes in (down, across))
        places.append((rows.setdefault(row, len(rows)), columns.setdefault(column, len(columns))))
    table = np.full((len(rows), len(columns)), np.nan)
    table[tuple(np.transpose(places))] = list(family.values())
    table[np.abs(table) <= NOISE * np.nanmax(np.abs(table))] = 0.0
    return list(rows), list(columns), table


def _series(title: str, family: Family, axis: int) -> Section:
    times, names, table = _pivot(family, [axis])
    sizes = np.nansum(np.abs(table), axis=0)
    drawn = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), MOST_LINES)]
    note = f"The {len(drawn)} largest of {len(names):,} series." if len(drawn) < len(names) else ""
    rows: Rows = [(time, *own) for time, own in zip(times, table[:, drawn].tolist())]
    return Section(title, note, ("time", *(names[k] or title for k in drawn)), rows, "lines", "page")


def _table(title: str, family: Family) -> Section:
    axes = _axes(family)
    wide = len(axes) > 1 and len(axes[-1]) <= MOST_COLUMNS
    names, headings, table = _pivot(family, list(range(len(axes) - wide)))
    used = np.nan_to_num(table).any(axis=1)
    rows: Rows = [(name, *own) for name, own, kept in zip(names, table.tolist(), used) if kept]
    note = "" if used.all() else f"{np.count_nonzero(~used):,} more are zero."
    return Section(title, note, ("name", *(heading or "value" for heading in headings)), rows, only_in="page")


def grouped(found: dict[tuple[str, int], Family], in_time: bool, prefix: str) -> Iterator[Section]:
    """Make a chart of each family that runs over time, or else a table of each of the others."""
    for (name, _), family in found.items():
        axis, title = time_axis(family) if name else None, f"{prefix}: {name}" if name else prefix
        if any(family.values()) and in_time == (axis is not None):
            yield _table(title, family) if axis is None else _series(title, family, axis)
