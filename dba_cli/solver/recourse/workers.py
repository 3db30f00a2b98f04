"""The scenario LPs of one problem, and the threads' simplex methods that solve them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.kernels.bases import WORK, Basis, Totals
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.model.model import Model
from dba_cli.solver.recourse.by_highs import ByHighs, NoRecourse, ScenarioLp
from dba_cli.solver.recourse.lp import RecourseLp, copied
from dba_cli.solver.recourse.pieces import Loaded, Piece

NOTHING = np.zeros((0, 0))
Found = TypeVar("Found")


class Stopped(Exception):
    """A limit was reached within a pass."""


class Worker:
    """What one thread carries from scenario to scenario, and from pass to pass."""

    def __init__(
        self, lps: list[RecourseLp], bases: dict[int, Basis] | None = None, remembers: bool = False
    ) -> None:
        self.lps, self.highs = lps, ByHighs(remembers)
        self.bases = {group: copied(basis) for group, basis in (bases or {}).items()}
        self.by_highs = 0  # scenarios

    def basis(self, group: int) -> Basis:
        if group not in self.bases:
            self.bases[group] = self.lps[group].unit_basis()
        return self.bases[group]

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
        """Add a piece's scenarios to `out`, and write their scaled x̄ and ȳ if there are arrays for them."""
        lp, (stage, data), start = self.lps[piece.group], loaded, piece.span.start
        unsettled = np.arange(stage.count)
        if lp.compiled:
            listed = np.zeros(stage.count + 1, np.int64)
            simplex = (lp.matrix, self.basis(piece.group), data, lp.owner)
            Call("recourse.solve", (*simplex, plan, lp.shift(plan), start, out, listed, x, y)).take()
            unsettled = listed[1 : 1 + listed[0]]
        self.by_highs += len(unsettled)
        for s in unsettled.tolist():
            found = self.highs.solve(ScenarioLp.of(lp, stage, s, plan), piece.group, start + s)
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
    """A problem's scenario LPs and a worker for each thread, which all oracles of one solve share."""

    def __init__(self, model: Model, stopped: Callable[[], object] = lambda: None) -> None:
        self.model, self.stopped, objective = model, stopped, model.scaled.first.objective
        self.lps = [
            RecourseLp(*pair, objective) for pair in zip(model.problem.groups, model.scaled.sizes[1:])
        ]
        # HiGHS then keeps a basis for each scenario, so a pass cannot be repeated and its multipliers are stored.
        self.large = not (model.source.generated or all(lp.compiled for lp in self.lps))
        self.workers = [Worker(self.lps, remembers=self.large) for _ in range(model.team.size)]

    @property
    def work(self) -> float:
        """The work so far, over all threads and ranks."""
        return self.model.comm.total(sum(worker.work for worker in self.workers))

    @property
    def by_highs(self) -> int:
        """The number of scenario LPs that HiGHS has solved, over all ranks."""
        return int(self.model.comm.total(sum(worker.by_highs for worker in self.workers)))

    def together(self, job: Callable[[], Found]) -> Found:
        """Do a job on all ranks, so that what ends it on one of them ends it on all."""
        failure, kinds = None, (Stopped, NoRecourse)
        try:
            found = job()
        except kinds as error:
            failure = type(error)
        for kind, raised in zip(kinds, self.model.comm.flags(*(failure is kind for kind in kinds))):
            if raised:
                raise kind
        return found
