"""PyPSA builds a linopy model, and has steps of its own that put the answer on the network.

A user may edit the network, or the model that was built from it. So the model is built anew for every solve, as in
`n.optimize()`, and compared with the one that the network holds. No edit of either is dropped in silence.
"""

import hashlib
from functools import partial
from typing import Any

import numpy as np

from dba_cli.adapters import linopy
from dba_cli.adapters.common import keywords
from dba_cli.formats.errors import InputError
from dba_cli.result import Result

_BUILDING = (
    "snapshots", "multi_investment_periods", "transmission_losses", "linearized_unit_commitment",
    "include_objective_constant", "committable_big_m", "meshed_thresholds", "piecewise_options", "cycle_basis_method",
)  # fmt: skip
# A model's attributes hold two checksums: of itself if dba built it, and of what the network gave at its last solve.
_OWN, _BUILT_FROM = "dba_own", "dba_built_from"


def _checksum(model: Any) -> str:
    model.constraints.sanitize_zeros()
    model.constraints.sanitize_infinities()
    own, digest = model.matrices, hashlib.sha256(model.objective.sense.encode())
    matrices = [part for M in (own.A, own.Q) if M is not None for part in (M.data, M.indices, M.indptr)]
    for array in (own.c, own.lb, own.ub, own.vtypes, own.b, own.sense, *matrices):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _places(ours: Any, theirs: Any, names: list[str], our_labels: Any, their_labels: Any) -> Any:
    """Find where the lines of these names lie in each model's matrix, or None if their shapes differ."""
    if any(name not in theirs for name in names):
        return None
    labels = [[own[name].labels.values.ravel() for name in names] for own in (ours, theirs)]
    if any(not np.array_equal(a < 0, b < 0) for a, b in zip(*labels)):
        return None
    joined = (np.concatenate(own) for own in labels)
    return [np.searchsorted(known, own[own >= 0]) for known, own in zip((our_labels, their_labels), joined)]


def _extends(model: Any, fresh: Any) -> bool:
    """Say whether a model is the fresh one with nothing but additions: variables, rows, or terms."""
    for own in (model, fresh):
        own.constraints.sanitize_zeros()
        own.constraints.sanitize_infinities()
    ours, theirs = fresh.matrices, model.matrices
    named_rows = [
        name for name in fresh.constraints if "-loss_" not in name
    ]  # They depend on unknown options.
    columns = _places(fresh.variables, model.variables, list(fresh.variables), ours.vlabels, theirs.vlabels)
    rows = _places(fresh.constraints, model.constraints, named_rows, ours.clabels, theirs.clabels)
    if columns is None or rows is None:
        return False
    A, B = (own.A[i][:, j] for own, i, j in zip((ours, theirs), rows, columns))
    costs = [own.objective.expression.coeffs.values.ravel() for own in (fresh, model)]
    return bool(
        (A != B).nnz == 0
        and np.array_equal(ours.b[rows[0]], theirs.b[rows[1]])
        and all(
            np.array_equal(getattr(ours, k)[columns[0]], getattr(theirs, k)[columns[1]]) for k in ("lb", "ub")
        )
        and (
            np.array_equal(ours.c[columns[0]], theirs.c[columns[1]])
            or np.array_equal(costs[0], costs[1][: len(costs[0])])
        )
    )


def _options_of(network: Any, model: Any) -> dict[str, Any]:
    """Recover the options with which a model was built."""
    window = network._optimize_window.network_index
    return {
        "snapshots": window if window.isin(network.snapshots).all() else None,
        "multi_investment_periods": bool(network._multi_invest),
        "linearized_unit_commitment": bool(network._linearized_uc),
        "committable_big_m": network._committable_big_m,
        "include_objective_constant": "objective_constant" in model.variables
        or not network.objective_constant,
        "transmission_losses": any(name.endswith("-loss") for name in model.variables),
    }


def _update_model(network: Any, building: dict[str, Any]) -> None:
    """Leave the network with the model that is to be solved."""
    held = None if building else getattr(network, "_model", None)
    build = partial(network.optimize.create_model, consistency_check=False)
    if held is not None and held.parameters.attrs.get(_OWN) != _checksum(held):
        fresh = build(**_options_of(network, held))
        now, then = _checksum(fresh), held.parameters.attrs.get(_BUILT_FROM)
        added = {*held.variables, *held.constraints} - {*fresh.variables, *fresh.constraints}
        if then or added or held.status == "initialized":  # Otherwise it is only what n.optimize() left.
            network._model = held
            if not (now == then if then else _extends(held, fresh)):
                raise InputError(
                    "the network and its model differ, so one of them was edited after the model was built",
                    remedy="Call n.optimize.create_model() again and repeat your additions. "
                    "To solve the model as it is, pass n.model.",
                )
            held.parameters.attrs[_BUILT_FROM] = now
            return
    model = build(**{"multi_investment_periods": bool(network._multi_invest)} | building)
    model.parameters.attrs |= dict.fromkeys((_OWN, _BUILT_FROM), _checksum(model))


def solve(network: Any, first_stage: Any, **options: Any) -> Result:
    """It takes the keywords of `n.optimize` too."""
    options = keywords(options)
    building = {name: options.pop(name) for name in _BUILDING if name in options} | options.pop(
        "model_kwargs", {}
    )
    extra, all_duals = options.pop("extra_functionality", None), options.pop("assign_all_duals", False)
    network.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    if extra:
        building.setdefault("multi_investment_periods", bool(network._multi_invest))
    _update_model(network, building)
    if extra:
        extra(network, network.model.parameters.snapshots.to_index())
        network.model.parameters.attrs[_OWN] = _checksum(network.model)  # As in n.optimize, it acts once.
    result = linopy.solve(network.model, first_stage, **options)
    result.instance = network.name or "PyPSA network"
    if result.objective is not None and network.model.status == "ok":
        network.optimize.assign_solution()
        network.optimize.assign_duals(all_duals)
        network.optimize.post_processing()
    return result
