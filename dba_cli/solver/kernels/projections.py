"""The projection onto one small cone, for a vector at the start of a row of scratch."""

from dba_cli.formats.cone_kinds import EXP, POW, PSD, ROTATED
from dba_cli.solver.kernels.elementary import exponential, logarithm
from dba_cli.solver.kernels.lanes import (
    absolute,
    clip,
    if_less,
    inlined,
    item,
    larger,
    load,
    root,
    shared,
    smaller,
    store,
)
from dba_cli.solver.kernels.matrices import ROOT_TWO, TINY, copy, dot, positive_part
from dba_cli.solver.kernels.records import Array, Cones, Lanes

BISECTIONS = 54
# Beyond this ratio x₃/x₂, the exponential cone lies within rounding of one of its flat parts.
STEEPEST = 40.0


@inlined
def _turn(work: Array, me: int) -> None:
    u, v = load(work, me, 0) * (1 / ROOT_TWO), load(work, me, 1) * (1 / ROOT_TWO)
    store(work, me, 0, u + v)
    store(work, me, 1, u - v)


@inlined
def _keep_nearer(given: Lanes, other: Lanes, work: Array, me: int) -> None:
    """Replace the point in the scratch by another, in the lanes where that is nearer to the given one."""
    excess = 0.0 * given[0]
    for k in range(3):
        excess += (other[k] - load(work, me, k)) * ((other[k] - given[k]) + (load(work, me, k) - given[k]))
    for k in range(3):
        store(work, me, k, if_less(excess, 0.0, other[k], load(work, me, k)))


@shared
def _project_exponential(work: Array, me: int) -> None:
    """Find the nearest ray (eᵖ, 1, p) of the boundary as the root of Friberg's increasing function of p."""
    t, s, r = given = load(work, me, 0), load(work, me, 1), load(work, me, 2)
    first, second = 1.0 - s / r, r / s
    low = larger(if_less(0.0, r, first, -STEEPEST), if_less(s, 0.0, second, -STEEPEST))
    high = smaller(if_less(r, 0.0, first, STEEPEST), if_less(0.0, s, second, STEEPEST))
    low, high = clip(low, -STEEPEST, STEEPEST), clip(high, -STEEPEST, STEEPEST)
    for _ in range(BISECTIONS):
        p = 0.5 * (low + high)
        grown = exponential(p)
        value = (((p - 1.0) * r + s) * grown - (p * (p - 1.0) + 1.0) * t) * grown - (r - p * s)
        low, high = if_less(value, 0.0, p, low), if_less(value, 0.0, high, p)
    grown = exponential(low)
    length = larger(t * grown + s + r * low, 0.0) / (grown * grown + 1.0 + low * low)
    # The nearest point may lie on the face x₂ = 0 instead, or straight above the given one.
    store(work, me, 0, larger(t, 0.0))
    store(work, me, 1, 0.0)
    store(work, me, 2, smaller(r, 0.0))
    _keep_nearer(given, (length * grown, length, length * low), work, me)
    height = if_less(0.0, s, s * exponential(smaller(second, 5 * STEEPEST)), 1e100)
    _keep_nearer(given, (larger(t, if_less(second, 5 * STEEPEST, height, 1e100)), s, r), work, me)


@inlined
def _positive_root(b: Lanes, c: Lanes) -> Lanes:
    """Solve x² − b x − c = 0 without cancellation."""
    half = 0.5 * (absolute(b) + root(b * b + 4.0 * c)) + TINY
    return if_less(b, 0.0, c / half, half)


@shared
def _project_power(alpha: float, work: Array, me: int) -> None:
    """Find the new |x₃| by bisection. The other two entries follow from it (Hien)."""
    x0, y0, z0 = load(work, me, 0), load(work, me, 1), load(work, me, 2)
    low, high = 0.0 * z0, absolute(z0)
    x = y = low
    for step in range(BISECTIONS + 1):
        r = 0.5 * (low + high) if step < BISECTIONS else low
        pull = r * (absolute(z0) - r)
        x, y = _positive_root(x0, alpha * pull), _positive_root(y0, (1.0 - alpha) * pull)
        room = alpha * logarithm(x / r) + (1.0 - alpha) * logarithm(y / r)
        low, high = if_less(0.0, room, r, low), if_less(0.0, room, high, r)
    store(work, me, 0, x)
    store(work, me, 1, y)
    store(work, me, 2, if_less(z0, 0.0, 0.0 - low, low))


@inlined
def each_vector(first: int, last: int, me: int, cones: Cones, vectors: Array, work: Array) -> None:
    """Project the cones' entries of each vector, in place."""
    for t in range(first, last):
        for c in range(len(cones.kind)):
            j, length = item(cones.column, c), item(cones.start, c + 1) - item(cones.start, c)
            copy(vectors, t, j, length, work, me, 0)
            project(cones, c, work, me)
            copy(work, me, 0, length, vectors, t, j)


@inlined
def project(cones: Cones, c: int, work: Array, me: int) -> None:
    kind, order = item(cones.kind, c), item(cones.order, c)
    if kind == PSD:
        positive_part(work, me, 0, order, order * order)
        return
    if kind == EXP:
        _project_exponential(work, me)
        return
    if kind == POW:
        _project_power(item(cones.alpha, c), work, me)
        return
    if kind == ROTATED:
        _turn(work, me)
    head, tail = load(work, me, 0), root(dot(work, me, 1, work, me, 1, order - 1))
    top = larger(0.5 * (head + tail), 0.0)
    store(work, me, 0, if_less(head, tail, top, head))
    factor = if_less(head, tail, top / (tail + TINY), 1.0)
    for k in range(1, order):
        store(work, me, k, factor * load(work, me, k))
    if kind == ROTATED:
        _turn(work, me)
