"""Flat models: their blocks are found, and the answer comes back in their own terms."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dba_cli import InputError, catalogue, read, solve
from dba_cli.formats.flat.blocks import find_blocks
from dba_cli.formats.flat.files import read_flat_file
from dba_cli.formats.flat.program import FlatModel, Program
from dba_cli.read_options import ReadOptions
from tests.checker import close

SHOP = "min\n cost: order + {price} buy\nst\n demand: order + buy >= {demand}\nend\n"


def model_of(program):
    return FlatModel("m", program, [f"x{j}" for j in range(program.n)], [f"r{i}" for i in range(program.m)])


def scrambled(program, seed=0):
    rng = np.random.default_rng(seed)
    i, j = rng.permutation(program.m), rng.permutation(program.n)
    A = program.A[i][:, j]
    A.sort_indices()
    columns = (getattr(program, name)[j] for name in ("c", "lower", "upper", "integer"))
    return Program(A, program.row_lower[i], program.row_upper[i], *columns)


def any_lp(seed):
    """Perhaps with blocks, rows that link them, rows that some blocks lack, bounds as rows, and tied copies."""
    rng = np.random.default_rng(seed)
    count, m, n, links = rng.integers(1, 9), rng.integers(1, 5), rng.integers(1, 6), rng.integers(0, 3)

    def entries(*shape):
        return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.6)

    A = np.hstack([np.tile(entries(m, links), (count, 1)), np.kron(np.eye(count), entries(m, n))])
    A = A[rng.random(len(A)) < rng.choice([0.9, 1.0])]
    eye = np.eye(size := A.shape[1])
    ties = eye[rng.integers(size, size=2)] - eye[rng.integers(size, size=2)]
    A = np.vstack([A, entries(rng.integers(0, 2), size), eye[rng.random(size) < 0.3], A[:1]])
    level = A @ rng.integers(0, 3, size) + (seed % 5 == 0) * rng.integers(-2, 3, len(A))
    low, high = (level + side * rng.choice([0, 1, np.inf], len(A)) for side in (-1, 1))
    tied = seed % 3
    A, low, high = np.vstack([A, ties[:tied]]), np.pad(low, (0, tied)), np.pad(high, (0, tied))
    bounds = rng.choice([0, 0, 0, -np.inf], size), rng.choice([3, np.inf], size)
    program = Program(
        sp.csr_array(A), low, high, 1.0 * rng.integers(-1, 4, size), *bounds, np.zeros(size, bool)
    )
    return scrambled(program, seed) if seed % 2 else program


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_any_small_lp_gets_the_status_and_the_value_of_highs(seed):
    lp = any_lp(seed)
    A, b = np.vstack([lp.A.toarray(), -lp.A.toarray()]), np.append(lp.row_upper, -lp.row_lower)
    bounds, finite = np.column_stack([lp.lower, lp.upper]), np.isfinite(b)
    expected = linprog(lp.c, A[finite], b[finite], bounds=bounds, options={"presolve": False})
    result = solve(find_blocks(model_of(lp), False), tol=1e-7, max_iter=3000)
    assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[expected.status]
    if expected.status == 0:
        x, y, z = (np.array([*own.values()]) for own in (result.values, result.duals, result.reduced_costs))
        assert close(result.objective, expected.fun, 1e-5) and close(lp.c @ x, expected.fun, 1e-5)
        assert (A @ x <= b + 1e-4).all() and y @ lp.A + z == pytest.approx(lp.c, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "links"),
    [
        ("pypsa-stochastic", 4),
        ("antares-six", 6),
        ("island_730_10", 6),
        ("linked_12_200", 21),
        ("grid_6_3", 852),
    ],
)
@pytest.mark.parametrize("spelling", [lambda program: program, scrambled], ids=["as written", "scrambled"])
def test_the_models_of_other_tools(data, name, links, spelling):
    model = read_flat_file(data / "flat" / f"{name}.mps.gz")
    result = solve(find_blocks(model_of(spelling(model.program)), False))
    assert result.status == "optimal" and not result.other_solvers.get("HiGHS", "").count("stalled")
    assert close(result.objective + model.constant, catalogue.reference(name, ReadOptions()).value, 1e-4)
    assert result.structure["blocks"] > 1 and result.structure["linking_columns"] == links


def test_scrambled_blocks_whose_equal_hours_share_a_budget_are_lined_up(data):
    program = read_flat_file(data / "flat" / "antares-six.mps.gz").program
    problem = find_blocks(model_of(scrambled(program)), False)
    assert (problem.origin.structure["groups"], problem.scenarios) == (1, 28)


def test_a_row_that_links_the_scenarios(data):
    result = solve(read("island_730_10+cvar"))
    assert close(result.objective, 9521683189.1, 1e-4) and result.status == "optimal"
    assert result.structure["blocks"] >= 10 and result.structure["linking_rows"] == 1


@pytest.mark.parametrize("name", ["netdes-10-10-L-01", "netdes-10-10-L-01-copies"])
def test_integers_are_kept_and_copies_merged(dba, data, name):
    answer = dba("solve", data / "flat" / f"{name}.mps.gz", "--json")
    assert close(answer["objective"], 88557.3) and answer["structure"]["blocks"] == 10


@pytest.mark.parametrize(("name", "optimum"), [("mini-lp", 3.25), ("mini-mip", 3.5)])
def test_antares_folders(dba, data, name, optimum):
    answer = dba("solve", data / "antares" / name, "--json")
    assert close(answer["objective"], optimum) and answer["structure"]["blocks"] > 1


def test_the_weights_of_antares_count(dba, data):
    options = Path(shutil.copytree(data / "antares/mini-lp", "study"), "options_default.json")
    options.chmod(0o644)
    options.write_text(json.dumps(json.loads(options.read_text()) | {"SLAVE_WEIGHT_VALUE": 1e9}))
    assert close(
        dba("solve", "study", "--json")["objective"], dba("solve", "study/master.mps", "--json")["objective"]
    )


@pytest.mark.parametrize("name", ["4node_16", "lands", "env_imp", "stormG2_8", "AIRL_first"])
def test_an_exported_extensive_form_falls_apart_again(dba, data, name):
    dba("export", name, "whole.mps")
    model, original = read_flat_file(Path("whole.mps")), solve(read(name))
    result = solve(find_blocks(model_of(scrambled(model.program)), False))
    assert close(model.sense * result.objective + model.constant, original.objective)
    assert result.structure["blocks"] >= original.scenarios


def test_scenarios_that_fall_into_periods_are_kept_together(dba, data):
    dba("export", "saphir_50", "whole.mps")
    problem = find_blocks(read_flat_file(Path("whole.mps")), False)
    assert (
        problem.origin.structure["linking_columns"] <= read("saphir_50").first.n and problem.scenarios == 50
    )


def test_the_answer_is_saved_verified_and_used_again(dba):
    dba("export", "farmer_343", "whole.mps")
    files = ("--solution", "a.json", "--solution", "a.npz", "--solution", "a.csv")
    assert dba("solve", "whole.mps", *files, "--json")["structure"]["blocks"] >= 343
    for name in ("a.json", "a.npz"):
        assert dba("verify", "whole.mps", name, "--json")["holds"]
        assert dba("solve", "whole.mps", "--warm-start", name, "--json")["iterations"] == 0
    assert "probabilities" in dba("analyze", "whole.mps", code=2).stderr
    dba("info", "whole.mps", "--plot", "matrix.png")
    assert Path("matrix.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_without_structure_says_so(dba):
    Path("shop.lp").write_text(SHOP.format(price=3, demand=4))
    assert "solved as one block" in dba("solve", "shop.lp").stdout


def test_a_folder_with_its_own_probabilities(dba):
    Path("days").mkdir()
    for name, demand in (("calm", 2), ("busy", 6)):
        Path(f"days/{name}.lp").write_text(SHOP.format(price=3, demand=demand))
    Path("days/probabilities.csv").write_text("calm,0.9\nbusy,0.1\n")
    assert close(dba("solve", "days", "--first-stage", "order", "--json")["objective"], 2 + 0.1 * 3 * 4)


def test_a_multistage_tree(dba):
    """Order at 1; after the first news top up at 1.8; at the end buy at 5. The optimum orders 3 and tops up 4."""
    Path("tree").mkdir()
    for k, demand in enumerate((1, 3, 5, 7)):
        text = f"min\n c: order + 1.8 more + 5 buy\nst\n d: order + more + buy >= {demand}\nend\n"
        Path(f"tree/s{k}.lp").write_text(text)
        nodes = {
            name: {"serialNumber": 0, "condProb": share, "nonAnts": [column]}
            for name, share, column in (("ROOT", 1.0, "order"), (f"ROOT_{k // 2}", 0.5, "more"))
        }
        description = {"scenarioData": {"name": f"s{k}", "scenProb": 0.25}, "treeData": {"nodes": nodes}}
        Path(f"tree/s{k}_nonants.json").write_text(json.dumps(description))
    answer = dba("solve", "tree", "--json")
    assert close(answer["objective"], 3 + 0.5 * 1.8 * 4) and close(answer["first_stage"]["order"], 3)


# The least x + y with [x 1; 1 y] semidefinite, and the least t with t ≥ ‖(3, 4)‖.
SDPA = '"a comment\n2\n1\n2\n1 1\n0 1 1 2 -1\n1 1 1 1 1\n2 1 2 2 1\n'
CBF_PSD = (
    "VER\n3\nOBJSENSE\nMIN\nPSDVAR\n1\n2\nCON\n1 1\nL= 1\n"
    "OBJFCOORD\n2\n0 0 0 1\n0 1 1 1\nFCOORD\n1\n0 0 1 0 1\nBCOORD\n1\n0 -2\n"
)
CBF = "VER\n3\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\nCON\n3 1\nQ 3\nOBJACOORD\n1\n0 1\nACOORD\n1\n0 0 1\nBCOORD\n2\n1 3\n2 4\n"
BALL = "max\n o: x + y\nst\n ball: [ x^2 + y^2 ] <= 2\nend\n"


@pytest.mark.parametrize(
    ("name", "text", "optimum"),
    [
        ("m.dat-s", SDPA, 2),
        ("unnamed", SDPA, 2),
        ("m.cbf", CBF, 5),
        ("m.cbf", CBF_PSD, 2),
        ("m.cbf", CBF.replace("Q 3", "QR 3"), 16 / 6),
        ("m.lp", BALL, 2),
    ],
)
def test_conic_files(dba, name, text, optimum):
    Path(name).write_text(text)
    assert close(dba("solve", name, "--json")["objective"], optimum)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.cbf", CBF.replace("Q 3", "@0:POW 3"), r"m\.cbf:10"),
        ("m.dat-s", SDPA + "3 1 1 1 1\n", r"m\.dat-s:9"),
        ("m.lp", BALL.replace("<=", ">="), "convex"),
        ("m.lp", BALL.replace("end", "sos\n s: S1:: x:1 y:2\nend"), "(?i)SOS"),
    ],
)
def test_what_is_not_supported_is_named(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        read(tmp_path / name)
