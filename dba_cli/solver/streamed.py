"""The search on a stream of scenarios. Their part of the point is made, measured and dropped piece by piece."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import Problem, Stage, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.checks.certificates import Finding
from dba_cli.solver.engines import Outcome
from dba_cli.solver.engines.benders.engine import Benders, point_at
from dba_cli.solver.engines.benders.master import Multipliers
from dba_cli.solver.engines.benders.oracle import Oracle
from dba_cli.solver.engines.benders.pieces import Piece, picked
from dba_cli.solver.engines.benders.recovery import visit_pieces
from dba_cli.solver.model.blame import Ranking
from dba_cli.solver.model.kkt import data_totals, row_residuals
from dba_cli.solver.model.linear import measure
from dba_cli.solver.model.scaling import LEAST_WEIGHT
from dba_cli.solver.model.target import Target
from dba_cli.solver.monitor import Monitor
from dba_cli.solver.result import Answer, Blame, Start, Status

ON_A_SAMPLE = "the objective and the residuals are those of the plan on a small sample, not on all scenarios"
NO_OPTIMUM = (
    "the L-shaped method found no optimum, and the problem may be unbounded; a sample would show a ray"
)
UNCHECKED = (
    "the coefficient range is wide, and the checks for that need all scenarios in memory; try a sample too"
)


class StreamedSearch:
    def __init__(self, monitor: Monitor, target: Target) -> None:
        self.monitor, self.model, self.target = monitor, monitor.model, target
        assert self.model.problem.stream is not None
        self.stream = self.model.problem.stream
        self.answer: Answer | None = None
        self.violation: Blame | None = None

    def run(
        self, engine: Benders, start: Start | None, diagnose: Callable[[Problem], Finding | None]
    ) -> Answer | None:
        """None if another engine must take over, with all scenarios in memory."""
        outcome = engine.search(self.model, start, self.monitor, self._judge)
        if outcome is Outcome.FINISHED:
            return self.answer or self.monitor.answer(self.target)
        if outcome is Outcome.STALLED and engine.method and engine.method.watched:
            # If the scenarios behind the feasibility cuts are infeasible together, so is the whole.
            problem, numbers = self.model.problem, engine.method.numbers(list(engine.method.watched))
            finding = diagnose(replace(problem, groups=tuple(picked(problem, numbers)), stream=None))
            known = np.concatenate(self.model.comm.everyone(numbers[0])) + 1
            if finding and finding[0] is Status.INFEASIBLE:
                blame = [
                    replace(b, scenario=b.scenario and int(known[b.scenario - 1])) for b in finding[1].blame
                ]
                answer = self.monitor.answer(self.target)
                return answer._replace(status=finding[0], certificate=replace(finding[1], blame=blame))
        if self.stream.fits:
            return None
        return self.monitor.answer(self.target)._replace(status=Status.NUMERICAL_ERROR).warned(NO_OPTIMUM)

    def _judge(self, oracle: Oracle, found: Multipliers) -> bool:
        model, x0 = self.model, found.first.x
        least = LEAST_WEIGHT * model.comm.total(model.problem.groups[0].probability.sum()) / self.stream.count
        ranking = Ranking(model.problem, model.comm, 1)
        ranking.starts[:] = 0

        def visit(piece: Piece, stage: Stage, values: StagePoint) -> Floats:
            sizes = model.scaled.sizes[1]._replace(weight=np.maximum(stage.probability, least))
            sums, violation, scenario, row = measure(stage, values, x0[0], sizes)
            amount = np.array([[violation]])
            ranking.add(1, piece.span.start + scenario, amount, amount, lambda _: stage.row_name(row))
            return np.append(data_totals([stage]), sums)

        residuals = model.kkt.of_stream(found.first, np.sum(visit_pieces(oracle, found, visit), axis=0))
        self.monitor.log.note(residuals)
        if residuals.excess(model.settings) > 1:
            return False
        rows = np.abs(row_residuals(model.problem.first, x0, x0))
        ranking.add(0, 0, rows, rows, model.problem.first.row_name)
        self.violation = next(iter(ranking.top()), Blame(None, "", 0.0))
        doubt = self.target.roundings < np.inf or (residuals.relative > self.target.limits).any()
        point = [found.first, *point_at(model, x0[0])[1:]]
        self.answer = Answer(
            Status.OPTIMAL, point, 1.0, residuals, self.target, warnings=(UNCHECKED,) * bool(doubt)
        )
        return True
