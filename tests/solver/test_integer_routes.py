"""Which route an integer problem takes, and HiGHS beside the tree."""

import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import InputError, read, solve
from dba_cli.solver.engines.integer import beside, branch_and_cut, routes, tree
from tests.checker import close
from tests.fixed_charge import depots, fixed_charge, lot_sizing, optimum, portfolio


@settings(max_examples=30)
@given(st.sampled_from([lot_sizing, depots, portfolio]), st.integers(0, 10**6), st.integers(0, 9))
def test_side_by_side_in_any_units(shape, seed, digits):
    interval = sys.getswitchinterval()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "SMALL", -1)
        patch.setattr(beside, "FEW_SCENARIOS", 1000)
        result = solve(fixed_charge(shape, seed, 10.0**digits, 100.0), threads=2)
    assert result.status == "optimal" and close(result.objective, optimum(shape, seed, 10.0**digits), 1.1e-4)
    assert "beside the tree" in result.other_solvers["HiGHS"] and sys.getswitchinterval() == interval


@pytest.mark.parametrize("threads", [1, 2])
def test_a_tree_that_never_closes_gives_way(monkeypatch, threads):
    def stuck(own):
        while not own.monitor.over():
            own.step()

    monkeypatch.setattr(beside, "FEW_SCENARIOS", 0)
    monkeypatch.setattr(routes, "SMALL", -1)
    monkeypatch.setattr(tree.Tree, "run", stuck)
    result = solve(fixed_charge(lot_sizing, 1, 1.0, 1.0), threads=threads, time_limit=60)
    assert result.status == "optimal" and close(result.objective, optimum(lot_sizing, 1, 1.0))
    assert "the extensive form" in result.other_solvers["HiGHS"]


def test_the_user_may_choose_and_a_small_model_goes_the_quick_way():
    problem = fixed_charge(lot_sizing, 1, 1.0, 1.0)
    for asked, engine in (
        ("auto", "extensive-form"),
        *((name,) * 2 for name in ("branch-and-cut", "extensive-form")),
    ):
        result = solve(problem, integer_engine=asked)
        assert result.integer["engine"] == engine and close(result.objective, optimum(lot_sizing, 1, 1.0))
    with pytest.raises(InputError, match="no branch-and-cut, since the objective is quadratic"):
        solve(read("warehouses_3_4", integer=True, quad=0.1), integer_engine="branch-and-cut")


def test_large_blocks_get_a_plan_and_a_gap_before_the_tree(monkeypatch):
    def fails(*_, **__):
        raise branch_and_cut.Stopped

    problem = read("energy_6_3", integer=True)
    best = solve(problem).objective
    monkeypatch.setattr(branch_and_cut, "LARGE_BLOCK", 0)
    monkeypatch.setattr(branch_and_cut, "ScenarioCuts", fails)
    early = solve(problem, integer_engine="branch-and-cut")
    assert early.integer["bound"] <= best <= early.objective * (1 + 1e-4) < 1.5 * best
