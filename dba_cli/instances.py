"""From what the user typed to a problem: files by their content, then names in the catalogue."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

from dba_cli import catalogue
from dba_cli.formats import smps
from dba_cli.formats.arrays import add_quadratic
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.flat.program import FlatModel, needs_probabilities
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.probabilities import with_checked_weights
from dba_cli.formats.problem import WHOLE, Problem, Shard
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.smps import locate
from dba_cli.formats.sources import ScenarioSource
from dba_cli.read_options import ReadOptions
from dba_cli.readers import Instance, read_instance

Streams = Literal["never", "if needed", "if large"]  # when scenarios are made in pieces


def exists(name: str) -> bool:
    return os.path.exists(name) or locate.is_stem(Path(name))


def input_files(names: Sequence[str], options: ReadOptions) -> list[Path]:
    """List the files that reading this instance may open."""
    from dba_cli.formats import ufllib
    from dba_cli.formats.flat import antares
    from dba_cli.formats.modelled import directory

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
    return with_settings(source, options.set) if options.set else source


def with_settings(source: Instance, settings: Sequence[str]) -> Instance:
    """Apply changes in the form of --set."""
    from dba_cli.formats.flat.files import with_changes
    from dba_cli.formats.modelled.changes import changed_model, changed_problem

    if isinstance(source, FlatModel):
        return with_changes(source, settings)
    if isinstance(source, smps.StochasticModel):
        return changed_model(source, settings)
    return changed_problem(source, settings)


def _open(names: Sequence[str], options: ReadOptions) -> Instance:
    if not names or not all(names):
        raise InputError("no instance is named")
    if len(names) > 1 or exists(names[0]) or options.first_stage or options.scenarios is not None:
        return read_instance([Path(name) for name in names], options)
    from dba_cli import generators

    return generators.from_name(names[0], options.seed) or read_instance(catalogue.locate(names[0]), options)


def keeps_integers(source: smps.StochasticModel, options: ReadOptions) -> bool:
    return bool(source.core.integers) if options.integer is None else options.integer


def _blocks_of(model: FlatModel, options: ReadOptions, shard: Shard, earlier: Problem | None) -> Problem:
    from dba_cli.formats.flat.blocks import find_blocks

    if asked := [name for name in ("sample", "cvar", "quad") if name in options.changed()]:
        raise needs_probabilities(f"--{asked[0]}", model)
    return find_blocks(model, options.integer, shard.size, flat_origin(earlier) if earlier else None).share(
        shard
    )


def make_problem(
    source: Instance, options: ReadOptions, shard: Shard = WHOLE, earlier: Problem | None = None
) -> Problem:
    """A flat model takes the split of an `earlier` problem with the same pattern."""
    data = source.facilities if isinstance(source, Problem) else None
    if options.relaxation and data is None:
        raise InputError("--relaxation is for facility location instances")
    if isinstance(source, FlatModel):
        return _blocks_of(source, options, shard, earlier)
    if isinstance(source, smps.StochasticModel):
        problem = source.problem(*options.drawing, shard)
    elif options.sample is not None or options.reader != "own" or options.sense or options.inherit:
        raise InputError("--sample, --sense, --inherit and --reader are for SMPS instances")
    elif data and (relaxation := "lp" if options.integer else options.relaxation) not in (
        None,
        data.relaxation,
    ):
        from dba_cli.formats.ufllib import with_relaxation

        problem = with_relaxation(source, str(relaxation)).share(shard)
    else:
        problem = with_checked_weights(source, options.normalize).share(shard)
    problem = with_integrality(problem, options.integer or False if options.relaxation else options.integer)
    problem = add_quadratic(problem, options.quad, options.quad_style)
    if options.quad and (tree := tree_of(problem)):  # The paths would lack that term.
        problem = replace(problem, origin=replace(tree, paths=None))
    if options.cvar is not None:
        from dba_cli.formats.cvar import mean_cvar

        if shard.size > 1 and problem.periods > 2:
            raise InputError(
                "--cvar on a tree needs all scenarios in one process", remedy="Run without mpiexec."
            )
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
