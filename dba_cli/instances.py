"""From what the user typed to a problem: files by their content, then names in the catalogue."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from dba_cli import catalogue
from dba_cli.formats import smps, ufllib
from dba_cli.formats.arrays import add_quadratic
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import ZIP_MAGIC, read_bytes, read_text
from dba_cli.formats.flat import antares, trees
from dba_cli.formats.flat import files as flat_files
from dba_cli.formats.flat.blocks import find_blocks
from dba_cli.formats.flat.program import FlatModel, needs_probabilities
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.modelled import directory, folder, table
from dba_cli.formats.modelled.changes import changed_model, changed_problem
from dba_cli.formats.modelled.split import first_columns, two_stages
from dba_cli.formats.probabilities import with_checked_weights
from dba_cli.formats.problem import WHOLE, Problem, Shard
from dba_cli.formats.smps import locate
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.sources import ScenarioSource
from dba_cli.read_options import ReadOptions

Streams = Literal["never", "if needed", "if large"]  # when scenarios are made in pieces
Instance = smps.StochasticModel | FlatModel | Problem
UNEVEN = "a first-stage column is missing from some files; it is taken to be unused there, and not fixed"
SENSES = {"min": 1, "max": -1}


def exists(name: str) -> bool:
    return os.path.exists(name) or locate.is_stem(Path(name))


def input_files(names: Sequence[str], options: ReadOptions) -> list[Path]:
    """List the files that reading this instance may open."""
    paths = [Path(name) for name in names]
    with suppress(InputError):
        paths += catalogue.locate(names[0]) if len(names) == 1 and not exists(names[0]) else []
    paths += [Path(pattern[1:]) for pattern in options.first_stage if pattern.startswith("@")]
    files = [*paths, Path(options.scenarios)] if isinstance(options.scenarios, str) else [*paths]
    for path in paths:
        files += [*locate.files_of(path), *ufllib.solution_files(path)]
        with suppress(InputError):  # The reader will say what is wrong, before anything is written.
            files += antares.files_of(path) if antares.is_antares(path) else directory.files_of(path)
    return files


def open_instance(names: Sequence[str], options: ReadOptions) -> Instance:
    """A model whose scenarios are not yet expanded, one whose blocks are not yet found, or any other problem."""
    source = _open(names, options)
    if not options.set:
        return source
    if isinstance(source, FlatModel):
        return flat_files.with_changes(source, options.set)
    if isinstance(source, smps.StochasticModel):
        return changed_model(source, options.set)
    return changed_problem(source, options.set)


def _flat(path: Path, options: ReadOptions) -> FlatModel:
    """A lone model, or a folder whose models become one."""
    if options.inherit or options.reader != "own":
        raise InputError("--inherit and --reader are for SMPS instances")

    def read(file: Path) -> FlatModel:
        return flat_files.read_flat_file(file, SENSES.get(options.sense or ""))

    if antares.is_antares(path):
        model = antares.read_antares(path, read)
    else:
        model = (
            trees.read_tree(path, directory.model_files(path), read, options.normalize)
            if os.path.isdir(path)
            else read(path)
        )
    return flat_files.with_marks(model, options.first_stage, path)


def _is_flat(path: Path) -> bool:
    if os.path.isdir(path):
        return not locate.is_stem(path) and (
            antares.is_antares(path) or trees.is_tree(directory.model_files(path))
        )
    return os.path.isfile(path) and (locate.is_lone_model(path) or flat_files.is_conic(path))


def _modelled(paths: list[Path], options: ReadOptions) -> smps.StochasticModel:
    """A model with a table, or a folder."""

    def read(path: Path) -> Core:
        return smps.read_core(Source(path, read_text(path)), lambda core: _sense(core, options.sense))

    path, given = paths[0], options.scenarios
    if len(paths) > 1 or options.inherit or options.reader != "own":
        raise InputError("a table or a folder takes one name, and neither --inherit nor --reader")
    if files := directory.model_files(path):
        if given is not None:
            raise InputError(
                "a folder holds its own scenarios", path, remedy="Leave out --scenarios, or name one model."
            )
        core, first, scenarios = folder.read_folder(
            files, options.first_stage, read, SENSES.get(options.sense or "")
        )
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


def _open(names: Sequence[str], options: ReadOptions) -> Instance:
    if not names or not all(names):
        raise InputError("no instance is named")
    paths = [Path(name) for name in names]
    if len(paths) == 1 and options.scenarios is None and _is_flat(paths[0]):
        return _flat(paths[0], options)
    in_folder = directory.model_files(paths[0]) and not locate.is_stem(paths[0])
    if options.first_stage or options.scenarios is not None or in_folder:
        try:
            return _modelled(paths, options)
        except folder.UnevenFirstStage:
            return _flat(paths[0], options).warned(UNEVEN)
    if len(paths) == 1 and not exists(names[0]):
        from dba_cli import generators

        if generated := generators.from_name(names[0], options.seed):
            return generated
        if len(paths := catalogue.locate(names[0])) == 1 and _is_flat(paths[0]):
            return _flat(paths[0], options)
    path = paths[0]
    if len(paths) == 1 and os.path.isfile(path):
        if read_bytes(path, 4) == ZIP_MAGIC:
            from dba_cli.formats.native import read_problem

            return read_problem(path)
        if locate.role(path) is None:
            if ufllib.looks_like_ufl(text := read_text(path)):
                return ufllib.read_ufl(path, text, "lp" if options.integer else options.relaxation or "dnn")
            if not locate.is_stem(path):
                raise InputError(
                    "this is no SMPS, UflLib or native file, and no model",
                    path,
                    1,
                    text.split("\n", 1)[0],
                    "Models end in .mps, .lp, .dat-s or .cbf, and SMPS files in .smps, .cor, .tim or .sto. "
                    "UflLib files start with FILE: or their sizes.",
                )
    if options.reader == "pysmps":
        from dba_cli.formats.smps.through_pysmps import read_with_pysmps

        if options.sense or options.inherit:
            raise InputError(
                "--sense and --inherit need dba's own reader", remedy="Leave out --reader pysmps."
            )
        return read_with_pysmps(paths, options.normalize)
    return smps.read_model(
        paths, options.normalize, lambda core: _sense(core, options.sense), options.inherit
    )


def _sense(core: Core, asked: str | None) -> int | None:
    if asked:
        return SENSES[asked]
    if not catalogue.is_maximised(read_bytes(core.source.path)):
        return None
    core.warnings.append("this public instance is maximised, as published, though its core does not say so")
    return -1


def keeps_integers(source: smps.StochasticModel, options: ReadOptions) -> bool:
    return bool(source.core.integers) if options.integer is None else options.integer


def _blocks_of(model: FlatModel, options: ReadOptions, shard: Shard) -> Problem:
    if asked := [name for name in ("sample", "cvar", "quad") if name in options.changed()]:
        raise needs_probabilities(f"--{asked[0]}", model)
    return find_blocks(model, options.integer, shard.size).share(shard)


def make_problem(source: Instance, options: ReadOptions, shard: Shard = WHOLE) -> Problem:
    data = source.facilities if isinstance(source, Problem) else None
    if options.relaxation and data is None:
        raise InputError("--relaxation is for facility location instances")
    if isinstance(source, FlatModel):
        return _blocks_of(source, options, shard)
    if isinstance(source, smps.StochasticModel):
        problem = source.problem(*options.drawing, shard)
    elif options.sample is not None or options.reader != "own" or options.sense or options.inherit:
        raise InputError("--sample, --sense, --inherit and --reader are for SMPS instances")
    elif data and (relaxation := "lp" if options.integer else options.relaxation) not in (
        None,
        data.relaxation,
    ):
        problem = ufllib.with_relaxation(source, str(relaxation)).share(shard)
    else:
        problem = with_checked_weights(source, options.normalize).share(shard)
    problem = with_integrality(problem, options.integer or False if options.relaxation else options.integer)
    problem = add_quadratic(problem, options.quad, options.quad_style)
    if options.cvar is not None:
        from dba_cli.analysis.risk import mean_cvar

        weight = 0.5 if options.risk_weight is None else options.risk_weight
        problem = mean_cvar(problem, options.cvar, weight)
    return problem


def load(names: Sequence[str], options: ReadOptions, shard: Shard = WHOLE) -> Problem:
    return make_problem(open_instance(names, options), options, shard)


def make_source(model: Instance, options: ReadOptions, shard: Shard, streams: Streams) -> ScenarioSource:
    """The instance with its scenarios in memory or, for a plain LP and as `streams` allows, generated on demand."""
    derived = options.quad or options.cvar is not None or options.relaxation
    if isinstance(model, smps.StochasticModel) and streams != "never" and not derived:
        prefer = streams == "if large"
        if not keeps_integers(model, options) and (
            stream := model.generated(*options.drawing, shard, prefer)
        ):
            return stream
    return ScenarioSource(make_problem(model, options, shard))
