"""The parts of what a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from dba_cli.formats.problem import Point


class Status(StrEnum):
    OPTIMAL = "optimal"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    NUMERICAL_ERROR = "numerical_error"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"

    @property
    def exit_code(self) -> int:
        return {Status.OPTIMAL: 0, Status.INFEASIBLE: 3, Status.UNBOUNDED: 3}.get(self, 1)


LIMITS = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED)


@dataclass
class Phase:
    name: str
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Progress:
    """One line of the iteration log."""

    iteration: int
    phase: str
    seconds: float
    objective: float
    dual_objective: float
    primal: float
    dual: float
    eta: float
    gap: float
    sigma: float | None


@dataclass(frozen=True)
class Iterate:
    """What a callback sees, in the user's units."""

    iteration: int
    phase: str
    objective: float
    eta: float
    gap: float
    sigma: float | None
    point: Point = field(repr=False)


@dataclass(frozen=True)
class Blame:
    """A row or column, and how much of a violation or of a certificate falls on it."""

    scenario: int | None  # counted from 1; None in the first stage
    name: str
    amount: float
    scenario_name: str | None = None  # the user's


@dataclass(frozen=True)
class Certificate:
    """Proof that there is no optimum: multipliers y of the rows, or a ray x, in `point`."""

    margin: float  # by how much the proof holds, relative to the size of its terms
    error: float  # the relative change of the matrix under which it is exact
    blame: list[Blame]
    point: Point = field(repr=False)


class Start(NamedTuple):
    """Where an engine begins."""

    point: Point
    sigma: float = 1.0


class Finding(NamedTuple):
    """That a problem is infeasible or unbounded, and the proof."""

    status: Status
    certificate: Certificate | None  # a MIP solver gives none
