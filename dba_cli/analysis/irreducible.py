"""A set of rows and bounds that cannot all hold, and of which none can be spared.

A Farkas vector names the candidates. The deletion filter (Chinneck and Dravnieks) then drops them in groups, and halves
a group whenever the rest turns out to be feasible.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.extensive import Extensive
from dba_cli.formats.highs import load_lp, quiet_highs, solve_mip
from dba_cli.formats.mip import Mip, MipRequest, MipStatus
from dba_cli.formats.varying import Floats, Ints

SECONDS = 1.0  # of HiGHS between two looks at the limits
NOISE = 1e-9  # of a Farkas vector's largest entry
WHOLE = 1e-6  # HiGHS's own tolerance for integers
Limited = Callable[[], object]  # says whether the time is up, or the user has interrupted


class Conflict(NamedTuple):
    rows: Ints
    lower: Ints  # the columns whose lower bound takes part
    upper: Ints
    integers: Ints  # the columns that are taken as whole numbers
    minimal: bool


class _OutOfTime(Exception):
    pass


class _Filter(ABC):
    """Its members are some rows, and the finite bounds of their columns."""

    def __init__(self, form: Extensive, rows: Ints, limited: Limited) -> None:
        self.rows, self.limited, A = rows, limited, form.A[rows]
        self.columns = columns = np.unique(A.indices)
        self.is_integer = np.zeros(len(columns), bool)
        self.A, self.m, self.n = sp.csr_array(A[:, columns]), len(rows), len(columns)
        self.ends = form.row_lower[rows], form.row_upper[rows], form.lower[columns], form.upper[columns]
        self.active = np.concatenate([np.ones(self.m, bool), *map(np.isfinite, self.ends[2:])])

    @abstractmethod
    def is_infeasible(self) -> bool: ...

    def _set(self, members: Ints, active: bool) -> None:
        self.active[members] = active

    def _halve(self, waiting: list[Ints]) -> None:
        while waiting:
            if not self._drops(group := waiting.pop()) and len(group) > 1:
                waiting += np.array_split(group, 2)

    def _drops(self, members: Ints) -> bool:
        self._set(members, False)
        dropped = False
        try:
            dropped = self.is_infeasible()
        finally:
            if not dropped:
                self._set(members, True)
        return dropped

    def conflict(self, minimal: bool) -> Conflict:
        rows, lower, upper = np.split(self.active, [self.m, self.m + self.n])
        used = np.diff(sp.csc_array(self.A[rows]).indptr) > 0
        lower, upper, integers = (self.columns[own & used] for own in (lower, upper, self.is_integer))
        return Conflict(self.rows[rows], lower, upper, integers, minimal)


class _LinearFilter(_Filter):
    """One LP serves all trials, so that each starts from the basis of the one before."""

    def __init__(self, form: Extensive, rows: Ints, limited: Limited) -> None:
        super().__init__(form, rows, limited)
        self.highs = quiet_highs(presolve="off", solver="simplex")
        load_lp(self.highs, np.zeros(self.n), *self.ends[2:], self.A, *self.ends[:2])

    def _set(self, members: Ints, active: bool) -> None:
        super()._set(members, active)
        m, n = self.m, self.n
        for i in members[members < m].tolist():
            self.highs.changeRowBounds(
                i, *((self.ends[0][i], self.ends[1][i]) if active else (-np.inf, np.inf))
            )
        j = np.unique((members[members >= m] - m) % max(n, 1))
        lower = np.where(self.active[m + j], self.ends[2][j], -np.inf)
        self.highs.changeColsBounds(
            len(j), j, lower, np.where(self.active[m + n + j], self.ends[3][j], np.inf)
        )

    def is_infeasible(self) -> bool:
        from highspy import HighsModelStatus

        if not self.n:
            return bool((self.active & ((self.ends[0] > 0) | (self.ends[1] < 0))).any())
        while not self.limited():
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + SECONDS)
            self.highs.run()
            if (status := self.highs.getModelStatus()) != HighsModelStatus.kTimeLimit:
                return bool(status == HighsModelStatus.kInfeasible)
        raise _OutOfTime

    def ray(self) -> Floats:
        _, exists, ray = self.highs.getDualRay() if self.n else (None, False, None)
        return np.asarray(ray) if exists else np.ones(self.m)

    def _is_minimal_by_rank(self) -> bool:
        """A vertex of the Farkas cone has a minimal support (Gleeson and Ryan).

        Its rows have rank one below their count.
        """
        from scipy.sparse.linalg import splu

        rows, lower, upper = np.split(self.active, [self.m, self.m + self.n])
        rest = sp.csr_array(self.A[rows][:, ~(lower | upper)])
        if (lower & upper).any() or rest.shape[0] < 2:
            return False
        scaled = (sp.diags_array(1 / np.maximum(abs(rest).sum(axis=1), NOISE)) @ rest)[1:]
        try:
            pivots = np.abs(splu(sp.csc_array(scaled @ scaled.T)).U.diagonal())
        except RuntimeError:
            return False
        return bool(pivots.min() > NOISE * pivots.max())

    def narrow(self) -> None:
        y = self.ray()
        image = y @ self.A
        image[np.abs(image) <= NOISE * (np.abs(y) @ abs(self.A))] = 0
        unused = self.active & np.concatenate([y == 0, image >= 0, image <= 0])
        waiting = [np.flatnonzero(self.active & ~unused)]
        if not self._drops(np.flatnonzero(unused)):
            waiting.append(np.flatnonzero(unused))
        elif self._is_minimal_by_rank():
            return
        self._halve(waiting)


class _IntegerFilter(_Filter):
    """Rows that only whole numbers cannot meet have no Farkas vector, so each trial is a MIP."""

    def __init__(self, form: Extensive, limited: Limited) -> None:
        super().__init__(form, np.arange(form.A.shape[0]), limited)
        self.is_integer = np.isin(self.columns, form.integers)

    def is_infeasible(self) -> bool:
        rows, lower, upper = np.split(self.active, [self.m, self.m + self.n])
        mip = Mip(
            np.zeros(self.n), np.where(lower, self.ends[2], -np.inf), np.where(upper, self.ends[3], np.inf),
            self.A[rows], self.ends[0][rows], self.ends[1][rows], np.flatnonzero(self.is_integer),
        )  # fmt: skip
        seconds = SECONDS
        while not self.limited():
            status = solve_mip(mip, MipRequest(0.0, 0.0, WHOLE, seconds, self.limited)).status
            if status is not MipStatus.UNFINISHED:
                return status is not MipStatus.OPTIMAL  # Without costs it cannot be unbounded.
            seconds *= 2
        raise _OutOfTime

    def narrow(self) -> None:
        """The rows go first, since a search among unbounded integers may never end."""
        self._halve([self.m + np.flatnonzero(self.active[self.m :]), np.arange(self.m)])


def irreducible_in_integers(form: Extensive, limited: Limited) -> Conflict | None:
    lower, upper = form.lower[form.integers], form.upper[form.integers]
    if len(empty := form.integers[np.ceil(lower - WHOLE) > upper + WHOLE][:1]):
        return Conflict(empty[:0], empty, empty, empty, True)
    search, found = _IntegerFilter(form, limited), False
    try:
        if found := search.is_infeasible():
            search.narrow()
    except _OutOfTime:
        return search.conflict(minimal=False) if found else None
    return search.conflict(minimal=True) if found else None


def irreducible(form: Extensive, limited: Limited, proof: Floats | None = None) -> Conflict | None:
    """Narrow a conflict down, from a Farkas vector if there is one. There is none if HiGHS finds the rows feasible."""
    if len(crossed := np.flatnonzero(form.lower > form.upper)[:1]):
        return Conflict(crossed[:0], crossed, crossed, crossed[:0], True)
    everything, found = np.arange(form.A.shape[0]), None
    guesses = (
        [] if proof is None else [np.flatnonzero(np.abs(proof) > NOISE * np.abs(proof).max(initial=0.0))]
    )
    try:
        for rows in (*guesses, everything):
            if (wide := _LinearFilter(form, rows, limited)).is_infeasible():
                found = wide
                if (small := _LinearFilter(form, rows[wide.ray() != 0], limited)).is_infeasible():
                    found = small
                found.narrow()
                return found.conflict(minimal=True)
    except _OutOfTime:
        if found is None and guesses:  # The certificate has proved that these rows conflict.
            found = _LinearFilter(form, guesses[0], limited)
        return found.conflict(minimal=False) if found else None
    return None
