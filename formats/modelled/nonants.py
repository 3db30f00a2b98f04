"""mpi-sppy's NAME_nonants.json: a scenario's probability, and the columns that it shares with others at each node."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from dba_cli.formats.archive import blaming
from dba_cli.formats.errors import InputError
from dba_cli.formats.modelled.entries import nearest
from dba_cli.formats.smps import locate
from dba_cli.formats.solution import read_json
from dba_cli.formats.strays import family

ROOT = "ROOT"


class Description(NamedTuple):
    probability: float
    nodes: dict[str, list[str]]


def description_path(model: Path) -> Path:
    return model.with_name(f"{locate.stem(model)}_nonants.json")


def read_description(model: Path) -> Description | None:
    if not os.path.isfile(path := description_path(model)):
        return None
    data = read_json(path)
    with blaming(path, "the scenario's description"):
        tree = data["treeData"].get("nodes", data["treeData"])
        probability = float(data["scenarioData"]["scenProb"])
        if not 0 <= probability < math.inf:
            raise ValueError(f"the probability is {probability}")
        nodes = [ROOT, *(name for name, node in tree.items() if name != ROOT and isinstance(node, dict))]
        return Description(probability, {node: list(map(str, tree[node]["nonAnts"])) for node in nodes})


def described(models: list[Path]) -> list[Description]:
    """The description of each model, or none at all."""
    found = list(map(read_description, models))
    if any(found) and not all(found):
        lacking = models[found.index(None)]
        raise InputError(
            f"{description_path(lacking).name} is missing beside it", lacking, remedy="The others have one."
        )
    return [own for own in found if own]


def named_columns(columns: Mapping[str, int], names: list[str], path: Path) -> list[int | None]:
    """A writer may have changed a name's brackets and commas. It leaves out a column that is fixed or unused."""

    def plain(name: str) -> str:
        return re.sub(r"\W", "_", name, flags=re.ASCII)

    alike = defaultdict(list)
    for name, j in columns.items() if not columns.keys() >= set(names) else ():
        alike[plain(name)].append(j)
    found = [[columns[name]] if name in columns else alike[plain(name)] for name in names]
    for name, own in zip(names, found):
        if len(own) > 1 or not any(found):
            raise InputError(f"it lacks the first-stage column {name!r}", path, remedy=nearest(name, columns))
    places = [own[0] if own else None for own in found]
    if (
        None in places
    ):  # An absent column is fixed or unused, unless the file may have it under another spelling.
        taken = set(places)
        others = [name for name, j in columns.items() if j not in taken]
        for name in (name for name, j in zip(names, places) if j is None):
            alike_names = [other for other in others if family(other) == family(name) and other[-1] in ")]"]
            if close := get_close_matches(name, others, 1, 0.75) or alike_names:
                raise InputError(
                    f"it lacks the first-stage column {name!r}, but has {close[0]!r}, which is not listed as one",
                    path,
                    remedy=f"Correct {description_path(path).name}, or remove the name there if it is unused.",
                )
    return places
