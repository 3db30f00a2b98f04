"""Small problems for the tests."""

import sys
from pathlib import Path

import numpy as np

from dba_cli import L1, Cone, Indicator, Problem, blocks, first_stage, svec

DBA = [sys.executable, "-m", "dba_cli"]
CLASSES = ["lp", "diagonal-qp", "sparse-qp", "l1", "indicator", "soc", "psd", "mixed"]
LAYOUTS = ["shared", "varying", "different"]


def _stage(kind, rng, n):
    """Keywords, a point inside K, and a direction of costs under which K is bounded below."""
    x, c = rng.uniform(0.5, 1.5, n), rng.uniform(0.5, 1.5, n)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    upper[-1], lower[-2], c[-2] = 2.0, -np.inf, 0.0
    words, cones = {}, []
    if kind in ("psd", "indicator", "mixed"):
        cones.append(Cone("psd", 0, 2))
        x[:3], c[:3] = svec(np.array([[1, 0.3], [0.3, 1]])), svec(np.array([[1, 0.8], [0.8, 1]]))
    if kind in ("soc", "mixed"):
        cones.append(Cone("soc", 3, 3))
        x[3], c[3] = 3.0, 2.2
    if kind in ("diagonal-qp", "mixed"):
        words["Q"] = rng.uniform(0, 1, n)
    if kind == "sparse-qp":
        root = rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.6)
        words["Q"] = root.T @ root
    if kind in ("l1", "mixed"):
        words["theta"] = L1(rng.uniform(0, 1, n))
    if kind == "indicator":
        words["theta"] = Indicator(0.1)
    return words | {"lower": lower, "upper": upper, "cones": cones}, x, c


def random_problem(kind="lp", layout="shared", seed=0, count=5):
    """Feasible at a known point, and bounded because its costs are dual feasible."""
    rng, n, m = np.random.default_rng(seed), 8, 3
    words, x, c = _stage(kind, rng, n)
    A = rng.normal(size=(2, n))
    c = c + A.T @ rng.normal(size=2)
    probability = rng.dirichlet(np.full(count, 3.0))
    groups = []
    for which in np.array_split(np.arange(count), 3 if layout == "different" else 1):
        n_i = n + len(groups)
        own, inner, cost = _stage(kind, rng, n_i)
        B = np.tile(rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5), (len(which), 1, 1))
        W = np.tile(rng.normal(size=(m, n_i)), (len(which), 1, 1))
        if layout != "shared":
            B[:, 0, 0], W[:, 1, 2] = rng.normal(size=(2, len(which)))
        inner = inner * rng.uniform(0.8, 1.2, (len(which), 1))
        y = rng.normal(size=(len(which), m))
        c = c + np.einsum("k,kij,ki->j", probability[which], B, y)
        rhs = B @ x + np.einsum("kij,kj->ki", W, inner)
        groups.append(blocks(cost + np.einsum("kij,ki->kj", W, y), B, W, rhs, probability[which], **own))
    return Problem(first_stage(c, A, A @ x, **words), groups)


# Order X at 1 each, at most 10. Then buy the shortage Y at 3 each. Demand is 2 or 6, equally likely.
# The cost X + 1.5·max(2 − X, 0) + 1.5·max(6 − X, 0) is least, 6, at X = 6.
CORE = """NAME TINY
ROWS
 N COST
 L CAP
 G DEMAND
COLUMNS
 X COST 1 CAP 1
 X DEMAND 1
 Y COST 3 DEMAND 1
RHS
 RHS CAP 10 DEMAND 4
ENDATA
"""
TIME = """TIME TINY
PERIODS
 X CAP ONE
 Y DEMAND TWO
ENDATA
"""
DEMAND = """INDEP DISCRETE
 RHS DEMAND 2 TWO 0.5
 RHS DEMAND 6 TWO 0.5
"""


def edited(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2]):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def core_with(*pairs, sections=""):
    return edited(CORE, *pairs, "ENDATA", f"{sections}ENDATA")


def write_smps(folder, core=CORE, time=TIME, stoch=DEMAND, name="tiny"):
    stem = Path(folder) / name
    for extension, text in ((".cor", core), (".tim", time), (".sto", f"STOCH TINY\n{stoch}ENDATA\n")):
        stem.with_suffix(extension).write_text(text, encoding="utf-8")
    return stem
