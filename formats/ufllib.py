"""UflLib files, and the relaxations of facility location (paper, section 2.2)."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dba_cli.formats.arrays import as_floats, as_vectors, blocks, first_stage
from dba_cli.formats.errors import InputError
from dba_cli.formats.facilities import Facilities
from dba_cli.formats.files import parse_number, read_text, uncompressed
from dba_cli.formats.problem import Problem
from dba_cli.formats.terms import Cone, Indicator, svec
from dba_cli.formats.varying import Floats

_LAYOUT = {
    True: "Expected 'facilities customers 0', then for each facility its number, opening cost and customer costs.",
    False: "Expected 'facilities customers', 'capacity cost' per facility, then 'demand costs…' per customer.",
}


def facility_location(
    opening: ArrayLike,
    serving: ArrayLike,
    quadratic: ArrayLike | None = None,
    *,
    H: Any = None,
    beta: ArrayLike | None = None,
    relaxation: str = "dnn",
    name: str = "facility location",
) -> Problem:
    """The DNN or LP relaxation, with side constraints H u = beta. Costs are facility × customer, as in the paper."""
    c, costs = as_vectors("opening", opening), as_floats("serving", serving).T
    squares = None if quadratic is None else as_floats("quadratic", quadratic).T
    p = c.size
    if (
        c.ndim != 1
        or costs.ndim != 2
        or costs.shape[1] != p
        or (squares is not None and squares.shape != costs.shape)
    ):
        raise InputError("the costs need one row for each facility and one column for each customer")
    side = np.zeros((0, p)) if H is None else np.atleast_2d(as_floats("H", H))
    levels = np.zeros(0) if beta is None else np.atleast_1d(as_vectors("beta", beta))
    if side.shape != (len(levels), p):
        raise InputError(f"H must have {p} columns, and one row for each entry of beta")
    facilities = np.arange(p)
    if relaxation == "lp":
        u = sp.csr_array(sp.eye_array(p))
        first = first_stage(c, side, levels, upper=1.0, names=[f"u{i + 1}" for i in facilities])
    elif relaxation == "dnn":
        cone = Cone("psd", 0, p + 1)
        u = sp.csr_array((np.full(p, np.sqrt(0.5)), (facilities, 1 + facilities)), (p, cone.stop))
        corners = np.cumsum(np.arange(p + 1, 1, -1))  # where the diagonal of U lies in svec
        diagonal = sp.csr_array((np.ones(p), (facilities, corners)), (p, cone.stop))
        squared = [sp.csr_array(svec(np.outer(h, h))[None]) for h in np.pad(side, ((0, 0), (1, 0)))]
        A = sp.vstack([sp.eye_array(1, cone.stop), u - diagonal, sp.csr_array(side) @ u, *squared])
        b = np.concatenate([[1.0], np.zeros(p), levels, levels**2])
        first = replace(first_stage(c @ u, A, b, cones=[cone], theta=Indicator(0.0)), column_names=())
    else:
        raise InputError(f"unknown relaxation {relaxation!r}", remedy="Choose dnn or lp.")
    customers = blocks(
        np.hstack([costs, np.zeros_like(costs)]),
        sp.vstack([sp.csr_array((1, first.n)), u]),
        sp.block_array([[np.ones((1, p)), None], [-sp.eye_array(p), -sp.eye_array(p)]]),
        np.append(1.0, np.zeros(p)),
        np.ones(len(costs)),
        diagonal=None if squares is None else np.hstack([squares, np.zeros_like(costs)]),
    )
    customers = replace(
        customers,
        slacks=p + facilities,
        row_names=("served", *(f"open{i + 1}" for i in facilities)),
        column_names=tuple(f"s{i + 1}" for i in facilities),
    )
    data = Facilities(c, costs, squares, relaxation, len(levels) > 0)
    return Problem(first, (customers,), name, relaxed_integers=p, facilities=data)


def with_relaxation(problem: Problem, relaxation: str) -> Problem:
    data, first = problem.facilities, problem.first
    assert data is not None
    p, A, b = len(data.opening), first.matrix.common, first.rhs.base
    if data.relaxation == "dnn":  # Hu = β follows the rows of the corner and the diagonal
        side = slice(1 + p, (first.m + 1 + p) // 2)
        A, b = A[side, 1 : 1 + p] * np.sqrt(2), b[side]
    squares = None if data.quadratic is None else data.quadratic.T
    other = facility_location(
        data.opening, data.serving.T, squares, H=A.toarray(), beta=b, relaxation=relaxation, name=problem.name
    )
    return replace(other, facilities=replace(data, relaxation=relaxation))


def looks_like_ufl(text: str) -> bool:
    return re.match(r"\s*(FILE\s*:|\d+\s+\d+\s)", text, re.IGNORECASE) is not None


class _Numbers:
    """A file's words, which may wrap anywhere."""

    def __init__(self, path: Path, text: str, simple: bool) -> None:
        self.path, self.text, self.simple = path, text, simple
        self.words = text.split()

    def error(self, position: int, cause: str, remedy: str = "") -> InputError:
        number, line = 1, ""
        for candidate, text in enumerate(self.text.split("\n"), 1):
            if words := len(text.split()):
                number, line = candidate, text
                if (position := position - words) < 0:
                    break
        return InputError(cause, self.path, number, line, remedy or _LAYOUT[self.simple])

    def values(self) -> Floats:
        try:
            values = np.array(self.words, dtype=float)
            if np.isfinite(values).all() and "_" not in self.text:
                return values
        except ValueError:
            pass
        values = np.empty(len(self.words))
        for position, word in enumerate(self.words):
            try:
                values[position] = parse_number(word)
            except ValueError as error:
                raise self.error(position, str(error)) from None
        return values


