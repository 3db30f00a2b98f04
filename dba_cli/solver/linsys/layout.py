"""How the linear systems are factored: chosen by predicted work, before anything large is formed."""

from functools import cached_property

import numpy as np

from dba_cli.formats.problem import Stage
from dba_cli.formats.terms import Cone
from dba_cli.formats.varying import Ints
from dba_cli.solver import costs
from dba_cli.solver.linsys.cone_list import NO_CONES, ConeList
from dba_cli.solver.linsys.symbolic import Border, Symbolic, cheapest_symbolic, ones
from dba_cli.solver.linsys.tiles import LARGE_BLOCK, TILE_COST, WIDTH, Tiled, best_width
from dba_cli.solver.linsys.whole import Whole, WholePattern
from dba_cli.solver.model.model import Model

SMALL_BORDER = 2e5  # entries of F that are never worth avoiding
HEAVY_BORDER = 3.0  # times the work of the blocks themselves; from there on dissection is tried
BORDER_SHARE = 30  # F may have this many times the entries of the blocks before the whole is considered
LONGEST_CONE = 1_000  # entries. The block of Θ is dense, so a longer cone stays with the sweep.
WHOLE_MARGIN = (
    1.7  # its lists of indices stream from memory, so the whole takes this much longer than it counts
)
CROWDED = 100.0  # terms for each entry
MOST_PRODUCTS = 4e7  # terms of the whole's matrix


def layout_of(model: Model) -> "Layout":
    """The layout of the factors, which the sweep and the finishing phase have in common."""
    if "layout" not in model.memo:
        model.memo["layout"] = Layout(model)
    return model.memo["layout"]


def has_long_cones(model: Model) -> bool:
    return any(
        cone.stop - cone.start > LONGEST_CONE for stage in model.problem.stages for cone in stage.cones
    )


def has_crowded_cones(model: Model) -> bool:
    """Whether blocks that all differ have so many entries in each cone that the sweep should go on alone.

    They take the whole form, in which every two entries of a cone make a term.
    """
    groups, terms = model.problem.groups, 0.0
    if len(groups) == 1 or model.settings.finish == "on":
        return False
    for group in groups:
        before = np.append(0, np.cumsum(np.bincount(group.matrix.columns, minlength=group.n), dtype=float))
        terms += group.count * sum((before[cone.stop] - before[cone.start]) ** 2 / 2 for cone in group.cones)
    return model.comm.total(terms) > max(CROWDED * model.comm.total(model.entries), MOST_PRODUCTS / 20)


def entangled_cones(stage: Stage, linking: Ints | None = None) -> list[Cone]:
    """Those that have no block of Θ to themselves: the rotated, and those whose columns link or have a curvature."""
    quadratic, ridge = stage.diagonals()
    shared = quadratic + ridge.magnitude() > 0
    shared[[] if linking is None else linking] = True
    before = np.append(0, np.cumsum(shared)).tolist()
    return [cone for cone in stage.cones if cone.kind == "rsoc" or before[cone.stop] > before[cone.start]]


