"""From the scenario tree to blocks: each subtree under the root is one block."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage
from dba_cli.formats.scenario_tree import Shape, TreeLines
from dba_cli.formats.smps.distribution import Distribution
from dba_cli.formats.smps.equality import VECTORS, EqualityForm, convert
from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix


@dataclass(frozen=True)
class Subtrees:
    """Subtrees of one shape. Nodes are listed period by period; the top node's parent is -1."""

    periods: Ints
    parents: Ints
    probability: Floats  # of each subtree
    path: Ints | None = None  # subtree × node: a scenario through the node. None: subtree i is scenario i.
    conditional: Floats | None = None  # subtree × node: its probability given the subtree

    @staticmethod
    def leaves(period: int, probability: Floats) -> "Subtrees":
        return Subtrees(np.array([period]), np.array([-1]), probability)


def find_subtrees(distribution: Distribution, periods: int, weights_differ: bool) -> list[Subtrees]:
    """Group the subtrees by shape, and also by conditional probabilities unless those may differ."""
    count = distribution.count or 0
    first, probability = np.zeros((periods, count), np.int64), np.ones((periods, count))
    for factor, outcome in zip(distribution.discrete, distribution.outcomes(range(count))):
        for period, nodes in enumerate(factor.nodes.T):
            first[period] = first[period] * len(nodes) + nodes[outcome]
            if nodes.any() or period == periods - 1:
                probability[period] *= np.bincount(nodes, factor.probability)[nodes[outcome]]
    # A node is named by the first scenario through it. Level by level, children follow the order of their parents.
    nodes = np.unique(first[1])
    levels = [(np.arange(len(nodes)), np.ones_like(nodes), np.full(len(nodes), -1), nodes)]
    before, place = 0, np.zeros(count, np.int64)
    for period in range(2, periods):
        place[nodes], tops = np.arange(len(nodes)), levels[-1][0]
        children = np.unique(first[period])
        parent = place[first[period - 1, children]]
        order = np.argsort(parent, kind="stable")
        levels.append(
            (tops[parent[order]], np.full(len(order), period), before + parent[order], children[order])
        )
        before, nodes = before + len(nodes), children[order]
    top, period_of, parent, node = map(np.concatenate, zip(*levels))
    order = np.argsort(top, kind="stable")
    starts = np.searchsorted(top[order], np.arange(len(levels[0][0])))
    parent = np.where(parent < 0, -1, np.argsort(order)[parent] - starts[top])
    own = probability[1, levels[0][3]]
    given = probability[period_of, node] / np.where(own > 0, own, 1.0)[top]
    by_shape: dict[tuple[bytes, bytes], list[Ints]] = defaultdict(list)
    for members in np.split(order, starts[1:]):
        weights = b"" if weights_differ else given[members].round(12).tobytes()
        by_shape[parent[members].tobytes(), weights].append(members)
    return [
        Subtrees(period_of[alike[0]], parent[alike[0]], own[top[alike[:, 0]]], node[alike], given[alike])
        for alike in map(np.array, by_shape.values())
    ]


class _Level:
    """A block's nodes in one period, and that period's rows, columns and entries."""

    def __init__(self, form: EqualityForm, tree: Subtrees, period: int) -> None:
        self.form, self.tree, self.period = form, tree, period
        self.nodes = np.flatnonzero(tree.periods == period)
        self.rows = np.flatnonzero(form.of_row == period)
        self.columns = np.flatnonzero(form.of_column == period)
        self.entries = np.flatnonzero(form.of_row[form.rows] == period)

    def vector(self, name: str, values: Floats) -> Varying:
        """Node after node."""
        form, tree, nodes = self.form, self.tree, self.nodes
        members = dict(zip(VECTORS, (self.entries, self.rows, self.columns, self.columns, self.columns)))[
            name
        ]
        placed = [p for p in form.placements if p.vector == name]
        placed = [p for p, here in zip(placed, np.isin([p.index for p in placed], members)) if here]
        own = values[:, [p.target for p in placed]]
        table = convert(placed, own[:, None] if tree.path is None else own[tree.path[:, nodes]])
        index = (
            np.searchsorted(members, [p.index for p in placed])
            + len(members) * np.arange(len(nodes))[:, None]
        )
        base = np.tile(form.vectors[name][members], len(nodes))
        vector = Varying(base, index.ravel().astype(np.int64), table.reshape(len(table), index.size))
        if name == "cost" and tree.conditional is not None:
            return Varying.from_rows(
                vector.dense() * np.repeat(tree.conditional[:, nodes], len(members), axis=1)
            )
        return vector


