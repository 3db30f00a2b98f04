"""The extensive form: all scenarios in one matrix, as general solvers take it."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.cone_kinds import KINDS
from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.program import Program, RowCones
from dba_cli.formats.problem import Problem
from dba_cli.formats.stacking import stack
from dba_cli.formats.terms import L1, Cone, Indicator, Prox, rotation
from dba_cli.formats.varying import Floats, Ints


@dataclass(frozen=True)
class Extensive:
    """min ⟨c, x⟩ + ½⟨x, Qx⟩ with row_lower ≤ A x ≤ row_upper, bounds and cones.

    An ℓ1 term has become extra columns. It and an indicator are the rows from `term_rows` on.
    """

    A: sp.csr_array
    row_lower: Floats
    row_upper: Floats
    c: Floats
    Q: sp.csr_array
    lower: Floats
    upper: Floats
    cones: tuple[Cone, ...]
    term_rows: int
    integers: Ints
    row_cones: RowCones = field(default_factory=RowCones)  # as a flat model has them

    @property
    def has_cones(self) -> bool:
        return bool(self.cones or len(self.row_cones.kind))

    @staticmethod
    def of(flat: Program) -> "Extensive":
        Q = sp.csr_array((flat.n, flat.n)) if flat.Q is None else flat.Q
        rows = flat.A, flat.row_lower, flat.row_upper
        return Extensive(
            *rows, flat.c, Q, flat.lower, flat.upper, (), flat.m, np.flatnonzero(flat.integer), flat.cones
        )


def extensive_form(problem: Problem, inequalities: bool = False) -> Extensive:
    """With `inequalities`, slacks without a cost go back into their rows, as a modeller would write them."""
    if any(isinstance(stage.term, Prox) for stage in problem.stages):
        raise InputError("a θ that is given by its own prox cannot be handed to a general solver")
    whole = stack(problem.stages[:1]), stack(problem.groups)
    first, second = whole
    A = sp.block_array(
        [
            [first.matrix.common, sp.csr_array((first.m, second.n))],
            [second.coupling.common, second.matrix.common],
        ]
    )
    b, c, lower, upper = (
        np.concatenate([getattr(s, name).base for s in whole]) for name in ("rhs", "cost", "lower", "upper")
    )
    Q = sp.csr_array(sp.diags_array(np.concatenate([s.diagonals()[1].base for s in whole])))
    Q = Q + sp.block_diag(
        [sp.csr_array((s.n, s.n)) if s.quadratic is None else s.quadratic for s in whole], "csr"
    )
    cones = [*first.cones, *(replace(cone, start=cone.start + first.n) for cone in second.cones)]
    weight, low, high = _term_vectors(problem)
    A, row_lower, row_upper = sp.csc_array(A), b.copy(), b.copy()
    integers = np.concatenate([first.integers, first.n + second.integers])
    if inequalities:
        plain = [as_inequalities(stage) for stage in whole]
        row_lower, row_upper = (
            np.concatenate([getattr(p, end).dense()[0] for p in plain]) for end in ("low", "high")
        )
        kept = np.append(plain[0].kept, first.n + plain[1].kept)
        A, Q, integers = A[:, kept], Q[kept][:, kept], np.searchsorted(kept, integers)
        c, lower, upper, weight, low, high = (vector[kept] for vector in (c, lower, upper, weight, low, high))
        cones = [replace(cone, start=int(np.searchsorted(kept, cone.start))) for cone in cones]
    boxed, absolute = np.flatnonzero(np.isfinite(low) | np.isfinite(high)), np.flatnonzero(weight)
    n, extra = len(c), len(absolute)
    pick, added = _selection(absolute, n + extra), _selection(n + np.arange(extra), n + extra)
    A.resize((len(b), n + extra))
    Q.resize((n + extra, n + extra))
    return Extensive(
        sp.csr_array(sp.vstack([A, _selection(boxed, n + extra), added - pick, added + pick])),
        np.concatenate([row_lower, low[boxed], np.zeros(2 * extra)]),
        np.concatenate([row_upper, high[boxed], np.full(2 * extra, np.inf)]),
        np.append(c, weight[absolute]),
        sp.csr_array(Q),
        np.append(lower, np.full(extra, -np.inf)),
        np.append(upper, np.full(extra, np.inf)),
        tuple(cones),
        len(b),
        integers,
    )


def _selection(columns: Ints, n: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), n))


def _term_vectors(problem: Problem) -> list[Floats]:
    """Each column's ℓ1 weight, and the ends of its indicator's box."""
    parts = []
    for stage in problem.stages:
        box = stage.term if isinstance(stage.term, Indicator) else Indicator(-np.inf, np.inf)
        weight = stage.probability[:, None] * (stage.term.weight if isinstance(stage.term, L1) else 0.0)
        parts.append(
            [np.broadcast_to(part, (stage.count, stage.n)).ravel() for part in (weight, box.lower, box.upper)]
        )
    return [np.concatenate(vectors) for vectors in zip(*parts)]


class ConicForm:
    """A x + s = b with s in a product of cones: zero, nonnegative, second-order, PSD, exponential, then power."""

    def __init__(self, form: Extensive) -> None:
        self.form, n = form, len(form.c)
        # Each conic row is ± one row of [A; I], so its multiplier can be traced back.
        both = sp.csr_array(sp.vstack([form.A, sp.eye_array(n)]))
        low, high = np.append(form.row_lower, form.lower), np.append(form.row_upper, form.upper)
        in_cone = form.row_cones.of_rows(len(low)) >= 0
        equal = np.flatnonzero((low == high) & ~in_cone)
        below, above = (np.flatnonzero(np.isfinite(end) & (low != high)) for end in (high, low))
        cones = [replace(cone, start=form.A.shape[0] + cone.start) for cone in form.cones]
        cones += form.row_cones.on_columns(slice(None), form.row_cones.start)
        self.cones = sorted(cones, key=lambda cone: KINDS.index(cone.kind))
        # SCS and Clarabel list an exponential cone's entries in the opposite order.
        members = [
            np.arange(cone.start, cone.stop)[:: -1 if cone.kind == "exp" else 1] for cone in self.cones
        ]
        self.source = np.concatenate([equal, below, above, *members])
        self.sign = np.where(np.arange(len(self.source)) < len(equal) + len(below), 1.0, -1.0)
        starts = len(self.source) - np.cumsum([len(own) for own in members[::-1]], dtype=np.int64)[::-1]
        self.turn = rotation(starts[[cone.kind == "rsoc" for cone in self.cones]], len(self.source))
        self.A = sp.csc_array(self.turn @ sp.diags_array(self.sign) @ both[self.source])
        self.b = np.concatenate(
            [
                high[equal],
                high[below],
                -low[above],
                *(np.where(in_cone[own], -low[own], 0.0) for own in members),
            ]
        )
        self.zero, self.nonnegative = len(equal), len(below) + len(above)

    def scs_arguments(self, Q: sp.csr_array, c: Floats) -> tuple[dict[str, object], dict[str, object]]:
        data = {"A": sp.csc_matrix(self.A), "b": self.b, "c": c, "P": sp.csc_matrix(sp.triu(Q))}
        cones = {
            "q": [cone.order for cone in self.cones if cone.kind in ("soc", "rsoc")],
            "s": [cone.order for cone in self.cones if cone.kind == "psd"],
            "ep": sum(cone.kind == "exp" for cone in self.cones),
            "p": [cone.alpha for cone in self.cones if cone.kind == "pow"],
        }
        return data, {"z": self.zero, "l": self.nonnegative, **cones}

    def multipliers(self, dual: Floats) -> tuple[Floats, Floats, Floats]:
        """The DBA form's y, z and v."""
        form, m = self.form, self.form.A.shape[0]
        traced = np.bincount(self.source, -self.sign * (self.turn @ dual), m + len(form.c)).astype(float)
        return traced[: form.term_rows], traced[m:], form.A[form.term_rows :].T @ traced[form.term_rows : m]
