"""Rows that are no scenarios, and cells that hold no number, in the tables that people make."""

import pandas as pd
import pytest
from openpyxl import Workbook

from dba_cli import InputError, read

SHOP = "min\n cost: x + 3 y\nst\n demand: x + y >= 4\nend\n"
THREE = "scenario,demand,cost:y\na,10,2\nb,20,3\nc,45,7\n"
WEIGHTED = "scenario,probability,demand\na,0.2,10\nb,0.5,20\nc,0.3,40\n"


@pytest.fixture
def scenarios(tmp_path):
    def load(table):
        (tmp_path / "m.lp").write_text(SHOP)
        if isinstance(table, str):
            (tmp_path / "t.csv").write_text(table)
        elif isinstance(table, list):
            book = Workbook()
            for row in table:
                book.active.append(row)
            book.save(tmp_path / "t.xlsx")
        given = {str: tmp_path / "t.csv", list: tmp_path / "t.xlsx"}.get(type(table), table)
        return read(tmp_path / "m.lp", first_stage="x", scenarios=given)

    return load


@pytest.mark.parametrize(
    ("table", "count", "warning"),
    [
        (THREE + "Gesamt,75,12\n", 3, "total"),
        (THREE + ",75,\n", 3, "total"),
        (THREE + "Mean,25,4\nMin,10,2\nMax,45,7\n", 3, "mean"),
        (THREE + "All,75,4\n", 3, "total"),
        ("scenario,demand\nSumme,75\na,10\nb,20\nc,45\n", 3, "total"),
        (WEIGHTED + "Expected,,24\n", 3, "expected value"),
        (WEIGHTED + "E[d],1,24\n", 3, "expected value"),
        ("demand\n10\n20\n45\n75\n", 4, None),
        ("scenario,demand\nbelow,10\naverage,20\nabove,30\nextreme,90\n", 4, None),
        ("scenario,probability,demand\ngood,0.3,30\nbad,0.3,10\naverage,0.4,20\n", 3, None),
        ("scenario,demand,cost:y\nunit,MWh,€/MWh\na,10,2\n", 1, None),
        ("name,demand,Remarks\na,10,2 checks\nb,12,\n", 2, None),
        ("demand,weather\n10,dry\n12,wet\n", 2, "'weather' holds words"),
    ],
)
def test_summaries_and_units_are_no_scenarios(scenarios, table, count, warning):
    problem = scenarios(table)
    assert problem.scenarios == count
    assert warning in problem.warnings[0] if warning else not problem.warnings


def test_the_total_of_a_data_frame(scenarios):
    frame = pd.DataFrame({"demand": [10.0, 20, 45]}, ["a", "b", "c"])
    frame.loc["Total"] = frame.sum()
    assert scenarios(frame).scenario_names == ("a", "b", "c")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (THREE + "everything,75,12\n", "may be a scenario, or a footer"),
        ("scenario,demand\ngood,30\nbad,10\naverage,20\n", "may be a scenario, or a footer"),
        ("demand\nMW\n10\n12\n", "may be a unit"),
        ("demand,cots:y\n10,2 EUR\n", "'cots:y' is unknown"),
        ("demand,cost:y\nn/a,n/a\n10,2\n", "A2.*not a number"),
        ("demand,cost:y\n10,2\n#DIV/0!,#REF!\n", "A3.*#DIV/0!"),
        (THREE + "\nscenario,upper:y\na,5\n", r"t\.csv:6: a second table"),
        ([["demand"], [10], ["=A2*2"]], "A3.*formula"),
        ([["demand", "cost:y"], [10, 2], ["#REF!", "#REF!"], [12, 2]], "A3.*#REF!"),
        ([["demand"], [10], [12, *[None] * 9, 1]], "K3"),
    ],
)
def test_the_cell_and_the_cause_are_named(scenarios, table, words):
    with pytest.raises(InputError, match=words):
        scenarios(table)
