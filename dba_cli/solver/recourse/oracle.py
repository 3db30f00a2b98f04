"""The recourse oracle: `evaluate` prices a plan and gives its cuts, and `point` gives each scenario's x̄ and ȳ."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dba_cli.formats.machine import fits
from dba_cli.formats.problem import Point, Problem, Stage, StagePoint, zero_point
from dba_cli.formats.sources import ScenarioSource
from dba_cli.formats.varying import Floats, Mask
from dba_cli.solver.costs import WAKING_A_THREAD
from dba_cli.solver.kernels.bases import Totals
from dba_cli.solver.model.lines import complete
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.recourse.by_highs import NoRecourse, ScenarioLp
from dba_cli.solver.recourse.cuts import FEASIBILITY, Cuts, Evaluation, Multipliers, Ray
from dba_cli.solver.recourse.lifting import Lifting
from dba_cli.solver.recourse.pieces import Loaded, Piece, shares
from dba_cli.solver.recourse.workers import NOTHING, Found, Recourse, Stopped, Worker

DUAL_NOISE = 1e-8  # of a scaled reduced cost
STORED_BYTES = 1 << 28  # of the multipliers of all passes; later ones are computed again when they are needed


class Oracle:
    """Solves all of a problem's scenarios or some, in clusters that each get a cut of their own."""

    def __init__(
        self, recourse: Recourse, source: ScenarioSource, clusters: int, keeps_duals: bool = False,
        binary: Mask | None = None,
    ) -> None:  # fmt: skip
        """Only with `keeps_duals` can an evaluation give its multipliers later. Cuts are lifted on `binary` columns."""
        self.recourse, self.source, self.clusters, self.keeps_duals = recourse, source, clusters, keeps_duals
        self.lps, self.comm, self.team = recourse.lps, recourse.model.comm, recourse.model.team
        self.shares = shares(source, self.lps, clusters, self.team.size, self.comm.shard)
        self._dual_bytes = 8 * sum(len(span) * lp.m for span, lp in zip(source.spans, self.lps))
        self._point_bytes = self._dual_bytes + 16 * sum(
            len(s) * lp.n for s, lp in zip(source.spans, self.lps)
        )
        self._room, self._threaded = 0 if source.generated else STORED_BYTES, True
        liftings = [] if binary is None else [Lifting(lp, binary, clusters) for lp in self.lps]
        self._liftings = {group: lifting for group, lifting in enumerate(liftings) if len(lifting.rows)}

    def _each_share(self, job: Callable[[int], Found]) -> list[Found]:
        numbers = range(len(self.shares))
        return self.team.map(job, numbers) if self._threaded else [job(k) for k in numbers]

    def evaluate(self, plan: Floats) -> Evaluation:
        found, workers = Evaluation(np.array(plan, float)), self.recourse.workers
        # Stored multipliers must leave room for the answer, and for measuring it.
        has_room = self._dual_bytes <= self._room and fits(self._dual_bytes + 2 * self._point_bytes)
        stores = self.keeps_duals and (self.recourse.large or has_room)
        if stores:
            self._room -= self._dual_bytes
        elif self.keeps_duals:
            found.bases = [Worker(self.lps, worker.bases).bases for worker in workers]
        sums = np.zeros((self.clusters, 1 + len(plan)))  # each cluster's value, and then its slopes
        infeasible: list[tuple[Ray, Cuts]] = []

        def solve_share(k: int) -> tuple[dict[int, Totals], Floats]:
            totals = {g: self.lps[g].totals(self.clusters) for g in {piece.group for piece in self.shares[k]}}
            lifted = np.zeros_like(sums)
            for piece in self.shares[k]:
                if self.recourse.stopped():
                    raise Stopped
                (g, span, _), loaded, lifting = piece, piece.load(), self._liftings.get(piece.group)
                y = np.empty((len(span), self.lps[g].m)) if stores or lifting else NOTHING
                workers[k].solve(piece, loaded, found.plan, totals[g], y=y)
                if stores:
                    found.duals[g, span.start] = y
                if lifting:
                    lifted += lifting(span.start, loaded, found.plan, y)
            return totals, lifted

        def solve_all() -> None:
            for share, lifted in self._each_share(solve_share):
                sums[:] += lifted
                for g, totals in share.items():
                    sums[:] += np.column_stack(
                        [totals.value * self.lps[g].objective, self.lps[g].slopes(totals)]
                    )
                    infeasible.extend(self._feasibility_cuts(g, totals, found.plan))

        began = sum(worker.work for worker in workers)
        self.recourse.together(solve_all)
        self._threaded = sum(worker.work for worker in workers) - began > 2 * WAKING_A_THREAD
        if self.comm.any(bool(infeasible)):
            infeasible = [pair for own in self.comm.everyone(infeasible) for pair in own]
        sums = self.comm.sum(sums)
        found.values, found.rays = sums[:, 0], [ray for ray, _ in infeasible]
        bounded = np.flatnonzero(np.isfinite(found.values))
        normals = -sums[bounded, 1:]
        optimality = Cuts(normals, found.values[bounded] + normals @ found.plan, bounded)
        found.cuts = Cuts.join([*(cut for _, cut in infeasible), optimality])
        return found

    def _feasibility_cuts(self, group: int, totals: Totals, plan: Floats) -> list[tuple[Ray, Cuts]]:
        """One for each ray that differs, from the scenario which that ray cuts deepest."""
        deepest: dict[bytes, int] = {}
        for c in np.argsort(-totals.depth)[: np.count_nonzero(totals.depth)].tolist():
            deepest.setdefault(np.sign(totals.ray[c].round(9) + 0.0).tobytes(), c)
        cuts, lp = [], self.lps[group]
        for c in deepest.values():
            # It is made from the ray alone, so that it holds whatever the simplex method's errors were.
            place, ray = int(totals.culprit[c]), totals.ray[c] / np.linalg.norm(totals.ray[c])
            stage = self.source.take(group, range(place, place + 1))
            scenario = ScenarioLp.of(lp, stage, 0, plan)
            if not (depth := float(ray @ scenario.rhs - scenario.support(ray))) > 0:
                raise NoRecourse
            origin = Ray(self.comm.shard.rank, group, self.source.number(group, place), ray * lp.row)
            normal = stage.coupling.transposed.apply(origin.y[None])[0]
            cuts.append((origin, Cuts.one(normal, depth + normal @ plan, FEASIBILITY)))
        return cuts

    def point(self, found: Multipliers) -> Point:
        """The plan of `found` with its best recourse. Without evaluations to weight, ȳ is optimal at that plan too."""
        parts = zero_point(self.source.problem)[1:]
        # It is worth finishing whatever the limits say, and one rank alone may ask for it.
        self._each_share(lambda k: self._recover(k, found, lambda *_: None, parts))
        return [found.first, *parts]

    def visit(self, found: Multipliers, look: Callable[[Piece, Stage, StagePoint], Found]) -> list[Found]:
        """Apply `look` to each piece of that point, which is never held all at once."""
        answers = self.recourse.together(lambda: self._each_share(lambda k: self._recover(k, found, look)))
        return [answer for share in answers for answer in share]

    def _recover(
        self, k: int, found: Multipliers, look: Callable[[Piece, Stage, StagePoint], Found],
        into: list[StagePoint] | None = None,
    ) -> list[Found]:  # fmt: skip
        repeats = {own: Worker(self.lps, own.bases[k]) for own, _ in found.evaluations if own.bases}
        answers = []
        for piece in self.shares[k]:
            if into is None and self.recourse.stopped():
                raise Stopped
            lp, loaded, span = self.lps[piece.group], piece.load(), piece.span
            stage, unused = loaded.stage, lp.totals(self.clusters)
            if into:
                values = into[piece.group].scenarios(slice(span.start, span.stop))
            else:
                values = StagePoint(*(np.zeros((stage.count, size)) for size in (lp.n, lp.m, lp.n)))
            x, y = values.x, values.y
            self.recourse.workers[k].solve(
                piece, loaded, found.first.x[0], unused, x, NOTHING if found.evaluations else y
            )
            parts = []
            for own, weights in found.evaluations:
                if own.bases:
                    repeats[own].solve(piece, loaded, own.plan, unused, y=(part := np.zeros_like(y)))
                parts.append((part if own.bases else own.duals[piece.group, span.start], weights))
            x *= lp.column
            self._weigh_duals(piece, loaded, parts, found.rays, y)
            complete(stage, values)
            answers.append(look(piece, stage, values))
        return answers

    def _weigh_duals(
        self,
        piece: Piece,
        loaded: Loaded,
        parts: list[tuple[Floats, Floats]],
        rays: list[tuple[Ray, float]],
        y: Floats,
    ) -> None:
        """Add scaled multipliers to y with a weight for each cluster, go to the user's units, and add the rays."""
        lp, (stage, data) = self.lps[piece.group], loaded
        for part, weights in parts:
            for c, start, stop in zip(data.cluster, data.edges, data.edges[1:]):
                if weights[c]:
                    y[start:stop] += weights[c] * part[start:stop]
        y *= lp.row * lp.objective
        y *= stage.probability[:, None]
        for ray, weight in rays:
            if (ray.rank, ray.group) == (self.comm.shard.rank, piece.group) and ray.scenario in piece.span:
                y[ray.scenario - piece.span.start] += weight * ray.y

    def point_so_far(self, found: Multipliers) -> Point:
        """Like `point_at`, but with these multipliers if they are stored. They sum up the cuts for a resumed run."""
        point = point_at(self.recourse.model, found.first.x[0])
        if not found.evaluations or not all(
            own.duals and np.isfinite(w).all() for own, w in found.evaluations
        ):
            return point
        for piece in (piece for share in self.shares for piece in share):
            values = point[1 + piece.group].scenarios(slice(piece.span.start, piece.span.stop))
            parts = [
                (own.duals[piece.group, piece.span.start], weights) for own, weights in found.evaluations
            ]
            values.y[:] = 0.0
            self._weigh_duals(piece, loaded := piece.load(), parts, found.rays, values.y)
            complete(loaded.stage, values)
        return [found.first, *point[1:]]

    def cuts_of(self, point: Point) -> Evaluation:
        """The cuts that a point's ȳ give by weak duality, for the clusters in which those are dual feasible."""
        found, sums = Evaluation(point[0].x[0]), np.zeros((self.clusters, 1 + len(point[0].x[0])))
        for piece in (piece for share in self.shares for piece in share):
            lp, (stage, data) = self.lps[piece.group], piece.load()
            p = stage.probability[:, None]
            y = point[1 + piece.group].y[piece.span.start : piece.span.stop] * (p > 0)
            z = p * stage.cost.dense() - stage.matrix.transposed.apply(y)
            edge = np.where(z > 0, stage.lower.dense(), stage.upper.dense())
            negligible = np.isinf(edge) & (np.abs(z) * lp.column <= DUAL_NOISE * lp.objective * p)
            levels = (y * stage.rhs.dense()).sum(axis=1) + (np.where(negligible, 0.0, edge) * z).sum(axis=1)
            for c, own in zip(data.cluster, map(slice, data.edges, data.edges[1:])):
                normal = stage.coupling.transposed.scenarios(own).weighted_sum(y[own], np.ones(len(y[own])))
                sums[c] += np.append(levels[own].sum(), normal)
            found.duals[piece.group, piece.span.start] = y / (lp.row * lp.objective * np.where(p > 0, p, 1.0))
        sums = self.comm.sum(sums)
        found.values = sums[:, 0] - sums[:, 1:] @ found.plan
        found.cuts = Cuts(sums[:, 1:], sums[:, 0], np.arange(self.clusters)).rows(np.isfinite(found.values))
        return found


def point_at(model: Model, plan: Floats, problem: Problem | None = None) -> Point:
    """A plan with its best recourse in the scenarios that are held. Any thread may ask for it at any time.

    `problem` may differ from the model's in its bounds.
    """
    alone = model.variant(problem or model.problem, Team(1))
    first = replace(zero_point(alone.problem)[0], x=plan[None].copy())
    with suppress(NoRecourse):
        return Oracle(Recourse(alone), alone.source, 1).point(Multipliers(first, [], []))
    return [first, *zero_point(alone.problem)[1:]]
