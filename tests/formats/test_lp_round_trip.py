"""One model, written in LP format and as MPS, is read as the same numbers, whatever its names look like."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli.formats.flat.files import read_flat_file

AWKWARD = [
    "x", "e1", "E2x", "gen", "bin", "st", "min", "bounds", "free_", "end_", "info", "nano", "x(1,2)", "x[a]", "p_nom.1",
    "Generator-p(2020-01-01)", "a#b", "flow{3}", "größe", "x_1e5", "_", "semi_", "Subject",
]  # fmt: skip
NUMBERS = st.sampled_from([1.0, -1.0, 2.5, -0.125, 1e-7, 3e9, -12345.678])
BOUNDS = st.sampled_from([(0, np.inf), (-np.inf, np.inf), (-2, 5), (-np.inf, 4), (3, 3), (1.5, np.inf)])


def lp_text(names, rows, cost, bounds, integer, gap):
    def terms(values):
        return gap.join(f"{'-' if v < 0 else '+'} {abs(v)!r} {name}" for name, v in zip(names, values) if v)

    lines = ["\\ a comment: with st in it", "Maximize", f" obj: {terms(cost)}", "Subject To"]
    lines += [f" {label}: {terms(values)} {relation} {rhs!r}" for label, values, relation, rhs in rows]
    lines += ["Bounds", *(f" {low} <= {name} <= {high}" for name, (low, high) in zip(names, bounds))]
    return "\n".join([*lines, "Generals", f" {names[0]} " * integer, "End", ""])


def mps_text(names, rows, cost, bounds, integer):
    lines = ["NAME m", "OBJSENSE", " MAX", "ROWS", " N obj"]
    lines += [f" {'LEG'[['<=', '=', '>='].index(relation)]} {label}" for label, _, relation, _ in rows]
    lines.append("COLUMNS")
    for j, name in enumerate(names):
        own = [f" {name} obj {cost[j]!r}", *(f" {name} {label} {v[j]!r}" for label, v, _, _ in rows if v[j])]
        lines += [" M 'MARKER' 'INTORG'", *own, " M 'MARKER' 'INTEND'"] if integer and j == 0 else own
    lines += ["RHS", *(f" R {label} {rhs!r}" for label, _, _, rhs in rows), "BOUNDS"]
    for name, (low, high) in zip(names, bounds):
        lines += [f" LO B {name} {low}" if low > -np.inf else f" MI B {name}"]
        lines += [f" UP B {name} {high}" if high < np.inf else f" PL B {name}"]
    return "\n".join([*lines, "ENDATA", ""])


@settings(max_examples=300)
@given(st.data(), st.booleans(), st.sampled_from([" ", "\t", "\n  ", "\u00a0"]))
def test_lp_and_mps_agree(tmp_path_factory, data, integer, gap):
    names, labels = (
        data.draw(st.lists(st.sampled_from(AWKWARD), min_size=1, max_size=4, unique=True)) for _ in "cr"
    )

    def each(strategy):
        return data.draw(st.lists(strategy, min_size=len(names), max_size=len(names)))

    rows = [
        (
            label,
            [1.0, *each(NUMBERS | st.just(0.0))[1:]],
            data.draw(st.sampled_from(["<=", "=", ">="])),
            data.draw(NUMBERS),
        )
        for label in labels
    ]
    model, folder = (names, rows, each(NUMBERS), each(BOUNDS), integer), tmp_path_factory.getbasetemp()
    (folder / "m.lp").write_text(lp_text(*model, gap), encoding="utf-8")
    (folder / "m.mps").write_text(mps_text(*model), encoding="utf-8")
    lp, mps = (read_flat_file(folder / name) for name in ("m.lp", "m.mps"))
    assert (list(lp.column_names), list(lp.row_names), lp.sense) == (names, labels, -1)
    assert (lp.program.A != mps.program.A).nnz == 0
    for part in ("row_lower", "row_upper", "c", "lower", "upper", "integer"):
        assert np.array_equal(getattr(lp.program, part), getattr(mps.program, part))
