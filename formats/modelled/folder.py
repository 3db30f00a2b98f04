"""A folder with a whole model for each scenario. What the files share becomes one core, and the rest is random."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import read_text
from dba_cli.formats.modelled.directory import probabilities_beside
from dba_cli.formats.modelled.entries import spelt
from dba_cli.formats.modelled.nonants import ROOT, described, description_path, named_columns
from dba_cli.formats.modelled.split import ScenarioTable, first_rows, marked_columns
from dba_cli.formats.smps import locate, read_listing
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.distribution import RandomEntry
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.smps.listing import Listing, listing_of
from dba_cli.formats.varying import Floats, Ints, Mask

ROUNDING = 1e-9  # relative; by this much the files' first stages may differ
_KINDS = ("constant", "cost", "lower", "matrix", "range", "rhs", "upper")
ABSENT = "{} first-stage column(s), such as {!r}, are in no file, so they are taken to be fixed or unused"
RENAMED = "the files name their rows or columns differently, so those of the second stage get the first file's names"


class UnevenFirstStage(Exception):
    """A first-stage column is in some of mpi-sppy's files and not in others, so they have no common core."""


class _Slots:
    """The core's rows or columns. Any matching gives a right model; one by name gives the least that is random."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self.kinds: list[Hashable] = []
        self.known: dict[tuple[str, Hashable], int] = {}
        self.renamed = False
        self._last: tuple[list[str], bytes, Ints] | None = None

    def place(self, names: list[str], kinds: np.ndarray) -> Ints:
        if not self._last or self._last[:2] != (names, kinds.tobytes()):
            self._last = names, kinds.tobytes(), np.array(self._places(names, kinds.tolist()), np.int64)
        return self._last[2]

    def _places(self, names: list[str], kinds: list[Hashable]) -> list[int]:
        places = [self.known.get(key, -1) for key in zip(names, kinds)]
        free, new = defaultdict(list), places.count(-1)
        if (
            new > len(places) / 4
        ):  # names of its own, and not a few that a zero has left out of the other files
            for slot in sorted(set(range(len(self.kinds))) - set(places), reverse=True):
                free[self.kinds[slot]].append(slot)
        for k in (k for k, place in enumerate(places) if place < 0) if new else ():
            if free[kinds[k]]:
                places[k], self.renamed = free[kinds[k]].pop(), True
                continue
            name = names[k]
            while name in self.names:
                name += "'"
            places[k] = self.names[name] = self.known[names[k], kinds[k]] = len(self.kinds)
            self.kinds.append(kinds[k])
        return places


class _Values(NamedTuple):
    """A model's numbers, under keys that say what each is. What is not listed is zero."""

    keys: Ints  # ascending
    values: Floats

    @staticmethod
    def of(model: Listing, row: Ints, column: Ints) -> "_Values":
        """So a column that a file lacks is fixed at zero, and such a row is 0 = 0."""
        parts: dict[str, tuple[Any, Any, Any]] = {
            "constant": (np.array([-1]), -1, [-model.constant]),
            "cost": (-1, column, model.cost),
            "lower": (-1, column, model.lower),
            "matrix": (row[model.rows], column[model.columns], model.values),
            "range": (row, -1, model.ranges),
            "rhs": (row, -1, model.rhs),
            "upper": (-1, column, model.upper),
        }
        keys = np.concatenate(
            [k << 60 | i + 1 << 30 | j + 1 for k, (i, j, _) in enumerate(map(parts.__getitem__, _KINDS))]
        )
        order = np.argsort(keys, kind="stable")
        return _Values(keys[order], np.concatenate([parts[kind][2] for kind in _KINDS])[order])

    def at(self, keys: Ints) -> Floats:
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.values[places], 0.0)

    def changes_from(self, base: "_Values") -> "_Values":
        if np.array_equal(self.keys, base.keys):
            return _Values(self.keys[differs := self.values != base.values], self.values[differs])
        values = self.at(keys := np.union1d(self.keys, base.keys))
        return _Values(keys[differs := values != base.at(keys)], values[differs])


