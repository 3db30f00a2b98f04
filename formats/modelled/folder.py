"""A folder with a whole model for each scenario. What the files share becomes one core, and the rest is random."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.archive import blaming
from dba_cli.formats.errors import InputError
from dba_cli.formats.modelled.entries import nearest, spelt
from dba_cli.formats.modelled.split import ScenarioTable, first_columns, first_rows
from dba_cli.formats.smps import locate
from dba_cli.formats.smps.core import OBJECTIVE, Core
from dba_cli.formats.smps.distribution import RandomEntry
from dba_cli.formats.smps.targets import core_value
from dba_cli.formats.solution import read_json
from dba_cli.formats.varying import Mask

ROUNDING = 1e-9  # relative; by this much the files' first stages may differ
RENAMED = "the files name their rows or columns differently, so those of the second stage get the first file's names"


def model_files(folder: Path) -> list[Path]:
    """In natural order. There are none in a folder that holds an SMPS instance."""
    if not os.path.isdir(folder) or not os.access(folder, os.R_OK):
        return []
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith(".")]
    if any(locate.role(path) in ("time", "stoch", "index") for path in files):
        return []
    by_stem = {
        locate.stem(path): path for path in files if locate.role(path) == "core"
    }  # .mps comes after .lp

    def natural(name: str) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]

    return [by_stem[name] for name in sorted(by_stem, key=natural)]


def _nonants(path: Path) -> tuple[float, list[str]] | None:
    """mpi-sppy's probability and first-stage columns for a model file."""
    beside = path.with_name(f"{locate.stem(path)}_nonants.json")
    if not os.path.isfile(beside):
        return None
    data = read_json(beside)
    with blaming(beside, "the scenario's description"):
        nodes, probability = (
            data["treeData"].get("nodes", data["treeData"]),
            float(data["scenarioData"]["scenProb"]),
        )
        if others := [name for name, node in nodes.items() if name != "ROOT" and isinstance(node, dict)]:
            raise InputError(f"the node {others[0]!r} makes it multistage", remedy="Give a tree as SMPS.")
        if not 0 <= probability < np.inf:
            raise ValueError(f"the probability is {probability}")
        return probability, [str(name) for name in nodes["ROOT"]["nonAnts"]]


def _named_columns(core: Core, names: list[str]) -> list[int]:
    """A writer may have changed a name's brackets and commas."""

    def plain(name: str) -> str:
        return re.sub(r"\W", "_", name)

    alike = defaultdict(list)
    for name, j in core.columns.items() if not core.columns.keys() >= set(names) else ():
        alike[plain(name)].append(j)
    for name in names:
        if name not in core.columns and len(alike[plain(name)]) != 1:
            raise InputError(
                f"it lacks the first-stage column {name!r}",
                core.source.path,
                remedy=nearest(name, core.columns),
            )
    return [core.columns[name] if name in core.columns else alike[plain(name)][0] for name in names]


