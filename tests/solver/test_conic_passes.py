"""The compiled PSD projection against NumPy's, and the pass over differing blocks against the one on arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import solve
from dba_cli.solver.engines.admm import ragged_blocks
from dba_cli.solver.linsys import products
from dba_cli.solver.model.cones import PsdBatch
from dba_cli.solver.model.quick_psd import ALLOWED, QuickPsd
from dba_cli.solver.parallel.team import Team
from tests.checker import flat
from tests.models import random_problem

SPECTRA = {
    "spread": lambda rng, n: rng.normal(size=n),
    "repeated": lambda rng, n: rng.integers(-1, 3, n),
    "low rank": lambda rng, n: (np.arange(n) < 2) * rng.normal(size=n),
    "graded": lambda rng, n: rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-12, 0, n),
    "definite": lambda rng, n: rng.choice([-1, 1]) * rng.uniform(1, 2, n),
}


def packed(matrix):
    rows, columns = np.triu_indices(len(matrix))
    return matrix[rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def matrix_and_projection(seed, order, spectrum):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(order, order)))[0]
    values = SPECTRA[spectrum](rng, order) * 10.0 ** rng.integers(-6, 7)
    return (packed(basis * own @ basis.T) for own in (values, np.maximum(values, 0)))


@given(
    st.integers(0, 10**6),
    st.integers(2, 70),
    st.sampled_from(list(SPECTRA)),
    st.sampled_from([0, 1e-12, 1e-7]),
)
@settings(max_examples=150)
def test_a_projection_meets_its_tolerance(seed, order, spectrum, tolerance):
    x, expected = matrix_and_projection(seed, order, spectrum)
    found = PsdBatch(order, Team(1)).project(x[None], tolerance)[0]
    assert np.linalg.norm(found - expected) <= (ALLOWED * tolerance + 1e-12) * np.linalg.norm(x)


def test_the_kernel_itself_settles_an_ordinary_matrix():
    x, expected = matrix_and_projection(0, 51, "spread")
    assert QuickPsd(51).project(x, found := np.empty_like(x), 1e-10)
    assert np.linalg.norm(found - expected) <= 1e-7 * np.linalg.norm(x)


@pytest.mark.parametrize("strategy", ["smw-diagonal", "cholesky", "pcg"])
@pytest.mark.parametrize("kind", ["lp", "diagonal-qp", "soc", "psd"])
def test_differing_blocks_take_the_same_steps_as_on_arrays(monkeypatch, kind, strategy):
    problem, takes, taken = random_problem(kind, "different", count=5), ragged_blocks.takes, []
    options = {"strategy": strategy, "finish": "off", "exact": "off", "max_iter": 40, "threads": 2}
    monkeypatch.setattr(ragged_blocks, "takes", lambda scaled: taken.append(takes(scaled)) or taken[-1])
    compiled = solve(problem, **options)
    monkeypatch.setattr(ragged_blocks, "takes", lambda scaled: False)
    assert taken == [True]
    assert flat(compiled.point, "x") == pytest.approx(flat(solve(problem, **options).point, "x"), abs=1e-3)


@pytest.mark.parametrize("kind", ["lp", "psd"])
def test_single_precision_gives_way_before_a_tight_tolerance(monkeypatch, kind):
    problem = random_problem(kind, "different", count=5)
    options = {"strategy": "cholesky", "finish": "off", "exact": "off", "tol": 1e-10}
    monkeypatch.setattr(products, "DENSE_FROM", 2)
    double = solve(problem, **options)
    monkeypatch.setattr(products, "CACHED_ENTRIES", 0)
    single = solve(problem, **options)
    assert single.status == "optimal" and single.objective == pytest.approx(double.objective, rel=1e-8)
    assert (flat(single.point, "x") != flat(double.point, "x")).any()
