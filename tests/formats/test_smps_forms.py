"""Each form of the format, on the tiny ordering problem, against an optimum worked out by hand."""

import bz2
import gzip

import numpy as np
import pytest

from dba_cli import read, solve
from tests.checker import Dense, close
from tests.models import CORE, DEMAND, TIME, core_with, edited, write_smps


def bounds(*lines):
    return core_with(sections="BOUNDS\n" + "".join(f" {line}\n" for line in lines))


def ranged(kind, width):
    return core_with(" L CAP", f" {kind} CAP", sections=f"RANGES\n RNG CAP {width}\n")


MAXIMISED = ("COST 1", "COST -1", "COST 3", "COST -3")
SECOND = (" Y COST", " Z COST 0\n Y COST")  # a second first-stage column
INTEGER = (" X COST", " M 'MARKER' 'INTORG'\n X COST", " Y COST", " M 'MARKER' 'INTEND'\n Y COST")
FIXED_AT_TWO = "BOUNDS\n FX B X 2\n FX B Z 1\n"
CORES = {
    "plain": (CORE, 6),
    "sense on the header": (core_with("ROWS", "OBJSENSE MAX\nROWS", *MAXIMISED), -6),
    "sense below it": (core_with("ROWS", "OBJSENSE\n    MAXIMIZE\nROWS", *MAXIMISED), -6),
    "constant": (core_with("DEMAND 4", "DEMAND 4\n RHS COST -5"), 11),
    "constant when maximising": (
        core_with("ROWS", "OBJSENSE MAX\nROWS", *MAXIMISED, "DEMAND 4", "DEMAND 4\n RHS COST -5"),
        -1,
    ),
    "extra N row": (core_with(" L CAP", " N OTHER\n L CAP", " X DEMAND 1", " X DEMAND 1 OTHER 99"), 6),
    "OBJNAME": (core_with("ROWS", "OBJNAME COST\nROWS\n N OTHER", " X DEMAND 1", " X DEMAND 1 OTHER 99"), 6),
    "no set name": (core_with(" RHS CAP", " CAP"), 6),
    "second RHS set": (core_with("DEMAND 4", "DEMAND 4\n OTHER CAP 1"), 6),
    "the same RHS twice": (core_with("DEMAND 4", "DEMAND 4\n RHS CAP 10"), 6),
    "lifted row": (core_with("CAP 10", "CAP 1e30"), 6),
    "Fortran exponent": (core_with("CAP 10", "CAP 0.4D1"), 7),
    "trailing comment": (core_with(" X DEMAND 1", " X DEMAND 1 $ all of it"), 6),
    "range on L": (ranged("L", -2), 8),
    "range on G": (ranged("G", 2), 10),
    "range on E": (ranged("E", 2), 10),
    "negative range on E": (ranged("E", -3), 7),
    "UP": (bounds("UP B X 4"), 7),
    "UP without a set": (bounds("UP X 4"), 7),
    "LO": (bounds("LO B X 7"), 7),
    "FX": (bounds("FX B X 0"), 12),
    "FR": (bounds("FR B Y"), -8),  # a surplus is sold at 3: 10 + 3·(4 − 10)
    "MI keeps the upper bound": (bounds("UP B X 4", "MI B X"), 7),
    "PL": (bounds("UP B X 4", "PL B X"), 6),
    "negative UP": (bounds("UP B X -1"), 14),
    "BV": (bounds("BV B X"), 10),
    "LI and UI": (bounds("LI B X 1", "UI B X 3"), 7.5),
    "second bound set": (bounds("UP B X 4", "UP OTHER X 1"), 7),
    "marker means 0 or 1": (core_with(*INTEGER), 10),
    "marker with a bound": (core_with(*INTEGER, sections="BOUNDS\n UP B X 4\n"), 7),
    "QUADOBJ": (core_with(sections="QUADOBJ\n X X 0.125\n"), 8),  # 9 − X/2 + X²/16 at X = 4
    "second-stage Q": (core_with(sections="BOUNDS\n FX B X 2\nQUADOBJ\n Y Y 2\n"), 16),
    "lower triangle": (core_with(*SECOND, sections=FIXED_AT_TWO + "QUADOBJ\n Z Z 2\n Z X 1\n X X 2\n"), 15),
    "QMATRIX": (core_with(*SECOND, sections=FIXED_AT_TWO + "QMATRIX\n Z X 1\n X X 2\n Z Z 2\n X Z 1\n"), 15),
    "QSECTION": (core_with(*SECOND, sections=FIXED_AT_TWO + "QSECTION COST\n X Z 1\n Z Z 2\n X X 2\n"), 15),
    "concave maximum": (
        core_with("ROWS", "OBJSENSE MAX\nROWS", *MAXIMISED, sections="QUADOBJ\n X X -0.125\n"),
        -8,
    ),
    "QUAD cone": (  # 5 ≥ ‖(X, 3)‖ keeps X ≤ 4
        core_with(
            " Y COST",
            " T COST 0\n Z COST 0\n Y COST",
            sections="BOUNDS\n FX B T 5\n FX B Z 3\nCSECTION K 0 QUAD\n T\n X\n Z\n",
        ),
        7,
    ),
    "RQUAD cone": (  # 2·T·1 ≥ Y² makes T cost Y²/2
        core_with(
            "RHS\n",
            " T COST 1\n U COST 0\nRHS\n",
            sections="BOUNDS\n FX B X 2\n FX B U 1\nCSECTION K RQUAD\n T\n U\n Y\n",
        ),
        12,
    ),
}


