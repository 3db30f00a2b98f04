"""Small problems for the tests."""

import sys
from dataclasses import replace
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


def random_problem(kind="lp", layout="shared", seed=0, count=5, first_kind=None):
    """Feasible at a known point, and bounded because its costs are dual feasible."""
    rng, n, m = np.random.default_rng(seed), 8, 3
    words, x, c = _stage(first_kind or kind, rng, n)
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


def degenerate_lp(seed, dual=False, scenarios=None):
    """With an odd seed the entries span four orders of magnitude. `dual` puts the degeneracy into the costs."""
    rng = np.random.default_rng(seed)
    m0, n0, m, n, count = (rng.integers(*span) for span in ((0, 6), (1, 9), (1, 9), (1, 14), (1, 25)))
    count = scenarios or count

    def matrix(*shape):
        if seed % 2:
            entries = rng.integers(-4, 5, shape) * (rng.random(shape) < rng.uniform(0.2, 0.6))
            return entries * 10.0 ** rng.integers(-2, 3, shape)
        return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.4)

    def box(size):
        kind = rng.integers(0, 6, size)
        upper = np.select([kind == 2, kind == 3], [3, 5 * rng.integers(0, 2, size)], np.inf)
        return {"lower": np.select([kind == 0, kind == 1], [-np.inf, -2]), "upper": upper}

    first, second, A, B, W = box(n0), box(n), matrix(m0, n0), matrix(m, n0), matrix(m, n)
    x = np.clip(rng.integers(-1, 3, n0), *first.values())
    b = B @ x + np.clip(rng.integers(-1, 3, (count, n)), *second.values()) @ W.T
    if dual:
        b = B @ x + np.clip(rng.integers(1, 3, (count, n)), *second.values()) @ W.T
        shares = max(64, 2 ** int(count).bit_length())  # so that the probabilities are exact
        p = (1 + rng.multinomial(shares - count, np.ones(count) / count)) / shares

        def z(bounds, shape):
            return rng.integers(0, 3, shape) * (rng.random(shape) < 0.5) * np.isfinite(bounds["lower"])

        y = rng.integers(-2, 3, (count, m))
        return Problem(
            first_stage(rng.integers(-2, 3, m0) @ A + p @ y @ B + z(first, n0), A, A @ x, **first),
            blocks(y @ W + z(second, (count, n)), B, W, b, p, **second),
        )
    b = b + (seed % 7 == 0) * rng.integers(-1, 2, (count, m))
    return Problem(
        first_stage(rng.integers(-1, 5, n0), A, A @ x, **first),
        blocks(rng.integers(-1, 6, n), B, W, b, rng.dirichlet(np.ones(count)), **second),
    )


def reducible_lp(seed, curved=False, feasible=True, count=None):
    """With short and forcing rows, fixed and lone columns, and some of each kind of data random."""
    rng = np.random.default_rng(seed)
    m, n, n0, count = 12, 16, 2, count or rng.integers(1, 5)
    W = np.zeros((count, m, n))
    for i, length in enumerate(rng.choice([0, 1, 2, 2, 2, 3, 4], m)):
        W[:, i, rng.choice(n, length, replace=False)] = rng.choice([-2, -1, 1, 2, 4], length)
    W *= np.where(rng.random((m, n)) < 0.1, rng.integers(1, 3, (count, m, n)), 1)
    B = rng.integers(-1, 2, (m, n0)) * (rng.random((m, 1)) < 0.25)

    def vector(low, high, share):
        return np.where(
            rng.random(n) < share, rng.integers(low, high, (count, n)), rng.integers(low, high, n)
        )

    x, kind = vector(0, 3, 0.3), rng.integers(0, 7, n)
    lower = np.select([kind == 0, kind == 1, kind == 2], [-np.inf, x, x.min(axis=0)], 0.0)
    upper = np.select([kind == 1, kind == 3, kind == 4], [x, x + vector(0, 3, 0.5), x.max(axis=0)], np.inf)
    b = B.sum(axis=1) + np.einsum("kij,kj->ki", W, x) + (not feasible) * (rng.random((count, m)) < 0.03)
    y = np.where(rng.random(m) < 0.2, rng.integers(-2, 3, (count, m)), rng.integers(-2, 3, m))
    z = vector(0, 3, 0.2) * np.isfinite(lower) - vector(0, 3, 0.2) * np.isfinite(upper)
    Q = {"Q": 1.0 * (rng.random(n) < 0.3)} if curved else {}
    cost, p = np.einsum("kij,ki->kj", W, y) + z, np.full(count, 1 / count)
    return Problem(
        first_stage([1, -1], upper=2), blocks(cost, B, list(W), b, p, lower=lower, upper=upper, **Q)
    )


def repeated(problem, count):
    """The same problem, with its scenarios repeated until there are about this many."""
    (group,) = problem.groups
    times = max(count // group.count, 1)
    copies = group.scenarios(np.tile(np.arange(group.count), times))
    return replace(problem, groups=(replace(copies, probability=copies.probability / times),))


def rescaled(problem, rng, orders=12):
    """The same problem with each row and column in a unit of its own."""

    def units(size):
        return 10 ** rng.uniform(-orders / 2, orders / 2, size)

    columns = [units(stage.n) for stage in problem.stages]
    stages = []
    for stage, d in zip(problem.stages, columns):
        r = units(stage.m)
        stages.append(
            replace(
                stage,
                matrix=stage.matrix.scaled(r, d),
                coupling=stage.coupling.scaled(r, columns[0]),
                rhs=stage.rhs.times(r),
                cost=stage.cost.times(d),
                lower=stage.lower.times(1 / d),
                upper=stage.upper.times(1 / d),
            )
        )
    return Problem(stages[0], stages[1:])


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
