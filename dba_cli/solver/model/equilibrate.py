"""Row and column factors for one scenario's [A 0; B B̄]."""

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import Stage
from dba_cli.formats.varying import Floats, Ints, Mask, VaryingMatrix
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.parallel.communicator import Communicator

NOISE, NOISY_ENTRY = 1e-11, 1e-15
RUIZ_SWEEPS = 10
GEOMETRIC_SWEEPS = 200
OVERRELAXATION = 1.7
SETTLED = 0.01  # the change of a logarithm at which they stop
RUIZ_RANGE = 1e3  # past this coefficient range, Ruiz alone keeps too much of the user's units
VECTOR_PULL = 0.1  # how much b and c count beside the matrix in the geometric sweeps


def without_noise(sizes: Floats) -> Floats:
    """Tools write numbers such as 0.1 + 0.2 − 0.3 where zero is meant. Those say nothing of a model's units."""
    return np.where(sizes > NOISE, sizes, 0.0)


def is_among(numbers: Ints, chosen: Ints, size: int) -> Mask:
    marked = np.zeros(size, bool)
    marked[chosen] = True
    return marked[numbers]


def column_bundles(stage: Stage, whole: list[slice]) -> Ints:
    """Number the columns so that those that need one common factor share a number."""
    follows = np.zeros(stage.n, bool)
    for span in [*(slice(cone.start, cone.stop) for cone in stage.cones), *whole]:
        follows[span.start + 1 : span.stop] = True
    return np.cumsum(~follows) - 1


class _Part:
    """The magnitudes in A, B or B̄, with each bundle of columns as its norm."""

    def __init__(self, matrix: VaryingMatrix, magnitude: Floats, bundles: Ints, slacks: Ints) -> None:
        mask = (magnitude > NOISY_ENTRY) & ~is_among(matrix.columns, slacks, len(bundles))
        kept = slice(None) if mask.all() else mask
        self.shape = matrix.shape[0], int(bundles.max(initial=-1)) + 1
        rows, columns, values = matrix.rows[kept], bundles[matrix.columns[kept]], magnitude[kept]
        if self.shape[1] < len(bundles):
            squares = sp.csr_array((values**2, (rows, columns)), self.shape).tocoo()
            rows, columns, values = squares.row, squares.col, np.sqrt(squares.data)
        self.places, self.values = (rows.astype(np.uint32), columns.astype(np.uint32)), values

    def norms(self, values: Floats, rows: Floats, columns: Floats, largest: bool) -> tuple[Floats, Floats]:
        out = np.zeros(self.shape[0]), np.zeros(self.shape[1])
        if len(values):
            Call("terms.norms", (*self.places, values, rows, columns, largest, *out)).take()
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
        if extremes.sum() > 2 * np.log(RUIZ_RANGE):
            self._geometric()
        for _ in range(RUIZ_SWEEPS):
            self._divide(*self._norms(largest=True))
        # Pock and Chambolle's sweep, α = 1. A bundle is not one long column, so it takes its mean entry.
        (row_sums, column_sums), (_, entries) = self._norms(), self._norms(power=0)
        for sums, count, bundle in zip(column_sums, entries, bundles):
            sums /= np.where((np.bincount(bundle) > 1) & (count > 0), count, 1.0)
        self._divide(row_sums, column_sums)
        if self.apart.any(not all(stage.diagonal_quadratic for stage in stages)):
            self._limit_curvature()
        self.columns = [factors[bundle] for factors, bundle in zip(self.columns, bundles)]
        for stage, size, rows, columns in zip(stages, sizes[::2], self.rows, self.columns):
            at = np.flatnonzero(is_among(stage.matrix.columns, stage.slacks, stage.n))
            columns[stage.matrix.columns[at]] = 1 / (rows[stage.matrix.rows[at]] * size[at])

    def _norms(self, power: int = 1, largest: bool = False) -> tuple[list[Floats], list[Floats]]:
        """The sum or the maximum of a power of the scaled entries, by row and by column."""
        found = [
            part.norms(
                *(own if power == 1 else own**power for own in (part.values, self.rows[i], self.columns[j])),  # type: ignore[arg-type]
                largest,
            )  # type: ignore[call-arg]
            for part, (i, j) in zip(self.parts, self.sides)
        ]
        return self._joined(found, largest)

    def _joined(
        self, found: list[tuple[Floats, Floats]], largest: bool = False
    ) -> tuple[list[Floats], list[Floats]]:
        (A, At), (B, Bt), (W, Wt) = found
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
        self._divide(self._norms(power=2)[0], [])

    def _mean_log(self, vectors: list[Floats]) -> float:
        """The mean logarithm of both stages' positive entries."""
        first, second = (np.array([np.log(v[v > 0]).sum(), np.count_nonzero(v)]) for v in vectors)
        total, number = first + self.apart.sum(second) / self.blocks
        return float(total / (number or 1))

    def _geometric(self) -> None:
        """Least squares on the logarithms, whose answer does not depend on the units of the input."""
        first, second = self.stages
        rhs = [first.rhs.magnitude(), self.common.max(second.rhs.magnitude())]
        costs = [first.cost.magnitude(), self.common.max(second.cost.magnitude())]
        # Where a column has only a quadratic cost, that keeps the factors from drifting along a chain.
        squares = [
            np.where(cost > 0, cost**2, stage.diagonals()[0]) for cost, stage in zip(costs, self.stages)
        ]
        costs = [np.sqrt(np.bincount(bundle, own)) for bundle, own in zip(self.bundles, squares)]
        entries = [sp.csr_array((np.log(part.values), part.places), part.shape) for part in self.parts]
        rhs, costs = (list(map(without_noise, vectors)) for vectors in (rhs, costs))
        own_logs = self._joined([(part.sum(axis=1), part.sum(axis=0)) for part in entries])
        A, B, W = (
            sp.csr_array((np.ones(part.nnz), part.indices, part.indptr), part.shape) for part in entries
        )
        At, Bt, Wt = A.T, B.T, W.T
        # All in logarithms: the factors, and the vectors that pull on them.
        r, d = ([np.zeros(len(f)) for f in factors] for factors in (self.rows, self.columns))
        sides = [
            _Side(logs, counts, vectors, self.apart, self.blocks)
            for logs, counts, vectors in zip(own_logs, self._norms(power=0), (rhs, costs))
        ]
        for _ in range(GEOMETRIC_SWEEPS):
            change = sides[0].settle(r, [A @ d[0], B @ d[0] + W @ d[1]])
            change = max(
                change, sides[1].settle(d, [At @ r[0] + self.apart.sum(Bt @ r[1]) / self.blocks, Wt @ r[1]])
            )
            if not self.apart.any(change > SETTLED):
                break
        self.rows, self.columns = ([np.exp(logs) for logs in side] for side in (r, d))


