"""The Newton system:

dx̄ − Θ̄ B̄*dȳ = ū,   B dx + B̄ dx̄ + δ dȳ = h̄         in each block
dx − Θ(A*dy + B*dȳ) = u,   A dx + δ dy = h         in the first stage, or in the whole problem

Refinement mends the rows, and the equations of the columns that stay apart in the factor. Those of the other
columns hold by construction.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.interior.dense import DenseSystem
from dba_cli.solver.engines.interior.forms import Form, run
from dba_cli.solver.engines.interior.stage import BarrierStage, Task
from dba_cli.solver.kernels.records import Direction, Pivoting
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.condensed import TermList
from dba_cli.solver.linsys.sparse_factor import SparseFactor
from dba_cli.solver.linsys.supernodal import Supernodes, by_minimum_degree
from dba_cli.solver.parallel.communicator import Communicator

LEAST_THETA = 1e-40  # that of a fixed column
PIVOTING = Pivoting(shift=0.0, lift=1e-15, threshold=1e-15, floor=1e-11, boost=1e-10)
REFINEMENTS = 20  # at most
PATIENCE, STAGNATION = 3, 0.9  # Refinement ends when this many steps leave more than this share of the error.


class _Blocks:
    """The blocks' factors, and the two halves of a solve with them."""

    def __init__(self, form: Form, stage: BarrierStage) -> None:
        self.stage, self.tiled = stage, stage.tiled
        tiled = self.tiled
        self.factors = BlockFactors(tiled, form.layout.border, form.scaled.patterns_differ)
        self.work = 2 * tiled.product_work + tiled.symbolic.solve_work + stage.cones.blocks.shape[1]
        self.scratch, self.link = tiled.scratch(max(tiled.n, tiled.m)), tiled.scratch(len(tiled.linking))
        self.move = np.zeros(len(tiled.linking))  # of the first stage

    def schur_complement(self, delta: float, comm: Communicator) -> Floats:
        rule = Pivoting(delta, *PIVOTING.parts()[1:])
        return comm.sum(self.factors.factorise(self.stage.theta, rule, self.stage.cones.blocks).sum(axis=0))

    def job(self, kernel: str, *arguments: object) -> Task:
        return self.tiled.job(
            f"arrow.{kernel}", self.work, self.tiled.block, self.factors.factor, self.stage.theta, *arguments
        )


class NewtonSystem:
    """Each block, if there are any, is eliminated. That leaves a system of the first stage's size."""

    def __init__(self, form: Form) -> None:
        self.form, self.first, self.comm = form, form.first, form.comm
        first, model, whole = form.first, form.model, form.first.whole
        self.blocks = form.second and _Blocks(form, form.second)
        self.condensed = condensed = (
            whole.condensed(np.ones(whole.n, bool)) if self.blocks else form.layout.whole.condensed
        )
        self.apart = first.place[condensed.apart]
        self.linked = condensed.node[model.scaled.linking if self.blocks else []]
        schur = len(self.blocks.factors.rows) if self.blocks else 0
        # The terms are taken from Θ, the cones' blocks, the Hessians apart, δ, the number 1 and the Schur complement.
        self._starts = np.cumsum([first.theta.size, first.cones.blocks.size, len(self.apart), 1, 1, schur])
        arguments = self._terms(), condensed.sign, int(self._starts[-1])
        self.reduced: DenseSystem | SparseFactor
        if not self.blocks:
            self.reduced = SparseFactor(form.layout.whole.supernodes, *arguments)
        elif condensed.size <= model.settings.tuning.dense_order:
            self.reduced = DenseSystem(*arguments)
        else:
            self.reduced = SparseFactor(
                Supernodes(by_minimum_degree(arguments[0], condensed.size), model.team), *arguments
            )
        self._theta, self._cones, self.hessian, self.delta, one, self._schur = np.split(
            self.reduced.source, self._starts[:-1]
        )
        one[:] = 1.0
        self.rows, self.bend = np.zeros(first.y.size), np.zeros(first.theta.size)  # The second is −Q dx.
        self._counts = [
            max(condensed.size, 1),
            max(self.comm.total(form.second.rp.size), 1) if form.second else 1,
        ]

    def _terms(self) -> TermList:
        first, condensed, starts = self.first, self.condensed, self._starts
        blocks = starts[0] + first.interleaving.block_places(condensed.cones)
        places = np.concatenate(
            [first.place, blocks, np.arange(*starts[1:3]), np.full(condensed.m, starts[2]), [starts[3]] * 2]
        )
        terms = condensed.terms._replace(sources=places.astype(np.int32)[condensed.terms.sources])
        if not self.blocks:
            return terms
        rows, columns = self.linked[self.blocks.factors.rows], self.linked[self.blocks.factors.columns]
        return TermList.joined(
            terms, TermList(rows, columns, starts[4] + np.arange(len(rows)), -np.ones(len(rows)))
        )

    def factorise(self, delta: float) -> None:
        self._theta[:], self._cones[:], self.delta[0] = (
            self.first.theta.ravel(),
            self.first.cones.blocks.ravel(),
            delta,
        )
        if self.blocks:
            self._schur[:] = self.blocks.schur_complement(delta, self.comm)
        self.movable = (theta := self._theta[self.apart]) > 0
        np.reciprocal(np.maximum(theta, LEAST_THETA), out=self.hessian)
        self.reduced.factorise(PIVOTING)

    def dot(self, left: Sequence[Floats], right: Sequence[Floats]) -> float:
        """Take the inner product of two right-hand sides, in which each stage counts with its mean."""
        first = float(left[0] @ right[0] + np.vdot(left[1], right[1])) / self._counts[0]
        return (
            first + self.comm.total(float(np.vdot(left[2], right[2]))) / self._counts[1]
            if self.blocks
            else first
        )