def holds(stem, expected):
    problem = read(stem)
    result = solve(problem)
    assert result.status == "optimal" and close(result.objective, expected)
    assert close(Dense(problem).optimum(), expected, 1e-6)
    return result


@pytest.mark.parametrize("form", CORES)
def test_core_forms(tmp_path, form):
    holds(write_smps(tmp_path, CORES[form][0]), CORES[form][1])


AT_TWO = bounds("FX B X 2")
STOCHS = {
    "no period": (CORE, "INDEP DISCRETE\n RHS DEMAND 2 0.5\n RHS DEMAND 6 0.5\n", 6),
    "ADD": (CORE, "INDEP DISCRETE ADD\n RHS DEMAND -1 0.5\n RHS DEMAND 3 0.5\n", 7),
    "MULTIPLY": (CORE, "INDEP DISCRETE MULTIPLY\n RHS DEMAND 0.5 0.5\n RHS DEMAND 2 0.5\n", 8),
    "two sections": (
        AT_TWO,
        DEMAND + "BLOCKS DISCRETE ADD\n BL P TWO 0.5\n Y COST 1\n BL P TWO 0.5\n Y COST 3\n",
        12,
    ),
    "entry of B": (AT_TWO, "INDEP DISCRETE\n X DEMAND 1 0.5\n X DEMAND 0.5 0.5\n", 9.5),
    "entry of B-bar": (AT_TWO, "INDEP DISCRETE\n Y DEMAND 1 0.5\n Y DEMAND 2 0.5\n", 6.5),
    "entry absent from the core": (
        edited(AT_TWO, " X DEMAND 1\n", ""),
        "INDEP DISCRETE\n X DEMAND 1 0.5\n X DEMAND 2 0.5\n",
        5,
    ),
    "constant": (CORE, DEMAND + " RHS COST -1 0.5\n RHS COST -3 0.5\n", 8),
    "block inherits from its first outcome": (
        AT_TWO,
        "BLOCKS DISCRETE\n BL K TWO 0.5\n RHS DEMAND 6\n Y COST 1\n BL K TWO 0.25\n"
        " Y COST 2\n BL K TWO 0.25\n RHS DEMAND 10\n",
        2 + 0.5 * 4 + 0.25 * 8 + 0.25 * 8,
    ),
    "scenario inherits from its parent": (
        AT_TWO,
        "SCENARIOS\n SC A 'ROOT' 0.25 TWO\n RHS DEMAND 6\nSC B A 0.25 TWO\n"
        " Y COST 1\n SC C B 0.25 TWO\n SC D ROOT 0.25 TWO\n",
        2 + (12 + 4 + 4 + 6) / 4,
    ),
    "first scenario sets the first stage": (
        CORE,
        "SCENARIOS\n SC A ROOT 0.5 ONE\n X COST 2\n SC B A 0.5 TWO\n RHS DEMAND 6\n",
        11,
    ),
    "two pairs": (
        AT_TWO,
        "BLOCKS DISCRETE\n BL K TWO 0.5\n Y COST 4 DEMAND 2\n BL K TWO 0.5\n Y COST 1 DEMAND 0.5\n",
        6,
    ),
    "upper bound": (core_with("COST 3", "COST 0.5"), "INDEP DISCRETE\n UP B Y 1 0.5\n UP B Y 9 0.5\n", 3.5),
    "bound that may be infinite": (
        core_with("COST 3", "COST 0.5"),
        "INDEP DISCRETE\n UP B Y 1 0.5\n UP B Y 1e30 0.5\n",
        3.5,
    ),
    "lower bound": (AT_TWO, "INDEP DISCRETE\n LO B Y 1 0.5\n LO B Y 4 0.5\n", 11),
    "fixed value": (CORE, "INDEP DISCRETE\n FX B Y 1 0.5\n FX B Y 3 0.5\n", 9),
    "range": (  # Y earns 1 until X + Y reaches 4 + range
        core_with("COST 3", "COST -1", sections="RANGES\n RNG DEMAND 9\n"),
        "INDEP DISCRETE\n RNG DEMAND 1 0.5\n RNG DEMAND -3 0.5\n",
        -6,
    ),
    "range of either sign on E": (
        core_with(" G DEMAND", " E DEMAND", sections="RANGES\n RNG DEMAND 1\nBOUNDS\n FX B X 0\n"),
        "INDEP DISCRETE\n RNG DEMAND 2 0.5\n RNG DEMAND -2 0.5\n",
        9,
    ),
    "row lifted in one scenario": (AT_TWO, "INDEP DISCRETE\n RHS DEMAND -1e30 0.5\n RHS DEMAND 6 0.5\n", 8),
    "probabilities rounded": (
        AT_TWO,
        "INDEP DISCRETE\n RHS DEMAND 2 0.5\n RHS DEMAND 102 0.495\n",
        2 + 148.5 / 0.995,
    ),
}


