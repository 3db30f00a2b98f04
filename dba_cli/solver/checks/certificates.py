"""Proofs that a problem has no optimum.

Two auxiliary DBA problems, both always solvable, supply candidates: the least violation of the rows,
whose multipliers are a Farkas vector, and the steepest ray. A candidate counts only if it passes a check
on the user's data in which every term is compared with its own size, so that units cannot fool it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.editing import add_columns, add_rows, widen_coupling
from dba_cli.formats.problem import Point, Problem, zero_point
from dba_cli.formats.terms import L1, Indicator, Prox, in_cones
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix
from dba_cli.solver.costs import NEWTON_PASSES, PASS, SECOND
from dba_cli.solver.log import Log
from dba_cli.solver.model.blame import Ranking
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.kkt import row_residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.monitor import Answer
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.result import Certificate, Finding, Status

FIRST_TOLERANCE, LATER_TOLERANCE = 1e-11, 1e-15  # of the auxiliary problems
LEAST_MARGIN = 1e-7
# By whether there are cones or nonsmooth terms, whose solves end with fewer digits.
LARGEST_ERROR = {False: 1e-9, True: 1e-7}
MARGIN_OVER_ERROR = 1e3
# Entries under this share of the largest are tried as zero.
NOISE_LEVELS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
BLAMED = 10
# The budget: a share of the search's own work, and at least this much.
SHARE_OF_A_SWEEP, SHARE_OF_A_FAILURE, LEAST_WORK, LEAST_ITERATIONS = 0.25, 3.0, 0.2 * SECOND, 200
FIRST_STAGE_PRICE = 10.0  # so that a conflict is charged to the scenarios that cause it


def crossed_bounds(problem: Problem, comm: Communicator) -> Finding | None:
    """A lower bound above its upper bound is its own proof."""
    ranking, margin = Ranking(problem, comm, BLAMED), 0.0
    for number, stage in enumerate(problem.stages):
        lower, upper = (
            b.dense() if len(b.index) else b.base[None][: stage.count] for b in (stage.lower, stage.upper)
        )
        if (lower > upper).any():
            overlap = np.maximum(lower - upper, 0.0)
            margin = max(margin, float(np.nanmax(overlap / (np.abs(lower) + np.abs(upper)))))
            ranking.add(number, 0, overlap, overlap, "bounds")
    margin = float(comm.max(np.array([margin]))[0])
    if not margin:
        return None
    return Finding(Status.INFEASIBLE, Certificate(margin, 0.0, ranking.top(), zero_point(problem)))


class Diagnosis:
    """Looks for a certificate whenever a search stalls, and after the first time at a tighter tolerance."""

    def __init__(self, log: Log, solve: Callable[[Model, Log], Answer]) -> None:
        self.log, self.solve, self.tolerance, self.spent = log, solve, FIRST_TOLERANCE, 0.0

    def __call__(self, model: Model, suspects: list[Ints], only_slow: bool = False) -> Finding | None:
        """A sweep that is `only_slow` is a weak sign that there is no optimum, and earns a small budget."""
        log, before = self.log, self.log.work
        log.begin("diagnosis")
        log.note_phase()
        share = (SHARE_OF_A_SWEEP if only_slow else SHARE_OF_A_FAILURE) * (before - self.spent)
        with log.within(
            max(LEAST_WORK, share - self.spent) if only_slow else max(LEAST_WORK, share, _solves(model))
        ):
            finding = self._look(model, suspects)
        self.spent += log.work - before
        log.note_phase()
        return finding

    def _look(self, model: Model, suspects: list[Ints]) -> Finding | None:
        tolerance, self.tolerance = self.tolerance, LATER_TOLERANCE

        def solve(problem: Problem) -> Point:
            return self.solve(model.derive(problem, tolerance), self.log).point

        if not model.source.generated:
            return _Search(model, solve).run()
        # If some scenarios are infeasible together, so are all. A ray of some would prove nothing.
        numbers = np.unique(np.concatenate([[model.source.spans[0].start], *suspects]))
        finding = _Search(
            model.derive(model.source.subset([numbers]).problem, model.settings.tol), solve
        ).run()
        known = np.concatenate(model.comm.everyone(numbers)) + 1
        if not finding or not finding.certificate or finding.status is not Status.INFEASIBLE:
            return None
        blame = [
            replace(b, scenario=b.scenario and int(known[b.scenario - 1])) for b in finding.certificate.blame
        ]
        return finding._replace(certificate=replace(finding.certificate, blame=blame))


def _solves(model: Model) -> float:
    """Enough for the auxiliary problems, even if the engine that failed did so at once."""
    return LEAST_ITERATIONS * NEWTON_PASSES * PASS * model.entries


def elastic(scaled: Scaled) -> Problem:
    """Minimise the violation of the rows, each in its typical size."""
    stages = []
    for number, (stage, sizes) in enumerate(zip(scaled.problem.stages, scaled.sizes)):
        bare = replace(
            stage,
            cost=Varying.shared(np.zeros(stage.n), stage.count),
            probability=np.full(stage.count, 1 / scaled.scenarios) if number else stage.probability,
            quadratic=None,
            own_quadratic=None,
            ridge=None,
            term=stage.term if isinstance(stage.term, Indicator) else None,
        )
        unit = sp.diags_array(sizes.row)
        price = scaled.scenarios * (1.0 if number else FIRST_STAGE_PRICE)
        stages.append(add_columns(bare, sp.hstack([unit, -unit]) if stage.m else sp.csr_array((0, 0)), price))
    return Problem(stages[0], tuple(widen_coupling(group, stages[0].n) for group in stages[1:]))


class _Search:
    def __init__(self, model: Model, solve: Callable[[Problem], Point]) -> None:
        self.problem, self.comm, self.sizes = model.problem, model.comm, model.scaled.sizes
        self.kkt, self.solve, self.tolerance = model.kkt, solve, model.settings.tol
        self.scaled, self.objective = model.scaled, model.scaled.first.objective
        self.largest_error = LARGEST_ERROR[any(stage.cones or stage.term for stage in self.problem.stages)]

    def run(self) -> Finding | None:
        stages = self.problem.stages
        relaxed = self.solve(elastic(self.scaled))
        proof = self._best(
            [part.y for part in relaxed], [s.row for s in self.sizes], lambda y: self._farkas(y, relaxed)
        )
        if proof:
            y, margin, error = proof
            point = [replace(zero, y=part) for zero, part in zip(zero_point(self.problem), y)]
            return Finding(Status.INFEASIBLE, Certificate(margin, error, self._blame_rows(relaxed, y), point))
        feasible = [replace(z, x=p.x[:, : s.n]) for s, p, z in zip(stages, relaxed, zero_point(self.problem))]
        found = self.kkt.evaluate(feasible)
        violation = max(found.named["primal"], found.named["primal_bar"], found.primal_relative)
        if not violation <= min(self.tolerance, 100 * self.largest_error) or any(
            isinstance(s.term, Prox) for s in stages
        ):
            return None
        rays = self._recession()
        units = [sizes.column / self.objective for sizes in self.sizes]
        proof = self._best([part.x for part in self.solve(rays)], units, lambda x: self._ray(rays, x))
        if not proof:
            return None
        x, margin, error = proof
        ranking = Ranking(self.problem, self.comm, BLAMED)
        for number, (stage, part, unit) in enumerate(zip(stages, x, units)):
            named = len(stage.column_names) or stage.n - len(stage.slacks)
            ranking.add(number, 0, np.abs(part * unit)[:, :named], part, "column")
        point = [replace(zero, x=part) for zero, part in zip(zero_point(self.problem), x)]
        return Finding(Status.UNBOUNDED, Certificate(margin, error, ranking.top(), point))

    def _best(
        self,
        candidate: list[Floats],
        units: list[Floats],
        check: Callable[[list[Floats]], tuple[float, float]],
    ) -> tuple[list[Floats], float, float] | None:
        sizes = [np.abs(part) * unit for part, unit in zip(candidate, units)]
        largest = float(self.comm.max(np.array([max(size.max(initial=0.0) for size in sizes)]))[0])
        for level in NOISE_LEVELS if 0 < largest < np.inf else ():
            cleaned = [np.where(size > level * largest, part, 0.0) for part, size in zip(candidate, sizes)]
            margin, error = check(cleaned)
            if error <= self.largest_error and margin >= max(LEAST_MARGIN, MARGIN_OVER_ERROR * error):
                return cleaned, margin, error
        return None

    def _farkas(self, y: list[Floats], relaxed: Point) -> tuple[float, float]:
        """No x is feasible if ⟨b, y⟩ exceeds the largest ⟨A*y, x⟩ over K."""
        stages, comm = self.problem.stages, self.comm
        images = [stage.matrix.transposed.apply(part) for stage, part in zip(stages, y)]
        sizes = [stage.matrix.absolute().transposed.apply(np.abs(part)) for stage, part in zip(stages, y)]
        links = np.zeros((2, stages[0].n))
        for group, part in zip(stages[1:], y[1:]):
            links[0] += group.coupling.transposed.weighted_sum(part, np.ones(group.count))
            links[1] += group.coupling.absolute().transposed.weighted_sum(np.abs(part), np.ones(group.count))
        links = comm.sum(links)
        images[0], sizes[0] = images[0] + links[0], sizes[0] + links[1]
        terms, error = np.zeros((len(stages), 2)), 0.0
        for number, (stage, image, size, part) in enumerate(zip(stages, images, sizes, y)):
            values = [stage.rhs.dense() * part]
            if isinstance(stage.term, Indicator) and (v := relaxed[number].v) is not None:
                # The box takes its part of the image, and K the rest.
                edge = np.where(v[:, : stage.n] > 0, stage.term.lower, stage.term.upper)
                v = np.where(np.isfinite(edge) & (size > 0), v[:, : stage.n], 0.0)
                values.append(np.where(v != 0, edge, 0.0) * v)
                image = image + v
            project = Projection(stage)
            edge = np.where(image > 0, project.upper, project.lower)
            values.append(-np.where(np.isfinite(edge), edge, 0.0) * image)
            unbounded = np.where(np.isfinite(edge), 0.0, image)
            for cone in stage.cones:
                span = slice(cone.start, cone.stop)
                size[:, span] = np.linalg.norm(size[:, span], axis=1, keepdims=True)
            unbounded = np.where(in_cones(stage.cones, stage.n), project(image), unbounded)
            error = max(error, _worst_ratio(unbounded, size))
            terms[number] = sum(value.sum() for value in values), sum(np.abs(value).sum() for value in values)
        return self._totals(terms, error)

    def _totals(self, terms: Floats, error: float) -> tuple[float, float]:
        value, size = terms[0] + self.comm.sum(terms[1:].sum(axis=0))
        return float(value / size) if size > 0 else 0.0, float(self.comm.max(np.array([error]))[0])

    def _blame_rows(self, relaxed: Point, y: list[Floats]) -> list:
        """First the rows that have to give way, then the others that the proof uses."""
        ranking = Ranking(self.problem, self.comm, BLAMED)
        for number, (stage, part, sizes, weights) in enumerate(
            zip(self.problem.stages, relaxed, self.sizes, y)
        ):
            violation = part.x[:, stage.n : stage.n + stage.m] + part.x[:, stage.n + stage.m :]
            violation = np.where(violation > 1e-7, violation, 0.0)
            used = np.abs(weights) * sizes.row
            score = np.where(violation > 0, 1 + violation, np.where(used > 1e-6, used / (1 + used), 0.0))
            ranking.add(number, 0, score, violation * sizes.row, "row")
        return ranking.top()

    def _recession(self) -> Problem:
        """Project the negative cost onto the directions that stay feasible and meet no curvature."""
        stages = []
        for stage, sizes in zip(self.problem.stages, self.sizes):
            lower, upper = (
                Varying(_receding(bound.base), bound.index, _receding(bound.values))
                for bound in (stage.lower, stage.upper)
            )
            term = stage.term
            if isinstance(term, Indicator):
                term = Indicator(_receding(term.lower), _receding(term.upper))
            ridge = self.comm.max(stage.diagonals()[1].magnitude())
            curved = sp.csr_array(sp.diags_array(ridge) + (0 if stage.quadratic is None else stage.quadratic))
            cone = replace(
                stage,
                rhs=Varying.shared(np.zeros(stage.m), stage.count),
                lower=lower,
                upper=upper,
                quadratic=sp.csr_array(sp.diags_array(sizes.column**2 / self.objective)),
                own_quadratic=None,
                ridge=None,
                term=term,
            )
            cone = add_rows(cone, VaryingMatrix.shared(curved[curved.diagonal() > 0], stage.count))
            stages.append(add_rows(cone, stage.own_quadratic) if stage.own_quadratic else cone)
        return Problem(stages[0], tuple(stages[1:]))

    def _ray(self, rays: Problem, x: list[Floats]) -> tuple[float, float]:
        """The objective falls for ever along x if x keeps the rows and lies in K's recession cone."""
        terms, error = np.zeros((len(x), 2)), 0.0
        for number, (stage, part) in enumerate(zip(rays.stages, x)):
            part[:] = Projection(stage)(part)
            absolute = replace(stage, matrix=stage.matrix.absolute(), coupling=stage.coupling.absolute())
            sizes = row_residuals(absolute, np.abs(part), np.abs(x[0]))
            error = max(error, _worst_ratio(row_residuals(stage, part, x[0]), sizes))
            costs = stage.probability[:, None] * stage.cost.dense() * part
            extra = float(stage.probability @ stage.term.value(part)) if isinstance(stage.term, L1) else 0.0
            if isinstance(stage.term, Indicator):
                error = max(
                    error, _worst_ratio(part - stage.term.prox(part, part), np.abs(part).max(initial=0.0))
                )
            terms[number] = -costs.sum() - extra, np.abs(costs).sum() + extra
        return self._totals(terms, error)


def _receding(bound: Floats | float) -> Floats:
    return np.where(np.isfinite(bound), 0.0, bound)


def _worst_ratio(errors: Floats, sizes: Floats | float) -> float:
    ratios = np.abs(errors) / np.maximum(sizes, np.finfo(float).tiny)
    return float(np.nan_to_num(ratios, nan=np.inf).max(initial=0.0))
