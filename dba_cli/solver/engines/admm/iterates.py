"""One stage's variables in the sGS sweep, and the steps that both stages take alike.

The dual constraint of a stage is  image + z + v = c,  plus A*y in the first stage, and x is its multiplier.
`image` is B*ȳ in the first stage and B̄*ȳ in the second.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.problem import StagePoint
from dba_cli.formats.terms import Prox
from dba_cli.formats.varying import Floats
from dba_cli.solver.linsys.factor import Cholesky
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.model.stacking import StackedProx
from dba_cli.solver.parallel.team import Team


class Moves(NamedTuple):
    """Squared distances in the weighted norm, all in the units of x."""

    step: float  # of this sweep: the fixed-point residual
    x: float  # of the multiplier since the anchor
    dual: float  # of σ × the dual variables since the anchor


@dataclass
class State:
    x: Floats
    y: Floats
    z: Floats
    v: Floats
    image: Floats


class Theta:
    """The proximal map of a stage's θ, in scaled units."""

    def __init__(self, stage: ScaledStage) -> None:
        self.stage, data = stage, stage.data
        self.share = stage.cost_share[:, None]
        quadratic, ridge = data.diagonals()
        self.ridge = ridge.dense() / stage.weight[:, None] if data.ridge is not None else 0.0
        self.curvature = (self.share * quadratic if data.quadratic is not None else 0.0) + self.ridge
        self.sparse = not data.diagonal_quadratic
        self.Q: sp.csr_array = data.quadratic
        self._sigma = 0.0

    def slope(self, x: Floats) -> Floats:
        """The gradient of the quadratic part."""
        if self.sparse:
            return np.asarray(self.share * (self.Q @ x.T).T + self.ridge * x)
        return np.asarray(self.curvature * x)

    def prox(self, s: Floats, sigma: float) -> Floats:
        """The minimiser of σθ(u) + ½‖u − s‖²."""
        stage, term = self.stage, self.stage.data.term
        stiffness = 1 + sigma * self.curvature
        u = self._solve_quadratic(s, sigma) if self.sparse else s / stiffness
        if term is None or not len(s):
            return u
        step = self.share * (sigma / stage.objective) * stage.column**2 / stiffness
        if isinstance(term, Prox) and not isinstance(term, StackedProx):
            step = step[:, :1]
        return np.asarray(term.prox(u * stage.column, step) / stage.column)

    def _solve_quadratic(self, s: Floats, sigma: float) -> Floats:
        data = self.stage.data
        # Every cost share is 0 or 1 here. Only a ridge makes the scenarios' matrices differ.
        together = data.ridge is not None or data.n > 2_000
        if sigma != self._sigma:
            matrix = self.Q
            if together:
                ridge = np.broadcast_to(self.ridge, s.shape).ravel()
                matrix = sp.kron(sp.diags_array(self.share[:, 0]), matrix, "csr") + sp.diags_array(ridge)
            matrix = sp.eye_array(matrix.shape[0]) + sigma * matrix
            self._factor, self._sigma = (
                Cholesky(matrix if together or len(s) == 1 else matrix.toarray()),
                sigma,
            )
        if together:
            return self._factor.solve(s.ravel()).reshape(s.shape)
        return np.where(self.share > 0, self._factor.solve(s), s)


class Iterates:
    """`old` is where a sweep starts, `new` what it has computed so far, `anchor` the last restart."""

    def __init__(self, stage: ScaledStage, team: Team, fold: bool) -> None:
        data = stage.data
        self.stage, self.weight = stage, stage.weight
        self.c = stage.cost_share[:, None] * data.cost.dense()
        self.theta, self.projection = Theta(stage), Projection(data, team)
        # A diagonal quadratic joins the projection on a box; then z holds z + v.
        self.folded = fold and data.separable and data.has_theta
        self.has_theta = data.has_theta and not self.folded
        columns, rows = np.zeros((data.count, data.n)), np.zeros((data.count, data.m))
        self.old = self.anchor = State(columns, rows, columns, columns, columns)
        self.new, self.projected = replace(self.old), columns
        self.own_image: Floats | float = 0.0  # A*y

    def start_at(self, point: StagePoint, image: Floats) -> None:
        v = -self.theta.slope(point.x) + (0.0 if point.v is None else point.v)
        z, v = (point.z + v, np.zeros_like(v)) if self.folded else (point.z, v)
        self.old = self.anchor = State(point.x, point.y, z, v, image)
        self.new = replace(self.old)

    def prox_k(self, s: Floats, sigma: float) -> Floats:
        return self.projection(s / (1 + sigma * self.theta.curvature) if self.folded else s)

    def shifted(self, sigma: float, *terms: Floats | float) -> Floats:
        """x + σ(terms + v − c)."""
        total = self.new.v - self.c if self.has_theta else -self.c
        for term in terms:
            total = total + term
        return self.new.x + sigma * total

    def minimise_z(self, sigma: float) -> None:
        self.take_z(self.shifted(sigma, self.own_image, self.new.image), sigma)

    def take_z(self, s: Floats, sigma: float) -> None:
        self.projected = self.prox_k(s, sigma)
        self.new.z = (self.projected - s) / sigma

    def minimise_v(self, sigma: float) -> None:
        if self.has_theta:
            new = self.new
            s = new.x + sigma * (self.own_image + new.image + new.z - self.c)
            self.smoothed = self.theta.prox(s, sigma)
            new.v = (self.smoothed - s) / sigma

    def step_multiplier(self, length: float) -> None:
        self.new.x = self.shifted(length, self.own_image, self.new.image, self.new.z)

    def average(self, pull: float) -> None:
        """Halpern's step: reflect, then lean towards the anchor."""
        names = ("x", "y", "z", "image", "v") if self.has_theta else ("x", "y", "z", "image")
        mixed = {}
        for name in names:
            reflected = 2 * getattr(self.new, name)
            reflected -= getattr(self.old, name)
            reflected *= 1 - pull
            reflected += pull * getattr(self.anchor, name)
            mixed[name] = reflected
        self.old = replace(self.old, **mixed)
        self.new = replace(self.old)

    def accept(self) -> None:
        self.old = replace(self.new)

    def restart(self) -> None:
        self.old = self.anchor = replace(self.new)

    def moves(self, sigma: float) -> Moves:
        new, old, anchor = self.new, self.old, self.anchor
        differences = (
            new.x - old.x + sigma * (new.image + new.v - old.image - old.v),
            new.x - anchor.x,
            sigma * (new.image + new.v - anchor.image - anchor.v),
        )
        return Moves(*(float(self.weight @ np.einsum("ij,ij->i", d, d)) for d in differences))

    def point(self) -> StagePoint:
        """The projection stands for x: it lies in K, and is complementary to z."""
        x, new = self.projected.copy(), self.new
        z = new.z + self.theta.slope(x) if self.folded else new.z.copy()
        if self.folded:
            z[(x > self.projection.lower) & (x < self.projection.upper)] = 0.0
        v = None if self.stage.data.term is None else new.v + self.theta.slope(self.smoothed)
        return StagePoint(x, new.y.copy(), z, v)
