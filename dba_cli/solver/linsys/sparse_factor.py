"""L D Lᵀ of a sparse quasi-definite matrix whose entries are sums of terms, on all threads and with BLAS."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dba_cli.formats.internals import blas_addresses
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.kernels import halt
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.kernels.records import FEW_ROWS, WIDEST, Blas, Numbers, Pivoting
from dba_cli.solver.linsys.condensed import TermList
from dba_cli.solver.linsys.products import Sum
from dba_cli.solver.linsys.supernodal import Supernodes, inverse_of
from dba_cli.solver.linsys.symbolic import indices
from dba_cli.solver.parallel.jobs import Job

BLAS_SPEED = 10.0  # times that of a sparse kernel in lanes


class SparseFactor:
    def __init__(self, pattern: Supernodes, terms: TermList, sign: Floats, sources: int) -> None:
        """`sign` is that of each pivot, and `sources` the length of the vector that the terms are taken from."""
        self.storage = storage = pattern.storage
        self.team, self.position, size = pattern.team, pattern.position, len(sign)
        places = storage.places(self.position[terms.rows], self.position[terms.columns])
        signs, slots = np.empty(size), storage.top_column + storage.shares * storage.top_columns
        signs[self.position], self.x = sign, np.zeros((1, slots))
        work = np.zeros((self.team.size, WIDEST * (WIDEST + storage.tallest)))
        pairs = indices(np.column_stack(np.tril_indices(FEW_ROWS)).ravel())
        self.numbers = Numbers(
            np.empty((1, storage.size)), np.zeros((1, slots)), signs, np.zeros((1, size)), pairs, work,
            Blas(*blas_addresses("dgemm", "dtrsm", "dgemv")),
        )  # fmt: skip
        self._top = storage.edges[-1], len(storage.panels.first) - 1
        self._forward, self._backward = (
            [
                self._job(kernel, edges, self.x)
                for edges in (storage.edges, self._top)[: 1 + bool(storage.top_columns)]
            ]
            for kernel in ("panels.forward", "panels.backward")
        )
        self._large, none = self._large_panels(), np.zeros(0, np.int32)
        # The callers write the source of the terms and the right-hand side here.
        self.source, self.vector = np.zeros(sources), np.zeros(size)
        self._assemble = Sum(self.team, places, terms.sources, terms.factors, storage.size).job(
            self.source, self.numbers.L
        )
        self._permute, self._restore = (
            Sum(self.team, none, none, np.zeros(0), size, picks).job(source, out, source)
            for picks, source, out in (
                (inverse_of(self.position), self.vector, self.x),
                (self.position, self.x, self.vector),
            )
        )
        self._copies = storage.copies(self.x, storage.top_column, storage.top_columns)
        self._subtrees: dict[Pivoting, Job] = {}

    def _job(self, kernel: str, edges: "list[int] | tuple[int, int]", *arguments: object) -> Job:
        return Job(self.team, len(edges) - 1, kernel, (self.storage.panels, self.numbers, *arguments), edges)

    def _large_panels(self) -> dict[int, Callable[[], None]]:
        """The updates of the top's panels that are worth sharing among the threads."""
        panels, jobs, span = self.storage.panels, {}, slice(self._top[0], None)
        work = (
            np.diff(panels.row_start[span]).astype(float) ** 2 / 2 * np.diff(panels.first[span]) / BLAS_SPEED
        )
        for k in np.flatnonzero([self.team.workers(2, own) > 1 for own in work.tolist()]).tolist():
            s = self._top[0] + k
            start, stop = panels.group_start[s : s + 2]
            groups = panels.groups[start:stop]
            done = np.append(
                0, np.cumsum((np.diff(panels.row_start[s : s + 2]) - groups[:, 1]) * groups[:, 5])
            )
            goals = np.linspace(0, done[-1], self.team.workers(len(groups), work[k]) + 1)
            jobs[s] = self._job(
                "panels.update", (start + np.abs(done - goals[:, None]).argmin(axis=1)).tolist()
            ).run
        return jobs

    def _add_copies(self, values: Floats, start: int, size: int) -> None:
        first, *others = self.storage.copies(values, start, size)
        for other in others:
            first += other

    def factorise(self, rule: Pivoting) -> None:
        storage, numbers = self.storage, self.numbers
        self._assemble()
        numbers.terms.fill(0.0)
        numbers.weak.fill(0.0)
        if rule not in self._subtrees:
            self._subtrees[rule] = self._job("panels.factorise", storage.edges, rule, True)
        self._subtrees[rule].run()
        if storage.top_columns:
            self._factorise_top(rule)
        halt.check()

    def _factorise_top(self, rule: Pivoting) -> None:
        storage, numbers = self.storage, self.numbers
        self._add_copies(numbers.L, storage.top, storage.top_size)
        self._add_copies(numbers.terms, storage.top_column, storage.top_columns)
        start, call = self._top[0], partial(Call, "panels.factorise")
        for s, update in self._large.items():
            call((storage.panels, numbers, rule, True), (start, s)).take()
            call((storage.panels, numbers, rule, False), (s, start := s + 1)).take()
            update()
        call((storage.panels, numbers, rule, True), (start, self._top[1])).take()

    @property
    def weak(self) -> Ints:
        """The rows whose positive pivots were replaced."""
        return np.flatnonzero(self.numbers.weak[0, self.position] > 0)

    def solve(self) -> None:
        """Overwrite the right-hand side in `vector` with the solution."""
        self._permute()
        if len(self._forward) == 1:
            self._forward[0].run()
        else:
            self._copies[1:] = 0.0
            self._forward[0].run()
            self._add_copies(self.x, self.storage.top_column, self.storage.top_columns)
            self._forward[1].run()
            self._backward[1].run()
            self._copies[1:] = self._copies[0]
        self._backward[0].run()
        self._restore()
