"""A flat model from linear rows, to which cones and convex quadratic constraints are added."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.arrays import SIX_DIGITS, nonconvex_column, root_of
from dba_cli.formats.cone_kinds import ROTATED, SOC
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.program import FlatModel, Program, RowCones
from dba_cli.formats.smps.core import Products
from dba_cli.formats.smps.listing import Listing
from dba_cli.formats.terms import rotation
from dba_cli.formats.varying import Floats, Ints

CONVEX_ROWS = "Only convex ≤ rows, concave ≥ rows, and cones such as x² + y² ≤ t² with t ≥ 0 can be solved."
CONVEX = "Q must be positive semidefinite to minimise, and negative semidefinite to maximise."


def sparse(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> sp.csr_array:
    """Repeated entries add up, and zeros are left out."""
    index = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    matrix = sp.csr_array(
        (np.asarray(values, float), (np.asarray(rows, index), np.asarray(columns, index))), shape
    )
    matrix.eliminate_zeros()
    return matrix


def assembled(parts: Sequence[tuple[Any, ...]], shape: tuple[int, int]) -> sp.csr_array:
    """From parts that each hold some values, their rows and their columns."""
    values, rows, columns = map(np.hstack, zip(([], [], []), *parts))
    return sparse(values, rows, columns, shape)


def plain_model(
    name: str, kind: str, A: Any, low: Floats, high: Floats, c: Floats, columns: list[str], rows: list[str]
) -> FlatModel:
    """A model with linear rows and free, continuous columns."""
    free = np.full(len(c), np.inf)
    return FlatModel(
        name, Program(sp.csr_array(A), low, high, c, -free, free, free < 0), columns, rows, kind=kind
    )


class NotConvex(Exception):
    """A quadratic row does not describe a convex set."""


class ModelBuilder:
    """Cones go on added rows, after the model's own."""

    def __init__(self, model: FlatModel) -> None:
        program = model.program
        self.model, self.added = model, 0
        self.row_lower, self.row_upper = program.row_lower.copy(), program.row_upper.copy()
        self._entries: list[tuple[Floats, Ints, Ints]] = []
        self._squared: list[int] = []  # the first added row of each cone that was written in squares
        self._cones: list[tuple[Floats, Any, Any, Any]] = []  # right-hand sides, kinds, orders and exponents
        self._duals: list[tuple[Any, Any, Any]] = []  # factors, named rows, and added ones

    def add_cones(
        self, kinds: Any, orders: Any, rows: Any, b: Floats, columns: Ints | None = None, alphas: Any = 0.0
    ) -> int:
        """Require rows · x[columns] − b to lie in these cones, one after the other. Returns their first added row."""
        entries, start = sp.coo_array(rows), self.added
        self._entries.append(
            (entries.data, start + entries.row, entries.col if columns is None else columns[entries.col])
        )
        self._cones.append((b, kinds, orders, alphas + np.zeros(np.shape(kinds))))
        self.added += len(b)
        return start

    def stands_for(self, rows: Any, added: Any, factors: Any) -> None:
        """Added rows take the place of named ones, and give them these multiples of their duals."""
        self.row_lower[rows], self.row_upper[rows] = -np.inf, np.inf
        self._duals.append((factors, rows, added))

    def put_in_cones(self, rows: Ints, kinds: Ints, orders: Ints, factors: Floats) -> None:
        """These named rows, less their lower bounds, lie in these cones."""
        start = self.add_cones(kinds, orders, self.model.program.A[rows], self.row_lower[rows])
        self.stands_for(rows, start + np.arange(len(rows)), factors)

    def add_quadratic(self, row: int, values: Floats, first: Ints, second: Ints) -> None:
        """Add ½⟨x, Qx⟩ to a row, for the symmetric Q with these entries."""
        program, low, high = self.model.program, self.row_lower[row], self.row_upper[row]
        span = slice(*program.A.indptr[row : row + 2])
        columns = np.unique(np.concatenate([first, program.A.indices[span]]))
        side, size = 1.0 if low == -np.inf else -1.0, len(columns)
        Q = sparse(
            side * values, np.searchsorted(columns, first), np.searchsorted(columns, second), (size, size)
        )
        if not Q.nnz or (low == -np.inf and high == np.inf):
            return
        if np.isfinite(low) and np.isfinite(high):
            raise NotConvex
        a, b = np.zeros(size), side * (high if side > 0 else low)  # the row is now ½⟨x, Qx⟩ + ⟨a, x⟩ ≤ b
        a[np.searchsorted(columns, program.A.indices[span])] = side * program.A.data[span]
        if nonconvex_column(Q) is None:
            unit, F = (
                np.sqrt(max(abs(b), 1.0)),
                root_of(Q),
            )  # the unit keeps the first two entries of one size
            rows = sp.vstack([sp.csr_array(np.array([-a / unit, 0 * a])), F])
            constants = np.append([-b / unit, -unit], np.zeros(F.shape[0]))
            self.stands_for(
                row, self.add_cones(ROTATED, len(constants), rows, constants, columns), -side / unit
            )
        elif a.any() or b > 0:
            raise NotConvex
        else:
            self._add_written_cone(row, side, Q, b, columns)

    def _add_written_cone(self, row: int, side: float, Q: sp.csr_array, b: float, columns: Ints) -> None:
        """The forms ‖x‖² ≤ t² and ‖x‖² ≤ uv, for columns t, u and v that are not negative."""
        diagonal = Q.diagonal()
        heads = np.flatnonzero((diagonal < 0) | ((diagonal == 0) & (np.diff(Q.indptr) > 0)))
        others = np.setdiff1d(np.arange(len(columns)), heads)
        head, rest = Q[heads][:, heads].toarray(), sp.csr_array(Q[others][:, others])
        square, product = head.shape == (1, 1), head.shape == (2, 2) and not head.diagonal().any()
        signed = (self.model.program.lower[columns[heads]] >= 0).all()
        if not ((square or product) and head[0, -1] < 0 and signed) or Q[heads][:, others].nnz:
            raise NotConvex
        if nonconvex_column(rest) is not None:
            raise NotConvex
        rows = sp.block_diag([np.sqrt(-head[0, -1]) * np.eye(len(heads)), root_of(rest), np.zeros((1, 0))])
        constants = np.append(np.zeros(rows.shape[0] - 1), -np.sqrt(-2 * b))
        kind, own = SOC if square else ROTATED, columns[np.append(heads, others)]
        keep = slice(None if b else -1)
        start = self.add_cones(kind, len(constants[keep]), sp.csr_array(rows)[keep], constants[keep], own)
        self.stands_for(row, start, -side)
        self._squared.append(start)

    def build(self) -> FlatModel:
        if not self.added:
            return self.model
        program, (b, kinds, orders, alphas) = self.model.program, map(np.hstack, zip(*self._cones))
        turn = rotation(RowCones.in_a_run(0, kinds, orders).start[kinds == ROTATED], self.added)
        added = turn @ assembled(self._entries, (self.added, program.n))
        added.eliminate_zeros()
        added.sort_indices()
        squared = np.isin(np.arange(self.added), self._squared)
        # The dual of a row in squares comes from the head of the plain cone, and any other from the cone as given.
        back = sp.diags_array(1.0 * ~squared) @ turn + sp.diags_array(1.0 * squared)
        duals = assembled(self._duals, (program.m, self.added)) @ back
        heads = np.append(np.zeros(program.m, bool), squared) if self._squared else None
        duals = sp.csr_array(sp.hstack([sp.csr_array((program.m, program.m)), duals]))
        program = replace(
            program,
            A=sp.csr_array(sp.vstack([program.A, added])),
            row_lower=np.append(self.row_lower, turn @ b),
            row_upper=np.append(self.row_upper, turn @ b),
            cones=RowCones.in_a_run(program.m, np.where(kinds == ROTATED, SOC, kinds), orders, alphas),
        )
        return replace(self.model, program=program, cone_duals=duals, squared=heads)


