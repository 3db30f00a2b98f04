"""Step 1 for the first stage: (z, y) by one sGS cycle, or together by semismooth Newton."""

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.varying import Floats
from dba_cli.solver.engines.admm.iterates import Iterates
from dba_cli.solver.linsys.factor import Cholesky, gram, has_long_columns, largest_eigenvalues
from dba_cli.solver.linsys.products import Products
from dba_cli.solver.linsys.sparse import GramSolver
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings

NEWTON_ROWS, NEWTON_COLUMNS, NEWTON_SCENARIOS = 10, 20, 100  # the rule of section 7.2
NEWTON_STEPS = 50
NEWTON_SIZE_LIMIT = 20_000_000  # entries of a dense A
FACTOR_ROWS = 20_000  # past this, and with a dense AA*, factoring is more expensive than J's extra iterations


class FirstStage(Iterates):
    def __init__(self, scaled: Scaled, settings: Settings, team: Team) -> None:
        data = scaled.first.data
        A = data.matrix.common
        self.b, self.A = data.rhs.base, Products(A, Team(1))
        small = data.m <= NEWTON_ROWS and data.n <= NEWTON_COLUMNS and scaled.scenarios >= NEWTON_SCENARIOS
        self.newton = data.m > 0 and (settings.newton == "on" or (settings.newton == "auto" and small))
        long = has_long_columns(A.indices, data.m)
        filled = data.m > FACTOR_ROWS and (np.bincount(A.indices).astype(float) ** 2).sum() > 100 * data.m
        term = settings.first_stage_term
        self.diagonal = term == "diagonal" or (term == "auto" and filled and not long)
        if settings.first_stage_term == "diagonal" and settings.newton == "auto":
            self.newton = False
        super().__init__(
            scaled.first, team, settings.halpern and (data.separable or not self.newton), first=True
        )
        self.steps = 0
        if self.newton:
            if data.m * data.n > NEWTON_SIZE_LIMIT:
                raise InputError(
                    "the first stage is too large for the Newton step", remedy="Use --newton off."
                )
            self.dense = A.toarray()
        elif self.diagonal:
            one_block = np.zeros(data.m, np.int64)
            self.largest = largest_eigenvalues(lambda y: A @ (A.T @ y), one_block, 1)[0] or 1.0
        else:
            self.factor = (
                GramSolver.of(A) if long else Cholesky(gram(A if self.A.dense is None else self.A.dense))
            )

    def minimise_z(self, sigma: float) -> None:
        """Minimise over z and y together."""
        if self.newton:
            self._newton(sigma)
        elif len(self.b):
            self._minimise_y(sigma)
            super().minimise_z(sigma)
            self._minimise_y(sigma)
        else:
            super().minimise_z(sigma)

    def _minimise_y(self, sigma: float) -> None:
        """(AA* + J)(y − yᵏ) = b/σ − A(x/σ + A*yᵏ + B*ȳ + z + v − c)."""
        self.combine("s", x=1 / sigma, old_own=1, image=1, z=1, v=1, c=-1)
        h = self.b / sigma - self.A.apply(self.s[0])
        self.new.y[0] = y = self.old.y[0] + (h / self.largest if self.diagonal else self.factor.solve(h))
        self.new.own[0] = self.A.adjoint(y)

    def _newton(self, sigma: float) -> None:
        """Section 6(a): with η = σy, solve A·Π(base + A*η) = b, the gradient of a convex function of η."""
        A, self.steps = self.dense, self.steps + 1
        self.combine("s", x=1, image=sigma, v=sigma, c=-sigma)
        base, eta, self.tolerance = self.s, sigma * self.old.y[0], 0.0
        # Summable, and far below any tolerance once the iteration has settled.
        tolerance = max(1e-7 / self.steps**2.2, 1e-12) * (1 + np.linalg.norm(self.b))

        def gradient(at: Floats) -> tuple[Floats, Floats]:
            x = self.prox_k(base + at @ A, sigma)
            return A @ x[0] - self.b, x

        error, x = gradient(eta)
        for _ in range(NEWTON_STEPS):
            size = float(np.sqrt(error @ error))
            if not size > tolerance:
                break
            hessian = self._jacobian(base + eta @ A, x, sigma) @ A.T
            step = -np.linalg.solve(hessian + (1e-4 * min(size, 1.0) + 1e-12) * np.eye(len(A)), error)
            # The function falls for as long as its slope along the step is negative: bisect on that.
            slope, short, long, length = error @ step, 0.0, 1.0, 1.0
            for _ in range(NEWTON_STEPS):
                error, x = gradient(eta + length * step)
                if abs(error @ step) <= -0.1 * slope or (length == 1.0 and error @ step < 0):
                    break
                short, long = (length, long) if error @ step < 0 else (short, length)
                length = (short + long) / 2
            eta = eta + length * step
        self.new.y[0], self.new.own[0] = eta / sigma, eta @ A / sigma
        super().minimise_z(sigma)

    def _jacobian(self, s: Floats, x: Floats, sigma: float) -> Floats:
        """A times a generalised Jacobian of the projection at s."""
        if self.stage.data.cones:
            return self.projection.derivative(s[0], self.dense)
        inside = (x > self.projection.lower) & (x < self.projection.upper)
        return self.dense * (inside / (1 + sigma * self.theta.curvature) if self.folded else inside)
