"""Whatever in a file or folder could change the model is used, or refused with its place."""

import json
from pathlib import Path

import pytest

import dba_cli
from dba_cli import InputError, blocks, first_stage, read, solve
from tests.checker import close

SHOP = "min\n cost: 10 order + buy\nst\n demand: order + buy >= {}\nend\n"
MPS = "NAME s\nROWS\n N cost\n G need\nCOLUMNS\n x cost 1 need 1\n stock cost 2 need 1\nRHS\n r need 4\n{}ENDATA\n"
CORE = (
    "NAME shop\nROWS\n N cost\n L cap\n G demand\nCOLUMNS\n m 'MARKER' 'INTORG'\n order cost 1 cap 1\n"
    " order demand 1\n m 'MARKER' 'INTEND'\n buy cost 5 demand 1\nRHS\n r cap 10\nBOUNDS\n UP b order 10\nENDATA\n"
)
TIME = "TIME shop\nPERIODS\n order cap T1\n buy demand T2\nENDATA\n"
MASTER = "NAME master\nROWS\n N cost\nCOLUMNS\n x cost 3\nBOUNDS\n UP b x 10\nENDATA\n"
YEAR = "NAME year\nROWS\n N cost\n G load\nCOLUMNS\n x load 1\n lost cost 2 load 1\nRHS\n r load 5\nENDATA\n"
ANTARES = {"master.mps": MASTER, "a.mps": YEAR, "b.mps": YEAR, "structure.txt": "master x 0\na x 0\nb x 0\n"}
GLPK = "* Problem: s\n* Class: LP\n* Rows: 2\n* Columns: 2\n* Non-zeros: 4\n* Format: Free MPS\n*\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")


def smps(*outcomes):
    lines = "".join(f" r demand {value} T2 {probability}\n" for value, probability in outcomes)
    write({"shop.cor": CORE, "shop.tim": TIME, "shop.sto": f"STOCH shop\nINDEP DISCRETE\n{lines}ENDATA\n"})
    return "shop.cor"


def lp(rows, rest=""):
    return f"min\n cost: x + y\nst\n {rows}\n{rest}end\n"


@pytest.mark.parametrize("output", [None, "out.mps", "out.smps", "out.dba"])
@pytest.mark.parametrize(("flags", "optimum"), [((), 3), (("--relax",), 2.5)])
def test_integers_are_kept_in_every_format_unless_relaxed(dba, output, flags, optimum):
    name = smps((1.5, 0.5), (2.5, 0.5))
    if output:
        dba("export", name, output, *flags)
    assert close(dba("solve", *([output] if output else [name, *flags]), "--json")["objective"], optimum)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e6])
def test_the_integer_gap_does_not_depend_on_the_unit_of_money(unit):
    write(
        {
            "m.lp": f"min\n c: {3 * unit} order + {4 * unit} buy\nst\n d: order + buy >= 4\ngeneral\n order\nend\n"
        }
    )
    result = solve(read("m.lp", first_stage="order", scenarios={"d": [k + 0.5 for k in range(1, 21)]}))
    assert result.first_stage == {"order": 6} and result.objective == pytest.approx(40.5 * unit)


def test_facility_location_is_marked_as_a_bound(dba):
    write({"triangle": "FILE: triangle\n3 3 0\n1 2 0 0 9\n2 2 9 0 0\n3 2 0 9 0\n"})
    bound, best = dba("solve", "triangle", "--json"), dba("solve", "triangle", "--integer", "--json")
    assert close(bound["objective"], 3) and bound["relaxed_integers"] == 3 and "bound" in bound["warnings"][0]
    assert close(best["objective"], 4) and not best["relaxed_integers"] and not best["warnings"]


