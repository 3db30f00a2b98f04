"""Shadow prices of the second stage's rows: what one more unit of a right-hand side changes in its own scenario."""

import numpy as np

from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.varying import Floats

NOISE = 1e-4  # of the largest price; less than this is no price, on a row that has room


def shadow_prices(problem: Problem, point: Point) -> list[Floats]:
    """For each group, scenario × named row, in the user's sense. NaN where a scenario has no weight."""
    prices = []
    for k, (group, part) in enumerate(zip(problem.groups, point[1:])):
        chance, risk, tree = group.probability[:, None], problem.risk, tree_of(problem)
        excess = -part.y[:, -2:-1]  # With CVaR, the price of this row adds to the weight of a bad scenario.
        if tree:
            shape = tree.shapes[k]
            node = np.pad(shape.rows.node, (0, group.m - len(shape.rows.node)))
            chance = chance * shape.conditional[:, node]
            excess = part.y[:, len(shape.rows.node) + node] if risk and risk.weight else excess
        weight = (1 - risk.weight) * chance + excess if risk and risk.weight else chance
        own = problem.sense * part.y / np.where(weight > 1e-6 * chance, weight, np.nan)
        entries = np.flatnonzero(np.isin(group.matrix.columns, group.slacks))
        rows, slacks = group.matrix.rows[entries], group.matrix.columns[entries]
        room = (part.x[:, slacks] > group.lower.take(slacks).dense()) & (
            part.x[:, slacks] < group.upper.take(slacks).dense()
        )
        small = np.abs(own[:, rows]) <= NOISE * np.abs(np.nan_to_num(own)).max(initial=0.0)
        own[:, rows] = np.where(room & small, 0.0, own[:, rows])
        prices.append(own[:, : len(group.row_names)] + 0.0)
    return prices


def scenario_prices(problem: Problem, point: Point) -> dict[str, Floats]:
    """Find each row's price in each scenario. In a tree, that is its price in the node that the scenario passes."""
    prices = shadow_prices(problem, point)
    if tree := tree_of(problem):
        return {name: tree.by_leaf(own) for name, own in tree.table(True, prices).items()}
    return by_name([group.row_names for group in problem.groups], prices)


def by_name(names: list[tuple[str, ...]], prices: list[Floats]) -> dict[str, Floats]:
    """Each row's price in all scenarios, with NaN in those that lack the row."""
    place = {name: k for k, name in enumerate(dict.fromkeys(name for own in names for name in own))}
    table, start = np.full((len(place), sum(map(len, prices))), np.nan), 0
    for own, part in zip(names, prices):
        table[[place[name] for name in own], start : (start := start + len(part))] = part.T
    return dict(zip(place, table))


def means(prices: dict[str, Floats], probability: Floats) -> dict[str, float]:
    table = np.array(list(prices.values())).reshape(len(prices), len(probability))
    weights = ~np.isnan(table) @ probability
    return dict(
        zip(prices, (np.nan_to_num(table) @ probability / np.where(weights > 0, weights, np.nan)).tolist())
    )
