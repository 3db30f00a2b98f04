"""Plans and results as spreadsheets and pandas save them."""

import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dba_cli import InputError
from dba_cli.formats.plan import read_plan
from dba_cli.formats.results import read_results
from dba_cli.formats.tabular import Table, guard, unguard

STORED = Path(__file__).parent.parent / "stored" / "batch-v1.csv"
PLANS = [
    "name;value\na[1,2];1200,5\nb;0,25\n",
    "sep=;\nname;value\na[1,2];1.200,50\nb;25%\n",
    'Plan 2026\n\nName,Value,,\n,(ha)\n"a[1,2]","1,200.5"\nb,.25,,\n',
    ',0\n"a[1,2]",1200.5\nb,0.25\n',
    ',name,value\n0,"a[1,2]",1200.5\n1,b,0.25\n',
    ',crop,acres\n0,"a[1,2]",1200.5\n1,b,0.25\n',
    "value\tremark\tname\n1 200,5\tlarge\ta[1,2]\n0,250\t\tb\n",
    "1200.5;a[1,2]\n0.25;b\n",
    ',"a[1,2]",b\n0,1200.5,0.25\n',
]


@pytest.mark.parametrize("text", PLANS)
def test_plans(tmp_path, text):
    (tmp_path / "plan.csv").write_text(text)
    assert read_plan(tmp_path / "plan.csv") == {"a[1,2]": 1200.5, "b": 0.25}


@pytest.mark.parametrize(
    ("text", "value"),
    [("a,1.024\n", 1.024), ("a;1.024\nb;0,5\n", 1024), ("a;1.024\nb;0.5\n", 1.024), ("a;1,024\nb;2,50\n", 1.024),
     ("a;1.024\n", None), ("a;1,024\n", None), ('a,"1,024"\n', None), ("a;1.024\nb;0.5\nc;0,5\n", None)],
)  # fmt: skip
def test_a_thousand_or_one(tmp_path, text, value):
    (path := tmp_path / "plan.csv").write_text(text)
    if value is None:
        with pytest.raises(InputError, match=r"plan\.csv:1: .* is ambiguous"):
            read_plan(path)
    else:
        assert read_plan(path)["a"] == value


def test_the_first_unknown_name_of_a_plan_is_shown_with_its_line(dba, tmp_path):
    (tmp_path / "plan.csv").write_text("Plan\n\nname,value\nacres,1\nother,2\n")
    message = dba("evaluate", "farmer", "plan.csv", code=2).stderr
    assert "plan.csv:4: " in message and "'acres' is no first-stage column" in message


def test_results_from_a_spreadsheet(tmp_path):
    rows, path = list(csv.reader(io.StringIO(STORED.read_text()))), tmp_path / "results.csv"

    def save(rows):
        with open(path, "w", newline="") as file:
            csv.writer(file, delimiter=";").writerows([["Results"], *rows])

    def local(cell):
        return cell.replace(".", ",") if cell.lstrip("-")[:1].isdigit() and "_" not in cell else cell

    save([[k or "", *map(local, reversed(row))] for k, row in enumerate(rows)])
    assert read_results(path) == read_results(STORED)
    cells = dict.fromkeys(rows[0], "") | {"N": "1.024", "version": "1"}
    for time, words in (("3", "ambiguous"), ("3.5", "no whole number")):
        save([rows[0], (cells | {"time": time}).values()])
        with pytest.raises(InputError, match=rf"results\.csv:3: .*{words}"):
            read_results(path)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([".,", ",.", ", ", ".'"]))
def test_any_spelling_of_a_number(value, marks):
    cell = f"{value:,.4f}".translate({46: marks[0], 44: marks[1]})
    assert Table(Path("t"), f"a;{cell}\n", "").number(cell, 1) == float(f"{value:.4f}")


@given(st.text(st.characters(max_codepoint=0x7F)))
def test_names_survive_a_csv_without_raw_control_characters(name):
    assert guard(name).isprintable() and unguard(guard(name)) == name
