"""The known optima of the public instances. `dba batch all-lp qp all-dnn` runs the large ones too."""

import re

import pytest

from dba_cli import InputError, catalogue, read, solve
from tests.checker import close, highs_optimum
from tests.formats.test_other_files import same

pytestmark = pytest.mark.usefixtures("data")
# test_flat.py has the flat models, and the last test here has the field's sets.
KNOWN = {
    name: own
    for name, own in catalogue.instances().items()
    if own.files[0].name.startswith(("smps", "ufl", "sdplib"))
}
LARGE = re.compile(
    r"(4096|8192|16384|32768|10000|G2_1000|lrge|5292|3780|gbd|phone|A3_16|saphir_50)$|^g[as](500|750)"
)
AS_IN_THE_PAPER = {"integer": False, "normalize": False}
PAPER_QP = {"quad": 0.1, "quad_style": "paper", **AS_IN_THE_PAPER}


def small(model):
    return [name for name, entry in KNOWN.items() if model in entry.optima and not LARGE.search(name)]


def holds(name, model, result, tolerance=2e-4):
    optimum = KNOWN[name].optima[model]
    return result.status == "optimal" and close(
        result.objective, optimum.value, tolerance + optimum.uncertainty
    )


@pytest.mark.parametrize("name", [*small("lp"), "phone", "gbd", "4node_8192", "stormG2_1000"])
def test_lp(name):
    problem = read(name, **AS_IN_THE_PAPER)
    assert holds(name, "lp", solve(problem))
    if problem.scenarios <= 1024:
        assert holds(name, "lp", solve(problem, tol=1e-8), 1e-7)


def test_saphir_is_maximised_as_published():
    problem = read("saphir_50")
    assert (
        problem.sense == -1
        and "maximised" in problem.warnings[-1]
        and read("saphir_50", sense="min").sense == 1
    )
    assert holds("saphir_50", "lp", solve(problem))


@pytest.mark.parametrize("name", small("paper-qp"))
def test_paper_qp(name):
    assert holds(name, "paper-qp", solve(read(name, **PAPER_QP)))


@pytest.mark.parametrize("name", small("dnn"))
def test_dnn(name):
    result = solve(read(name))
    found = result.facilities
    assert holds(name, "dnn", result)
    assert found["bound"] <= found["cost"] * (1 + 2e-4) and (
        not found["known_is_optimal"] or found["cost"] >= found["known"] - 1
    )


@pytest.mark.parametrize(
    ("name", "model", "way"),
    [
        *(
            ("4node_16", "lp", {"strategy": s})
            for s in ("paper", "cholesky", "smw", "smw-diagonal", "pcg", "block-diagonal", "shared")
        ),
        *(
            (name, "lp", {})
            for name in (
                "4node_1024",
                "4node_base_1024",
                "phone_1",
                "AIRL_first",
                "assets_small",
                "env_imp",
                "stormG2_8",
            )
        ),
        ("AIRL_second", "lp", {"method": "alm"}),
        ("AIRL_second", "lp", {"method": "pha"}),
        ("4node_256", "lp", {"plain": True}),
        ("B1.1", "dnn", {}),
        ("cap71.txt", "dnn", {}),
    ],
)
def test_without_the_finishing_phase(name, model, way):
    assert holds(name, model, solve(read(name), finish="off", **way))


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in small("lp")
        if not re.search(r"512|1024|2048|1200|1875|2000|large|G2_125|A4|fxm4", name)
    ],
)
def test_highs_agrees_on_the_export(dba, name):
    dba("export", name, "out.mps", "--relax", "--no-normalize")
    assert close(highs_optimum("out.mps"), KNOWN[name].optima["lp"].value, 2e-7)


def test_every_instance_is_read(dba):
    for name in KNOWN.keys() - {"dakota_cc"}:
        assert dba("info", name, "--json")["scenarios"] >= 1
    assert "CHANCE" in dba("info", "dakota_cc", code=2).stderr
    assert "1,099,511,627,776 scenarios" in dba("solve", "20term", code=2).stderr


@pytest.mark.parametrize("name", ["20term", "ssn"])
def test_sampled_instances(dba, name):
    dba("solve", name, "--sample", 100, "--solution", "s.npz")
    dba("verify", name, "s.npz")


def test_the_readers_agree_wherever_pysmps_is_right():
    for name in ("lands", "lands_blocks", "AIRL_second", "phone_1", "env_aggr"):
        assert same(read(name), read(name, reader="pysmps"))
    for name, words in (
        ("AIRL_first", "second pair"),
        ("4node_2", "same problem name"),
        ("dcap233_200", "SCENARIOS"),
    ):
        with pytest.raises(InputError, match=words):
            read(name, reader="pysmps")


@pytest.mark.parametrize(
    "name",
    [
        *catalogue.sets()["standard"].instances,
        *catalogue.sets()["cblib"].quick,
        *catalogue.sets()["energy"].quick,
    ],
)
def test_the_fields_sets(name):
    if catalogue.is_out_of_reach(name):
        pytest.skip("it has no public address")
    result, optimum = solve(read(name, integer=False)), catalogue.instances()[name].optima["lp"]
    assert result.status == "optimal" and close(result.objective, optimum.value, 2e-4 + optimum.uncertainty)
