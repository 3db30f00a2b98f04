"""The interior-point method's work on each cone.

A cone's columns x have a slack s in the cone, with x = s up to a residual, and a multiplier z in the dual cone. The
cone's block in W Θ Wᵀ is Θ = NᵀN, which maps z to s. For second-order and PSD cones, N is the scaling of Nesterov and
Todd, with N z = N⁻ᵀs = λ. A direction that removes the share ρ of the residuals has

    ds = dx + ρ (x − s),   dz = ρ (g − z) − Wᵀdy,   ds + Θ dz = Nᵀ(λ \\ t) − s,

where g is the gradient without z, and t the target of the Jordan product λ∘λ. dz comes from the dual equation, since
Θ⁻¹ would magnify rounding. Θ is applied as Nᵀ after N, since near the end its own entries are too large to hold its
small eigenvalues.
"""

from dba_cli.formats.cone_kinds import EXP, PSD
from dba_cli.solver.kernels.barrier import add_products, note_overshoot
from dba_cli.solver.kernels.lanes import (
    absolute,
    add_to,
    broadcast,
    if_less,
    inlined,
    item,
    larger,
    load,
    raise_to,
    root,
    smaller,
    store,
    total,
)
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
from dba_cli.solver.kernels.nonsymmetric import Triple, combined, corrector, is_outside, scaling
from dba_cli.solver.kernels.projections import project
from dba_cli.solver.kernels.records import (
    DIAL,
    DUAL,
    DUAL_PRICED,
    PRIMAL,
    PRIMAL_PRICED,
    PRODUCT,
    WEIGHT,
    Array,
    ConeState,
    Direction,
    Lanes,
)

BISECTIONS = 12  # for the step to the boundary of an exponential or a power cone
PLAIN, TRANSPOSED, INVERSE = range(3)  # N, Nᵀ and N⁻ᵀ
LEAST_RATE = 0.5  # a slower fall does not limit a step


@inlined
def _spans(state: ConeState, c: int) -> tuple[int, int, int]:
    """Find where a cone begins among the columns and among the cones' own entries, and its length."""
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
    s_head = of_s * load(s, t, p)
    z_head = of_z * load(z, t, p)
    half = 0.5 / gamma
    size = 1.0 / root(of_s * of_z)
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
def _triple(vectors: Array, t: int, p: int) -> Triple:
    return load(vectors, t, p), load(vectors, t, p + 1), load(vectors, t, p + 2)


@inlined
def _scale_nonsymmetric(state: ConeState, t: int, c: int) -> None:
    """The scaling holds the rows of N, and the point holds the shadow of z."""
    p, own, block = item(state.cones.start, c), item(state.cones.scaling, c), item(state.cones.block, c)
    N = scaling(item(state.cones.alpha, c), _triple(state.s, t, p), _triple(state.z, t, p))
    for i in range(3):
        store(state.point, t, p + i, N[3][i])
        for k in range(3):
            store(state.scaling, t, own + 3 * i + k, N[i][k])
            store(
                state.blocks, t, block + 3 * i + k, N[0][i] * N[0][k] + N[1][i] * N[1][k] + N[2][i] * N[2][k]
            )


@inlined
def linearise(first: int, last: int, me: int, state: ConeState) -> None:
    """Compute the scalings, and add the cones' part to the measures of `barrier.linearise`."""
    for t in range(first, last):
        product = primal_priced = dual_priced = broadcast(state.s, 0.0)
        for c in range(len(state.cones.kind)):
            if item(state.cones.kind, c) == PSD:
                _scale_semidefinite(state, t, c, me)
            elif item(state.cones.kind, c) >= EXP:
                _scale_nonsymmetric(state, t, c)
            else:
                _scale_second_order(state, t, c)
            j, p, length = _spans(state, c)
            for k in range(length):
                x, s, z = load(state.x, t, j + k), load(state.s, t, p + k), load(state.z, t, p + k)
                missed = load(state.gradient, t, j + k) - z
                product = product + s * z
                primal_priced = primal_priced + z * (x - s)
                dual_priced = dual_priced + x * missed
                raise_to(state.maxima, me, PRIMAL, absolute(x - s) / (1.0 + absolute(s)))
                raise_to(state.maxima, me, DUAL, absolute(missed) / (1.0 + absolute(z)))
        for row, own in ((PRODUCT, product), (PRIMAL_PRICED, primal_priced), (DUAL_PRICED, dual_priced)):
            add_to(state.sums, me, row, load(state.shares, t, WEIGHT) * own)


