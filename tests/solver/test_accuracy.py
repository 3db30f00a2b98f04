"""The rule for `optimal` and `infeasible`: noise changes nothing, and neither do constants or large neighbours."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, first_stage, read, solve
from dba_cli.formats.flat.blocks import find_blocks
from dba_cli.formats.varying import Varying
from tests.checker import close, highs_optimum
from tests.models import degenerate_lp, reducible_lp
from tests.solver.test_against_highs import highs


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1, 4]), st.booleans())
def test_noise_in_place_of_zeros_changes_nothing(half, count, reducible):
    problem = reducible_lp(half, count=count) if reducible else degenerate_lp(2 * half, True, count)
    rng = np.random.default_rng(half)

    def noisy(stage):
        b = stage.rhs.dense()
        return replace(stage, rhs=Varying.from_rows(np.where(b, b, rng.choice([-1e-16, 0, 2e-16], b.shape))))

    result = solve(Problem(noisy(problem.first), noisy(problem.groups[0])))
    assert result.status == "optimal" and close(result.objective, highs(problem)[1], 1e-6)


@pytest.mark.parametrize("method", ["admm", "benders"])
def test_an_unavoidable_cost_does_not_loosen_the_plan(method):
    """A newsvendor orders the quantile (3 − 1) / 3 of the demand, whatever the rent."""
    demand = np.arange(1.0, 101)[:, None]
    first = first_stage([1, 1e7], lower=[0, 1], upper=[np.inf, 1])
    problem = Problem(first, blocks([3, 0], [[1, 0]], [[1, -1]], demand, np.full(100, 0.01)))
    assert solve(problem, method=method).point[0].x[0, 0] == pytest.approx(67, abs=1)


def test_a_huge_bound_is_none():
    problem = Problem(first_stage([-1.0], upper=1e20), blocks([0], [[1]], [[-1]], [0], upper=1e30))
    assert solve(problem).status == "unbounded"


@pytest.mark.parametrize(
    "name", ["lp_scfxm1", "lp_bandm", "qp_qrecipe", "qp_qscorpio", "qp_values", "qp_liswet10"]
)
def test_models_of_the_standard_sets(data, name):
    if not (path := data / "standard" / f"{name}.mps.gz").exists():
        pytest.skip("needs the standard set")
    result, known = solve(read(path)), {"qp_liswet10": 49.485785, "qp_values": -1.3966211}
    assert result.status == "optimal" and close(
        result.objective, known.get(name) or highs_optimum(path), 1e-5
    )


@pytest.mark.parametrize(("name", "optimum"), [("qp_dtoc3", 235.2624809), ("qp_qbore3d", 3100.200863)])
def test_other_units_do_not_turn_noise_into_a_scale(data, name, optimum):
    if not (path := data / "standard" / f"{name}.mps.gz").exists():
        pytest.skip("needs the standard set")
    model, rng = read(path).origin.model, np.random.default_rng(1)
    old = model.program
    r, d = 10 ** rng.uniform(-2, 2, old.m), 10 ** rng.uniform(-2, 2, old.n)
    R, D = sp.diags_array(r), sp.diags_array(d)
    program = replace(
        old, A=sp.csr_array(R @ old.A @ D), row_lower=old.row_lower * r, row_upper=old.row_upper * r, c=old.c * d,
        lower=old.lower / d, upper=old.upper / d, Q=sp.csr_array(D @ old.Q @ D),
    )  # fmt: skip
    result = solve(find_blocks(replace(model, program=program), False))
    assert result.status == "optimal" and close(result.objective, optimum, 1e-6)


def test_small_costs_among_penalties_are_followed_to_a_vertex(data):
    if not (path := data / "energy" / "spine_1.mps.gz").exists():
        pytest.skip("needs the energy set")
    result = solve(read(path, integer=False), vertex="on", beside="off")
    assert result.vertex and not result.other_solvers and close(result.objective, 6305391.587, 1e-7)
