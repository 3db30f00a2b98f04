"""The barriers of the exponential and the power cone, with Dahl and Andersen's scaling and corrector.

Both cones lie under a concave function G of the first two entries, which is homogeneous of degree one:

    exponential   G = s₂ ln(s₁/s₂)     F = −ln(G − s₃) − ln s₁ − ln s₂
    power         G = s₁^α s₂^(1−α)    F = −ln(G − s₃) − ln(G + s₃) − (1 − α) ln s₁ − α ln s₂

An α of zero stands for the exponential cone. Derivatives are taken in the relative changes of s₁ and s₂. In those,
the Hessian of G is −κ times the square of their difference. A vector is a tuple of three numbers in lanes.
"""

from typing import Any, NamedTuple

from dba_cli.solver.kernels.elementary import exponential, logarithm
from dba_cli.solver.kernels.lanes import absolute, clip, if_less, inlined, larger, root, shared, smaller
from dba_cli.solver.kernels.matrices import TINY
from dba_cli.solver.kernels.records import Lanes

Triple = Any
NEWTON_STEPS = 6
# Nearer to the central path than this, the second secant equation of the scaling is only rounding.
CENTRED = 1e-9


class Derivatives(NamedTuple):
    """What the barrier's derivatives at one point are made of."""

    g1: Lanes  # the gradient of G
    g2: Lanes
    kappa: Lanes
    below: Lanes  # 1/(G − s₃)
    above: Lanes  # 1/(G + s₃), or 0 in the exponential cone
    w1: float  # the weights of ln s₁ and ln s₂
    w2: float


