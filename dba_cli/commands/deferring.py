"""Keeps scipy from loading parts of numpy that no solve needs. That would be a tenth of a small run."""

from importlib import import_module
from types import ModuleType
from typing import Any

UNUSED = ("f2py", "testing")  # scipy copies every attribute of numpy, which imports these


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def defer_unused_numpy() -> None:
    """They still load on first use. Only for the command line: a library must leave its caller's numpy alone."""
    import numpy as np

    for name in UNUSED:
        vars(np).setdefault(name, _StandIn(f"numpy.{name}"))
