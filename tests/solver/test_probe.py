"""Residuals that large multipliers would amplify. The optima are known by construction."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import dba_cli
from dba_cli import InputError, Problem, blocks, first_stage, read
from dba_cli.solver import costs
from dba_cli.solver.checks import probe
from tests.chains import chain_lp, halved_and_doubled
from tests.checker import check_answer, close, engines, right_or_withheld
from tests.models import random_problem

solve = partial(dba_cli.solve, exact="off", max_iter=1500)  # as for problems that are too large for the check


def problem_of(*groups):
    return Problem(first_stage([1.0]), groups)


def chain(steps, shift):
    """Every column counts from `shift`, and the optimum is one more."""
    W, cost = halved_and_doubled(steps, steps)
    return blocks(cost, np.zeros((len(W), 1)), W, shift * W.sum(axis=1) + np.eye(len(W))[0], lower=shift)


@pytest.mark.parametrize("scope", ["auto", "all"])
@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_a_second_search_finds_the_chain(shift, scope):
    result = solve(problem_of(chain(20, shift)), probe=scope)
    assert result.status == "optimal" and close(result.objective, 1 + shift) and not result.warnings


def test_a_chain_that_crosses_the_stages():
    (A, _), (W, cost) = halved_and_doubled(22, 0), halved_and_doubled(0, 22)
    B = -np.outer(np.eye(23)[0], np.eye(46)[22])
    first = first_stage(np.zeros(46), A, np.eye(23)[0])
    result = solve(Problem(first, blocks(cost, B, W, np.zeros((2, 23)), [0.5, 0.5])))
    assert result.status == "optimal" and close(result.objective, 1)


def test_a_chain_beyond_doubles_is_left_to_the_exact_check():
    problem = problem_of(chain(70, 1.0))
    assert right_or_withheld(solve(problem), 2)
    assert solve(problem, exact="auto").exact_bounds == pytest.approx([2, 2])


def test_probe_all_finds_a_chain_in_one_group_of_many():
    easy = [blocks(np.ones(n), [[0.0]], np.ones((1, n)), [[1.0]], [0.05]) for n in range(1, 11)]
    result = solve(problem_of(*easy, replace(chain(20, 1.0), probability=np.array([0.5]))), probe="all")
    assert result.status == "optimal" and close(result.objective, 1.5)


def test_chains_of_quantities_and_of_prices():
    """Many of them are within the reach of doubles."""
    cases = [chain_lp(seed, scenarios=2) for seed in range(16)]
    results = [(solve(problem, probe="all"), optimum) for problem, optimum in cases]
    assert [seed for seed, pair in enumerate(results) if not right_or_withheld(*pair)] == []
    assert sum(result.status == "optimal" for result, _ in results) >= 6


@pytest.mark.parametrize(("scope", "places"), [("auto", 2), ("all", 10)])
def test_how_many_scenarios_are_probed(monkeypatch, scope, places):
    seen = []
    monkeypatch.setattr(probe, "_amplifies", lambda model, answer, place, *_: seen.append(place))
    result = solve(random_problem(layout="different"), probe=scope)
    assert len(set(seen)) == places and result.phases[-1].name == ("probe" if scope == "all" else "checks")


def test_a_probe_beyond_the_budget_starts_only_if_asked(monkeypatch):
    monkeypatch.setattr(costs, "PROBE_PIVOT", costs.SECOND)
    monkeypatch.setattr(probe, "_amplifies", lambda *_: 1 / 0)
    assert solve(random_problem()).status == "optimal"
    with pytest.raises(ZeroDivisionError):
        solve(random_problem(), probe="all")


@pytest.mark.parametrize("scope", ["auto", "all"])
@pytest.mark.parametrize("how", ["clock", "signal"])
def test_a_probe_that_is_cut_short_leaves_the_answer(monkeypatch, how, scope):
    amplifies = probe._amplifies

    def late(*arguments):
        log = arguments[-1].log
        log.hooks.stop.set() if how == "signal" else setattr(log.hooks, "began", -1e6)
        return amplifies(*arguments)

    monkeypatch.setattr(probe, "_amplifies", late)
    result = solve(problem := random_problem(), time_limit=1e5, probe=scope, exact="auto")
    check_answer(problem, result)
    assert result.warnings == [probe.UNFINISHED] * (scope == "all") and result.exact_bounds is None


def test_a_second_search_that_is_cut_short_leaves_the_answer(monkeypatch):
    def alarm(*arguments):
        arguments[-1].log.hooks.stop.set()
        return True

    monkeypatch.setattr(probe, "_amplifies", alarm)
    result = solve(read("farmer"))
    assert (
        result.status == "optimal" and close(result.objective, 108390) and "was stopped" in result.warnings[0]
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_feasible_set_without_an_interior_is_harmless(seed):
    """Half of x is zero in the only feasible point, so the probe's multipliers grow without any chain."""
    rng = np.random.default_rng(seed)
    W, x = rng.integers(-4, 5, (70, 80)) * (rng.random((70, 80)) < 0.1), rng.random(80) * (np.arange(80) % 2)
    problem = problem_of(blocks(1 + rng.random(80), np.zeros((70, 1)), W, [W @ x]))
    check_answer(problem, solve(problem, probe="all"))


@pytest.mark.parametrize(("kept", "periods"), [(0.9, 40), (0.8, 60), (0.5, 30)])
def test_a_stock_that_only_decays_is_harmless(kept, periods):
    """Stock is bought once at 1. Each period's demand is met from it, or at a cost of 3."""
    eye, demand = np.eye(periods), np.array([[1.0], [2.0]])
    W = np.block([[eye - kept * np.eye(periods, k=-1), eye, 0 * eye], [0 * eye, eye, eye]])
    b = np.hstack([np.zeros((2, periods)), np.repeat(demand, periods, axis=1)])
    problem = problem_of(blocks(np.repeat([0, 0, 3], periods), -np.eye(2 * periods, 1), W, b, [0.5, 0.5]))
    check_answer(problem, solve(problem, probe="all"))


def test_rows_that_are_dependent_up_to_their_last_digits_are_harmless():
    def solved(third):
        W = np.array([[3, 1, 2, 0], [1, third, 2 * third, 0], [0, 1, 0, 1]])
        return solve(problem_of(blocks([4, 1, 3, 0], np.zeros((3, 1)), W, [[3, 1, 1]], [1.0])))

    rounded = solved(0.33333333)
    assert rounded.status == "optimal" and close(rounded.objective, solved(1 / 3).objective)


@pytest.mark.parametrize("name", ["4node_16", "stormG2_8", "pltexpA2_6", "stocfor2", "dakota"])
def test_public_instances_raise_no_alarm(data, name):
    result = solve(read(name), probe="all")
    assert result.status == "optimal" and "warm start" not in engines(result)


@pytest.mark.parametrize(
    ("kind", "settings"), [("soc", {}), ("lp", {"finish": "off"}), ("lp", {"plain": True})]
)
def test_probe_all_is_refused_where_no_probe_runs(kind, settings):
    with pytest.raises(InputError, match="no probe"):
        solve(random_problem(kind), probe="all", **settings)
