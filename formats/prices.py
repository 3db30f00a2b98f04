"""Shadow prices of the second stage's rows: what one more unit of a right-hand side changes in its own scenario."""

import numpy as np

from dba_cli.formats.problem import Point, Problem
from dba_cli.formats.varying import Floats

NOISE = 1e-4  # of the largest price; less than this is no price, on a row that has room


def shadow_prices(problem: Problem, point: Point) -> list[Floats]:
    """For each group, scenario × named row, in the user's sense. NaN where a scenario has no weight."""
    prices = []
    for group, part in zip(problem.groups, point[1:]):
        weight = group.probability
        if problem.risk and problem.risk.weight:  # the row of the excess adds to the weight of a bad scenario
            weight = (1 - problem.risk.weight) * weight - part.y[:, -2]
        own = problem.sense * part.y / np.where(weight > 1e-6 * group.probability, weight, np.nan)[:, None]
        entries = np.flatnonzero(np.isin(group.matrix.columns, group.slacks))
        rows, slacks = group.matrix.rows[entries], group.matrix.columns[entries]
        room = (part.x[:, slacks] > group.lower.take(slacks).dense()) & (
            part.x[:, slacks] < group.upper.take(slacks).dense()
        )
        small = np.abs(own[:, rows]) <= NOISE * np.abs(np.nan_to_num(own)).max(initial=0.0)
        own[:, rows] = np.where(room & small, 0.0, own[:, rows])
        prices.append(own[:, : len(group.row_names)] + 0.0)
    return prices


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