class Layout:
    def __init__(self, model: Model) -> None:
        self.scaled = scaled = model.scaled
        self.team, self.comm, self.data = model.team, model.comm, scaled.second.data
        self.B = ones(self.data.coupling.on_columns(scaled.linking))
        self.cones = [
            NO_CONES,
            NO_CONES,
        ]  # of each stage, as far as the pattern makes room for their blocks of Θ
        if (
            model.settings.may_finish
            and not (has_long_cones(model) or has_crowded_cones(model))
            and not any(s.term for s in model.problem.stages)
        ):
            for k, (stage, linking) in enumerate(((scaled.first.data, scaled.linking), (self.data, None))):
                entangled = set(entangled_cones(stage, linking) if stage.cones else ())
                self.cones[k] = ConeList.of([cone for cone in stage.cones if cone not in entangled])
        self.curved = model.settings.may_finish and not self.data.diagonal_quadratic

    @property
    def multiply_add(self) -> float:
        """The time of one, for one of this rank's scenarios. Empty lanes cost as much as full ones."""
        width = best_width(self.data, 1)
        tile = (
            costs.WITHOUT_LANES
            if width == 1
            else costs.IN_LANES * WIDTH * TILE_COST[width] / TILE_COST[WIDTH]
        )
        return tile * -(-self.data.count // width) / max(self.data.count, 1)

    @cached_property
    def _cheapest(self) -> tuple[Symbolic, Border | None]:
        """The blocks' pattern, and that of F unless it is large."""
        cones, Q = self.cones[1], self.data.curvature if self.curved else None
        block = cheapest_symbolic(
            cones.merged(ones(self.data.matrix)), cones.members, Q and ones(Q.off_diagonal())
        )
        most = BORDER_SHARE * (block.solve_work + self.B.nnz) + SMALL_BORDER
        border = block.border(self.B, most)
        if (border is None or border.work > HEAVY_BORDER * block.work) and (shallow := block.dissected()):
            other = shallow.border(self.B, most)
            if other and (border is None or 2 * (shallow.work + other.work) < block.work + border.work):
                return shallow, other
        return block, border

    @property
    def block(self) -> Symbolic:
        return self._cheapest[0]

    @cached_property
    def tiled(self) -> Tiled:
        return Tiled(self.scaled.second, self.scaled.linking, self.team, self.block)

    @cached_property
    def border(self) -> Border:
        if (border := self._cheapest[1] or self.block.border(self.B)) is None:
            raise MemoryError
        return border

    @cached_property
    def whole(self) -> WholePattern:
        alike = not self.scaled.stacked and self.scaled.scenarios > 1
        return WholePattern(Whole(self.scaled, *self.cones), self.block if alike else None, self.team)

    def _over_ranks(self, work: float) -> float:
        """The time of this work in each scenario."""
        return self.comm.total(self.multiply_add * self.data.count * work)

    @cached_property
    def _lines(self) -> float:
        """The entries, rows and columns of one scenario."""
        return float(len(self.data.matrix.rows) + len(self.data.coupling.rows) + self.data.m + self.data.n)

    def _arrow_time(self, border: Border) -> float:
        widest = float(self.comm.max_of(border.widest))
        work = self.block.work + border.work + costs.NEWTON_PRODUCTS * self._lines + self.cones[1].work.sum()
        return self._over_ranks(work) + costs.dense_factor(widest)

    def _whole_time(self, factor: float) -> float:
        """Each rank repeats the whole."""
        own = costs.WHOLE_PASSES * self._lines + costs.IN_LANES * self.cones[1].work.sum()
        return self.comm.shard.size * (factor + self.comm.total(self.data.count * own))

    @cached_property
    def prefers_whole(self) -> bool:
        """Whether one factor of everything beats a factor for each block and a Schur complement."""
        comm, data = self.comm, self.data
        if comm.shard.size == 1 and data.count == 1 and data.m + data.n > LARGE_BLOCK:
            return self.whole.condensed.products <= MOST_PRODUCTS
        least = self._whole_time(comm.total(data.count * costs.WHOLE_SET_UP * self._lines))
        one_tile = data.m + data.n > LARGE_BLOCK and data.count <= best_width(data, self.team.size)
        # Only the whole can give one tile's work to several threads.
        margin = WHOLE_MARGIN / (2 if one_tile and self.team.size > 1 and comm.shard.size == 1 else 1)
        least = margin * (least + costs.NEWTON_OVERHEAD / 2)
        heavy = comm.any(self._cheapest[1] is None)
        if (
            not heavy and self._arrow_time(self.border) <= least
        ) or self.whole.condensed.products > MOST_PRODUCTS:
            return False
        whole = least + margin * comm.shard.size * self.whole.supernodes.tree.total
        if not heavy:
            return whole < self._arrow_time(self.border)
        # With more entries than this in F, the Schur complement would take more time than the whole.
        border = self.block.border(self.B, (2 * whole / self._over_ranks(1.0) * max(data.m, 1)) ** 0.5)
        return comm.any(border is None) or whole < self._arrow_time(border or self.border)

    @cached_property
    def work(self) -> float:
        """The time of an interior-point iteration in the scenarios, over all ranks."""
        return (
            self._whole_time(self.whole.supernodes.tree.total)
            if self.prefers_whole
            else self._arrow_time(self.border)
        )

    @property
    def doubled_work(self) -> float:
        """The same in double-double arithmetic."""
        if self.prefers_whole:
            return costs.DOUBLED_SCALAR * self.work
        widest = float(self.comm.max_of(self.border.widest))
        return costs.DOUBLED * self.work + costs.DOUBLED_SCALAR * costs.dense_factor(widest)

    @cached_property
    def sweep_work(self) -> float:
        if self.prefers_whole:
            return costs.WITHOUT_LANES * (
                2 * self.whole.supernodes.entries + self.comm.total(2 * self.data.count * self._lines)
            )
        return self._over_ranks(self.block.solve_work + 2 * self._lines)

    @property
    def entries(self) -> float:
        """The numbers that this rank's factors take."""
        if self.prefers_whole:
            return 3 * self.whole.supernodes.entries + 5 * len(self.whole.condensed.terms.rows)
        return (
            self.data.count * (self.block.ordering.entries + (self.cones[1].length ** 2).sum())
            + 4 * self.border.widest**2
        )
