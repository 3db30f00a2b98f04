"""Chains of rows whose thin end passes the residual tests. Their optima are known by construction."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dba_cli
from dba_cli import Problem, blocks, first_stage, read
from dba_cli.formats.problem import StagePoint
from dba_cli.solver.cascade import Cascade
from dba_cli.solver.equations import PRIMAL
from dba_cli.solver.parallel import Team
from dba_cli.solver.scaling import Scaled
from tests.chains import chain_lp, halved_and_doubled
from tests.checker import close
from tests.models import repeated, set_finishing_cost

solve = partial(dba_cli.solve, exact="off", max_iter=1500)  # as for problems that are too large for the check


def in_the_second_stage(W, cost, rhs):
    return Problem(first_stage([1.0]), blocks(cost, np.zeros((len(W), 1)), W, [rhs], [1.0]))


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_lost_chain_is_never_called_optimal(seed):
    problem, optimum = chain_lp(seed)
    result = solve(problem)
    assert close(result.objective, optimum) if result.status == "optimal" else result.warnings


def test_a_second_search_finds_the_chain():
    problem = in_the_second_stage(*halved_and_doubled(20, 20), np.eye(41)[0])
    assert solve(problem, finish="off").objective == pytest.approx(0, abs=1e-3)
    result = solve(problem)
    assert result.status == "optimal" and close(result.objective, 1) and not result.warnings


def test_a_chain_beyond_doubles_is_named_and_left_to_the_exact_check():
    problem = in_the_second_stage(*halved_and_doubled(70, 70), np.eye(141)[0])
    result = solve(problem)
    assert result.status == "numerical_error" and "along a chain" in result.warnings[0]
    assert solve(problem, exact="auto").exact_bounds == pytest.approx([1, 1])


def test_a_lost_chain_is_not_optimal_even_without_memory_to_finish(monkeypatch):
    set_finishing_cost(monkeypatch, np.inf)
    result = solve(in_the_second_stage(*halved_and_doubled(20, 20), np.eye(41)[0]))
    assert result.status == "numerical_error" and "along a chain" in result.warnings[0]


def test_a_chain_that_starts_at_a_tiny_right_hand_side():
    W, cost = halved_and_doubled(0, 22)
    W, cost = np.block([[W, np.zeros((23, 9))], [np.zeros((9, 46)), np.eye(9)]]), np.append(cost, np.ones(9))
    result = solve(in_the_second_stage(W, cost, np.append(2.0**-22 * np.eye(23)[0], np.ones(9))))
    assert result.status == "optimal" and close(result.objective, 10)


def test_a_chain_that_crosses_the_stages():
    (A, _), (W, cost) = halved_and_doubled(22, 0), halved_and_doubled(0, 22)
    B = -np.outer(np.eye(23)[0], np.eye(46)[22])
    first = first_stage(np.zeros(46), A, np.eye(23)[0])
    result = solve(Problem(first, blocks(cost, B, W, np.zeros((2, 23)), [0.5, 0.5])))
    assert result.status == "optimal" and close(result.objective, 1)


def test_a_chain_in_one_scenario_of_many():
    problem = repeated(in_the_second_stage(*halved_and_doubled(20, 20), np.eye(41)[0]), 2000)
    (group,) = problem.groups
    values = 2000.0 * (np.arange(2000) == 1999)[:, None]
    group = replace(group, rhs=replace(group.rhs, index=np.array([0]), values=values))
    result = solve(replace(problem, groups=(group,)))
    assert close(result.objective, 1) if result.status == "optimal" else result.warnings


def test_a_broken_row_that_leads_nowhere_is_no_chain():
    problem = in_the_second_stage(np.array([[1.0, -1, 0], [0, 0, 1]]), np.ones(3), [0, 1])
    first = StagePoint(np.zeros((1, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    point = [first, StagePoint(np.array([[0.2, 0.1, 1]]), np.array([[0.0, 1]]), np.array([[1.0, 1, 0]]))]
    cascade = Cascade(Scaled(problem), point, Team(1), PRIMAL)
    assert cascade.step(lambda part: part.residual.any()) == [True, False] and not any(cascade.follow(1e-4))
    assert point[1].x[0, 0] == 0.2


@pytest.mark.parametrize("name", ["4node_256", "stormG2_27", "pltexpA2_16", "stocfor2", "dakota"])
def test_noise_starts_no_second_search(data, name):
    assert [phase.name for phase in solve(read(name)).phases].count("admm") == 1
