"""The Newton system:

dx̄ − Θ̄ B̄*dȳ = ū,   B dx + B̄ dx̄ + δ dȳ = h̄           in each block
dx − Θ(A*dy + B*dȳ) = u,   A dx + δ dy = h            in the first stage, or in the whole problem
"""

from collections.abc import Sequence

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.dealt import DealtStage
from dba_cli.solver.engines.interior.precision import Doubles
from dba_cli.solver.engines.interior.reduced import DenseSystem, DoubledSystem, Reduced, SupernodalSystem
from dba_cli.solver.engines.interior.stage import BarrierStage
from dba_cli.solver.kernels.records import Array, Direction
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.condensed import TermList
from dba_cli.solver.linsys.layout import layout_of
from dba_cli.solver.linsys.supernodal import Supernodes, by_minimum_degree
from dba_cli.solver.model.model import Model

DENSE_ORDER = 200
LEAST_THETA = 1e-40  # that of a fixed column
REFINEMENTS, STAGNATION = 4, 0.9  # at most, and only while each leaves less than this share of the error
CONIC_REFINEMENTS = 16  # cones get no more digits, so they go on through stagnation
ENOUGH = 0.1  # of the rows' residual, which a step may leave

Ways = Sequence[Direction]  # of each stage


class _Blocks:
    """The two halves of a solve with the blocks' factors."""

    def __init__(self, model: Model, stage: BarrierStage, precision: Doubles) -> None:
        self.stage, self.precision, tiled = stage, precision, stage.tiled
        self.factors = BlockFactors(
            tiled, layout_of(model).border, model.scaled.patterns_differ, precision.array
        )
        self.work = 2 * tiled.product_work + tiled.symbolic.solve_work + stage.cones.blocks.shape[1]
        sizes = max(tiled.n, tiled.m), len(tiled.linking)
        self.scratch, self.link = (precision.array(tiled.scratch(rows)) for rows in sizes)
        self.own_dy = precision.array(tiled.zeros(tiled.m)) if precision.terms > 1 else None
        self.squares = tiled.scratch(2)

    def factorise(self, delta: float) -> Array:
        self.theta = self.precision.array(self.stage.theta)
        return self.factors.factorise(self.theta, self.precision.pivoting(delta), self.stage.cones.blocks)

    def eliminate(self, way: Direction, h: Floats) -> None:
        self._run("arrow.eliminate", way.dx, h, self.own_dy or way.dy, self.scratch, self.link)

    def substitute(self, move: Array, way: Direction) -> None:
        self._run("arrow.substitute", move, way, self.own_dy or way.dy, self.scratch)
        self.stage.complete_cones(way)
        if self.own_dy:
            way.dy[:] = self.own_dy.high

    def errors(self, move: Floats, way: Direction, delta: float, out: Floats) -> Floats:
        """Returns the squares of the errors, and of the right-hand side."""
        tiled = self.stage.tiled
        tiled.run(
            "arrow.row_errors",
            tiled.product_work,
            tiled.block,
            move,
            way,
            self.stage.rp,
            delta,
            out,
            self.squares,
        )
        return tiled.added(self.squares)

    def _run(self, kernel: str, *arguments: Array) -> None:
        tiled = self.stage.tiled
        tiled.run(kernel, self.work, tiled.block, self.factors.factor, self.theta, *arguments)


