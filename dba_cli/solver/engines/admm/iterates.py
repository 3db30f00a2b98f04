"""One stage's variables in the sGS sweep, and the steps that both stages take alike.

The dual constraint of a stage is  image + z + v = c,  plus A*y in the first stage, and x is its multiplier.
`image` is B*ȳ in the first stage and B̄*ȳ in the second.
"""

from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.admm.theta import Theta, box_prox_data, joins_box
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.parallel.jobs import Job
from dba_cli.solver.parallel.team import Team

PIECE = 1024  # as in kernels/vectors.py
_STATE = ("x", "z", "image", "own", "v")  # own is A*y
_ROWS = {
    name: row
    for row, name in enumerate(
        [prefix + name for prefix in ("", "old_", "anchor_") for name in _STATE] + ["c", "s", "prox"]
    )
}


class Moves(NamedTuple):
    """Squared distances in the weighted norm, all in the units of x."""

    step: float  # of this sweep: the fixed-point residual
    x: float  # of the multiplier since the anchor
    dual: float  # of σ × the dual variables since the anchor


class Variables:
    """Views of a stage's table, each with a row per scenario. They are written in place."""

    def __init__(self, columns: Floats, y: Floats) -> None:
        self.columns, self.y = columns, y
        self.x, self.z, self.image, self.own, self.v = columns

    def copy_from(self, other: "Variables", rows: slice) -> None:
        self.columns[rows], self.y[:] = other.columns[rows], other.y


class Iterates:
    """A stage's variables: `old` where a sweep starts, `new` as far as it has come, `anchor` at the last restart."""

    def __init__(self, stage: ScaledStage, team: Team, fold: bool, first: bool = False) -> None:
        data = stage.data
        self.stage, self.weight = stage, stage.weight
        self.theta, self.projection = Theta(stage), Projection(data, team)
        self.team = Team(1) if first else team  # the others are at work on the blocks
        # A quadratic may join the projection on a box; then z holds z + v.
        self.folded = fold and data.has_theta and joins_box(data)
        self.has_theta = data.has_theta and not self.folded
        self.tolerance = 0.0  # of a prox that is not in closed form
        self._absent = (["own"] if not first else []) + (
            ["v", "old_v", "anchor_v"] if not self.has_theta else []
        )
        table, ys = np.zeros((len(_ROWS), data.count, data.n)), np.zeros((3, data.count, data.m))
        self.new, self.old, self.anchor = map(Variables, np.split(table[: 3 * len(_STATE)], 3), ys)
        self.c, self.s, self.projected = table[3 * len(_STATE) :]
        self.c[:] = stage.cost_share[:, None] * data.cost.dense()
        self._table, self._used = table.reshape(len(_ROWS), -1), slice(5 if self.has_theta else 3 + first)
        self._sums: dict[tuple[object, ...], Job] = {}
        self._pull, self._numbers = np.zeros(1), np.zeros(2)
        self._averages: list[Job] = []
        if self.folded and not data.separable:
            arguments = (
                *box_prox_data(data, np.zeros(data.n, np.int64)),
                self.s[0],
                self.projected[0],
                self._numbers,
            )
            self._box_prox = Job.even(self.team, data.n, 0, "vectors.box_prox", *arguments)

    def _job(self, kernel: str, size: int, *arguments: object) -> Job:
        return Job.even(self.team, -(-size // PIECE), 4 * size, kernel, *arguments)

    def combine(self, out: str, **weights: float) -> None:
        """Set one row of the table to a weighted sum of rows."""
        key = (out, *weights, *weights.values())
        if (job := self._sums.get(key)) is None:
            terms = {_ROWS[name]: weight for name, weight in weights.items() if name not in self._absent}
            arguments = (
                self._table,
                _ROWS[out],
                np.array(list(terms)),
                np.array(list(terms.values()), float),
            )
            job = self._sums[key] = self._job("vectors.combine", self.s.size, *arguments)
        job.run()

    def start_at(self, point: StagePoint, image: Floats, own: Floats | float = 0.0) -> None:
        new, v = self.new, -self.theta.slope(point.x) + (0.0 if point.v is None else point.v)
        new.x[:], new.y[:], new.image[:], new.own[:] = point.x, point.y, image, own
        new.z[:], new.v[:] = (point.z + v, 0.0) if self.folded else (point.z, v)
        self.restart()

    def prox_k(self, s: Floats, sigma: float) -> Floats:
        return self.projection(s / (1 + sigma * self.theta.curvature) if self.folded else s, self.tolerance)

    def minimise_z(self, sigma: float) -> None:
        self.combine("s", x=1, own=sigma, image=sigma, v=sigma, c=-sigma)
        if self.folded and self.theta.sparse:
            self._numbers[:] = sigma, self.tolerance
            self._box_prox.run()
        else:
            self.projected[:] = self.prox_k(self.s, sigma)
        self.combine("z", prox=1 / sigma, s=-1 / sigma)

    def minimise_v(self, sigma: float) -> None:
        if self.has_theta:
            self.combine("s", x=1, own=sigma, image=sigma, z=sigma, c=-sigma)
            self.smoothed = self.new.v[:] = self.theta.prox(self.s, sigma)
            self.combine("v", v=1 / sigma, s=-1 / sigma)

    def step_multiplier(self, length: float) -> None:
        self.combine("x", x=1, own=length, image=length, z=length, v=length, c=-length)

    def average(self, pull: float) -> None:
        if not self._averages:
            states = (self.new, self.old, self.anchor)
            for flat in (
                [s.columns[self._used].reshape(-1) for s in states],
                [s.y.reshape(-1) for s in states],
            ):
                self._averages.append(self._job("vectors.halpern", len(flat[0]), *flat, self._pull))
        self._pull[0] = pull
        for job in self._averages:
            job.run()

    def accept(self) -> None:
        self.old.copy_from(self.new, self._used)

    def restart(self) -> None:
        self.accept()
        self.anchor.copy_from(self.new, self._used)
        self._sums.clear()  # they hold the old σ

    def moves(self, sigma: float) -> Moves:
        sums = []
        for weights in (
            {"x": 1, "old_x": -1, "image": sigma, "old_image": -sigma, "v": sigma, "old_v": -sigma},
            {"x": 1, "anchor_x": -1},
            {"image": sigma, "anchor_image": -sigma, "v": sigma, "anchor_v": -sigma},
        ):
            self.combine("s", **weights)
            sums.append(float(self.weight @ np.einsum("ij,ij->i", self.s, self.s)))
        return Moves(*sums)

    def point(self) -> StagePoint:
        """The projection stands for x: it lies in K, and is complementary to z."""
        x, new = self.projected.copy(), self.new
        z = new.z + self.theta.slope(x) if self.folded else new.z.copy()
        if self.folded:
            z[(x > self.projection.lower) & (x < self.projection.upper)] = 0.0
        v = None if self.stage.data.term is None else new.v + self.theta.slope(self.smoothed)
        return StagePoint(x, new.y.copy(), z, v)

    def tested(self, unprojected: bool) -> StagePoint:
        """The point that is tested. In the paper's test the multiplier is x, and a quadratic has its own v."""
        point = self.point()
        if not unprojected:
            return point
        v = self.new.v.copy() if self.has_theta and point.v is None else point.v
        return StagePoint(self.new.x.copy(), point.y, point.z, v)
