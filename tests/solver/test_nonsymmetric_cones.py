"""Exponential and power cones, against Clarabel and against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import dba_cli
from dba_cli import Cone, Problem, blocks, first_stage, read, solve, write
from tests.checker import close


def kelly(kind):
    """Stake a share f on a bet that doubles it with probability 0.6. In the cone are wealth, 1 and its utility."""
    cone = Cone("exp", 0, 3) if kind == "exp" else Cone("pow", 0, 3, 0.5)
    group = blocks(
        [0, 0, -1],
        np.array([[[-1], [0]], [[1], [0]]]),
        [[1, 0, 0], [0, 1, 0]],
        [[1, 1], [1, 1]],
        [0.6, 0.4],
        cones=[cone],
    )
    return Problem(first_stage([0.0], upper=1), group)


OPTIMA = {"exp": (0.2, 0.6 * np.log(1.2) + 0.4 * np.log(0.8)), "pow": (5 / 13, np.sqrt(1.04))}


@pytest.mark.parametrize("way", [{}, {"finish": "off"}, {"strategy": "whole", "finish": "on"}])
@pytest.mark.parametrize("kind", OPTIMA)
def test_a_bet(dba, kind, way):
    write(kelly(kind), "bet.dba")
    result, (stake, utility) = solve(read("bet.dba"), **way), OPTIMA[kind]
    assert (
        result.status == "optimal"
        and close(result.objective, -utility)
        and close(result.point[0].x[0, 0], stake, 1e-3)
    )
    dba("solve", "bet.dba", "--solution", "s.json")
    dba("verify", "bet.dba", "s.json")


@pytest.mark.parametrize("utility", [cp.log, lambda wealth: cp.power(wealth, 0.3, approx=False), cp.entr])
def test_blocks_values_and_duals_through_cvxpy(utility):
    returns = np.random.default_rng(0).lognormal(0, 0.3, (60, 4))
    x = cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(utility(returns @ x)) / 60), [budget := cp.sum(x) == 1])
    expected = problem.solve(solver=cp.CLARABEL), budget.dual_value
    result = dba_cli.solve(problem)
    assert [problem.value, budget.dual_value] == pytest.approx(expected, abs=1e-4) and result.structure[
        "blocks"
    ] == 60


def test_a_farkas_vector_in_cvxpys_duals():
    A, b, x = np.array([[1.0, 1], [-1, -2], [-1, 0], [0, -1]]), np.array([1.0, -4, 0, 0]), cp.Variable(2)
    dba_cli.solve(problem := cp.Problem(cp.Minimize(cp.sum(x)), [rows := A @ x <= b]))
    y = rows.dual_value / rows.dual_value.max()
    assert problem.status == "infeasible" and y.min() > -1e-8 and np.abs(y @ A).max() < 1e-8 and b @ y < -0.1


@pytest.mark.parametrize(
    ("cone", "least"), [("EXP", 2 * np.exp(1.5)), ("EXP*", 3 * np.exp(-2 / 3 - 1)), ("@0:POW", 4.5)]
)
def test_a_cbf_file(dba, tmp_path, cone, least):
    """Find the least t with (t, 2, ±3) in the cone."""
    weights = "POWCONES\n1 2\n2\n1.0\n1.0\n" if "POW" in cone else ""
    (tmp_path / "m.cbf").write_text(
        f"VER\n3\nOBJSENSE\nMIN\n{weights}VAR\n1 1\nF 1\nCON\n3 1\n{cone} 3\nOBJACOORD\n1\n0 1\nACOORD\n1\n0 0 1\n"
        f"BCOORD\n2\n1 2\n2 {-3 if '*' in cone else 3}\n"
    )
    assert close(dba("solve", "m.cbf", "--solution", "s.json", "--json")["objective"], least)
    dba("verify", "m.cbf", "s.json")
