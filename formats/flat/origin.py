"""The way between a flat model and the DBA problem that was made from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dba_cli.formats.flat.program import FlatModel, Program, Values, needs_probabilities
from dba_cli.formats.flat.stages import Stages
from dba_cli.formats.origin import Origin
from dba_cli.formats.problem import Point, Problem, Stage, StagePoint, zero_point
from dba_cli.formats.steps import Step
from dba_cli.formats.varying import Floats, Ints, Mask, Varying, VaryingMatrix, nearer_end

if TYPE_CHECKING:
    from dba_cli.formats.flat.detect import Searched


@dataclass(frozen=True, eq=False)
class FlatOrigin(Origin):
    """How a flat model became a DBA problem."""

    model: FlatModel
    steps: Step[Values, Point]
    stages: Stages
    block_of_column: Ints  # of the model's own columns; 0 in the first stage
    origins: tuple[Ints, Ints]  # the model's row and column behind each rewritten one, or −1
    searched: "Searched"
    structure: dict[str, Any] = field(default_factory=dict)

    @property
    def first(self) -> Mask:
        return np.asarray(self.block_of_column == 0)

    @cached_property
    def block_of_row(self) -> Ints:
        return block_of_rows(self.model.program, self.block_of_column)

    def locate(self, scenario: int | None, is_row: bool, index: int) -> tuple[int | None, str]:
        first, *groups = self.stages.dealt
        own, k = (
            (first, 0)
            if scenario is None
            else (groups[0], scenario - 1)
            if len(groups) == 1
            else (groups[scenario - 1], 0)
        )
        if not is_row and index >= own.columns.shape[1]:
            is_row, index = True, self.stages.slack_rows(own)[0][index - own.columns.shape[1]]
        line = self.origins[0][own.rows[k, index]] if is_row else self.origins[1][own.columns[k, index]]
        if line < 0:
            return None, "a block's share of a linking row"
        return self.own_line(is_row, line)

    def require_probabilities(self, what: str) -> None:
        raise needs_probabilities(what, self.model)

    def own_line(self, is_row: bool, line: int) -> tuple[int | None, str]:
        """Find the block and the name of one of the model's own rows or columns."""
        block = (self.block_of_row if is_row else self.block_of_column)[line]
        return int(block) or None, self.model.row_name(line) if is_row else self.model.column_names[line]

    def decisions(self, values: Values) -> dict[str, float]:
        """The first stage's values under the user's names. A model of one block has no other."""
        if not self.first.any():
            return dict(zip(self.model.column_names, (values.x + 0.0).tolist()))
        columns = np.flatnonzero(self.first)
        return dict(
            zip(
                map(self.model.column_names.__getitem__, columns.tolist()), (values.x[columns] + 0.0).tolist()
            )
        )


def block_of_rows(program: Program, block_of_column: Ints) -> Ints:
    """The last block that each row meets, or 0. The rows of a cone go together."""
    A, cone, blocks = program.A, program.cone_of_row, np.zeros(program.m, np.int64)
    filled = np.flatnonzero(np.diff(A.indptr))
    blocks[filled] = np.maximum.reduceat(block_of_column[A.indices], A.indptr[filled])
    if len(program.cones.kind):
        blocks = np.where(
            cone < 0, blocks, np.maximum.reduceat(blocks * (cone >= 0), program.cones.start)[cone]
        )
    return blocks


def flat_origin(problem: Problem) -> FlatOrigin | None:
    return problem.origin if isinstance(problem.origin, FlatOrigin) else None


@dataclass(frozen=True, eq=False)
class _WrittenNames(Origin):
    origin: FlatOrigin
    slack_rows: Ints

    def locate(self, scenario: int | None, is_row: bool, index: int) -> tuple[int | None, str]:
        if not is_row and index >= (n := self.origin.model.program.n):
            is_row, index = True, int(self.slack_rows[index - n])
        return self.origin.own_line(is_row, index)


class WrittenRows:
    """The model as one block, with its own rows and columns and then the slacks. `optimal` is judged on this."""

    def __init__(self, origin: FlatOrigin) -> None:
        self.program = origin.model.program
        program, low, high = self.program, self.program.row_lower, self.program.row_upper
        # A wide range must not make its row look large, so the right-hand side is the end that is nearer to zero.
        self.b = b = nearer_end(low, high)
        self.rows = rows = np.flatnonzero(low < high)
        self.room = np.array([low - b, high - b])[:, rows]
        # The rows of cones are in the DBA form as they were written, and are judged there.
        self.floors = [np.zeros(0), np.where(program.cone_of_row < 0, 1.0, np.inf)]
        (m, n), A, none = program.A.shape, program.A.tocoo(), VaryingMatrix.empty((0, 0), 1)
        size = n + len(rows)

        def shared(*parts: Floats) -> Varying:
            return Varying.shared(np.concatenate([np.zeros(0), *parts]), 1)

        Q = None if program.Q is None else program.Q.copy()
        if Q is not None:
            Q.resize((size, size))
        block = Stage(
            VaryingMatrix(
                (m, size),
                np.append(A.row, rows),
                np.append(A.col, np.arange(n, size)),
                shared(A.data, -np.ones(len(rows))),
            ),
            VaryingMatrix.empty((m, 0), 1),
            shared(b),
            shared(program.c, np.zeros(len(rows))),
            shared(program.lower, self.room[0]),
            shared(program.upper, self.room[1]),
            np.ones(1),
            quadratic=Q,
        )
        first = Stage(none, none, shared(), shared(), shared(), shared(), np.ones(1))
        self.problem = Problem(first, (block,), origin=_WrittenNames(origin, rows))

    def point(self, values: Values) -> Point:
        """Give each slack the value that its row leaves it, as far as its bounds allow."""
        slacks = np.clip((self.program.A @ values.x - self.b)[self.rows], *self.room)
        x, z = np.append(values.x, slacks), np.append(values.z, values.y[self.rows])
        return [zero_point(self.problem)[0], StagePoint(x[None], values.y[None], z[None])]
