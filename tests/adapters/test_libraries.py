"""After `dba_cli.solve(model)`, each library's model holds what its usual solver would have put there."""

import subprocess
import sys

import cvxpy as cp
import linopy
import numpy as np
import pandas as pd
import pulp
import pyomo.environ as pyo
import pypsa
import pytest

import dba_cli
from dba_cli import InputError

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
SENSES = pytest.mark.parametrize("sense", [1, -1])
DEMAND = np.random.default_rng(0).uniform(2, 9, (7, 2))
PRICE = np.random.default_rng(1).uniform(0.3, 0.9, (7, 2))
VERDICTS = pytest.mark.parametrize("verdict", ["infeasible", "unbounded"])


def close(expected, tolerance=2e-5):
    return pytest.approx(expected, rel=tolerance, abs=tolerance, nan_ok=True)


def linopy_model(sense, verdict=None, integer=False):
    m, axes = linopy.Model(), [pd.RangeIndex(7, name="day"), pd.Index(["north", "south"], name="site")]
    demand, price = (pd.DataFrame(table, *axes) for table in (DEMAND, PRICE))
    m.add_variables(name="dropped")
    build = m.add_variables(0, 20, axes[1:], name="build", integer=integer)
    buy = m.add_variables(0, coords=axes, name="buy", mask=demand > 2.2)
    m.remove_variables("dropped")
    m.add_constraints(buy + build >= demand, name="meet")
    m.add_constraints(build.sum() <= (-1 if verdict == "infeasible" else 9.5), name="budget")
    m.add_constraints(1 * buy <= (np.inf if verdict else 50), name="limit")
    cost = 1.1 * build.sum() + (buy * price).sum() * (-1 if verdict == "unbounded" else 1)
    m.add_objective(sense * cost, sense="min" if sense > 0 else "max")
    return m


@SENSES
def test_linopy(sense):
    ours, theirs = linopy_model(sense), linopy_model(sense)
    result = dba_cli.solve(ours)
    theirs.solve("highs", output_flag=False)
    assert (ours.status, ours.termination_condition) == ("ok", "optimal")
    assert result.objective == ours.objective.value == close(theirs.objective.value)
    for name in ("build", "buy"):
        assert ours.variables[name].solution.values == close(theirs.variables[name].solution.values)
    for name in ("meet", "budget", "limit"):
        assert ours.constraints[name].dual.values == close(theirs.constraints[name].dual.values)
    assert result.values["buy[2,south]"] == ours.variables["buy"].solution.loc[2, "south"]
    assert result.structure["blocks"] > 1 and list(result.first_stage) == ["build[north]", "build[south]"]


@pytest.mark.parametrize("marks", [lambda m: m.variables["build"], lambda m: "build", lambda m: ["build[*]"]])
def test_linopy_with_marks_and_integers(marks):
    ours, theirs = linopy_model(1, integer=True), linopy_model(1, integer=True)
    assert dba_cli.solve(ours, marks(ours)).structure["found_by"] == "first_stage"
    theirs.solve("highs", output_flag=False)
    assert ours.solution["build"].values == close(theirs.solution["build"].values)


@VERDICTS
def test_linopy_without_an_optimum(verdict):
    assert dba_cli.solve(m := linopy_model(1, verdict)).status == verdict
    assert (m.status, m.termination_condition) == ("warning", verdict)


def test_linopy_with_a_quadratic_cost_and_a_limit():
    ours, theirs = models = linopy_model(1), linopy_model(1)
    for m in models:
        build = m.variables["build"]
        m.add_objective(m.objective.expression + 0.1 * (build * build).sum(), overwrite=True)
    dba_cli.solve(ours, max_iter=1)
    assert ours.termination_condition == "iteration_limit"
    dba_cli.solve(ours)
    theirs.solve("highs", output_flag=False)
    assert ours.objective.value == close(theirs.objective.value)


def test_pypsas_stochastic_network(data):
    ours, theirs = (pypsa.Network(data / "pypsa/stochastic-network.nc") for _ in range(2))
    assert dba_cli.solve(ours).structure["blocks"] > 1
    theirs.optimize(solver_name="highs", log_to_console=False)
    assert ours.objective == close(theirs.objective, 1e-6)
    assert ours.generators.p_nom_opt.values == close(theirs.generators.p_nom_opt.values, 1e-3)
    for column in ("Capital Expenditure", "Operational Expenditure"):
        assert ours.statistics()[column].sum() == close(theirs.statistics()[column].sum(), 1e-3)


