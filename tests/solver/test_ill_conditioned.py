"""LPs whose objective moves by millions of times a change in their rows, without the exact check's help.

The optima are from GLPK's simplex method in rational arithmetic, on the data as decimals.
"""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dba_cli
from dba_cli import Problem, blocks, first_stage
from dba_cli.solver.engines.interior import engine, styles
from dba_cli.solver.engines.interior.precision import DoubleDoubles
from dba_cli.solver.kernels.records import DoubleDouble, Pivoting
from dba_cli.solver.linsys import tiles
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.symbolic import Symbolic, ones
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from tests.checker import check_answer, close, engines, right_or_withheld
from tests.measure.survey import rational_answer
from tests.models import LAYOUTS, degenerate_lp, random_problem, repeated, set_finishing_cost

solve = partial(dba_cli.solve, exact="off")  # as for problems that are too large for it

# A point that is 0.04% to 400% off passes the residual tests. For 1885 and 7335 the sweep alone finds one.
DECEPTIVE = {
    29: 9.67638685,
    93: 4.00270547,
    109: 2.86666791,
    181: 23.7270425,
    995: 10.7829557,
    1565: -23530.5119,
    1885: 15.0063319,
    2157: 4.76518533,
    7335: 1,
}
# The same with a small dual residual, which hides a large x.
DUAL_DECEPTIVE = {
    30455: -307.97025,
    31819: 421.132033,
    32213: -701.402058,
    32847: 6.9075,
    81613: 437.83625,  # its entries scale evenly, but one cost does not
}
# In doubles the Newton system loses the pivots that matter.
UNRESOLVED = {
    101: -1.21595663,
    439: 7.39659817,
    1555: 1.55690253,
    2703: -64404859.4,
    2893: -56.8209429,
    8747: 19.3437967,
}
OPTIMA = DECEPTIVE | DUAL_DECEPTIVE | UNRESOLVED
# Points that are up to three times off have relative residuals of 1e-10 to 1e-13.
NEAR_ROUNDING = [
    *((seed, False) for seed in (1089, 45873, 60735, 65175, 66917, 70255, 300987, 302259, 415529)),
    *((seed, True) for seed in (31149, 52233, 81205, 122765)),
]


def test_floating_point_alone_finds_these_optima():
    """Rounding may withhold a few verdicts, but none may be wrong."""
    results = {seed: solve(degenerate_lp(seed, seed in DUAL_DECEPTIVE), max_iter=3000) for seed in OPTIMA}
    assert [seed for seed, result in results.items() if not right_or_withheld(result, OPTIMA[seed])] == []
    assert sum(result.status == "optimal" for result in results.values()) >= len(OPTIMA) - 6


@pytest.mark.parametrize(("seed", "optimum"), OPTIMA.items())
def test_with_the_exact_check_each_is_optimal(seed, optimum):
    result = solve(degenerate_lp(seed, dual=seed in DUAL_DECEPTIVE), max_iter=3000, exact="auto")
    assert result.status == "optimal" and close(result.objective, optimum)


@pytest.mark.parametrize(("seed", "status"), [(7, "unbounded"), (939, "unbounded"), (2793, "infeasible")])
def test_a_certificate_that_needs_more_digits(seed, status):
    assert solve(degenerate_lp(seed), max_iter=3000).status == status


@pytest.mark.parametrize(("seed", "dual"), NEAR_ROUNDING)
def test_a_residual_near_rounding_hides_no_wrong_answer(seed, dual):
    problem = degenerate_lp(seed, dual)
    optimum = rational_answer(problem, dual)[1]
    for count in (1, 400):
        assert right_or_withheld(solve(repeated(problem, count)), optimum)
    assert close(solve(problem, exact="auto").objective, optimum)


def test_a_warm_start_must_meet_the_target_too():
    problem = degenerate_lp(1885)
    result = solve(problem, warm_start=solve(problem, finish="off"))
    assert result.status == "optimal" and close(result.objective, DECEPTIVE[1885])


def test_a_checked_answer_is_a_finished_warm_start():
    """Its limits are tightened, yet stay far above rounding."""
    problem = Problem(
        first_stage([1.0]), blocks([1, 2, 4], [[1], [0]], [[1, 2e-2, 1], [2e-2, 1, 1]], [[1, 2]])
    )
    assert solve(problem, warm_start=solve(problem)).iterations == 0


