"""The paper's random problems (sections 7.3.2 and 7.4), and planning and conic models. All are seeded and solvable."""

import re
from dataclasses import replace

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.problem import Problem
from dba_cli.generators.conic import CONIC_SHAPES, conic_model
from dba_cli.generators.facilities import random_qufl
from dba_cli.generators.planning import SHAPES, planning_model
from dba_cli.generators.programs import random_qp, random_sdp

_NAME = re.compile(r"rand(QP|SDP|QUFL)-m(\d{1,9})-n(\d{1,9})(?:-N(\d{1,9}))?")
_PLANNING = re.compile(r"([a-z]+)_([1-9]\d{0,8})_([1-9]\d{0,8})")


def generate(kind: str, m: int, n: int, blocks: int = 10, seed: int = 0) -> Problem:
    """`qp` and `sdp`: m rows and n columns (or matrices of order n) per stage. `qufl`: m customers, n facilities."""
    if kind not in ("qp", "sdp", "qufl") or min(m, n, blocks) < 1 or seed < 0:
        raise InputError("expected qp, sdp or qufl, positive sizes, and a seed that is not negative")
    rng, name = np.random.default_rng(seed), name_of(kind, m, n, blocks)
    if kind == "qufl":
        return replace(random_qufl(m, n, rng), name=name)
    return replace((random_qp if kind == "qp" else random_sdp)(m, n, blocks, rng), name=name)


def name_of(kind: str, m: int, n: int, blocks: int) -> str:
    return f"rand{kind.upper()}-m{m}-n{n}" + ("" if kind == "qufl" else f"-N{blocks}")


def from_name(name: str, seed: int) -> Problem | FlatModel | None:
    """The problem with a name like those in the paper's tables, or like storage_2000_5."""
    if (planning := _PLANNING.fullmatch(name)) and planning[1] in SHAPES:
        return planning_model(planning[1], int(planning[2]), int(planning[3]), seed)
    if planning and planning[1] in CONIC_SHAPES:
        return conic_model(planning[1], int(planning[2]), int(planning[3]), seed)
    match = _NAME.fullmatch(name)
    if match is None or (match[1] == "QUFL") != (match[4] is None):
        return None
    return generate(match[1].lower(), int(match[2]), int(match[3]), int(match[4] or 1), seed)
