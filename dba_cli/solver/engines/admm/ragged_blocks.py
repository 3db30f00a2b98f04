"""The second stage when the blocks all differ: a compiled pass that visits each once, on all threads."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.engines.admm.iterates import Iterates, Moves
from dba_cli.solver.engines.admm.theta import Theta, box_prox_data, joins_box
from dba_cli.solver.linsys.products import Products, precisions, roughest, rows_by_length
from dba_cli.solver.linsys.strategies import ConjugateGradients, Coupling, Woodbury, build
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.parallel.jobs import Job

SHARES_PER_THREAD = 6


def takes(scaled: Scaled) -> bool:
    """Say whether the blocks differ, and each one's prox is a projection or that of a box and Q̄."""
    data = scaled.second.data
    return scaled.stacked and not scaled.comm.any(data.has_theta and not joins_box(data))


class RaggedBlocks:
    """The state is in kernels/ragged.py. `eta` is σȳ where the sweep starts, at its end, and at the anchor."""

    stepwise: tuple[Iterates, ...] = ()

    def __init__(self, model: Model, strategy: str) -> None:
        self.scaled, self.team, self.kkt, self.comm = model.scaled, model.team, model.kkt, model.comm
        self.data = data = model.scaled.second.data
        coupling = Coupling(self.scaled)
        self.strategy, self.B = build(strategy, model, coupling), Products(coupling.matrix.common, self.team)
        self.W, self.theta = data.matrix.common, Theta(self.scaled.second)
        self.columns, self.eta, self.h = np.zeros((7, data.n)), np.zeros((3, data.m)), np.zeros(data.m)
        self.s, self.q, self.s_anchor, self.q_anchor, self.x, self.c, _ = self.columns
        self.c[:] = data.cost.base
        self._step, self._numbers = np.zeros(3), np.zeros(2)
        self._xi: Floats | None = None
        self._passed: tuple[Floats, Floats] | None = None
        groups = self.scaled.problem.groups
        sizes = np.repeat(
            [(group.m, group.n) for group in groups], [group.count for group in groups], axis=0
        ).T
        edges = np.ascontiguousarray(np.pad(sizes.cumsum(axis=1), ((0, 0), (1, 0))))
        kinds = precisions(rows_by_length(self.W, self.scaled.block_of_row))
        self._passes = [self._prepare(edges, entries) for entries in kinds]

    def _prepare(self, edges: Ints, entries: tuple[Any, ...]) -> Callable[[], None]:
        data, team, blocks = self.data, self.team, edges.shape[1] - 1
        work = 2 * self.W.indptr[edges[0]].astype(float) + (100 if data.cones else 10) * edges[1]
        workers = team.workers(blocks, work[-1], interpreted=True)
        levels = np.linspace(0, work[-1], 1 + (SHARES_PER_THREAD * workers if workers > 1 else 1))
        shares = np.unique([0, *np.searchsorted(work, levels[1:-1]), blocks]).tolist()
        W = (edges, *entries)
        eta = self.eta[1]
        rows = (data.rhs.base, self.h)
        rest = (self.columns, self._step)
        if not data.cones:
            prox = box_prox_data(data, np.repeat(np.arange(blocks), np.diff(edges[1])))
            arguments = (*W, eta, *rows, *rest, *prox, self._numbers)
            return Job(team, workers, "ragged.advance", arguments, shares).start
        visits = [
            self._visit(
                Job(team, 1, "ragged.finish", (*W, eta, *rest), share),
                slice(*edges[1, list(share)]),
                Job(team, 1, "ragged.begin", (*W, *rows, *rest), share),
            )
            for share in pairwise(shares)
        ]

        def work_off(waiting: Iterator[Callable[[], None]]) -> None:
            for visit in waiting:
                visit()

        def start() -> None:
            waiting = iter(visits)
            team.start(lambda _: work_off(waiting), workers)

        return start

    def _visit(self, finish: Job, span: slice, begin: Job) -> Callable[[], None]:
        """One visit to some blocks with cones, whose projection runs between two kernels."""
        data, size = self.data, span.stop - span.start
        cones = [
            replace(c, start=c.start - span.start) for c in data.cones if span.start <= c.start < span.stop
        ]
        bounds = {name: Varying.shared(getattr(data, name).base[span], 1) for name in ("lower", "upper")}
        empty = VaryingMatrix.shared(np.zeros((0, size)), 1)
        project = Projection(replace(data, matrix=empty, cones=tuple(cones), **bounds))  # type: ignore[arg-type]

        def visit() -> None:
            finish.run()
            self.x[span] = project(self.s[None, span], self._numbers[1])[0]
            begin.run()

        return visit

    def start(self, point: StagePoint | None, sigma: float) -> None:
        if point is not None:
            self.x[:], self.eta[1] = point.x[0], sigma * point.y[0]
        self.restart(sigma, sigma)

    def allow(self, tolerance: float) -> None:
        self._numbers[1] = self.B.tolerance = tolerance

    def minimise_y(self, first_shifted: Floats, old_link: Floats, sigma: float) -> Floats:
        """σȳ = σȳᵏ + M⁻¹(h − B(r₀ + σB*ȳᵏ)). By SMW that is u − D⁻¹Bξ, as in the fused pass."""
        self.team.finish()
        strategy, B = self.strategy, self.B
        if not isinstance(strategy, Woodbury) or isinstance(strategy, ConjugateGradients):
            self.eta[1] = (
                self.eta[0] + strategy.solve((self.h - B.apply(first_shifted + sigma * old_link))[None])[0]
            )
            return self.comm.sum(B.adjoint(self.eta[1])) / sigma
        if self._passed is None:  # a first stage with θ asks twice in a sweep
            u = self.eta[0] + strategy.block_solve(self.h[None])[0]
            self._passed = u, self.comm.sum(B.adjoint(u))
        self._xi = strategy.G.solve(first_shifted + self._passed[1])
        return (self._xi - first_shifted) / sigma

    def _new_eta(self) -> Floats:
        if self._xi is not None and self._passed and isinstance(self.strategy, Woodbury):
            self.eta[1] = self._passed[0] - self.strategy.block_solve(self.B.apply(self._xi)[None])[0]
            self._xi = None
        return np.asarray(self.eta[1])

    def average(self, pull: float, sigma: float) -> None:
        self.eta[0] = pull * self.eta[2] + (1 - pull) * (2 * self._new_eta() - self.eta[0])
        self._advance(sigma, sigma, pull)

    def restart(self, sigma: float, new_sigma: float) -> None:
        self.eta[0] = self.eta[2] = self._new_eta() * (new_sigma / sigma)
        self._advance(sigma, new_sigma, 0.0)

    def _advance(self, sigma: float, new_sigma: float, pull: float) -> None:
        """The pass goes on while the first stage takes its steps."""
        self._passed, self._step[:], self._numbers[0] = None, (sigma, new_sigma, pull), new_sigma
        roughest(self._passes, self.B.tolerance)()

    def _point(self, sigma: float) -> StagePoint:
        x, data = self.x[None].copy(), self.data
        z = (x - self.s) / sigma
        if data.has_theta:
            z = np.where((x > data.lower.base) & (x < data.upper.base), 0.0, z + self.theta.slope(x))
        return StagePoint(x, self._new_eta()[None] / sigma, z)

    def inspect(self, first: StagePoint, sigma: float) -> tuple[Residuals, Moves]:
        point = self._point(sigma)
        q, moves = self.W.T @ self.eta[1], np.zeros(3)
        for k, move in enumerate(
            (
                self.x + q - sigma * self.c - self.s,
                self.x - (self.s_anchor - self.q_anchor + sigma * self.c),
                q - self.q_anchor,
            )
        ):
            moves[k] = move @ move
        # J̄ is part of the norm in which the iteration contracts.
        for k, since in ((0, self.q), (2, self.q_anchor)):
            change = self.eta[1:2] - self.eta[k]
            if (weighted := self.strategy.stand_in(change)) is not None:
                moves[k] += (change * weighted).sum() - (q - since) @ (q - since)
        found = self.kkt.evaluate(self.scaled.to_user(first, point, self.team), complementary=True)
        return found, Moves(*self.comm.sum(moves))

    def snapshot(self, sigma: float) -> Callable[[], StagePoint]:
        point = self._point(sigma)
        return lambda: point
