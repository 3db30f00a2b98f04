"""The recourse oracle and the L-shaped method, against HiGHS on the extensive form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import InputError, Problem, blocks, first_stage, read, solve
from dba_cli.formats import smps
from dba_cli.formats.problem import StagePoint
from dba_cli.formats.smps import distribution
from dba_cli.solver import plan
from dba_cli.solver.engines.benders.master import Master
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.recourse import lp, oracle, pieces
from dba_cli.solver.settings import Settings
from tests.checker import Dense, check_answer, close, engines, flat
from tests.models import (
    core_with,
    degenerate_lp,
    random_problem,
    reducible_lp,
    write_smps,
)


def verdict(problem):
    dense = Dense(problem)
    data = {"A_eq": dense.A, "b_eq": dense.b, "bounds": np.column_stack([dense.lower, dense.upper])}
    if linprog(0 * dense.c, **data).status == 2:
        return "infeasible", None
    found = linprog(dense.c, **data)
    return ("optimal", found.fun) if found.status == 0 else ("unbounded", None)


def agrees(problem, **options):
    status, value = verdict(problem)
    result = solve(problem, method="benders", exact="off", **options)
    assert result.status == status
    if value is not None:
        check_answer(problem, result, value)
    return result


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans())
def test_degenerate_lps_with_free_columns_and_incomplete_recourse(seed, dual):
    agrees(degenerate_lp(2 * seed, dual))


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.booleans())
def test_random_right_hand_sides_bounds_costs_and_entries(seed, feasible):
    agrees(reducible_lp(seed, feasible=feasible, count=9))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["bounds", "varying", "different"]))
def test_the_compiled_residuals_of_any_point_are_those_of_dense_arithmetic(seed, layout):
    problem = reducible_lp(seed, count=9) if layout == "bounds" else random_problem("lp", layout, seed)
    model, rng = Model(problem, Settings(), SERIAL, Team(1)), np.random.default_rng(seed)
    point = [
        StagePoint(*(rng.normal(size=(stage.count, size)) for size in (stage.n, stage.m, stage.n)))
        for stage in problem.stages
    ]
    found, dense, (x, y, z) = model.confirm(point), Dense(problem), (flat(point, name) for name in "xyz")
    rows, columns = np.abs(dense.A @ x - dense.b), np.abs(y @ dense.A + z - dense.c)
    assert [found.violation.amount, found.value] == pytest.approx([rows.max(), dense.value(x)])
    assert found.worst.primal >= (rows / (1 + abs(dense.A) @ abs(x) + abs(dense.b))).max() - 1e-12
    n0 = problem.first.n
    assert found.named["dual_bar"] == pytest.approx(
        np.linalg.norm(columns[n0:]) / (1 + np.linalg.norm(dense.c[n0:]))
    )


@pytest.mark.parametrize("layout", ["shared", "varying", "different"])
@pytest.mark.parametrize("threads", [1, 3])
def test_many_scenarios(layout, threads):
    result = agrees(random_problem("lp", layout, count=140), threads=threads)
    assert engines(result) == ["benders-sample", "benders"] and "HiGHS" in result.other_solvers


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_large_blocks_go_to_highs(monkeypatch, seed):
    monkeypatch.setattr(lp, "COMPILED_ROWS", 0)
    assert "scenario LPs" in agrees(degenerate_lp(seed)).other_solvers["HiGHS"]


@pytest.mark.parametrize("seed", range(0, 16, 2))
def test_multipliers_that_are_not_stored_are_computed_again(monkeypatch, seed):
    monkeypatch.setattr(oracle, "STORED_BYTES", 0)
    monkeypatch.setattr(pieces, "PIECE_ENTRIES", 200)
    agrees(degenerate_lp(seed, dual=True, scenarios=60))


def test_a_master_that_is_unbounded_without_cuts():
    """x pays 1, and costs 2 beyond a demand of a million."""
    problem = Problem(
        first_stage([-1.0], lower=-np.inf), blocks([2, 0], [[1]], [[-1, 1]], [[1e6], [3e6]], [0.75, 0.25])
    )
    assert close(agrees(problem).objective, -1e6)


def test_a_default_solve_starts_with_the_sweep_and_passes_verify(dba):
    result = dba("solve", "farmer_343", "--solution", "s.npz", "--json")
    assert [phase["name"] for phase in result["phases"]][:3] == ["admm", "benders-sample", "benders"]
    assert dba("verify", "farmer_343", "s.npz", "--json")["holds"]
    assert "benders" not in engines(solve(read("farmer_343"), finish="on"))


def test_a_wrong_forecast_has_a_way_back(monkeypatch):
    calls = iter(range(10**6))
    monkeypatch.setattr(plan, "_rival_of_l_shaped", lambda *_: lambda work: next(calls) > 2)
    result = solve(read("farmer_343"))
    assert engines(result)[:3] == ["admm", "benders-sample", "admm"] and close(result.objective, 109926.18)


def test_a_gap_that_closes_slowly_is_given_up_early(data):
    result = solve(read("ssn", sample=1000))
    assert result.status == "optimal" and "interior-point" in engines(result)
    assert sum(phase.iterations for phase in result.phases if phase.name == "benders") < 40


def test_it_is_for_lps():
    with pytest.raises(InputError, match="quadratic"):
        solve(read("farmer", quad=1.0), method="benders")


def test_a_limit_gives_the_best_plan_and_a_checkpoint_resumes(dba):
    options = ("--method", "benders", "--checkpoint", "c.npz")
    early = dba("solve", "farmer_343", *options, "--max-iter", 4, "--json", code=1)
    assert early["status"] == "iteration_limit" and early["violation"]["amount"] < 1e-6
    assert early["objective"] < 109926.2
    assert close(dba("solve", "farmer_343", *options, "--json")["objective"], 109926.18)


def test_studies_use_the_oracle(dba, tmp_path, monkeypatch):
    passes, call = [], oracle.Oracle.evaluate
    monkeypatch.setattr(oracle.Oracle, "evaluate", lambda *given: passes.append(1) or call(*given))
    dba("solve", "farmer_343", "--finish", "on", "--solution", "s.json")
    assert not passes and close(dba("evaluate", "farmer_343", "s.json", "--json")["objective"], 109926.18)
    assert 1 <= len(passes) <= 2


@pytest.fixture
def streams(monkeypatch):
    """Nothing fits in memory, and no piece is kept."""
    monkeypatch.setattr(smps, "MAX_SCENARIOS", 2)
    monkeypatch.setattr(pieces, "KEPT_NUMBERS", 300)
    monkeypatch.setattr(pieces, "PIECE_ENTRIES", 2000)


@pytest.mark.parametrize("options", [[], ["--sample", 3000], ["--method", "benders"]])
def test_a_stream_gives_the_same_answer(dba, request, options):
    held = dba("solve", "farmer_343", *options, "--json")
    request.getfixturevalue("streams")
    result = dba("solve", "farmer_343", *options, "--json")
    assert close(result["objective"], held["objective"]) and result["scenarios"] == held["scenarios"]
    assert result["eta"] <= 1e-5 and not result["warnings"]
    assert "too many" in dba("solve", "farmer_343", *options, "--solution", "s.npz", code=2).stderr


def test_a_stream_stops_and_resumes(dba, streams):
    early = dba("solve", "farmer_343", "--checkpoint", "c.npz", "--max-iter", 5, "--json", code=1)
    assert "small sample" in early["warnings"][0]
    assert close(dba("solve", "farmer_343", "--checkpoint", "c.npz", "--json")["objective"], 109926.18)


def test_an_infeasible_stream_names_its_scenario(dba, tmp_path, streams):
    stoch = "INDEP DISCRETE\n" + "".join(f" RHS DEMAND {d} TWO 0.125\n" for d in (1, 2, 3, 4, 5, 20, 6, 7))
    stem = write_smps(tmp_path, core_with(sections="BOUNDS\n UP B Y 1\n"), stoch=stoch)
    result = dba("solve", stem, "--json", code=3)
    assert {blame["scenario"] for blame in result["certificate"]["blame"]} <= {6, None}


def test_a_large_latin_hypercube_has_each_stratum_once(monkeypatch):
    monkeypatch.setattr(distribution, "LISTED_STRATA", 0)
    parts = [distribution._strata(1000, span, 1, 0) for span in (range(300), range(300, 1000))]
    assert sorted(np.concatenate(parts)) == list(range(1000))
    assert abs(np.corrcoef(np.concatenate(parts), distribution._strata(1000, range(1000), 1, 1))[0, 1]) < 0.1


def test_the_masters_plan_is_put_back_on_its_rows():
    """An error that HiGHS may leave would otherwise hand the solve to another engine."""
    model = Model(read("farmer_343"), Settings(), SERIAL, Team(1))
    exact = np.array([170.0, 80.0, 250.0, 0.0])  # the last is the land that is left
    refined = Master(model).refined(exact * (1 + 1e-10))
    assert refined[3] == 0 and abs(refined.sum() - 500) < 1e-11 and refined == pytest.approx(exact, rel=1e-9)
