"""Long columns, wide first stages and the choice between their factors."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import Problem, blocks, catalogue, first_stage, read, solve
from dba_cli.read_options import ReadOptions
from dba_cli.solver.linsys import layout, ordering, sparse, tiles
from dba_cli.solver.linsys.sparse import GramSolver
from dba_cli.solver.linsys.symbolic import Symbolic, cheapest_symbolic, ones
from dba_cli.solver.model.model import Model
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.settings import Settings
from dba_cli.solver.tuning import Tuning
from tests.checker import check_answer, close, engines, highs_optimum
from tests.models import LAYOUTS, degenerate_lp, random_problem
from tests.solver.test_against_highs import agrees, highs


def every_other_column_apart(patch):
    def symbolic(W, in_cones, Q):
        return Symbolic(
            W, np.union1d(np.arange(0, W.shape[1], 2), [] if Q is None else Q.indices).astype(int), Q
        )

    patch.setattr(layout, "cheapest_symbolic", symbolic)


@given(st.integers(0, 10**6), st.booleans())
def test_the_quasi_definite_factor_solves_the_normal_equations(seed, predicts):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 30, 2)
    M = sp.csr_array(np.hstack([rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.2), np.eye(m)]))
    with pytest.MonkeyPatch.context() as patch:
        if not predicts:  # as on a platform that hides AMD
            patch.setattr(ordering, "amd_order", lambda: None)
        patch.setattr(
            sparse, "long_columns", lambda lengths: np.append(rng.random(n) < 0.3, np.zeros(m, bool))
        )
        solver = GramSolver.of(M)
    h = rng.normal(size=m)
    assert M @ (M.T @ solver.solve(h)) == pytest.approx(h, abs=1e-9) and not len(solver.weak)


def test_a_row_that_depends_through_long_columns_is_weak(monkeypatch):
    monkeypatch.setattr(sparse, "long_columns", lambda lengths: lengths == 3)
    M = sp.csr_array([[1.0, 3, 1], [0.1, 0.7, 0], [0.3, 2.1, 0]])
    assert set(GramSolver.of(M).weak) & {1, 2}


@pytest.mark.parametrize("layout_name", LAYOUTS)
@pytest.mark.parametrize("kind", ["lp", "diagonal-qp", "sparse-qp"])
@pytest.mark.parametrize("strategy", ["smw", "whole"])
def test_each_form_of_the_newton_system(monkeypatch, strategy, kind, layout_name):
    every_other_column_apart(monkeypatch)
    problem = random_problem(kind, layout_name, seed=4, first_kind="diagonal-qp")
    result = solve(
        problem, strategy=strategy, finish="on", tol=1e-8, exact="off", tuning=Tuning(dense_order=0)
    )
    check_answer(problem, result, tol=1e-8)
    assert engines(result) == ["admm", "interior-point"] and result.iterations < 100


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["smw", "whole"]))
def test_degenerate_lps_with_columns_apart(half, strategy):
    problem = degenerate_lp(2 * half)
    with pytest.MonkeyPatch.context() as patch:
        every_other_column_apart(patch)
        agrees(problem, *highs(problem), strategy=strategy, exact="off")


def layout_of(name):
    return layout.layout_of(Model(read(name), Settings(), SERIAL, Team(1)))


@pytest.mark.parametrize(
    ("name", "strategy", "reason"),
    [
        ("shifts_600_40", "shared", "60 long columns"),
        ("commit_600_5", "whole", "beats a Schur complement of order 600"),
        ("newsvendor_600_5", "shared", "G is sparse"),
        ("storage_200_5", "shared", "the same B"),
        ("energy_6_4", "smw", "exact SMW"),
        ("warehouses_6_40", "shared", "the same B"),
    ],
)
def test_planning_models_against_highs(dba, name, strategy, reason):
    answer = dba("solve", name, "--relax", "--seed", 5, "--solution", "s.npz", "--json")
    assert answer["strategy"] == strategy and reason in answer["strategy_reason"]
    dba("verify", name, "s.npz")
    dba("export", name, "out.mps", "--relax", "--seed", 5)
    assert close(answer["objective"], highs_optimum("out.mps"))


@pytest.mark.parametrize(
    "name",
    [
        "energy_24_10",
        "storage_2000_5",
        "commit_2000_10",
        "newsvendor_5000_10",
        "shifts_2000_5",
        "warehouses_12_200",
    ],
)
def test_the_generated_models_have_the_catalogues_optima(name):
    result = solve(read(name))
    assert result.status == "optimal" and close(
        result.objective, catalogue.reference(name, ReadOptions()).value
    )
    assert catalogue.reference(name, ReadOptions(seed=1)) is None
    assert all("--integer" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", ["shifts", "commit", "newsvendor", "storage"])
def test_the_factors_grow_in_proportion(shape):
    small, large = (layout_of(f"{shape}_{size}_5") for size in (800, 8000))
    assert large.entries < 12 * small.entries and large.work < 12 * small.work


def test_dissection_shortens_the_border_of_a_chain(dba):
    chosen = layout_of("commit_96_50")
    chain = cheapest_symbolic(ones(chosen.data.matrix))
    assert 2 * chosen.border.work < chain.border(chosen.B).work
    dba("export", "commit_96_50", "out.mps")
    result = solve(read("commit_96_50"), finish="on")
    assert result.status == "optimal" and close(result.objective, highs_optimum("out.mps"))


def test_the_papers_rule_is_left_alone():
    result = solve(read("commit_300_4"), strategy="paper")
    assert result.strategy == "shared" and close(result.objective, solve(read("commit_300_4")).objective)


@pytest.mark.parametrize(
    ("count", "threads", "width"), [(1, 2, 1), (2, 2, 1), (5, 2, 4), (10, 2, 4), (500, 2, 16)]
)
def test_few_large_blocks_get_narrow_tiles(count, threads, width):
    group = blocks(np.ones(3000), sp.csr_array((1, 1)), np.ones((1, 3000)), [1.0], np.ones(count))
    assert tiles.best_width(group, threads) == width


@pytest.mark.parametrize("way", [{"finish": "off"}, {"plain": True}])
def test_a_long_column_in_the_first_stage(way):
    """One capacity, at 1, covers 400 demands between 1 and 2."""
    A = sp.hstack([np.ones((400, 1)), -sp.eye_array(400)])
    first = first_stage(np.eye(401)[0], A, np.linspace(1, 2, 400))
    result = solve(Problem(first, blocks([1.0], sp.eye_array(1, 401), [[1.0]], [2.0])), **way)
    assert result.status == "optimal" and close(result.objective, 2)
