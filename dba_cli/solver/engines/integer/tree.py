"""The tree of branch-and-Benders-cut. SCIP runs it, and holds no plan: it only learns the value to beat."""

import math
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from pyscipopt import SCIP_EVENTTYPE, SCIP_PARAMSETTING, SCIP_RESULT, Conshdlr, Eventhdlr

from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.scip import add_columns, add_rows, optimize, quiet_scip
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.integer.columns import binaries, integer_mask, unit_for
from dba_cli.solver.engines.integer.monitor import IntegerMonitor
from dba_cli.solver.recourse.cuts import ALL_CLUSTERS, FEASIBILITY, Cuts

IN_OUT = 0.5  # the LP's share in the point that is cut at the root
ROUND_EVERY = 50  # nodes
WORTH = 1e-4  # of the objective: cuts at a fractional plan must gain this together
OBJECTIVE_SIZE = 1e4  # in SCIP's units
PARAMETERS = {
    "constraints/recourse/sepafreq": 1,
    "misc/usesymmetry": 0,
    "misc/allowstrongdualreds": False,
    "estimation/restarts/restartpolicy": "n",
    "conflict/enable": False,
    "separating/maxstallroundsroot": -1,
    "separating/maxcutsroot": 10**6,
    "separating/maxcuts": 10**6,
}


class CutSource(Protocol):
    """What the tree needs to know of the second stage."""

    clusters: int
    has_mips: bool  # whether an integer plan has a second cut, which costs far more than its first
    centre: Floats  # the relaxation's optimum, …
    relaxed_value: float  # … its value, …
    starting_cuts: Cuts  # … and the cuts that prove it

    def separates(self, depth: int, rounds: int) -> bool:
        """Say whether a fractional plan is worth its cuts, at this depth and after so many rounds in its node."""

    def cuts(self, plan: Floats) -> Cuts: ...

    def at_integer_plan(self, plan: Floats) -> Iterator[Cuts]:
        """Ever more expensive cuts. Once there are none left, the monitor has the plan, unless it has a better one."""

    def try_rounding(self, plan: Floats) -> None:
        """Offer the monitor an integer plan near this one."""


def guarded(callback: Callable[..., Any]) -> Callable[..., Any]:
    """An exception cannot pass through SCIP, so it ends the search and is raised afterwards."""

    @wraps(callback)
    def call(tree: "Tree", *_: Any) -> dict[str, Any]:
        try:
            if tree.failure is None:
                return {"result": callback(tree)}
        except BaseException as error:
            tree.failure = error
        tree.model.interruptSolve()
        return {"result": SCIP_RESULT.CUTOFF}

    return call


