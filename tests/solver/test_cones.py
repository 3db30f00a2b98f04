"""Second-order, rotated and PSD cones, and a Q for each block, against Clarabel and the catalogue."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Cone, InputError, Problem, blocks, catalogue, first_stage, read, solve, svec
from dba_cli.formats.varying import Varying
from dba_cli.read_options import ReadOptions
from tests.checker import check_answer, close, engines

SMALL = ["weber_5_200", "feeder_15_200", "lyapunov_4_100", "wasserstein_10_200", "rebalance_20_100"]


def _columns(rng):
    """Keywords for two free columns, one that is not negative and some cones; and a point inside them."""
    cones, inside = [], [0.0, 0.0, 1.0]
    for kind in rng.choice(["soc", "rsoc", "psd"], rng.integers(0, 4)):
        cones.append(Cone(str(kind), len(inside), order := int(rng.integers(2, 5))))
        inside += list(svec(np.eye(order)) if kind == "psd" else 1.0 * (np.arange(order) <= (kind == "rsoc")))
    return {"cones": cones, "lower": np.where(np.arange(len(inside)) < 2, -np.inf, 0.0)}, np.array(inside)


def conic_problem(seed, curved=False):
    """Both it and its dual have an interior point, since every cone here is its own dual."""
    rng = np.random.default_rng(seed)
    (words, e0), (own, e), count, m = _columns(rng), _columns(rng), rng.integers(1, 20), rng.integers(2, 5)
    A = rng.normal(size=(2, len(e0)))
    B = rng.normal(size=(count, m, len(e0)))
    W = rng.normal(size=(count, m, len(e)))
    y, p = rng.normal(size=(count, m)), rng.dirichlet(np.full(count, 3.0))
    if curved:
        roots = rng.normal(size=(count, 2, len(e)))
        own["Q"] = list(roots.transpose(0, 2, 1) @ roots)
    c = e0 + rng.normal(size=2) @ A + np.einsum("k,kij,ki->j", p, B, y)
    group = blocks(e + np.einsum("kij,ki->kj", W, y), list(B), list(W), B @ e0 + W @ e, p, **own)
    return Problem(first_stage(c, A, A @ e0, **words), group)


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["auto", "whole"]))
def test_the_finishing_phase_against_clarabel(seed, curved, strategy):
    problem = conic_problem(seed, curved)
    result = solve(problem, finish="on", tol=1e-7, strategy=strategy)
    check_answer(problem, result, tol=1e-7)
    assert result.iterations < 150


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(["soc", "rsoc", "psd"]))
def test_cones_without_an_optimum(seed, kind):
    """One more group has a cone whose trace must be negative, or is paid for growing."""
    problem, cone = conic_problem(seed), Cone(kind, 0, 2 if kind == "psd" else 3)
    trace = {"soc": [1.0, 0, 0], "rsoc": [1.0, 1, 0], "psd": [1.0, 0, 1]}[kind]
    unlinked = np.zeros((1, problem.first.n))
    for status, cost, row, rhs in (
        ("infeasible", 1, trace, -0.5),
        ("unbounded", -1, [0, kind == "psd", kind != "psd"], 1),
    ):
        other = blocks(cost * np.array(trace), unlinked, [np.array(row, float)], [rhs], [1e-5], cones=[cone])
        result = solve(
            replace(problem, groups=(*problem.groups, other), warnings=("probabilities",)), max_iter=5000
        )
        assert result.status == status and result.certificate.margin > 0


@pytest.mark.parametrize("tol", [1e-5, 1e-8])
@pytest.mark.parametrize("name", [*SMALL, "truss1", "truss2", "truss3", "truss5", "truss7"])
def test_the_catalogues_conic_problems(request, name, tol):
    if name.startswith("truss"):
        request.getfixturevalue("data")
    result, known = solve(read(name), tol=tol), catalogue.reference(name, ReadOptions())
    assert result.status == "optimal" and close(
        result.objective, known.value, 20 * tol + known.uncertainty + 1e-8
    )
    assert not result.other_solvers and (name.startswith("truss") or result.structure["blocks"] >= 100)


@pytest.mark.parametrize("name", ["truss2", "truss3", "lyapunov_6_40"])
def test_the_finishing_phase_has_digits_to_spare(request, name):
    """Each σ gives it another start, and so other roundings."""
    if name.startswith("truss"):
        request.getfixturevalue("data")
    for sigma in (0.3, 1.0, 3.0):
        result = solve(read(name), tol=1e-9, sigma=sigma, finish="on", max_iter=200)
        assert result.status == "optimal" and engines(result) == ["admm", "interior-point"]


@pytest.mark.parametrize("name", ["weber_5_200", "lyapunov_4_100", "wasserstein_10_200", "truss2", "truss7"])
def test_the_sweep_alone_rescales_its_cones(request, name):
    if name.startswith("truss"):
        request.getfixturevalue("data")
    result = solve(read(name), finish="off", max_iter=10_000)
    assert result.status == "optimal" and close(
        result.objective, catalogue.reference(name, ReadOptions()).value
    )


def test_the_sweep_alone_rescales_the_heads_of_rotated_cones():
    """Minimise the mean of t, with 2 t u ≥ ‖D (x − d)‖² and u = 1/2. So x is the mean of d, and t is far above u."""
    rng, n, count = np.random.default_rng(0), 6, 50
    D, d = np.diag(np.geomspace(0.1, 10, n)), rng.normal(1.0, 1.0, (count, n))
    B, W = np.vstack([np.zeros(n), -D]), np.eye(n + 1, n + 2, 1)
    rhs = np.hstack([np.full((count, 1), 0.5), -d @ D])
    group = blocks(np.eye(n + 2)[0], B, W, rhs, np.full(count, 1 / count), cones=[Cone("rsoc", 0, n + 2)])
    result = solve(Problem(first_stage(np.zeros(n), lower=-np.inf), group), finish="off", max_iter=4000)
    assert result.status == "optimal" and close(result.objective, (d @ D).var(axis=0).sum())


def test_a_column_that_is_fixed_in_some_scenarios_only():
    """As the output of a solar plant is at night. There is no interior between its bounds."""
    problem = read("storage_200_8")
    (group,), rng = problem.groups, np.random.default_rng(0)
    upper = group.upper.dense().copy()
    upper[:, :200] = np.where(rng.random((8, 200)) < 0.3, 0.0, upper[:, :200])
    problem = replace(problem, groups=(replace(group, upper=Varying.from_rows(upper)),))
    result = solve(problem, finish="on", tol=1e-8, exact="off")
    assert result.status == "optimal" and engines(result) == ["admm", "interior-point"]
    assert close(result.objective, solve(problem, method="benders").objective) and result.iterations < 130


def test_sigma_and_tau():
    problem = conic_problem(1)
    fixed = solve(problem, sigma=0.3, fixed_sigma=True, finish="off", max_iter=300)
    assert {line.sigma for line in fixed.trace if line.phase == "admm"} == {0.3}
    assert len({line.sigma for line in solve(problem, sigma=300.0, finish="off", max_iter=300).trace}) > 1
    short, usual, same = (solve(problem, plain=True, max_iter=5, tau=tau) for tau in (1.0, None, 1.618))
    assert short.trace[-1].eta != usual.trace[-1].eta == same.trace[-1].eta
    with pytest.raises(InputError, match="--tau needs --plain"):
        solve(problem, tau=1.0)


def test_a_callback_sees_every_iterate_in_the_users_units_and_may_stop():
    seen = []
    result = solve(read("farmer_343"), callback=seen.append, exact="off")
    assert [own.iteration for own in seen[:30]] == list(range(1, 31))
    assert seen[-1].point[0].x[0, :3] == pytest.approx(list(result.first_stage.values()), rel=1e-2)
    stopped = solve(read("farmer_343"), callback=lambda now: now.iteration == 7)
    assert stopped.status == "interrupted" and stopped.iterations <= 8
