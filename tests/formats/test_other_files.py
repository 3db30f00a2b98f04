"""UflLib, native and MPS files, the pysmps reader, and atomic writing."""

import errno
import io
import json
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dba_cli import InputError, read, solve, write
from dba_cli.formats.atomic import atomic_write
from tests.checker import Dense, close, highs_optimum
from tests.formats.test_smps_forms import CORES, STOCHS
from tests.models import CLASSES, LAYOUTS, core_with, random_problem, write_smps

SIMPLE = "FILE: small\n2 3 0\n1 4 1 1 9\n2 5 9 9 1\n"
ORLIB = " 2 3\n capacity 4.\n capacity 5.\n 7\n 1 9\n 7 1\n 9 7 9.0 .1e1\n"


@pytest.mark.parametrize("text", [SIMPLE, ORLIB, SIMPLE.replace("\n", "\r\n"), SIMPLE.split("\n", 1)[1]])
def test_ufllib_formats(dba, tmp_path, text):
    (tmp_path / "small").write_text(text)
    (tmp_path / "small.opt").write_text("0 0 1 12")
    found = dba("solve", "small", "--json")["facilities"]
    assert close(found["bound"], 12) and (found["open"], found["cost"], found["known"]) == ([1, 2], 12, 12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SIMPLE.replace("4 1 1", "4 1 x"), ":3: 'x' is not a number"),
        (SIMPLE.replace("4 1 1", "4 1 nan"), ":3: 'nan' is not a number"),
        (SIMPLE.replace("4 1 1", "4 1"), ":4: expected facility 2"),
        (SIMPLE[:-3], ":4: 2 facilities and 3 customers take 13 numbers"),
        (ORLIB + "5\n", ":8: 2 facilities"),
        ("FILE: x\n0 3 0\n", ":2: the numbers of facilities"),
        ("hello\n", ":1: this is no SMPS"),
    ],
)
def test_malformed_ufllib(dba, tmp_path, text, words):
    (tmp_path / "bad").write_text(text)
    assert f"bad{words}" in dba("solve", "bad", code=2).stderr


def same(first, second):
    a, b = Dense(first), Dense(second)
    return all(
        np.array_equal(getattr(a, key), getattr(b, key))
        for key in ("A", "b", "c", "Q", "lower", "upper", "weight", "low")
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", CLASSES)
def test_native_files_hold_every_class(tmp_path, kind, layout):
    problem = random_problem(kind, layout)
    write(problem, tmp_path / "p.dba")
    again = read(tmp_path / "p.dba")
    assert same(problem, again) and [s.cones for s in problem.stages] == [s.cones for s in again.stages]


@pytest.mark.parametrize("kind", ["qp", "sdp", "qufl"])
def test_generated_problems_are_seeded_and_solvable(dba, tmp_path, kind):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        dba("generate", kind, name, "-m", 3, "-n", 4, "-N", 3, "--seed", seed)
    a, b, c = ((tmp_path / name).read_bytes() for name in "abc")
    assert a == b != c
    assert close(dba("solve", "a", "--json")["objective"], Dense(read("a")).optimum())


def replaced(path, member, content):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if isinstance(content, np.ndarray):
        np.save(buffer := io.BytesIO(), content)
        content = buffer.getvalue()
    elif isinstance(content, dict):
        content = json.dumps(json.loads(members[member]) | content)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {member: content}).items():
            if data is not None:
                archive.writestr(name, data)


@pytest.mark.parametrize(
    ("member", "content", "words"),
    [
        ("header.json", {"version": 99}, "Upgrade dba"),
        ("header.json", {"stages": []}, "malformed"),
        ("stage1/rhs/base.npy", None, "stage1: 'stage1/rhs/base' is missing"),
        ("stage1/rhs/base.npy", np.zeros(9), "stage1 is malformed"),
        ("stage0/cost/base.npy", np.full(8, np.nan), "stage0: c holds a NaN"),
        ("stage1/matrix/rows.npy", np.array([99]), "matrix/rows must list"),
        ("stage0/cost/base.npy", np.array([print], dtype=object), "cost/base.npy is damaged"),
    ],
)
def test_malformed_native_files(dba, tmp_path, member, content, words):
    write(random_problem(), tmp_path / "p.dba")
    replaced(tmp_path / "p.dba", member, content)
    assert words in dba("solve", "p.dba", code=2).stderr


@settings(max_examples=150)
@given(st.floats(0, 0.999), st.integers(1, 255), st.booleans())
def test_a_damaged_native_file_is_never_misread(tmp_path, where, flip, cut):
    problem, path = random_problem("mixed"), tmp_path / "p.dba"
    write(problem, path)
    content = bytearray(path.read_bytes())
    at = int(where * len(content))
    content[at] ^= flip
    path.write_bytes(content[:at] if cut else content)
    try:
        again = read(path)
    except InputError as error:
        assert error.path == path
    else:
        assert same(problem, again)


EXPORTS = {name: ({"core": core}, value) for name, (core, value) in CORES.items()}
EXPORTS |= {
    f"random {name}": ({"core": core, "stoch": stoch}, value) for name, (core, stoch, value) in STOCHS.items()
}


@pytest.mark.parametrize("form", [name for name in EXPORTS if "cone" not in name])
def test_highs_reads_the_export(dba, tmp_path, form):
    files, expected = EXPORTS[form]
    dba("export", write_smps(tmp_path, **files), "out.mps")
    assert close(highs_optimum("out.mps"), expected, 1e-6)


@pytest.mark.parametrize("style", ["expected", "paper"])
def test_export_of_a_quadratic_penalty(dba, style):
    dba("export", "farmer", "out.mps", "--quad", 0.1, "--quad-style", style)
    assert close(solve(read("farmer", quad=0.1, quad_style=style)).objective, highs_optimum("out.mps"))


def test_export_writes_cones_and_never_overwrites_a_core(dba, tmp_path):
    stem = write_smps(tmp_path, CORES["RQUAD cone"][0])
    dba("export", stem, "out.mps")
    assert (tmp_path / "out.mps").read_text().count("CSECTION") == 2
    stem.with_suffix(".cor").rename("tiny.mps")
    assert "is an input" in dba("export", stem, "tiny.mps", code=2).stderr


@pytest.mark.parametrize("form", EXPORTS)
def test_pysmps_agrees_or_is_refused(tmp_path, form):
    stem = write_smps(tmp_path, **EXPORTS[form][0])
    try:
        theirs = read(stem, reader="pysmps")
    except InputError as error:
        assert "pysmps" in error.cause and form not in ("plain", "UP", "FR")
    else:
        assert same(theirs, read(stem)) and theirs.constant == read(stem).constant


def test_pysmps_refusals_give_the_reason(tmp_path):
    for files, words in [
        (EXPORTS["random two pairs"][0], "second pair"),
        (EXPORTS["range on L"][0], "RANGES"),
        ({"core": core_with("TINY", "OTHER")}, "same problem name"),
        (EXPORTS["negative UP"][0], "lower bounds"),
    ]:
        with pytest.raises(InputError, match=words):
            read(write_smps(tmp_path, **files), reader="pysmps")


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "answer"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"), atomic_write(path) as file:
        file.write("later")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"
