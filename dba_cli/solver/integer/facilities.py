"""Facility location: each customer's cut in closed form (Fischetti, Ljubić and Sinnl).

For any price λ, serving a customer costs at least λ − Σ uᵢ φᵢ(λ), with φᵢ(λ) the most that λs − cᵢs − ½qᵢs² can be
for 0 ≤ s ≤ 1. That is exact for a whole u at the λ where the shares add up to 1.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats, Mask
from dba_cli.solver.integer.costs import Cuts
from dba_cli.solver.integer.search import Search

Rounding = Callable[[Floats], Mask]  # from a fractional u to the facilities to open
BISECTIONS = 60
ROUNDS, ROOT_ROUNDS = 10, 60  # of cuts at fractional plans


class FacilityCosts:
    dear = False

    def __init__(self, search: Search, rounding: Rounding) -> None:
        assert search.problem.facilities is not None
        self.search, self.rounding, self.data = search, rounding, search.problem.facilities
        self.serving, self.clusters = self.data.serving, len(self.data.serving)
        self.order = np.argsort(self.serving, axis=1)
        self.sorted = np.take_along_axis(self.serving, self.order, axis=1)

    def _shares(self, price: Floats) -> Floats:
        """What each customer would take from each facility at its price."""
        gain, squares = price[:, None] - self.serving, self.data.quadratic
        return (
            (gain > 0).astype(float)
            if squares is None
            else np.clip(gain / np.maximum(squares, 1e-300), 0.0, 1.0)
        )

    def _prices(self, u: Floats) -> tuple[Floats, Floats]:
        """Two close ones: at the first the shares add up to less than 1, and at the second to 1 at least."""
        if self.data.quadratic is None:
            reached = (np.cumsum(u[self.order], axis=1) < 1 - 1e-9).sum(axis=1)
            low = self.sorted[np.arange(self.clusters), np.minimum(reached, len(u) - 1)]
            return low, np.nextafter(low, np.inf)
        low, high = self.sorted[:, 0], np.nextafter((self.serving + self.data.quadratic).max(axis=1), np.inf)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            short = self._shares(middle) @ u < 1
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low, high

    def _gains(self, price: Floats) -> Floats:
        """φ."""
        shares, squares = self._shares(price), 0.0 if self.data.quadratic is None else self.data.quadratic
        return np.asarray(shares * (price[:, None] - self.serving - squares * shares / 2))

    def separates(self, depth: int, rounds: int) -> bool:
        return rounds < (ROUNDS if depth else ROOT_ROUNDS)

    def cuts(self, plan: Floats) -> Cuts:
        self.search.log.tick()
        price = self._prices(plan)[0]
        return Cuts.of(self._gains(price), np.arange(self.clusters), price, self.clusters)

    def starting_cuts(self, centre: Floats) -> list[Cuts]:
        some_open = Cuts.of(np.ones((1, len(centre))), np.array([-1]), np.ones(1), self.clusters)
        return [some_open, self.cuts(centre), self.cuts(np.ones(len(centre)))]

    def at_whole_plan(self, plan: Floats) -> Iterator[Cuts]:
        cuts = self.cuts(plan)
        if plan.any():
            value = self.data.opening @ plan + (cuts.levels - cuts.normals @ plan).sum()
            self.search.improve(float(value), partial(self._point, plan))
        yield cuts

    def try_rounding(self, plan: Floats) -> None:
        if not self.data.constrained:
            next(self.at_whole_plan(self.rounding(plan).astype(float)))

    def _point(self, u: Floats) -> Point:
        """With this process's customers."""
        low, high = self._prices(u)
        below, above = self._shares(low) * u, self._shares(high) * u
        step = (1 - below.sum(axis=1)) / np.maximum((above - below).sum(axis=1), 1e-300)
        shares, first = below + step[:, None] * (above - below), self.search.problem.first
        span = self.search.log.comm.shard.span(self.clusters)
        x = np.hstack([shares, np.maximum(u - shares, 0.0)])[span.start : span.stop]
        y = np.column_stack([low, self._gains(low)])[span.start : span.stop]
        return [
            StagePoint(u[None].copy(), np.zeros((1, first.m)), np.zeros((1, first.n))),
            StagePoint(x, y, 0 * x),
        ]
