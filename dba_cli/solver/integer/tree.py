"""Branch-and-Benders-cut. SCIP runs the tree, and holds no plan: it only learns the value to beat."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyscipopt import SCIP_EVENTTYPE, SCIP_PARAMSETTING, SCIP_RESULT, Conshdlr, Eventhdlr

from dba_cli.formats.editing import as_inequalities
from dba_cli.formats.scip import add_columns, add_rows, quiet_scip
from dba_cli.formats.varying import Floats
from dba_cli.solver.integer.costs import Costs, Cuts
from dba_cli.solver.integer.search import Search

IN_OUT = 0.5  # the LP's share in the point that is cut at the root
ROUND_EVERY = 50  # nodes
WORTH = 1e-4  # of the objective: cuts at a fractional plan must gain this together
OBJECTIVE_SIZE = 1e4  # in SCIP's units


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
    """Its columns are the first stage's, without slacks, and then θ by cluster."""

    def __init__(self, search: Search, costs: Costs, centre: Floats) -> None:
        self.search, self.costs, self.centre, self.first = search, costs, centre, search.problem.first
        self.form = as_inequalities(self.first)
        self.unit = search.size(search.lower) / OBJECTIVE_SIZE
        self.failure: BaseException | None = None
        self.floor = math.inf  # the least bound of a node that was closed within a tolerance
        self.tolerance = max(min(search.wanted / 20, 1e-6), 1e-10)
        self._node, self._rounds, self._last = -1, 0, b""

    def run(self, starting_cuts: list[Cuts]) -> None:
        scip, first, (kept, A, low, high), count = quiet_scip(), self.first, self.form, self.costs.clusters
        cost, lower, upper = (vector.base[kept] for vector in (first.cost, first.lower, first.upper))
        self.columns = add_columns(scip, cost / self.unit, lower, upper, np.isin(kept, first.integers))
        free = np.full(count, np.inf)
        self.columns += add_columns(scip, np.ones(count), -free, free, free < 0)
        add_rows(scip, self.columns, A.common, low.base, high.base)
        for cuts in starting_cuts:
            rows, levels = self._rows(cuts)
            add_rows(
                scip,
                self.columns,
                rows,
                levels,
                levels + np.inf,
                check=False,
                propagate=False,
                removable=True,
            )
        scip.includeConshdlr(
            self,
            "recourse",
            "",
            sepapriority=1,
            enfopriority=-(10**7),
            chckpriority=-(10**7),
            sepafreq=1,
            needscons=False,
        )
        scip.includeEventhdlr(_Watch(self), "watch", "")
        scip.setPresolve(SCIP_PARAMSETTING.OFF)
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)
        scip.setSeparating(SCIP_PARAMSETTING.OFF)
        scip.setParams(
            {
                "constraints/recourse/sepafreq": 1,
                "misc/usesymmetry": 0,
                "misc/allowstrongdualreds": False,
                "estimation/restarts/restartpolicy": "n",
                "conflict/enable": False,
                "numerics/feastol": max(self.tolerance, 1e-9),
                "separating/maxstallroundsroot": -1,
                "separating/maxcutsroot": 10**6,
                "separating/maxcuts": 10**6,
            }
        )
        if self.costs.dear:
            scip.setParams({"nodeselection/bfs/stdpriority": 10**6, "nodeselection/bfs/maxplungedepth": 0})
        self._tell(scip)
        scip.optimize()
        if self.failure:
            raise self.failure
        if scip.getStatus() == "infeasible":
            self.search.nodes = scip.getNTotalNodes()
            self.search.bound(self.floor)

    def _tell(self, scip: Any) -> None:
        if self.search.upper / self.unit < scip.getObjlimit():
            scip.setObjlimit(self.search.upper / self.unit)

    def _rows(self, cuts: Cuts) -> tuple[sp.csr_array, Floats]:
        """In SCIP's columns and units."""
        units = np.where(np.diff(cuts.thetas.indptr) > 0, self.unit, 1.0)
        own = sp.csr_array(cuts.normals[:, self.form.kept] / units[:, None])
        return sp.csr_array(sp.hstack([own, cuts.thetas])), cuts.levels / units

    def _solution(self) -> tuple[Floats, Floats]:
        """The LP's plan, and its θ in the user's units."""
        values, kept = np.array([column.getLPSol() for column in self.solved]), self.form.kept
        plan = np.zeros(self.first.n)
        plan[kept] = np.clip(values[: len(kept)], self.first.lower.base[kept], self.first.upper.base[kept])
        return plan, values[len(kept) :] * self.unit

    def _add(self, cuts: Cuts, plan: Floats, theta: Floats, tolerance: float) -> bool:
        """Those that the LP's solution breaks, if together they are worth it."""
        missed = np.maximum(cuts.levels - cuts.normals @ plan - cuts.thetas @ theta, 0.0)
        least = tolerance * self.search.size(self.search.upper if self.search.point else self.search.lower)
        feasibility = np.diff(cuts.thetas.indptr) == 0
        chosen = np.where(
            feasibility, missed > 0, (missed > least / len(theta)) & (missed[~feasibility].sum() > least)
        )
        scip, kept, thetas = self.model, self.form.kept, cuts.thetas
        for k in np.flatnonzero(chosen).tolist():
            unit = 1.0 if feasibility[k] else self.unit
            row, normal = (
                scip.createEmptyRowUnspec(lhs=cuts.levels[k] / unit, rhs=None, local=False),
                cuts.normals[k, kept],
            )
            scip.cacheRowExtensions(row)
            at = np.flatnonzero(normal)
            for j, value in zip(at.tolist(), (normal[at] / unit).tolist()):
                scip.addVarToRow(row, self.solved[j], value)
            for c in thetas.indices[thetas.indptr[k] : thetas.indptr[k + 1]].tolist():
                scip.addVarToRow(row, self.solved[len(kept) + c], 1.0)
            scip.flushRowExtensions(row)
            scip.addCut(row, forcecut=True)
            scip.addPoolCut(row)
            scip.releaseRow(row)
        return bool(chosen.any())

    def consinitsol(self, constraints: Any) -> None:
        self.solved = [self.model.getTransformedVar(column) for column in self.columns]

    @guarded
    def consenfolp(self) -> Any:
        """At a whole plan: the cuts of the scenario LPs first, and that of their MIPs only if those find nothing."""
        plan, theta = self._solution()
        fingerprint, self._last = self._last, plan.tobytes() + theta.tobytes()
        whole = plan.copy()
        whole[self.first.integers] = plan[self.first.integers].round()
        for stage, cuts in enumerate(self.costs.at_whole_plan(whole)):
            self._tell(self.model)
            if fingerprint != self._last and self._add(cuts, plan, theta, self.tolerance):
                return SCIP_RESULT.SEPARATED
            if stage == 0 and self.costs.dear and self._postpone(whole):
                return SCIP_RESULT.BRANCHED
        # Nothing in this node beats the plan, which is now known, by more than a tolerance.
        self.floor = min(self.floor, self.model.getLPObjVal() * self.unit)
        return SCIP_RESULT.CUTOFF

    def _postpone(self, whole: Floats) -> bool:
        """Dear plans are taken in the order of their bounds, so that few need their exact cost."""
        scip, value = self.model, self.model.getLPObjVal()
        rival = scip.getBestboundNode()
        if rival is None or rival.getLowerbound() >= value - WORTH * OBJECTIVE_SIZE:
            return False
        self.costs.try_rounding(whole)
        self._tell(scip)
        scip.createChild(0.0, value)  # the node waits as its own child
        self._last = b""
        return True

    @guarded
    def conssepalp(self) -> Any:
        scip = self.model
        depth, node = scip.getDepth(), scip.getCurrentNode().getNumber()
        self._node, self._rounds = node, self._rounds + 1 if node == self._node else 0
        if not self.costs.separates(depth, self._rounds) or not scip.getNLPBranchCands():
            return SCIP_RESULT.DIDNOTRUN
        plan, theta = self._solution()
        if self._rounds == 0 and (depth <= 2 or scip.getNNodes() % ROUND_EVERY == 0):
            self.costs.try_rounding(plan)
            self._tell(scip)
        # At the root, a point between the LP's and the relaxation's optimum gives deeper cuts.
        for share in (IN_OUT, 1.0) if depth == 0 else (1.0,):
            if self._add(
                self.costs.cuts(share * plan + (1 - share) * self.centre),
                plan,
                theta,
                WORTH / (1 if depth else 20),
            ):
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
        self.search.nodes = self.model.getNTotalNodes()
        self.search.bound(min(self.model.getDualbound() * self.unit, self.floor))
        if self.search.over():
            self.model.interruptSolve()


class _Watch(Eventhdlr):
    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def eventinit(self) -> None:
        self.model.catchEvent(SCIP_EVENTTYPE.NODEFOCUSED | SCIP_EVENTTYPE.LPSOLVED, self)

    def eventexec(self, event: Any) -> None:
        self.tree.watch()
