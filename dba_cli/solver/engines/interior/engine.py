"""The finishing phase as an engine: attempts in doubles from the sweep's point, then in double-double from afar."""

from collections.abc import Iterator
from dataclasses import dataclass

from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.interior.styles import DOUBLE_DOUBLE_STYLES, STYLES, Style
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Grade, Monitor


@dataclass(frozen=True)
class Interior:
    double_double_fits: bool = True  # in memory

    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        model, target = monitor.presolved.model, monitor.target
        if self._attempts(model, STYLES, target, monitor):
            yield Outcome.FINISHED
            return
        yield Outcome.STALLED
        if self.double_double_fits and self._attempts(model, DOUBLE_DOUBLE_STYLES, target, monitor):
            yield Outcome.FINISHED
            return
        if monitor.grade is Grade.FAILS:
            yield Outcome.STALLED
        yield Outcome.HAND_OVER

    def _attempts(self, model: Model, styles: tuple[Style, ...], target: Target, monitor: Monitor) -> bool:
        """Whether one of them ends the search."""
        from dba_cli.solver.engines.interior.method import InteriorPoint

        monitor.log.begin("interior-point")
        method = InteriorPoint(model, self.double_double_fits)
        for style in styles:
            # The best point so far may be what misled the attempts in doubles.
            method.start(None if style.double_double else monitor.presolved_start(), style)
            if method.run(target, monitor):
                return True
        return False
