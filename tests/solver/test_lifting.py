"""Lifted cuts, against SciPy's LP solver at every binary plan."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import Problem, blocks, first_stage
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.recourse.lifting import implied_bounds
from dba_cli.solver.recourse.oracle import Oracle
from dba_cli.solver.recourse.workers import Recourse
from dba_cli.solver.settings import Settings


def cut(problem, plan, lifted):
    model = Model(problem, Settings(), SERIAL, Team(1))
    oracle = Oracle(Recourse(model), model.source, 1, binary=np.ones(len(plan), bool) if lifted else None)
    cuts = oracle.evaluate(np.array(plan, float)).cuts
    return lambda other: cuts.levels[-1] - cuts.normals[-1] @ other


def test_a_large_site_for_a_small_customer_must_be_built_whole():
    # ship + spare = 100 · build, and ship + lost = 1, where a lost unit costs 7.
    problem = Problem(
        first_stage([1], upper=1), blocks([0, 0, 7], [[-100], [0]], [[1, 1, 0], [1, 0, 1]], [0, 1])
    )
    assert np.allclose([cut(problem, [0.005], False)([y]) for y in (0, 1)], [7, -693])
    assert np.allclose([cut(problem, [0.005], True)([y]) for y in (0, 1)], [7, 0])


def test_implied_bounds_come_from_rows_without_the_first_stage():
    W, B = [[2, -1, 0], [0, 0, 1]], [[0], [1]]
    stage = blocks([0, 0, 0], B, W, [[4, 1], [6, 1]], [0.5, 0.5], upper=[1e18, 2, np.inf])
    lower, upper = (bound.dense() for bound in implied_bounds(stage))
    assert lower.tolist() == [[2, 0, 0], [3, 0, 0]] and upper.tolist() == [[3, 2, np.inf], [4, 2, np.inf]]


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_a_lifted_cut_lies_between_the_plain_one_and_the_cost(seed):
    """Three switched rows of four columns and three others, with either sign everywhere and all data random."""
    rng, count = np.random.default_rng(seed), 2
    pattern = np.vstack([np.kron(np.eye(3), np.ones(4)), np.tile(np.eye(4), 3)[:3]])
    signs = rng.choice([1, 1, 1, -1], pattern.shape)
    misses = np.eye(6)[:, rng.random(6) < 0.6]
    W = [
        np.hstack([pattern * signs * rng.integers(0, 5, pattern.shape), misses, -misses])
        for _ in range(count)
    ]
    B = [np.vstack([np.diag(rng.integers(-20, 8, 3)), np.zeros((3, 3))]) for _ in range(count)]
    extra = 2 * misses.shape[1]
    lower = np.append(rng.choice([0, 0, -2], 12), np.zeros(extra))
    upper = np.append(rng.integers(1, 30, 12), [np.inf] * extra)
    plan = rng.choice([0, 0.1, 0.5, 1], 3)
    b = np.array([own[:, :12] @ rng.random(12) + link @ plan for own, link in zip(W, B)])
    c = np.hstack([rng.integers(-9, 9, (count, 12)), np.full((count, extra), 30)])
    problem = Problem(
        first_stage(np.ones(3), upper=1), blocks(c, B, W, b, [0.4, 0.6], lower=lower, upper=upper)
    )
    plain, lifted = cut(problem, plan, False), cut(problem, plan, True)
    for y in itertools.product((0, 1), repeat=3):
        runs = [
            linprog(c[s], A_eq=W[s], b_eq=b[s] - B[s] @ y, bounds=np.c_[lower, upper]) for s in range(count)
        ]
        cost = np.dot([0.4, 0.6], [np.inf if run.status == 2 else run.fun for run in runs])
        assert plain(y) - 1e-6 <= lifted(y) <= cost + 1e-6
