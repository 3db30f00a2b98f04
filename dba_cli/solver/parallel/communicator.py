"""Sums between processes."""

from typing import Any

import numpy as np

from dba_cli.formats.machine import available_cores
from dba_cli.formats.problem import Shard
from dba_cli.formats.varying import Floats


class Communicator:
    """How the solver sums over all scenarios. This serial form does nothing."""

    shard = Shard()
    cores = available_cores()  # for this process

    def sum(self, values: Floats) -> Floats:
        return values

    def max(self, values: Floats) -> Floats:
        return values

    def gather(self, item: Any) -> list[Any]:
        """Every process's item on rank 0, and an empty list elsewhere."""
        return [item]

    def everyone(self, item: Any) -> list[Any]:
        """Every process's item, on all of them."""
        return [item]

    def traffic(self) -> dict[str, int] | None:
        return None

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def max_of(self, value: float) -> float:
        return float(self.max(np.array([value], dtype=float))[0])

    def flags(self, *flags: bool) -> list[bool]:
        """Find which of these hold on any process."""
        return [bool(flag) for flag in self.max(np.array(flags, dtype=float))]

    def any(self, flag: bool) -> bool:
        return self.flags(flag)[0]


SERIAL = Communicator()
