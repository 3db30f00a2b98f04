"""What a result says of facility location: a set of open facilities, its cost, and the gaps."""

from typing import Any

import numpy as np

from dba_cli.formats.facilities import Facilities
from dba_cli.formats.facility_sets import Opened, opened, total_cost
from dba_cli.formats.varying import Floats


def round_facilities(data: Facilities, u: Floats, bound: float | None) -> dict[str, Any]:
    return report(
        data, bound, None if data.constrained else opened(data, u)
    )  # rounding would break side constraints


def report(data: Facilities, bound: float | None, chosen: Opened | None) -> dict[str, Any]:
    """The `facilities` part of a result. Gaps are relative to the cost of the facility set."""

    def gap(cost: float | None) -> float | None:
        return None if bound is None or not cost else (cost - bound) / abs(cost)

    cost = None if chosen is None else total_cost(data, chosen)
    return {
        "relaxation": data.relaxation,
        "order": len(data.opening) + 1 if data.relaxation == "dnn" else None,  # of the matrix
        "bound": bound,
        "open": None if chosen is None else (np.flatnonzero(chosen) + 1).tolist(),
        "cost": cost,
        "gap": gap(cost),
        "known": data.known,
        "known_is_optimal": data.proved,
        "known_gap": gap(data.known),
    }
