"""Residuals that large multipliers would amplify, although no equation looks broken."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dba_cli
from dba_cli import Problem, blocks, first_stage
from dba_cli.solver import screening, scrutiny
from tests.chains import DISGUISES, buried_chain, chain_lp, crowded_chain, disguised_chain, halved_and_doubled
from tests.checker import close
from tests.models import set_finishing_cost

solve = partial(dba_cli.solve, exact="off", max_iter=1500)  # as for problems that are too large for the check


def shifted_chain(steps, sources=(1.0,), padding=0, probability=1.0):
    """Every column counts from 1, and the cost is 1 plus the source. `padding` adds rows of an easy path."""
    W, cost = halved_and_doubled(steps, steps)
    b = W.sum(axis=1) + np.outer(sources, np.eye(len(W))[0])
    path = sp.eye_array(padding, padding + 1, format="csr") + sp.eye_array(padding, padding + 1, k=1)
    W, cost = sp.block_diag([W, path]), np.pad(cost, (0, padding + 1))
    b = np.pad(b, ((0, 0), (0, padding)), constant_values=3.0)
    shares = np.full(len(sources), probability / len(sources))
    return blocks(cost, np.zeros((W.shape[0], 1)), W, b, shares, lower=1.0)


def problem_of(*groups):
    return Problem(first_stage([1.0]), groups)


def never_wrong(problem, optimum):
    result = solve(problem)
    if result.status == "optimal":
        return close(result.objective, optimum)
    return result.status in ("numerical_error", "iteration_limit")


@settings(max_examples=12)
@given(st.integers(0, 10**6))
@example(900024)  # the probe's multipliers climb almost along a ray
def test_a_masked_chain_is_never_called_optimal_wrongly(seed):
    assert never_wrong(*chain_lp(seed, masked=True))


@settings(max_examples=12)
@given(st.integers(0, 10**6))
@example(1338)  # the residual stands at another link than the large multipliers
@example(900007)  # the residual is a large share of its terms, yet too small to break the equation
def test_a_disguised_chain_is_never_called_optimal_wrongly(seed):
    assert never_wrong(*disguised_chain(seed))


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_a_chain_in_some_scenarios_is_never_called_optimal_wrongly(seed):
    assert never_wrong(*crowded_chain(seed))


@pytest.fixture
def unscreened(monkeypatch):
    """As with more scenarios than the screen's work covers."""
    monkeypatch.setattr(screening.Screen, "alarms", lambda *_: None)


@pytest.fixture
def nothing_notable(monkeypatch, unscreened):
    monkeypatch.setattr(scrutiny, "notable", lambda *_: [])


def test_a_chain_in_most_scenarios_but_not_in_the_one_with_the_worst_residual(unscreened):
    assert never_wrong(*crowded_chain(930312))


def test_a_scenario_that_raised_an_alarm_is_probed_again(monkeypatch, nothing_notable):
    """After the second search another scenario has the worst residual."""
    monkeypatch.setattr(scrutiny, "oddness", lambda residuals: residuals.max(axis=1, initial=0.0))
    assert never_wrong(*buried_chain(900004))


def test_a_chain_whose_residual_is_smaller_than_that_of_a_rounded_number(nothing_notable):
    assert never_wrong(*buried_chain(907012, decoys=1))


def test_a_chain_whose_residuals_and_data_do_not_stand_out(unscreened):
    assert never_wrong(*buried_chain(907122))


@pytest.mark.parametrize("disguise", DISGUISES)
def test_each_disguise_of_a_chain_that_shrinks_by_1e8(disguise):
    problem, optimum = disguised_chain(50, disguises={"shifted", disguise})
    assert not close(solve(problem, finish="off").objective, optimum) and never_wrong(problem, optimum)


@pytest.mark.parametrize("padding", [0, 1000])
def test_a_second_search_finds_the_chain(padding):
    problem = problem_of(shifted_chain(22, padding=padding))
    assert solve(problem, finish="off").objective == pytest.approx(1, abs=1e-2)
    result = solve(problem)
    assert result.status == "optimal" and close(result.objective, 2) and not result.warnings


def test_a_chain_beyond_doubles_is_named_and_left_to_the_exact_check():
    problem = problem_of(shifted_chain(70))
    result = solve(problem)
    assert result.status == "numerical_error" and "of rows" in result.warnings[0]
    assert solve(problem, exact="auto").exact_bounds == pytest.approx([2, 2])


