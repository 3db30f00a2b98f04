"""The DBA form.

    minimise    θ(x) + ⟨c, x⟩ + Σ pᵢ (θ̄ᵢ(x̄ᵢ) + ⟨c̄ᵢ, x̄ᵢ⟩)
    subject to  A x = b,  Bᵢ x + B̄ᵢ x̄ᵢ = b̄ᵢ,  x ∈ K,  x̄ᵢ ∈ K̄ᵢ

Blocks with one sparsity pattern form a group. The first stage is held as a group of one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.errors import InputError
from dba_cli.formats.facilities import Facilities
from dba_cli.formats.origin import DBA_FORM, Origin
from dba_cli.formats.terms import Cone, Term
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix

CHUNK_ENTRIES = 1 << 17  # scenarios are handled in pieces of this many numbers, to stay in cache

_CVAR_ROWS = ("CVaR's row for the excess cost", "CVaR's row for the threshold")
_CVAR_COLUMNS = ("CVaR's threshold", "CVaR's excess cost")


class Shard(NamedTuple):
    """One process's share of the scenarios."""

    rank: int = 0
    size: int = 1

    def span(self, total: int) -> range:
        return range(total * self.rank // self.size, total * (self.rank + 1) // self.size)


WHOLE = Shard()


@dataclass(frozen=True, eq=False)
class Stage:
    """The first stage, or a group of blocks. Make one with `first_stage` or `blocks`."""

    matrix: VaryingMatrix  # A or B̄ᵢ
    coupling: VaryingMatrix  # Bᵢ; without columns in the first stage
    rhs: Varying
    cost: Varying
    lower: Varying  # infinite on the columns of a cone
    upper: Varying
    probability: Floats
    cones: tuple[Cone, ...] = ()
    quadratic: sp.csr_array | None = None  # θ holds ½⟨x, Qx⟩ …
    term: Term | None = None  # … plus this
    ridge: Varying | None = None  # ½ Σ ridgeⱼ xⱼ², not weighted by probability
    slacks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # columns that stand for inequalities
    row_names: tuple[str, ...] = ()  # of the leading rows and columns: the ones that the user knows
    column_names: tuple[str, ...] = ()
    integers: Ints = field(
        default_factory=lambda: np.zeros(0, np.int64)
    )  # the columns that take integer values
    own_quadratic: VaryingMatrix | None = None  # in place of `quadratic`, if the blocks do not share Q

    @property
    def count(self) -> int:
        return len(self.probability)

    @property
    def m(self) -> int:
        return self.matrix.shape[0]

    @property
    def n(self) -> int:
        return self.matrix.shape[1]

    @property
    def shares_matrices(self) -> bool:
        """Say whether B and B̄ are the same in all scenarios."""
        return not (self.matrix.varies or self.coupling.varies)

    @property
    def random_entries(self) -> int:
        vectors = (self.matrix.data, self.coupling.data, self.rhs, self.cost, self.lower, self.upper)
        return sum(len(vector.index) for vector in vectors)

    @property
    def has_theta(self) -> bool:
        return any(part is not None for part in (self.quadratic, self.own_quadratic, self.term, self.ridge))

    @property
    def diagonal_quadratic(self) -> bool:
        """Say whether Q is absent, or diagonal and shared."""
        q = self.quadratic
        return not self.own_quadratic and (q is None or q.count_nonzero() == np.count_nonzero(q.diagonal()))

    @cached_property
    def curvature(self) -> VaryingMatrix | None:
        """Q, whether the blocks share it or not."""
        return (
            self.own_quadratic if self.quadratic is None else VaryingMatrix.shared(self.quadratic, self.count)
        )

    def with_curvature(self, Q: VaryingMatrix | None) -> Stage:
        own = Q is not None and Q.varies
        return replace(
            self, quadratic=None if own or Q is None else Q.common, own_quadratic=Q if own else None
        )

    def times_q(self, x: Floats) -> Floats | None:
        """Qx for each scenario's row of x, without its probability."""
        if self.quadratic is not None:
            return np.asarray((self.quadratic @ x.T).T)
        return None if self.own_quadratic is None else self.own_quadratic.apply(x)

    @property
    def separable(self) -> bool:
        """Boxes and a diagonal Q only: every column can be projected on its own."""
        return not self.cones and self.term is None and self.diagonal_quadratic

    def diagonals(self) -> tuple[Floats, Varying]:
        """The diagonal of Q, at its largest if the blocks differ, and the ridge. They are zero where absent."""
        zero = np.zeros(self.n)
        diagonal = zero if self.quadratic is None else self.quadratic.diagonal()
        return (
            self.own_quadratic.diagonal().magnitude() if self.own_quadratic else diagonal,
            self.ridge or Varying.shared(zero, self.count),
        )

    def scenarios(self, which: slice | Ints) -> Stage:
        names = ("matrix", "coupling", "rhs", "cost", "lower", "upper")
        parts: dict[str, Any] = {name: getattr(self, name).scenarios(which) for name in names}
        parts |= {
            name: own.scenarios(which) for name in ("ridge", "own_quadratic") if (own := getattr(self, name))
        }
        return replace(self, probability=self.probability[which], **parts)

    def chunk_slices(self) -> list[slice]:
        step = max(1, CHUNK_ENTRIES // (1 + self.n + self.m))
        return [slice(start, min(start + step, self.count)) for start in range(0, self.count, step)]

    def chunks(self) -> Iterator[tuple[slice, Stage]]:
        slices = self.chunk_slices()
        return ((which, self.scenarios(which) if len(slices) > 1 else self) for which in slices)

    def row_name(self, row: int) -> str:
        return self.row_names[row] if row < len(self.row_names) else f"row{row + 1}"

    def column_name(self, column: int) -> str:
        return self.column_names[column] if column < len(self.column_names) else f"column{column + 1}"


class Risk(NamedTuple):
    alpha: float
    weight: float
    plain: Problem


@dataclass(frozen=True, eq=False)
class Problem:
    """A DBA problem, held as a minimisation. The reported objective is sense × value + constant."""

    first: Stage
    groups: tuple[Stage, ...]
    name: str = "problem"
    sense: int = 1
    constant: float = 0.0
    warnings: tuple[str, ...] = ()
    relaxed_integers: int = 0
    periods: int = 2  # with more, each block is a subtree
    facilities: Facilities | None = None
    scenario_names: tuple[str, ...] = ()  # of all processes' scenarios, if they have any
    risk: Risk | None = None  # if it is the mean-CVaR model of another
    relaxed: bool = False  # whether its integer columns are taken as continuous
    origin: Origin = field(default=DBA_FORM, repr=False)
    whole: Problem | None = field(default=None, repr=False)  # Of a tree, each process keeps all subtrees too.
    sampled: bool = False  # whether its scenarios count as a sample, so that a mean has a standard error

    def __post_init__(self) -> None:
        groups = (self.groups,) if isinstance(self.groups, Stage) else tuple(self.groups)
        object.__setattr__(self, "groups", groups)
        if not groups:
            raise InputError("a problem needs at least one block")
        for group in groups:
            if group.coupling.shape[1] != self.first.n:
                raise InputError(
                    f"B has {group.coupling.shape[1]} columns, but the first stage has {self.first.n}"
                )

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (self.first, *self.groups)

    @property
    def scenarios(self) -> int:
        return sum(group.count for group in self.groups)

    @property
    def sizes(self) -> dict[str, int]:
        m, n = max(group.m for group in self.groups), max(group.n for group in self.groups)
        return {"m0": int(self.first.m), "n0": int(self.first.n), "mi": int(m), "ni": int(n)}

    @property
    def entries(self) -> int:
        """The number of matrix entries and columns in the extensive form."""
        return sum(s.count * (len(s.matrix.rows) + len(s.coupling.rows) + s.n) for s in self.stages)

    @property
    def is_integer(self) -> bool:
        return not self.relaxed and any(len(stage.integers) for stage in self.stages)

    def objective(self, value: float) -> float:
        """A value of the minimisation in the user's own sense."""
        return self.sense * value + self.constant

    def decisions(self, x: Floats) -> dict[str, float]:
        """The first stage's values under the user's names."""
        if self.facilities:
            return {f"u{i + 1}": u for i, u in enumerate(self.facilities.openness(x).tolist())}
        return dict(zip(self.first.column_names, (x + 0.0).tolist()))  # never -0.0

    def scenario_name(self, number: int | None) -> str | None:
        """The user's name for a scenario, which is counted from 1."""
        return (self.scenario_names[number - 1] or None) if number and self.scenario_names else None

    def line_name(self, stage: int, is_row: bool, index: int) -> str:
        """The user's name for a row or a column, or else what it is for."""
        own = self.stages[stage]
        if not is_row and index in own.slacks and index >= len(own.column_names):
            row = own.matrix.rows[own.matrix.columns == index][0]
            return f"slack of {self.line_name(stage, True, int(row))}"
        if (
            self.risk
            and (plain := self.risk.plain.stages[stage])
            and index >= (size := plain.m if is_row else plain.n)
        ):
            return (_CVAR_ROWS if is_row else _CVAR_COLUMNS)[min(index - size, 1)]
        return own.row_name(index) if is_row else own.column_name(index)

    def locate(self, stage: int, scenario: int | None, is_row: bool, index: int) -> tuple[int | None, str]:
        """Find the user's scenario and name for a line of a scenario, which is counted from 1."""
        return self.origin.locate(scenario, is_row, index) or (scenario, self.line_name(stage, is_row, index))

    def group_slices(self, span: range) -> list[slice]:
        """For each group, which of its scenarios lie in a span of all scenarios."""
        starts = np.cumsum([0] + [group.count for group in self.groups])
        return [slice(max(span.start - start, 0), max(span.stop - start, 0)) for start in starts[:-1]]

    def share(self, shard: Shard) -> Problem:
        """One process's scenarios. Every group stays, even if it is left empty."""
        if shard.size == 1:
            return self
        slices = self.group_slices(shard.span(self.scenarios))
        # Indexing by array copies, so that the other scenarios can be freed.
        groups = [group.scenarios(np.arange(group.count)[which]) for group, which in zip(self.groups, slices)]
        return replace(self, groups=tuple(groups), whole=self if self.periods > 2 else None)


@dataclass(frozen=True, eq=False)
class StagePoint:
    """Values for one stage, a row per scenario. Multipliers include the probability, as in the paper."""

    x: Floats
    y: Floats  # of the rows
    z: Floats  # of the bounds and cones
    v: Floats | None = None  # of the nonsmooth term. The quadratic's is −Qx and is not stored.

    def scenarios(self, which: slice | Ints) -> StagePoint:
        return StagePoint(
            self.x[which], self.y[which], self.z[which], None if self.v is None else self.v[which]
        )


Point = list[StagePoint]  # in the order of Problem.stages


def zero_point(problem: Problem) -> Point:
    return [StagePoint(*(np.zeros((s.count, size)) for size in (s.n, s.m, s.n))) for s in problem.stages]
