"""The check in rational arithmetic, against GLPK's rational simplex method and against Clarabel."""

from dataclasses import replace
from fractions import Fraction
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Indicator, InputError, Problem, Status, blocks, catalogue, first_stage, read, solve
from dba_cli.formats.problem import zero_point
from dba_cli.formats.varying import Varying
from dba_cli.read_options import ReadOptions
from dba_cli.solver.exact import check, simplex
from dba_cli.solver.exact.brackets import brackets
from dba_cli.solver.exact.decimals import computed, rationals
from dba_cli.solver.exact.program import RationalProgram
from dba_cli.solver.log import Hooks, Log
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import Scaled
from dba_cli.solver.monitor import Answer
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings
from dba_cli.solver.tuning import Tuning
from tests.checker import Dense, check_answer, close, engines, flat
from tests.measure.survey import rational_answer
from tests.models import LAYOUTS, degenerate_lp, random_problem, rescaled

# Without the check a wrong point passes the tests. The exact one may fail them once it is rounded.
BEYOND_DOUBLES = [60735, 70255, 45873, 66917, 1089, 65175]


def holds(bounds, optimum, tolerance=1e-8):
    return close(optimum, np.clip(optimum, *bounds), tolerance)


def from_nowhere(problem):
    with np.errstate(all="ignore"):
        yield from brackets(
            RationalProgram(Scaled(problem), zero_point(problem), 1e-6, lambda work: None), 1e-6
        )


@pytest.mark.parametrize("seed", BEYOND_DOUBLES)
def test_a_deceptive_point_is_replaced(seed):
    problem = degenerate_lp(seed)
    optimum, result = rational_answer(problem, False)[1], solve(problem)
    assert close(result.objective, optimum) and holds(result.exact_bounds, optimum)
    if result.status == "optimal":
        check_answer(problem, result, optimum)
    else:
        assert result.status == "numerical_error" and check.UNROUNDABLE in result.warnings


@pytest.mark.parametrize("seed", [122765, 31149, 120803, 81205])
def test_an_optimum_far_from_the_solvers_point(seed):
    """Its x reaches 1e11, where a sum of doubles cannot recompute the objective."""
    problem = degenerate_lp(seed, dual=True)
    optimum, result = rational_answer(problem, True)[1], solve(problem)
    assert result.status == "optimal" and close(result.objective, optimum)
    dense, fractions = Dense(problem), np.vectorize(Fraction)
    c, A, b, x = map(fractions, (dense.c, dense.A, dense.b, flat(result.point, "x")))
    assert close(float(c @ x), optimum) and holds(result.exact_bounds, optimum)
    assert np.linalg.norm((A @ x - b).astype(float)) <= 2e-5 * (1 + np.linalg.norm(dense.b))


def test_a_refuted_claim_is_named_and_replaced():
    problem = read("farmer")
    model = Model(problem, Settings(), SERIAL, Team(1))
    log = Log(model.settings, Hooks(), SERIAL)
    point = solve(problem).point
    claimed = replace(model.kkt.evaluate(point), value=108000.0, dual_value=108000.0)
    answer = Answer(Status.OPTIMAL, point, 1.0, claimed)
    reviewed = check.reviewed(model, answer, log)
    assert (
        close(reviewed.residuals.value, 108390, 1e-12) and "108000 passes the tests" in reviewed.warnings[0]
    )
    assert log.phases[-1].name == "exact"


@pytest.mark.parametrize("stalled", [simplex.STALLED, -1])
@given(st.integers(0, 10**6), st.booleans())
def test_the_simplex_method_alone(stalled, seed, dual):
    problem = degenerate_lp(seed, dual, scenarios=3)
    status, optimum, _ = rational_answer(problem, dual)
    # The reference takes the costs as the decimals that they stand for, and not with the noise of their sums.
    first, group = (replace(s, cost=Varying.from_rows(s.cost.dense().round(10))) for s in problem.stages)
    problem = replace(problem, first=first, groups=(group,))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simplex, "STALLED", stalled)  # -1 leaves only Bland's rule
        try:
            (bracket,) = from_nowhere(problem)
        except simplex.NoExactOptimum as finding:
            assert str(finding) == status
        else:
            assert status == "optimal"
            assert holds([bracket.value - bracket.rounding, bracket.value + bracket.rounding], optimum)


@settings(max_examples=6)
@given(st.sampled_from(LAYOUTS), st.integers(0, 10**6))
def test_each_bracket_of_a_qp_holds_and_they_close(layout, seed):
    problem = random_problem("diagonal-qp", layout, seed, count=3)
    optimum = Dense(problem).optimum()
    for bracket in islice(from_nowhere(problem), 50):
        assert holds([bracket.value - bracket.gap, bracket.value], optimum, 1e-6)
    assert bracket.gap < 1e-6


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["lp", "diagonal-qp", "l1"])
def test_a_right_answer_is_proved(kind, layout):
    problem = replace(random_problem(kind, layout), sense=-1, constant=7.0)
    result, unchecked = solve(problem, exact="on"), solve(problem, exact="off")
    assert holds(result.exact_bounds, Dense(problem).optimum(), 1e-7) and unchecked.exact_bounds is None
    assert result.warnings == [] and engines(result) == engines(unchecked)
    check_answer(problem, result)
    assert kind == "diagonal-qp" or holds(result.exact_bounds, result.objective, 1e-12)


def test_the_exact_optimum_is_reported():
    result = solve(read("farmer"))
    assert result.objective == pytest.approx(108390, 1e-14) and result.phases[-1].name == "exact"
    assert list(result.first_stage.values()) == [170, 80, 250]