@pytest.mark.parametrize("form", STOCHS)
def test_stoch_forms(tmp_path, form):
    core, stoch, expected = STOCHS[form]
    holds(write_smps(tmp_path, core, stoch=stoch), expected)


def test_explicit_time_allows_any_core_order(tmp_path):
    core = (
        "ROWS\n G DEMAND\n L CAP\n N COST\nCOLUMNS\n Y COST 3 DEMAND 1\n"
        " X COST 1 CAP 1\n X DEMAND 1\nRHS\n RHS CAP 4\nENDATA\n"
    )
    time = (
        "TIME\nPERIODS EXPLICIT\n ONE\n TWO\nROWS\n DEMAND TWO\n CAP ONE\nCOLUMNS\n X ONE\n Y TWO\nENDATA\n"
    )
    assert holds(write_smps(tmp_path, core, time), 7).first_stage == {"X": pytest.approx(4, abs=1e-2)}


def test_first_stage_without_rows(tmp_path):
    core = core_with(" L CAP\n", "", " CAP 1\n", "\n", " CAP 10", "")
    holds(write_smps(tmp_path, core, edited(TIME, "X CAP", "X COST")), 6)


def test_fixed_form_with_spaces_in_names(tmp_path):
    def card(code, first, second="", value="", third="", last=""):
        return f" {code:2} {first:8}  {second:8}  {value:12}   {third:8}  {last}\n"

    core = "NAME\nROWS\n" + card("N", "COST") + card("L", "MY CAP") + card("G", "A DEMAND") + "COLUMNS\n"
    core += card("", "X 1", "COST", "1", "MY CAP", "1") + card("", "X 1", "A DEMAND", "1")
    core += card("", "Y 1", "COST", "3", "A DEMAND", "1") + "RHS\n" + card("", "", "MY CAP", "10")
    core += "BOUNDS\n" + card("UP", "", "X 1", "4") + "ENDATA\n"
    time = (
        "TIME\nPERIODS\n"
        + card("", "X 1", "MY CAP", "", "Stage 1")
        + card("", "Y 1", "A DEMAND", "", "Stage 2")
        + "ENDATA\n"
    )
    stoch = "INDEP DISCRETE\n" + "".join(
        card("", "RHS", "A DEMAND", value, "Stage 2", "0.5") for value in "26"
    )
    assert list(holds(write_smps(tmp_path, core, time, stoch), 7).first_stage) == ["X 1"]


# Y at price 3 covers the demand of period 2. Stock X + Y that is too short in period 3 costs 4 a unit.
THREE = core_with(
    " G DEMAND",
    " G DEMAND\n G LATER",
    " X DEMAND 1",
    " X DEMAND 1 LATER 1",
    "RHS\n",
    " Y LATER 1\n Z COST 4 LATER 1\nRHS\n",
    sections="BOUNDS\n FX B X 0\n",
)
THREE_TIME = edited(TIME, "ENDATA", " Z LATER THREE\nENDATA")


def test_multistage_decisions_cannot_see_the_future(tmp_path):
    # After demand 2: 3·2 + ½·4·6 = 18. After demand 6: 3·6 + ½·4·2 = 22. With foresight the mean would be 18.
    holds(write_smps(tmp_path, THREE, THREE_TIME, DEMAND + " RHS LATER 0 0.5\n RHS LATER 8 0.5\n"), 20)


