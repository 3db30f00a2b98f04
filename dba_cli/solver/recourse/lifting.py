"""Stronger cuts where a binary column switches a row of the recourse, as in Σ ship ≤ capacity · build.

An LP's cut prices that row's capacity at one rate. With the row kept and only the others priced, each value of the
binary gives a continuous knapsack, whose columns also obey the bounds that the other rows imply.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, Mask, Varying, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.recourse.lp import RecourseLp
from dba_cli.solver.recourse.pieces import Loaded

NOISE = 1e-9  # of a scaled reduced cost
HUGE = 1e9  # a term past this counts as unbounded, since it would swamp the others in a sum
KEPT_NUMBERS = 1 << 24  # with more terms in all scenarios, their ranges are computed anew for each pass

each = Varying.elementwise


def _times(factor: Floats, value: Floats) -> Floats:
    return np.where(factor == 0, 0.0, factor * value)


def _ranges(W: VaryingMatrix, lower: Varying, upper: Varying) -> tuple[Varying, Varying]:
    """The least and the most that each entry times its column can be."""
    ends = [each(_times, W.data, bound.take(W.columns)) for bound in (lower, upper)]
    return each(np.minimum, *ends), each(np.maximum, *ends)


def implied_bounds(stage: Stage) -> tuple[Varying, Varying]:
    """The bounds of the columns, tightened once by each row that the first stage does not enter."""
    W = stage.matrix.entries(np.flatnonzero(~np.isin(stage.matrix.rows, stage.coupling.rows)))

    def limit(terms: Varying, unknown: float) -> Varying:
        """Each column's value if the others in its row are at these ends."""
        open_ = each(lambda t: 1.0 * (np.abs(t) > HUGE), terms)
        finite = each(lambda t, left_out: np.where(left_out, 0.0, t), terms, open_)
        others = [
            each(np.subtract, own.gathered(W.rows, stage.m).take(W.rows), own) for own in (finite, open_)
        ]
        return each(
            lambda b, w, rest, opens: np.where(opens > 0, unknown, b - rest) / np.where(w == 0, np.nan, w),
            stage.rhs.take(W.rows), W.data, *others,
        )  # fmt: skip

    ends = [limit(*pair) for pair in zip(_ranges(W, stage.lower, stage.upper), (np.inf, -np.inf))]
    lowest = each(np.minimum, *ends).gathered(W.columns, stage.n, np.fmax, -np.inf)
    highest = each(np.maximum, *ends).gathered(W.columns, stage.n, np.fmin, np.inf)
    return each(np.fmax, stage.lower, lowest), each(np.fmin, stage.upper, highest)


def switched_rows(group: Stage, binary: Mask) -> Ints:
    """The entries of B that are alone in their row and binary, for rows that share no column."""
    B, W = group.coupling, group.matrix
    pattern, taken, chosen = W.with_values(np.ones(len(W.rows))), np.zeros(group.n, bool), []
    for k in np.flatnonzero(binary[B.columns] & (np.bincount(B.rows)[B.rows] == 1)).tolist():
        columns = pattern.indices[pattern.indptr[B.rows[k]] : pattern.indptr[B.rows[k] + 1]]
        if len(columns) > 1 and not taken[columns].any():
            taken[columns] = True
            chosen.append(k)
    return np.array(chosen, np.int64)


class Knapsacks(NamedTuple):
    """The knapsacks of some scenarios. A term is an entry of a switched row times its column."""

    pricing: VaryingMatrix  # Wᵀ, for the terms' columns
    cost: Floats
    per_term: Floats  # 1 / entry
    low: Floats
    high: Floats
    rhs: Floats  # of each row, with its binary at 0 and at 1
    weights: sp.csr_array  # the scenarios' probabilities, by cluster


class Lifting:
    """Lifts the cuts of one group of scenarios."""

    def __init__(self, lp: RecourseLp, binary: Mask, clusters: int) -> None:
        group, self.lp, self.clusters = lp.group, lp, clusters
        self.switches, W = switched_rows(group, binary), group.matrix
        self.rows, self.columns = group.coupling.rows[self.switches], group.coupling.columns[self.switches]
        place = np.full(group.m, len(self.rows))
        place[self.rows] = np.arange(len(self.rows))
        order = np.argsort(place[W.rows], kind="stable")
        self.starts = np.searchsorted(place[W.rows][order], np.arange(len(self.rows) + 1))
        self.terms = order[: self.starts[-1]]
        size = W.data.magnitude()[self.terms] * lp.column[W.columns[self.terms]]
        self.least = NOISE * lp.objective / size
        self.kept: dict[int, Knapsacks] = {}

    def _knapsacks(self, loaded: Loaded) -> Knapsacks:
        stage, data = loaded
        W, terms = stage.matrix, stage.matrix.entries(self.terms)
        term = np.full(stage.n, -1)
        term[terms.columns] = np.arange(len(self.terms))
        own = W.entries(np.flatnonzero(term[W.columns] >= 0))
        rhs, entry = stage.rhs.take(self.rows).dense(), terms.data.dense()
        sides = np.stack([rhs, rhs - stage.coupling.data.take(self.switches).dense()], axis=-1)
        cluster = np.repeat(data.cluster, np.diff(data.edges))
        low, high = (np.array(end.dense(), order="C") for end in _ranges(terms, *implied_bounds(stage)))
        return Knapsacks(
            VaryingMatrix((len(self.terms), stage.m), term[own.columns], own.rows, own.data),
            stage.cost.take(terms.columns).dense(),
            1 / np.where(entry == 0, np.inf, entry),
            low,
            high,
            sides.reshape(stage.count, -1),
            sp.csr_array(
                (stage.probability, (cluster, np.arange(stage.count))), (self.clusters, stage.count)
            ),
        )

    def __call__(self, start: int, loaded: Loaded, plan: Floats, y: Floats) -> Floats:
        """Find what a piece with the scaled multipliers `y` adds to each cluster's value, and then to its slopes."""
        own, lp = self.kept.get(start) or self._knapsacks(loaded), self.lp
        if lp.group.count * len(self.terms) <= KEPT_NUMBERS:
            self.kept[start] = own
        prices = np.subtract(own.cost, own.pricing.apply(y * (lp.row * lp.objective)), order="C")
        prices *= own.per_term
        at, out = plan[self.columns], np.zeros(own.rhs.shape)
        wanted, scratch = 1.0 * (at[:, None] != [0, 1]).ravel(), np.zeros((2, len(self.terms)))
        Call(
            "knapsacks.solve",
            (self.starts, prices, self.least, own.low, own.high, own.rhs, wanted, scratch, out),
        ).take()
        gains, lift = own.weights @ out, np.zeros((self.clusters, 1 + len(plan)))
        off, on = gains[:, ::2], gains[:, 1::2]
        lift[:, 0] = off @ (1 - at) + on @ at
        np.add.at(lift.T, 1 + self.columns, (on - off).T)
        return lift