class Tree(Conshdlr):
    """SCIP's columns are the first stage's without its slacks, in units of `column`, and then θ in units of `unit`."""

    def __init__(self, monitor: IntegerMonitor, source: CutSource, step: Callable[[], None] | None) -> None:
        """`step` hears of each LP and each node."""
        self.step = step
        self.monitor, self.source, self.first = monitor, source, monitor.problem.first
        self.form = as_inequalities(self.first)
        self.column = unit_for(monitor.sizes.columns[0])[self.form.kept]
        terms = max(float(np.abs(self.first.cost.base) @ np.abs(source.centre)), abs(source.relaxed_value))
        self.unit = max(monitor.size(source.relaxed_value), 1e-3 * terms) / OBJECTIVE_SIZE
        self.failure: BaseException | None = None
        self.floor = math.inf  # the least bound of a node that was closed within a tolerance
        self.tolerance = max(min(monitor.wanted / 20, 1e-6), 1e-10)
        self.least = np.full(source.clusters, -np.inf)  # what each cluster is known to cost at any plan
        self._node, self._rounds, self._last = -1, 0, b""

    def run(self) -> None:
        scip, first, (kept, A, low, high), column = quiet_scip(), self.first, self.form, self.column
        cost, lower, upper = (vector.base[kept] for vector in (first.cost, first.lower, first.upper))
        self.columns = add_columns(
            scip, cost * column / self.unit, lower / column, upper / column, integer_mask(first)[kept]
        )
        free = np.full(self.source.clusters, np.inf)
        self.columns += add_columns(scip, np.ones(len(free)), -free, free, free < 0)
        row = 1 / unit_for(self.monitor.sizes.rows[0])
        add_rows(scip, self.columns, A.scaled(row, column).common, low.base * row, high.base * row)
        rows, levels = self._rows(self._tightened(self.source.starting_cuts))
        add_rows(
            scip, self.columns, rows, levels, levels + np.inf, check=False, propagate=False, removable=True
        )
        last = -(10**7)
        scip.includeConshdlr(
            self,
            "recourse",
            "",
            sepapriority=1,
            enfopriority=last,
            chckpriority=last,
            sepafreq=1,
            needscons=False,
        )
        scip.includeEventhdlr(_Watch(self), "watch", "")
        for switch in (scip.setPresolve, scip.setHeuristics, scip.setSeparating):
            switch(SCIP_PARAMSETTING.OFF)
        scip.setParams(PARAMETERS | {"numerics/feastol": max(self.tolerance, 1e-9)})
        if self.source.has_mips:
            scip.setParams({"nodeselection/bfs/stdpriority": 10**6, "nodeselection/bfs/maxplungedepth": 0})
        self._tell(scip)
        status = optimize(scip, self.monitor.log.seconds_left)
        if self.failure:
            raise self.failure
        if status == "infeasible":  # no node is left that could beat the best plan
            self.monitor.nodes = scip.getNTotalNodes()
            self.monitor.bound(min(self.floor, self.monitor.upper))

    def _tell(self, scip: Any) -> None:
        if self.monitor.upper / self.unit < scip.getObjlimit():
            scip.setObjlimit(self.monitor.upper / self.unit)

    def _tightened(self, cuts: Cuts) -> Cuts:
        """The same cuts at binary plans, with no entry larger than it takes to make the cut slack.

        A big-M gives a cut entries that SCIP's LP solver cannot handle.
        """
        normals, levels, clusters = cuts
        lower, upper = self.first.lower.base, self.first.upper.base
        ends = [np.where(normals != 0, normals * bound, 0.0) for bound in (lower, upper)]
        own = clusters >= 0
        np.fmax.at(self.least, clusters[own], (levels - np.maximum(*ends).sum(axis=1))[own])
        theta = np.append(self.least, [self.least.sum(), 0.0])[clusters]
        most = np.maximum(levels - theta - np.minimum(*ends).sum(axis=1), 0.0)[:, None]
        clipped = np.where(binaries(self.first) & (lower < upper), np.clip(normals, -most, most), normals)
        return Cuts(clipped, levels + np.maximum(clipped - normals, 0.0).sum(axis=1), clusters)

    def _rows(self, cuts: Cuts) -> tuple[sp.csr_array, Floats]:
        """The cuts in SCIP's columns and units."""
        normals = cuts.normals[:, self.form.kept] * self.column
        clusters = cuts.clusters
        count = self.source.clusters
        units = np.where(clusters == FEASIBILITY, 1.0, self.unit)
        own, every = np.flatnonzero(clusters >= 0), np.flatnonzero(clusters == ALL_CLUSTERS)
        places = (
            np.append(own, np.repeat(every, count)),
            np.append(clusters[own], np.tile(np.arange(count), len(every))),
        )
        thetas = sp.csr_array((np.ones(len(places[0])), places), (len(clusters), count))
        return sp.hstack([sp.csr_array(normals / units[:, None]), thetas], format="csr"), cuts.levels / units

    def _solution(self) -> tuple[Floats, Floats]:
        """The LP's plan and its θ, in the user's units."""
        values, kept = np.array([column.getLPSol() for column in self.solved]), self.form.kept
        plan = np.zeros(self.first.n)
        plan[kept] = np.clip(
            values[: len(kept)] * self.column, self.first.lower.base[kept], self.first.upper.base[kept]
        )
        return plan, values[len(kept) :] * self.unit

    def _add(self, cuts: Cuts, plan: Floats, theta: Floats, tolerance: float) -> bool:
        """Add the cuts that the LP's solution breaks, if together they are worth it. Says whether there were any."""
        cuts, monitor, scip = self._tightened(cuts), self.monitor, self.model
        missed, feasibility = np.maximum(cuts.missed(plan, theta), 0.0), cuts.clusters == FEASIBILITY
        least = tolerance * monitor.size(monitor.upper if monitor.point else self.source.relaxed_value)
        chosen = np.where(
            feasibility, missed > 0, (missed > least / len(theta)) & (missed[~feasibility].sum() > least)
        )
        if not chosen.any():
            return False
        rows, levels = self._rows(cuts.rows(chosen))
        columns, values, starts = rows.indices.tolist(), rows.data.tolist(), rows.indptr.tolist()
        for start, stop, level in zip(starts, starts[1:], levels.tolist()):
            row = scip.createEmptyRowUnspec(lhs=level, rhs=None, local=False)
            scip.cacheRowExtensions(row)
            for j, value in zip(columns[start:stop], values[start:stop]):
                scip.addVarToRow(row, self.solved[j], value)
            scip.flushRowExtensions(row)
            scip.addCut(row, forcecut=True)
            scip.addPoolCut(row)
            scip.releaseRow(row)
        return True

    def consinitsol(self, constraints: Any) -> None:
        self.solved = [self.model.getTransformedVar(column) for column in self.columns]

    @guarded
    def consenfolp(self) -> Any:
        """At an integer plan, add the cuts of the scenario LPs, and that of their MIPs only if those find nothing."""
        plan, theta = self._solution()
        is_new, self._last = self._last != (fingerprint := plan.tobytes() + theta.tobytes()), fingerprint
        rounded, monitor = self.monitor.rounded_plan(plan), self.monitor
        for stage, cuts in enumerate(() if rounded is None else self.source.at_integer_plan(rounded)):
            self._tell(self.model)
            if is_new and self._add(cuts, plan, theta, self.tolerance):
                return SCIP_RESULT.SEPARATED
            if stage == 0 and self.source.has_mips and rounded is not None and self._postpone(rounded):
                return SCIP_RESULT.BRANCHED
        value = self.model.getLPObjVal() * self.unit
        settled = value >= monitor.upper - monitor.wanted * monitor.size(monitor.upper) / 2
        if not settled and self._branch_on_leak(plan):
            return SCIP_RESULT.BRANCHED
        self.floor = min(self.floor, value)
        return SCIP_RESULT.CUTOFF

    def _branch_on_leak(self, plan: Floats) -> bool:
        """Branch on a column that is an integer only within SCIP's tolerance, since a big-M can make that count."""
        scip, values = self.model, plan[self.form.kept]
        leaks = np.where(integer_mask(self.first)[self.form.kept], np.abs(values - values.round()), 0.0)
        for j in np.argsort(-leaks)[: np.count_nonzero(leaks)].tolist():
            if (column := self.solved[j]).getLbLocal() < column.getUbLocal():
                scip.branchVarVal(column, round(values[j]))
                return True
        return False

    def _postpone(self, plan: Floats) -> bool:
        """Plans get their MIPs in the order of their bounds, so that few need their exact cost."""
        scip, value = self.model, self.model.getLPObjVal()
        rival = scip.getBestboundNode()
        if rival is None or rival.getLowerbound() >= value - WORTH * OBJECTIVE_SIZE:
            return False
        self.source.try_rounding(plan)
        self._tell(scip)
        scip.createChild(0.0, value)  # the node waits as its own child
        self._last = b""
        return True

    @guarded
    def conssepalp(self) -> Any:
        scip, source = self.model, self.source
        depth, node = scip.getDepth(), scip.getCurrentNode().getNumber()
        self._node, self._rounds = node, self._rounds + 1 if node == self._node else 0
        if not source.separates(depth, self._rounds) or not scip.getNLPBranchCands():
            return SCIP_RESULT.DIDNOTRUN
        plan, theta = self._solution()
        if self._rounds == 0 and (depth <= 2 or scip.getNNodes() % ROUND_EVERY == 0):
            source.try_rounding(plan)
            self._tell(scip)
        # At the root, a point between the LP's and the relaxation's optimum gives deeper cuts.
        for share in (1.0,) if depth else (IN_OUT, 1.0):
            cuts = source.cuts(share * plan + (1 - share) * source.centre)
            if self._add(cuts, plan, theta, WORTH if depth else WORTH / 20):
                return SCIP_RESULT.SEPARATED
        return SCIP_RESULT.DIDNOTFIND

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SOLVELP}

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.INFEASIBLE}

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for column in self.columns:
            self.model.addVarLocksType(self.model.getTransformedVar(column), kind, up + down, up + down)

    @guarded
    def watch(self) -> None:
        self.monitor.nodes = self.model.getNTotalNodes()
        if abs(bound := self.model.getDualbound()) < self.model.infinity():
            self.monitor.bound(min(bound * self.unit, self.floor))
        if self.step:
            self.step()
        if self.monitor.over():
            self.model.interruptSolve()


class _Watch(Eventhdlr):
    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def eventinit(self) -> None:
        self.model.catchEvent(SCIP_EVENTTYPE.NODEFOCUSED | SCIP_EVENTTYPE.LPSOLVED, self)

    def eventexec(self, event: Any) -> None:
        self.tree.watch()
