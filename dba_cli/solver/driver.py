"""A whole solve: set-up, the phases in turn, and the result."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Point, Problem
from dba_cli.solver import facility_lift
from dba_cli.solver.admm import FirstOrder
from dba_cli.solver.backward import Backward
from dba_cli.solver.blame import largest_violation
from dba_cli.solver.certificates import Diagnosis, Finding, crossed_bounds, zero_point
from dba_cli.solver.doubt import WILD_SPREAD, residual_limits
from dba_cli.solver.exact.check import ExactCheck
from dba_cli.solver.finish import Finisher
from dba_cli.solver.first_stage import FirstStage
from dba_cli.solver.kkt import Kkt
from dba_cli.solver.linsys.choice import Choice, choose
from dba_cli.solver.monitor import Hooks, Monitor
from dba_cli.solver.parallel import SERIAL, Communicator, Team, available_cores
from dba_cli.solver.result import Answer, Certificate, Result, Status
from dba_cli.solver.scaling import Scaled
from dba_cli.solver.scrutiny import Scrutiny
from dba_cli.solver.settings import Settings
from dba_cli.solver.sweep import Sweep, make_blocks
from dba_cli.solver.verdict import verdict

FIRST_DIAGNOSIS = 1_000  # sweeps before a stall is looked into; each further look waits four times as long
DIAGNOSIS_TOLERANCE = 1e-11
LAST_DIAGNOSIS_TOLERANCE = 1e-15
THREADED_ORDER = 400  # a lone PSD cone from this order on gives the threads to BLAS


def solve(
    problem: Problem,
    settings: Settings,
    start: Point | None = None,
    hooks: Hooks | None = None,
    comm: Communicator = SERIAL,
    sigma: float = 1.0,
) -> Result:
    """Solve the problem, of which this process holds its share of the scenarios."""
    if settings.method == "alm" and any(stage.has_theta for stage in problem.stages):
        raise InputError(
            "method alm needs a problem without θ (no quadratic or other term)", remedy="Use --method admm."
        )
    threads = min(settings.threads or comm.cores, 4 * available_cores())
    orders = [cone.order for cone in problem.first.cones if cone.kind == "psd"]
    blas = threads if len(orders) == 1 and orders[0] >= THREADED_ORDER else 1
    team = Team(threads)
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    try:
        # Overflow in a diverging run is judged through the residuals, not by warnings.
        with threadpool_limits(blas, "blas"), np.errstate(all="ignore"):
            run = _Run(problem, settings, hooks or Hooks(), comm, team)
            return run.result(run.solve(start, sigma))
    finally:
        team.close()


class _Run:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        hooks: Hooks,
        comm: Communicator,
        team: Team,
        auxiliary: bool = False,
    ) -> None:
        self.began = self.ready = time.perf_counter()
        self.problem, self.settings, self.comm, self.team, self.auxiliary = (
            problem,
            settings,
            comm,
            team,
            auxiliary,
        )
        self.scaled = Scaled(problem, comm)
        self.monitor = Monitor(Kkt(problem, self.scaled.sizes, comm, team), settings, hooks, self.began)
        self.choice = Choice("none", "SCS solves each scenario on its own")
        if settings.method != "pha":
            self.choice = choose(self.scaled, settings.strategy)
        self.finisher = Finisher(self.scaled, settings, team)
        # An auxiliary answer gets a check of its own.
        self.wary = self.finisher.available and not (auxiliary or self.finisher.through_lp)
        if settings.probe == "all" and not self.wary:
            raise InputError("there is no probe without the interior-point phase", remedy="Use --probe auto.")
        self.scrutiny = Scrutiny(self.scaled, self.monitor, team)
        if self.wary:
            self.monitor.limits = residual_limits(self.scaled, settings)
            self.monitor.can_check = self.finisher.can_check
            if self.scaled.spread > WILD_SPREAD:
                self.monitor.roundings = lambda point: Backward(self.scaled, point).roundings()
                self.monitor.leeway = self.finisher.leeway
        self.exact = ExactCheck(self.scaled, self.monitor)
        self.certificate: Certificate | None = None
        self.next_diagnosis = FIRST_DIAGNOSIS
        if hooks.started:
            hooks.started(*self.choice, self.scaled.scenarios, self.scaled.rows)

    def solve(self, start: Point | None, sigma: float) -> Status:
        monitor = self.monitor
        status = self._accept(crossed_bounds(self.problem, self.comm))
        if status is None and start is not None:
            monitor.begin("warm start")
        status = self._scrutinise(status or self._search(start, sigma))
        if status is Status.OPTIMAL and any(self.scrutiny.hidden) and not monitor.doubt and monitor.tighten():
            self.finisher.tried = False
            status = self._scrutinise(self._search(monitor.best_point(), monitor.sigma))
        return status

    def _scrutinise(self, status: Status) -> Status:
        """Note what an optimal point may hide. A limit that leaves a suspicion open takes the place of optimal."""
        if not (self.wary and status is Status.OPTIMAL):
            return status
        self.scrutiny.review()
        return (self.scrutiny.hidden.amplified and self.monitor.limit()) or status

    def _search(self, start: Point | None, sigma: float) -> Status:
        monitor = self.monitor
        status = None if start is None else monitor.judge_point(start, sigma)
        if status is not None:
            return status
        if self.settings.method == "pha":
            from dba_cli.solver.hedging import progressive_hedging

            self.ready = time.perf_counter()
            monitor.begin("pha")
            status = progressive_hedging(self.scaled, monitor, self._look_into_stall)
        else:
            status = self._first_order(start, sigma) or self._finish() or self._settle() or monitor.limit()
            status = status or self._first_order(monitor.best_point(), monitor.sigma) or self._settle()
        if status is Status.NUMERICAL_ERROR and not monitor.doubt:
            status = self._diagnose() or status
        assert status is not None
        return status

    def _first_order(self, start: Point | None, sigma: float) -> Status | None:
        """None when it hands over."""
        scaled, settings, monitor = self.scaled, self.settings, self.monitor
        blocks = make_blocks(scaled, self.choice.name, settings, self.team)
        sweep = Sweep(scaled, FirstStage(scaled, settings, self.team), blocks, settings, sigma)
        sweep.start(start)
        self.finisher.symbolic = blocks.symbolic
        if not monitor.iterations:
            self.ready = time.perf_counter()
        monitor.begin(settings.method)
        run = FirstOrder(sweep, monitor)
        while (status := run.run_to_check()) is None:
            if self.finisher.due(run, warm=start is not None):
                self.team.finish()  # the pass under way holds the sweep's memory
                return None
            if run.iterations >= self.next_diagnosis and run.to_tests.stalled and not monitor.doubt:
                self.next_diagnosis = 4 * run.iterations
                if self.auxiliary:
                    return Status.ITERATION_LIMIT  # as accurate as it will get
                if status := self._look_into_stall():
                    return status
        return status

    def _finish(self) -> Status | None:
        finisher, monitor = self.finisher, self.monitor
        finisher.tried = True
        if finisher.through_lp:
            monitor.begin("lp-relaxation")
            lp = facility_lift.without_cone(self.problem)
            point = facility_lift.lift(
                self._solve_auxiliary(lp, min(self.settings.tol, self.settings.gap_tolerance) / 10)
            )
            return monitor.judge_point(point)
        status = (
            finisher.attempts(monitor, precise=False)
            or self._diagnose()
            or finisher.attempts(monitor, precise=True)
            or (None if monitor.doubt else self._diagnose(LAST_DIAGNOSIS_TOLERANCE))
        )
        self.next_diagnosis = self.settings.max_iter
        return status or (Status.ITERATION_LIMIT if self.auxiliary else None)

    def _settle(self) -> Status | None:
        """A doubted point that the finishing phase could not replace ends the run, subject to `verdict`."""
        return Status.OPTIMAL if self.monitor.doubt else None

    def _look_into_stall(self) -> Status | None:
        status = self._diagnose() or self.monitor.limit()
        if status is None:
            self.monitor.begin(self.settings.method)
        return status

    def _diagnose(self, tolerance: float = DIAGNOSIS_TOLERANCE) -> Status | None:
        """Look for a proof that there is no optimum."""
        if self.auxiliary:
            return None
        self.monitor.begin("diagnosis")
        solve = partial(self._solve_auxiliary, tolerance=tolerance)
        return self._accept(Diagnosis(self.scaled, self.monitor.kkt, solve, self.settings.tol).run())

    def _solve_auxiliary(self, problem: Problem, tolerance: float) -> Point:
        """The best point of a derived problem, within this run's time."""
        monitor = self.monitor
        iterations = min(max(5_000, 2 * monitor.iterations), self.settings.max_iter - monitor.iterations)
        settings = Settings(
            tol=tolerance, max_iter=max(iterations, 1), time_limit=max(monitor.time_left(), 1e-3)
        )
        run = _Run(problem, settings, Hooks(stop=monitor.hooks.stop), self.comm, self.team, auxiliary=True)
        run.solve(None, 1.0)
        monitor.phases[-1].iterations += run.monitor.iterations
        monitor.iterations += run.monitor.iterations
        return run.monitor.best_point() if run.monitor.has_point else zero_point(problem)

    def _accept(self, finding: Finding | None) -> Status | None:
        if finding is None:
            return None
        self.certificate = finding[1]
        return finding[0]

    def _answer(self, status: Status) -> Answer:
        """The best point, and what its residuals say against it."""
        monitor = self.monitor
        point = monitor.best_point() if monitor.has_point else zero_point(self.problem)
        if self.certificate:
            return Answer(status, point, None, [])
        finished = self.finisher.tried and not self.finisher.through_lp
        return verdict(self.scaled, monitor, status, point, finished, self.scrutiny.hidden)

    def result(self, status: Status) -> Result:
        problem, monitor = self.problem, self.monitor
        status, point, found, doubts, exact_bounds, _ = self.exact.review(self._answer(status))
        violation = largest_violation(problem, point, self.comm, self.team) if found else None
        monitor.end_phase()
        now = time.perf_counter()
        return Result(
            instance=problem.name,
            status=status,
            objective=found.value if found else None,
            dual_objective=found.dual_value if found else None,
            exact_bounds=exact_bounds,
            eta=found.eta if found else None,
            gap=found.gap if found else None,
            residuals=found.named if found else {},
            violation=violation,
            iterations=monitor.iterations,
            phases=[replace(phase) for phase in monitor.phases],
            scenarios=self.scaled.scenarios,
            sizes=problem.sizes,
            method=self.settings.method,
            strategy=self.choice.name,
            strategy_reason=self.choice.reason,
            relaxed_integers=problem.relaxed_integers,
            first_stage=problem.decisions(point[0].x[0]) if found else {},
            certificate=self.certificate,
            mpi=self.comm.traffic(),
            warnings=[*problem.warnings, *doubts],
            seconds={
                "read": 0.0,
                "setup": self.ready - self.began,
                "solve": now - self.ready,
                "total": now - self.began,
            },
            point=point,
            trace=monitor.trace,
            sigma=monitor.sigma,
        )
