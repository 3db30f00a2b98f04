"""What a model file says, in arrays. A `Core` says the same in dictionaries, with the line of every entry."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dba_cli.formats.smps.core import OBJECTIVE, Core, CoreCone, Products
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.varying import Floats, Ints, Mask


@dataclass(kw_only=True)
class Listing:
    source: Source
    sense: int
    constant: float
    row_names: list[str]
    kinds: np.ndarray  # "L", "G" or "E"
    rhs: Floats
    ranges: Floats  # as in MPS: infinite for a plain inequality, and 0 for a plain equation
    column_names: list[str]
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    rows: Ints  # of each entry
    columns: Ints
    values: Floats
    quadratic: Products = field(default_factory=dict)  # Q in ½⟨x, Qx⟩
    quadratic_rows: dict[int, Products] = field(default_factory=dict)  # the same for rows
    cones: list[CoreCone] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    objective_name: str = "obj"
    in_objective: int = 0  # the number of leading columns that an LP file's objective lists
    row_lines: list[int] = field(default_factory=list)  # the objective's comes last

    def row_bounds(self) -> tuple[Floats, Floats]:
        width = np.where(self.kinds == "L", -np.abs(self.ranges), np.abs(self.ranges))
        width = np.where(self.kinds == "E", self.ranges, width)
        other = np.where(np.isinf(width), width, self.rhs + np.where(np.isinf(width), 0.0, width))
        return np.minimum(self.rhs, other), np.maximum(self.rhs, other)

    def core(self) -> Core:
        """For a file in LP format, which does not fix the order of its columns."""
        core = Core(self.source, sense=self.sense, constant=self.constant, ordered=self.in_objective)
        lines = self.row_lines
        core.rows = {self.objective_name: OBJECTIVE} | {name: i for i, name in enumerate(self.row_names)}
        core.columns = {name: j for j, name in enumerate(self.column_names)}
        core.kinds, core.rhs = self.kinds.tolist(), dict(enumerate(self.rhs.tolist()))
        core.ranges = {i: width for i, width in enumerate(self.ranges.tolist()) if 0 < abs(width) < math.inf}
        core.entries = {(OBJECTIVE, j): (cost, lines[-1]) for j, cost in enumerate(self.cost.tolist())}
        listed = zip(self.rows.tolist(), self.columns.tolist(), self.values.tolist())
        core.entries |= {(i, j): (value, lines[i]) for i, j, value in listed}
        core.lower, core.upper = dict(enumerate(self.lower.tolist())), dict(enumerate(self.upper.tolist()))
        for j, (lower, upper) in enumerate(zip(self.lower.tolist(), self.upper.tolist())):
            given = (
                ["FX"]
                if lower == upper
                else (["LO"] if lower not in (0, -math.inf) else []) + (["UP"] if upper < math.inf else [])
            )
            core.bound_lines[j] = [("", kind) for kind in given]
        core.integers, core.sets["RHS"] = set(np.flatnonzero(self.integer).tolist()), ["RHS"]
        core.quadratic = self.quadratic
        core.quadratic_rows = self.quadratic_rows
        core.warnings = self.warnings
        return core


def _filled(default: Floats, given: Mapping[int, float]) -> Floats:
    default[list(given)] = list(given.values())
    return default


def listing_of(core: Core) -> Listing:
    (m, n), kinds = (len(core.kinds), len(core.columns)), np.array(core.kinds, "U1")
    rows, columns = np.array(list(core.entries), np.int64).reshape(-1, 2).T
    values, paid = np.array([value for value, _ in core.entries.values()], float), rows == OBJECTIVE
    return Listing(
        source=core.source,
        sense=core.sense,
        constant=core.constant,
        row_names=core.row_names,
        kinds=kinds,
        rhs=_filled(np.zeros(m), core.rhs),
        ranges=_filled(np.where(kinds == "E", 0.0, np.inf), core.ranges),
        column_names=list(core.columns),
        cost=np.bincount(columns[paid], values[paid], n).astype(float),
        lower=_filled(np.zeros(n), core.lower),
        upper=_filled(np.full(n, np.inf), core.upper),
        integer=np.isin(np.arange(n), list(core.integers)),
        rows=rows[~paid],
        columns=columns[~paid],
        values=values[~paid],
        quadratic=core.quadratic,
        quadratic_rows=core.quadratic_rows,
        cones=core.cones,
        warnings=core.warnings,
    )
