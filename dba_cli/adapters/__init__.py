"""A file for each modelling library: its model in, and the answer back. Nothing else imports those libraries."""

from importlib import import_module
from types import ModuleType

MODELS = {
    "linopy": "Model",
    "pypsa": "Network",
    "pyomo": "BlockData",
    "pulp": "LpProblem",
    "cvxpy": "Problem",
}


def adapter_for(model: object) -> ModuleType | None:
    """Known by the names of its classes, so that no library is imported only to be ruled out."""
    for kind in type(model).__mro__:
        if MODELS.get(library := kind.__module__.partition(".")[0]) == kind.__name__:
            return import_module(f"{__name__}.{library}")
    return None
