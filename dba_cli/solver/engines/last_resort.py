"""HiGHS on the extensive form of an LP, once all of dba's own engines have stalled. Its point is judged like any."""

from collections.abc import Iterator

import numpy as np

from dba_cli.formats.extensive import extensive_form
from dba_cli.formats.highs import solve_lp
from dba_cli.formats.problem import StagePoint
from dba_cli.solver.engines import Outcome
from dba_cli.solver.monitor import Monitor


class HighsLp:
    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        log, problem = monitor.log, monitor.model.problem
        log.begin("highs")
        form = extensive_form(problem)
        found = solve_lp(form.c, form.lower, form.upper, form.A, form.row_lower, log.seconds_left)
        if found is None:
            yield Outcome.HAND_OVER
            return
        columns, rows = (
            np.cumsum([s.count * getattr(s, size) for s in problem.stages])[:-1] for size in "nm"
        )
        point = [
            StagePoint(x.reshape(s.count, s.n), y.reshape(s.count, s.m), z.reshape(s.count, s.n))
            for s, x, y, z in zip(problem.stages, *map(np.split, found, (columns, rows, columns)))
        ]
        over = monitor.judge_point(point, monitor.target)
        if monitor.passes_tests:
            log.credit("HiGHS", "the extensive form, after dba's own engines had stalled")
        yield Outcome.FINISHED if over else Outcome.HAND_OVER