def _arrays(products: Products) -> tuple[Floats, Ints, Ints]:
    first, second = np.array(list(products), np.int64).reshape(-1, 2).T
    return np.array([value for value, _ in products.values()], float), first, second


def from_listing(listing: Listing, name: str) -> FlatModel:
    (m, n), source = (len(listing.row_names), len(listing.column_names)), listing.source
    if not n:
        raise InputError("the model has no column", source.path)
    Q = listing.sense * sparse(*_arrays(listing.quadratic), (n, n)) if listing.quadratic else None
    if Q is not None and (column := nonconvex_column(Q, SIX_DIGITS)) is not None:
        line = min(line for place, (_, line) in listing.quadratic.items() if column in place)
        raise source.error(
            line, f"the objective is not convex: Q fails at column {listing.column_names[column]!r}", CONVEX
        )
    program = Program(
        sparse(listing.values, listing.rows, listing.columns, (m, n)),
        *listing.row_bounds(),
        listing.sense * listing.cost,
        listing.lower,
        listing.upper,
        listing.integer,
        Q if Q is not None and Q.nnz else None,
    )
    names = listing.column_names, listing.row_names
    builder = ModelBuilder(
        FlatModel(name, program, *names, listing.sense, listing.constant, tuple(listing.warnings))
    )
    for row, products in listing.quadratic_rows.items():
        try:
            builder.add_quadratic(row, *_arrays(products))
        except NotConvex:
            raise source.error(
                min(line for _, line in products.values()),
                f"the quadratic constraint {listing.row_names[row]!r} is not convex",
                CONVEX_ROWS,
            ) from None
    if cones := listing.cones:
        members = np.concatenate([cone.columns for cone in cones])
        kinds, orders = zip(*((ROTATED if cone.rotated else SOC, len(cone.columns)) for cone in cones))
        builder.add_cones(kinds, orders, sp.eye_array(len(members)), np.zeros(len(members)), members)
    return builder.build()


def checked_objective(model: FlatModel) -> FlatModel:
    """For models that do not come from a file with lines."""
    if (Q := model.program.Q) is not None and (column := nonconvex_column(Q, SIX_DIGITS)) is not None:
        raise InputError(
            f"the objective is not convex: Q fails at column {model.column_names[column]!r}", remedy=CONVEX
        )
    return model