def network():
    n = pypsa.Network(snapshots=range(7))
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=DEMAND[:, 0])
    n.add("Generator", "wind", bus="town", p_nom_extendable=True, capital_cost=9, p_max_pu=PRICE[:, 0])
    n.add("Generator", "gas", bus="town", p_nom=50, marginal_cost=4)
    return n


def test_pypsa_keeps_what_was_added_to_its_model_and_refuses_it_once_it_is_stale():
    ours, theirs = network(), network()
    for n in (ours, theirs):
        (m := n.optimize.create_model()).add_constraints(m["Generator-p_nom"].sum() <= 5, name="space")
    dba_cli.solve(ours)
    theirs.optimize.solve_model(solver_name="highs", log_to_console=False)
    assert ours.generators.p_nom_opt["wind"] == close(5)
    assert ours.buses_t.marginal_price.values == close(theirs.buses_t.marginal_price.values)
    ours.generators.loc["wind", "capital_cost"] = 1e3
    with pytest.raises(dba_cli.InputError, match="create_model"):
        dba_cli.solve(ours)
    ours.optimize.create_model()
    dba_cli.solve(ours)
    assert ours.objective == close(4 * DEMAND[:, 0].sum())


def pyomo_model(sense, verdict=None):
    m = pyo.ConcreteModel()
    m.build, m.fee = pyo.Var(range(2), bounds=(0, 20)), pyo.Var(initialize=3.0)
    m.buy = pyo.Var(range(7), range(2), within=pyo.NonNegativeReals)
    m.fee.fix()
    m.meet = pyo.Constraint(
        m.buy.index_set(), rule=lambda m, d, s: m.buy[d, s] + m.build[s] + 1 >= DEMAND[d, s]
    )
    m.budget = pyo.Constraint(expr=(-2, m.build[0] + m.build[1], -1 if verdict == "infeasible" else 7.5))
    bought = sum(PRICE[key] * m.buy[key] for key in m.buy) * (-1 if verdict == "unbounded" else 1)
    m.cost = pyo.Objective(expr=sense * (m.fee + 1.1 * pyo.quicksum(m.build.values()) + bought), sense=sense)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def pyomo_numbers(m):
    variables = [*m.build.values(), *m.buy.values()]
    duals = [m.dual[row] for row in m.component_data_objects(pyo.Constraint)]
    return [pyo.value(m.cost), *(x.value for x in variables), *(m.rc[x] for x in variables), *duals]


@SENSES
@pytest.mark.parametrize("by_plugin", [False, True])
def test_pyomo(sense, by_plugin):
    ours, theirs = pyomo_model(sense), pyomo_model(sense)
    if by_plugin:
        pyo.assert_optimal_termination(dba_cli.plugin("pyomo", first_stage="build").solve(ours))
    else:
        assert dba_cli.solve(ours, ours.build).objective == close(pyo.value(ours.cost))
    pyo.SolverFactory("highs").solve(theirs)
    assert pyomo_numbers(ours) == close(pyomo_numbers(theirs))


@VERDICTS
def test_pyomo_without_an_optimum(verdict):
    results = dba_cli.plugin("pyomo").solve(m := pyomo_model(1, verdict))
    assert results.solver.termination_condition == verdict and m.build[0].value is None


def test_pyomo_at_a_limit():
    results = dba_cli.plugin("pyomo").solve(pyomo_model(1), options={"max_iter": 1})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations


@SENSES
def test_pyomo_with_quadratic_terms(sense):
    m = pyo.ConcreteModel()
    m.x, m.y, m.dual = pyo.Var(), pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.cost = pyo.Objective(expr=sense * ((m.x - 3) ** 2 + (m.y - 3) ** 2), sense=sense)
    dba_cli.solve(m)
    assert [m.x.value, m.y.value, m.dual[m.disc]] == close([1, 1, -2 * sense], 1e-3)
    for rule, cause in ((m.x * m.y <= 1, "'odd' is not convex"), (pyo.exp(m.x) <= 4, "odd is nonlinear")):
        m.odd = pyo.Constraint(expr=rule)
        with pytest.raises(InputError, match=cause):
            dba_cli.solve(m)
        m.del_component("odd")


def pulp_model(sense, verdict=None, kind="Continuous"):
    problem = pulp.LpProblem("sites", sense)
    variable = getattr(problem, "add_variable", pulp.LpVariable)
    build = [variable(f"build_{s}", 0, 20, kind) for s in range(2)]
    buy = {key: variable(f"buy_{key[0]}_{key[1]}", 0) for key in np.ndindex(7, 2)}
    bought = pulp.lpSum(float(PRICE[key]) * x for key, x in buy.items()) * (
        -1 if verdict == "unbounded" else 1
    )
    problem += sense * (3 + 1.1 * pulp.lpSum(build) + bought)
    for key, x in buy.items():
        problem += x + build[key[1]] >= float(DEMAND[key])
    problem += pulp.lpSum(build) <= (-1 if verdict == "infeasible" else 9.5), "budget"
    return problem


