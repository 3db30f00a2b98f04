"""Threads take shares of the work in whatever order they come, which must not show in the result."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dba_cli import read, solve
from dba_cli.solver.linsys.products import Sum
from dba_cli.solver.linsys.tiles import share_edges
from dba_cli.solver.parallel.team import Team
from tests.checker import close


@pytest.fixture
def team():
    team = Team(3)
    yield team
    team.close()


@given(st.integers(0, 5000), st.integers(1, 64), st.integers(1, 4))
def test_shares_cover_each_tile_once(tiles, workers, each):
    edges = share_edges(tiles, workers, each * workers)
    assert (edges[0], edges[-1], len(edges)) == (0, tiles, each * workers + 1) and min(np.diff(edges)) >= 0


@pytest.mark.parametrize("finish", ["off", "on"])
def test_runs_repeat_to_the_last_bit(monkeypatch, finish):
    monkeypatch.setattr("dba_cli.solver.parallel.team.WORK_PER_THREAD", 1)
    problem = read("farmer_343", sample=20_000, seed=1)
    alone, *together = (solve(problem, threads=k, finish=finish, max_iter=100) for k in (1, 3, 3, 3))
    assert len({result.point[1].x.tobytes() for result in together}) == 1
    assert together[0].iterations == alone.iterations and close(together[0].objective, alone.objective, 1e-9)


def test_a_new_job_waits_for_the_one_under_way(team):
    done = []
    team.start(done.append, 3)
    assert team.map(lambda item: (item, len(done)), range(5)) == [(item, 3) for item in range(5)]


def test_kernels_and_interpreted_jobs_take_turns(team):
    """With pauses in which the helpers fall asleep, and without. Each sum builds on the one before."""
    size, rng = 200_000, np.random.default_rng(0)
    order, values = rng.permutation(size), np.arange(size, dtype=float)
    shuffle, expected = Sum(team, np.arange(size), order, np.ones(size), size), values.copy()
    assert shuffle.workers == 3
    for step in range(300):
        shuffle.job(values.copy(), values)()
        expected = expected[order]
        if step % 7 == 0:
            assert team.map(values.item, [0, 1, size - 1]) == expected[[0, 1, -1]].tolist()
        if step % 50 == 0:
            time.sleep(0.01)
    assert (values == expected).all()


def test_a_failed_worker_leaves_the_team_usable(team):
    with pytest.raises(ZeroDivisionError):
        team.map(lambda item: 1 // item, [2, 1, 0])
    assert team.map(abs, [-1, -2, -3]) == [1, 2, 3]
