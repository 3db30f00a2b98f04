"""The interior-point method's work on each second-order and PSD cone, in the scaling of Nesterov and Todd.

A cone's columns x have a slack s in the cone, with x = s up to a residual, and a multiplier z. The scaling N has
N z = N⁻ᵀs = λ, and Θ = NᵀN is the cone's block in W Θ Wᵀ. For the target t of the Jordan product λ∘λ, a step is

    dx = Nᵀ(λ \\ t) − x − Θ(g − z) + Θ Wᵀdy,   ds = dx + x − s,   dz = g − z − Wᵀdy,

where g is the Lagrangian's gradient without z. dz comes from the dual equation, since Θ⁻¹ would magnify rounding.
Θ is applied as Nᵀ after N: near the end, its own entries are too large to hold its small eigenvalues.
"""

from dba_cli.solver.kernels.barrier import add_products, note_overshoot
from dba_cli.solver.kernels.block import at
from dba_cli.solver.kernels.lanes import add_to, broadcast, inlined, item, larger, load, root, smaller, store
from dba_cli.solver.kernels.matrices import (
    ROOT_TWO,
    TINY,
    cholesky,
    congruence,
    copy,
    dot,
    largest_eigenvalue,
    orthogonalise,
    unpack,
)
from dba_cli.solver.kernels.projections import project
from dba_cli.solver.kernels.records import (
    LIVE,
    PSD,
    SUM,
    WEIGHT,
    Array,
    ConeState,
    Direction,
    Lanes,
    Tally,
)

PLAIN, TRANSPOSED, INVERSE = range(3)  # N, Nᵀ and N⁻ᵀ
LEAST_RATE = 0.5  # a slower fall does not limit a step


@inlined
def _spans(state: ConeState, c: int) -> tuple[int, int, int]:
    """Where a cone begins among the columns and among the cones' own entries, and its length."""
    cones = state.cones
    return item(cones.column, c), item(cones.start, c), item(cones.start, c + 1) - item(cones.start, c)


@inlined
def _lorentz(vectors: Array, t: int, p: int, length: int) -> Lanes:
    """√(v₀² − ‖v₁‖²)."""
    head, tail = load(vectors, t, p), root(dot(vectors, t, p + 1, vectors, t, p + 1, length - 1))
    return root(larger(head - tail, 1e-17 * head) * (head + tail)) + TINY


@inlined
def _scale_second_order(state: ConeState, t: int, c: int) -> None:
    """The scaling holds a point w with w₀² − ‖w₁‖² = 1, and then a factor η. Θ = η²(2wwᵀ − diag(1, −I))."""
    (_, p, length), s, z, w = _spans(state, c), state.s, state.z, state.scaling
    own, block = item(state.cones.scaling, c), item(state.cones.block, c)
    of_s, of_z = 1.0 / _lorentz(s, t, p, length), 1.0 / _lorentz(z, t, p, length)
    gamma = root(larger(0.5 + 0.5 * of_s * of_z * dot(s, t, p, z, t, p, length), 1.0))
    s_head, z_head, half, size = (
        of_s * load(s, t, p),
        of_z * load(z, t, p),
        0.5 / gamma,
        1.0 / root(of_s * of_z),
    )
    share, square = size / (s_head + z_head + 2.0 * gamma), of_z / of_s
    store(w, t, own, half * (s_head + z_head))
    store(w, t, own + length, root(square))
    store(state.point, t, p, size * gamma)
    for k in range(1, length):
        s_entry, z_entry = of_s * load(s, t, p + k), of_z * load(z, t, p + k)
        store(w, t, own + k, half * (s_entry - z_entry))
        store(state.point, t, p + k, share * ((gamma + z_head) * s_entry + (gamma + s_head) * z_entry))
    for i in range(length):
        factor = 2.0 * square * load(w, t, own + i)
        for k in range(length):
            store(state.blocks, t, block + i * length + k, factor * load(w, t, own + k))
        add_to(state.blocks, t, block + i * length + i, square * (1.0 if i else -1.0))


