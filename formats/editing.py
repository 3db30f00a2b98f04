"""Stages with rows or columns added, for the problems that are derived from a user's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Stage
from dba_cli.formats.terms import L1, Indicator, Prox, Term
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix


def _wider(term: Term | None, n: int, added: int) -> Term | None:
    def padded(values: Floats | float, filler: float) -> Floats:
        return np.append(np.broadcast_to(values, n), np.full(added, filler))

    if isinstance(term, L1):
        return L1(padded(term.weight, 0.0))
    if isinstance(term, Indicator):
        return Indicator(padded(term.lower, -np.inf), padded(term.upper, np.inf))
    if isinstance(term, Prox):
        raise InputError("a stage with your own Prox cannot be extended")
    return None


def without_objective(stage: Stage) -> Stage:
    """Keep only what limits the feasible set, which an indicator does too."""
    cost = Varying.shared(np.zeros(stage.n), stage.count)
    term = stage.term if isinstance(stage.term, Indicator) else None
    return replace(stage, cost=cost, quadratic=None, own_quadratic=None, ridge=None, term=term)


def add_columns(
    stage: Stage,
    entries: sp.sparray,
    cost: Floats | float = 0.0,
    lower: Floats | float = 0.0,
    upper: Floats | float = np.inf,
) -> Stage:
    """New columns on the right, the same in all scenarios."""
    added = entries.shape[1]

    def longer(vector: Varying, value: Floats | float) -> Varying:
        return Varying.join([vector, Varying.shared(np.full(added, value), stage.count)])

    Q = None if stage.quadratic is None else stage.quadratic.copy()
    if Q is not None:
        Q.resize((stage.n + added, stage.n + added))
    parts = [(0, 0, stage.matrix), (0, stage.n, VaryingMatrix.shared(entries, stage.count))]
    return replace(
        stage,
        matrix=VaryingMatrix.assemble((stage.m, stage.n + added), parts),
        cost=longer(stage.cost, cost),
        lower=longer(stage.lower, lower),
        upper=longer(stage.upper, upper),
        quadratic=Q,
        own_quadratic=stage.own_quadratic and replace(stage.own_quadratic, shape=(stage.n + added,) * 2),
        term=_wider(stage.term, stage.n, added),
        ridge=stage.ridge and longer(stage.ridge, 0.0),
    )


def add_rows(stage: Stage, own: VaryingMatrix, coupling: VaryingMatrix | None = None) -> Stage:
    """New rows at the bottom, with zero on the right-hand side."""
    m = stage.m + own.shape[0]
    linked = [(0, 0, stage.coupling), *([(stage.m, 0, coupling)] if coupling else [])]
    return replace(
        stage,
        matrix=VaryingMatrix.assemble((m, stage.n), [(0, 0, stage.matrix), (stage.m, 0, own)]),
        coupling=VaryingMatrix.assemble((m, stage.coupling.shape[1]), linked),
        rhs=Varying.join([stage.rhs, Varying.shared(np.zeros(own.shape[0]), stage.count)]),
    )


def widen_coupling(group: Stage, columns: int) -> Stage:
    """The same blocks beside a first stage that has grown to this many columns."""
    return replace(group, coupling=replace(group.coupling, shape=(group.m, columns)))


def unit_columns(m: int, rows: np.ndarray, value: float = 1.0) -> sp.csr_array:
    """One column for each of these rows, with a single entry there."""
    return sp.csr_array((np.full(len(rows), value), (rows, np.arange(len(rows)))), (m, len(rows)))


class Inequalities(NamedTuple):
    """A stage as a modeller would write it: low ≤ B x + W x̄ ≤ high, without the slacks that have no cost."""

    kept: Ints
    matrix: VaryingMatrix
    low: Varying
    high: Varying


def as_inequalities(stage: Stage) -> Inequalities:
    W, (quadratic, ridge) = stage.matrix, stage.diagonals()
    free = stage.cost.magnitude() + quadratic + ridge.magnitude() == 0
    is_slack = np.isin(W.columns, stage.slacks[free[stage.slacks]])
    kept = np.delete(np.arange(stage.n), W.columns[is_slack])
    zero = Varying.shared(np.zeros(1), stage.count)
    entry, column = np.full(stage.m, len(W.rows)), np.full(stage.m, stage.n)
    entry[W.rows[is_slack]], column[W.rows[is_slack]] = np.flatnonzero(is_slack), W.columns[is_slack]
    sign = Varying.join([W.data, zero]).take(entry)
    ends = [
        Varying.elementwise(
            lambda b, a, x: b - a * x, stage.rhs, sign, Varying.join([bound, zero]).take(column)
        )
        for bound in (stage.lower, stage.upper)
    ]
    low, high = (Varying.elementwise(pick, *ends) for pick in (np.minimum, np.maximum))
    return Inequalities(kept, W.entries(np.flatnonzero(~is_slack)).on_columns(kept), low, high)


def with_slacks(stage: Stage, x: Floats, x0: Floats | None = None) -> Floats:
    """One x, or a row for each scenario, with the slacks that `as_inequalities` leaves out set to fit their rows."""
    rows, W = np.atleast_2d(x).copy(), stage.matrix
    entries = np.flatnonzero(~np.isin(W.columns, as_inequalities(stage).kept))
    at = W.columns[entries]
    rows[:, at] = 0.0
    left = stage.rhs.dense() - W.apply(rows) - (0.0 if x0 is None else stage.coupling.apply(x0[None]))
    slacks = left[:, W.rows[entries]] / W.data.take(entries).dense()
    rows[:, at] = np.clip(slacks, stage.lower.take(at).dense(), stage.upper.take(at).dense())
    return rows.reshape(x.shape)
