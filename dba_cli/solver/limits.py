"""Which way each x and each z cannot move far from a point, and crowds of scenarios that share one probe."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dba_cli.formats.problem import Point, Stage
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.equations import Mask, curved
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled

NEAR = 0.03  # in typical sizes

# For each scenario or crowd: the columns that cannot rise, and those that cannot fall.
Bits = NDArray[np.uint8]


class Crowds(NamedTuple):
    """Sets of a stage's scenarios, each with one matrix. The limits are those of x or of z."""

    stage: int
    leaders: Ints  # a scenario of each
    some: Bits  # the limits that hold in some member
    every: Bits
    width: Floats  # of a box that holds those of all the stage's scenarios

    @property
    def alike(self) -> Mask:
        """Whether all members have the leader's limits, so that an alarm holds for it."""
        return np.asarray((self.some == self.every).all(axis=(1, 2)))

    def take(self, which: slice | Ints) -> "Crowds":
        return self._replace(leaders=self.leaders[which], some=self.some[which], every=self.every[which])


class Limits:
    """Of all scenarios of one stage."""

    def __init__(self, scaled: Scaled, point: Point, number: int, team: Team) -> None:
        self.number, self.stage = number, scaled.problem.stages[number]
        self.width = self.stage.upper.extreme(np.max) - self.stage.lower.extreme(np.min)

        def packed(chunk: tuple[slice, Stage]) -> Bits:
            return np.packbits(_limits(chunk[1], *nearness(scaled, point, number, *chunk)), axis=-1)

        self.sides = np.concatenate(team.map_chunks(packed, self.stage), axis=2).swapaxes(1, 2)

    def alone(self, side: int, scenario: int) -> Crowds:
        bits = self.sides[side, [scenario]]
        return Crowds(self.number, np.array([scenario]), bits, bits, self.width)

    def by_matrix(self, side: int) -> Crowds:
        """In the order of `matrices`."""
        order, sizes = np.argsort(self.matrices, kind="stable"), np.bincount(self.matrices)
        bits, starts = self.sides[side, order], np.cumsum(sizes) - sizes
        some, every = (join.reduceat(bits, starts) for join in (np.bitwise_or, np.bitwise_and))
        return Crowds(self.number, order[starts], some, every, self.width)

    def by_limits(self, side: int, matrices: Mask) -> Crowds:
        """The scenarios with one of these matrices, in crowds whose members have the same limits."""
        members = np.flatnonzero(matrices[self.matrices])
        bits = self.sides[side, members]
        leading = _leaders(self.matrices[members, None], bits.reshape(len(bits), -1)) == np.arange(len(bits))
        return Crowds(self.number, members[leading], bits[leading], bits[leading], self.width)

    @cached_property
    def matrices(self) -> Ints:
        """A number for each scenario, counted from 0, and the same for the same entries."""
        leaders = _leaders(self.stage.matrix.data.values, self.stage.coupling.data.values)
        return np.asarray(np.cumsum(leaders == np.arange(len(leaders)))[leaders] - 1)


def near_distance(scaled: Scaled, number: int) -> Floats:
    """For each column of a stage, in the user's units."""
    return NEAR * scaled.first.objective / scaled.sizes[number].column


def nearness(scaled: Scaled, point: Point, number: int, which: slice, data: Stage) -> tuple[Mask, Mask, Mask]:
    """Where x is near its lower bound, where it is nearer to its upper one, and where z is near zero."""
    part, sizes = point[number].scenarios(which), scaled.sizes[number]
    below, above = part.x - data.lower.dense(), data.upper.dense() - part.x
    near, lower = np.minimum(below, above) <= near_distance(scaled, number), below <= above
    return near & lower, near & ~lower, np.abs(part.z) < NEAR * sizes.weight[which, None] * sizes.column


def _limits(data: Stage, near_lower: Mask, near_upper: Mask, small_z: Mask) -> Mask:
    lower, upper = data.lower.dense(), data.upper.dense()
    fixed, floor, ceiling = lower == upper, lower > -np.inf, upper < np.inf
    tight = small_z & ~(curved(data) | fixed)  # in any other dual equation z or the slope can give way
    z_may_rise = near_lower | (floor & ~(ceiling | near_upper))
    z_may_fall = near_upper | (ceiling & ~(floor | near_lower))
    return np.array([[near_upper | fixed, near_lower | fixed], [tight & ~z_may_rise, tight & ~z_may_fall]])


def _leaders(*tables: NDArray[np.generic]) -> Ints:
    """For each row, the first one that equals it. A dictionary is faster here than sorting."""
    rows = np.hstack([np.ascontiguousarray(table).view(np.uint8) for table in tables])
    if not rows.size:
        return np.zeros(len(rows), np.int64)
    keys = rows.view(f"V{rows.shape[1]}").ravel().tolist()
    seen: dict[bytes, int] = {}
    return np.fromiter(map(seen.setdefault, keys, range(len(keys))), np.int64, len(keys))
