"""The projection onto one small cone, for a vector at the start of a row of scratch."""

from dba_cli.solver.kernels.lanes import if_less, inlined, item, larger, load, root, store
from dba_cli.solver.kernels.matrices import ROOT_TWO, TINY, dot, positive_part
from dba_cli.solver.kernels.records import PSD, ROTATED, Array, Cones


@inlined
def _turn(work: Array, me: int) -> None:
    u, v = load(work, me, 0) * (1 / ROOT_TWO), load(work, me, 1) * (1 / ROOT_TWO)
    store(work, me, 0, u + v)
    store(work, me, 1, u - v)


@inlined
def project(cones: Cones, c: int, work: Array, me: int) -> None:
    kind, order = item(cones.kind, c), item(cones.order, c)
    if kind == PSD:
        positive_part(work, me, 0, order, order * order)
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
