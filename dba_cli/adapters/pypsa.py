"""PyPSA builds a linopy model, and has steps of its own that put the answer on the network."""

from typing import Any

from dba_cli.adapters import linopy
from dba_cli.solver.result import Result


def solve(network: Any, first_stage: Any, **options: Any) -> Result:
    """A model from `create_model` that is not yet solved is taken as it is, with whatever the user has added."""
    if getattr(network, "_model", None) is None or network.model.status != "initialized":
        network.optimize.create_model(multi_investment_periods=bool(network._multi_invest))
    result = linopy.solve(network.model, first_stage, **options)
    if result.objective is not None and network.model.status == "ok":
        network.optimize.assign_solution()
        network.optimize.assign_duals()
        network.optimize.post_processing()
    return result