class NewtonSystem:
    """Each block, if there are any, is eliminated. That leaves a system of the first stage's size."""

    def __init__(
        self, model: Model, first: DealtStage, second: BarrierStage | None, precision: Doubles
    ) -> None:
        self.first, self.comm, self.precision, whole = first, model.comm, precision, first.whole
        self.stages: list[BarrierStage] = [first, second] if second else [first]
        self.blocks = second and _Blocks(model, second, precision)
        pattern = None if second or precision.terms > 1 else layout_of(model).whole
        self.condensed = condensed = pattern.condensed if pattern else whole.condensed(np.ones(whole.n, bool))
        self.apart = first.place[condensed.apart]
        self.linked = condensed.node[model.scaled.linking if second else []]
        terms, sign = self._terms(), condensed.sign
        self.reduced: Reduced
        if precision.terms > 1:
            self.reduced = DoubledSystem(terms, sign)
        elif not pattern and condensed.size <= DENSE_ORDER:
            self.reduced = DenseSystem(terms, sign)
        else:
            own = (
                pattern.supernodes
                if pattern
                else Supernodes(by_minimum_degree(terms, condensed.size), model.team)
            )
            self.reduced = SupernodalSystem(own, terms, sign)
        self.conic = model.has_cones
        self._nodes = np.zeros(max(condensed.size, first.y.size))
        self._errors = [np.zeros_like(stage.rp) for stage in self.stages]
        self._rows = np.array([max(whole.m, 1), max(self.comm.total(second.rp.size), 1) if second else 1])[
            : len(self.stages)
        ]

    def _terms(self) -> TermList:
        """Their sources are in the order of `factorise`."""
        first, condensed = self.first, self.condensed
        starts = np.cumsum([first.theta.size, first.cones.blocks.size, len(self.apart), 2])
        blocks = starts[0] + first.deal.block_places(condensed.cones)
        places = np.concatenate(
            [
                first.place,
                blocks,
                np.arange(*starts[1:3]),
                np.full(condensed.m, starts[2]),
                [starts[2] + 1] * 2,
            ]
        )
        terms = condensed.terms._replace(sources=places.astype(np.int32)[condensed.terms.sources])
        if not self.blocks:
            return terms
        rows, columns = (
            np.tile(self.linked[own], self.precision.terms)
            for own in (self.blocks.factors.rows, self.blocks.factors.columns)
        )
        return TermList.joined(
            terms, TermList(rows, columns, starts[3] + np.arange(len(rows)), -np.ones(len(rows)))
        )

    def factorise(self, delta: float) -> None:
        first, self.delta = self.first, delta
        schur = self.precision.sum(self.blocks.factorise(delta), self.comm) if self.blocks else ()
        self.movable = (theta := first.theta.take(self.apart)) > 0
        self.hessian = 1 / np.maximum(theta, LEAST_THETA)
        source = np.concatenate(
            [first.theta.ravel(), first.cones.blocks.ravel(), self.hessian, (delta, 1.0), *schur]
        )
        self.reduced.factorise(source, self.precision.pivoting(delta))

    def _solve(self, ways: Ways, h: Sequence[Floats]) -> None:
        """Each dx holds u on entry."""
        first, way, m, size = self.first, ways[0], self.condensed.m, self.condensed.size
        link, u = np.zeros((1, 0)), way.dx.reshape(-1)
        if self.blocks:
            self.blocks.eliminate(ways[1], h[1])
            link = -self.precision.sum(self.blocks.link, self.comm)
        g, u[self.apart] = self.hessian * u[self.apart], 0.0
        first.times(u, self._nodes[: first.y.size], h[0])
        self._nodes[m:size] = -g
        move = self.reduced.solve_with(self._nodes[:size], self.linked, link)
        way.dy.reshape(-1)[:m], u[self.apart] = self._nodes[:m], self._nodes[m:size] * self.movable
        if len(self.apart) < len(first.place):
            first.adjoint(way.dy, way.image)
            way.image.reshape(-1)[self.apart] = 0.0
            first.tiled.run("arrow.complete", first.tiled.n, first.cones.cones, first.theta, way)
            first.complete_cones(way)
        if self.blocks:
            self.blocks.substitute(move, ways[1])

    def _measure(self, ways: Ways, errors: Sequence[Floats]) -> tuple[float, float]:
        """What a step leaves of the rows' residuals. Returns the sizes of that, and of the residuals."""
        first, own = self.first, errors[0].reshape(-1)
        first.times(ways[0].dx, own, first.rp)
        own -= self.delta * ways[0].dy.reshape(-1)
        squares = [np.array([own @ own, first.rp.reshape(-1) @ first.rp.reshape(-1)])]
        if self.blocks:
            squares.append(
                self.comm.sum(
                    self.blocks.errors(ways[0].dx.take(first.linking), ways[1], self.delta, errors[1])
                )
            )
        error, residual = np.sqrt((np.array(squares) / self._rows[:, None]).sum(axis=0))
        return error, residual

    def _dot(self, left: Sequence[Floats], right: Sequence[Floats]) -> float:
        first, *second = (float(np.vdot(a, b)) / rows for a, b, rows in zip(left, right, self._rows))
        return first + sum(map(self.comm.total, second))

    def solve(self, ways: Ways, tolerance: float | None = None) -> None:
        """Turn the u in each stage's dx into the step. With a tolerance on the rows, a poor step is refined."""
        self._solve(ways, [stage.rp for stage in self.stages])
        if tolerance is not None and self.precision.terms == 1:
            error, residual = self._measure(ways, self._errors)
            if error > (goal := ENOUGH * residual + tolerance):
                self._refine(ways, error, goal)

    def _refine(self, ways: Ways, error: float, goal: float) -> None:
        """Generalised conjugate residuals, with the factor as the preconditioner. The error cannot grow."""
        errors, earlier = self._errors, list[tuple[list[Floats], list[Floats]]]()
        for _ in range(CONIC_REFINEMENTS if self.conic else REFINEMENTS):
            fixes, images = (
                [stage.direction() for stage in self.stages],
                [np.empty_like(own) for own in errors],
            )
            self._solve(fixes, errors)
            self._measure(fixes, images)
            for stage, image in zip(self.stages, images):
                np.subtract(stage.rp, image, out=image)
            fix = _linear_parts(fixes)
            for old_fix, old_images in earlier:
                _add(
                    [*fix, *images],
                    -self._dot(images, old_images) / self._dot(old_images, old_images),
                    [*old_fix, *old_images],
                )
            if not (square := self._dot(images, images)) > 0:
                return
            length = self._dot(errors, images) / square
            _add(_linear_parts(ways), length, fix)
            _add(errors, -length, images)
            earlier.append((fix, images))
            error, before = self._dot(errors, errors) ** 0.5, error
            if error <= goal or (error > STAGNATION * before and len(earlier) > 1 and not self.conic):
                return


def _linear_parts(ways: Ways) -> list[Floats]:
    return [part for way in ways for part in (way.dx, way.dy, way.image)]


def _add(targets: Sequence[Floats], factor: float, sources: Sequence[Floats]) -> None:
    for target, source in zip(targets, sources):
        target += factor * source
