"""From the relaxation's u to a set of open facilities: thresholds, then local search."""

import numpy as np
from numpy.typing import NDArray

from dba_cli.formats.facilities import Facilities
from dba_cli.formats.varying import Floats

Opened = NDArray[np.bool_]
THRESHOLDS = 30
QUADRATIC_CANDIDATES = 60  # each try costs a sort, so only the facilities with the largest u are tried


def total_cost(data: Facilities, opened: Opened) -> float:
    if not opened.any():
        return np.inf
    linear = data.serving[:, opened]
    if data.quadratic is None:
        return float(data.opening[opened].sum() + linear.min(axis=1).sum())
    # Each customer spreads its demand until all marginal costs reach one level.
    linear = linear - (cheapest := linear.min(axis=1, keepdims=True))
    order = np.argsort(linear, axis=1)
    slope = np.maximum(data.quadratic[:, opened], 1e-9 * max(data.quadratic.max(), 1e-100))
    linear, slope = (np.take_along_axis(array, order, axis=1) for array in (linear, slope))
    level = ((1 + np.cumsum(linear / slope, axis=1)) / np.cumsum(1 / slope, axis=1)).min(
        axis=1, keepdims=True
    )
    share = np.maximum(level - linear, 0.0) / slope
    return float(data.opening[opened].sum() + cheapest.sum() + (share * (linear + slope * share / 2)).sum())


def _linear_moves(data: Facilities, opened: Opened) -> list[list[int]]:
    """The best single opening, closing and swap."""
    costs, members = data.serving, np.flatnonzero(opened)
    padded = np.column_stack([costs[:, members], costs.max(axis=1)])
    nearest = padded.argmin(axis=1)
    best, second = np.partition(padded, 1, axis=1)[:, :2].T
    add = data.opening - np.maximum(best[:, None] - costs, 0.0).sum(axis=0)
    drop = np.bincount(nearest, second - best, len(members)) - data.opening[members]
    swap = add - data.opening[members, None]
    np.add.at(swap, nearest, np.clip(costs, best[:, None], second[:, None]) - best[:, None])
    add[opened], swap[:, opened] = np.inf, np.inf
    leaving, entering = np.unravel_index(swap.argmin(), swap.shape)
    return [[int(add.argmin())], [int(members[drop.argmin()])], [int(members[leaving]), int(entering)]]


def _improve(data: Facilities, opened: Opened, u: Floats) -> tuple[float, Opened]:
    cost = total_cost(data, opened)
    while True:
        before = cost
        singles = [[int(i)] for i in np.argsort(-u)[:QUADRATIC_CANDIDATES]]
        for move in _linear_moves(data, opened) if data.quadratic is None else singles:
            trial = opened.copy()
            trial[move] = ~trial[move]
            if (trial_cost := total_cost(data, trial)) < cost:
                cost, opened = trial_cost, trial
        if cost == before:
            return cost, opened


def opened(data: Facilities, u: Floats) -> Opened:
    rank, support = np.argsort(np.argsort(-u)), max(1, int((u > 1e-3).sum()))
    sizes = np.unique(np.geomspace(1, support, THRESHOLDS).round())
    starts = sorted((rank < size for size in sizes), key=lambda start: total_cost(data, start))
    tries = 3 if data.quadratic is None else 1
    return min((_improve(data, start, u) for start in starts[:tries]), key=lambda found: found[0])[1]
