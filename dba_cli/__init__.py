"""A solver for dual block-angular convex programs. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dba_cli.api import plugin, read, report, solve, write
    from dba_cli.formats.arrays import blocks, first_stage
    from dba_cli.formats.errors import InputError
    from dba_cli.formats.problem import Problem
    from dba_cli.formats.terms import L1, Cone, Indicator, Prox, svec
    from dba_cli.formats.ufllib import facility_location
    from dba_cli.result import Result
    from dba_cli.solver.result import Status
    from dba_cli.studies import analyze, evaluate, saa
    from dba_cli.study import Study
    from dba_cli.sweeping import sweep

__version__ = "0.1.0"
__all__ = [
    "L1",
    "Cone",
    "Indicator",
    "InputError",
    "Problem",
    "Prox",
    "Result",
    "Status",
    "Study",
    "analyze",
    "blocks",
    "evaluate",
    "facility_location",
    "first_stage",
    "plugin",
    "read",
    "report",
    "saa",
    "solve",
    "svec",
    "sweep",
    "write",
]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def __getattr__(name: str) -> Any:
    """Import on first use, so that `dba --help` starts at once."""
    if name in __all__:
        for module in (
            "dba_cli.formats.terms",
            "dba_cli.formats.arrays",
            "dba_cli.formats.ufllib",
            "dba_cli.result",
            "dba_cli.api",
            "dba_cli.studies",
            "dba_cli.sweeping",
        ):
            if hasattr(found := import_module(module), name):
                return getattr(found, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
