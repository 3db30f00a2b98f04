"""Proofs that a problem has no optimum.

Where there is none, an engine's y grows along a Farkas vector, or its x along a ray. Such a candidate counts only if it
passes a check on the user's data in which every term is compared with its own size, so that units cannot fool it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import Point, Problem, Stage, zero_point
from dba_cli.formats.terms import L1, Indicator, Prox, in_cones
from dba_cli.formats.varying import FLOOR, Floats, Varying
from dba_cli.solver.model.blame import Ranking
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.kkt import row_residuals
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.result import Certificate, Finding, Status

# The first is for linear problems, and the second for those with cones or nonsmooth terms, which get fewer digits.
LARGEST_ERROR = {False: 1e-9, True: 1e-7}
MARGIN_OVER_ERROR = 1e2
# Entries under these shares of the largest are tried as zero.
NOISE_LEVELS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 0.0)
BLAMED = 10
Proof = tuple[list[Floats], float, float, float]  # the vector, its value, its margin and its error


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
    margin = comm.max_of(margin)
    if not margin:
        return None
    return Finding(Status.INFEASIBLE, Certificate(margin, 0.0, ranking.top(), zero_point(problem)))


class Refutation:
    def __init__(self, model: Model) -> None:
        self.problem, self.comm, self.sizes = model.problem, model.comm, model.scaled.sizes
        self.objective = model.scaled.first.objective
        self.largest_error = LARGEST_ERROR[bool(model.nonsmooth)]

    def infeasible(self, point: Point) -> Finding | None:
        """Try a point's y as a Farkas vector. Each row is blamed for how far it alone would have to give way."""
        units, largest = [sizes.row for sizes in self.sizes], self._largest([part.y for part in point])
        v = [None if part.v is None else part.v / largest for part in point]
        if not (
            proof := self._best([part.y / largest for part in point], units, lambda y: self._farkas(y, v))
        ):
            return None
        (y, value, margin, error), ranking = proof, Ranking(self.problem, self.comm, BLAMED)
        for number, (stage, part, unit) in enumerate(zip(self.problem.stages, y, units)):
            ranking.add(
                number, 0, np.abs(part) * (unit + np.abs(stage.rhs.dense())), value / np.abs(part), "row"
            )
        vector = [replace(zero, y=part) for zero, part in zip(zero_point(self.problem), y)]
        return Finding(Status.INFEASIBLE, Certificate(margin, error, ranking.top(), vector))

    def unbounded(self, point: Point) -> Finding | None:
        """Try a point's x as a ray. The problem is unbounded only if it also has a feasible point."""
        stages, units = self.problem.stages, [sizes.column / self.objective for sizes in self.sizes]
        if any(isinstance(stage.term, Prox) for stage in stages):
            return None
        largest = self._largest([part.x for part in point])
        if not (proof := self._best([part.x / largest for part in point], units, self._ray)):
            return None
        (x, _, margin, error), ranking = proof, Ranking(self.problem, self.comm, BLAMED)
        for number, (stage, part, unit) in enumerate(zip(stages, x, units)):
            named = len(stage.column_names) or stage.n - len(stage.slacks)
            ranking.add(number, 0, np.abs(part * unit)[:, :named], part, "column")
        ray = [replace(zero, x=part) for zero, part in zip(zero_point(self.problem), x)]
        return Finding(Status.UNBOUNDED, Certificate(margin, error, ranking.top(), ray))

    def _largest(self, parts: list[Floats]) -> float:
        return self.comm.max_of(max(np.abs(part).max(initial=0.0) for part in parts))

    def _best(
        self,
        candidate: list[Floats],
        units: list[Floats],
        check: Callable[[list[Floats]], tuple[float, float, float]],
    ) -> Proof | None:
        sizes = [np.abs(part) * unit for part, unit in zip(candidate, units)]
        largest = self._largest(sizes)
        # The sparsest proof is the clearest.
        for level in NOISE_LEVELS if 0 < largest < np.inf else ():
            cleaned = [np.where(size > level * largest, part, 0.0) for part, size in zip(candidate, sizes)]
            value, margin, error = check(cleaned)

            if error <= self.largest_error and margin >= max(FLOOR, MARGIN_OVER_ERROR * error):
                return cleaned, value, margin, error
        return None

    def _farkas(self, y: list[Floats], boxes: list[Floats | None]) -> tuple[float, float, float]:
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
            if isinstance(stage.term, Indicator) and (v := boxes[number]) is not None:
                # The box takes its part of the image, and K the rest.
                edge = np.where(v > 0, stage.term.lower, stage.term.upper)
                v = np.where(np.isfinite(edge) & (size > 0), v, 0.0)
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
            terms[number] = (
                sum(value.sum() for value in values),
                sum(np.abs(value).sum() for value in (part, *values)),
            )
        return self._totals(terms, error)

    def _totals(self, terms: Floats, error: float) -> tuple[float, float, float]:
        value, size = terms[0] + self.comm.sum(terms[1:].sum(axis=0))
        return float(value), float(value / size) if size > 0 else 0.0, self.comm.max_of(error)

    def _ray(self, x: list[Floats]) -> tuple[float, float, float]:
        """The objective falls for ever along x if x keeps the rows, meets no curvature and lies in K's
        recession cone.
        """
        terms, error = np.zeros((len(x), 2)), 0.0
        for number, (stage, part) in enumerate(zip(map(_receding, self.problem.stages), x)):
            part[:] = Projection(stage)(part)
            absolute = replace(stage, matrix=stage.matrix.absolute(), coupling=stage.coupling.absolute())
            sizes = row_residuals(absolute, np.abs(part), np.abs(x[0]))
            error = max(error, _worst_ratio(row_residuals(stage, part, x[0]), sizes))
            if Q := stage.curvature:
                error = max(error, _worst_ratio(Q.apply(part), Q.absolute().apply(np.abs(part))))
            if stage.ridge and (stage.ridge.dense() * part).any():
                error = np.inf
            if isinstance(stage.term, Indicator):
                error = max(
                    error, _worst_ratio(part - stage.term.prox(part, part), np.abs(part).max(initial=0.0))
                )
            costs = stage.probability[:, None] * stage.cost.dense() * part
            extra = float(stage.probability @ stage.term.value(part)) if isinstance(stage.term, L1) else 0.0
            terms[number] = -costs.sum() - extra, np.abs(costs).sum() + extra
        return self._totals(terms, error)


def _receding(stage: Stage) -> Stage:
    """Make the stage whose feasible points are this one's directions of recession."""

    def at_zero(bound: Floats | float) -> Floats:
        return np.where(np.isfinite(bound), 0.0, bound)

    lower, upper = (Varying.elementwise(at_zero, bound) for bound in (stage.lower, stage.upper))
    term = (
        Indicator(at_zero(stage.term.lower), at_zero(stage.term.upper))
        if isinstance(stage.term, Indicator)
        else stage.term
    )
    return replace(
        stage, rhs=Varying.shared(np.zeros(stage.m), stage.count), lower=lower, upper=upper, term=term
    )


def _worst_ratio(errors: Floats, sizes: Floats | float) -> float:
    ratios = np.abs(errors) / np.maximum(sizes, np.finfo(float).tiny)
    return float(np.nan_to_num(ratios, nan=np.inf).max(initial=0.0))
