"""What the oracle says of a plan. All numbers are in the user's units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats, Ints, Mask
from dba_cli.solver.kernels.bases import Basis

FEASIBILITY, ALL_CLUSTERS = -1, -2  # in place of a cluster: a cut without θ, and one with the sum of all θ


class Cuts(NamedTuple):
    """Row k says that ⟨normals[k], x⟩ + θ[clusters[k]] ≥ levels[k], where θ is the cost of a cluster of scenarios."""

    normals: Floats
    levels: Floats
    clusters: Ints

    @staticmethod
    def join(parts: list["Cuts"]) -> "Cuts":
        return Cuts(*map(np.concatenate, zip(*parts)))

    @staticmethod
    def one(normal: Floats, level: float, cluster: int) -> "Cuts":
        return Cuts(normal[None], np.array([level]), np.array([cluster]))

    def rows(self, which: Ints | Mask | slice) -> "Cuts":
        return Cuts(self.normals[which], self.levels[which], self.clusters[which])

    def missed(self, plan: Floats, theta: Floats) -> Floats:
        """By how much each cut is broken. It is negative for a cut that holds with room to spare."""
        return self.levels - self.normals @ plan - np.append(theta, [theta.sum(), 0.0])[self.clusters]


class Ray(NamedTuple):
    """The Farkas ray of one scenario, from which a feasibility cut was made."""

    rank: int
    group: int
    scenario: int
    y: Floats


@dataclass(eq=False)
class Evaluation:
    """One pass over the scenarios at a plan. Its first cuts are those of the `rays`."""

    plan: Floats
    values: Floats = field(
        init=False
    )  # the cost of each cluster, or a lower bound if a scenario is infeasible
    cuts: Cuts = field(init=False)
    rays: list[Ray] = field(default_factory=list)
    # Either the scaled multipliers by piece, or the bases from which the pass can be repeated exactly.
    duals: dict[tuple[int, int], Floats] = field(default_factory=dict)
    bases: list[dict[int, Basis]] = field(default_factory=list)

    @property
    def cost(self) -> float:
        return np.inf if self.rays else float(self.values.sum())


class Multipliers(NamedTuple):
    """A dual point: the scenarios' ȳ are those of some evaluations, weighted by cluster, plus multiples of rays."""

    first: StagePoint
    evaluations: list[tuple[Evaluation, Floats]]
    rays: list[tuple[Ray, float]]
