"""Presolve for a problem whose blocks are not alike, so that each line can be reduced on its own, in both stages."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Point, Problem, Stage, StagePoint
from dba_cli.formats.steps import FAR
from dba_cli.formats.varying import FLOOR, Floats, Ints, Mask, Varying, VaryingMatrix, nearer_end
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import NODES, SAVED, STEPS, Reducing, empty_lists


def applies(problem: Problem) -> bool:
    """With cones it gains nothing, since they make most of the factor and cannot be reduced."""
    plain = not any(
        stage.cones or stage.term or stage.own_quadratic or stage.ridge for stage in problem.stages
    )
    return plain and problem.scenarios == 1 and problem.groups[0].probability[0] == 1


def _locks(stage: Stage) -> Mask:
    return np.zeros(stage.n, bool) if stage.quadratic is None else np.diff(stage.quadratic.indptr) > 0


def _reduced(problem: Problem) -> Reducing:
    first, block = stages = problem.stages
    parts = ((first.matrix, 0, 0), (block.coupling, first.m, 0), (block.matrix, first.m, first.n))
    rows, columns, values = map(
        np.concatenate, zip(*((M.rows + top, M.columns + left, M.data.dense()[0]) for M, top, left in parts))
    )
    b, cost, lower, upper = (
        np.concatenate([getattr(s, name).dense()[0] for s in stages])
        for name in ("rhs", "cost", "lower", "upper")
    )
    m, lines = len(b), len(b) + len(cost)
    room = 2 * (len(rows) + lines)
    locked = np.concatenate([np.zeros(m), *map(_locks, stages)]).astype(np.int32)
    work = Reducing(
        **vars(empty_lists(m, len(cost), room)), locked=locked, table=np.empty(3 * lines + 1, np.int32),
        lower=np.append(b, lower), upper=np.append(b, upper), cost=np.append(np.zeros(m), cost),
        size=np.append(np.abs(b), np.zeros(len(cost))), constant=np.zeros(1), scratch=np.empty((2, lines)),
        steps=np.empty((room, 11)), saved=np.empty((room, 2)),
    )  # fmt: skip
    Call("presolve.reduce", (work, rows.astype(np.int64), columns.astype(np.int64), values)).take()
    return work


class SingleReduction:
    """A step between two problems. The reduced one gives each ranged row a slack column again, after the others."""

    def __init__(self, problem: Problem) -> None:
        work = _reduced(problem)
        self.original, self.m, self.lower, self.upper = problem, work.m, work.lower, work.upper
        self.tape = work.steps[: work.counts[STEPS]].copy(), work.saved[: work.counts[SAVED]].copy()
        left = np.flatnonzero(work.before[: work.counts[NODES] : 2] == -2)
        self.entries = work.owner[2 * left], work.owner[2 * left + 1], work.value[left]
        # A row belongs to the block if one of its columns does.
        line, kept = np.arange(len(work.gone)), work.gone == 0
        in_block = line >= work.m + problem.first.n
        in_block[self.entries[0][in_block[self.entries[1]]]] = True
        self.rows, self.columns = (
            [np.flatnonzero(kept & side & stage) for stage in (~in_block, in_block)]
            for side in (line < work.m, line >= work.m)
        )
        self.ranged = [rows[work.lower[rows] < work.upper[rows]] for rows in self.rows]
        self.sizes = [len(columns) + len(ranged) for columns, ranged in zip(self.columns, self.ranged)]
        self.removed = 1 - (sum(self.sizes) + sum(map(len, self.rows))) / max(len(line), 1)
        self.place = np.zeros(len(line), np.int64)
        for lines in (*self.rows, *self.columns):
            self.place[lines] = np.arange(len(lines))
        self._cost, self._constant, self._in_block = work.cost, float(work.constant[0]), in_block

    def _rhs(self, rows: Ints) -> Floats:
        return nearer_end(self.lower[rows], self.upper[rows])

    def _matrix(self, shape: tuple[int, int], chosen: Mask, slacks: Ints) -> VaryingMatrix:
        rows, columns, values = (part[chosen] for part in self.entries)
        rows = self.place[np.append(rows, slacks)]
        columns = np.append(self.place[columns], np.arange(shape[1] - len(slacks), shape[1]))
        return VaryingMatrix(
            shape, rows, columns, Varying.shared(np.append(values, -np.ones(len(slacks))), 1)
        )

    def _stage(self, k: int) -> Stage:
        old = self.original.stages[k]
        rows = self.rows[k]
        columns = self.columns[k]
        ranged = self.ranged[k]
        n = self.sizes[k]
        left, b = self.m + k * self.original.first.n, self._rhs(ranged)
        own, inside = (self._in_block[lines] == k for lines in self.entries[:2])
        Q = None if old.quadratic is None else sp.csr_array(old.quadratic[columns - left][:, columns - left])
        if Q is not None:
            Q.resize((n, n))
        vectors = (
            (self._cost, np.zeros(len(ranged))),
            (self.lower, self.lower[ranged] - b),
            (self.upper, self.upper[ranged] - b),
        )
        cost, lower, upper = (
            Varying.shared(np.append(vector[columns], slacks), 1) for vector, slacks in vectors
        )
        return Stage(
            self._matrix((len(rows), n), own & inside, ranged),
            self._matrix((len(rows), k * self.sizes[0]), own & ~inside, ranged[:0]),
            Varying.shared(self._rhs(rows), 1),
            cost,
            lower,
            upper,
            np.ones(1),
            slacks=np.arange(len(columns), n),
            quadratic=Q,
        )

    def problem(self) -> Problem:
        old = self.original
        return Problem(
            self._stage(0), (self._stage(1),), old.name, old.sense, old.constant + old.sense * self._constant
        )

    def contradiction(self) -> Point | None:
        """If the bounds keep a row that is left from holding, make the original problem's Farkas vector from it."""
        (rows, columns, values), m = self.entries, self.m
        ends = values * self.lower[columns], values * self.upper[columns]
        least, most = (np.bincount(rows, pick(*ends), m) for pick in (np.minimum, np.maximum))
        misses = np.array([self.lower[:m] - most, least - self.upper[:m]])[
            :, kept := np.concatenate(self.rows)
        ]
        if not misses.max(initial=0.0) > FLOOR:
            return None
        side, place = np.unravel_index(misses.argmax(), misses.shape)
        dual = np.zeros(len(self.place))
        dual[kept[place]] = -FAR if side else FAR
        dual -= np.bincount(columns, values * dual[rows], len(dual))
        return self._restored(0 * dual, dual)

    def back(self, point: Point) -> Point:
        x, dual = np.zeros((2, len(self.place)))
        for part, rows, columns in zip(point, self.rows, self.columns):
            x[columns], dual[columns], dual[rows] = (
                part.x[0, : len(columns)],
                part.z[0, : len(columns)],
                part.y[0],
            )
        for part, columns, ranged in zip(point, self.columns, self.ranged):
            # A slack's own multiplier has the sign that its bounds allow, and its row's only nearly so.
            dual[ranged] = part.z[0, len(columns) :]
        return self._restored(x, dual)

    def _restored(self, x: Floats, dual: Floats) -> Point:
        Call("postsolve.back", (*self.tape, x, dual)).take()
        stages, n0 = self.original.stages, self.original.first.n
        parts = (
            np.split(x[self.m :], [n0]),
            np.split(dual[: self.m], [stages[0].m]),
            np.split(dual[self.m :], [n0]),
        )
        return [
            StagePoint(np.clip(own, stage.lower.dense(), stage.upper.dense()), y[None], z[None])
            for stage, own, y, z in zip(stages, *parts)
        ]

    def forward(self, point: Point) -> Point:
        xs, ys, zs = (np.concatenate([getattr(part, name)[0] for part in point]) for name in "xyz")
        x, dual = np.append(np.zeros(self.m), xs), np.append(ys, zs)
        Call("postsolve.forward", (*self.tape, x, dual)).take()
        image = np.bincount(self.entries[0], self.entries[2] * x[self.entries[1]], self.m)
        slacks = [
            np.clip(image[own], self.lower[own], self.upper[own]) - self._rhs(own) for own in self.ranged
        ]
        return [
            StagePoint(
                np.append(x[columns], slack)[None],
                dual[rows][None],
                np.append(dual[columns], dual[ranged])[None],
            )
            for rows, columns, ranged, slack in zip(self.rows, self.columns, self.ranged, slacks)
        ]