@inlined
def inner(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def combined(a: Triple, factor: Lanes, b: Triple) -> Triple:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def _times(factor: Lanes, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _where_less(a: Lanes, b: Lanes, then: Triple, other: Triple) -> Triple:
    return (
        if_less(a, b, then[0], other[0]),
        if_less(a, b, then[1], other[1]),
        if_less(a, b, then[2], other[2]),
    )


@inlined
def _height(alpha: float, s1: Lanes, s2: Lanes) -> Lanes:
    """Compute G."""
    ratio = logarithm(s1 / s2)
    return s2 * (exponential(alpha * ratio) if alpha else ratio)


@shared
def is_outside(alpha: float, point: Triple, dual: bool) -> Lanes:
    """Return 1 in the lanes where a point is not inside the cone, or its dual, which is a linear image of it."""
    s1, s2, s3 = point
    if dual:
        s1, s2, s3 = (
            (s1 / alpha, s2 / (1.0 - alpha), s3) if alpha else (s1 * 2.718281828459045, 0.0 - s3, 0.0 - s2)
        )
    room = _height(alpha, s1, s2) - (absolute(s3) if alpha else s3)
    return if_less(0.0, smaller(smaller(s1, s2), room), 0.0, 1.0)


@inlined
def _derivatives(alpha: float, s: Triple) -> Derivatives:
    G = _height(alpha, s[0], s[1])
    least = 1e-16 * (absolute(G) + absolute(s[2])) + TINY
    below = 1.0 / larger(G - s[2], least)
    if not alpha:
        return Derivatives(s[1], G - s[1], s[1], below, 0.0 * G, 1.0, 1.0)
    beta = 1.0 - alpha
    return Derivatives(
        alpha * G, beta * G, alpha * beta * G, below, 1.0 / larger(G + s[2], least), beta, alpha
    )


@inlined
def _shadow_of_s(s: Triple, d: Derivatives) -> Triple:
    """Compute −∇F(s), which is z/μ on the central path."""
    both = d.below + d.above
    return (both * d.g1 + d.w1) / s[0], (both * d.g2 + d.w2) / s[1], d.above - d.below


@shared
def shadow_of_z(alpha: float, z: Triple) -> Triple:
    """Find the s with −∇F(s) = z. That comes down to one concave equation, which Newton's method solves from below."""
    if not alpha:
        u = 0.0 - z[2]
        room = larger(z[1] / u + 1.0 + logarithm(z[0] / u), 1e-16)
        p = 0.5 * room
        for _ in range(NEWTON_STEPS):
            p += (room - p - logarithm(1.0 + p)) * (1.0 + p) / (2.0 + p)
        s1, s2 = (1.0 / p + 1.0) / z[0], 1.0 / (u * p)
        return s1, s2, _height(alpha, s1, s2) - 1.0 / u
    beta = 1.0 - alpha
    room = clip(
        2.0 * logarithm(_height(alpha, z[0] / alpha, z[1] / beta) / (absolute(z[2]) + TINY)), 1e-15, 80.0
    )
    v, first, second = 0.5 * room, (1.0 + alpha) / (2.0 * alpha), (1.0 + beta) / (2.0 * beta)
    for _ in range(NEWTON_STEPS):
        w = exponential(v) - 1.0
        a, b = 1.0 + first * w, 1.0 + second * w
        slope = (1.0 + w) * ((1.0 + alpha) / a + (1.0 + beta) / b) - 1.0
        v += (room + v - 2.0 * alpha * logarithm(a) - 2.0 * beta * logarithm(b)) / slope
    q = 1.0 + 1.0 / larger(exponential(v) - 1.0, 1e-16)
    s1, s2 = (2.0 * alpha * q + beta) / z[0], (2.0 * beta * q + alpha) / z[1]
    G = _height(alpha, s1, s2)
    return s1, s2, -0.5 * z[2] * G * G / q


@inlined
def _hessian_times(s: Triple, d: Derivatives, u: Triple) -> Triple:
    u1, u2 = u[0] / s[0], u[1] / s[1]
    rise, bend = d.g1 * u1 + d.g2 * u2, (d.below + d.above) * d.kappa * (u1 - u2)
    low, high = d.below * d.below * (rise - u[2]), d.above * d.above * (rise + u[2])
    return (
        ((low + high) * d.g1 + bend + d.w1 * u1) / s[0],
        ((low + high) * d.g2 - bend + d.w2 * u2) / s[1],
        high - low,
    )


@inlined
def _curvature(s: Triple, d: Derivatives, u: Triple) -> Lanes:
    """Compute ⟨u, ∇²F(s) u⟩ as a sum of squares, so that rounding leaves it positive."""
    u1, u2 = u[0] / s[0], u[1] / s[1]
    rise = d.g1 * u1 + d.g2 * u2
    low, high = d.below * (rise - u[2]), d.above * (rise + u[2])
    bend = (d.below + d.above) * d.kappa * (u1 - u2) * (u1 - u2)
    return low * low + high * high + bend + d.w1 * u1 * u1 + d.w2 * u2 * u2 + TINY


@shared
def scaling(alpha: float, s: Triple, z: Triple) -> tuple[Triple, Triple, Triple, Triple]:
    """Return the rows of an N such that Θ = NᵀN maps z to s, and the shadow of s to that of z.

    Then comes the latter.
    """
    d, product = _derivatives(alpha, s), inner(s, z)
    mu, shadow = product / 3.0, shadow_of_z(alpha, z)
    ds, dz = combined(s, 0.0 - mu, shadow), combined(z, 0.0 - mu, _shadow_of_s(s, d))
    off_centre = inner(ds, dz)
    # On the central path Θ is the inverse of μ∇²F(s), and any direction across z will do.
    across = _cross(z, (z[2], 0.0 * mu, 0.0 - z[0] - z[1]))
    ds = _where_less(CENTRED * mu, off_centre, ds, across)
    dz = _where_less(CENTRED * mu, off_centre, dz, _times(mu, _hessian_times(s, d, across)))
    off_centre = if_less(CENTRED * mu, off_centre, off_centre, mu * _curvature(s, d, across))
    axis = _cross(z, dz)
    third = _times(1.0 / root(mu * _curvature(s, d, axis)), axis)
    return _times(1.0 / root(product), s), _times(1.0 / root(off_centre), ds), third, shadow


@inlined
def _solve_hessian(s: Triple, d: Derivatives, rhs: Triple) -> Triple:
    """Solve with ∇²F(s), for the relative changes of s₁ and s₂ and the change of s₃."""
    low, high = d.below * d.below, d.above * d.above
    lean = (low - high) / (low + high)
    steep = 4.0 * low * high / (low + high)
    bend = (d.below + d.above) * d.kappa
    r1, r2, G = rhs[0] * s[0] + lean * d.g1 * rhs[2], rhs[1] * s[1] + lean * d.g2 * rhs[2], d.g1 + d.g2
    determinant = (
        d.w1 * d.w2 + bend * (d.w1 + d.w2) + steep * (d.w1 * d.g2 * d.g2 + d.w2 * d.g1 * d.g1 + bend * G * G)
    )
    twist = steep * (d.g2 * r1 - d.g1 * r2)
    v1 = (d.w2 * r1 + bend * (r1 + r2) + d.g2 * twist) / determinant
    v2 = (d.w1 * r2 + bend * (r1 + r2) - d.g1 * twist) / determinant
    return v1, v2, rhs[2] / (low + high) + lean * (d.g1 * v1 + d.g2 * v2)


@shared
def corrector(alpha: float, s: Triple, ds: Triple, dz: Triple) -> Triple:
    """Compute −½∇³F(s)[ds, ∇²F(s)⁻¹dz], which takes the place of Mehrotra's product ds·dz/s."""
    d = _derivatives(alpha, s)
    u1, u2, (v1, v2, v3) = ds[0] / s[0], ds[1] / s[1], _solve_hessian(s, d, dz)
    u_gap, v_gap, u_rise, v_rise = u1 - u2, v1 - v2, d.g1 * u1 + d.g2 * u2, d.g1 * v1 + d.g2 * v2
    bend, both = d.kappa * u_gap * v_gap, d.below + d.above
    u_low, v_low = d.below * (u_rise - ds[2]), d.below * (v_rise - v3)
    u_high, v_high = d.above * (u_rise + ds[2]), d.above * (v_rise + v3)
    low = d.below * (u_low * v_low + 0.5 * d.below * bend)
    high = d.above * (u_high * v_high + 0.5 * d.above * bend)
    turn = (
        0.5
        * d.kappa
        * (u_gap * (d.below * v_low + d.above * v_high) + v_gap * (d.below * u_low + d.above * u_high))
    )
    # These are the terms of the third derivative of G.
    first = 0.5 * both * (d.kappa * (v_gap * u1 + u_gap * v1) - alpha * bend)
    second = 0.5 * both * (d.kappa * (v_gap * u2 + u_gap * v2) + (1.0 - alpha) * bend)
    return (
        ((low + high) * d.g1 + turn + first + d.w1 * u1 * v1) / s[0],
        ((low + high) * d.g2 - turn - second + d.w2 * u2 * v2) / s[1],
        high - low,
    )
