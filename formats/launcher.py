"""Whether an MPI launcher started this process, as far as its environment tells."""

import os

_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
OVERRIDE = "If no launcher started dba, as in an interactive Slurm shell, set DBA_MPI=0."
ranks_on_host = 1  # once MPI has told


def _first(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def _launched() -> bool:
    """Slurm tasks without an MPI plug-in are separate jobs."""
    refused = os.environ.get("DBA_MPI", "").lower() in ("0", "off", "no", "false")
    return not refused and any(name in os.environ for name in _RANKS)


def rank() -> int:
    return _first(_RANKS, 0) if _launched() else 0


def size(untold: int = 2) -> int:
    return _first(_SIZES, untold) if _launched() else 1
