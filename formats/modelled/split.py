"""A deterministic model, its first-stage columns and its scenarios as a two-stage model."""

from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import read_text
from dba_cli.formats.modelled.cells import TableCells
from dba_cli.formats.modelled.entries import matches, nearest
from dba_cli.formats.probabilities import checked_probabilities
from dba_cli.formats.smps import StochasticModel
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.distribution import Discrete, Distribution, RandomEntry
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.smps.time import Periods
from dba_cli.formats.varying import Floats, Mask


class ScenarioTable(NamedTuple):
    targets: list[RandomEntry]
    values: Floats  # scenario × target
    probability: Floats | None  # equal if not given
    names: tuple[str, ...]
    warnings: list[str]
    cells: TableCells | None = None


def _listed(path: Path, columns: Mapping[str, int]) -> list[int]:
    """The columns that a file names, one to a line."""
    source, found = Source(path, read_text(path)), []
    for number, line in enumerate(source.lines(), 1):
        if (name := line.strip()) and not (own := matches(name, columns)) and not name.startswith("#"):
            raise source.error(number, f"the model has no column {name!r}", nearest(name, columns))
        found += own if name else []
    return found


def marked_columns(columns: Mapping[str, int], patterns: Sequence[str], path: Path | None) -> Mask:
    first = np.zeros(len(columns), bool)
    for pattern in patterns:
        found = matches(pattern, columns)
        if not (found := found or (_listed(Path(pattern[1:]), columns) if pattern.startswith("@") else [])):
            raise InputError(
                f"--first-stage {pattern!r} matches no column",
                path,
                remedy=nearest(pattern, columns)
                or f"Its columns begin with {', '.join(islice(columns, 5))}.",
            )
        first[found] = True
    if first.all():
        raise InputError("--first-stage matches every column, so none is left for the scenarios", path)
    return first


def first_columns(core: Core, patterns: Sequence[str]) -> Mask:
    return marked_columns(core.columns, patterns, core.source.path)


def first_rows(core: Core, first: Mask, targets: Sequence[RandomEntry] = ()) -> Mask:
    """Those that hold only first-stage columns, and nothing random."""
    rows, early = np.ones(len(core.kinds), bool), first.tolist()
    rows[
        [
            row
            for (row, column), (value, _) in core.entries.items()
            if row >= 0 and value and not early[column]
        ]
    ] = False
    rows[[target.row for target in targets if target.row >= 0]] = False
    return rows


def probabilities_in(path: Path, probability: Floats, normalize: bool | None) -> tuple[Floats, list[str]]:
    """Check the probabilities that a table or a folder gives, and name it in the messages."""
    try:
        probability, warnings = checked_probabilities(probability, normalize)
    except InputError as error:
        raise InputError(error.cause, path, remedy=error.remedy) from None
    return probability, [f"{path.name}: {text}" for text in warnings]


def two_stages(
    name: str,
    kind: str,
    core: Core,
    first: Mask,
    scenarios: ScenarioTable,
    path: Path,
    normalize: bool | None,
) -> StochasticModel:
    """`path` is where the scenarios come from."""
    targets, values, probability, names, warnings, cells = scenarios
    count = len(values)
    probability, notes = probabilities_in(
        path, np.full(count, 1 / count) if probability is None else probability, normalize
    )
    warnings = [*warnings, *notes]
    nodes = np.column_stack([np.zeros(count, np.int64), np.arange(count)])
    factor = Discrete(path.name, np.arange(len(targets)), values, probability, nodes)
    same = (values == values[0]).all(axis=0)
    rows = first_rows(
        core,
        first,
        [t for t, fixed in zip(targets, same) if not fixed or (t.kind == "matrix" and not first[t.column])],
    )
    periods = Periods({"first stage": 0, "second stage": 1}, 1 * ~rows, 1 * ~first, "", [])
    distribution = Distribution(targets, [1] * len(targets), [factor], "", warnings)
    return StochasticModel(name, core, periods, distribution, Source(path, ""), kind, names, cells)
