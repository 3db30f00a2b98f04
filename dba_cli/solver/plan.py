"""Which engines run, in which order, and when they hand over. A plan depends on the model and its settings alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import fits
from dba_cli.formats.terms import Prox
from dba_cli.formats.varying import Floats
from dba_cli.solver import costs
from dba_cli.solver.engines.admm.engine import CHECK_EVERY, Admm, SweepProgress
from dba_cli.solver.engines.benders.engine import Benders
from dba_cli.solver.engines.facility_lift import FacilityLift, is_liftable
from dba_cli.solver.engines.interior.engine import Interior
from dba_cli.solver.engines.simplex import HighsLp
from dba_cli.solver.linsys.choice import Choice, choose, heavy_fill
from dba_cli.solver.linsys.layout import cone_terms, layout_of
from dba_cli.solver.log import Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import Presolved, presolve
from dba_cli.solver.monitor import Answer, BaseMonitor, Monitor
from dba_cli.solver.search import SHORT_OF_MEMORY, Turn, search

LEAST_SCENARIOS = 48  # from which a default solve tries the L-shaped method, …
OPENING_SAMPLE, OPENING_SWEEPS = 16, 60  # … after this many sweeps on this many of them
WARM_UP = 60  # sweeps before --finish on hands over
TRUST = 0.05  # the sweep's own rate counts once this share of the finishing cost has been spent
SLOWING = 2.0  # the sweep converges ever more slowly, so a forecast from its past falls short by this factor
CHEAP = 0.1 * costs.SECOND  # An interior-point method that takes no longer than this has the last word.
LONG_RUN = 20_000  # sweeps; a single block starts with them only if the interior-point method would cost more
LAST_SWEEPS = 1_000  # that are made after all other engines have failed, before their rate decides
MEMORY_MARGIN = 1.3
LONG_SIMPLEX = 10  # times what a forecast takes; such a run of the simplex method can wait for it
SIMPLEX_BYTES = 1_000  # that HiGHS needs for each entry


class Plan(NamedTuple):
    model: Model
    turns: list[Turn]
    monitor: Callable[[Log], BaseMonitor]
    fallback: Callable[[], "Plan"] | None = None  # for when all of its engines have handed over
    warnings: tuple[str, ...] = ()


def make_plan(model: Model, reduced: Presolved | None = None) -> Plan:
    method, unchanged = model.settings.method, partial(Monitor, Presolved(model, model))
    if method == "alm" and model.has_theta:
        raise InputError(
            "method alm needs a problem without θ (no quadratic or other term)", remedy="Use --method admm."
        )
    if method == "benders" and (reason := _not_an_lp(model)):
        raise InputError(f"the L-shaped method is for LPs, but {reason}", remedy="Use --method admm.")
    if model.problem.is_integer:
        from dba_cli.solver.engines.integer.monitor import IntegerMonitor
        from dba_cli.solver.engines.integer.routes import routes

        turns = [Turn(*route) for route in routes(model, _relaxed_plan)]
        return Plan(model, turns, partial(IntegerMonitor, model))
    if method == "benders":
        turn = Turn(Benders(), Choice("none", "the simplex method solves each scenario"))
        return Plan(model, [turn], unchanged)
    if not _tries_l_shaped(model):
        return _sweep_plan(reduced or presolve(model))
    presolved = cache(lambda: presolve(_held(model)))
    plan = Plan(model, [], unchanged, lambda: _sweep_plan(presolved()))
    sample = _opening_sample(model)
    name, reason = choose(sample)
    engine = Benders(partial(_opening, sample), _rival_of_l_shaped(model, presolved))
    choice = Choice(name, f"on a sample of {sample.scaled.scenarios} scenarios, {reason}")
    return plan._replace(turns=[Turn(engine, choice, optional=not model.source.generated)])


def may_race(model: Model) -> bool:
    """Say whether HiGHS's simplex method may run beside the engines. It can win where the blocks are not alike."""
    settings, alone = model.settings, model.comm.shard.size == 1 and model.scenarios == 1
    usual = (
        settings.halpern
        and settings.may_decompose
        and settings.stop == "strict"
        and not model.problem.facilities
    )
    if not (model.is_lp and usual and alone and model.team.size > 1 and settings.beside == "auto"):
        return False
    return model.entries >= settings.tuning.race_entries and fits(SIMPLEX_BYTES * model.entries)