class _Merger:
    def __init__(self, base: Core) -> None:
        self.base, self.rows, self.columns = base, _Slots(), _Slots()
        self.changes: list[_Values] = []

    def add(self, model: Listing, first: list[int], by_position: bool) -> None:
        names, path = list(model.column_names), model.source.path
        if not self.changes:
            self.first = {names[j]: j for j in first}
        if len(first) != len(self.first) or (
            not by_position and {names[j] for j in first} != self.first.keys()
        ):
            odd = sorted({names[j] for j in first} ^ self.first.keys()) or list(self.first)
            raise self._disagreement(path, f"only one has the first-stage column {odd[0]!r}")
        for j, name in zip(first, self.first) if by_position else ():
            names[j] = name
        kinds = model.integer.astype(np.int64)  # a first-stage column is of a kind of its own
        for j in first:
            if model.integer[j] != (self.first[names[j]] in self.base.integers):
                raise self._disagreement(path, f"only one has {names[j]!r} as an integer")
            kinds[j] += 2 + 2 * self.first[names[j]]
        column, row = self.columns.place(names, kinds), self.rows.place(model.row_names, model.kinds)
        numbers = _Values.of(model, row, column)
        shape = {
            "the sense of the objective": model.sense,
            "the quadratic terms": {
                (column[i], column[j]): value for (i, j), (value, _) in model.quadratic.items()
            },
            "the quadratic constraints": bool(model.quadratic_rows),
            "the cones": [(cone.rotated, column[cone.columns].tolist()) for cone in model.cones],
        }
        if not self.changes:
            self.numbers, self.shape = numbers, shape
        for what in (what for what in shape if shape[what] != self.shape[what]):
            raise InputError(
                f"it differs from {self.base.source.path.name} in {what}",
                path,
                remedy="That cannot be random.",
            )
        self.changes.append(numbers.changes_from(self.numbers))

    def _disagreement(self, path: Path, difference: str) -> InputError:
        return InputError(
            f"its first stage differs from that of {self.base.source.path.name}: {difference}",
            path,
            remedy="The first stage is decided before the scenario is known, so it must be the same in all files.",
        )

    def merged(self, paths: list[Path]) -> tuple[Core, Mask, list[RandomEntry], np.ndarray]:
        base, added = self.base, range(len(self.base.columns), len(self.columns.kinds))
        core = replace(
            base,
            rows=dict(self.rows.names),
            kinds=list(map(str, self.rows.kinds)),
            columns=self.columns.names,
            upper=base.upper | dict.fromkeys(added, 0.0),
            integers={j for j, kind in enumerate(self.columns.kinds) if kind % 2},  # type: ignore[operator]
        )
        keys = np.unique(np.concatenate([changes.keys for changes in self.changes]))
        values = np.tile(self.numbers.at(keys), (len(paths), 1))
        for own, changes in zip(values, self.changes):
            own[np.searchsorted(keys, changes.keys)] = changes.values
        targets = [
            RandomEntry(_KINDS[key >> 60], (key >> 30) % 2**30 - 1, key % 2**30 - 1) for key in keys.tolist()
        ]
        first = np.isin(np.arange(len(core.columns)), list(self.first.values()))
        used = np.count_nonzero(values, axis=0) > 0
        rows = first_rows(
            core,
            first,
            [t for t, u in zip(targets, used) if u and t.kind == "matrix" and not first[t.column]],
        )
        early = np.array(
            [rows[t.row] if t.row >= 0 else t.column >= 0 and first[t.column] for t in targets], bool
        )
        for k in np.flatnonzero(early):
            for s in np.flatnonzero(~np.isclose(values[:, k], values[0, k], ROUNDING, 0.0))[:1]:
                difference = (
                    f"{spelt(core, targets[k])} is {values[s, k]:.10g} here and {values[0, k]:.10g} there"
                )
                raise self._disagreement(paths[s], difference)
        kept = np.flatnonzero(~early & (used | np.array([t.kind != "matrix" for t in targets], bool)))
        return core, first, [targets[k] for k in kept], values[:, kept]


def read_folder(
    paths: list[Path], patterns: Sequence[str], read: Callable[[Path], Core], overruled: int | None
) -> tuple[Core, Mask, ScenarioTable]:
    descriptions, base = described(paths), read(paths[0])
    if not patterns and not descriptions:
        raise InputError(
            "nothing says which columns of these models are the first stage",
            paths[0].parent,
            remedy="Add --first-stage 'PATTERN', or mpi-sppy's NAME_nonants.json files.",
        )
    probability = probabilities_beside(paths)
    merger = _Merger(base)
    warnings = list[str]()
    names = list[str]()
    listed = list[str]()
    absent = list[bool]()
    for k, path in enumerate(paths):
        model = read_listing(Source(path, read_text(path)), overruled) if k else listing_of(base)
        if descriptions and len(descriptions[k].nodes) > 1:
            raise InputError(
                f"it has later nodes than the root, and {paths[0].name} has none", description_path(path)
            )
        if model.column_names != names or (descriptions and descriptions[k].nodes[ROOT] != listed):
            names, listed = model.column_names, descriptions[k].nodes[ROOT] if descriptions else []
            columns = dict(zip(names, range(len(names))))
            found = (
                np.flatnonzero(marked_columns(columns, patterns, path)).tolist()
                if patterns
                else named_columns(columns, listed, path)
            )
            if k and not patterns and len(found) == len(absent) and absent != [j is None for j in found]:
                raise UnevenFirstStage
            absent = [j is None for j in found]
        merger.add(model, [j for j in found if j is not None], by_position=not patterns)
        warnings += model.warnings * (len(model.warnings) > len(base.warnings) and not warnings)
    core, is_first, targets, values = merger.merged(paths)
    if descriptions:
        probability = np.array([own.probability for own in descriptions])
    warnings += [RENAMED] if merger.rows.renamed or merger.columns.renamed else []
    if any(absent):
        warnings.append(ABSENT.format(sum(absent), listed[absent.index(True)]))
    return (
        core,
        is_first,
        ScenarioTable(targets, values, probability, tuple(map(locate.stem, paths)), warnings),
    )
