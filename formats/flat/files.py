"""A flat model from one file, with the user's marks and changes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import read_bytes, read_text
from dba_cli.formats.flat import cbf, sdpa
from dba_cli.formats.flat.builder import checked_objective, from_listing
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.modelled.changes import parsed_changes
from dba_cli.formats.modelled.entries import Names
from dba_cli.formats.modelled.split import marked_columns
from dba_cli.formats.smps import locate, read_listing
from dba_cli.formats.smps.lines import Source

HEAD = 1 << 20  # bytes by which a file's format is known
_READERS: dict[str, Callable[[Source, str], FlatModel]] = {".dat-s": sdpa.read_sdpa, ".cbf": cbf.read_cbf}


def conic_reader(path: Path, text: str) -> Callable[[Source, str], FlatModel] | None:
    """By the file's ending, or else by its first lines."""
    by_content = (
        cbf.read_cbf if cbf.looks_like_cbf(text) else sdpa.read_sdpa if sdpa.looks_like_sdpa(text) else None
    )
    return _READERS.get(locate.uncompressed(path).suffix.lower(), by_content)


def is_conic(path: Path) -> bool:
    """Say whether a file is in SDPA or CBF format."""
    head = (
        ""
        if locate.role(path)
        else read_bytes(path, HEAD).decode("latin-1").replace("\r", "").removeprefix("ï»¿")
    )
    return conic_reader(path, head) is not None


def read_flat(source: Source, sense: int | None = None) -> FlatModel:
    """`sense` overrules the file: 1 minimises, and −1 maximises."""
    name = locate.uncompressed(source.path).stem
    if not (reader := conic_reader(source.path, source.text)):
        return from_listing(read_listing(source, sense), name)
    model = reader(source, name)
    if not model.program.n:
        raise InputError("the model has no variable", source.path)
    if sense in (None, model.sense):
        return model
    return checked_objective(
        replace(model, sense=-model.sense, program=replace(model.program, c=-model.program.c))
    )


def read_flat_file(path: Path, sense: int | None = None) -> FlatModel:
    return read_flat(Source(path, read_text(path)), sense)


def with_marks(model: FlatModel, patterns: Sequence[str], path: Path | None = None) -> FlatModel:
    if not patterns:
        return model
    columns = dict(zip(model.column_names, range(model.program.n)))
    return replace(model, marked=marked_columns(columns, patterns, path), marked_by="--first-stage")


def with_changes(model: FlatModel, settings: Sequence[str]) -> FlatModel:
    """The model after --set."""
    if not settings:
        return model
    program, A = model.program, model.program.A
    low, high = program.row_lower.copy(), program.row_upper.copy()
    vectors = {"cost": program.c.copy(), "lower": program.lower.copy(), "upper": program.upper.copy()}
    kinds = np.where(low == high, "E", np.where(low == -np.inf, "L", np.where(high == np.inf, "G", "range")))
    rows, columns = (dict(zip(names, range(len(names)))) for names in (model.row_names, model.column_names))
    changes = parsed_changes(settings, Names(rows, columns, lambda i, j: bool(A[i, j])), kinds.tolist())
    for (kind, row, column), value in changes.items():
        if row >= 0 and model.cone_duals is not None and model.cone_duals[[row]].nnz:
            raise InputError(f"--set cannot change {model.row_names[row]!r}, which is quadratic or in a cone")
        if kind == "matrix":
            A = A if A.format == "lil" else sp.lil_array(A)
            A[row, column] = value
        elif kind != "rhs":
            vectors[kind][column] = value * (model.sense if kind == "cost" else 1)
        elif kinds[row] == "range":
            raise InputError(f"--set cannot change {model.row_names[row]!r}, which has two right-hand sides")
        else:
            low[row], high[row] = (
                -np.inf if kinds[row] == "L" else value,
                np.inf if kinds[row] == "G" else value,
            )
    c, lower, upper = vectors.values()
    return replace(
        model,
        program=replace(
            program, A=sp.csr_array(A), row_lower=low, row_upper=high, c=c, lower=lower, upper=upper
        ),
    )
