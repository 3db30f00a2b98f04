"""From what the user typed to a problem: files by their content, then names in the catalogue."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from dba_cli.catalogue import DATASETS
from dba_cli.formats import smps, ufllib
from dba_cli.formats.arrays import add_quadratic
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import ZIP_MAGIC, read_bytes, read_text
from dba_cli.formats.problem import WHOLE, Problem, Shard
from dba_cli.formats.smps import locate
from dba_cli.formats.smps.core import Core
from dba_cli.read_options import ReadOptions


def exists(name: str) -> bool:
    return os.path.exists(name) or locate.is_stem(Path(name))


def open_instance(names: Sequence[str], options: ReadOptions) -> smps.Model | Problem:
    """An SMPS model, whose scenarios are not yet expanded, or any other problem."""
    if not names or not all(names):
        raise InputError("no instance is named")
    paths = [Path(name) for name in names]
    if len(paths) == 1 and not exists(names[0]):
        from dba_cli import catalogue, generators

        if generated := generators.from_name(names[0], options.seed):
            return generated
        paths = catalogue.locate(names[0])
    path = paths[0]
    if len(paths) == 1 and os.path.isfile(path):
        if read_bytes(path, 4) == ZIP_MAGIC:
            from dba_cli.formats.native import read_problem

            return read_problem(path)
        if locate.role(path) is None:
            if ufllib.looks_like_ufl(text := read_text(path)):
                return ufllib.read_ufl(path, text, options.relaxation or "dnn")
            if not locate.is_stem(path):
                raise InputError(
                    "this is no SMPS, UflLib or native file",
                    path,
                    1,
                    text.split("\n", 1)[0],
                    "SMPS files end in .smps, .cor, .tim or .sto. UflLib files start with FILE: or their sizes.",
                )
    if options.reader == "pysmps":
        from dba_cli.formats.smps.through_pysmps import read_with_pysmps

        if options.sense:
            raise InputError("--sense needs dba's own reader", remedy="Leave out --reader pysmps.")
        return read_with_pysmps(paths, options.normalize)
    return smps.read_model(paths, options.normalize, lambda core: _sense(core, options.sense))


def _sense(core: Core, asked: str | None) -> int:
    if asked:
        return 1 if asked == "min" else -1
    digest = hashlib.sha256(read_bytes(core.source.path)).hexdigest()
    if digest not in (DATASETS / "maximised.txt").read_text(encoding="utf-8").split():
        return core.sense
    core.warnings.append("this public instance is maximised, as published, though its core does not say so")
    return -1


def make_problem(source: smps.Model | Problem, options: ReadOptions, shard: Shard = WHOLE) -> Problem:
    data = None if isinstance(source, smps.Model) else source.facilities
    if options.relaxation and data is None:
        raise InputError("--relaxation is for facility location instances")
    if isinstance(source, smps.Model):
        problem = source.problem(options.sample, options.seed, options.sampling == "latin-hypercube", shard)
    elif options.sample is not None or options.reader != "own" or options.sense:
        raise InputError("--sample, --sense and --reader are for SMPS instances")
    elif data and options.relaxation not in (None, data.relaxation):
        problem = ufllib.with_relaxation(source, str(options.relaxation)).share(shard)
    else:
        problem = source.share(shard)
    problem = add_quadratic(problem, options.quad, options.quad_style)
    if options.cvar is not None:
        from dba_cli.analysis.risk import mean_cvar

        problem = mean_cvar(
            problem, options.cvar, 0.5 if options.risk_weight is None else options.risk_weight
        )
    return problem


def load(names: Sequence[str], options: ReadOptions, shard: Shard = WHOLE) -> Problem:
    return make_problem(open_instance(names, options), options, shard)
