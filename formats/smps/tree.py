"""From the scenario tree to blocks: each subtree under the root is one block."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage
from dba_cli.formats.smps.distribution import Distribution
from dba_cli.formats.smps.equality import VECTORS, EqualityForm
from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix


@dataclass(frozen=True)
class Subtrees:
    """Subtrees of one shape. Nodes are listed parents first; the top node's parent is -1."""

    periods: list[int]
    parents: list[int]
    probability: Floats  # of each subtree
    path: Ints | None = None  # subtree × node: a scenario through the node. None: subtree i is scenario i.
    conditional: Floats | None = None  # subtree × node: its probability given the subtree


def find_subtrees(distribution: Distribution, periods: int, weights_differ: bool) -> list[Subtrees]:
    """Group the subtrees by shape, and also by conditional probabilities unless those may differ."""
    count = distribution.count or 0
    first, probability = np.zeros((periods, count), np.int64), np.ones((periods, count))
    for factor, outcome in zip(distribution.discrete, distribution.outcomes(range(count))):
        for period, nodes in enumerate(factor.nodes.T):
            first[period] = first[period] * len(nodes) + nodes[outcome]
            if nodes.any() or period == periods - 1:
                probability[period] *= np.bincount(nodes, factor.probability)[nodes[outcome]]
    # A node is named by its period and by the first scenario through it.
    children: dict[tuple[int, int], list[int]] = defaultdict(list)
    for period in range(1, periods):
        for node in np.unique(first[period]).tolist():
            children[period - 1, int(first[period - 1, node])].append(node)
    by_shape: dict[tuple[tuple, tuple, tuple], list[tuple[list[int], Floats]]] = defaultdict(list)
    for top in children[0, 0]:
        node_periods, parents, path = [1], [-1], [top]
        for position, node in enumerate(path):  # the list grows as it is walked
            below = children.get((node_periods[position], node), [])
            path += below
            parents += [position] * len(below)
            node_periods += [node_periods[position] + 1] * len(below)
        conditional = probability[node_periods, path] / (probability[1, top] or 1.0)
        weights = () if weights_differ else tuple(conditional.round(12))
        by_shape[tuple(node_periods), tuple(parents), weights].append((path, conditional))
    groups = []
    for (shape_periods, shape_parents, _), members in by_shape.items():
        paths, conditionals = (np.array(part) for part in zip(*members))
        groups.append(
            Subtrees(
                list(shape_periods), list(shape_parents), probability[1, paths[:, 0]], paths, conditionals
            )
        )
    return groups


class _Period:
    """One period's rows, columns and entries, numbered from zero."""

    def __init__(self, form: EqualityForm, period: int) -> None:
        self.rows = np.flatnonzero(form.of_row == period)
        self.columns = np.flatnonzero(form.of_column == period)
        entries = np.flatnonzero(form.of_row[form.rows] == period)
        self.members = dict(zip(VECTORS, (entries, self.rows, self.columns, self.columns, self.columns)))

    def vector(self, form: EqualityForm, name: str, values: Floats) -> Varying:
        members = self.members[name]
        placed = [p for p in form.placements if p.vector == name]
        placed = [p for p, here in zip(placed, np.isin([p.index for p in placed], members)) if here]
        table = np.empty((len(values), len(placed)))
        for k, placement in enumerate(placed):
            table[:, k] = placement.convert(values[:, placement.target])
        index = np.searchsorted(members, [p.index for p in placed]).astype(np.int64)
        return Varying(form.vectors[name][members], index, table)


def build_stage(form: EqualityForm, tree: Subtrees, values: Floats) -> Stage:
    """The blocks of some subtrees, from the values (scenario × target) of the random data."""
    periods = [_Period(form, period) for period in range(len(form.periods.names))]
    nodes = [periods[period] for period in tree.periods]
    row_place, column_place = (
        _places([getattr(node, side) for node in nodes], named, len(of))
        for side, named, of in (
            ("rows", len(form.row_names), form.of_row),
            ("columns", len(form.column_names), form.of_column),
        )
    )
    parts: dict[str, list[Varying]] = {name: [] for name in VECTORS}
    rows, columns = [], []
    for k, node in enumerate(nodes):
        node_values = values if tree.path is None else values[tree.path[:, k]]
        for name in VECTORS:
            parts[name].append(node.vector(form, name, node_values))
        if tree.conditional is not None:
            parts["cost"][-1] = Varying.from_rows(parts["cost"][-1].dense() * tree.conditional[:, [k]])
        # An entry's column lies in this node or in an ancestor. First-stage columns get negative numbers.
        visible = -1 - np.searchsorted(periods[0].columns, np.arange(len(form.of_column)))
        ancestor = k
        while ancestor >= 0:
            visible[nodes[ancestor].columns] = column_place[ancestor][nodes[ancestor].columns]
            ancestor = tree.parents[ancestor]
        rows.append(row_place[k][form.rows[node.members["matrix"]]])
        columns.append(visible[form.columns[node.members["matrix"]]])
    row_order, column_order = (
        np.argsort(np.concatenate([place[getattr(node, side)] for place, node in zip(places, nodes)]))
        for side, places in (("rows", row_place), ("columns", column_place))
    )
    m, n = len(row_order), len(column_order)
    row, column, data = np.concatenate(rows), np.concatenate(columns), Varying.join(parts["matrix"])
    own, linked = np.flatnonzero(column >= 0), np.flatnonzero(column < 0)
    n0 = len(periods[0].columns) if tree.periods[0] else 0
    cost, lower, upper = (Varying.join(parts[name]).take(column_order) for name in ("cost", "lower", "upper"))
    slacks = np.array(list(form.slack_of.values()), dtype=np.int64)
    return Stage(
        VaryingMatrix((m, n), row[own], column[own], data.take(own)),
        VaryingMatrix((m, n0), row[linked], -1 - column[linked], data.take(linked)),
        Varying.join(parts["rhs"]).take(row_order),
        cost,
        lower,
        upper,
        tree.probability,
        tuple(
            Cone("soc", int(place[start]), size)
            for place in column_place
            for start, size in form.cones
            if place[start] >= 0
        ),
        _quadratic(form, tree, nodes, column_order),
        slacks=np.concatenate([place[slacks][place[slacks] >= 0] for place in column_place]),
        row_names=_names(form.row_names, [node.rows for node in nodes]),
        column_names=_names(form.column_names, [node.columns for node in nodes]),
    )


def _places(members: list[Ints], named: int, size: int) -> list[Ints]:
    """For each node, where the core's rows or columns go in the block: named ones first, -1 if elsewhere."""
    places = [np.full(size, -1) for _ in members]
    start = 0
    for is_named in (True, False):
        for place, indices in zip(places, members):
            chosen = indices[(indices < named) == is_named]
            place[chosen] = start + np.arange(len(chosen))
            start += len(chosen)
    return places


def _names(names: list[str], members: list[Ints]) -> tuple[str, ...]:
    """Below the top of a subtree a name recurs, so it takes its node's number."""
    return tuple(
        f"{names[index]}@{k}" if k else names[index]
        for k, indices in enumerate(members)
        for index in indices[indices < len(names)]
    )


def _quadratic(form: EqualityForm, tree: Subtrees, nodes: list[_Period], order: Ints) -> sp.csr_array | None:
    if form.quadratic is None:
        return None
    weights = np.ones(len(nodes)) if tree.conditional is None else tree.conditional[0]
    parts = [weight * form.quadratic[node.columns][:, node.columns] for weight, node in zip(weights, nodes)]
    Q = sp.csr_array(sp.block_diag(parts))[order][:, order]
    return Q if Q.count_nonzero() else None
