"""Files as other tools write them, and what is said where tools disagree."""

import itertools
import re

import pulp
import pyomo.environ as pyomo
import pytest

from dba_cli import InputError, read, solve
from dba_cli.formats.highs import quiet_highs
from tests.checker import close
from tests.formats.test_smps_forms import INTEGER, MAXIMISED
from tests.models import CORE, DEMAND, TIME, core_with, edited, write_smps

BOUNDED = core_with(sections="BOUNDS\n UP B Y 9\n")
SCENARIOS = "SCENARIOS\n SC A ROOT 0.5 TWO\n RHS DEMAND 2\n SC B ROOT 0.5 TWO\n RHS DEMAND 6\n"
EXPLICIT = "PERIODS EXPLICIT\n ONE\n TWO\nCOLS\n X ONE\n Y TWO\n Y TWO\nROWS\n CAP ONE\n DEMAND TWO\nENDATA\n"
LP = "\\* tiny *\\\nmin\nCOST: X + 3 Y\ns.t.\nCAP: X <= 10\nDEMAND: X + Y >= 4\nend\n"


def sections(*order):
    parts = re.split(r"(?m)^(?=\S)", core_with(sections="BOUNDS\n UP B X 4\nOBJSENSE\n MIN\nOBJNAME COST\n"))[
        1:
    ]
    return "".join(parts[k] for k in (*order, -1))


def shifted(by, **files):
    files = {"core": CORE, "time": TIME, "stoch": SCENARIOS} | files
    return {key: "".join(by(line) for line in text.splitlines(True)) for key, text in files.items()}


def random_bound(line, core=BOUNDED):
    """Y ≤ 1 in the only scenario, where Y is the cheaper way to meet the demand of 4."""
    core = edited(core, "COST 3", "COST 0.5")
    return {"core": core, "stoch": f"SCENARIOS\n SC A ROOT 1 TWO\n {line}\n"}


