import pytest

from dba_cli import InputError, read, solve
from tests.checker import close
from tests.formats.test_smps_forms import SECOND, THREE, THREE_TIME
from tests.models import CORE, DEMAND, TIME, core_with, edited, write_smps

REFUSED = [
    ({"core": core_with("X DEMAND", "X DEMND")}, "cor:8", "Did you mean 'DEMAND'"),
    ({"core": core_with("COST 3", "COST 3,5")}, "cor:9", "decimal point"),
    ({"core": core_with("COST 3", "COST NaN")}, "cor:9", "not a number"),
    ({"core": core_with("COST 3", "COST 1_0")}, "cor:9", "not a number"),
    ({"core": core_with("COST 3", "COST inf")}, "cor:9", "not finite"),
    ({"core": core_with("COST 3 DEMAND 1", "COST 3 DEMAND")}, "cor:9", "fields"),
    ({"core": core_with("X DEMAND 1", "X CAP 2")}, "cor:8", "second entry"),
    ({"core": core_with("DEMAND 4", "CAP 4")}, "cor:11", "second RHS"),
    ({"core": core_with("CAP 10", "CAP -1e30")}, "cor:11", "infinite"),
    ({"core": core_with(" G DEMAND", " G DEMAND\n G CAP")}, "cor:6", "declared twice"),
    ({"core": core_with("RHS\n", " Y CAP 1\nRHS\n")}, "cor:10", "not block-angular"),
    ({"core": core_with(sections="SOS\n")}, "cor:12", "special ordered sets"),
    ({"core": core_with(sections="BOUNSD\n")}, "cor:12", "Did you mean 'BOUNDS'"),
    ({"core": core_with(sections="BOUNDS\n SC B X 3\n")}, "cor:13", "not convex"),
    ({"core": core_with(sections="BOUNDS\n UP B X 3\n UP Y 3\n")}, "cor:14", "name their set"),
    (
        {"core": core_with(" N COST", " N COST 1 1 1e-06 0\n N MORE 0 1 1e-06 0")},
        "cor:4",
        "several weighted objectives",
    ),
    ({"core": core_with("RHS\n RHS CAP 10 DEMAND 4", "RHS CAP 10")}, "cor:10", "header line"),
    ({"core": core_with(sections="BOUNDS\n UP B 4\n")}, "cor:13", "unknown column 'B'"),
    ({"core": core_with("ROWS", "OBJSENSE MAX\nOBJSENSE MIN\nROWS")}, "cor:3", "both MIN and MAX"),
    ({"core": core_with(" X DEMAND 1", " X DEMAND 1" + " " * 10**6)}, "cor:8", "longer than the limit"),
    (
        {"time": "PERIODS EXPLICIT\n" + "".join(f" T{k}\n" for k in range(10_001))},
        "tim:10002",
        "10,000 periods",
    ),
    ({"stoch": "SCENARIOS ADD\n SC A ROOT 1 TWO\n RHS DEMAND 1 DEMAND 1\n"}, "sto:4", "twice"),
    (
        {"core": core_with(sections="BOUNDS\n LO B Y 1\n UP B Y 3\n"), "stoch": "INDEP\n Y B 2 1\n"},
        "sto:3",
        "needs its type",
    ),
    ({"core": core_with(sections="QUADOBJ\n X Y 1\n")}, "cor:13", "ties the stages together"),
    ({"core": core_with(sections="QUADOBJ\n X X -1\n")}, "cor:13", "not convex"),
    ({"core": core_with(*SECOND, sections="QUADOBJ\n X X 1\n Z Z 1\n X Z 2\n")}, "cor:1", "not convex"),
    ({"core": core_with(*SECOND, sections="QMATRIX\n X Z 1\n")}, "cor:14", "not symmetric"),
    ({"core": core_with(sections="QSECTION CAP\n X X 1\n")}, "cor:13", "quadratic constraints"),
    ({"core": core_with(sections="CSECTION K 0 PEXP\n")}, "cor:12", "PEXP"),
    ({"core": CORE + "BOUNDS\n"}, "cor:13", "after ENDATA"),
    ({"core": ""}, "cor:1", "is empty"),
    ({"core": "ROWS\n N COST\nENDATA\n"}, "cor:3", "no columns"),
    ({"time": edited(TIME, " Y DEMAND TWO\n", "")}, "tim:4", "1 period"),
    ({"time": edited(TIME, " Y DEMAND", " X DEMAND")}, "tim:4", "does not start after"),
    ({"time": "PERIODS EXPLICIT\n A\n B\nROWS\n CAP A\nENDATA\n"}, "tim:6", "'DEMAND' belongs to no period"),
    ({"stoch": "CHANCE\n G C DEMAND 0.9\n"}, "sto:2", "chance constraints"),
    ({"stoch": "ICC\n"}, "sto:2", "not supported"),
    ({"stoch": "INDEP SUB\n"}, "sto:2", "not supported"),
    ({"stoch": edited(DEMAND, "0.5", "-0.5")}, "sto:3", "negative"),
    ({"stoch": edited(DEMAND, "0.5", "0.4")}, "sto:3", "--normalize"),
    ({"stoch": edited(DEMAND, "RHS", "RHSS")}, "sto:3", "Did you mean 'RHS'"),
    ({"stoch": DEMAND.replace("DEMAND", "CAP")}, "sto:3", "first-stage data"),
    ({"stoch": "INDEP NORMAL\n X COST 1 1\n"}, "sto:3", "first-stage data"),
    ({"stoch": "INDEP NORMAL\n RHS DEMAND 1 -1\n"}, "sto:3", "variance"),
    ({"stoch": "INDEP DISCRETE\n Y CAP 1 1\n"}, "sto:3", "not block-angular"),
    ({"stoch": "INDEP DISCRETE\n Y Y 1 1\n"}, "sto:3", "entries of Q"),
    ({"stoch": DEMAND + "BLOCKS\n BL K TWO 1\n RHS DEMAND 1\n"}, "sto:7", "random already"),
    ({"stoch": "BLOCKS\n RHS DEMAND 1\n"}, "sto:3", "before any BL"),
    ({"stoch": "SCENARIOS\n SC A B 1 TWO\n"}, "sto:3", "unknown parent"),
    ({"stoch": "SCENARIOS\n SC A ROOT 1 TWO\n RHS DEMAND 1 DEMAND 2\n"}, "sto:4", "twice"),
    ({"core": THREE, "time": THREE_TIME, "stoch": DEMAND.replace("TWO", "THREE")}, "sto:3", "revealed later"),
]