@pytest.mark.parametrize(("count", "share"), [(3, 0.33), (6, 0.17), (7, 0.14)])
def test_rounded_probabilities_are_rescaled(count, share):
    name = smps(*[(20, share)] * count)
    assert close(solve(read(name)).objective, 60)
    assert close(solve(read(name, normalize=False)).objective, 10 + 50 * count * share)
    buy = blocks([1.0], B=[[0.0]], B_bar=[[1.0]], b=[20.0], probability=[share] * count)
    with pytest.warns(UserWarning, match="rescaled"):
        assert close(solve(dba_cli.Problem(first_stage([1.0]), buy)).objective, 20)


@pytest.mark.parametrize(
    ("name", "text", "line", "cause"),
    [
        ("m.lp", lp("a: x >= 4")[:-4], 4, "cut short"),
        ("m.mps", MPS.format("")[:-7], 9, "cut short"),
        ("m.lp", lp("a: x/2 >= 3"), 4, "division"),
        ("m.lp", lp("a: x/y >= 3"), 4, "division"),
        ("m.lp", lp("a: 2 (x + y) >= 6"), 4, "parentheses"),
        ("m.lp", lp("a: 2(x+y) >= 6"), 4, "parentheses"),
        ("m.lp", lp("a: abs(x) >= 6"), 4, "function"),
        ("m.lp", lp("a: x×2 >= 6"), 4, "operator"),
        ("m.lp", lp("a: x >= 1", "general\n x, y\n"), 6, "comma"),
        ("m.lp", lp("a: x >= 1", "general\n x,y\n"), 6, "comma"),
        ("m.lp", lp("a: x >= 1", "general\n z\n"), 6, "in no row"),
        ("m.lp", lp("a: x >= 1", "bounds\n X <= 3\n"), 6, "in no row"),
        ("m.mps", MPS.format("BOUNDS\n UP b stok 1\n"), 11, "not in COLUMNS"),
        (
            "m.mps",
            MPS.format("QUADOBJ\n x x 4\n x stock 1\n stock x 1\n stock stock 4\n"),
            13,
            "both triangles",
        ),
        ("m.mps", MPS.format("").replace(" G need", " G need\n G need"), 5, "twice"),
        ("m.mps", MPS.format("").replace("RHS", " stock need 1\nRHS"), 8, "second entry"),
        ("m.mps", MPS.format("") + " FR b x\n", 11, "after ENDATA"),
        ("m.dat-s", "1\n1\n2\n1\n1 1 1 1 1\n*RANK1\n*1\n", 7, "rank"),
        ("two.txt", "2 2\n10 10\n10 10\n10\n1 5\n10\n1 5\n", 2, "capacity"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line(name, text, line, cause):
    write({name: text})
    with pytest.raises(InputError, match=cause) as refusal:
        read(name)
    assert (refusal.value.path.name, refusal.value.line) == (name, line)


@pytest.mark.parametrize(
    ("name", "text", "optimum"),
    [
        ("m.lp", "max\n 3 x + 2 y\nst\n 2 x + 2 y <= 3\nUser Cuts\n c: x + y <= 1\nBinary\n x y\nEnd\n", 3),
        ("m.lp", "min\n x1\nst\n x1 + x_1,2_ >= 2\nbounds\n x1 >= 0\n x_1,2_ <= 1\n x7 free\nend\n", 1),
        ("m.mps", MPS.format(" r cost 7\n"), -3),
        ("m.mps", GLPK + MPS.format(" r cost 7\n"), 11),
        ("m.dat-s", "1\n1\n-1\n1\n0 1 1 1 1.5\n1 1 1 1 1\n*INTEGER\n*1\n", 2),
        ("m", "1 mDIM\n1 nBLOCK\n2 bLOCKsTRUCT\n1\n0 1 1 2 -2\n1 1 1 1 1\n1 1 2 2 1\n", 2),
        (
            "m.cbf",
            "VER\n4\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\nCON\n3 1\nSVECPSD 3\nOBJACOORD\n1\n0 1\n"
            "ACOORD\n2\n0 0 1\n2 0 1\nBCOORD\n1\n1 2.8284271247461903\n",
            2,
        ),
    ],
)
def test_a_clear_file_is_read(name, text, optimum):
    write({name: text})
    assert close(solve(read(name)).objective, optimum)


YEARS = "scenario,demand\n2021,10\n2022,40\n2023,20\n2024,30\n"


@pytest.mark.parametrize(
    ("table", "mean"),
    [
        (YEARS + "Count,4\n", 25),
        (YEARS + "Total,100\nAverage,25\nMax,40\n", 25),
        (YEARS + "2025,100\n", 40),
        (YEARS + "Max,40\n", None),
        (YEARS + "Average,24\n", None),
        (YEARS + "Nombre,4\n", None),
        (YEARS + "2024,30\n", None),
        ("scenario,demand\na,10\nb,20\nc,30\nd,40\ne,50\npeak,150\n", None),
        ("scenario,demand\nlow,10\nmid,20\nhigh,30\n", 20),
        ("demand\n10\n20\n30\n", 20),
        ("demand\n10\n20\n30\n40\n50\n150\n", None),
        ("scenario,probability,demand\na,0.25,10\nb,0.25,30\nMax,0.5,30\n", 25),
    ],
)
def test_a_row_that_may_be_a_footer(table, mean):
    write({"shop.lp": SHOP.format(4), "data.csv": table})
    if mean is None:
        with pytest.raises(InputError) as refusal:
            read("shop.lp", first_stage="order", scenarios="data.csv")
        assert refusal.value.line == table.count("\n")
    else:
        assert close(solve(read("shop.lp", first_stage="order", scenarios="data.csv")).objective, mean)


@pytest.mark.parametrize(
    ("name", "heading"),
    [("Probabilities.CSV", ""), ("weights.txt", ""), ("cases.csv", "case,probability\n"), ("p.tsv", "")],
)
def test_probabilities_beside_the_models_are_used(name, heading):
    write({"low.lp": SHOP.format(10), "high.lp": SHOP.format(110), name: heading + "low,0.9\nhigh,0.1\n"})
    write({"notes.txt": "low is a dry year", "costs.csv": "low,10\nhigh,110\n"})
    assert close(solve(read(".", first_stage="order")).objective, 20)


def description(*names):
    return json.dumps(
        {"scenarioData": {"scenProb": 0.5}, "treeData": {"nodes": {"ROOT": {"nonAnts": names}}}}
    )


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"probabilities.json": '{"low": 0.9, "high": 0.1}'}, "probabilities"),
        ({"low.mps": MPS.format("")}, "two models"),
        ({"mid.lp.xz": "x"}, "must be MPS or LP"),
        ({"mid_nonants.json": description("order")}, "missing"),
    ],
)
def test_a_folder_with_a_file_that_would_be_ignored_is_refused(files, cause):
    write({"low.lp": SHOP.format(10), "high.lp": SHOP.format(110)} | files)
    with pytest.raises(InputError, match=cause):
        read(".", first_stage="order")


def test_the_columns_and_files_of_mpi_sppy():
    model = "min\n x(Bern) + x(Z_rich) + 3 a + 3 b\nst\n x(Bern) + a >= {0}\n x(Z_rich) + b >= {0}\nend\n"
    for name, demand in (("s0", 2), ("s1", 6)):
        write({f"{name}.lp": model.format(demand), f"{name}.mps": MPS.format("")})
        write({f"{name}_nonants.json": description("x[Bern]", "x[Zürich]")})
    assert close(solve(read(".")).objective, 12)
    write({f"{name}_nonants.json": description("x[Bern]", "x[Zurigo]") for name in ("s0", "s1")})
    with pytest.raises(InputError, match="Zurigo"):
        read(".")


@pytest.mark.parametrize(
    ("options", "outcome"),
    [(None, "weights"), ({"DO_OUTER_LOOP": True}, "outer loop"), ({"SLAVE_WEIGHT": "UNIFORM"}, 10), ({}, 15)],
)
def test_the_options_of_antares(options, outcome):
    write(ANTARES | ({} if options is None else {"options.json": json.dumps(options)}))
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            read(".")
    else:
        assert close(solve(read(".")).objective, outcome)
