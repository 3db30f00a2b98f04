"""The studies from Python, what explains an infeasible problem, and reports."""

import re
from pathlib import Path

import numpy as np
import pytest
from openpyxl import load_workbook

import dba_cli
from dba_cli.reporters.report.grouping import families, grouped
from tests.checker import close

SHOP = "min\n cost: order + 3 buy\nst\n demand: order + buy >= 4\n limit: buy <= 2\n room: order <= 10\nend\n"
DAYS = "scenario,probability,demand\ncalm,0.5,2\n=1+1,0.3,5\n<b>rush</b>,0.2,{}\n"
SPLIT = ("shop.lp", "--first-stage", "order", "--scenarios", "days.csv")


@pytest.fixture
def shop(dba):
    def write(rush=9):
        Path("shop.lp").write_text(SHOP)
        Path("days.csv").write_text(DAYS.format(rush))
        return dba_cli.read("shop.lp", first_stage="order", scenarios="days.csv")

    return write


def test_the_studies_have_the_keys_of_their_commands(dba):
    assert {"analyze", "evaluate", "saa"} <= set(dir(dba_cli))
    study = dba_cli.analyze(dba_cli.read("farmer"))
    assert study.to_dict().keys() == dba("analyze", "farmer", "--json").keys() and "evpi" in dir(study)
    assert close(study.evpi, 7015.56) and close(study.vss, 1150)
    assert "EVPI" in repr(study) and "<svg" in study._repr_html_()
    for plan in (study.first_stage, study.result):
        assert close(
            dba_cli.evaluate("farmer", plan, against=study.ev_first_stage).difference["estimate"], 1150, 1e-2
        )
    for problem in ("farmer_343", dba_cli.read("farmer_343")):
        bounds = dba_cli.saa(problem, 60, replications=5, evaluation_sample=200, confidence=0.999)
        assert bounds.interval[0] < dba_cli.solve(dba_cli.read("farmer_343")).objective < bounds.interval[1]


def test_a_plan_that_fails_in_some_scenarios(dba, shop):
    study = dba_cli.evaluate(shop(), {"order": 4})
    assert study.status == "infeasible" and study.failing["probability"] == pytest.approx(0.2)
    assert [own["scenario_name"] for own in study.failing["scenarios"]] == ["<b>rush</b>"]
    assert close(study.failing["objective_of_the_rest"], 4 + 0.3 / 0.8 * 3)
    Path("plan.csv").write_text("order,4\n")
    assert (
        "Fails in        <b>rush</b>"
        in dba("evaluate", *SPLIT, "plan.csv", "--report", "r.html", code=3).stdout
    )


def test_a_slip_is_traced_to_its_cell(dba, shop):
    shop(rush=90)
    (conflict,) = dba("solve", *SPLIT, "--report", "r.xlsx", "--json", code=3)["conflicts"]
    assert conflict["scenarios"] == [{"scenario": 3, "scenario_name": "<b>rush</b>"}]
    assert {row["name"] for row in conflict["rows"]} == {"demand", "limit", "room"}
    assert [(cell["cell"], cell["value"]) for cell in conflict["cells"]] == [("C4", 90)]
    assert load_workbook("r.xlsx")["Cells to check"]["B5"].value == "C4"


def test_scenarios_that_conflict_only_together():
    group = dba_cli.blocks([0.0], [[1.0]], [[1.0]], [[1.0], [1.2], [5.0]], np.full(3, 1 / 3), upper=1)
    (conflict,) = dba_cli.solve(dba_cli.Problem(dba_cli.first_stage([1.0]), group)).conflicts
    assert len(conflict["rows"]) == 2 and conflict["scenarios"][-1]["scenario"] in (1, 2, 3)
    assert 3 in [own["scenario"] for own in conflict["scenarios"]]


def test_the_rows_of_cvar_have_names(shop):
    shop()
    problem = dba_cli.read("shop.lp", first_stage="order", scenarios="days.csv", cvar=0.8)
    (group,) = problem.groups
    names = [
        problem.line_name(1, is_row, k)
        for is_row, size in ((True, group.m), (False, group.n))
        for k in range(size)
    ]
    assert not [name for name in names if re.fullmatch(r"(row|column)\d+", name)]


@pytest.mark.parametrize(
    "command", [("solve",), ("solve", "--cvar", 0.0), ("analyze",), ("evaluate", "plan.csv")]
)
def test_reports_keep_the_users_text_as_text(dba, shop, command):
    shop()
    Path("plan.csv").write_text("order,7\n")
    dba(command[0], *SPLIT, *command[1:], "--report", "r.xlsx", "--report", "r.html")
    book, page = load_workbook("r.xlsx"), Path("r.html").read_text(encoding="utf-8")
    assert [cell.value for cell in book["Plan"][5]] == ["order", pytest.approx(7, abs=1e-3)]
    assert [row[1].value for row in book["Cost by stage"][5:7]] == pytest.approx([7, 1.2, 8.2], abs=1e-3)
    worst = [row[0] for row in book["Worst scenarios"][5:7]]
    assert worst[0].value == "<b>rush</b>" and "=1+1" in [cell.value for cell in worst]
    assert (
        {cell.data_type for cell in worst} == {"s"} and book["Spread"]._charts and book["Prices"]["A5"].value
    )
    assert "&lt;b&gt;rush" in page and "<svg" in page and not re.search("<b>|<script|https?:", page)


def test_a_solution_with_the_ending_of_a_report(dba):
    assert "--report" in dba("solve", "farmer", "--solution", "plan.xlsx").stdout
    assert dba("verify", "farmer", "plan.xlsx", "--json")["holds"]
    assert close(dba("evaluate", "farmer", "plan.xlsx", "--json")["objective"], 108390)
    assert ".xlsx or .html" in dba("solve", "farmer", "--report", "plan.pdf", code=2).stderr


def test_the_first_screen_answers_in_words(dba):
    dba("solve", "farmer", "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    first = page[: page.index("</dl>")]
    for words in (
        "ACRES_BEETS to 250",
        "expected profit is 108,390",
        "it is 48,820",
        "Raising LAND from 500 gains 275 a unit",
    ):
        assert words in first
    assert "optimal" not in first and page.rindex("<h2>") == page.index("<h2>The solver")


def test_indexed_names_become_tables_and_series():
    values = {
        "build[north,wind]": 3.0,
        "build[north,gas]": 0.0,
        "build[south,gas]": 2.0,
        "build[east,gas]": 0.0,
        "spare": 1.0,
    }
    found = families(
        values | {f"flow({hour},{line})#7": hour * k for hour in range(30) for k, line in enumerate("ab")}
    )
    (table, plain), (series,) = grouped(found, False, "Plan"), grouped(found, True, "Schedule")
    assert (
        table.headings == ("name", "wind", "gas")
        and table.rows[0] == ("north", 3, 0)
        and len(table.rows) == 2
    )
    assert plain.rows == [("spare", 1)] and series.headings == ("time", "b") and series.rows[29] == ("29", 29)
