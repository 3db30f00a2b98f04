"""Backward errors, against dense arithmetic on the extensive form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, read, solve
from dba_cli.formats.problem import StagePoint
from dba_cli.solver.engines.interior.method import LANDED_ROUNDINGS
from dba_cli.solver.model.backward import Backward
from dba_cli.solver.model.scaling import Scaled
from tests.checker import Dense, flat
from tests.models import LAYOUTS, random_problem, rescaled

EPS = np.finfo(float).eps


@given(st.sampled_from(["lp", "diagonal-qp"]), st.sampled_from(LAYOUTS), st.integers(0, 10**6))
def test_it_is_the_worst_residual_over_its_own_terms(kind, layout, seed):
    """The point is so large that the typical sizes, which are added to the terms, do not count."""
    problem, rng = random_problem(kind, layout, seed, count=3), np.random.default_rng(seed)
    point = [
        StagePoint(*(1e12 * rng.normal(size=(stage.count, size)) for size in (stage.n, stage.m, stage.n)))
        for stage in problem.stages
    ]
    dense, (x, y, z) = Dense(problem), (flat(point, name) for name in "xyz")
    A, curved = dense.A, dense.Q @ x
    sides = [
        (A @ x - dense.b, abs(A) @ abs(x), A),
        (A.T @ y + z - curved - dense.c, abs(A.T) @ abs(y) + abs(z) + abs(curved), A.T),
    ]
    for found, (residual, terms, matrix) in zip(Backward(Scaled(problem), point).roundings(), sides):
        slack = np.sqrt(np.maximum(np.count_nonzero(matrix, axis=1) / 16, 1))
        assert found == pytest.approx(np.max(abs(residual) / (8 * EPS * (terms + 1) * slack)), 1e-3)


def redundant(last):
    """The second row is the first over 3."""
    problem = Problem(first_stage([1]), blocks([1], [[0], [0]], [[3], [1]], [[1, last]], [1.0]))
    x = np.array([[(1 / 3 + last) / 2]])
    first = StagePoint(np.zeros((1, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    return problem, [first, StagePoint(x, np.array([[0.0, 1.0]]), np.zeros((1, 1)))]


@pytest.mark.parametrize(
    ("last", "explained"),
    [(0.33333333, True), (0.333333333333, True), (0.333, False), (0.33333433, False), (1 / 3 + 1e-13, False)],
)
def test_only_a_last_printed_digit_excuses_a_residual(last, explained):
    problem, point = redundant(last)
    backward = Backward(Scaled(problem), point)
    assert backward.roundings()[0] > 1 and backward.explained() == explained


def test_a_nan_is_not_within_rounding():
    problem, point = redundant(1 / 3)
    assert Backward(Scaled(problem), point).roundings().max() <= 1
    point[1].x[:] = np.nan
    assert Backward(Scaled(problem), point).roundings()[0] > 1


@pytest.mark.parametrize("units", [False, True])
def test_a_public_instance_with_very_unequal_entries_raises_no_alarm(data, units):
    problem = read("fxm2_16")
    problem = rescaled(problem, np.random.default_rng(0)) if units else problem
    result = solve(problem, exact="off")
    assert result.status == "optimal" and result.warnings == list(problem.warnings)
    assert Backward(Scaled(problem), result.point).roundings().max() <= LANDED_ROUNDINGS
