"""What the tree needs to know of the second stage."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.varying import Floats, Ints


class Cuts(NamedTuple):
    """normals · x + thetas · θ ≥ levels, in the user's units. A row without θ is a feasibility cut."""

    normals: Floats
    thetas: sp.csr_array  # of ones
    levels: Floats

    @staticmethod
    def of(normals: Floats, clusters: Ints, levels: Floats, count: int) -> "Cuts":
        """One cluster in each row, or −1 for none."""
        own = clusters >= 0
        thetas = sp.csr_array(
            (np.ones(own.sum()), clusters[own], np.append(0, own.cumsum())), (len(levels), count)
        )
        return Cuts(normals, thetas, levels)


class Costs(Protocol):
    clusters: int
    dear: bool  # whether a whole plan has a second cut, which costs far more than its first

    def separates(self, depth: int, rounds: int) -> bool:
        """Whether a fractional plan is worth its cuts, at this depth and after so many rounds in its node."""

    def cuts(self, plan: Floats) -> Cuts: ...

    def at_whole_plan(self, plan: Floats) -> Iterator[Cuts]:
        """Ever dearer cuts. Once there are none left, the search has the plan, unless it is no better than the best."""

    def try_rounding(self, plan: Floats) -> None:
        """Offer the search a whole plan near this one."""