class _Places:
    """Where each node's copies of the core's rows or columns go in the block: the named ones first."""

    def __init__(self, levels: list[_Level], members: list[Ints], names: list[str], size: int) -> None:
        self.first, self.stride = np.full(size, -1), np.zeros(size, np.int64)
        start = 0
        for named in (True, False):
            for level, own in zip(levels, members):
                chosen = own[(own < len(names)) == named]
                self.first[chosen], self.stride[chosen] = start + np.arange(len(chosen)), len(chosen)
                start += len(chosen) * len(level.nodes)
        self.order = np.argsort(
            np.concatenate([self.of(level, own).ravel() for level, own in zip(levels, members)])
        )
        self._listed = levels, members, names

    @property
    def names(self) -> tuple[str, ...]:
        """Below the top of a subtree a name recurs, so it takes its node's number."""
        levels, members, names = self._listed
        known = [[names[index] for index in own[own < len(names)].tolist()] for own in members]
        return tuple(
            f"{name}@{k}" if k else name
            for level, own in zip(levels, known)
            for k in level.nodes.tolist()
            for name in own
        )

    def lines(self) -> TreeLines:
        levels, members, _ = self._listed
        nodes = np.concatenate([np.repeat(level.nodes, len(own)) for level, own in zip(levels, members)])
        core = np.concatenate([np.tile(own, len(level.nodes)) for level, own in zip(levels, members)])
        return TreeLines(nodes[self.order], core[self.order])

    def of(self, level: _Level, members: Ints) -> Ints:
        """With a row for each of the level's nodes."""
        return np.asarray(self.first[members] + self.stride[members] * np.arange(len(level.nodes))[:, None])


def shape_of(form: EqualityForm, tree: Subtrees) -> Shape:
    levels = [_Level(form, tree, period) for period in np.unique(tree.periods).tolist()]
    sides = (
        ([lv.rows for lv in levels], form.row_names, form.of_row),
        ([lv.columns for lv in levels], form.column_names, form.of_column),
    )
    rows, columns = (_Places(levels, members, names, len(of)).lines() for members, names, of in sides)
    assert tree.path is not None and tree.conditional is not None
    return Shape(tree.periods, tree.parents, tree.probability, tree.path, tree.conditional, rows, columns)


def paths_to_leaves(periods: int, probability: Floats) -> Subtrees:
    """Take each scenario as a subtree of its own, in which later decisions know the whole future."""
    below = np.ones((len(probability), periods - 1))
    return Subtrees(
        np.arange(1, periods),
        np.arange(periods - 1) - 1,
        probability,
        (np.arange(len(below))[:, None] * below).astype(int),
        below,
    )


def build_stage(form: EqualityForm, tree: Subtrees, values: Floats) -> Stage:
    """The blocks of some subtrees, from the values (scenario × target) of the random data."""
    levels = [_Level(form, tree, period) for period in np.unique(tree.periods).tolist()]
    rows = _Places(levels, [level.rows for level in levels], form.row_names, len(form.of_row))
    columns = _Places(levels, [level.columns for level in levels], form.column_names, len(form.of_column))
    data, rhs, cost, lower, upper = (
        Varying.join([level.vector(name, values) for level in levels]) for name in VECTORS
    )
    row = np.concatenate([rows.of(level, form.rows[level.entries]).ravel() for level in levels])
    column = np.concatenate([_entry_columns(form, level, columns).ravel() for level in levels])
    own, linked = np.flatnonzero(column >= 0), np.flatnonzero(column < 0)
    m, n, n0 = len(rows.order), len(columns.order), int((form.of_column == 0).sum()) if tree.periods[0] else 0

    def in_blocks(listed: Iterable[int]) -> Ints:
        own = np.array(list(listed), dtype=np.int64)
        return np.concatenate(
            [columns.of(lv, own[form.of_column[own] == lv.period]).ravel() for lv in levels]
        )

    cones = []
    for level in levels:
        here = np.array(
            [cone for cone in form.cones if form.of_column[cone[0]] == level.period], np.int64
        ).reshape(-1, 2)
        starts = columns.of(level, here[:, 0]) if len(here) else ()
        cones += [
            Cone("soc", int(start), int(size)) for node in starts for start, size in zip(node, here[:, 1])
        ]
    return Stage(
        VaryingMatrix((m, n), row[own], column[own], data.take(own)),
        VaryingMatrix((m, n0), row[linked], -1 - column[linked], data.take(linked)),
        rhs.take(rows.order),
        cost.take(columns.order),
        lower.take(columns.order),
        upper.take(columns.order),
        tree.probability,
        tuple(cones),
        _quadratic(form, tree, levels, columns.order),
        slacks=in_blocks(form.slack_of.values()),
        integers=in_blocks(sorted(form.core.integers)),
        row_names=rows.names,
        column_names=columns.names,
    )


def _entry_columns(form: EqualityForm, level: _Level, places: _Places) -> Ints:
    """An entry's column lies in its own node or in an ancestor. First-stage columns get negative numbers."""
    tree, core = level.tree, form.columns[level.entries]
    found = np.tile(-1 - np.searchsorted(np.flatnonzero(form.of_column == 0), core), (len(level.nodes), 1))
    ancestors = level.nodes
    for period in range(level.period, tree.periods[0] - 1, -1):
        here, number = form.of_column[core] == period, ancestors - np.searchsorted(tree.periods, period)
        found[:, here] = places.first[core[here]] + places.stride[core[here]] * number[:, None]
        ancestors = tree.parents[ancestors]
    return found


def _quadratic(form: EqualityForm, tree: Subtrees, levels: list[_Level], order: Ints) -> sp.csr_array | None:
    if form.quadratic is None:
        return None
    weights = np.ones(len(tree.periods)) if tree.conditional is None else tree.conditional[0]
    parts = [
        sp.kron(sp.diags_array(weights[lv.nodes]), form.quadratic[lv.columns][:, lv.columns], "csr")
        for lv in levels
    ]
    Q = sp.csr_array(sp.block_diag(parts))[order][:, order]
    return Q if Q.count_nonzero() else None