@inlined
def _apply(state: ConeState, t: int, c: int, form: int, me: int) -> None:
    """Multiply the vector at the start of the scratch by a form of N."""
    n, own, work, w = item(state.cones.order, c), item(state.cones.scaling, c), state.work, state.scaling
    if item(state.cones.kind, c) == PSD:
        down = n if form == TRANSPOSED else 1
        congruence(w, t, own + n * n * (form == INVERSE), down, n + 1 - down, n, work, me, 0, n * n)
        return
    if item(state.cones.kind, c) >= EXP:
        down, (first, second, third) = 3 if form == TRANSPOSED else 1, _triple(work, me, 0)
        for i in range(3):
            row = own + i * (4 - down)
            store(
                work,
                me,
                i,
                load(w, t, row) * first
                + load(w, t, row + down) * second
                + load(w, t, row + 2 * down) * third,
            )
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
    if item(state.cones.kind, c) >= EXP:  # The term with μ is added later, since it needs no N.
        term = corrector(
            item(state.cones.alpha, c),
            _triple(state.s, t, p),
            _triple(scaled, t, p),
            _triple(scaled, t, other),
        )
        for k in range(3):
            store(work, me, k, -weight * term[k])
        _apply(state, t, c, PLAIN, me)
        return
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
def aim(first: int, last: int, me: int, state: ConeState, way: Direction) -> None:
    """Write the part of dx that does not depend on dy."""
    mu, second_order, work = state.dials[DIAL.mu], state.dials[DIAL.second_order], state.work
    kept, share = state.dials[DIAL.kept], state.dials[DIAL.share]
    for t in range(first, last):
        for c in range(len(state.cones.kind)):
            j, p, length = _spans(state, c)
            if mu > 0.0:
                _divided_target(state, t, c, way.scaled, mu, second_order, me)
            for k in range(length):
                store(way.dx, t, j + k, load(work, me, k) if mu > 0.0 else broadcast(work, 0.0))
                store(work, me, k, share * (load(state.z, t, p + k) - load(state.gradient, t, j + k)))
            _apply(state, t, c, PLAIN, me)
            for k in range(length):
                add_to(work, me, k, load(way.dx, t, j + k))
            _apply(state, t, c, TRANSPOSED, me)
            for k in range(length):
                rest = (kept + share - 1.0) * load(state.s, t, p + k) - share * load(state.x, t, j + k)
                if item(state.cones.kind, c) >= EXP:
                    rest += mu * load(state.point, t, p + k)
                store(way.dx, t, j + k, load(work, me, k) + rest)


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
    ds = load(way.dx, t, j) + way.share[0] * (load(state.x, t, j) - load(state.s, t, p))
    return ds, way.share[0] * (load(state.gradient, t, j) - load(state.z, t, p)) - load(way.image, t, j)


