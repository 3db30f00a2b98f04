"""One flat model from several that share some columns, as a master problem and its subproblems do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.builder import sparse
from dba_cli.formats.flat.program import FlatModel, Program, RowCones


class Part(NamedTuple):
    model: FlatModel
    weight: float  # of its objective
    shared: dict[int, str]  # the common name of each column that other parts have too
    prefix: str  # for the names of its rows and its other columns


def joined(parts: Sequence[Part], name: str, kind: str, first: set[str], marked_by: str) -> FlatModel:
    """A shared column has the bounds of all its copies, and the sum of their costs. `first` names the first stage."""
    places: dict[str, int] = {}
    owners = []
    for model, _, shared, prefix in parts:
        if model.sense != parts[0].model.sense:
            raise InputError(f"{model.name} and {parts[0].model.name} differ in the sense of the objective")
        names = (shared.get(j) or prefix + own for j, own in enumerate(model.column_names))
        owners.append([places.setdefault(own, len(places)) for own in names])
    programs = [part.model.program for part in parts]
    n = len(places)
    owner = np.concatenate(owners).astype(np.int64)
    join = sparse(np.ones(len(owner)), np.arange(len(owner)), owner, (len(owner), n))
    lower = np.full(n, -np.inf)
    upper = np.full(n, np.inf)

    def stacked(field: str) -> np.ndarray:
        return np.concatenate([getattr(program, field) for program in programs])

    np.maximum.at(lower, owner, stacked("lower"))
    np.minimum.at(upper, owner, stacked("upper"))
    # The rows with names come first, and then those of the cones.
    named = np.concatenate([np.arange(p.model.program.m) < len(p.model.row_names) for p in parts])
    order = np.argsort(~named, kind="stable")
    A = sp.csr_array(sp.block_diag([program.A for program in programs], "csr") @ join)[order]
    A.eliminate_zeros()
    A.sort_indices()
    weights = np.repeat([part.weight for part in parts], [program.n for program in programs])
    Q = duals = None
    if any(program.Q is not None for program in programs):
        Qs = [
            sp.csr_array((p.n, p.n)) if p.Q is None else part.weight * p.Q for p, part in zip(programs, parts)
        ]
        Q = sp.csr_array(join.T @ sp.block_diag(Qs) @ join)
    if not named.all():
        none = [sp.csr_array((len(part.model.row_names), part.model.program.m)) for part in parts]
        each = [
            empty if part.model.cone_duals is None else part.model.cone_duals
            for part, empty in zip(parts, none)
        ]
        duals = sp.csr_array(sp.block_diag(each, "csr")[:, order])
    squared = np.concatenate(
        [np.zeros(p.model.program.m, bool) if p.model.squared is None else p.model.squared for p in parts]
    )[order]
    kinds, _, orders, alphas = map(np.concatenate, zip(*(program.cones for program in programs)))
    program = Program(
        A, stacked("row_lower")[order], stacked("row_upper")[order], weights * stacked("c") @ join, lower, upper,
        stacked("integer") @ join > 0, Q, RowCones.in_a_run(int(named.sum()), kinds, orders, alphas),
    )  # fmt: skip
    return FlatModel(
        name,
        program,
        list(places),
        [part.prefix + own for part in parts for own in part.model.row_names],
        parts[0].model.sense,
        sum(part.weight * part.model.constant for part in parts),
        max((part.model.warnings for part in parts), key=len),
        kind,
        np.array([own in first for own in places], bool),
        marked_by,
        duals,
        squared if squared.any() else None,
    )
