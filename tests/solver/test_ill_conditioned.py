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
from dba_cli.solver import tiles
from dba_cli.solver.block_factors import BlockFactors
from dba_cli.solver.interior import method
from dba_cli.solver.interior.precise import exact_sum, widen
from dba_cli.solver.kernels.records import Pivoting, Wide
from dba_cli.solver.parallel import SERIAL, Team
from dba_cli.solver.scaling import ScaledStage
from tests.checker import check_answer, close
from tests.models import LAYOUTS, degenerate_lp, random_problem, repeated, set_finishing_cost
from tests.survey import rational_answer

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
# Rounding times a multiplier near their optima exceeds the tolerance, so only the exact check can vouch for these.
RIGHT_BY_LUCK = (181, 8747, 32213, 32847)
OPTIMA = DECEPTIVE | DUAL_DECEPTIVE | UNRESOLVED


@pytest.mark.parametrize(("seed", "optimum"), OPTIMA.items())
def test_the_exact_optimum_is_found(seed, optimum):
    result = solve(degenerate_lp(seed, dual=seed in DUAL_DECEPTIVE), max_iter=3000)
    assert close(result.objective, optimum)
    assert result.status == "optimal" or (seed in RIGHT_BY_LUCK and "nearly dependent" in result.warnings[0])


@pytest.mark.parametrize("seed", RIGHT_BY_LUCK)
def test_the_exact_check_vouches_for_a_lucky_answer(seed):
    result = solve(degenerate_lp(seed, dual=seed in DUAL_DECEPTIVE), max_iter=3000, exact="auto")
    assert result.status == "optimal" and close(result.objective, OPTIMA[seed])


@pytest.mark.parametrize(("seed", "status"), [(7, "unbounded"), (939, "unbounded"), (2793, "infeasible")])
def test_a_certificate_that_needs_more_digits(seed, status):
    assert solve(degenerate_lp(seed), max_iter=3000).status == status


# In the last two, the best point changes its weak side after the rival was seen.
@pytest.mark.parametrize(("seed", "optimum"), [(1089, 7.09100244), (60735, 18.2995836), (65175, 12.5621732)])
def test_a_contradicted_point_is_not_called_optimal(seed, optimum):
    result = solve(degenerate_lp(seed))
    assert result.eta <= 1e-5 and not close(result.objective, optimum)
    assert result.status == "numerical_error" and "too ill-conditioned" in result.warnings[0]


@pytest.mark.parametrize(("seed", "optimum"), [(31149, 558.060781), (52233, 347.913171)])
def test_an_answer_that_rounding_spoils_is_not_called_optimal(seed, optimum):
    result = solve(degenerate_lp(seed, dual=True))
    if result.status == "optimal":  # another processor may round more luckily
        assert close(result.objective, optimum)
    else:
        assert result.status == "numerical_error" and "redundant rows" in result.warnings[0]


@pytest.mark.parametrize(
    ("seed", "dual"),
    [
        *((seed, False) for seed in (45873, 66917, 70255, 300987, 302259, 415529)),
        (81205, True),
        (122765, True),
    ],
)
@pytest.mark.parametrize("count", [1, 400])
def test_a_residual_near_rounding_hides_no_wrong_answer(seed, dual, count):
    """Points that are up to three times off have relative residuals of 1e-10 to 1e-13."""
    problem = degenerate_lp(seed, dual)
    result = solve(repeated(problem, count))
    if result.status == "optimal":
        assert close(result.objective, rational_answer(problem, dual)[1])
    else:
        assert result.status == "numerical_error" and result.warnings


def test_a_warm_start_is_doubted_too():
    problem = degenerate_lp(1885)
    swept = solve(problem, finish="off")
    result = solve(problem, warm_start=swept)
    assert not close(swept.objective, DECEPTIVE[1885]) and close(result.objective, DECEPTIVE[1885])


def test_a_checked_answer_is_a_finished_warm_start():
    problem = degenerate_lp(109)
    assert solve(problem, warm_start=solve(problem)).iterations == 0


def test_rounded_data_still_ends_optimal():
    """The third row is the sum of the others, but its right-hand side has only nine digits."""
    W = np.array([[1, 1e-3, 1, 0], [1e-3, 1, 1, 1], [1.001, 1.001, 2, 1]])
    exact = blocks([1, 2, 4, 3], [[1], [0], [1]], W, [[1 / 3, 1 / 3, 2 / 3]], [1.0])
    rounded = blocks([1, 2, 4, 3], [[1], [0], [1]], W, [[1 / 3, 1 / 3, 0.666666667]], [1.0])
    clean, result = (solve(Problem(first_stage([0.5]), group)) for group in (exact, rounded))
    assert result.status == "optimal" and close(result.objective, clean.objective)
    assert "residuals fell only to" in result.warnings[0] and not clean.warnings


