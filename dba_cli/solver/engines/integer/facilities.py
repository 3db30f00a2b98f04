"""Facility location: each customer's cut in closed form (Fischetti, Ljubić and Sinnl).

For any price λ, serving a customer costs at least λ − Σ uᵢ φᵢ(λ), with φᵢ(λ) the most that λs − cᵢs − ½qᵢs² can be
for 0 ≤ s ≤ 1. That is exact for a binary u at the λ where the shares add up to 1.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dba_cli.formats.facility_sets import opened
from dba_cli.formats.problem import Point, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.integer.monitor import IntegerMonitor
from dba_cli.solver.recourse.cuts import FEASIBILITY, Cuts

BISECTIONS = 60
ROUNDS, ROOT_ROUNDS = 10, 60  # of cuts at fractional plans


class FacilityCuts:
    has_mips = False

    def __init__(self, monitor: IntegerMonitor, centre: Floats) -> None:
        assert monitor.problem.facilities is not None
        self.monitor, self.centre, self.data = monitor, centre, monitor.problem.facilities
        self.serving, self.clusters = self.data.serving, len(self.data.serving)
        self.order = np.argsort(self.serving, axis=1)
        self.sorted = np.take_along_axis(self.serving, self.order, axis=1)
        every = np.ones(len(centre))
        self.starting_cuts = Cuts.join(
            [Cuts.one(every, 1.0, FEASIBILITY), self.cuts(centre), self.cuts(every)]
        )
        serving = self.cuts(centre).missed(centre, np.zeros(self.clusters)).sum()
        self.relaxed_value = float(self.data.opening @ centre + serving)

    def _shares(self, price: Floats) -> Floats:
        """Find what each customer would take from each facility at its price."""
        gain, squares = price[:, None] - self.serving, self.data.quadratic
        return (
            (gain > 0).astype(float)
            if squares is None
            else np.clip(gain / np.maximum(squares, 1e-300), 0.0, 1.0)
        )

    def _prices(self, u: Floats) -> tuple[Floats, Floats]:
        """Two close prices for each customer, between which its shares come to add up to 1."""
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
        """φ of each customer and facility, at the customer's price."""
        shares, squares = self._shares(price), 0.0 if self.data.quadratic is None else self.data.quadratic
        return np.asarray(shares * (price[:, None] - self.serving - squares * shares / 2))

    def separates(self, depth: int, rounds: int) -> bool:
        return rounds < (ROUNDS if depth else ROOT_ROUNDS)

    def cuts(self, plan: Floats) -> Cuts:
        self.monitor.log.tick()
        price = self._prices(plan)[0]
        return Cuts(self._gains(price), price, np.arange(self.clusters))

    def credit(self) -> None:
        """No other solver helps with these cuts."""

    def at_integer_plan(self, plan: Floats) -> Iterator[Cuts]:
        cuts = self.cuts(plan)
        if plan.any():
            value = self.data.opening @ plan + (cuts.levels - cuts.normals @ plan).sum()
            self.monitor.improve(float(value), partial(self._point, plan))
        yield cuts

    def try_rounding(self, plan: Floats) -> None:
        if not self.data.constrained:
            next(self.at_integer_plan(opened(self.data, plan).astype(float)))

    def _point(self, u: Floats) -> Point:
        """The point at these open facilities, with this process's customers."""
        low, high = self._prices(u)
        below, above = self._shares(low) * u, self._shares(high) * u
        step = (1 - below.sum(axis=1)) / np.maximum((above - below).sum(axis=1), 1e-300)
        shares, first = below + step[:, None] * (above - below), self.monitor.problem.first
        span = self.monitor.log.comm.shard.span(self.clusters)
        x = np.hstack([shares, np.maximum(u - shares, 0.0)])[span.start : span.stop]
        y = np.column_stack([low, self._gains(low)])[span.start : span.stop]
        return [
            StagePoint(u[None].copy(), np.zeros((1, first.m)), np.zeros((1, first.n))),
            StagePoint(x, y, 0 * x),
        ]
