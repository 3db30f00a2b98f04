"""The table of formats.

A reader is imported only when its format is met, since importing takes longer than a small solve.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dba_cli import catalogue
from dba_cli.formats import smps
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import ZIP_MAGIC, read_bytes, read_text
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.problem import Problem
from dba_cli.formats.smps import locate
from dba_cli.formats.smps.lines import Source
from dba_cli.read_options import ReadOptions

if TYPE_CHECKING:
    from dba_cli.formats.smps.core import Core

Instance = smps.StochasticModel | FlatModel | Problem
UNEVEN = "a first-stage column is missing from some files; it is taken to be unused there, and not fixed"
SENSES = {"min": 1, "max": -1}


class Format(NamedTuple):
    name: str
    recognises: Callable[[list[Path], ReadOptions], bool]
    read: Callable[[list[Path], ReadOptions], Instance]


def _is_flat(paths: list[Path], options: ReadOptions) -> bool:
    if len(paths) > 1 or options.scenarios is not None:
        return False
    if os.path.isdir(path := paths[0]):
        from dba_cli.formats.flat import antares, trees
        from dba_cli.formats.modelled import directory

        return not locate.is_stem(path) and (
            antares.is_antares(path) or trees.is_tree(directory.model_files(path))
        )
    if not os.path.isfile(path) or locate.role(path):
        return os.path.isfile(path) and locate.is_lone_model(path)
    from dba_cli.formats.flat.files import is_conic

    return is_conic(path)


def _read_flat(paths: list[Path], options: ReadOptions) -> FlatModel:
    """Read a lone model, or a folder whose models become one."""
    from dba_cli.formats.flat import antares, files, trees
    from dba_cli.formats.modelled import directory

    if options.inherit or options.reader != "own":
        raise InputError("--inherit and --reader are for SMPS instances")

    def read(file: Path) -> FlatModel:
        return files.read_flat_file(file, SENSES.get(options.sense or ""))

    if antares.is_antares(path := paths[0]):
        model = antares.read_antares(path, read)
    elif os.path.isdir(path):
        model = trees.read_tree(path, directory.model_files(path), read, options.normalize)
    else:
        model = read(path)
    return files.with_marks(model, options.first_stage, path)


def _is_modelled(paths: list[Path], options: ReadOptions) -> bool:
    if options.first_stage or options.scenarios is not None:
        return True
    if not os.path.isdir(paths[0]) or locate.is_stem(paths[0]):
        return False
    from dba_cli.formats.modelled import directory

    return bool(directory.model_files(paths[0]))


def _read_modelled(paths: list[Path], options: ReadOptions) -> Instance:
    """Read a model with a table of scenarios, or a folder with a model for each."""
    from dba_cli.formats.modelled import directory, folder, table
    from dba_cli.formats.modelled.split import first_columns, two_stages

    def read(path: Path) -> "Core":
        return smps.read_core(Source(path, read_text(path)), lambda core: _sense(core, options.sense))

    path, given = paths[0], options.scenarios
    if len(paths) > 1 or options.inherit or options.reader != "own":
        raise InputError("a table or a folder takes one name, and neither --inherit nor --reader")
    if files := directory.model_files(path):
        if given is not None:
            raise InputError(
                "a folder holds its own scenarios", path, remedy="Leave out --scenarios, or name one model."
            )
        try:
            core, first, scenarios = folder.read_folder(
                files, options.first_stage, read, SENSES.get(options.sense or "")
            )
        except folder.UnevenFirstStage:
            return _read_flat(paths, options).warned(UNEVEN)
        return two_stages(
            path.resolve().name, "folder", core, first, scenarios, path.resolve(), options.normalize
        )
    if given is None or not options.first_stage:
        raise InputError(
            "a model needs both --first-stage and --scenarios",
            path,
            remedy=f"For example: dba solve {path.name} --first-stage 'build_*' --scenarios data.csv",
        )
    first = first_columns(core := read(path), options.first_stage)
    origin = Path(given if isinstance(given, str) else "scenarios")
    scenarios = (
        table.read_table(origin, core, first)
        if isinstance(given, str)
        else table.from_arrays(given, core, first)
    )
    return two_stages(locate.stem(path), "model and table", core, first, scenarios, origin, options.normalize)


def _is_one_file(paths: list[Path]) -> bool:
    return len(paths) == 1 and os.path.isfile(paths[0])


def _is_native(paths: list[Path], options: ReadOptions) -> bool:
    return _is_one_file(paths) and read_bytes(paths[0], 4) == ZIP_MAGIC


def _read_native(paths: list[Path], options: ReadOptions) -> Problem:
    from dba_cli.formats.native import read_problem

    return read_problem(paths[0])


def _is_ufl(paths: list[Path], options: ReadOptions) -> bool:
    if not _is_one_file(paths) or locate.role(paths[0]):
        return False
    from dba_cli.formats.ufllib import looks_like_ufl

    return looks_like_ufl(read_text(paths[0]))


def _read_ufl(paths: list[Path], options: ReadOptions) -> Problem:
    from dba_cli.formats.ufllib import read_ufl

    return read_ufl(paths[0], read_text(paths[0]), "lp" if options.integer else options.relaxation or "dnn")


def _is_smps(paths: list[Path], options: ReadOptions) -> bool:
    """A name that leads to no file counts too, since this reader says best what is missing."""
    return not _is_one_file(paths) or bool(locate.role(paths[0])) or locate.is_stem(paths[0])


def _read_smps(paths: list[Path], options: ReadOptions) -> smps.StochasticModel:
    if options.reader != "pysmps":
        return smps.read_model(
            paths, options.normalize, lambda core: _sense(core, options.sense), options.inherit
        )
    from dba_cli.formats.smps.through_pysmps import read_with_pysmps

    if options.sense or options.inherit:
        raise InputError("--sense and --inherit need dba's own reader", remedy="Leave out --reader pysmps.")
    return read_with_pysmps(paths, options.normalize)


def _sense(core: "Core", asked: str | None) -> int | None:
    if asked:
        return SENSES[asked]
    if not catalogue.is_maximised(read_bytes(core.source.path)):
        return None
    core.warnings.append("this public instance is maximised, as published, though its core does not say so")
    return -1


FORMATS = (
    Format("a flat model", _is_flat, _read_flat),
    Format("a model with its scenarios", _is_modelled, _read_modelled),
    Format("a native file", _is_native, _read_native),
    Format("UflLib", _is_ufl, _read_ufl),
    Format("SMPS", _is_smps, _read_smps),
)


def read_instance(paths: list[Path], options: ReadOptions) -> Instance:
    """Read with the first format that recognises these files."""
    for known in FORMATS:
        if known.recognises(paths, options):
            return known.read(paths, options)
    raise InputError(
        "this is no SMPS, UflLib or native file, and no model",
        paths[0],
        1,
        read_text(paths[0]).split("\n", 1)[0],
        "Models end in .mps, .lp, .dat-s or .cbf, and SMPS files in .smps, .cor, .tim or .sto. "
        "UflLib files start with FILE: or their sizes.",
    )
