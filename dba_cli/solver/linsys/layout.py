"""How the linear systems are factored: chosen by predicted work, before anything large is formed."""

from functools import cached_property

from dba_cli.solver.costs import IN_LANES, NEWTON_OVERHEAD, WITHOUT_LANES, dense_factor
from dba_cli.solver.linsys.symbolic import Border, Symbolic, cheapest_symbolic, ones
from dba_cli.solver.linsys.whole import Whole
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled

DIRECTION = 12.0  # products that a direction costs; it is bound by memory, and a factorisation is not
FEW_SCENARIOS = 3  # these leave most lanes empty
SMALL_BORDER = 2e5  # entries of F that are never worth avoiding
HEAVY_BORDER = 3.0  # times the work of the blocks themselves; from there on dissection is tried
BORDER_SHARE = 30  # F may have this many times the entries of the blocks before the whole is considered


def layout_of(model: Model) -> "Layout":
    """The layout of the factors, which the sweep and the finishing phase have in common."""
    if "layout" not in model.memo:
        model.memo["layout"] = Layout(model.scaled)
    return model.memo["layout"]


class Layout:
    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.data = scaled, scaled.second.data
        self.B = ones(self.data.coupling.on_columns(scaled.linking))
        alone = scaled.stacked or scaled.scenarios < FEW_SCENARIOS
        self.multiply_add = WITHOUT_LANES if alone else IN_LANES

    @cached_property
    def _cheapest(self) -> tuple[Symbolic, Border | None]:
        """The blocks' pattern, and that of F unless it is large."""
        block = cheapest_symbolic(ones(self.data.matrix))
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

    @property
    def _modest_border(self) -> Border | None:
        return self._cheapest[1]

    @cached_property
    def border(self) -> Border:
        if (border := self._modest_border or self.block.border(self.B)) is None:
            raise MemoryError
        return border

    @cached_property
    def whole(self) -> Whole:
        return Whole(self.scaled, self.block.long)

    def _over_scenarios(self, work: float) -> float:
        return self.scaled.comm.total(self.data.count * work)

    def _schur_work(self, border: Border) -> float:
        widest = float(self.scaled.comm.max_of(border.widest))
        return self.multiply_add * self._over_scenarios(self.block.work + border.work) + dense_factor(widest)

    @cached_property
    def prefers_whole(self) -> bool:
        """Whether one factor of everything beats a factor for each block and a Schur complement."""
        scaled, comm = self.scaled, self.scaled.comm
        # Eliminating a linking column early joins all scenarios, which pays only if they are the fewer.
        if not scaled.first.data.diagonal_quadratic or 2 * scaled.scenarios > len(scaled.linking):
            return False
        # Each rank repeats the whole, which takes the blocks' own work and a dense factor for each such join.
        repeated = WITHOUT_LANES * comm.shard.size
        least = repeated * self._over_scenarios(self.block.work + self.data.n) + 0.4 * NEWTON_OVERHEAD
        if comm.any(self._modest_border is None):
            whole = repeated * self.whole.symbolic.work
            # With more entries than this in F, the Schur complement would take more work than the whole.
            most = (2 * whole / (self.multiply_add * max(self.data.count, 1)) * max(self.data.m, 1)) ** 0.5
            border = self.block.border(self.B, most)
            return comm.any(border is None) or whole < self._schur_work(border or self.border)
        schur = self._schur_work(self.border)
        least += repeated * comm.max_of(self.border.widest) * scaled.scenarios**3 / 3
        return schur > least and repeated * self.whole.symbolic.work < schur

    @cached_property
    def work(self) -> float:
        """The cost of the factors and solves of an interior-point iteration, over all ranks."""
        if self.prefers_whole:
            return WITHOUT_LANES * self.whole.symbolic.work
        return self._schur_work(self.border)

    def factor_and_direction_work(self, whole: bool, product_work: float) -> tuple[float, float]:
        """The multiply-adds of a factorisation, and of one more solve with it."""
        if whole:
            symbolic = self.whole.symbolic
            return symbolic.factor_work, 2 * symbolic.solve_work + 4 * self.whole.matrix.nnz
        return self.block.factor_work + self.border.work, DIRECTION * product_work

    @cached_property
    def solve_work(self) -> float:
        if self.prefers_whole:
            return WITHOUT_LANES * self.whole.symbolic.solve_work
        return self.multiply_add * self._over_scenarios(self.block.solve_work)

    @property
    def entries(self) -> float:
        """The numbers that this rank's factors take."""
        if self.prefers_whole:
            return 4 * self.whole.symbolic.ordering.entries + 4 * self.whole.matrix.nnz
        return self.data.count * self.block.ordering.entries + 4 * self.border.widest**2
