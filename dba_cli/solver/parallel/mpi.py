"""The communicator for a job under mpiexec."""

import os
import time
from typing import Any

import numpy as np

from dba_cli import launcher
from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Shard
from dba_cli.formats.varying import Floats
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.team import available_cores

GRACE = 3.0  # seconds that a failed rank waits for the others to fail alike


class MpiCommunicator(Communicator):
    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"dba was started by an MPI launcher, but mpi4py cannot be loaded ({str(error).splitlines()[0]})",
                remedy='Run pip install ".[mpi]" in the checkout, or start dba without the launcher.',
            ) from None
        self.mpi, self.world = MPI, MPI.COMM_WORLD
        if self.world.size == 1 and "PMIX_RANK" not in os.environ and launcher.size() > 1:
            raise InputError(
                "the launcher and mpi4py belong to different MPI libraries", remedy="See docs/mpi.md."
            )
        self.shard = Shard(self.world.rank, self.world.size)
        self.failures = self.world.Dup()
        machine = self.world.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_size = machine.size
        mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(available_cores()))
        sharing = sum(bool(mine & theirs) for theirs in machine.allgather(mine))
        self.cores = max(1, len(mine) // sharing)
        self.oversubscribed = sharing > len(mine)
        self.oversubscribed = self.world.allreduce(self.oversubscribed, MPI.LOR)
        self.reductions = self.bytes = 0

    def _reduce(self, values: Floats, operation: Any) -> Floats:
        values = np.ascontiguousarray(values, dtype=float)
        total = np.empty_like(values)
        self.reductions, self.bytes = self.reductions + 1, self.bytes + values.nbytes
        if self.oversubscribed:  # MPI spins while it waits, which would starve the rank that it waits for
            request = self.world.Iallreduce(values, total, operation)
            while not request.Test():
                time.sleep(1e-5)
        else:
            self.world.Allreduce(values, total, operation)
        return total

    def sum(self, values: Floats) -> Floats:
        return self._reduce(values, self.mpi.SUM)

    def max(self, values: Floats) -> Floats:
        # MPI leaves the maximum with a NaN undefined, and ranks must agree.
        return self._reduce(np.where(np.isnan(values), np.inf, values), self.mpi.MAX)

    def gather(self, item: Any) -> list[Any]:
        from mpi4py.util import pkl5  # for more than 2 GB

        return pkl5.Intracomm(self.world).gather(item) or []

    def everyone(self, item: Any) -> list[Any]:
        return list(self.world.allgather(item))

    def traffic(self) -> dict[str, int]:
        return {"ranks": self.shard.size, "reductions": self.reductions, "bytes": self.bytes}

    def all_failed(self) -> bool:
        """Called by a rank that has failed: whether all the others do too, within the grace time."""
        request, deadline = (
            self.failures.Ibarrier(),
            time.monotonic() + GRACE * (2 - 1 / (1 + self.shard.rank)),
        )
        while time.monotonic() < deadline:
            if request.Test():
                return True
            time.sleep(0.01)
        return False

    def abort(self, code: int) -> None:
        time.sleep(0.2)  # lets the launcher pass on the message
        self.world.Abort(code)
