"""mpi-sppy's folder of a multistage tree: a model for each scenario, which shares each node's columns with others."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.joined import Part, joined
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.modelled.directory import probabilities_beside
from dba_cli.formats.modelled.nonants import ROOT, described, named_columns, read_description
from dba_cli.formats.modelled.split import probabilities_in
from dba_cli.formats.smps import locate


def is_tree(paths: list[Path]) -> bool:
    return bool(paths and (own := read_description(paths[0])) and len(own.nodes) > 1)


def _refuse_fixed_columns(parts: list[Part], paths: list[Path], first: list[str]) -> None:
    """A writer leaves out a column that is unused, or fixed. One that has a cost elsewhere was not unused."""
    paid = {name for part in parts for j, name in part.shared.items() if part.model.program.c[j]}
    for part, path in zip(parts, paths):
        if missing := paid.intersection(first).difference(part.shared.values()):
            raise InputError(
                f"it lacks the first-stage column {min(missing)!r}, which has a cost in other scenarios",
                path,
                remedy="If it is fixed here, fix it by its bounds, so that the file shows its value.",
            )


def read_tree(
    folder: Path, paths: list[Path], read: Callable[[Path], FlatModel], normalize: bool | None
) -> FlatModel:
    """A later node's columns are named NODE:NAME, and a scenario's own rows and columns SCENARIO:NAME."""
    descriptions, names, parts = described(paths), dict[str, list[str]](), []
    probabilities_beside(paths)  # refuses a table that competes with the descriptions
    probability, warnings = probabilities_in(
        folder, np.array([own.probability for own in descriptions]), normalize
    )
    for path, own, weight in zip(paths, descriptions, probability.tolist()):
        model, shared = read(path), dict[int, str]()
        columns = dict(zip(model.column_names, range(model.program.n)))
        for node, listed in own.nodes.items():
            places = named_columns(columns, listed, path)
            spelt = [name if j is None else model.column_names[j] for name, j in zip(listed, places)]
            common = names.setdefault(node, [name if node == ROOT else f"{node}:{name}" for name in spelt])
            if len(common) != len(listed):
                raise InputError(
                    f"its node {node} has {len(listed)} columns, and {len(common)} in an earlier scenario",
                    path,
                )
            shared |= {j: name for j, name in zip(places, common) if j is not None}
        parts.append(Part(model, weight, shared, f"{locate.stem(path)}:"))
    _refuse_fixed_columns(parts, paths, names[ROOT])
    model = joined(parts, folder.resolve().name, "multistage tree", set(names[ROOT]), "mpi-sppy's root node")
    return replace(model, warnings=(*model.warnings, *warnings))
