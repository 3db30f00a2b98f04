"""Conflicts of flat models, confirmed as infeasible and minimal by SciPy."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import solve
from dba_cli.analysis.irreducible import irreducible
from dba_cli.formats.extensive import Extensive


def is_feasible(A, b, members, whole=False):
    rows = [int(own["name"][4:-1]) for own in members if "side" not in own]
    bounds = [[None, None] for _ in A.T]
    for own in (own for own in members if "side" in own):
        bounds[int(own["name"][2:-1])][own["side"] == "upper"] = own["value"]
    return (
        linprog(0 * A[0], A[rows], b[rows], bounds=bounds, integrality=int(whole)).status == 0
        if rows
        else True
    )


def model_of(A, b):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(A.shape[1]), bounds=(0, 3))
    m.row = pyo.Constraint(
        range(len(A)), rule=lambda m, i: sum(a * m.x[j] for j, a in enumerate(A[i]) if a) <= b[i]
    )
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_a_conflict_is_infeasible_and_nothing_can_be_spared(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (12, 8)) * (rng.random((12, 8)) < 0.3)
    A[np.arange(12), rng.integers(0, 8, 12)] = rng.choice([-1, 2], 12)
    result = solve(model_of(A * 1.0, b := rng.integers(-4, 4, 12) * 1.0))
    assert (result.status == "optimal") == (linprog(0 * A[0], A, b, bounds=(0, 3)).status == 0)
    if result.status != "optimal":
        (conflict,) = result.conflicts
        members = [*conflict["rows"], *conflict["bounds"]]
        assert conflict["minimal"] and not is_feasible(A, b, members)
        assert all(is_feasible(A, b, members[:k] + members[k + 1 :]) for k in range(len(members)))


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_conflict_that_only_whole_numbers_have(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (8, 5)) * (rng.random((8, 5)) < 0.5) * 1.0
    A[np.arange(8), rng.integers(0, 5, 8)] = 2
    A[1], middle = -A[0], rng.uniform(0.5, 2.5, 5)
    A[:2] *= 2  # The first two rows hold an even sum within 0.3 of an odd number.
    j, total = np.abs(A[0]).argmax(), A[0] @ middle
    middle[j] += (2 * np.floor(total / 2) + 1 - total) / A[0, j]
    model = model_of(A, b := A @ middle + 0.3)
    model.x[...].domain = pyo.Integers
    result = solve(model)
    assume(not result.certificate)
    (conflict,) = result.conflicts
    members = [*conflict["rows"], *conflict["bounds"]]
    assert conflict["minimal"] and conflict["integers"] and not is_feasible(A, b, members, whole=True)
    assert all(is_feasible(A, b, members[:k] + members[k + 1 :], whole=True) for k in range(len(members)))


def test_the_scenario_that_whole_numbers_cannot_serve(dba, tmp_path):
    (tmp_path / "m.lp").write_text("min\n x + y\nst\n need: 2 y = 4\n spare: y - x <= 0\ngeneral\n y\nend\n")
    (tmp_path / "s.csv").write_text("scenario,need\neven,4\nodd,5\n")
    shown = dba(
        "solve", "m.lp", "--first-stage", "x", "--scenarios", "s.csv", "--report", "r.html", code=3
    ).stdout
    assert "No plan can serve scenario odd" in shown and "spare" not in shown
    assert "y is a whole number" in shown and "y is a whole number" in (tmp_path / "r.html").read_text(
        "utf-8"
    )


def test_cvxpys_rows_have_their_labels_or_their_places():
    x = cp.Variable(2)
    rows = [x[1] <= 9, x >= 0, (cp.sum(x) <= -1).set_label("budget")]
    (conflict,) = solve(cp.Problem(cp.Minimize(x[0]), rows)).conflicts
    assert {row["name"] for row in conflict["rows"]} == {"constraints[1][0]", "constraints[1][1]", "budget"}


def test_a_wrong_bound_in_a_long_model_is_named():
    m, hours = pyo.ConcreteModel(), range(3000)
    m.make, m.store = pyo.Var(hours, bounds=(0, 10)), pyo.Var(hours, bounds=(0, 2))
    m.meet = pyo.Constraint(
        hours, rule=lambda m, t: m.make[t] + m.store[(t - 1) % len(hours)] - m.store[t] == 5
    )
    m.cost = pyo.Objective(expr=sum((1 + t % 5) * m.make[t] for t in hours))
    m.make[1234].setub(1)
    (conflict,) = solve(m).conflicts
    assert [row["name"] for row in conflict["rows"]] == ["meet[1234]"]
    assert {(own["name"], own["side"]) for own in conflict["bounds"]} == {
        ("make[1234]", "upper"),
        ("store[1233]", "upper"),
        ("store[1234]", "lower"),
    }


def test_when_time_runs_out_the_set_so_far_is_given():
    result = solve(model_of(np.array([[1.0, 1], [-1, -1], [1, -1]]), np.array([1.0, -2, 1])))
    form = Extensive.of(result.problem.origin.model.program)
    found = irreducible(form, lambda: True, result.flat_certificate.y)
    assert not found.minimal and {0, 1} <= set(found.rows)


def test_the_screen_and_the_columns_of_a_ray(dba, tmp_path):
    (tmp_path / "m.lp").write_text("min\n x + y\nst\n need: x + y >= 4\nbounds\n x <= 1\n y <= 1.5\nend\n")
    assert all(words in dba("solve", "m.lp", code=3).stdout for words in ("need", "x ≤ 1", "y ≤ 1.5"))
    (tmp_path / "m.lp").write_text("min\n z - x\nst\n link: x - 2 y <= 4\n other: z >= 1\nend\n")
    blame = dba("solve", "m.lp", "--json", code=3)["certificate"]["blame"]
    assert {"x", "y"} <= {own["name"] for own in blame} and "z" not in {own["name"] for own in blame}