def test_multistage_tree_with_unequal_subtrees(tmp_path):
    stoch = (
        "SCENARIOS\n SC A ROOT 0.25 ONE\n RHS DEMAND 2 LATER 0\n SC B A 0.25 THREE\n RHS LATER 8\n"
        " SC C A 0.5 TWO\n RHS DEMAND 6 LATER 8\n"
    )
    assert holds(write_smps(tmp_path, THREE, THREE_TIME, stoch), (18 + 24) / 2).scenarios == 3


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ("UNIFORM\n RHS DEMAND 2 TWO 8", 5, 3),
        ("NORMAL\n RHS DEMAND 5 4", 5, 4),
        ("NORMAL ADD\n RHS DEMAND 1 4", 5, 4),
        ("UNIFORM MULTIPLY\n RHS DEMAND 0.5 2", 5, 3),
        ("GAMMA\n RHS DEMAND 2 3", 6, 12),
        ("BETA\n RHS DEMAND 2 3", 0.4, 0.04),
        ("LOGNORM\n RHS DEMAND 1 0.25", np.exp(1.125), (np.exp(0.25) - 1) * np.exp(2.25)),
    ],
)
def test_continuous_laws(tmp_path, law, mean, variance):
    stem = write_smps(tmp_path, stoch=f"INDEP {law}\n")
    demand = read(stem, sample=20_000, sampling="latin-hypercube").groups[0].rhs.dense()
    assert (demand.mean(), demand.var()) == (pytest.approx(mean, rel=1e-3), pytest.approx(variance, rel=1e-2))


def test_linear_transformation(tmp_path):
    stoch = (
        "BLOCKS LINTR\n BL K TWO\n RHS DEMAND 4\n Y COST 3\n RV U UNIFORM 0 TWO 1\n"
        " RHS DEMAND 2\n Y COST -1\n RV V NORMAL 0 1\n RHS DEMAND 0.5\n"
    )
    group = read(write_smps(tmp_path, stoch=stoch), sample=20_000).groups[0]
    u = 3 - group.cost.dense()[:, 0]
    v = (group.rhs.dense()[:, 0] - 4 - 2 * u) / 0.5
    assert u.min() > 0 and u.max() < 1
    assert [u.mean(), v.mean(), v.std()] == pytest.approx([0.5, 0, 1], abs=0.02)


def test_sampled_newsvendor_orders_the_critical_quantile(tmp_path):
    stem = write_smps(tmp_path, stoch="INDEP UNIFORM\n RHS DEMAND 0 9\n")
    result = solve(read(stem, sample=2000, seed=3, sampling="latin-hypercube"))
    assert result.first_stage["X"] == pytest.approx(6, abs=0.05) and close(result.objective, 7.5, 1e-3)


def test_samples_repeat_and_follow_the_probabilities(tmp_path):
    stem = write_smps(
        tmp_path, stoch="INDEP DISCRETE\n RHS DEMAND 2 0.9\n RHS DEMAND 7 0\n RHS DEMAND 6 0.1\n"
    )
    first, again, other = (read(stem, sample=5000, seed=seed).groups[0].rhs.dense() for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert (first == 6).mean() == pytest.approx(0.1, abs=0.015) and not (first == 7).any()


SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"* coût\n{text}".encode("cp1252"),
    "blank lines": lambda text: text.replace("\n", "\n  \n").encode(),
    "lower case": lambda text: text.lower().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(tmp_path, how):
    stem = write_smps(tmp_path)
    for path in list(tmp_path.iterdir()):
        text = path.read_text()
        path.unlink()
        path.with_name(path.name + {"gzip": ".gz", "bzip2": ".bz2"}.get(how, "")).write_bytes(
            SAVED[how](text)
        )
    assert holds(stem, 6).warnings == []


def test_every_way_to_name_an_instance(tmp_path):
    stem = write_smps(tmp_path)
    files = [
        stem.with_suffix(old).rename(stem.with_suffix(new))
        for old, new in ((".cor", ".MPS"), (".tim", ".time"), (".sto", ".stoch"))
    ]
    (tmp_path / "index.smps").write_text(
        "* three files\n" + "".join(f"{path.name}\n" for path in files[::-1])
    )
    (tmp_path / "joined.smps").write_text("".join(path.read_text() for path in files))
    stem.with_suffix(".smps").touch()
    names = [
        [stem],
        [stem.with_suffix(".smps")],
        [tmp_path / "index.smps"],
        [tmp_path / "joined.smps"],
        [tmp_path],
        files[::-1],
    ]
    for name in names + [[path] for path in files]:
        assert read(*name).groups[0].rhs.dense().tolist() == [[2], [6]]


def test_what_is_doubtful_gets_a_warning(tmp_path):
    core = core_with("TINY", "OTHER", *INTEGER)
    result = solve(read(write_smps(tmp_path, core), integer=False))
    assert result.relaxed_integers == 1
    for words in ("different problems", "not the integer optimum"):
        assert any(words in warning for warning in result.warnings)
