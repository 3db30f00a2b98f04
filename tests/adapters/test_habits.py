"""An adapter takes the model as it is now, and leaves nothing stale on it."""

import cvxpy as cp
import linopy
import numpy as np
import pulp
import pyomo.environ as pyo
import pypsa
import pytest
from pyomo.network import Arc, Port

import dba_cli
from dba_cli import InputError, solve
from tests.checker import close

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@pytest.fixture
def shop():
    m = pyo.ConcreteModel()
    m.build, m.buy = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.meet, m.cost = pyo.Constraint(expr=m.build + m.buy >= 4), pyo.Objective(expr=m.build + 3 * m.buy)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.fixture
def town():
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=10)
    n.add("Generator", ["coal", "gas"], bus="town", p_nom=20, marginal_cost=[2, 5])
    return n


def cap_coal(n, _=None):
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= 4, name="coal-cap")


@pytest.mark.parametrize("solved_first", [False, True])
def test_pypsa_keeps_what_was_added_to_its_model(town, solved_first):
    solve(town) if solved_first else town.optimize.create_model()
    cap_coal(town)
    assert close(solve(town).objective, 114) and close(solve(town).objective, 114)
    town.model.constraints["coal-cap"].update(rhs=6)
    assert close(solve(town).objective, 96)
    town.loads.loc["homes", "p_set"] = 15
    with pytest.raises(InputError, match="create_model"):
        solve(town)


@pytest.mark.parametrize("first", [solve, lambda n: n.optimize(snapshots=[0], log_to_console=False)])
def test_pypsa_solves_the_network_as_it_is_now(town, first):
    first(town)
    town.loads.loc["homes", "p_set"] = 15
    assert close(solve(town).objective, 90)


@pytest.mark.parametrize(("column", "value"), [("marginal_cost", 7), ("p_nom", 6)])
def test_pypsa_refuses_a_model_from_before_an_edit(town, column, value):
    town.optimize.create_model()
    town.generators.loc["coal", column] = value
    with pytest.raises(InputError, match="create_model"):
        solve(town)


def test_pypsa_takes_added_costs_and_its_own_keywords(town):
    model = town.optimize.create_model(snapshots=[0, 1])
    model.objective += model["Generator-p"].sum()
    assert close(solve(town).objective, 60)
    assert close(
        solve(town, snapshots=[0], extra_functionality=cap_coal, solver_options={"threads": 1}).objective, 38
    )
    assert close(solve(town).objective, 60)


def test_pypsa_leaves_no_stale_prices_and_checks_its_buses(town):
    solve(town)
    town.generators.loc["coal", ["committable", "p_min_pu"]] = [True, 0.8]
    assert close(solve(town).objective, 150) and not town.buses_t.marginal_price.to_numpy().any()
    town.add("Load", "mill", bus="twon", p_set=5)
    with pytest.raises(ValueError, match="mill"):
        solve(town)


def test_linopy_answers_in_the_users_units():
    m = linopy.Model()
    buy = m.add_variables(0, name="buy", scaling=1000)
    meet = m.add_constraints(buy >= 4, name="meet", scaling=10)
    m.add_objective(3 * buy, scaling=0.01)
    result = solve(m)
    assert [result.objective, result.values["buy"], result.duals["meet"]] == pytest.approx([12, 4, 3])
    assert [m.objective.value, float(buy.solution), float(meet.dual)] == pytest.approx([12, 4, 3])


def test_pyomo_with_fixed_variables(shop):
    shop.limit = pyo.Constraint(expr=shop.build <= 3)
    shop.build.fix(3 + 1e-9)
    assert close(solve(shop).objective, 6)
    shop.buy.fix(2)
    assert close(solve(shop).objective, 9)
    shop.buy.fix(0)
    assert solve(shop).status == "infeasible"


def test_pyomo_leaves_nothing_stale(shop):
    solve(shop)
    assert not shop.build.stale and shop.dual
    shop.more = pyo.Constraint(expr=shop.build + shop.buy >= 50)
    assert solve(shop).status == "infeasible" and shop.build.stale and not shop.dual


@pytest.mark.parametrize(("rotated", "slope"), [(False, -1 / (2 * 8**0.5)), (True, -1 / 8**0.5)])
def test_the_dual_of_a_row_that_becomes_a_cone(shop, rotated, slope):
    shop.t, shop.u = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    shop.cone = pyo.Constraint(
        expr=shop.build**2 + shop.buy**2 - shop.t * (shop.u if rotated else shop.t) <= 0
    )
    shop.cost.expr = shop.t + shop.u
    solve(shop)
    assert shop.dual[shop.cone] == pytest.approx(slope, rel=1e-3)


def test_pyomo_refuses_what_it_would_drop(shop):
    shop.build.domain = pyo.RangeSet(0, 10, 5)
    with pytest.raises(InputError, match="domain of build"):
        solve(shop)
    shop.inlet, shop.outlet = Port(initialize={"flow": shop.build}), Port(initialize={"flow": shop.buy})
    shop.pipe = Arc(source=shop.outlet, destination=shop.inlet)
    with pytest.raises(InputError, match="Arc"):
        solve(shop)


def test_usual_keywords(shop, capsys):
    assert solve(shop, solver_options={"timelimit": 1e-9}).status == "time_limit"
    assert close(solve(shop, msg=False, keepfiles=False, warm_start=True).objective, 4)
    assert not capsys.readouterr().out and solve(shop, tee=True) and "optimal" in capsys.readouterr().out
    with pytest.raises(InputError, match="simplex_strategy"):
        solve(shop, simplex_strategy=4)


def test_pulp_with_its_keywords_and_after_an_infeasible_solve():
    m, x = pulp.LpProblem("shop"), pulp.LpVariable("x", 0, 5, cat="Integer")
    m += x
    m += x >= 1.5
    m.solve(dba_cli.plugin("pulp", mip=False, timeLimit=60, gapRel=0.01))
    assert close(x.value(), 1.5) and close(solve(m).objective, 2)
    m += x >= 6
    assert solve(m).status == "infeasible" and x.value() is None


def test_cvxpy_with_bounds_and_without_variables():
    x = cp.Variable(2)
    misfit = cp.abs(0.5 * (np.array([[1.0, 0], [0, 1], [1, 1]]) @ x) - np.array([1, 1, 2.15]))
    assert close(solve(cp.Problem(cp.Minimize(cp.sum(misfit)))).objective, 0.15)
    X = cp.Variable((3, 3), symmetric=True, bounds=[np.diag([1.0, 2, 3]), np.full((3, 3), 5.0)])
    assert close(solve(cp.Problem(cp.Minimize(cp.sum(X)))).objective, 6)
    assert solve(cp.Problem(cp.Minimize(1), [cp.Constant(2) <= 1])).status == "infeasible"
    assert solve(cp.Problem(cp.Minimize(7), [cp.Constant(0) <= 1])).objective == 7
