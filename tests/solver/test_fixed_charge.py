"""Integer verdicts in any units and with any big-M, and when SCIP or HiGHS fail."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, solve
from dba_cli.formats.mip import MipEnd, MipStatus
from dba_cli.solver.engines.integer import extensive, routes, tree
from tests.checker import close
from tests.fixed_charge import BINARIES, depots, fixed_charge, lot_sizing, optimum, portfolio

pytestmark = pytest.mark.usefixtures("tree_first")
SHAPES = st.sampled_from([lot_sizing, depots, portfolio])


def check(result, shape, seed, unit):
    assert result.status == "optimal" and close(result.objective, optimum(shape, seed, unit), 1.1e-4)
    assert result.integer["bound"] is not None
    x = result.point[0].x[0]
    if shape is not depots:  # nothing is made or bought without its set-up
        assert (x[BINARIES : 2 * BINARIES][x[:BINARIES] == 0] <= 1e-4 * unit).all()


@pytest.mark.parametrize("wide", [routes.WIDE, 0], ids=["tree", "extensive form"])
@settings(max_examples=30)
@given(SHAPES, st.integers(0, 10**6), st.integers(0, 9), st.integers(0, 5))
def test_any_units_and_any_loose_big_m(wide, shape, seed, digits, looseness):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "WIDE", wide)
        result = solve(fixed_charge(shape, seed, 10.0**digits, 10.0**looseness))
    check(result, shape, seed, 10.0**digits)
    assert not result.warnings


def test_a_huge_constant_is_named():
    assert "cannot be trusted" in solve(fixed_charge(lot_sizing, 1, 1.0, 1e10)).warnings[0]


def test_when_the_tree_fails_the_extensive_form_goes_on(monkeypatch):
    monkeypatch.setattr(tree, "optimize", lambda *_: "failed")
    check(result := solve(fixed_charge(lot_sizing, 1, 1.0, 1.0)), lot_sizing, 1, 1.0)
    assert result.integer["engine"] == "extensive-form"


@pytest.mark.parametrize("status", [MipStatus.UNFINISHED, MipStatus.PERHAPS_UNBOUNDED])
def test_when_highs_fails_the_tree_goes_on(monkeypatch, status):
    monkeypatch.setattr(routes, "WIDE", 0)
    monkeypatch.setattr(extensive, "solve_by_highs", lambda *_: MipEnd(status))
    check(result := solve(fixed_charge(lot_sizing, 1, 1.0, 1.0)), lot_sizing, 1, 1.0)
    assert result.integer["engine"] == "branch-and-cut"


def test_when_all_fail_the_best_plan_is_kept_and_not_called_optimal(monkeypatch):
    monkeypatch.setattr(tree, "optimize", lambda *_: "failed")
    monkeypatch.setattr(extensive, "solve_by_highs", lambda *_: MipEnd(MipStatus.INFEASIBLE))
    monkeypatch.setattr(extensive, "solve_by_scip", lambda mip, _: MipEnd(MipStatus.OPTIMAL, 0 * mip.c, 1e9))
    result = solve(fixed_charge(lot_sizing, 1, 1.0, 1.0))
    assert result.status == "numerical_error" and result.integer["gap"] > 1e-4
    assert result.integer["bound"] < optimum(lot_sizing, 1, 1.0) <= result.objective + 1e-6


@pytest.mark.parametrize("quadratic", [None, [0, 1]])
@pytest.mark.parametrize(("rhs", "status"), [(2, "unbounded"), (3, "infeasible")])
def test_an_unbounded_relaxation_needs_an_integer_plan(quadratic, rhs, status):
    first = first_stage([0], [[2]], [rhs], upper=5, integer=True)
    result = solve(Problem(first, blocks([-1, 0], [[1]], [[0, 1]], [[4]], [1], Q=quadratic, upper=np.inf)))
    assert result.status == status and (result.certificate is not None) == (status == "unbounded")
