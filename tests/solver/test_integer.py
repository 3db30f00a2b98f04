"""Integer optima, against SciPy's MIP solver on a dense extensive form, and against enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from dba_cli import Cone, InputError, Problem, blocks, facility_location, first_stage, read, solve, write
from dba_cli.solver.recourse import lp, mips
from tests.checker import Dense, close, flat, highs_optimum
from tests.models import degenerate_lp

pytestmark = pytest.mark.usefixtures("tree_first")
SEEDS = st.integers(0, 10**6)
TREE, EXTENSIVE = "branch-and-cut", "extensive-form"


def marks(problem):
    return np.concatenate([np.tile(np.isin(np.arange(s.n), s.integers), s.count) for s in problem.stages])


def verdict(problem):
    dense = Dense(problem)
    # SciPy's HiGHS can miss the optimum if an integer column has a fractional bound.
    lower, upper = np.where(
        marks(problem), [np.ceil(dense.lower), np.floor(dense.upper)], [dense.lower, dense.upper]
    )

    def run(cost, whole=True):
        rows, box = LinearConstraint(dense.A, dense.b, dense.b), Bounds(lower, upper)
        given = {"constraints": rows, "bounds": box, "integrality": marks(problem) * whole}
        # It can also miss the optimum with presolve or without it, so the better plan counts.
        runs = [milp(cost, **given, options={"mip_rel_gap": 1e-9, "presolve": on}) for on in (False, True)]
        return min(runs, key=lambda found: found.fun if found.status == 0 else np.inf)

    if run(0 * dense.c).status == 2:
        return "infeasible", None
    return ("optimal", run(dense.c).fun) if run(dense.c, False).status == 0 else ("unbounded", None)


def check_plan(problem, result, optimum):
    dense, x = Dense(problem), flat(result.point, "x")
    assert result.status == "optimal" and close(result.objective, optimum, 1.1e-4)
    assert (x[marks(problem)] % 1 == 0).all() and np.abs(dense.A @ x - dense.b).max() < 1e-5
    dense.inside(x, 1e-9)
    assert close(result.objective, dense.value(x), 1e-9)
    assert result.integer["bound"] <= optimum + 1e-6 * (1 + abs(optimum)) and result.integer["gap"] <= 1e-4


def agrees(problem, engine=None, **options):
    (status, optimum), result = verdict(problem), solve(problem, integer=True, **options)
    assert result.status == status
    if optimum is not None:
        check_plan(problem, result, optimum)
        assert engine in (None, result.integer["engine"])
    return result


def sites(seed, recourse=False, most=1, count=None):
    """Sites serve customers, who may be turned away at a price only if the seed is even."""
    rng = np.random.default_rng(seed)
    n0, customers, count = rng.integers(2, 6), rng.integers(2, 6), count or rng.integers(1, 8)
    size, n = rng.integers(1, 9, (n0, customers)), n0 * customers
    loads = np.kron(np.eye(n0), np.ones(customers)) * size.ravel()
    W = np.block(
        [
            [loads, np.eye(n0), np.zeros((n0, customers))],
            [np.tile(np.eye(customers), n0), np.zeros((customers, n0)), np.eye(customers)],
        ]
    )
    B = np.vstack([-np.diag(rng.integers(4, 14, n0)), np.zeros((customers, n0))])
    b = np.hstack([np.zeros((count, n0)), rng.random((count, customers)) < 0.7])
    cost = np.concatenate([rng.integers(-9, 9, n), np.zeros(n0), np.full(customers, 25)])
    upper = np.concatenate([np.ones(n), np.full(n0, np.inf), np.full(customers, 1 - seed % 2)])
    budget = np.append(rng.integers(1, 4, n0), 1)[None]
    return Problem(
        first_stage(
            [*rng.integers(1, 12, n0), 0], budget, [2 * n0 - 1.5], upper=[most] * n0 + [np.inf], integer=range(n0)
        ),
        blocks(
            cost, np.pad(B, ((0, 0), (0, 1))), W, b, rng.dirichlet(np.ones(count)), upper=upper,
            integer=range(n if recourse else 0),
        ),
    )  # fmt: skip


@settings(max_examples=50)
@given(SEEDS, st.sampled_from([1, 3]))
def test_an_integer_first_stage_with_recourse_that_is_complete_or_not(seed, most):
    agrees(sites(seed, most=most), TREE)


@settings(max_examples=60)
@given(SEEDS, st.booleans())
def test_a_mixed_first_stage_on_degenerate_lps(seed, dual):
    problem = degenerate_lp(2 * seed, dual, scenarios=4)
    first, whole = problem.first, np.arange(0, problem.first.n, 2)
    lower, upper = first.lower.base.copy(), first.upper.base.copy()
    lower[whole], upper[whole] = np.maximum(lower[whole], -6.5), np.minimum(upper[whole], 6.5)
    bounds = {"lower": replace(first.lower, base=lower), "upper": replace(first.upper, base=upper)}
    agrees(replace(problem, first=replace(first, integers=whole, **bounds)))


@settings(max_examples=50)
@given(SEEDS, st.sampled_from([1, 2]))
def test_integer_recourse_with_binary_links(seed, threads):
    agrees(sites(seed, recourse=True), TREE, threads=threads)


def knapsacks(seed, unit, filler):
    """Sites add room to three knapsacks, whose trees are deep. Costs are multiples of `unit`."""
    rng = np.random.default_rng(seed)
    size = rng.integers(10, 60, (3, 18))
    cost = unit * np.concatenate(
        [-size.mean(axis=0).round() - rng.integers(0, 3, 18), np.zeros(3), np.full(3, 2)]
    )
    W, upper = np.hstack([size, np.eye(3), -filler * np.eye(3)]), np.append(np.ones(18), np.full(6, np.inf))
    return Problem(
        first_stage(unit * rng.integers(10, 50, 4), upper=1, integer=range(4)),
        blocks(
            cost,
            -rng.integers(10, 60, (3, 4)),
            W,
            rng.integers(150, 250, (2, 3)),
            [0.3, 0.7],
            upper=upper,
            integer=range(18),
        ),
    )


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([1, 3, 0.37]), st.sampled_from([1, 7]))
def test_scenario_mips_with_deep_trees(seed, unit, filler):
    agrees(knapsacks(seed, unit, filler), TREE)


@pytest.mark.parametrize(("unit", "filler", "step"), [(1, 1, 1), (3, 1, 3), (0.37, 1, 0), (3, 7, 0)])
def test_the_objective_has_a_step_only_if_overflow_is_whole(unit, filler, step):
    assert mips.objective_step(knapsacks(0, unit, filler).groups[0]) == step


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("module", "name"), [(lp, "COMPILED_ROWS"), (mips, "NODES")])
def test_scenario_mips_that_the_kernel_leaves_go_to_highs(monkeypatch, module, name, seed):
    monkeypatch.setattr(module, name, 1)
    result = agrees(knapsacks(seed, 1, 1))
    assert "scenario MIPs" in result.other_solvers["HiGHS"]


@settings(max_examples=15)
@given(SEEDS)
def test_other_links_take_the_extensive_form(seed):
    result = agrees(sites(seed, recourse=True, most=2), EXTENSIVE)
    assert "not binary" in result.strategy_reason and result.other_solvers["HiGHS"].startswith(
        "the extensive form"
    )


def fixed(problem, plan):
    ends = [
        replace(bound, base=np.append(plan, bound.base[len(plan) :]))
        for bound in (problem.first.lower, problem.first.upper)
    ]
    return replace(problem, first=replace(problem.first, lower=ends[0], upper=ends[1]))


@settings(max_examples=8)
@given(SEEDS)
def test_a_quadratic_objective_goes_to_scip(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2))
    problem = Problem(
        first_stage(rng.normal(size=2), upper=2, Q=root.T @ root, integer=True),
        blocks([1, 3], rng.normal(size=(1, 2)), [[1, -1]], rng.normal(size=(3, 1)), [1 / 3] * 3, Q=[1, 0.5]),
    )
    best = min(Dense(fixed(problem, plan)).optimum() for plan in itertools.product([0.0, 1, 2], repeat=2))
    check_plan(problem, result := solve(problem), best)
    assert result.other_solvers == {"SCIP": "the extensive form"}


@settings(max_examples=25)
@given(SEEDS, st.booleans(), st.booleans())
def test_facility_location(seed, quadratic, constrained):
    rng = np.random.default_rng(seed)
    count, customers = (4, 5) if quadratic else (9, 12)
    costs = rng.integers(4, 14, count), np.where(rng.random((count, customers)) < 0.3, 0, 9 + seed % 3)
    words = {"H": [np.arange(count) % 2], "beta": [1]} if constrained else {}
    words |= {"quadratic": rng.integers(0, 20, (count, customers))} if quadratic else {}
    relaxed = facility_location(*costs, relaxation="lp", **words)
    result = solve(facility_location(*costs, **words), integer=True)
    if quadratic:
        plans = [u for u in itertools.product([0.0, 1], repeat=count) if any(u)]
        best = min(Dense(fixed(relaxed, u)).optimum() for u in plans if not constrained or sum(u[1::2]) == 1)
    else:
        best = verdict(result.problem)[1]
    check_plan(result.problem, result, best)
    assert "closed form" in result.strategy_reason and close(result.facilities["cost"], best)


def test_what_cannot_be_kept_is_refused_by_name():
    cone = first_stage([1, 0, 1], cones=[Cone("soc", 0, 2)], integer=[2])
    with pytest.raises(InputError, match="cones"):
        solve(Problem(cone, blocks([1], [[0, 0, 1]], [[1]], [[1.5]], [1])))


def test_a_feasible_relaxation_without_a_whole_plan():
    problem = Problem(
        first_stage([1], upper=3, integer=True), blocks([1], [[2]], [[1]], [[3]], [1], upper=0.5)
    )
    assert solve(problem).status == "infeasible" and solve(problem, integer=False).status == "optimal"


@pytest.fixture
def stored(dba):
    """Its relaxation is fractional."""
    problem = sites(4, count=30)
    write(problem, "p.dba")
    return verdict(problem)[1]


def test_files_keep_their_integers_unless_they_are_relaxed(dba, stored):
    relaxed = dba("solve", "p.dba", "--relax", "--json")
    assert relaxed["objective"] < stored - 0.01 and "not the integer optimum" in relaxed["warnings"][0]
    assert relaxed["integer"] is None and relaxed["relaxed_integers"]
    assert close(solve(read("p.dba")).objective, stored)
    for options, optimum in (([], stored), (["--relax"], relaxed["objective"])):
        dba("export", "p.dba", "p.mps", *options)
        assert close(highs_optimum("p.mps"), optimum)


def test_verify_checks_integrality_and_says_what_it_leaves(dba, stored):
    dba("solve", "p.dba", "--integer", "--solution", "s.json")
    assert "bound" in dba("verify", "p.dba", "s.json").stdout
    dba("solve", "p.dba", "--relax", "--solution", "r.json")
    assert not dba("verify", "p.dba", "r.json", "--integer", "--json", code=1)["holds"]


def test_studies_keep_integrality(dba, stored):
    report = dba("analyze", "p.dba", "--integer", "--json")
    assert close(report["rp"], stored) and report["ws"] <= report["rp"] + 1e-6
    assert all(value % 1 == 0 for value in list(report["ev_first_stage"].values())[:-1])
    careful = dba("solve", "p.dba", "--integer", "--cvar", 0.8, "--solution", "s.json", "--json")
    priced = dba("evaluate", "p.dba", "s.json", "--integer", "--cvar", 0.8, "--json")
    assert priced["objective"] >= stored - 1e-6 and careful["risk"] == pytest.approx(priced["risk"])
    assert close(careful["objective"], (priced["risk"]["mean"] + priced["risk"]["cvar"]) / 2)
    assert close(dba("batch", "p.dba", "--integer", "--json")["rows"][0]["objective"], stored)


def test_sampling_bounds_bracket_the_integer_optimum(dba, data):
    report = dba("saa", "sslp_5_25_50", "--integer", "--sample", 20, "--replications", 4, "--json")
    assert report["interval"][0] < -121.6 < report["interval"][1] < -100


def test_a_limit_returns_a_plan_and_its_bound_and_a_checkpoint_resumes(dba, data):
    options = ("sslp_5_25_50", "--integer", "--checkpoint", "c.npz")
    whole = dba("solve", "sslp_5_25_50", "--integer", "--json")["iterations"]
    early = dba("solve", *options, "--max-iter", whole - 2, "--json", code=1)
    assert early["status"] == "iteration_limit" and early["integer"]["gap"] > 1e-4
    assert early["integer"]["bound"] < -121.6 <= early["objective"] + 1e-6
    assert dba("verify", "sslp_5_25_50", "c.npz", "--json")["holds"]
    resumed = dba("solve", *options, "--mip-gap", 10, "--json")
    assert resumed["objective"] <= early["objective"] + 1e-6


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("sslp_5_25_100", -127.37), ("sslp_15_45_5", -262.4), ("B1.1", 23468), ("cap71.txt", 932615.75)],
)
def test_published_optima(dba, data, name, optimum):
    assert close(dba("solve", name, "--integer", "--json")["objective"], optimum, 1e-4)