def test_without_memory_for_more_digits_the_doubt_is_reported(monkeypatch):
    set_finishing_cost(monkeypatch, 1, precise_fits=False)
    result = solve(degenerate_lp(181))
    assert not close(result.objective, DECEPTIVE[181])
    assert result.status == "numerical_error" and "times its rounding" in result.warnings[0]


@pytest.mark.parametrize("seed", [1885, 7335])
def test_a_point_is_doubted_however_long_finishing_takes(monkeypatch, seed):
    set_finishing_cost(monkeypatch, 1e6)
    result = solve(degenerate_lp(seed))
    assert result.status == "optimal" and close(result.objective, DECEPTIVE[seed])


def test_a_fast_sweep_removes_the_doubt_itself(monkeypatch):
    set_finishing_cost(monkeypatch, 1e6)
    W = np.random.default_rng(0).normal(size=(4, 9))
    W[0, 0] = 1e-7
    problem = Problem(
        first_stage([1.0]), blocks(np.ones(9), np.ones((4, 1)), W, [W.sum(1)], [1.0], Q=np.ones(9))
    )
    result = solve(problem)
    assert result.status == "optimal" and result.eta < 1e-11 and not result.warnings
    assert [phase.name for phase in result.phases] == ["admm"]


def test_without_memory_to_finish_the_answer_is_marked_as_unchecked(monkeypatch):
    set_finishing_cost(monkeypatch, np.inf)
    result = solve(degenerate_lp(1885))
    assert not close(result.objective, DECEPTIVE[1885]) and "--finish on forces it" in result.warnings[0]


def test_blocks_without_lanes(monkeypatch):
    monkeypatch.setattr(tiles, "FEW_SCENARIOS", 100)
    monkeypatch.setattr(tiles, "LARGE_BLOCK", 0)
    assert close(solve(degenerate_lp(109)).objective, DECEPTIVE[109])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["lp", "diagonal-qp", "sparse-qp"])
@pytest.mark.parametrize("style", method.PRECISE)
def test_the_wide_arithmetic_solves_ordinary_problems(monkeypatch, style, kind, layout):
    monkeypatch.setattr(method, "STYLES", (style,))
    problem = random_problem(kind, layout)
    result = solve(problem, finish="on", tol=1e-9)
    check_answer(problem, result)
    assert [phase.name for phase in result.phases] == ["admm", "interior-point"]


def as_fraction(rows):
    return sum(Fraction(float(value)) for value in np.ravel(rows))


@given(st.integers(0, 10**6))
def test_sums_keep_their_digits(seed):
    rng = np.random.default_rng(seed)
    high = rng.normal(size=(3, 1, 16)) * 10.0 ** rng.integers(-12, 12, (3, 1, 16))
    high[1] = -high[0]
    low = high * rng.normal(size=high.shape) * 1e-17
    exact, largest = as_fraction([high, low]), np.abs(high).max()
    assert abs(as_fraction(exact_sum(Wide(high, low), SERIAL)) - exact) <= 1e-27 * largest


@given(st.integers(0, 10**6))
def test_the_schur_complement_of_nearly_equal_rows(seed):
    """Its condition number is about 1e18, so doubles get no digit of it."""
    rng = np.random.default_rng(seed)
    W, theta = rng.uniform(1, 2, 3) + 1e-9 * rng.normal(size=(2, 3)), rng.uniform(1, 2, 3)
    group = blocks(np.ones(3), [[1.0], [2.0]], W, [[0, 0]], [1.0])
    tiled = tiles.Tiled(ScaledStage(group, np.ones(2), np.ones(3), np.ones(1), 1.0), np.arange(1), Team(1))
    parts = BlockFactors(tiled, widen).factorise(widen(tiled.tile(theta[None])), Pivoting(0.0, 0.0, 1.0, 1.0))
    W, theta = (np.vectorize(Fraction)(array) for array in (W, theta))
    (a, b), (_, d) = (W * theta) @ W.T
    assert as_fraction(exact_sum(parts, SERIAL)) / ((d - 4 * b + 4 * a) / (a * d - b * b)) == pytest.approx(
        1, 1e-8
    )