class Way:
    """A direction in all stages, with the kernels that are prepared for it."""

    def __init__(self, system: NewtonSystem) -> None:
        self.system, self.share, first, blocks = system, np.zeros(1), system.first, system.blocks
        self.parts: list[Direction] = [stage.direction(self.share) for stage in system.form.stages]
        # The right-hand sides are those of the first stage's columns apart, and then those of each stage's rows.
        self.h = [np.zeros(len(system.apart)), *(part.h for part in self.parts)]
        self.errors = [np.zeros_like(h) for h in self.h]
        self.vectors = [vector for part in self.parts for vector in (part.dx, part.dy, part.image)]
        own, self._tasks = self.parts[0], dict[str, list[Task]]()
        self._right_side = first.times.job(own.dx, system.rows, own.h)
        self._image = first.adjoint.job(own.dy, own.image)
        self._completing = [
            first.tiled.job("arrow.complete", first.tiled.n, first.cones.cones, first.theta, own),
            *first.on_cones("complete", own),
        ]
        self._measuring = [first.times.job(own.dx, self.errors[1], own.h)]
        self._measuring += [first.curved.job(own.dx, system.bend)] if first.curved else []
        if blocks:
            other, tiled = self.parts[1], blocks.tiled
            self._eliminate = blocks.job("eliminate", other, blocks.scratch, blocks.link)
            self._substituting = [
                blocks.job("substitute", blocks.move, other, blocks.scratch),
                *blocks.stage.on_cones("complete", other),
            ]
            arguments = tiled.block, blocks.stage.theta, blocks.move, other, self.errors[2], blocks.link
            self._measuring.append(tiled.job("arrow.errors", 2 * tiled.product_work, *arguments))

    def run(self, kernel: str) -> None:
        """Run `aim`, `reach`, `price` or `move` on all stages."""
        if kernel not in self._tasks:
            self._tasks[kernel] = [
                task
                for stage, part in zip(self.system.form.stages, self.parts)
                for task in stage.tasks(kernel, part)
            ]
        run(self._tasks[kernel])

    def add(self, factor: float, other: "Way") -> None:
        self.share += factor * other.share
        _add(
            [*self.vectors, *(part.target for part in self.parts)],
            factor,
            [*other.vectors, *(part.target for part in other.parts)],
        )

    def solve(self) -> None:
        """Turn the u in each stage's dx into the direction."""
        system, own, blocks = self.system, self.parts[0], self.system.blocks
        u, nodes, m, apart = own.dx.reshape(-1), system.reduced.vector, system.condensed.m, system.apart
        if len(apart):
            self.h[0] -= system.hessian * u[apart]
            nodes[m:], u[apart] = self.h[0], 0.0
        self._right_side()
        nodes[:m] = system.rows[:m]
        if blocks:
            self._eliminate()
            nodes[system.linked] -= system.comm.sum(blocks.tiled.added(blocks.link))
        system.reduced.solve()
        own.dy.reshape(-1)[:m] = nodes[:m]
        self._image()
        if len(apart):
            u[apart] = nodes[m:] * system.movable
            self.errors[0][:] = self.h[0] - own.image.take(apart) + system.hessian * nodes[m:]
            own.image.reshape(-1)[apart] = 0.0
        run(self._completing)
        if blocks:
            blocks.move[:] = nodes[system.linked]
            run(self._substituting)

    def _measure(self) -> None:
        """Find what the direction that was just solved for leaves of its right-hand sides."""
        system = self.system
        run(self._measuring)
        for error, part in zip(self.errors[1:], self.parts):
            error -= system.delta[0] * part.dy
        if system.blocks:
            self.errors[0][system.linked - system.condensed.m] -= system.comm.sum(
                system.blocks.tiled.added(system.blocks.link)
            )
        if len(system.apart):
            self.errors[0][:] = (self.errors[0] - system.bend[system.apart]) * system.movable

    def refine(self, goal: float, spare_way: Callable[[], "Way"]) -> None:
        """Reduce that error by generalised conjugate residuals, with the factor as the preconditioner."""
        self._measure()
        system, errors = self.system, self.errors
        sizes = [system.dot(errors, errors) ** 0.5]
        earlier: list[tuple[list[Floats], list[Floats], float]] = []
        while (
            sizes[-1] > goal
            and len(earlier) < REFINEMENTS
            and (len(sizes) <= PATIENCE or sizes[-1] < STAGNATION * sizes[-1 - PATIENCE])
        ):
            spare = spare_way()
            for h, error in zip(spare.h, errors):
                h[:] = error
            for part in spare.parts:
                part.dx.fill(0.0)
            spare.solve()
            spare._measure()
            fix = [vector.copy() for vector in spare.vectors]
            images = [h - left for h, left in zip(spare.h, spare.errors)]
            for old_fix, old_images, square in earlier:
                _add([*fix, *images], -system.dot(images, old_images) / square, [*old_fix, *old_images])
            if not (square := system.dot(images, images)) > 0:
                break
            length = system.dot(errors, images) / square
            _add(self.vectors, length, fix)
            _add(errors, -length, images)
            earlier.append((fix, images, square))
            sizes.append(system.dot(errors, errors) ** 0.5)


def _add(targets: Sequence[Floats], factor: float, sources: Sequence[Floats]) -> None:
    for target, source in zip(targets, sources):
        target += factor * source