@inlined
def _scale_semidefinite(state: ConeState, t: int, c: int, me: int) -> None:
    """The scaling holds R and R⁻ᵀ, with N Z = RᵀZR. They come from the singular values λ of the factors' product."""
    (_, p, _), n, work, R = _spans(state, c), item(state.cones.order, c), state.work, state.scaling
    own, block, of_s, of_z = item(state.cones.scaling, c), item(state.cones.block, c), 2 * n * n, 3 * n * n
    for source, place in ((state.s, of_s), (state.z, of_z)):
        unpack(source, t, p, n, work, me, place)
        cholesky(work, me, place, n)
    for j in range(n):  # U_z U_sᵀ above U_sᵀ
        for i in range(n):
            value = broadcast(work, 0.0)
            for k in range(max(i, j), n):
                value += load(work, me, of_z + k * n + i) * load(work, me, of_s + k * n + j)
            store(work, me, 2 * n * j + i, value)
            store(work, me, 2 * n * j + n + i, load(work, me, of_s + i * n + j))
    orthogonalise(work, me, 0, n, 2 * n)
    for j in range(n):
        singular = root(dot(work, me, 2 * n * j, work, me, 2 * n * j, n)) + TINY
        store(state.point, t, p + j, singular)
        factor, inverse = 1.0 / root(singular), 1.0 / singular
        for i in range(n):
            store(R, t, own + j * n + i, factor * load(work, me, 2 * n * j + n + i))
            store(
                R,
                t,
                own + (n + j) * n + i,
                factor * inverse * dot(work, me, of_z + i * n, work, me, 2 * n * j, n),
            )
    for j in range(n):  # G = RRᵀ, and Θ X = G X G
        for i in range(n):
            value = broadcast(work, 0.0)
            for k in range(n):
                value += load(R, t, own + k * n + i) * load(R, t, own + k * n + j)
            store(work, me, j * n + i, value)
    for i in range(n):
        for j in range(i, n):
            for k in range(n):
                first, second = load(work, me, i * n + k), load(work, me, j * n + k)
                for m in range(k, n):
                    value = first * load(work, me, j * n + m) + second * load(work, me, i * n + m)
                    factor_of_places = (1.0 if i != j else 1 / ROOT_TWO) * (1.0 if k != m else 1 / ROOT_TWO)
                    store(state.blocks, t, block, value * factor_of_places)
                    block += 1


@inlined
def scale(first: int, last: int, me: int, state: ConeState) -> None:
    for t in range(first, last):
        for c in range(len(state.cones.kind)):
            if item(state.cones.kind, c) == PSD:
                _scale_semidefinite(state, t, c, me)
            else:
                _scale_second_order(state, t, c)


@inlined
def _apply(state: ConeState, t: int, c: int, form: int, me: int) -> None:
    """Multiply the vector at the start of the scratch by a form of N."""
    n, own, work, w = item(state.cones.order, c), item(state.cones.scaling, c), state.work, state.scaling
    if item(state.cones.kind, c) == PSD:
        down = n if form == TRANSPOSED else 1
        congruence(w, t, own + n * n * (form == INVERSE), down, n + 1 - down, n, work, me, 0, n * n)
        return
    sign, factor = (-1.0, 1.0 / load(w, t, own + n)) if form == INVERSE else (1.0, load(w, t, own + n))
    head, along = load(work, me, 0), dot(w, t, own + 1, work, me, 1, n - 1)
    store(work, me, 0, factor * (load(w, t, own) * head + sign * along))
    share = sign * head + along / (1.0 + load(w, t, own))
    for k in range(1, n):
        store(work, me, k, factor * (load(work, me, k) + share * load(w, t, own + k)))


