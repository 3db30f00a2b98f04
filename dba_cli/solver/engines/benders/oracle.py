"""The recourse oracle: for a plan, the cost of all scenarios, cuts, and on demand each scenario's x̄ and ȳ."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from dba_cli.formats.machine import fits
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.benders.block import Block, copied
from dba_cli.solver.engines.benders.by_highs import ByHighs, NoRecourse, Scenario
from dba_cli.solver.engines.benders.pieces import Loaded, Piece, ScenarioSet, picked
from dba_cli.solver.kernels.bases import WORK, Basis, Totals
from dba_cli.solver.kernels.cache import Call
from dba_cli.solver.model.model import Model

NOTHING = np.zeros((0, 0))
STORED_BYTES = 1 << 28  # of the multipliers of all passes; later ones are computed again when they are needed
THREADED_WORK = 2e5  # of a pass, in about nanoseconds
Answer = TypeVar("Answer")
# From a piece's start, its data, the plan and its multipliers: what to add to the value and slopes of each cluster.
Lift = Callable[[int, Loaded, Floats, Floats], Floats]


class Stopped(Exception):
    """A limit fell within a pass."""


class FeasibilityCut(NamedTuple):
    """⟨normal, x⟩ ≥ level, from a Farkas ray of one scenario. In the user's units."""

    normal: Floats
    level: float
    rank: int
    group: int
    scenario: int
    ray: Floats


@dataclass(eq=False)
class Pass:
    """Cluster c costs at least value[c] + ⟨slope[c], x − plan⟩, and exactly value[c] at a feasible plan."""

    plan: Floats
    value: Floats = field(init=False)
    slope: Floats = field(init=False)
    infeasible: list[FeasibilityCut] = field(default_factory=list)
    # Either the scaled multipliers by piece, or the bases from which the pass can be repeated exactly.
    duals: dict[tuple[int, int], Floats] = field(default_factory=dict)
    bases: list[dict[int, Basis]] = field(default_factory=list)


class Worker:
    """What one thread carries from scenario to scenario, and from pass to pass."""

    def __init__(
        self, blocks: list[Block], bases: dict[int, Basis] | None = None, remembers: bool = False
    ) -> None:
        self.blocks, self.bases, self.highs = blocks, bases or {}, ByHighs(remembers)
        self.by_highs = 0  # scenarios

    def basis(self, group: int) -> Basis:
        if group not in self.bases:
            self.bases[group] = self.blocks[group].basis()
        return self.bases[group]

    def copy_bases(self) -> dict[int, Basis]:
        return {group: copied(basis) for group, basis in self.bases.items()}

    @property
    def work(self) -> float:
        return float(self.highs.work + sum(basis.state[WORK] for basis in self.bases.values()))

    def solve(
        self,
        piece: Piece,
        loaded: Loaded,
        plan: Floats,
        out: Totals,
        x: Floats = NOTHING,
        y: Floats = NOTHING,
    ) -> None:
        block, (stage, data), start = self.blocks[piece.group], loaded, piece.span.start
        left = np.arange(stage.count + 1) - 1
        if block.compiled:
            left[0], lp = 0, (block.matrix, self.basis(piece.group), data, block.owner)
            Call("recourse.solve", (*lp, plan, block.shift(plan), start, out, left, x, y)).take()
            left = left[: left[0] + 1]
        self.by_highs += len(left) - 1
        for s in left[1:].tolist():
            found = self.highs.solve(Scenario.of(block, stage, s, plan), piece.group, start + s)
            c, p = data.cluster[np.searchsorted(data.edges, s, side="right") - 1], stage.probability[s]
            out.value[c] += p * found.value if p else 0.0
            out.dual[c] += p * found.y
            entries = data.coupling
            out.coupled[c] += p * found.y[data.rows[entries.place]] * entries.scale * entries.values[s]
            if found.depth > out.depth[c]:
                out.depth[c], out.culprit[c], out.ray[c] = found.depth, start + s, found.y
            for array, row in ((x, found.x), (y, found.y)):
                if len(array):
                    array[s] = row


class Recourse:
    """A problem's blocks and a worker for each thread, which all oracles of one solve share."""

    def __init__(self, model: Model, stopped: Callable[[], object] = lambda: None) -> None:
        self.model, self.stopped, objective = model, stopped, model.scaled.first.objective
        self.blocks = [Block(*pair, objective) for pair in zip(model.problem.groups, model.scaled.sizes[1:])]
        # HiGHS then keeps a basis for each scenario, so a pass cannot be repeated and its multipliers are stored.
        self.large = not (model.problem.stream or all(block.compiled for block in self.blocks))
        self.workers = [Worker(self.blocks, remembers=self.large) for _ in range(model.team.size)]

    @property
    def work(self) -> float:
        """So far, over all threads and ranks."""
        return self.model.comm.total(sum(worker.work for worker in self.workers))

    def feasibility_cut(self, group: int, scenario: int, ray: Floats, plan: Floats) -> FeasibilityCut:
        """Made from the ray alone, so that it holds whatever the simplex method's errors were."""
        block, problem = self.blocks[group], self.model.problem
        one = picked(problem, [np.array([scenario] * (g == group), int) for g in range(len(self.blocks))])[
            group
        ]
        lp, ray = Scenario.of(block, one, 0, plan), ray / np.linalg.norm(ray)
        if not (depth := float(ray @ lp.rhs - lp.support(ray))) > 0:
            raise NoRecourse
        normal = one.coupling.transposed.apply((ray * block.row)[None])[0]
        return FeasibilityCut(
            normal, depth + normal @ plan, self.model.comm.shard.rank, group, scenario, ray * block.row
        )


