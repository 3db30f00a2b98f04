"""Whether an MPI launcher started this process, as far as its environment tells."""

import os

_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def _first(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def rank() -> int:
    return _first(_RANKS, 0)


def size() -> int:
    """Slurm tasks without an MPI plug-in are separate jobs. A launcher that does not tell counts as 2."""
    return _first(_SIZES, 2) if any(name in os.environ for name in _RANKS) else 1