@inlined
def _divided_target(
    state: ConeState, t: int, c: int, scaled: Array, mu: float, weight: float, me: int
) -> None:
    """The scratch gets λ \\ (μe − weight × the product of the last scaled steps)."""
    (_, p, _), n, work, point = _spans(state, c), item(state.cones.order, c), state.work, state.point
    other = p + point.shape[1]
    if item(state.cones.kind, c) == PSD:
        ds, dz, place = n * n, 2 * n * n, 0
        unpack(scaled, t, p, n, work, me, ds)
        unpack(scaled, t, other, n, work, me, dz)
        for i in range(n):
            for j in range(i, n):
                both = dot(work, me, ds + i * n, work, me, dz + j * n, n) + dot(
                    work, me, dz + i * n, work, me, ds + j * n, n
                )
                target = 2.0 * mu - weight * both if i == j else (-weight * ROOT_TWO) * both
                store(work, me, place, target / (load(point, t, p + i) + load(point, t, p + j)))
                place += 1
        return
    for k in range(1, n):
        product = load(scaled, t, p) * load(scaled, t, other + k) + load(scaled, t, other) * load(
            scaled, t, p + k
        )
        store(work, me, k, -weight * product)
    target, size = mu - weight * dot(scaled, t, p, scaled, t, other, n), _lorentz(point, t, p, n)
    head = (load(point, t, p) * target - dot(point, t, p + 1, work, me, 1, n - 1)) / (size * size)
    store(work, me, 0, head)
    inverse = 1.0 / load(point, t, p)
    for k in range(1, n):
        store(work, me, k, (load(work, me, k) - head * load(point, t, p + k)) * inverse)


@inlined
def aim(first: int, last: int, me: int, state: ConeState, way: Direction, mu: float, weight: float) -> None:
    """Write the part of dx that does not depend on dy."""
    work = state.work
    for t in range(first, last):
        for c in range(len(state.cones.kind)):
            j, p, length = _spans(state, c)
            if mu > 0.0:
                _divided_target(state, t, c, way.scaled, mu, weight, me)
            for k in range(length):
                store(way.dx, t, j + k, load(work, me, k) if mu > 0.0 else broadcast(work, 0.0))
                store(work, me, k, load(state.z, t, p + k) - load(state.gradient, t, j + k))
            _apply(state, t, c, PLAIN, me)
            for k in range(length):
                add_to(work, me, k, load(way.dx, t, j + k))
            _apply(state, t, c, TRANSPOSED, me)
            for k in range(length):
                store(way.dx, t, j + k, load(work, me, k) - load(state.x, t, j + k))


@inlined
def complete(first: int, last: int, me: int, state: ConeState, way: Direction) -> None:
    """Add Θ times the image to dx."""
    for t in range(first, last):
        for c in range(len(state.cones.kind)):
            j, _, length = _spans(state, c)
            copy(way.image, t, j, length, state.work, me, 0)
            for form in range(PLAIN, TRANSPOSED + 1):
                _apply(state, t, c, form, me)
            for k in range(length):
                add_to(way.dx, t, j + k, load(state.work, me, k))


@inlined
def _step(state: ConeState, way: Direction, t: int, j: int, p: int) -> tuple[Lanes, Lanes]:
    ds = load(way.dx, t, j) + (load(state.x, t, j) - load(state.s, t, p))
    return ds, (load(state.gradient, t, j) - load(state.z, t, p)) - load(way.image, t, j)


@inlined
def _rate(state: ConeState, t: int, c: int, me: int) -> Lanes:
    """One over the step from λ to the boundary, along the vector at the start of the scratch."""
    (_, p, _), n, work, point = _spans(state, c), item(state.cones.order, c), state.work, state.point
    if item(state.cones.kind, c) == PSD:
        unpack(work, me, 0, n, work, me, n * n)
        for i in range(n):
            store(work, me, i, 1.0 / root(load(point, t, p + i)))
        for j in range(n):
            for i in range(n):
                place = (n + j) * n + i
                store(work, me, place, 0.0 - load(work, me, place) * load(work, me, i) * load(work, me, j))
        return largest_eigenvalue(work, me, n * n, n, LEAST_RATE)
    inverse, head = 1.0 / _lorentz(point, t, p, n), load(work, me, 0)
    along = inverse * (load(point, t, p) * head - dot(point, t, p + 1, work, me, 1, n - 1))
    share, square = inverse * (along + head) / (inverse * load(point, t, p) + 1.0), broadcast(work, 0.0)
    for k in range(1, n):
        entry = load(work, me, k) - share * load(point, t, p + k)
        square += entry * entry
    return larger(inverse * (root(square) - along), LEAST_RATE)