def test_a_chain_that_is_taut_in_one_scenario_of_many():
    group = shifted_chain(70, sources=np.full(300, 1.0))
    b = group.rhs.dense() - (np.arange(300) != 77)[:, None] * np.arange(group.m)
    assert never_wrong(problem_of(replace(group, rhs=type(group.rhs).from_rows(b))), 1 + 1 / 300)


def test_a_chain_in_one_group_of_many():
    easy = [blocks(np.ones(n), [[0.0]], np.ones((1, n)), [[1.0]], [0.05]) for n in range(1, 11)]
    assert never_wrong(problem_of(*easy, shifted_chain(70, probability=0.5)), 1.5)


def test_a_chain_beside_a_block_that_uses_up_the_probes_work(monkeypatch):
    monkeypatch.setattr(scrutiny, "LEAST_WORK", 0.0)
    rng, (W, cost) = np.random.default_rng(0), halved_and_doubled(50, 50)
    dense = np.hstack([rng.choice([-3, -2, -1, 1, 2, 3], (100, 100)), np.eye(100)])
    b = np.append(W.sum(axis=1) + np.eye(101)[0], dense @ rng.integers(1, 3, 200))
    group = blocks(
        np.pad(cost, (0, 200)), np.zeros((201, 1)), sp.block_diag([sp.csr_array(W), dense]), [b], lower=1.0
    )
    assert never_wrong(problem_of(group), 2)


@pytest.mark.parametrize("seed", range(4))
def test_a_feasible_set_without_an_interior_is_harmless(seed):
    """Half of x is zero in the only feasible point, so the probe's multipliers grow without any chain."""
    rng = np.random.default_rng(seed)
    W, x = rng.integers(-4, 5, (70, 80)) * (rng.random((70, 80)) < 0.1), rng.random(80) * (np.arange(80) % 2)
    result = solve(problem_of(blocks(1 + rng.random(80), np.zeros((70, 1)), W, [W @ x])))
    assert result.status == "optimal" and [phase.name for phase in result.phases].count("admm") == 1


def test_a_time_limit_ends_the_probe(monkeypatch):
    review = scrutiny.Scrutiny.review

    def late(self):
        self.monitor.began -= 1e6
        review(self)

    monkeypatch.setattr(scrutiny.Scrutiny, "review", late)
    assert solve(chain_lp(50, masked=True)[0], time_limit=1e5).status == "time_limit"
    ordinary = problem_of(blocks([1.0, 2.0], [[0.0]], [[1.0, 1.0]], [[1.0]]))
    assert solve(ordinary, time_limit=1e5).status == "optimal"


def test_without_memory_to_finish_a_suspicion_is_only_a_warning(monkeypatch):
    set_finishing_cost(monkeypatch, np.inf)
    result = solve(chain_lp(50, masked=True)[0])
    assert result.status == "optimal" and "--finish on forces it" in result.warnings[0]


@pytest.mark.parametrize(("kept", "periods"), [(0.9, 40), (0.8, 60), (0.5, 30)])
def test_a_stock_that_only_decays_is_harmless(kept, periods):
    """Stock is bought once at 1. Each period's demand is met from it, or at a cost of 3."""
    eye, demand = np.eye(periods), np.array([[1.0], [2.0]])
    W = np.block([[eye - kept * np.eye(periods, k=-1), eye, 0 * eye], [0 * eye, eye, eye]])
    b = np.hstack([np.zeros((2, periods)), np.repeat(demand, periods, axis=1)])
    group = blocks(np.repeat([0, 0, 3], periods), -np.eye(2 * periods, 1), W, b, [0.5, 0.5])
    problem = Problem(first_stage([1.0]), group)
    result = solve(problem)
    assert result.status == "optimal" and close(result.objective, solve(problem, exact="on").objective)


def test_rows_that_are_dependent_up_to_their_last_digits_are_harmless():
    def solved(third):
        W = np.array([[3, 1, 2, 0], [1, third, 2 * third, 0], [0, 1, 0, 1]])
        return solve(problem_of(blocks([4, 1, 3, 0], np.zeros((3, 1)), W, [[3, 1, 1]], [1.0])))

    rounded = solved(0.33333333)
    assert rounded.status == "optimal" and close(rounded.objective, solved(1 / 3).objective)
