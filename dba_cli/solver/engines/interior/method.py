"""Mehrotra's predictor-corrector method in the homogeneous embedding of Ye, Todd and Mizuno.

The embedding multiplies b and c by a variable τ, which has a partner κ. If there is no optimum, τ falls to zero, and
the point becomes a certificate. Here the point is divided by τ after every step. So τ is always 1, the point grows
instead, and a step with a change dτ is an ordinary Newton step with other right-hand sides:

    it removes the share η + dτ of the residuals, and aims each s·z at its target less 2 dτ s·z.

The part for dτ takes one more solve, and forces equal primal and dual steps. So dτ stays zero while the steps are long.
The barrier weights each scenario as the inner product does, so one μ serves any number of scenarios.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.solver.engines.interior.forms import Form
from dba_cli.solver.engines.interior.newton import NewtonSystem, Way
from dba_cli.solver.kernels.records import (
    BY_BOTH,
    BY_DUAL,
    BY_PRIMAL,
    DIAL,
    DUAL,
    DUAL_PRICED,
    LARGEST_X,
    LARGEST_Y,
    LONG_STEPS,
    OVERSHOOTS,
    PRIMAL,
    PRIMAL_PRICED,
    PRODUCT,
    VALUE,
)
from dba_cli.solver.model.model import Model

SHIFT, LEAST_SHIFT = 3.0, 3e-3  # The start lies inside the bounds by this many times the mean s and z.
WARM = 0.03  # An earlier optimum moves only this share as far inside (Skajaa, Andersen and Ye).
# A step goes this share of the way to the boundary. Without cones it may go further, once the predictor is long.
TO_BOUNDARY, TO_NONSYMMETRIC_BOUNDARY, NEAREST = 0.98, 0.9, 0.9995
# After a predictor shorter than this, the corrector takes only a part of its second-order term.
FULL_CORRECTION = 1 / 3
SHORT_STEP, SHORT_STEPS = 0.1, 3  # After this many such steps in a row, τ is set free.
# Among very many bounds a few always block the step. A long step goes past them, if their products s·z would fall
# below zero by at most this share of what it gains. It holds those s and z back, which the residuals absorb.
OVERSHOOT, OVERSHOOT_FLOOR = 0.1, 0.3
# Long steps end at this gap, and sooner with cones, since a cone that is held back leaves a large residual.
LAST_LONG_GAP, LAST_LONG_CONIC_GAP = 1e-4, 1e-2
# The regularisation of the columns and of the rows is μ over the square of a radius, which grows with the point.
RADIUS, GROWTH, LEAST_REGULARISATION = 1e3, 0.03, 1e-12
# A free column is held as if by a bound this many times 1 + |x| away. Its Θ would still swamp its rows in the factor,
# so it gets a stiffness too, which softens whenever it holds the dual residual up.
FREE_DISTANCE, STIFFNESS, SOFTENING = 30.0, 1e-6, 0.3
# A direction may leave these shares of the rows' residual and of the gap as an error in the rows.
ROW_SHARE, GAP_SHARE = 0.1, 1e-2
ORDINARY = 1e3  # A residual is judged against the point's size once that exceeds this many typical sizes.


class Standing(NamedTuple):
    """How far the point is from optimal. The residuals are the largest of any line, in scaled units."""

    cost: float  # in the user's units, as a minimisation
    bound: float
    primal: float
    dual: float
    gap: float
    largest_x: float
    largest_y: float

    @property
    def error(self) -> float:
        return max(self.primal, self.dual, self.gap) if math.isfinite(self.cost + self.bound) else math.inf


class Reach(NamedTuple):
    """How far a direction can go, and what that does to Σ s·z."""

    primal: float
    dual: float
    sums: list[float]


class InteriorPoint:
    def __init__(self, model: Model, start: Point | None, warm: bool = False) -> None:
        """A `warm` start is the optimum of a similar problem."""
        self.model, self.form = model, Form(model)
        form, self.dials = self.form, self.form.dials
        self.system = NewtonSystem(form)
        self.way = Way(self.system)
        self.degree = max(float(form.sum([np.array([stage.degree]) for stage in form.stages])[0]), 1.0)
        nonsymmetric = any(
            cone.kind in ("exp", "pow") for stage in model.problem.stages for cone in stage.cones
        )
        self.to_boundary = TO_NONSYMMETRIC_BOUNDARY if nonsymmetric else TO_BOUNDARY
        self.long_steps, self.short_steps, self.mu = not nonsymmetric, 0, 0.0
        self.kappa = 0.0  # It is zero for as long as τ is held.
        self.stiffness = STIFFNESS
        self.tau = 1.0  # What τ would be without the divisions.
        self.standing = Standing(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        form.load(start)
        if start is None:
            self._approach()
        self._enter(LEAST_SHIFT, WARM if warm else 1.0)

    def _enter(self, least: float, share: float = 1.0) -> None:
        """Take s from x, and z from the gradient, and move both inside their bounds and cones."""
        sizes = self.form.sum([stage.enter() for stage in self.form.stages])
        shifts = share * np.maximum(SHIFT * sizes / self.degree, least)
        for stage in self.form.stages:
            stage.move_inside(*shifts)
        self._linearise(float(shifts.prod()))

    def _approach(self) -> None:
        """Find a first x and y by one full Newton step, whatever that does to the bounds (Gertz and Wright)."""
        self._enter(1.0)
        self.system.factorise(self.delta)
        self._solve(self.way, kept=1.0, refined=False)
        for stage, part in zip(self.form.stages, self.way.parts):
            stage.state.x[:] += part.dx
            stage.y += part.dy
        self._linearise(self.mu)

    @cached_property
    def _tau_way(self) -> Way:
        return Way(self.system)

    @cached_property
    def _spare_way(self) -> Way:
        """Refinement computes its corrections here."""
        return Way(self.system)

    def free_tau(self) -> None:
        self.kappa, self.long_steps = self.kappa or self.mu, False

    def step(self) -> None:
        self.system.factorise(self.delta)
        if self.kappa:
            self._embedded_step()
            return
        self._solve(self.way, refined=False)
        predictor = self._reach()
        primal, dual = min(predictor.primal, 1.0), min(predictor.dual, 1.0)
        centring = self._centring(self._product_after(predictor, primal, dual) / self.product)
        self._solve(self.way, centring * self.mu, min(min(primal, dual) / FULL_CORRECTION, 1.0))
        reach = self._reach(self.long_steps)
        share = (
            max(self.to_boundary, min(1 - centring**0.5, NEAREST))
            if not self.model.has_cones
            else self.to_boundary
        )
        within = [min(share * length, 1.0) for length in reach[:2]]
        lengths = list(map(max, within, self._long_lengths(reach))) if self.long_steps else within
        self._move(
            lengths,
            [OVERSHOOT_FLOOR if a > b else 1 - share for a, b in zip(lengths, within)],
            reach,
        )
        self.long_steps &= self.standing.gap > (
            LAST_LONG_CONIC_GAP if self.model.has_cones else LAST_LONG_GAP
        )
        self.short_steps = self.short_steps + 1 if min(lengths) < SHORT_STEP else 0
        if self.short_steps >= SHORT_STEPS:
            self.free_tau()

    def _embedded_step(self) -> None:
        kappa, total = self.kappa, self.product + self.kappa
        mu = total / (self.degree + 1)
        self._solve(self._tau_way, kept=-1.0)
        slope = total - self._priced(self._tau_way)

        def direction(
            target: float, second_order: float, kept: float, share: float, kappa_target: float
        ) -> tuple[float, float, float, Reach]:
            """Solve, and add the multiple dτ of the direction of τ that the equation of the gap asks for."""
            before = self._reach().sums[BY_BOTH] if second_order else 0.0
            self._solve(self.way, target, second_order, kept, share, refined=bool(target))
            targets = self.degree * target + kept * self.product - second_order * before + kappa_target
            d_tau = (self._priced(self.way) + targets - (1 - share) * total) / slope
            self.way.add(d_tau, self._tau_way)
            reach, d_kappa = self._reach(), kappa_target - (1 + 2 * d_tau) * kappa
            longest = min(reach.primal, reach.dual, -kappa / d_kappa if d_kappa < 0 else math.inf)
            return d_tau, d_kappa, longest, reach

        d_tau, _, longest, _ = direction(0.0, 0.0, 0.0, 1.0, 0.0)
        # A length is measured before the division by τ.
        length = min(longest / (1 - longest * d_tau), 1.0) if longest * d_tau < 1 else 1.0
        centring, weight = max((1 - length) ** 3, 1e-4), min(length / FULL_CORRECTION, 1.0)
        kept = weight * d_tau * (1 + d_tau)
        d_tau, d_kappa, longest, reach = direction(
            centring * mu, weight, kept, 1 - centring, centring * mu + kept * kappa
        )
        length = min(longest / (1 - longest * d_tau), 2.0) if longest * d_tau < 1 else 2.0
        length = min(self.to_boundary * min(length, -1 / d_tau if d_tau < 0 else math.inf), 1.0)
        step = length / (1 + length * d_tau)
        self.kappa, self.tau = self.kappa + step * d_kappa, self.tau * (1 + length * d_tau)
        self._move([step, step], [0.0, 0.0], reach)

    @staticmethod
    def _centring(share: float) -> float:
        return min(max(share, 1e-3), 1.0) ** 3

    def _solve(
        self,
        way: Way,
        mu: float = 0.0,
        second_order: float = 0.0,
        kept: float = 0.0,
        share: float = 1.0,
        refined: bool = True,
    ) -> None:
        """Find a direction. `DialNames` says what the numbers mean."""
        self.dials[DIAL.mu : DIAL.share + 1] = mu, second_order, kept, share
        way.run("aim")
        way.share[0] = share
        way.h[0].fill(0.0)
        residual = self.system.dot(way.h, way.h) ** 0.5 if refined else 0.0
        way.solve()
        if refined:
            way.refine(self._row_tolerance(residual), lambda: self._spare_way)

    def _row_tolerance(self, residual: float) -> float:
        """Find the error that a direction may leave in the rows. It should be worth little beside the products s·z."""
        now = self.standing
        gap = self.product * self.model.scaled.first.objective / self.model.gap_size(now.cost)
        plain = GAP_SHARE * max(min(gap, 1e-3), 1e-11) * (1 + now.largest_x / ORDINARY)
        return ROW_SHARE * residual + min(
            plain, ROW_SHARE * residual * self.product / (self.primal_priced or 1e-300) or plain
        )

    def _reach(self, long_steps: bool = False) -> Reach:
        self.dials[DIAL.long_steps] = long_steps
        self.way.run("reach")
        rates, sums = self.form.collected()
        primal, dual = (1 / max(rate, 1e-3) for rate in rates[: DUAL + 1])
        # With a quadratic term, x enters the dual residual too, so both sides take the same step.
        return (
            Reach(min(primal, dual), min(primal, dual), sums)
            if self.model.has_theta
            else Reach(primal, dual, sums)
        )

    def _priced(self, way: Way) -> float:
        way.run("price")
        return self.form.collected()[1][PRIMAL_PRICED]

    def _product_after(self, reach: Reach, primal: float, dual: float) -> float:
        sums = reach.sums
        return self.product + primal * sums[BY_PRIMAL] + dual * sums[BY_DUAL] + primal * dual * sums[BY_BOTH]

    def _long_lengths(self, reach: Reach) -> list[float]:
        overshoots = iter(reach.sums[OVERSHOOTS:])
        lengths = [
            max(step * (next(overshoots) <= OVERSHOOT * self.product * step) for step in LONG_STEPS)
            for _ in (PRIMAL, DUAL)
        ]
        return [min(lengths)] * 2 if self.model.has_theta else lengths

    def _move(self, lengths: list[float], floors: list[float], reach: Reach) -> None:
        self.dials[DIAL.primal_step : DIAL.dual_floor + 1] = *lengths, *floors
        self.way.run("move")
        before = self.standing.dual
        self._linearise(max(self._product_after(reach, *lengths) / self.degree, 1e-2 * self.mu))
        now = self.standing
        if max(floors) < OVERSHOOT_FLOOR and now.dual > max(
            0.1 * now.primal, (1 - lengths[1] / 2) * before, 1e-10
        ):
            self.stiffness *= SOFTENING

    def _linearise(self, expected_mu: float) -> None:
        """Real models often have no interior.

        The regularisation keeps the point from drifting along an unbounded face.
        """
        radii = [
            RADIUS / min(self.tau, 1.0) + GROWTH * size
            for size in (self.standing.largest_x, self.standing.largest_y)
        ]
        tau = min(self.tau, 1.0)
        least = LEAST_REGULARISATION * tau
        # Where most costs are penalties, the others are tiny beside them, and μ falls below that floor.
        self.dials[DIAL.proximal] = (
            min(least, max(expected_mu, least**1.5)) + expected_mu / radii[0] / radii[0]
        )
        self.dials[DIAL.loose] = (self.stiffness + expected_mu / FREE_DISTANCE**2) * tau**2
        self.delta = least + expected_mu / radii[1] / radii[1]
        self.form.linearise()
        maxima, sums = self.form.collected()
        self.product, unit = max(sums[PRODUCT], 1e-100), self.model.scaled.first.objective
        self.mu = self.product / self.degree
        x = maxima[LARGEST_X]
        y = maxima[LARGEST_Y]
        cost = unit * sums[VALUE]
        self.primal_priced = abs(sums[PRIMAL_PRICED])
        bound = cost - unit * (self.product + sums[PRIMAL_PRICED] + sums[DUAL_PRICED])
        gap = (
            unit
            * (self.product + abs(sums[PRIMAL_PRICED]) + abs(sums[DUAL_PRICED]))
            / self.model.gap_size(cost)
        )
        self.standing = Standing(
            cost, bound, maxima[PRIMAL] / (1 + x / ORDINARY), maxima[DUAL] / (1 + y / ORDINARY), gap, x, y
        )
