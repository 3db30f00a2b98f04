"""Row and column factors for one scenario's [A 0; B B̄]."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, VaryingMatrix
from dba_cli.solver.parallel.communicator import Communicator

RUIZ_SWEEPS = 10
GEOMETRIC_SWEEPS = 200
SETTLED = 0.01  # the change of a logarithm at which they stop
WIDE_RANGE = 1e3  # past this coefficient range, Ruiz alone keeps too much of the user's units
VECTOR_PULL = 0.1  # how much b and c count beside the matrix in the geometric sweeps


def column_bundles(stage: Stage, whole: list[slice]) -> Ints:
    """Number the columns so that those that need one common factor share a number."""
    follows = np.zeros(stage.n, bool)
    for span in [*(slice(cone.start, cone.stop) for cone in stage.cones), *whole]:
        follows[span.start + 1 : span.stop] = True
    return np.cumsum(~follows) - 1


class _Part:
    """The magnitudes in A, B or B̄, with each bundle of columns as its norm."""

    def __init__(self, matrix: VaryingMatrix, magnitude: Floats, bundles: Ints, slacks: Ints) -> None:
        kept = (magnitude > 0) & ~np.isin(matrix.columns, slacks)
        self.shape = matrix.shape[0], int(bundles.max(initial=-1)) + 1
        squares = sp.csr_array(
            (magnitude[kept] ** 2, (matrix.rows[kept], bundles[matrix.columns[kept]])), self.shape
        )
        entries = squares.tocoo()
        self.places, self.values = (entries.row, entries.col), np.sqrt(entries.data)

    def reduce(self, side: int, values: Floats, largest: bool = False) -> Floats:
        if not largest:
            return np.bincount(self.places[side], values, self.shape[side]).astype(float)
        out = np.zeros(self.shape[side])
        np.maximum.at(out, self.places[side], values)
        return out


class Equilibration:
    """`rows` and `columns` hold the factors of the first and of the second stage."""

    def __init__(
        self,
        stages: tuple[Stage, Stage],
        bundles: list[Ints],
        blocks: int,
        comm: Communicator,
        common: Communicator,
    ) -> None:
        """`blocks` is how many scenarios the second stage's matrix spans; `common` joins equal patterns."""
        first, second = self.stages = stages
        self.bundles, self.blocks, self.common = bundles, blocks, common
        # Processes hold either the same pattern or different blocks, never both.
        self.apart = comm if common is not comm else Communicator()
        matrices = (first.matrix, second.coupling, second.matrix)
        sizes = [first.matrix.data.magnitude(), *(common.max(m.data.magnitude()) for m in matrices[1:])]
        self.sides = ((0, 0), (1, 0), (1, 1))  # the stages of each part's rows and columns
        self.parts = [
            _Part(matrix, size, bundles[j], stages[j].slacks if i == j else np.zeros(0, np.int64))
            for matrix, size, (i, j) in zip(matrices, sizes, self.sides)
        ]
        self.rows = [np.ones(stage.m) for stage in stages]
        self.columns = [np.ones(part.shape[1]) for part in self.parts[::2]]
        logs = np.log(np.concatenate([part.values for part in self.parts]))
        extremes = self.apart.max(np.array([logs.max(initial=0.0), -logs.min(initial=0.0)]))
        if extremes.sum() > 2 * np.log(WIDE_RANGE):
            self._geometric()
        for _ in range(RUIZ_SWEEPS):
            self._divide(*self._norms(lambda values: values, largest=True))
        # Pock and Chambolle's sweep, α = 1. A bundle is not one long column, so it takes its mean entry.
        (row_sums, column_sums), (_, entries) = self._norms(lambda values: values), self._norms(np.ones_like)
        for sums, count, bundle in zip(column_sums, entries, bundles):
            sums /= np.where((np.bincount(bundle) > 1) & (count > 0), count, 1.0)
        self._divide(row_sums, column_sums)
        if self.apart.any(not all(stage.diagonal_quadratic for stage in stages)):
            self._limit_curvature()
        self.columns = [factors[bundle] for factors, bundle in zip(self.columns, bundles)]
        for stage, size, rows, columns in zip(stages, sizes[::2], self.rows, self.columns):
            at = np.flatnonzero(np.isin(stage.matrix.columns, stage.slacks))
            columns[stage.matrix.columns[at]] = 1 / (rows[stage.matrix.rows[at]] * size[at])

    def _norms(
        self, measure: Callable[[Floats], Floats], largest: bool = False
    ) -> tuple[list[Floats], list[Floats]]:
        """The sum or the maximum of a measure of the scaled entries, by row and by column."""
        values = [
            measure(part.values * self.rows[i][part.places[0]] * self.columns[j][part.places[1]])
            for part, (i, j) in zip(self.parts, self.sides)
        ]
        (A, B, W), (At, Bt, Wt) = (
            [part.reduce(side, v, largest) for part, v in zip(self.parts, values)] for side in (0, 1)
        )
        if largest:
            return [A, np.maximum(B, W)], [np.maximum(At, self.apart.max(Bt)), Wt]
        return [A, B + W], [At + self.apart.sum(Bt) / self.blocks, Wt]

    def _divide(self, row_norms: list[Floats], column_norms: list[Floats]) -> None:
        for factors, norms in zip(self.rows + self.columns, row_norms + column_norms):
            factors /= np.sqrt(np.where(norms > 0, norms, 1.0))

    def _limit_curvature(self) -> None:
        """Shrink the columns whose entry of Q has grown past the typical one: the prox of θ would freeze them."""
        curvatures = [
            np.bincount(bundle, stage.diagonals()[0]) / np.bincount(bundle) * factors**2
            for stage, bundle, factors in zip(self.stages, self.bundles, self.columns)
        ]
        typical = np.exp(self._mean_log(curvatures))
        for factors, curvature in zip(self.columns, curvatures):
            factors /= np.sqrt(np.maximum(curvature / typical, 1.0))
        self._divide(self._norms(np.square)[0], [])

    def _mean_log(self, vectors: list[Floats]) -> float:
        """Of both stages' positive entries."""
        first, second = (np.array([np.log(v[v > 0]).sum(), np.count_nonzero(v)]) for v in vectors)
        total, number = first + self.apart.sum(second) / self.blocks
        return float(total / (number or 1))

    def _geometric(self) -> None:
        """Least squares on the logarithms, whose answer does not depend on the units of the input."""
        first, second = self.stages
        rhs = [first.rhs.magnitude(), self.common.max(second.rhs.magnitude())]
        costs = [first.cost.magnitude(), self.common.max(second.cost.magnitude())]
        costs = [np.sqrt(np.bincount(bundle, cost**2)) for bundle, cost in zip(self.bundles, costs)]
        counts = self._norms(np.ones_like)
        for _ in range(GEOMETRIC_SWEEPS):
            largest = 0.0
            for side, (factors, vectors) in enumerate(((self.rows, rhs), (self.columns, costs))):
                logs = [np.log(np.where(v > 0, v * f, 1.0)) for v, f in zip(vectors, factors)]
                mean = self._mean_log([v * f for v, f in zip(vectors, factors)])
                for f, v, log, sums, count in zip(
                    factors, vectors, logs, self._norms(np.log)[side], counts[side]
                ):
                    pull = VECTOR_PULL * (v > 0)
                    change = (sums + pull * (log - mean)) / np.maximum(count + pull, 1e-300)
                    f /= np.exp(change)
                    largest = max(largest, np.abs(change).max(initial=0.0))
            if not self.apart.any(largest > SETTLED):
                break
