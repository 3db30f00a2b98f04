"""How the linear systems are factored: chosen by predicted work, before anything large is formed."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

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
# The whole form's lists of indices stream from memory, so it takes this much longer than it counts.
WHOLE_MARGIN = 1.7
LONGEST_CONE = 48  # entries
CROWDED = 100.0  # terms of the cones for each matrix entry
MOST_PRODUCTS = 4e7  # terms of the whole's matrix


def layout_of(model: Model, finishing: bool = False) -> "Layout":
    """Find the layout of the factors.

    The sweep's serves the `finishing` phase too, if it has room for all cones and Q.
    """
    known: Layout | None = model.memo.get("layout")
    if known is None or (finishing and not known.has_room):
        known = model.memo["layout"] = Layout(model, finishing)
    return known


def is_long(cone: Cone) -> bool:
    """Say whether the interior-point method splits this cone, because its block of Θ would be too large."""
    return cone.kind in ("soc", "rsoc") and cone.order > LONGEST_CONE


def cone_terms(model: Model) -> float:
    """Count the terms that the cones add to W Θ Wᵀ: one for every two matrix entries of a cone, and its block of Θ."""
    terms = [0.0, 0.0]
    for k, stage in enumerate(model.problem.stages):
        if cones := [cone for cone in stage.cones if not is_long(cone)]:
            before = np.append(
                0, np.cumsum(np.bincount(stage.matrix.columns, minlength=stage.n), dtype=float)
            )
            starts, stops = np.array([(cone.start, cone.stop) for cone in cones]).T
            terms[k > 0] += stage.count * float(
                np.sum((before[stops] - before[starts]) ** 2 / 2 + (stops - starts) ** 2.0)
            )
    return terms[0] + model.comm.total(terms[1])


def entangled_cones(stage: Stage, linking: Ints | None = None) -> list[Cone]:
    """Find the cones without a block of Θ to themselves: the rotated, and those that link or have a curvature."""
    quadratic, ridge = stage.diagonals()
    shared = quadratic + ridge.magnitude() > 0
    shared[[] if linking is None else linking] = True
    before = np.append(0, np.cumsum(shared)).tolist()
    return [cone for cone in stage.cones if cone.kind == "rsoc" or before[cone.stop] > before[cone.start]]


class Layout:
    def __init__(self, model: Model, finishing: bool = False) -> None:
        self.scaled = scaled = model.scaled
        self.team, self.comm, self.data = model.team, model.comm, scaled.second.data
        self.cones = [
            NO_CONES,
            NO_CONES,
        ]  # of each stage, as far as the pattern makes room for their blocks of Θ
        # The sweep shares the pattern with the interior-point method, unless that would make its factors much larger.
        if finishing or (
            model.settings.may_finish
            and cone_terms(model) <= CROWDED * model.comm.total(model.entries)
            and not any(s.term for s in model.problem.stages)
        ):
            for k, (stage, linking) in enumerate(((scaled.first.data, scaled.linking), (self.data, None))):
                entangled = set(entangled_cones(stage, linking) if stage.cones else ())
                self.cones[k] = ConeList.of(
                    [cone for cone in stage.cones if cone not in entangled and not is_long(cone)]
                )
        self.curved = (finishing or model.settings.may_finish) and not self.data.diagonal_quadratic

    @cached_property
    def B(self) -> sp.csr_array:
        return ones(self.data.coupling.on_columns(self.scaled.linking))

    @property
    def has_room(self) -> bool:
        cones = [len(stage.data.cones) for stage in (self.scaled.first, self.scaled.second)]
        lacking = cones != [len(own.kind) for own in self.cones] or not (
            self.curved or self.data.diagonal_quadratic
        )
        return not self.comm.any(lacking)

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
        """Say whether one factor of everything beats a factor for each block and a Schur complement."""
        comm, data = self.comm, self.data
        if (
            comm.shard.size == 1
            and data.count == 1
            and (data.m + data.n > LARGE_BLOCK or not len(self.scaled.linking))
        ):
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
