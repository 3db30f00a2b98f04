"""The master problem: the first stage, a θ for each cluster, and the cuts so far. HiGHS solves it, in scaled units."""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.highs import load_lp, quiet_highs
from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats, Ints, Mask
from dba_cli.solver.costs import MASTER_CALL, MASTER_PIVOT
from dba_cli.solver.model.cleaning import VERTEX_NOISE
from dba_cli.solver.model.model import Model
from dba_cli.solver.recourse.by_highs import TOLERANCES, NoRecourse
from dba_cli.solver.recourse.cuts import FEASIBILITY, Cuts, Evaluation, Multipliers

ROUNDING = 1e-12
IDLE = 12  # solves without a multiplier, after which an optimality cut may go


class Proposal(NamedTuple):
    plan: Floats
    value: float  # of the model; −∞ while a cluster has no cut
    pressure: float  # how fast it would fall if the trust region grew
    confined: bool  # whether the plan touches the trust region's edge


class Master:
    def __init__(self, model: Model) -> None:
        self.first = model.problem.first
        self.objective = model.scaled.first.objective
        self.linking = model.scaled.linking
        first, sizes = self.first, model.scaled.sizes[0]
        self.row, self.column = 1 / sizes.row, self.objective / sizes.column
        self.lower, self.upper = first.lower.base / self.column, first.upper.base / self.column
        A, b = self.A, self.b = first.matrix.scaled(self.row, self.column).common, self.row * first.rhs.base
        self.highs = quiet_highs(
            presolve="off",
            simplex_scale_strategy=0,
            simplex_dual_edge_weight_strategy=1,
            **TOLERANCES,
        )
        load_lp(self.highs, first.cost.base / sizes.column, self.lower, self.upper, A, b, b)
        self.thetas = np.zeros(0, np.int32)
        self.origins: list[tuple[Evaluation, int]] = []  # of each cut: an evaluation, and a row of its cuts
        self.clusters = np.zeros(0, np.int64)
        self.idle, self.has_cut, self.work = np.zeros(0), np.zeros(0, bool), 0.0

    def restart(self, clusters: int) -> None:
        """Prepare for another set of scenarios, on which only the feasibility cuts still hold."""
        self._drop(self.clusters != FEASIBILITY)
        self.highs.deleteCols(len(self.thetas), self.thetas)
        self.has_cut, zeros = np.zeros(clusters, bool), np.zeros(clusters)
        self.thetas = np.arange(self.first.n, self.first.n + clusters, dtype=np.int32)
        self.highs.addVars(clusters, zeros, zeros)
        self.highs.changeColsCost(clusters, self.thetas, zeros + 1 / clusters)
        self._x = np.full(self.first.n + clusters, np.nan)

    def _drop(self, which: Mask) -> None:
        rows = np.flatnonzero(which).astype(np.int32)
        self.highs.deleteRows(len(rows), rows + self.first.m)
        self.origins = [origin for origin, gone in zip(self.origins, which) if not gone]
        self.clusters, self.idle = self.clusters[~which], self.idle[~which]

    def drop_idle_cuts(self) -> None:
        old = (self.idle > IDLE) & (self.clusters != FEASIBILITY)
        if old.sum() > len(old) / 3:
            self._drop(old)

    def cuts(self) -> Cuts:
        return Cuts.join([found.cuts.rows(slice(k, k + 1)) for found, k in self.origins])

    def add(self, found: Evaluation, only_feasibility: bool = False) -> int:
        """Add the cuts that the last solution breaks, and return their number."""
        count, n = len(self.has_cut), self.first.n
        wanted = np.arange(len(found.rays))
        if not only_feasibility:
            # Each θ is scaled to the size of the whole objective.
            value = found.values * count / self.objective
            known = self.has_cut & (self._x[n : n + count] >= value - 1e-11 * (1 + abs(value)))
            wanted = np.append(
                wanted, len(wanted) + np.flatnonzero(~known[found.cuts.clusters[len(wanted) :]])
            )
        normals, levels, clusters = found.cuts.rows(wanted)
        scale = np.where(clusters == FEASIBILITY, 1.0, count / self.objective)
        rows = np.hstack([normals * scale[:, None] * self.column, clusters[:, None] == np.arange(count)])
        at, columns = np.nonzero(rows)
        starts, free = np.searchsorted(at, np.arange(len(rows))), np.full(len(rows), np.inf)
        self.highs.addRows(len(rows), levels * scale, free, len(at), starts, columns, rows[at, columns])
        if self.highs.getNumRow() != self.first.m + len(self.origins) + len(rows):
            raise NoRecourse
        self.origins = self.origins + [
            (found, k) for k in wanted.tolist()
        ]  # a copy of the master keeps the old list
        self.clusters, self.idle = (
            np.append(self.clusters, clusters),
            np.append(self.idle, np.zeros(len(rows))),
        )
        clusters = clusters[clusters != FEASIBILITY]
        if len(new := clusters[~self.has_cut[clusters]]):
            self.highs.changeColsBounds(len(new), self.thetas[new], -free[: len(new)], free[: len(new)])
            self.has_cut[new] = True
        return len(rows)

    def scaled(self, plan: Floats) -> Floats:
        """A plan's linking columns, in the units of the trust region."""
        return np.asarray((plan / self.column)[self.linking])

    def solve(self, centre: Floats, radius: float) -> Proposal | None:
        """The model's minimum within the trust region, or None if it has none there."""
        from highspy import HighsModelStatus

        highs, at = self.highs, self.linking
        middle = np.clip(self.scaled(centre), self.lower[at], self.upper[at])
        low, high = np.maximum(self.lower[at], middle - radius), np.minimum(self.upper[at], middle + radius)
        highs.changeColsBounds(len(at), at.astype(np.int32), low, high)
        highs.run()
        if highs.getModelStatus() not in (HighsModelStatus.kOptimal, HighsModelStatus.kInfeasible):
            highs.clearSolver()  # a warm start can fail where a cold one does not
            highs.run()
        pivots = highs.getInfoValue("simplex_iteration_count")[1]
        self.work += MASTER_CALL + MASTER_PIVOT * (20 + pivots) * (highs.getNumNz() + 1000)
        if highs.getModelStatus() != HighsModelStatus.kOptimal:
            return None
        found, n = highs.getSolution(), self.first.n
        self._x = np.array(found.col_value)
        self._y = np.array(found.row_dual)
        self._z = np.array(found.col_dual[:n])
        self.idle = np.where(self._y[self.first.m :] == 0, self.idle + 1, 0)
        z = np.where(np.abs(self._z[at]) > 2 * TOLERANCES["dual_feasibility_tolerance"], self._z[at], 0.0)
        pressure = np.abs(z[((z > 0) & (low > self.lower[at])) | ((z < 0) & (high < self.upper[at]))]).sum()
        value = highs.getObjectiveValue() * self.objective if self.has_cut.all() else -np.inf
        plan = np.clip(self._x[:n] * self.column, self.first.lower.base, self.first.upper.base)
        x = self._x[at]
        confined = ((x <= low) & (low > self.lower[at])) | ((x >= high) & (high < self.upper[at]))
        return Proposal(plan, value, float(pressure * self.objective), bool(confined.any()))

    def completed(self, columns: Ints, values: Floats) -> Floats | None:
        """The model's best plan with these columns fixed."""
        from highspy import HighsModelStatus

        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = values / self.column[columns]
        self.highs.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper)
        self.highs.run()
        if self.highs.getModelStatus() != HighsModelStatus.kOptimal:
            return None
        plan = np.array(self.highs.getSolution().col_value[: len(lower)]) * self.column
        plan[columns] = values
        return np.clip(plan, self.first.lower.base, self.first.upper.base)

    def refined(self, plan: Floats) -> Floats:
        """HiGHS's updated factors can leave the rows more than rounding. The columns off their bounds take that up."""
        lower = self.first.lower.base
        upper = self.first.upper.base
        residual = self.b - self.A @ (plan / self.column)
        if (np.abs(residual) <= ROUNDING * (1 + np.abs(self.b))).all():
            return plan
        from scipy.sparse.linalg import lsqr

        inner, refined = np.flatnonzero((lower < plan) & (plan < upper)), plan.copy()
        step = lsqr(self.A[:, inner], residual, atol=1e-4, btol=1e-4)[0]
        if np.abs(step).max(initial=0.0) <= VERTEX_NOISE:  # a longer step could cut off a scenario
            refined[inner] += step * self.column[inner]
        return np.clip(refined, lower, upper)

    def multipliers(self, plan: Floats) -> Multipliers:
        """The multipliers of the last solution, beside a plan."""
        m, count = self.first.m, len(self.has_cut)
        weights: dict[Evaluation, Floats] = {}
        rays = []
        for k in np.flatnonzero(self._y[m:] > 0).tolist():
            found, row = self.origins[k]
            if self.clusters[k] == FEASIBILITY:
                rays.append((found.rays[row], self._y[m + k] * self.objective))
            else:
                weights.setdefault(found, np.zeros(count))[self.clusters[k]] = self._y[m + k]
        total = sum(weights.values())
        z = np.clip(
            self._z, np.where(self.upper < np.inf, -np.inf, 0), np.where(self.lower > -np.inf, np.inf, 0)
        )
        y = self._y[:m] * self.row * self.objective
        first = StagePoint(plan[None].copy(), y[None], (z * self.objective / self.column)[None])
        return Multipliers(first, [(found, own / total) for found, own in weights.items()], rays)
