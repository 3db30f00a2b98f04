"""Which files of a folder belong to its model. Whatever could change the model is used or refused."""

import os
import re
from collections import defaultdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.errors import InputError, suggestion
from dba_cli.formats.files import read_bytes
from dba_cli.formats.modelled.nonants import description_path
from dba_cli.formats.plan import read_pairs
from dba_cli.formats.probabilities import are_rounded
from dba_cli.formats.smps import locate
from dba_cli.formats.tabular import HEAD, Table, heading_key
from dba_cli.formats.varying import Floats
from dba_cli.formats.workbook import open_tables

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")
_WEIGHTS = re.compile(
    r"(?:.*[\W_])?(?:prob(?:s|as?|abilit\w+)?|weight(?:s|ings?)?|likelihoods?)(?:[\W_].*)?", re.I
)
_UNREAD_MODEL = re.compile(r".*\.(?:(?:lp|mps)\.(?:xz|zip|zst|7z)|qps|cbf|dat-s)", re.IGNORECASE)
_REMEDY = "Write a model file's name and its probability in each line."


def _files(folder: Path) -> list[Path]:
    """List the files, without hidden ones and the locks that spreadsheets leave."""
    return [path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] not in ".~"]


def _one_of(paths: list[Path]) -> Path:
    """Choose among the models that have one stem. mpi-sppy writes both formats, and reads the LP file."""
    if len(paths) > 1 and os.path.isfile(description_path(paths[0])):
        paths = [path for path in paths if locate.uncompressed(path).suffix.lower() == ".lp"] or paths
    if other := next((path for path in paths[1:] if read_bytes(path) != read_bytes(paths[0])), None):
        raise InputError(
            f"{paths[0].name} and {other.name} are two models for one scenario", other, remedy="Keep one."
        )
    return paths[0]


def model_files(folder: Path) -> list[Path]:
    """List the scenarios' models in natural order. There are none in a folder that holds an SMPS instance."""
    if not os.path.isdir(folder) or not os.access(folder, os.R_OK):
        return []
    files, by_stem = _files(folder), defaultdict[str, list[Path]](list)
    if any(locate.role(path) in ("time", "stoch", "index") for path in files):
        return []
    for path in files:
        if locate.role(path) == "core":
            by_stem[locate.stem(path)].append(path)
    for path in files if by_stem else ():
        if _UNREAD_MODEL.fullmatch(path.name):
            raise InputError(
                "a folder's models must be MPS or LP files", path, remedy="Convert it, or move it away."
            )
        if path.name.endswith("_nonants.json") and path.name.removesuffix("_nonants.json") not in by_stem:
            raise InputError(
                "the model of this scenario is missing", path, remedy="Restore it, or remove this file."
            )

    def natural(name: str) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]

    return [_one_of(by_stem[name]) for name in sorted(by_stem, key=natural)]


def _gives_probabilities(table: Table, names: set[str]) -> bool:
    """Recognise a table by its heading, or by a line for each model with numbers that total 1."""
    lines = list(islice(table.lines(), HEAD))
    if not any(locate.stem(Path(cell)) in names for _, cells in lines for cell in cells[:3]):
        return False
    if any(_WEIGHTS.fullmatch(heading_key(cell)) for cell in lines[0].cells):
        return True
    try:
        pairs = read_pairs(table)
    except InputError:
        return False
    return len(pairs) > 0 and are_rounded(np.array(list(pairs.values())))


def probability_files(models: list[Path]) -> list[Path]:
    """Find the files beside the models that give probabilities, by their names or by their content."""
    found, names = [], set(map(locate.stem, models))
    for path in _files(models[0].parent):
        suffix = path.suffix.lower()
        if path.name.endswith(("_nonants.json", "_rho.csv")) or suffix not in (
            *_TABLES,
            ".json",
            ".yaml",
            ".yml",
        ):
            continue
        try:
            if _WEIGHTS.fullmatch(path.stem) or (
                suffix in _TABLES and _gives_probabilities(open_tables(path, _REMEDY)[0], names)
            ):
                found.append(path)
        except InputError:  # It is no table.
            continue
    return found


def probabilities_beside(models: list[Path]) -> Floats | None:
    """Read the table of probabilities, if the folder has one."""
    if not (files := probability_files(models)):
        return None
    path, described = files[0], os.path.isfile(description_path(models[0]))
    if len(files) > 1 or described:
        other = "mpi-sppy's files" if described else files[1].name
        raise InputError(f"both {path.name} and {other} give probabilities", path, remedy="Keep one.")
    if path.suffix.lower() not in _TABLES:
        raise InputError("probabilities are read only from a CSV file or a workbook", path, remedy=_REMEDY)
    given, names = read_pairs(open_tables(path, _REMEDY)[0]), [locate.stem(own) for own in models]
    found: dict[str, float] = {}
    for name, value in given.items():
        if value < 0:
            raise InputError("a probability cannot be negative", path, given.lines[name])
        if (own := locate.stem(Path(name))) not in names or own in found:
            cause = f"{name!r} is listed twice, or is no model of this folder"
            raise InputError(
                cause, path, given.lines[name], remedy="" if own in found else suggestion(own, names)
            )
        found[own] = value
    if missing := [name for name in names if name not in found]:
        raise InputError(f"it has no line for {missing[0]}", path, remedy="Give every model a probability.")
    return np.array([found[name] for name in names])


def files_of(folder: Path) -> list[Path]:
    """List what is read from a folder of scenarios."""
    models = model_files(folder)
    return [*models, *map(description_path, models), *probability_files(models)] if models else []