class _Slots:
    """The core's rows or columns. Any matching gives a right model; one by name gives the least that is random."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self.kinds: list[Hashable] = []
        self.known: dict[tuple[str, Hashable], int] = {}
        self.renamed = False

    def place(self, names: list[str], kinds: list[Hashable]) -> list[int]:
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


class _Merger:
    def __init__(self) -> None:
        self.rows, self.columns = _Slots(), _Slots()
        self.changes: list[dict[tuple[str, int, int], float]] = []

    def add(self, core: Core, first: list[int], by_position: bool) -> None:
        names, early = list(core.columns), np.zeros(len(core.columns), bool)
        early[first] = True
        if not self.changes:
            self.base, self.first, self.first_names = core, first, [names[j] for j in first]
        wanted = self.first_names
        if len(first) != len(wanted) or (not by_position and {names[j] for j in first} != set(wanted)):
            odd = sorted({names[j] for j in first} ^ set(wanted)) or wanted
            raise self._disagreement(core.source.path, f"only one has the first-stage column {odd[0]!r}")
        for j, name in zip(first, wanted) if by_position else ():
            names[j] = name
        for j in first:
            if (j in core.integers) != (self.base.columns[names[j]] in self.base.integers):
                raise self._disagreement(core.source.path, f"only one has {names[j]!r} as an integer")
        column = self.columns.place(
            names, [(name if e else "", j in core.integers) for j, (name, e) in enumerate(zip(names, early))]
        )
        row = self.rows.place(core.row_names, list(core.kinds))
        numbers = self._numbers(core, row, column)
        squares = {(column[i], column[j]): value for (i, j), (value, _) in core.quadratic.items()}
        shape = (
            core.sense,
            squares,
            [(cone.rotated, [column[j] for j in cone.columns]) for cone in core.cones],
        )
        if core is self.base:
            self.numbers, self.shape = numbers, shape
        for what, own, other in zip(
            ("the sense of the objective", "the quadratic terms", "the cones"), shape, self.shape
        ):
            if own != other:
                raise InputError(
                    f"it differs from {self.base.source.path.name} in {what}",
                    core.source.path,
                    remedy="That cannot be random.",
                )
        changed = {key: value for key, value in numbers.items() if self.numbers.get(key) != value}
        self.changes.append(changed | dict.fromkeys(self.numbers.keys() - numbers.keys(), 0.0))

    @staticmethod
    def _numbers(core: Core, row: list[int], column: list[int]) -> dict[tuple[str, int, int], float]:
        """What is not listed is zero. So a column that a file lacks is fixed at zero, and such a row is 0 = 0."""
        numbers = {("constant", -1, -1): -core.constant}
        for (i, j), (value, _) in core.entries.items():
            if i >= OBJECTIVE:
                numbers[("matrix", row[i], column[j]) if i >= 0 else ("cost", -1, column[j])] = value
        for kind in ("rhs", "range"):
            numbers |= {
                (kind, slot, -1): core_value(core, RandomEntry(kind, i)) for i, slot in enumerate(row)
            }
        for kind in ("lower", "upper"):
            numbers |= {
                (kind, -1, slot): core_value(core, RandomEntry(kind, column=j))
                for j, slot in enumerate(column)
            }
        return numbers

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
            integers={j for j, kind in enumerate(self.columns.kinds) if kind[1]},  # type: ignore[index]
        )
        place = {key: k for k, key in enumerate(sorted({key for changes in self.changes for key in changes}))}
        values = np.tile([self.numbers.get(key, 0.0) for key in place], (len(paths), 1))
        for own, changes in zip(values, self.changes):
            own[[place[key] for key in changes]] = list(changes.values())
        targets, first = (
            [RandomEntry(*key) for key in place],
            np.isin(np.arange(len(core.columns)), self.first),
        )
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
    paths: list[Path], patterns: Sequence[str], read: Callable[[Path], Core]
) -> tuple[Core, Mask, ScenarioTable]:
    described, merger, warnings = [_nonants(path) for path in paths], _Merger(), list[str]()
    if any(described) and not all(described):
        lacking = paths[described.index(None)]
        raise InputError(
            f"{locate.stem(lacking)}_nonants.json is missing beside it",
            lacking,
            remedy="The others have one.",
        )
    if not patterns and not any(described):
        raise InputError(
            "nothing says which columns of these models are the first stage",
            paths[0].parent,
            remedy="Add --first-stage 'PATTERN', or mpi-sppy's NAME_nonants.json files.",
        )
    for path, own in zip(paths, described):
        core = read(path)
        first = (
            _named_columns(core, own[1])
            if own and not patterns
            else np.flatnonzero(first_columns(core, patterns)).tolist()
        )
        merger.add(core, first, by_position=not patterns)
        warnings += core.warnings * (len(core.warnings) > len(merger.base.warnings) and not warnings)
    core, is_first, targets, values = merger.merged(paths)
    probability = np.array([own[0] for own in described if own]) if any(described) else None
    warnings += [RENAMED] * (merger.rows.renamed or merger.columns.renamed)
    return (
        core,
        is_first,
        ScenarioTable(targets, values, probability, tuple(map(locate.stem, paths)), warnings),
    )
