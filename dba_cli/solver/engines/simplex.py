"""HiGHS's simplex method on the extensive form of an LP: beside dba's own engines, or once they have stalled.

Its answer is judged like any other.
"""

from collections.abc import Iterator

from dba_cli.formats.highs import LpAnswer
from dba_cli.solver.engines import Outcome
from dba_cli.solver.model.presolve import Presolved
from dba_cli.solver.model.whole_lp import SimplexRun, WholeLp, as_point
from dba_cli.solver.monitor import Monitor

UNDECIDED = "HiGHS finds no feasible point, but the rows miss each other by too little for a proof"


def _ends_search(monitor: Monitor, lp: Presolved, found: LpAnswer | None, work: str) -> bool:
    if found is None:
        return False
    point = lp.back(as_point(lp.model.problem, *found[1:]))
    over = monitor.judge_point(point, converged=True) if found.verdict == "optimal" else monitor.refute(point)
    if over:
        monitor.log.credit("HiGHS", work)
        monitor.vertex = found.verdict == "optimal"
    return over


class HighsLp:
    def run(self, monitor: Monitor) -> Iterator[Outcome]:
        log, model = monitor.log, monitor.model
        log.begin("highs")
        seconds = min(log.seconds_left, max(log.seconds, 1.0)) if monitor.passes_tests else log.seconds_left
        run = monitor.beside or SimplexRun(WholeLp.of(model.problem), model.settings.tol, seconds)
        lp, deadline = monitor.presolved if monitor.beside else Presolved(model, model), log.seconds + seconds
        found = run.result(lambda: log.cut_short() or log.seconds > deadline)
        over = _ends_search(monitor, lp, found, "the extensive form, after dba's own engines had stalled")
        if found and found.verdict == "infeasible" and not over:
            log.warn(UNDECIDED)
            monitor.passes_tests, over = False, True
        monitor.beside = None
        yield Outcome.FINISHED if over else Outcome.HAND_OVER


def wins_the_race(monitor: Monitor) -> bool:
    """Look whether the run beside the engines has ended with an answer that holds."""
    run = monitor.beside
    if run is None or not run.has_ended:
        return False
    monitor.beside = None
    if run.answer and _ends_search(
        monitor,
        monitor.presolved,
        run.answer,
        "the whole LP first, by the simplex method beside dba's own engines",
    ):
        monitor.log.begin("highs")
        return True
    return False
