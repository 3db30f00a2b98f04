"""The pieces against the formulas that they implement."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from dba_cli import Cone, Problem, blocks, facility_location, first_stage, svec
from dba_cli.formats.problem import zero_point
from dba_cli.solver.engines.admm.sweep import Sweep
from dba_cli.solver.kernels.records import Pivoting
from dba_cli.solver.linsys.block_factors import BlockFactors
from dba_cli.solver.linsys.choice import _paper
from dba_cli.solver.linsys.symbolic import cheapest_symbolic, ones
from dba_cli.solver.linsys.tiles import Tiled
from dba_cli.solver.model.cones import Projection
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.scaling import ScaledStage
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.result import Start
from dba_cli.solver.settings import Settings
from tests.checker import Dense
from tests.models import random_problem


def make_sweep(problem, strategy, **options):
    return Sweep(
        Model(problem, Settings(**options), SERIAL, Team(1)), strategy, Start(zero_point(problem), 0.7)
    )


def test_a_sweep_is_the_proximal_minimisation_of_the_sgs_theorem():
    """Lemma 2: one cycle of sGS-ALM minimises L(w) + σ/2 ‖w − wᵏ‖² in the norm of sGS(Q), over w = (z, z̄, y, ȳ)."""
    rng = np.random.default_rng(1)
    groups = blocks(
        rng.normal(size=4),
        rng.normal(size=(3, 2, 5)),
        rng.normal(size=(3, 2, 4)),
        rng.normal(size=(3, 2)),
        np.ones(3),
    )
    sweep = make_sweep(
        Problem(first_stage(rng.normal(size=5), rng.normal(size=(2, 5)), rng.normal(size=2)), groups),
        "smw",
        method="alm",
    )
    dense, sigma = Dense(Problem(sweep.scaled.first.data, sweep.scaled.second.data)), sweep.sigma

    def values(*names):
        return np.concatenate(
            [
                getattr(stage.new, name).ravel()
                for name in names
                for stage in (sweep.first, sweep.blocks.iterates)
            ]
        )

    for k in range(3):
        sweep.iterate()
        sweep.advance(k)
    before, x = values("z", "y"), values("x")
    sweep.iterate()
    n = len(x)
    F = np.hstack([np.eye(n), dense.A.T])
    Q, block = F.T @ F, np.repeat([0, 1, 2], [n, 2, 6])
    U, D = Q * np.less.outer(block, block), Q * np.equal.outer(block, block)
    S = U @ np.linalg.solve(D, U.T)
    root = scipy.linalg.cholesky(Q + S)
    linear = F.T @ (dense.c - x / sigma) + S @ before + np.append(np.zeros(n), dense.b / sigma)

    lower = np.where(block == 0, 0.0, -np.inf)  # δ*(−z) is the indicator of z ≥ 0
    minimiser = lsq_linear(root, np.linalg.solve(root.T, linear), (lower, np.inf), method="bvls", tol=1e-14).x
    assert values("z", "y") == pytest.approx(minimiser, abs=1e-8)


@pytest.mark.parametrize("layout", ["shared", "varying", "different"])
@pytest.mark.parametrize("kind", ["lp", "diagonal-qp"])
def test_the_fused_kernels_follow_the_array_sweep(kind, layout):
    problem, seen = random_problem(kind, layout, count=21), []
    for strategy in ("smw", "whole", "cholesky"):
        sweep = make_sweep(problem, strategy)
        for k in range(1, 12):
            sweep.iterate()
            sweep.restart(2.0) if k == 5 else sweep.advance(k % 5 + 1)
        sweep.iterate()
        residuals, _ = sweep.inspect()
        seen.append(
            [
                *residuals.named.values(),
                residuals.value,
                residuals.dual_value,
                residuals.primal_priced,
                residuals.dual_priced,
            ]
        )
    assert type(make_sweep(problem, "smw").blocks) is not type(sweep.blocks)
    assert seen[:2] == [pytest.approx(seen[2], abs=1e-9)] * 2


def test_the_ufl_block_factor_is_the_closed_form_inverse():
    p = 7
    group = facility_location(np.ones(p), np.ones((p, 1))).groups[0]
    symbolic, linking = cheapest_symbolic(ones(group.matrix)), np.unique(group.coupling.columns)
    tiled = Tiled(
        ScaledStage(group, np.ones(p + 1), np.ones(2 * p), np.ones(1), 1.0), linking, Team(1), symbolic
    )
    factors = BlockFactors(tiled, symbolic.border(ones(group.coupling.on_columns(linking))))
    factors.factorise(tiled.zeros(2 * p) + 1, Pivoting(0.0, 0.0, 0.0, 1.0, 1.0))
    values = factors.factor.values.table[0, :, 0]
    assert len(symbolic.index) == p  # no fill: a solve costs O(p)
    L = np.eye(p + 1)
    L[symbolic.index, np.repeat(np.arange(p + 1), np.diff(symbolic.start))] = values[:p]
    vector = np.append(2, np.ones(p))
    closed_form = np.diag(np.append(0, np.full(p, 0.5))) + np.outer(vector, vector) / (2 * p)
    assert np.linalg.inv(L).T @ np.diag(values[p:]) @ np.linalg.inv(L) == pytest.approx(
        closed_form[np.ix_(tiled.order, tiled.order)]
    )


@given(st.integers(1, 45), st.floats(0, 1), st.booleans(), st.integers(0, 10**6))
def test_psd_projection_from_either_side(order, share, repeated, seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(order, order)))[0]
    values = np.where(np.arange(order) < share * order, 1, -1) * (
        rng.integers(0, 3, order) if repeated else rng.random(order)
    )
    cone = Cone("psd", 0, order)
    projected = Projection(first_stage(np.zeros(cone.stop), cones=[cone]))(
        svec(basis * values @ basis.T)[None]
    )
    assert projected[0] == pytest.approx(svec(basis * np.maximum(values, 0) @ basis.T), abs=1e-10)


def test_psd_projection_of_a_diagonal_matrix():
    values = np.append([2.0, 2.0, 1.0], -np.ones(37))
    project = Projection(first_stage(np.zeros(820), cones=[Cone("psd", 0, 40)]))
    assert project(svec(np.diag(values))[None])[0] == pytest.approx(
        svec(np.diag(np.maximum(values, 0))), abs=1e-10
    )


@given(st.integers(0, 10**6))
def test_the_jacobian_of_the_projection(seed):
    rng, project = np.random.default_rng(seed), Projection(random_problem("mixed").first)
    x, direction = rng.normal(size=(2, 1, 8))
    slope = (project(x + 1e-7 * direction) - project(x - 1e-7 * direction)) / 2e-7
    assert project.derivative(x[0], direction) == pytest.approx(slope, abs=1e-5)


def test_the_papers_rules():
    assert [_paper(False, rows).name for rows in (4999, 5000, 49_999, 50_000)] == [
        "cholesky",
        "smw",
        "smw",
        "smw-diagonal",
    ]
    assert _paper(True, 10**6).name == "shared"
    assert [make_sweep(random_problem(count=count), "shared").first.newton for count in (99, 100)] == [
        False,
        True,
    ]
