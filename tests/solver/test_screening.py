"""The probe of all scenarios, in crowds."""

import numpy as np
import pytest

import dba_cli
from dba_cli import InputError, Problem, blocks, first_stage
from dba_cli.solver import screening, scrutiny
from tests.chains import buried_chain
from tests.checker import close
from tests.models import random_problem


def solve(problem, **settings):
    return dba_cli.solve(problem, exact="off", max_iter=1500, **settings)


@pytest.fixture
def no_suspects(monkeypatch):
    """Only the screen can find a chain."""
    monkeypatch.setattr(scrutiny.Scrutiny, "_amplified_in_suspects", lambda *_: False)


@pytest.fixture
def probed(monkeypatch):
    """The scenarios that lead a crowd, by side."""
    leaders, probe = ([], []), screening.probe

    def noted(scaled, side, sample, *rest):
        leaders[side].extend(sample[1].leaders)
        return probe(scaled, side, sample, *rest)

    monkeypatch.setattr(screening, "probe", noted)
    return leaders


def trades(count):
    """Each of six goods is bought or sold up to a limit, so the scenarios are near opposite bounds."""
    b = np.random.default_rng(0).choice([0.0, 1.0], (count, 6))
    group = blocks(np.ones(6), np.zeros((6, 1)), np.eye(6), b, np.full(count, 1 / count), upper=1.0)
    return Problem(first_stage([1.0]), group), b


def test_a_chain_in_a_scenario_that_is_no_suspect():
    assert solve(buried_chain(913192, decoys=1, crumbs=120)[0]).status == "numerical_error"


def test_a_chain_that_the_bounds_of_other_scenarios_mask(no_suspects):
    assert solve(buried_chain(920010, 8, decoys=1, pinned=True)[0]).status == "numerical_error"


def test_probe_all_finds_a_chain_beyond_the_usual_work(probed):
    problem, _ = buried_chain(913192, decoys=1, crumbs=120, copies=3)
    solve(problem)
    assert len(probed[0]) < problem.groups[0].count
    assert solve(problem, probe="all").status == "numerical_error"


def test_scenarios_with_one_matrix_share_a_probe(probed):
    b = np.random.default_rng(0).normal(size=(200, 3))
    W = [np.hstack([np.eye(3), -(1 + k % 2) * np.eye(3)]) for k in range(200)]
    group = blocks(np.ones(6), np.zeros((3, 1)), W, b, np.full(200, 1 / 200))
    assert solve(Problem(first_stage([1.0]), group)).status == "optimal" and probed[0] == [0, 1]


def test_a_masked_crowd_is_split_by_its_limits(probed):
    problem, b = trades(200)
    result = solve(problem)
    assert result.status == "optimal" and close(result.objective, b.sum() / 200)
    assert sorted(probed[0][1:]) == sorted(np.unique(b, axis=0, return_index=True)[1])


def test_a_time_limit_ends_the_screen(monkeypatch, probed):
    review = scrutiny.Scrutiny.review

    def late(self):
        self.monitor.began -= 1e6
        review(self)

    monkeypatch.setattr(scrutiny.Scrutiny, "review", late)
    monkeypatch.setattr(screening, "STACK", 1)
    W = [[[1.0, k]] for k in np.linspace(1, 2, 50)]
    group = blocks([1.0, 3.0], [[0.0]], W, [1.0], np.full(50, 1 / 50))
    assert solve(Problem(first_stage([1.0]), group), time_limit=1e5).status == "time_limit"
    assert len(probed[0]) < 50


@pytest.mark.parametrize(
    ("kind", "settings"), [("soc", {}), ("lp", {"finish": "off"}), ("lp", {"plain": True})]
)
def test_probe_all_is_refused_where_no_probe_runs(kind, settings):
    with pytest.raises(InputError, match="no probe"):
        solve(random_problem(kind), probe="all", **settings)
