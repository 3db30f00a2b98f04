import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import InputError, read
from tests.checker import Dense
from tests.formats.test_smps_forms import CORES, STOCHS
from tests.models import write_smps


def spell(rng, matrix, rhs, factors):
    """Row 0 is the objective, and row 1 and columns 0 and 1 are the first stage. All rows are equalities."""
    gap, case = rng.choice([" ", "   ", "\t"]), rng.choice([str.upper, str.lower])

    def number(value):
        return rng.choice([f"{value:g}", f"{value:+.3e}", f"{value:.3e}".replace("e", "D")])

    def line(*fields):
        return (
            gap
            + gap.join(number(f) if isinstance(f, float) else f for f in fields)
            + rng.choice(["\n", " \n", "\n* note\n", "\n\n"])
        )

    def entries(name, pairs):
        step = int(rng.integers(1, 3))
        return "".join(line(name, *itertools.chain(*pairs[k : k + step])) for k in range(0, len(pairs), step))

    core = (
        case("NAME T\nROWS\n")
        + "".join(line(case("E" if i else "N"), f"r{i}") for i in range(len(matrix)))
        + case("COLUMNS\n")
    )
    for j, column in enumerate(matrix.T):
        core += entries(
            f"c{j}", [(f"r{i}", column[i]) for i in rng.permutation(len(column)) if column[i] or not i]
        )
    core += (
        case("RHS\n")
        + entries(rng.choice(["RHS", "b", ""]), [(f"r{i}", rhs[i]) for i in range(1, len(rhs))])
        + case("ENDATA\n")
    )
    time = "PERIODS\n" + line("c0", rng.choice(["r0", "r1"]), "P") + line("c2", "r2", "Q")
    if rng.random() < 0.5:
        time = "PERIODS EXPLICIT\n P\n Q\nROWS\n" + "".join(
            line(f"r{i}", "PQ"[i > 1]) for i in range(len(matrix))
        )
        time += "COLUMNS\n" + "".join(line(f"c{j}", "PQ"[j > 1]) for j in range(matrix.shape[1]))
    section, mode = rng.choice(["INDEP", "BLOCKS", "SCENARIOS"]), rng.choice(["", "REPLACE", "ADD"])

    def entry(place, value):
        i, j = place
        return (
            "RHS" if j < 0 else f"c{j}",
            f"r{i}",
            float(value - (mode == "ADD") * (rhs[i] if j < 0 else matrix[i, j])),
        )

    stoch = case(f"{section} DISCRETE {mode}\n")
    if section == "SCENARIOS":
        earlier = []
        for k, outcome in enumerate(itertools.product(*factors.values())):
            parent = int(rng.integers(-1, k))
            stoch += line(
                case("SC"), f"s{k}", f"s{parent}" if parent >= 0 else "ROOT", 0.5 ** len(factors), "Q"
            )
            stoch += "".join(
                line(*entry(p, v))
                for n, (p, v) in enumerate(zip(factors, outcome))
                if parent < 0 or earlier[parent][n] != v
            )
            earlier.append(outcome)
    for k, (place, values) in enumerate(factors.items() if section != "SCENARIOS" else ()):
        for value in values:
            block = line(case("BL"), f"b{k}", "Q", 0.5) + line(*entry(place, value))
            stoch += block if section == "BLOCKS" else line(*entry(place, value), rng.choice(["Q", ""]), 0.5)
    return core, time + "ENDATA\n", stoch


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_any_spelling_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-9, 10, (4, 5)) * (rng.random((4, 5)) < 0.7) / 2
    matrix[1, 2:] = 0
    rhs = rng.integers(-9, 10, 4) / 2
    places = [(0, 2), (0, 4), (2, -1), (3, -1), (2, 0), (3, 3)]
    factors = {places[k]: rng.integers(-9, 10, 2) / 2 for k in rng.permutation(6)[: rng.integers(1, 4)]}
    dense = Dense(read(write_smps(tmp_path, *spell(rng, matrix, rhs, factors))))
    assert (dense.A[0, :2] == matrix[1, :2]).all() and (dense.c[:2] == matrix[0, :2]).all()
    assert len(dense.b) == 1 + 2 * 2 ** len(factors)
    for k, outcome in enumerate(itertools.product(*factors.values())):
        expected = np.column_stack([matrix, rhs])
        expected[tuple(zip(*factors))] = outcome
        rows, columns = slice(1 + 2 * k, 3 + 2 * k), slice(2 + 3 * k, 5 + 3 * k)
        assert (
            np.column_stack([dense.A[rows, :2], dense.A[rows, columns], dense.b[rows]]) == expected[2:]
        ).all()
        assert (dense.c[columns] * 2 ** len(factors) == expected[0, 2:5]).all()


WORDS = [
    "",
    "nan",
    "1e999",
    "-1",
    "0",
    "1e30",
    "ROWS",
    "BL",
    "SC",
    "RV",
    "X",
    "Y",
    "COST",
    "UP",
    "\n",
    "\0",
    "é",
    "$",
    "LINTR",
    "NORMAL",
]
SOUND = [{"core": core} for core, _ in CORES.values()] + [
    {"core": core, "stoch": stoch} for core, stoch, _ in STOCHS.values()
]


@settings(max_examples=600)
@given(st.sampled_from(SOUND), st.sampled_from([".cor", ".tim", ".sto"]), st.integers(0, 2**32))
def test_damage_gives_a_problem_or_a_message(tmp_path, files, extension, seed):
    rng, stem = np.random.default_rng(seed), write_smps(tmp_path, **files)
    path = stem.with_suffix(extension)
    lines = [line.split(" ") for line in path.read_text().split("\n")]
    for _ in range(rng.integers(1, 4)):
        k, action = rng.integers(len(lines)), rng.integers(4)
        if action == 0:
            lines.insert(rng.integers(len(lines)), list(lines[k]))
        elif action == 1:
            lines[k] = [""]
        else:
            at = rng.integers(len(lines[k]))
            lines[k][at : at + action - 2] = [WORDS[rng.integers(len(WORDS))]]
    path.write_text("\n".join(map(" ".join, lines)), encoding="utf-8")
    try:
        dense = Dense(read(stem, sample=3))
    except InputError as error:
        assert error.path is not None
    else:
        assert all(np.isfinite(part).all() for part in (dense.A, dense.b, dense.c))
