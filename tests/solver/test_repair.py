"""The probe's dual simplex method, against HiGHS."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli.solver.repair import repair_prices


def feasible_repair(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 200), rng.integers(1, 300)
    M = sp.csr_array(rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 4 / m), dtype=float)
    cost = np.where(rng.random((2, n)) < 0.7, rng.integers(1, 4, (2, n)), np.inf)
    d = (np.isfinite(cost) * rng.random((2, n))).T @ [1, -1]
    slack = rng.integers(-1, 2, m)
    return M, M @ d + slack * rng.random(m), cost, slack


def is_dual_feasible(M, y, cost, slack):
    return (np.outer([1, -1], M.T @ y) <= cost + 1e-6).all() and (slack * y <= 1e-6).all()


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_the_prices_are_optimal(seed):
    M, b, cost, slack = feasible_repair(seed)
    costs = np.append(cost, np.zeros(len(b)))
    allowed, A = np.isfinite(costs), sp.hstack([M, -M, sp.diags_array(slack, dtype=float)], format="csc")
    peer = linprog(costs[allowed], A_eq=A[:, allowed], b_eq=b)
    y = repair_prices(M, b, cost, slack, 1e9, 1e9)[0]
    assert is_dual_feasible(M, y, cost, slack) and b @ y == pytest.approx(peer.fun, rel=1e-5, abs=1e-5)


def test_a_row_that_cannot_be_met_is_fined():
    M, cost = sp.csr_array([[1.0, 0], [0, 4]]), np.array([[1.0, 1], [np.inf, np.inf]])
    assert repair_prices(M, np.array([-2.0, 1]), cost, np.zeros(2), 100.0, 1e9)[0].tolist() == [-100, 0.25]


def test_the_work_is_limited():
    M, b, cost, slack = feasible_repair(0)
    best, optimal, work = repair_prices(M, b, cost, slack, 1e9, 1e9)
    y, finished, spent = repair_prices(M, b, cost, slack, 1e9, work / 10)
    assert optimal and not finished
    assert spent < work / 5 and b @ y < b @ best and is_dual_feasible(M, y, cost, slack)