# files, the optimum, and the words of the only warning
FORMS = {
    "sense comment": ({"core": "*SENSE:Maximize\n" + core_with(*MAXIMISED)}, -6, "SENSE"),
    "OBJSENSE over the comment": ({"core": "*SENSE:Maximize\nOBJSENSE\nMIN\n" + CORE}, 6, ""),
    "sections backwards": ({"core": sections(0, 6, 5, 4, 3, 2, 1)}, 7, ""),
    "bounds first": ({"core": sections(0, 1, 4, 3, 2, 5, 6)}, 7, ""),
    "all indented": (shifted(lambda line: "  " + line), 6, ""),
    "none indented": (shifted(str.lstrip), 6, ""),
    "one header indented": ({"core": core_with("COLUMNS", " COLUMNS")}, 6, ""),
    "spellings": (
        {
            "core": core_with("COLUMNS", "cols", sections="BOUND\n UP B X 4\n").replace("ENDATA", "ENDDATA"),
            "stoch": DEMAND.replace("INDEP", "INDEPENDENT"),
        },
        7,
        "",
    ),
    "columns named like keywords": (
        {key: text.replace(" Y ", " BOUND ").replace(" X ", " END ") for key, text in shifted(str).items()},
        6,
        "",
    ),
    "long names with blanks": (
        {
            "core": "ROWS\n N  COST\n L  the stock\n G  the demand\nCOLUMNS\n  buy early  COST  1  the stock  1\n"
            "  buy early  the demand  1\n  buy later  COST  3  the demand  1\nRHS\n  RHS  the stock  10\nENDATA\n",
            "time": "PERIODS\n buy early the stock Stage 0\n buy later the demand Stage 1\nENDATA\n",
            "stoch": SCENARIOS.replace("DEMAND", "the demand").replace("TWO", "Stage 1"),
        },
        6,
        "",
    ),
    "stoch line twice": ({"stoch": edited(SCENARIOS, " RHS DEMAND 2\n", " RHS DEMAND 2\n" * 2)}, 6, ""),
    "remark at the end": ({"core": CORE + "ENDATA\nwritten on Monday\n"}, 6, "after ENDATA"),
    "explicit periods": ({"time": EXPLICIT}, 6, ""),
    "hints": (
        {"stoch": edited(SCENARIOS.replace("TWO", "TWO -100"), "SCENARIOS", "SCENARIOS DISCRETE 2")},
        6,
        "",
    ),
    "one weighted objective": ({"core": core_with(" N COST", " N COST 1 1 1e-06 0")}, 6, ""),
    "lazy row": ({"core": core_with(" G DEMAND\n", "", sections="LAZYCONS\n G1 DEMAND\n")}, 6, ""),
    "user cut": (
        {"core": core_with("COLUMNS", "USERCUTS\n L CUT\nCOLUMNS", " X DEMAND 1", " X DEMAND 1 CUT 1")},
        6,
        "user cuts",
    ),
    "range on a free row": ({"core": core_with(sections="RANGES\n R COST 3\n")}, 6, "no effect"),
    "a set for each bound": (
        {"core": core_with(sections="BOUNDS\n LO A X 1\n UP B Y 9\n UP C X 4\n")},
        7,
        "",
    ),
    "a set for each RHS": (
        {"core": core_with(" RHS CAP 10 DEMAND 4", " RHS DEMAND 4\n B CAP 4")},
        7,
        "used too",
    ),
    "constant": ({"core": core_with("DEMAND 4", "DEMAND 4\n RHS COST 7")}, -1, "constant -7"),
    "constant of zero": ({"core": core_with("DEMAND 4", "DEMAND 4\n RHS COST 0")}, 6, ""),
    **{
        line: (random_bound(line), 3.5, "")
        for line in ("Y B 1", "B Y 1", "Y BDU 1", "Y UP 1", "UP OTHER Y 1", "BV B Y")
    },
    "BDL": (random_bound("Y BDL 6"), 3, ""),
    "PL": (random_bound("PL B Y", core_with(sections="BOUNDS\n UP B Y 1\n")), 2, ""),
    "MI in INDEP": ({"stoch": "INDEP\n MI B Y 0.5\n LO B Y 0 0.5\n"}, 1, ""),
    "inherited": (
        {"stoch": "SCENARIOS\n SC A ROOT 0.5 TWO\n RHS DEMAND 2\n SC B A 0.5 TWO\n"},
        2,
        "--inherit core",
    ),
    "inherited as in the core": (
        {"stoch": "SCENARIOS\n SC A ROOT 0.5 TWO\n RHS DEMAND 4\n SC B A 0.5 TWO\n"},
        4,
        "",
    ),
    "LP": ({"core": LP, "time": EXPLICIT}, 6, ""),
    "LP by order": ({"core": LP}, 6, ""),
    "LP with brackets": (
        {
            "core": edited(LP, "DEMAND", "Lazy Constraints\nDEMAND").replace("X", "X[1,a]"),
            "time": EXPLICIT.replace(" X", " X[1,a]"),
        },
        6,
        "",
    ),
    "LP with a bound": (
        random_bound("Y BND 1", edited(LP, "3 Y", "0.5 Y \\ COST 3", "end", "bounds\nY <= 9\nend"))
        | {"time": EXPLICIT},
        3.5,
        "",
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_layouts_and_conventions(tmp_path, name):
    files, optimum, words = FORMS[name]
    result = solve(read(write_smps(tmp_path, **files)))
    assert close(result.objective, optimum)
    assert [words in warning for warning in result.warnings] == [True] * bool(words)


def test_the_other_conventions_can_be_chosen(tmp_path):
    result = solve(read(write_smps(tmp_path, **FORMS["inherited"][0]), inherit="core"))
    assert close(result.objective, 4) and not result.warnings
    result = solve(read(write_smps(tmp_path, "*SENSE:Maximize\n" + CORE), sense="min"))
    assert close(result.objective, 6) and not result.warnings


@pytest.mark.parametrize(("bounds", "warns"), [("", True), ("BOUNDS\n UP B X 4\n", False)])
def test_an_assumed_upper_bound_is_named(tmp_path, bounds, warns):
    warnings = read(write_smps(tmp_path, core_with(*INTEGER, sections=bounds))).warnings
    assert any("upper bound 1 is assumed" in text for text in warnings) == warns


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("X + Y >= 4", "X >= 4 Y", 6, "goes on after its right-hand side"),
        (">= 4", ">= 4,5", 6, "not valid LP"),
        ("X <= 10", "X + [ X ^ 2 ] <= 10", 5, "quadratic constraints"),
        ("DEMAND:", "CAP:", 6, "declared twice"),
        ("end", "sos\ns: S1:: X:1 Y:2\nend", 7, "special ordered sets"),
        ("end", "bounds\nX <= 1\nY << 2\nend", 9, "not valid LP"),
        ("X <= 10", "X + Y <= 10", 5, "not block-angular"),
    ],
)
def test_lp_files_are_refused_by_line(tmp_path, old, new, line, words):
    with pytest.raises(InputError, match=rf"cor:{line}: .*{words}"):
        read(write_smps(tmp_path, edited(LP, old, new), EXPLICIT))