def read_ufl(path: Path, text: str, relaxation: str = "dnn") -> Problem:
    text, titled = re.subn(r"\A(\s*)FILE\s*:.*", r"\1", text, flags=re.IGNORECASE)
    simple = bool(titled) or len(text.lstrip().split("\n", 1)[0].split()) == 3
    numbers = _Numbers(path, text, simple)
    sizes = numbers.words[:2]
    if len(sizes) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", size) and int(size) > 0 for size in sizes):
        raise numbers.error(0, "the numbers of facilities and customers must be positive whole numbers")
    p, q = map(int, sizes)
    if not simple:
        capacities = slice(2, 2 + 2 * p, 2)
        numbers.words[capacities] = [
            "1e300" if word.lower() == "capacity" else word for word in numbers.words[capacities]
        ]
    values = numbers.values()
    expected = 3 + p * (2 + q) if simple else 2 + 2 * p + q * (1 + p)
    if simple:
        # Checked first, since a wrong number shows where a row is too long or too short.
        labels = values[3 : expected : 2 + q]
        for i in np.flatnonzero(labels != np.arange(1, len(labels) + 1))[:1]:
            raise numbers.error(
                3 + i * (2 + q), f"expected facility {i + 1} here: does the row before have {q} costs?"
            )
    if len(values) != expected:
        cause = (
            f"{p} facilities and {q} customers take {expected:,} numbers, but the file has {len(values):,}"
        )
        raise numbers.error(min(expected, len(values)), cause)
    if simple:
        rows = values[3:].reshape(p, 2 + q)
        opening, serving = rows[:, 1], rows[:, 2:]
    else:
        _check_layout(numbers, p, q)
        customers = values[2 + 2 * p :].reshape(q, 1 + p)
        opening, serving = values[3 : 2 + 2 * p : 2], customers[:, 1:].T
        _refuse_capacities(numbers, values[2 : 2 + 2 * p : 2], customers[:, 0].sum())
    name = uncompressed(path).name
    problem = facility_location(opening, serving, relaxation=relaxation, name=name)
    return _with_known_cost(problem, path)


def _check_layout(numbers: _Numbers, p: int, q: int) -> None:
    """Holmberg's files have as many numbers as OR-Library's: all demands first, and then all costs.

    Only the line breaks tell them apart. Here a customer starts a line, unless the lines are simply filled.
    """
    lengths = [count for line in numbers.text.split("\n") if (count := len(line.split()))]
    breaks, start = np.cumsum(lengths), 2 + 2 * p
    customers, facilities = start + (1 + p) * np.arange(q + 1), start + q * np.arange(p + 2)
    if np.isin(customers[:-1] + 1, breaks).all() or (
        np.isin(customers, breaks).all() and (q != 1 + p or q < 3)
    ):
        return
    by_customer = np.append(start, start + q + p * np.arange(q + 1))
    if any(np.isin(other, breaks).all() for other in (facilities, by_customer)):
        raise numbers.error(
            start,
            "the lines suggest another layout than OR-Library's, with all demands first as in Holmberg's files; "
            "if it is OR-Library's, put each customer's demand on a line of its own",
        )


def _refuse_capacities(numbers: _Numbers, capacities: Floats, demand: float) -> None:
    """The model has no capacities, so each facility must be able to serve all customers.

    Files of uncapacitated problems may also give 0 as every capacity.
    """
    if capacities.any() and len(limited := np.flatnonzero(capacities < demand)):
        raise numbers.error(
            2 + 2 * limited[0],
            f"the capacity {capacities[limited[0]]:g} is below the total demand of {demand:g}, so it may bind, "
            "and only uncapacitated facility location is read from this format",
            "Write the model as MPS or LP. To ignore the capacities, put the word `capacity` in place of each.",
        )


def solution_files(path: Path) -> list[Path]:
    return [Path(f"{uncompressed(path)}{suffix}") for suffix in (".opt", ".bub")]


def _with_known_cost(problem: Problem, path: Path) -> Problem:
    """A solution file beside the instance: one facility per customer, then the cost."""
    assert problem.facilities is not None
    for solution in solution_files(path):
        if os.path.isfile(solution):
            try:
                *assigned, cost = map(parse_number, read_text(solution).split())
                if len(assigned) != problem.scenarios:
                    raise ValueError(f"it assigns {len(assigned)} customers, not {problem.scenarios}")
            except ValueError as error:
                return replace(problem, warnings=(*problem.warnings, f"{solution.name} is left out: {error}"))
            return replace(
                problem, facilities=replace(problem.facilities, known=cost, proved=solution.suffix == ".opt")
            )
    return problem