@inlined
def reach(
    first: int, last: int, me: int, state: ConeState, way: Direction, rates: Array, sums: Array
) -> None:
    """Like `barrier.reach`. It keeps the scaled steps, and each cone's own rates."""
    work, count = state.work, len(state.cones.kind)
    for t in range(first, last):
        weight = load(state.shares, t, WEIGHT)
        for c in range(count):
            j, p, length = _spans(state, c)
            both = primal = dual = second = broadcast(work, 0.0)
            for k in range(length):
                (ds, dz), s, z = (
                    _step(state, way, t, j + k, p + k),
                    load(state.s, t, p + k),
                    load(state.z, t, p + k),
                )
                both, primal, dual, second = both + s * z, primal + ds * z, dual + s * dz, second + ds * dz
            add_products(sums, me, weight, both, primal, dual, second)
            for side in range(2):
                for k in range(length):
                    ds, dz = _step(state, way, t, j + k, p + k)
                    store(work, me, k, dz if side else ds)
                _apply(state, t, c, PLAIN if side else INVERSE, me)
                copy(work, me, 0, length, way.scaled, t, p + side * state.point.shape[1])
                rate = _rate(state, t, c, me)
                store(way.rates, t, side * count + c, rate)
                store(rates, me, side, larger(rate, load(rates, me, side)))
                note_overshoot(sums, me, side, weight * both, weight * both * rate)


@inlined
def move(
    first: int, last: int, me: int, state: ConeState, way: Direction, primal: float, dual: float, primal_floor: float,
    dual_floor: float, sums: Array,
) -> None:  # fmt: skip
    """Like `barrier.move`, which must come after it. A cone that would come too near its boundary stops short."""
    count = len(state.cones.kind)
    for t in range(first, last):
        both = broadcast(state.s, 0.0)
        for c in range(count):
            j, p, length = _spans(state, c)
            s_step = smaller((1.0 - primal_floor) / load(way.rates, t, c), primal)
            z_step = smaller((1.0 - dual_floor) / load(way.rates, t, count + c), dual)
            for k in range(length):
                ds, dz = _step(state, way, t, j + k, p + k)
                add_to(state.s, t, p + k, s_step * ds)
                add_to(state.z, t, p + k, z_step * dz)
                both += load(state.s, t, p + k) * load(state.z, t, p + k)
        add_to(sums, me, 0, load(state.shares, t, WEIGHT) * both)


@inlined
def enter(first: int, last: int, me: int, state: ConeState) -> None:
    """s and z become the nearest points of the cones to x and to the gradient."""
    for t in range(first, last):
        for c in range(len(state.cones.kind)):
            j, p, length = _spans(state, c)
            for source, target in ((state.x, state.s), (state.gradient, state.z)):
                copy(source, t, j, length, state.work, me, 0)
                project(state.cones, c, state.work, me)
                copy(state.work, me, 0, length, target, t, p)


@inlined
def measure(first: int, last: int, me: int, state: ConeState, tally: Tally) -> None:
    """Add ‖s − Π(s − z)‖², in the user's units."""
    work, units = state.work, tally.units
    for t in range(first, last):
        weight, outside = load(state.shares, t, WEIGHT) * units.objective, broadcast(work, 0.0)
        for c in range(len(state.cones.kind)):
            j, p, length = _spans(state, c)
            unit, price = at(units.values, t, units.column + j), weight * at(units.values, t, units.price + j)
            for k in range(length):
                store(work, me, k, unit * load(state.s, t, p + k) - price * load(state.z, t, p + k))
            project(state.cones, c, work, me)
            for k in range(length):
                distance = unit * load(state.s, t, p + k) - load(work, me, k)
                outside += distance * distance
        add_to(tally.sums, me, SUM.cone, load(state.shares, t, LIVE) * outside)
