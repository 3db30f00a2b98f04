"""The finishing phase as an engine: in doubles from the sweep's point, and if that fails in double-double from afar."""

from collections.abc import Iterator
from dataclasses import dataclass

from dba_cli.solver.costs import Forecast
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.interior.styles import DOUBLE_DOUBLE_STYLES, USUAL, Style
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Grade, Monitor

# The backward error, in roundings, that is asked of doubles where more digits are dear.
DOUBLES_FLOOR = 1e4


@dataclass(frozen=True)
class Interior:
    expected: Forecast

    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        model, dear = monitor.presolved.model, self.expected.digits_are_dear
        target = monitor.target.no_finer_than(DOUBLES_FLOOR) if dear else monitor.target
        if self._attempts(model, (USUAL,), target, monitor):
            yield Outcome.FINISHED
            return
        yield Outcome.STALLED
        conic = model.has_cones  # whose scalings are known only in doubles
        if self.expected.double_double_fits and not (conic or dear):
            if self._attempts(model, DOUBLE_DOUBLE_STYLES, target, monitor):
                yield Outcome.FINISHED
                return
            if monitor.grade is Grade.FAILS:
                yield Outcome.STALLED
        yield Outcome.HAND_OVER

    def _attempts(self, model: Model, styles: tuple[Style, ...], target: Target, monitor: Monitor) -> bool:
        """Whether one of them ends the search."""
        from dba_cli.solver.engines.interior.method import InteriorPoint

        monitor.log.begin("interior-point")
        method = InteriorPoint(model, self.expected)
        for style in styles:
            # The best point so far may be what misled the attempts in doubles.
            method.start(None if style.double_double else monitor.presolved_start(), style)
            if method.run(target, monitor):
                return True
        return False