def optimum_of(core, column, row, folder):
    """With this column and row as the second stage, and its right-hand side 10 or 20."""
    highs = quiet_highs()
    highs.readModel(str(core))
    rows, columns = highs.getLp().row_names_, highs.getLp().col_names_
    late = {"ROWS": row, "COLUMNS": column}
    time = "PERIODS EXPLICIT\n A\n B\n" + "".join(
        f"{kind}\n" + "".join(f" {name} {'AB'[name in late[kind]]}\n" for name in names)
        for kind, names in (("ROWS", rows), ("COLUMNS", columns))
    )
    (folder / "m.tim").write_text(time + "ENDATA\n")
    (folder / "m.sto").write_text(f"INDEP\n RHS {row[0]} 10 0.5\n RHS {row[0]} 20 0.5\nENDATA\n")
    return solve(read(core, folder / "m.tim", folder / "m.sto")).objective


# Buy at 2, sell at 5: 35. The rest adds 2.5 (whole) + 2 (free) + 1 (binary) − 1 (negative).
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("sense", "objsense", "mip"), [*itertools.product((0, 1), (0, 1), (0, 1)), (None,) * 3]
)
def test_pulp(tmp_path, sense, objsense, mip):
    model, new = pulp.LpProblem("a kiosk", pulp.LpMaximize), pulp.LpVariable
    buy, sell, whole = new("buy it", 0), new("sell", 0), new("whole", 0, cat="Integer")
    free, binary, negative = new("f"), new("b", cat="Binary"), new("negative", None, -1)
    model += 5 * sell - 2 * buy + 0.25 * whole + free + binary + negative
    for name, row in {
        "cap": buy + whole <= 30,
        "few": free <= 2,
        "stock": sell <= buy,
        "demand": sell <= 20,
    }.items():
        model += row, name
    core = tmp_path / ("m.lp" if sense is None else "m.mps")
    model.writeLP(core) if sense is None else model.writeMPS(core, sense, mip=mip, with_objsense=objsense)
    assert close(optimum_of(core, ["sell"], ["demand", "stock"], tmp_path), -39.5 if sense else 39.5)


@pytest.mark.parametrize(
    ("form", "curved", "marker"), [("mps", 0, 0), ("mps", 1, 1), ("lp", 1, 0), ("lp_v1", 0, 0)]
)
def test_pyomo(tmp_path, form, curved, marker):
    m = pyomo.ConcreteModel("a kiosk")
    m.buy, m.sell = pyomo.Var(["a b"], bounds=(0, None)), pyomo.Var(bounds=(0, None))
    m.whole, m.f, m.n = pyomo.Var(within=pyomo.NonNegativeIntegers), pyomo.Var(), pyomo.Var(bounds=(None, -1))
    gain = 7 + 5 * m.sell - 2 * m.buy["a b"] + 0.25 * m.whole + m.f + m.n
    m.gain = pyomo.Objective(expr=gain - curved * (m.f**2 + m.f * m.n + m.n**2), sense=pyomo.maximize)
    m.cap, m.few = pyomo.Constraint(expr=m.buy["a b"] + m.whole <= 30), pyomo.Constraint(expr=(-3, m.f, 2))
    m.stock, m.demand = pyomo.Constraint(expr=m.sell <= m.buy["a b"]), pyomo.Constraint(expr=m.sell <= 20)
    core = tmp_path / f"m.{form.removesuffix('_v1')}"
    m.write(str(core), form, io_options={"symbolic_solver_labels": True}, int_marker=bool(marker))
    optimum = 44.5 + (-1 if curved else 1)  # f = 1 and n = −1, or f = 2
    assert close(optimum_of(core, ["sell"], ["c_u_demand_", "c_u_stock_"], tmp_path), optimum)