def outruns_simplex(model: Model) -> bool:
    """HiGHS cannot be stopped in its own presolve, so it should not start where the engines will be quicker."""
    simplex = costs.simplex(model.scaled.rows)
    return (
        simplex > LONG_SIMPLEX * costs.least_for_other_engines(model.entries)
        and forecast(model).finish < simplex
    )


def _not_an_lp(model: Model) -> str | None:
    return model.nonsmooth or ("the objective is quadratic" if model.has_theta else None)


def _tries_l_shaped(model: Model) -> bool:
    """It suits an LP with many scenarios of one pattern, if a first basis and the master problem are cheap."""
    problem, first = model.problem, model.problem.first
    if not model.settings.may_decompose or len(problem.groups) > 1 or problem.facilities or _not_an_lp(model):
        return False
    set_up = costs.l_shaped_set_up(
        problem.groups[0].m, len(model.scaled.linking), first.m, len(first.matrix.rows)
    )
    return not model.source.fits or (model.scenarios >= LEAST_SCENARIOS and set_up <= _least_rival(model))


def _least_rival(model: Model) -> float:
    entries = model.comm.total(model.entries) * model.scenarios / model.scaled.scenarios
    return costs.least_for_other_engines(entries)


def _rival_of_l_shaped(model: Model, presolved: Callable[[], Presolved]) -> Callable[[float], bool]:
    """Says whether the other engines should take less than some amount of work."""
    least = _least_rival(model)
    if model.source.generated:  # holding the scenarios costs about as much again
        return lambda work: model.source.fits and work > 2 * least
    # The patterns of the factors are found only once the low estimate has been passed.
    finish = cache(lambda: forecast(presolved().model).finish)
    return lambda work: work > least and work > finish()


def _held(model: Model) -> Model:
    return (
        Model(model.source.held(), model.settings, model.comm, model.team)
        if model.source.generated
        else model
    )


def _opening_sample(model: Model) -> Model:
    few = model.source.sample(OPENING_SAMPLE, model.comm.shard.size).problem
    return Model(few, replace(model.settings, presolve="off"), model.comm, model.team, model.scaled.factors)


def _opening(sample: Model, log: Log) -> Floats:
    """A first plan for the L-shaped method, from a few sweeps on a sample."""
    choice = choose(sample)
    turn = Turn(Admm(choice.name, lambda progress: progress.sweeps >= OPENING_SWEEPS), choice)
    answer = _solve_within(log, Plan(sample, [turn], partial(Monitor, Presolved(sample, sample))))
    if not sample.problem.is_integer:  # the log of an integer search has only plans and bounds
        log.note(answer.residuals, answer.sigma)
    return np.nan_to_num(answer.point[0].x[0], posinf=0.0, neginf=0.0)


def _sweep_plan(presolved: Presolved) -> Plan:
    """sGS-ADMM, then the finishing phase, and sGS-ADMM again if that fails."""
    model, settings = presolved.original, presolved.original.settings
    plan = Plan(model, [], partial(Monitor, presolved))
    if settings.method == "pha":
        from dba_cli.solver.engines.hedging import ProgressiveHedging

        return plan._replace(
            turns=[Turn(ProgressiveHedging(), Choice("none", "SCS solves each scenario on its own"))]
        )
    lifts = is_liftable(model.problem)
    own_prox = any(isinstance(stage.term, Prox) for stage in model.problem.stages)
    if own_prox and settings.finish == "on":
        raise InputError(
            "there is no finishing phase, since θ is given by its own prox", remedy="Use --finish auto."
        )
    expected = None if own_prox or not settings.may_finish else forecast(presolved.model, lifts)
    if expected is None or expected.finish == math.inf:
        choice = choose(presolved.model)
        missed = expected and (settings.finish == "on" or not model.has_cones)
        return plan._replace(
            turns=[Turn(Admm(choice.name), choice)], warnings=(SHORT_OF_MEMORY,) if missed else ()
        )
    has_blocks = model.scenarios > 1 or len(model.scaled.linking) or not settings.may_decompose
    turns, choice = [], Choice("whole", "the problem is one block")
    if has_blocks or expected.finish > LONG_RUN * expected.sweep:
        choice = choose(presolved.model)
        turns.append(
            Turn(Admm(choice.name, partial(_finishing_is_due, expected, settings.finish == "on")), choice)
        )
    turns.append(Turn(FacilityLift(solve_derived) if lifts else Interior(), choice, optional=True))
    # A simplex method does not mind what stalls the others.
    if not _not_an_lp(model) and model.comm.shard.size == 1:
        turns.append(Turn(HighsLp(), choice, optional=True))
    turns.append(Turn(Admm(choice.name, _is_hopeless), choice, last_resort=True))
    return plan._replace(turns=turns)