class _Side:
    """The rows or the columns of both stages, in the geometric sweeps."""

    def __init__(
        self,
        entry_logs: list[Floats],
        counts: list[Floats],
        vectors: list[Floats],
        apart: Communicator,
        blocks: int,
    ) -> None:
        self.apart, self.blocks = apart, blocks
        self.pulls = [VECTOR_PULL * (vector > 0) for vector in vectors]
        logs = [pull * np.log(np.where(vector > 0, vector, 1.0)) for pull, vector in zip(self.pulls, vectors)]
        self.pulled = self._total([own.sum() for own in logs])
        self.weight = self._total([pull.sum() for pull in self.pulls])
        self.constant = [entries + own for entries, own in zip(entry_logs, logs)]
        self.share = [-1 / np.maximum(count + pull, 1e-300) for count, pull in zip(counts, self.pulls)]

    def _total(self, sums: list[float]) -> float:
        return sums[0] + self.apart.total(sums[1]) / self.blocks

    def settle(self, logs: list[Floats], others: list[Floats]) -> float:
        """Minimise over these factors, given each line's sum of the other side's. Returns the largest change."""
        mean = (self.pulled + self._total([float(pull @ own) for pull, own in zip(self.pulls, logs)])) / (
            self.weight or 1.0
        )
        largest = 0.0
        for k, other in enumerate(others):
            change = (self.constant[k] + other - mean * self.pulls[k]) * self.share[k] - logs[k]
            logs[k] += OVERRELAXATION * change
            largest = max(largest, np.abs(change).max(initial=0.0))
        return largest