def pulp_numbers(problem):
    rows = problem.constraints() if callable(problem.constraints) else problem.constraints.values()
    columns = [number for x in problem.variables() for number in (x.varValue, x.dj)]
    return [
        pulp.value(problem.objective),
        *columns,
        *(number for row in rows for number in (row.pi, row.slack)),
    ]


@SENSES
@pytest.mark.parametrize("by_plugin", [False, True])
def test_pulp(sense, by_plugin):
    ours, theirs = pulp_model(sense), pulp_model(sense)
    ours.solve(dba_cli.plugin("pulp")) if by_plugin else dba_cli.solve(ours, "build_*")
    if hasattr(pulp, "PULP_CBC_CMD"):
        theirs.solve(pulp.PULP_CBC_CMD(msg=False))
        assert ours.status == theirs.status == pulp.LpStatusOptimal
    else:  # PuLP 4 comes without CBC, and its HiGHS gives the slack of a ≥ row the other sign
        theirs.solve(pulp.HiGHS(msg=False))
        for row in theirs.constraints():
            row.slack *= -row.sense
    assert pulp_numbers(ours) == close(pulp_numbers(theirs))


@pytest.mark.parametrize(("verdict", "code"), [("infeasible", -1), ("unbounded", -2), (None, 1)])
def test_pulps_statuses(verdict, code):
    found = pulp_model(1, verdict, "Integer").solve(dba_cli.plugin("pulp"))
    assert getattr(found, "status", found) == code


def cvxpy_model(sense, verdict=None):
    centre = cp.Variable(2, name="centre")
    ways = cp.Variable((7, 2), nonneg=True)
    X = cp.Variable((2, 2), PSD=True)
    rules = [
        cp.SOC(np.full(7, 0.5), ways - DEMAND, axis=1),
        cp.sum(centre) == 9,
        centre[0] <= 4,
        X >> np.array([[1.0, 2.0], [2.0, 1.0]]),
        *([centre[1] <= 4] * (verdict == "infeasible")),
    ]
    cost = cp.sum(cp.norm(ways - np.ones((7, 1)) @ cp.reshape(centre, (1, 2), order="C"), axis=1)) + 2
    cost += 0.1 * cp.sum_squares(centre) + (X[0, 0] + 2 * X[1, 1]) * (-1 if verdict == "unbounded" else 1)
    return cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), rules), centre


def cvxpy_numbers(problem):
    duals = [
        own
        for rule in problem.constraints
        for own in (rule.dual_value if isinstance(rule.dual_value, list) else [rule.dual_value])
    ]
    return np.hstack(
        [np.ravel(part) for part in (problem.value, *(x.value for x in problem.variables()), *duals)]
    )


@SENSES
@pytest.mark.parametrize("by_plugin", [False, True])
def test_cvxpy(sense, by_plugin):
    (ours, centre), (theirs, _) = cvxpy_model(sense), cvxpy_model(sense)
    if by_plugin:
        ours.solve(solver=dba_cli.plugin("cvxpy"), tol=1e-8)
    else:
        result = dba_cli.solve(ours, centre)
        assert result.objective == close(ours.value) and result.first_stage["centre[0]"] == centre.value[0]
    theirs.solve(solver="CLARABEL")
    assert ours.status == "optimal" and cvxpy_numbers(ours) == close(cvxpy_numbers(theirs), 3e-3)


@VERDICTS
def test_cvxpy_without_an_optimum(verdict):
    dba_cli.solve(problem := cvxpy_model(-1, verdict)[0])
    assert (problem.status, problem.value) == (verdict, np.inf if verdict == "unbounded" else -np.inf)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_cvxpy_with_integers_and_a_limit():
    x, on = cp.Variable(2, integer=True), cp.Variable(boolean=True)
    dba_cli.solve(problem := cp.Problem(cp.Maximize(cp.sum(x) - on), [x <= 2.5 * on, x >= 0]))
    assert [problem.value, *x.value, on.value] == close([3, 2, 2, 1])
    dba_cli.solve(problem := cvxpy_model(1)[0], max_iter=1)
    assert problem.status == "user_limit"


def test_the_libraries_stay_optional():
    script = "import sys, dba_cli; dba_cli.solve(dba_cli.read('farmer')); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert not {"linopy", "pypsa", "pyomo", "pulp", "cvxpy"} & set(modules.split())