def _is_hopeless(progress: SweepProgress) -> bool:
    late = progress.sweeps >= LAST_SWEEPS and not progress.passes_tests
    return late and progress.to_tests.iterations_left() > progress.spare


def _finishing_is_due(expected: costs.Forecast, asked: bool, progress: SweepProgress) -> bool:
    """Say whether the sweep's own progress says that it would lose to the finishing phase."""
    if progress.passes_tests:
        return asked or expected.finish <= max(CHEAP, progress.sweeps * expected.sweep)
    if asked:
        return progress.sweeps >= (CHECK_EVERY if progress.warm else WARM_UP)
    if progress.sweeps < CHECK_EVERY:
        return False
    finish_in_sweeps = expected.finish / expected.sweep
    left = progress.to_tests.iterations_left()
    if progress.sweeps >= progress.spare:
        return left > progress.spare
    return progress.sweeps >= TRUST * finish_in_sweeps and SLOWING * left > finish_in_sweeps


def forecast(model: Model, without_cones: bool = False) -> costs.Forecast:
    """Predict the cost of a sweep, and of the interior-point method.

    The facility lift solves a problem `without_cones`.
    """
    scaled, data, layout = model.scaled, model.scaled.second.data, layout_of(model)
    linking, groups = len(scaled.linking), model.problem.groups
    if scaled.stacked and heavy_fill(scaled):
        # Finding the patterns would cost as much as factoring, so they are taken as dense.
        entries = sum(group.count * group.m**2 / 2 for group in groups) + 4 * linking**2
        operations = sum(group.count * group.m * (group.m + linking) ** 2 / 4 for group in groups)
        factor = costs.WITHOUT_LANES * model.comm.total(operations + 12 * entries) + costs.dense_factor(
            linking
        )
        passes = 2 * costs.WITHOUT_LANES * model.comm.total(model.entries)
    else:
        entries, factor, passes = layout.entries, layout.work, layout.sweep_work
    numbers = data.count * (11 * data.n + 6 * data.m) + entries
    if model.has_cones and not (without_cones or layout.has_room):
        terms = cone_terms(model)
        lengths = [cone.stop - cone.start for cone in scaled.first.data.cones if cone.kind == "psd"]
        numbers = numbers + 8 * terms
        factor = factor + costs.CONE_TERM * terms + sum(map(costs.dense_factor, lengths))
    too_large = model.comm.any(not fits(MEMORY_MARGIN * 8 * numbers))
    first = len(scaled.first.data.matrix.rows) + scaled.first.data.n
    sweep = costs.sweep(passes, first)
    if Q := data.own_quadratic:
        sweep += model.comm.total(costs.OWN_QUADRATIC * data.count * len(Q.rows))
    sweep += sum(costs.psd_projection(cone.order) for cone in model.problem.first.cones if cone.kind == "psd")
    if (given := model.settings.tuning.finishing_sweeps) is not None:
        return costs.Forecast(sweep, given * sweep)
    return costs.Forecast(sweep, math.inf if too_large else costs.interior_point(factor, first))


def solve_derived(model: Model, log: Log, highs: bool = False) -> Answer:
    """The best point of a problem that serves another. Its use is checked, so it gets no checks of its own."""
    plan = _sweep_plan(presolve(model))
    turns = [
        turn
        for turn in plan.turns
        if not (turn.last_resort or (isinstance(turn.engine, HighsLp) and not highs))
    ]
    return _solve_within(log, plan._replace(turns=turns))


def _relaxed_plan(model: Model, log: Log) -> Answer | Floats:
    """The relaxation's optimum or, where the L-shaped method is the better way to that, a first plan for it."""
    if model.settings.method == "benders":
        return np.zeros(model.problem.first.n)
    return _opening(_opening_sample(model), log) if _tries_l_shaped(model) else solve_derived(model, log)


def _solve_within(log: Log, plan: Plan) -> Answer:
    with log.inner() as inner:
        monitor = plan.monitor(inner)
        # A sweep that stalls is as accurate as it will get.
        search(plan.turns, monitor, None, lambda turn: True)
        return monitor.answer()