@inlined
def _nonsymmetric_rate(state: ConeState, t: int, c: int, side: int, me: int) -> Lanes:
    """Find one over the step to the boundary, along the vector in the scratch, unless another cone is nearer
    to its own.
    """
    alpha, way = item(state.cones.alpha, c), _triple(state.work, me, 0)
    point = _triple(state.z if side == DUAL else state.s, t, item(state.cones.start, c))
    rate = larger(load(state.maxima, me, side), LEAST_RATE)
    long = 1.0 / rate
    outside = is_outside(alpha, combined(point, long, way), side == DUAL)
    if not total(outside):
        return rate
    short = long
    for _ in range(30):
        long, short = if_less(0.5, outside, short, long), if_less(0.5, outside, 0.25 * short, short)
        outside = is_outside(alpha, combined(point, short, way), side == DUAL)
        if not total(outside):
            break
    for _ in range(BISECTIONS):
        middle = 0.5 * (short + long)
        outside = is_outside(alpha, combined(point, middle, way), side == DUAL)
        short, long = if_less(0.5, outside, short, middle), if_less(0.5, outside, middle, long)
    return 1.0 / short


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
def reach(first: int, last: int, me: int, state: ConeState, way: Direction) -> None:
    """Do the work of `barrier.reach` for the cones. The scaled steps are kept, and so is each cone's own rate."""
    work, sums, count = state.work, state.sums, len(state.cones.kind)
    for t in range(first, last):
        weight = load(state.shares, t, WEIGHT)
        for c in range(count):
            j, p, length = _spans(state, c)
            both = primal = dual = second = broadcast(work, 0.0)
            for k in range(length):
                ds, dz = _step(state, way, t, j + k, p + k)
                s, z = load(state.s, t, p + k), load(state.z, t, p + k)
                both, primal, dual, second = both + s * z, primal + ds * z, dual + s * dz, second + ds * dz
            add_products(sums, me, weight, primal, dual, second)
            for side in range(2):
                for k in range(length):
                    ds, dz = _step(state, way, t, j + k, p + k)
                    store(work, me, k, dz if side else ds)
                symmetric = item(state.cones.kind, c) < EXP
                if symmetric:
                    _apply(state, t, c, PLAIN if side else INVERSE, me)
                copy(work, me, 0, length, way.scaled, t, p + side * state.point.shape[1])
                rate = _rate(state, t, c, me) if symmetric else _nonsymmetric_rate(state, t, c, side, me)
                store(way.rates, t, side * count + c, rate)
                raise_to(state.maxima, me, side, rate)
                note_overshoot(sums, me, side, weight * both, weight * both * rate)


@inlined
def price(first: int, last: int, me: int, state: ConeState, way: Direction) -> None:
    """Add the cones' part to the sum of `barrier.price`, which has left z out of their dual residuals."""
    for t in range(first, last):
        priced = broadcast(state.s, 0.0)
        for c in range(len(state.cones.kind)):
            j, p, length = _spans(state, c)
            for k in range(length):
                missed = load(state.x, t, j + k) - load(state.s, t, p + k)
                priced += _step(state, way, t, j + k, p + k)[1] * missed - load(way.dx, t, j + k) * load(
                    state.z, t, p + k
                )
        add_to(state.sums, me, PRIMAL_PRICED, load(state.shares, t, WEIGHT) * priced)


@inlined
def move(first: int, last: int, me: int, state: ConeState, way: Direction) -> None:
    """Move s and z, before `barrier.move` moves x. A cone that would come too near its boundary stops short."""
    count, dials = len(state.cones.kind), state.dials
    for t in range(first, last):
        for c in range(count):
            j, p, length = _spans(state, c)
            s_step = smaller(
                (1.0 - dials[DIAL.primal_floor]) / load(way.rates, t, c), dials[DIAL.primal_step]
            )
            z_step = smaller(
                (1.0 - dials[DIAL.dual_floor]) / load(way.rates, t, count + c), dials[DIAL.dual_step]
            )
            for k in range(length):
                ds, dz = _step(state, way, t, j + k, p + k)
                add_to(state.s, t, p + k, s_step * ds)
                add_to(state.z, t, p + k, z_step * dz)


@inlined
def enter(first: int, last: int, me: int, state: ConeState) -> None:
    """Set s to the cone's nearest point to x, and z to the dual cone's nearest point to the gradient g."""
    work = state.work
    for t in range(first, last):
        for c in range(len(state.cones.kind)):
            j, p, length = _spans(state, c)
            for side in range(2):  # The second is g + Π(−g), by Moreau's decomposition.
                for k in range(length):
                    store(
                        work, me, k, 0.0 - load(state.gradient, t, j + k) if side else load(state.x, t, j + k)
                    )
                project(state.cones, c, work, me)
                copy(work, me, 0, length, state.z if side else state.s, t, p)
            for k in range(length):
                add_to(state.z, t, p + k, load(state.gradient, t, j + k))