class Oracle:
    def __init__(
        self, recourse: Recourse, scenarios: ScenarioSet, clusters: int, keeps: bool = False
    ) -> None:
        """With `keeps`, each pass can give its multipliers later."""
        model = recourse.model
        self.recourse, self.scenarios, self.clusters, self.keeps = recourse, scenarios, clusters, keeps
        self.blocks, self.comm, self.team = recourse.blocks, model.comm, model.team
        self.shares = scenarios.shares(self.blocks, clusters, self.team.size, self.comm)
        self.bytes = 8 * sum(len(span) * block.m for span, block in zip(scenarios.spans, self.blocks))
        self.point_bytes = self.bytes + 16 * sum(len(s) * b.n for s, b in zip(scenarios.spans, self.blocks))
        self.room = 0 if scenarios.streamed else STORED_BYTES
        self.threaded = True
        self.lifts: dict[int, Lift] = {}  # by group

    def each_share(self, job: Callable[[int], Answer]) -> list[Answer]:
        shares = range(len(self.shares))
        return self.team.map(job, shares) if self.threaded else [job(k) for k in shares]

    def together(self, job: Callable[[], Answer]) -> Answer:
        """What ends it on one rank ends it on all."""
        failure, kinds = None, (Stopped, NoRecourse)
        try:
            answer = job()
        except kinds as error:
            failure = type(error)
        for kind, raised in zip(kinds, self.comm.flags(*(failure is kind for kind in kinds))):
            if raised:
                raise kind
        return answer

    def __call__(self, plan: Floats) -> Pass:
        found, workers = Pass(np.array(plan, float)), self.recourse.workers
        # Stored multipliers must leave room for the answer, and for measuring it.
        stores = self.keeps and (
            self.recourse.large or (self.bytes <= self.room and fits(self.bytes + 2 * self.point_bytes))
        )
        self.room -= self.bytes * stores
        if self.keeps and not stores:
            found.bases = [worker.copy_bases() for worker in workers]

        def solve_share(k: int) -> tuple[dict[int, Totals], Floats]:
            groups, lifted = {piece.group for piece in self.shares[k]}, np.zeros_like(sums)
            totals = {g: self.blocks[g].totals(self.clusters) for g in groups}
            for piece in self.shares[k]:
                if self.recourse.stopped():
                    raise Stopped
                (g, span, _), loaded, lift = piece, piece.load(), self.lifts.get(piece.group)
                y = np.empty((len(span), self.blocks[g].m)) if stores or lift else NOTHING
                workers[k].solve(piece, loaded, found.plan, totals[g], y=y)
                if stores:
                    found.duals[g, span.start] = y
                if lift:
                    lifted += lift(span.start, loaded, found.plan, y)
            return totals, lifted

        def solve_all() -> None:
            for share, lifted in self.each_share(solve_share):
                sums[:] += lifted
                for g, totals in share.items():
                    block = self.blocks[g]
                    sums[:] += np.column_stack([totals.value * block.objective, block.slopes(totals)])
                    found.infeasible += self._feasibility_cuts(g, totals, found.plan)

        sums, began = np.zeros((self.clusters, 1 + len(plan))), sum(worker.work for worker in workers)
        self.together(solve_all)
        self.threaded = sum(worker.work for worker in workers) - began > THREADED_WORK
        if self.comm.any(bool(found.infeasible)):
            found.infeasible = [cut for own in self.comm.everyone(found.infeasible) for cut in own]
        sums = self.comm.sum(sums)
        found.value, found.slope = sums[:, 0], sums[:, 1:]
        return found

    def _feasibility_cuts(self, group: int, totals: Totals, plan: Floats) -> list[FeasibilityCut]:
        """For each ray that differs, that of the scenario which it cuts deepest."""
        deepest: dict[bytes, int] = {}
        for c in np.argsort(-totals.depth)[: np.count_nonzero(totals.depth)].tolist():
            deepest.setdefault(np.sign(totals.ray[c].round(9) + 0.0).tobytes(), c)
        return [
            self.recourse.feasibility_cut(
                group, self.scenarios.number(group, int(totals.culprit[c])), totals.ray[c], plan
            )
            for c in deepest.values()
        ]
