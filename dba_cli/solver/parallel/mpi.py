"""The communicator for a job under mpiexec."""

import os
import stat
import time
from typing import Any

import numpy as np

from dba_cli.formats import launcher
from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import available_cores, core_set
from dba_cli.formats.problem import Shard
from dba_cli.formats.varying import Floats
from dba_cli.solver.parallel.communicator import Communicator

GRACE = 3.0  # seconds that a failed rank waits for the others to fail alike


def _mismatch(vendor: str) -> InputError:
    return InputError(
        f"the launcher does not match mpi4py's MPI library, {vendor}",
        remedy=f"Use that library's own mpiexec (docs/mpi.md). {launcher.OVERRIDE}",
    )


def _start_mpi() -> Any:
    """A library that meets another's launcher may abort as it starts, so look first."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"dba was started by an MPI launcher, but mpi4py cannot be loaded ({str(error).splitlines()[0]})",
            remedy=f'Run pip install ".[mpi]" in the checkout. {launcher.OVERRIDE}',
        ) from None
    vendor, given = MPI.get_vendor()[0], os.environ
    if vendor == "Open MPI":
        foreign = "HYDI_CONTROL_FD" in given or "MPI_LOCALNRANKS" in given
    else:
        foreign = "OMPI_COMM_WORLD_SIZE" in given and vendor in ("MPICH", "Intel MPI", "MVAPICH", "MVAPICH2")
    if foreign or ("PMI_FD" in given and os.name == "posix" and not _is_socket(given["PMI_FD"])):
        raise _mismatch(vendor)
    if not MPI.Is_initialized():
        MPI.Init_thread()
    if MPI.COMM_WORLD.size == 1 and launcher.size(untold=1 if "PMIX_RANK" in given else 2) > 1:
        raise _mismatch(vendor)
    return MPI


def _is_socket(descriptor: str) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except (OSError, ValueError):
        return False


class MpiCommunicator(Communicator):
    def __init__(self) -> None:
        self.mpi = MPI = _start_mpi()
        self.world = MPI.COMM_WORLD
        self.shard = Shard(self.world.rank, self.world.size)
        self.failures = self.world.Dup()
        machine = self.world.Split_type(MPI.COMM_TYPE_SHARED)
        launcher.ranks_on_host = machine.size
        mine = core_set()
        sharing = sum(bool(mine & theirs) for theirs in machine.allgather(mine))
        self.cores = max(1, min(len(mine) // sharing, available_cores()))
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
        request = self.failures.Ibarrier()
        deadline = time.monotonic() + GRACE * (2 - 1 / (1 + self.shard.rank))
        while time.monotonic() < deadline:
            if request.Test():
                return True
            time.sleep(0.01)
        return False

    def abort(self, code: int) -> None:
        time.sleep(0.2)  # lets the launcher pass on the message
        self.world.Abort(code)
