"""Antares-Xpansion's folder: a master problem, subproblems, and a structure file that lists their common columns."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import COMPRESSED, parse_number, read_text
from dba_cli.formats.flat.joined import Part, joined
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.smps import locate
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.solution import read_json

_DEFAULTS = {
    "STRUCTURE_FILE": "structure.txt",
    "MASTER_NAME": "master",
    "INPUTROOT": ".",
    "SLAVE_WEIGHT": "CONSTANT",
    "SLAVE_WEIGHT_VALUE": 1,
}
# These options ask for another model than the files hold.
_OTHER_MODELS = {
    "DO_OUTER_LOOP": "an outer loop that meets an adequacy criterion",
    "MICRO_ITERATIONS": "constraints that are added from other files",
}


def is_antares(folder: Path) -> bool:
    return os.path.isfile(folder / "structure.txt") or (
        any(os.path.isfile(folder / name) for name in ("options.json", "options_default.json"))
        and os.path.isfile(folder / "master.mps")
    )


def _options(folder: Path) -> tuple[Path, dict[str, Any]]:
    """options.json, or else the other options files, which must agree."""
    chosen = folder / "options.json"
    paths = [chosen] if os.path.isfile(chosen) else sorted(folder.glob("options*.json"))
    if not paths:
        raise InputError(
            "the folder has no options file, so nothing gives the weights of the subproblems",
            folder,
            remedy='Add an options.json. {"SLAVE_WEIGHT": "UNIFORM"} averages them, and {} adds them up.',
        )
    found = []
    for path in paths:
        if not isinstance(data := read_json(path), dict):
            raise InputError("this is no JSON object of options", path)
        for key, meaning in _OTHER_MODELS.items():
            if data.get(key):
                source = Source(path, read_text(path))
                line = 1 + source.text.count("\n", 0, max(source.text.find(f'"{key}"'), 0))
                raise source.error(
                    line, f"{key} asks for {meaning}, which is not supported", "Set it to false."
                )
        found.append({key: data.get(key, default) for key, default in _DEFAULTS.items()})
        if found[-1] != found[0]:
            raise InputError(
                f"it gives other weights or files than {paths[0].name}",
                path,
                remedy="Copy the one that you mean to options.json.",
            )
    return paths[0], found[0]


def _root(folder: Path, options: dict[str, Any]) -> Path:
    """Find the problems' folder. INPUTROOT is often a path on the machine that wrote the options."""
    root = folder / str(options["INPUTROOT"])
    return root if os.path.isfile(root / str(options["STRUCTURE_FILE"])) else folder


def _problem_file(root: Path, name: str) -> Path | None:
    spellings = (root / f"{name}{end}{packed}" for end in ("", ".mps", ".lp") for packed in ("", *COMPRESSED))
    return next(filter(os.path.isfile, spellings), None)


def files_of(folder: Path) -> list[Path]:
    """List what `read_antares` reads."""
    options = _options(folder)[1]
    root = _root(folder, options)
    structure = root / str(options["STRUCTURE_FILE"])
    names = {line.split()[0] for line in read_text(structure).split("\n") if line.strip()}
    problems = filter(None, (_problem_file(root, name) for name in names))
    return [*folder.glob("options*.json"), structure, root / str(options["SLAVE_WEIGHT"]), *problems]


def _lines(path: Path, width: int, form: str) -> tuple[Source, list[tuple[int, list[str]]]]:
    source = Source(path, read_text(path))
    lines = [(number, line.split()) for number, line in enumerate(source.lines(), 1) if line.strip()]
    for number, words in lines:
        if len(words) != width:
            raise source.error(number, f"expected {form}")
    return source, lines


def _weight(text: Any) -> float:
    if (value := parse_number(str(text))) < 0:
        raise ValueError(f"the weight {text} is negative")
    return value


def _weights(folder: Path, path: Path, options: dict[str, Any], names: list[str]) -> list[float]:
    if (rule := str(options["SLAVE_WEIGHT"])) == "UNIFORM":
        return [1 / len(names)] * len(names)
    if rule == "CONSTANT":
        try:
            return [1 / _weight(options["SLAVE_WEIGHT_VALUE"])] * len(names)
        except (ValueError, ZeroDivisionError):
            raise InputError("SLAVE_WEIGHT_VALUE must be a positive number", path) from None
    (source, lines), given = _lines(folder / rule, 2, "a subproblem and its weight"), dict[str, float]()
    for number, (name, text) in lines:
        try:
            if given.setdefault(locate.stem(Path(name)), _weight(text)) != _weight(text):
                raise ValueError(f"{name} has another weight above")
        except ValueError as error:
            raise source.error(number, str(error)) from None
    for name in [*names, "WEIGHT_SUM"]:
        if name not in given or (name == "WEIGHT_SUM" and not given[name]):
            raise InputError(f"it has no weight for {name}", source.path)
    return [given[name] / given["WEIGHT_SUM"] for name in names]


def read_antares(folder: Path, read: Callable[[Path], FlatModel]) -> FlatModel:
    """A subproblem's rows and columns are named SUBPROBLEM:NAME."""
    path, options = _options(folder)
    root = _root(folder, options)
    source, lines = _lines(root / str(options["STRUCTURE_FILE"]), 3, "a problem, a column and its number")
    master = locate.stem(Path(str(options["MASTER_NAME"])))
    models = dict[str, FlatModel]()
    shared = dict[str, dict[int, str]]()
    for number, (file, column, index) in lines:
        if (name := locate.stem(Path(file))) not in models:
            if not (found := _problem_file(root, file)):
                raise source.error(number, f"the folder has no file for the problem {file!r}")
            models[name], shared[name] = read(found), {}
        names = models[name].column_names
        at = int(index) if index.isdecimal() and int(index) < len(names) else None
        if (at is None or names[at] != column) and column in names:
            at = names.index(column)
        if at is None or at in shared[name]:
            raise source.error(number, f"{file} has no column {column!r}, or it is listed twice")
        shared[name][at] = column
    if master not in models or len(models) < 2:
        raise InputError(f"it must list the master problem {master!r} and a subproblem", source.path)
    others, own = [name for name in models if name != master], models[master].column_names
    first = {shared[master].get(j, name) for j, name in enumerate(own)}
    for number, (_, column, _) in lines:
        if column not in first:
            raise source.error(number, f"the master problem does not list the column {column!r}")
    weights = _weights(root, path, options, others)
    parts = [Part(models[name], weight, shared[name], f"{name}:") for name, weight in zip(others, weights)]
    return joined(
        [Part(models[master], 1.0, shared[master], ""), *parts],
        folder.resolve().name,
        "Antares-Xpansion",
        first,
        source.path.name,
    )