def test_the_inner_solves_of_a_study_get_no_exact_check_unasked(dba, monkeypatch):
    monkeypatch.setattr(check._Review, "run", lambda *_: 1 / 0)
    assert close(dba("analyze", "farmer", "--json")["rp"], 108390)
    with pytest.raises(ZeroDivisionError):
        dba("analyze", "farmer", "--exact", "on")


def test_the_exact_point_has_the_multipliers_of_a_nonsmooth_term():
    problem = random_problem("l1", "different")
    problem = replace(problem, first=replace(problem.first, term=Indicator(0.4, 1.6)))
    (bracket,) = from_nowhere(problem)
    result = solve(problem, warm_start=replace(solve(problem), point=bracket.point), tol=1e-9)
    check_answer(problem, result)
    assert result.iterations == 0


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_units_do_not_turn_rounding_into_constraints(half):
    problem = degenerate_lp(2 * half, dual=True)
    result = solve(rescaled(problem, np.random.default_rng(half)), exact="on")
    assert result.status == "optimal" and not result.warnings
    assert holds(result.exact_bounds, rational_answer(problem, True)[1])


def redundant(seed, style):
    """The last row combines the others, up to the digits that this format prints."""
    rng, printed = np.random.default_rng(seed), np.vectorize(lambda value: float(style % value))
    both = rng.normal(size=(3, 10))
    both = np.vstack([both, rng.normal(size=3) @ both])
    B, W = both[:, :2], both[:, 2:]
    b = B @ rng.random(2) + rng.random((4, 8)) @ W.T
    group = blocks(np.arange(1, 9), printed(B), printed(W), printed(b), np.full(4, 0.25))
    return Problem(first_stage([1, 1], upper=2), group)


@pytest.mark.parametrize("style", ["%.12g", "%.14g", "%.15g"])
@pytest.mark.parametrize("seed", range(4))
def test_the_last_digit_of_a_redundant_row_decides_nothing(seed, style):
    result = solve(redundant(seed, style), tuning=Tuning(exact_entries=999))
    meant = solve(redundant(seed, "%.17g"), exact="on")
    assert result.status == "optimal" and close(result.objective, meant.objective) and meant.exact_bounds


@pytest.mark.parametrize(("third", "status"), [(0.333333, "infeasible"), (0.333333333333, "optimal")])
def test_the_exact_verdict_is_the_status_above_the_floor(third, status):
    group = blocks([1], [[0], [0]], [[3], [1]], [[1, third]], [1.0])
    assert solve(Problem(first_stage([1]), group)).status == status


@pytest.mark.parametrize("tuning", [Tuning(exact_updates=0), Tuning(suspect_entries=0)])
def test_a_check_that_runs_out_changes_nothing(monkeypatch, tuning):
    monkeypatch.setattr(check, "UPDATES_BETWEEN_LOOKS", 1)
    result, unchecked = solve(read("farmer"), tuning=tuning), solve(read("farmer"), exact="off")
    assert (result.status, result.objective, result.warnings) == ("optimal", unchecked.objective, [])
    assert result.exact_bounds is None and solve(read("farmer"), exact="on", tuning=tuning).exact_bounds


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_proof_that_is_cut_short_is_not_optimal(monkeypatch, status):
    run = check._Review.run

    def cut_short(self):
        if status == "time_limit":
            self.log.hooks.began -= 1e6
        else:
            self.log.hooks.stop.set()
        return run(self)

    monkeypatch.setattr(check._Review, "run", cut_short)
    result = solve(read("farmer"), exact="on", time_limit=1e5)
    assert result.status == status and result.warnings == [check.UNDECIDED] and not result.exact_bounds
    unasked = solve(read("farmer"), time_limit=1e5)
    assert unasked.status == "optimal" and result.objective == pytest.approx(unasked.objective)


@pytest.mark.parametrize(
    ("kind", "reason"), [("soc", "cones"), ("sparse-qp", "not diagonal"), ("lp", "memory")]
)
def test_an_impossible_check_is_refused(monkeypatch, kind, reason):
    monkeypatch.setattr(check, "usable_memory", lambda: 1_000)
    with pytest.raises(InputError, match=reason):
        solve(random_problem(kind), exact="on")


@given(st.integers(-(10**12) + 1, 10**12 - 1), st.integers(-30, 30))
def test_a_decimal_is_read_as_written(mantissa, exponent):
    value = float(f"{mantissa}e{exponent}")
    values = np.array([value, np.nextafter(value, np.inf) if value else 0.0])
    assert rationals(values) == [mantissa * Fraction(10) ** exponent] * 2 and not computed(values).any()


def test_a_computed_number_is_read_as_stored():
    values = np.array([1 / 3, np.inf])
    assert rationals(values) == [Fraction(1 / 3), None] and computed(values).tolist() == [1, 0]


def test_the_report_and_the_json(dba):
    assert "108390  (proved in rational arithmetic)" in dba("solve", "farmer").stdout
    assert dba("solve", "farmer", "--json")["exact_bounds"] == pytest.approx([108390, 108390], 1e-12)
    assert dba("solve", "farmer", "--exact", "off", "--json")["exact_bounds"] is None


@pytest.mark.parametrize("name", ["4node_8", "env_imp", "fxm2_6", "pltexpA2_6", "stormG2_8"])
def test_public_instances(data, name):
    known = catalogue.reference(name, ReadOptions(normalize=False))
    low, high = solve(read(name, normalize=False), exact="on").exact_bounds
    assert close(low, high, 1e-10) and close(low, known.value, 1e-7)