@pytest.mark.parametrize(("files", "place", "words"), REFUSED)
def test_one_message_with_file_line_and_cause(dba, tmp_path, files, place, words):
    result = dba("solve", write_smps(tmp_path, **files), code=2)
    assert f"tiny.{place}" in result.stderr and words in result.stderr
    assert result.stdout == "" and result.stderr.count("error:") == 1


def test_missing_files(dba, tmp_path):
    stem = write_smps(tmp_path)
    stem.with_suffix(".tim").unlink()
    assert "no time file" in dba("solve", stem, code=2).stderr
    (tmp_path / "index.smps").write_text("tiny.cor\ntiny.tim\ntiny.sto\n")
    assert "index.smps:2: no such file" in dba("solve", "index.smps", code=2).stderr
    assert "no such file" in dba("solve", "absent.smps", code=2).stderr


def test_an_empty_stoch_file_is_not_a_deterministic_problem(dba, tmp_path):
    stem = write_smps(tmp_path)
    for text in ("", "STOCH TINY\n"):
        stem.with_suffix(".sto").write_text(text)
        assert "tiny.sto:1: the file is empty" in dba("solve", stem, code=2).stderr


def test_normalize_rescales(tmp_path):
    stem = write_smps(tmp_path, core_with("CAP 10", "CAP 2"), stoch=DEMAND.replace("0.5", "7"))
    assert close(solve(read(stem, normalize=True)).objective, 8)


def test_distributions_without_a_list_need_a_sample(tmp_path):
    with pytest.raises(InputError, match="--sample"):
        read(write_smps(tmp_path, stoch="INDEP NORMAL\n RHS DEMAND 1 1\n"))
    core = core_with("RHS\n", "".join(f" Y{k} COST 1\n" for k in range(80)) + "RHS\n")
    stem = write_smps(
        tmp_path, core, stoch="INDEP\n" + "".join(f" Y{k} COST {v} 0.5\n" for k in range(80) for v in (1, 2))
    )
    with pytest.raises(InputError, match=r"(?s)1\.209e\+24 scenarios.*--sample"):
        read(stem)
    assert read(stem, sample=7).scenarios == 7


def test_multistage_is_not_sampled(tmp_path):
    with pytest.raises(InputError, match="see the future"):
        read(write_smps(tmp_path, THREE, THREE_TIME), sample=5)