def test_rounded_data_still_ends_optimal():
    """The third row is the sum of the others, but its right-hand side has only nine digits."""
    W = np.array([[1, 1e-3, 1, 0], [1e-3, 1, 1, 1], [1.001, 1.001, 2, 1]])
    exact = blocks([1, 2, 4, 3], [[1], [0], [1]], W, [[1 / 3, 1 / 3, 2 / 3]], [1.0])
    rounded = blocks([1, 2, 4, 3], [[1], [0], [1]], W, [[1 / 3, 1 / 3, 0.666666667]], [1.0])
    clean, result = (solve(Problem(first_stage([0.5]), group)) for group in (exact, rounded))
    assert result.status == "optimal" and close(result.objective, clean.objective)
    assert "residuals fell only to" in result.warnings[0] and not clean.warnings


def test_without_memory_for_more_digits_doubles_do_what_they_can(monkeypatch):
    set_finishing_cost(monkeypatch, 1, double_double_fits=False)
    assert right_or_withheld(solve(degenerate_lp(181)), DECEPTIVE[181])
    check_answer(problem := random_problem(), solve(problem, tol=1e-9))


@pytest.mark.parametrize("seed", [1885, 7335])
def test_the_target_holds_however_long_finishing_takes(monkeypatch, seed):
    set_finishing_cost(monkeypatch, 1e6)
    result = solve(degenerate_lp(seed))
    assert result.status == "optimal" and close(result.objective, DECEPTIVE[seed])


def test_a_fast_sweep_meets_the_target_itself(monkeypatch):
    set_finishing_cost(monkeypatch, 1e6)
    W = np.random.default_rng(0).normal(size=(4, 9))
    W[0, 0] = 1e-7
    problem = Problem(
        first_stage([1.0]), blocks(np.ones(9), np.ones((4, 1)), W, [W.sum(1)], [1.0], Q=np.ones(9))
    )
    result = solve(problem)
    assert result.status == "optimal" and result.eta < 1e-11 and not result.warnings
    assert engines(result) == ["admm"]


def test_without_memory_to_finish_a_wide_coefficient_range_gets_a_warning(monkeypatch):
    set_finishing_cost(monkeypatch, np.inf)
    result = solve(degenerate_lp(1885))
    assert engines(result) == ["admm"] and "the coefficient range is wide" in result.warnings[0]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["lp", "diagonal-qp", "sparse-qp"])
@pytest.mark.parametrize("style", styles.DOUBLE_DOUBLE_STYLES)
def test_double_double_arithmetic_solves_ordinary_problems(monkeypatch, style, kind, layout):
    monkeypatch.setattr(engine, "USUAL", style)
    problem = random_problem(kind, layout)
    result = solve(problem, finish="on", tol=1e-9)
    check_answer(problem, result)
    assert engines(result) == ["admm", "interior-point"]


def as_fraction(rows):
    return sum(Fraction(float(value)) for value in np.ravel(rows))


@given(st.integers(0, 10**6))
def test_sums_keep_their_digits(seed):
    rng = np.random.default_rng(seed)
    high = rng.normal(size=(3, 1, 16)) * 10.0 ** rng.integers(-12, 12, (3, 1, 16))
    high[1] = -high[0]
    low = high * rng.normal(size=high.shape) * 1e-17
    exact, largest = as_fraction([high, low]), np.abs(high).max()
    assert abs(as_fraction(DoubleDoubles().sum(DoubleDouble(high, low), SERIAL)) - exact) <= 1e-27 * largest


@given(st.integers(0, 10**6))
def test_the_schur_complement_of_nearly_equal_rows(seed):
    """Its condition number is about 1e18, so doubles get no digit of it."""
    rng, doubled = np.random.default_rng(seed), DoubleDoubles().array
    W, theta = rng.uniform(1, 2, 3) + 1e-9 * rng.normal(size=(2, 3)), rng.uniform(1, 2, 3)
    group = blocks(np.ones(3), [[1.0], [2.0]], W, [[0, 0]], [1.0])
    symbolic = Symbolic(ones(group.matrix), np.arange(0))
    tiled = tiles.Tiled(
        ScaledStage(group, np.ones(2), np.ones(3), np.ones(1), 1.0), np.arange(1), Team(1), symbolic
    )
    factors = BlockFactors(tiled, symbolic.border(ones(group.coupling)), precision=doubled)
    parts = factors.factorise(doubled(tiled.tile(theta[None])), Pivoting(0.0, 0.0, 0.0, 1.0, 1.0))
    W, theta = (np.vectorize(Fraction)(array) for array in (W, theta))
    (a, b), (_, d) = (W * theta) @ W.T
    assert as_fraction(DoubleDoubles().sum(parts, SERIAL)) / (
        (d - 4 * b + 4 * a) / (a * d - b * b)
    ) == pytest.approx(1, 1e-8)
