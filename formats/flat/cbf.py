"""Friberg's Conic Benchmark Format, with linear, second-order, semidefinite, exponential and power cones."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.cone_kinds import EXP, POW, PSD, ROTATED, SOC
from dba_cli.formats.errors import suggestion
from dba_cli.formats.flat.builder import ModelBuilder, assembled, plain_model
from dba_cli.formats.flat.numbers import NumberLines, Triangles
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.varying import Floats, Ints

_START = re.compile(r"(?:\s|#[^\n]*)*+VER\s")
_LINEAR = {"F": (-np.inf, np.inf), "L+": (0.0, np.inf), "L-": (-np.inf, 0.0), "L=": (0.0, 0.0)}
_CONES = {"Q": SOC, "QR": ROTATED, "SVECPSD": PSD, "EXP": EXP, "EXP*": EXP, "POW": POW, "POW*": POW}
_POWER = re.compile(r"@(\d+):(POW\*?)")
_SIZES = ("VAR", "CON", "PSDVAR", "PSDCON")
# What the indices of an entry stand for: a scalar or a matrix, among the rows and among the columns.
_COORDINATES = {
    "OBJACOORD": (None, "VAR"), "OBJFCOORD": (None, "PSDVAR"), "ACOORD": ("CON", "VAR"), "FCOORD": ("CON", "PSDVAR"),
    "BCOORD": ("CON", None), "HCOORD": ("PSDCON", "VAR"), "DCOORD": ("PSDCON", None),
}  # fmt: skip
_KEYWORDS = ("VER", "OBJSENSE", "INT", "OBJBCOORD", "POWCONES", "POW*CONES", *_SIZES, *_COORDINATES)
_NOUNS = {"VAR": "variable", "CON": "constraint", "PSDVAR": "matrix variable", "PSDCON": "matrix constraint"}


class _Domain(NamedTuple):
    kind: str
    size: int
    alpha: float = 0.0


def looks_like_cbf(text: str) -> bool:
    return bool(_START.match(text))


class _CbfReader:
    """The entries go into one matrix. Its last row is the objective, and its last column holds the constants."""

    def __init__(self, source: Source) -> None:
        self.lines = NumberLines(source, re.sub(r"#[^\n]*", "", source.text))
        self.domains: dict[str, list[_Domain]] = {"VAR": [], "CON": []}
        self.exponents: dict[str, list[Floats]] = {"POW": [], "POW*": []}
        self.matrices = {key: Triangles(np.zeros(0, np.int64)) for key in ("PSDVAR", "PSDCON")}
        self.entries: list[tuple[np.ndarray, ...]] = []
        self.sense, self.constant, self.integers = 0, 0.0, np.zeros(0, np.int64)
        seen: set[str] = set()
        while not self.lines.ended:
            keyword = " ".join(self.lines.words("a keyword"))
            if keyword in seen or (keyword in _SIZES and seen & _COORDINATES.keys()):
                raise self.lines.error(f"{keyword} comes a second time, or after the entries")
            seen.add(keyword)
            self._section(keyword)
        if not self.sense:
            raise self.lines.error("the file has no OBJSENSE", "It may be cut short.")

    def _size(self, key: str) -> int:
        return self.matrices[key].size if key in self.matrices else sum(own.size for own in self.domains[key])

    def _section(self, keyword: str) -> None:
        lines = self.lines
        if keyword == "VER":
            lines.count("the version")
        elif keyword == "OBJSENSE":
            self.sense = {"MIN": 1, "MAX": -1}.get(" ".join(lines.words("the sense")).upper(), 0)
            if not self.sense:
                raise lines.error("the sense must be MIN or MAX")
        elif keyword == "OBJBCOORD":
            self.constant = float(lines.run(1, "the constant")[0])
        elif keyword == "INT":
            listed = lines.table(lines.count("the number of integers"), 1, "expected one variable's number")
            self.integers = lines.index(listed[:, 0], "variable", 0, self._size("VAR") - 1)
        elif keyword in self.domains:
            self._domains(keyword)
        elif keyword in self.matrices:
            orders = lines.table(lines.count("the number of matrices"), 1, "expected the order of a matrix")[
                :, 0
            ]
            lines.require_room((orders**2).sum())
            self.matrices[keyword] = Triangles(lines.index(orders, "order", 1, 2**31))
        elif keyword in _COORDINATES:
            self._entries(*_COORDINATES[keyword])
        elif keyword in ("POWCONES", "POW*CONES"):
            for _ in range(lines.counts(2, "the numbers of power cones and of their exponents")[0]):
                listed = lines.table(lines.count("the number of exponents"), 1, "expected one exponent")[:, 0]
                if not (listed > 0).all():
                    raise lines.error("the exponents of a power cone must be positive")
                self.exponents[keyword.removesuffix("CONES")].append(listed)
        elif keyword == "CHANGE":
            raise lines.error(
                "a sequence of problems is not supported", "Give each problem a file of its own."
            )
        else:
            raise lines.error(
                f"{keyword!r} is no keyword of CBF",
                suggestion(keyword, _KEYWORDS) or "A count above it may be wrong.",
            )

    def _domains(self, keyword: str) -> None:
        lines = self.lines
        total, count = lines.counts(2, f"the numbers of {_NOUNS[keyword]}s and of cones")
        lines.require_room(total)
        for _ in range(count):
            kind, *size = lines.words("the last cone")
            alpha = 0.0
            if power := _POWER.fullmatch(kind):
                kind, alpha = power[2], self._alpha(power[2], int(power[1]), size)
            if (
                kind not in (*_LINEAR, *_CONES)
                or ("POW" in kind and not alpha)
                or len(size) != 1
                or not size[0].isdecimal()
            ):
                raise lines.error(
                    "expected a cone and its size, such as `Q 3`",
                    "The cones are F, L+, L-, L=, Q, QR, SVECPSD, EXP, EXP*, @k:POW and @k:POW*.",
                )
            if int(size[0]) < 1 + (kind == "QR"):
                raise lines.error("this cone is too small")
            if kind == "SVECPSD" and math.isqrt(8 * int(size[0]) + 1) ** 2 != 8 * int(size[0]) + 1:
                raise lines.error("no symmetric matrix has this many entries in its triangle")
            if "EXP" in kind and size != ["3"]:
                raise lines.error("an exponential cone has 3 entries")
            self.domains[keyword].append(_Domain(kind, int(size[0]), alpha))
        if self._size(keyword) != total:
            raise lines.error(f"the cones cover {self._size(keyword):,} {_NOUNS[keyword]}s, not {total:,}")

    def _alpha(self, kind: str, number: int, size: list[str]) -> float:
        if number >= len(self.exponents[kind]):
            raise self.lines.error(f"no {kind}CONES section above this line lists a cone {number}")
        if len(exponents := self.exponents[kind][number]) != 2 or size != ["3"]:
            raise self.lines.error(
                "only power cones with 3 entries and 2 exponents are supported",
                "Write it as a chain of such cones.",
            )
        return float(exponents[0] / exponents.sum())

    def _entries(self, *sides: str | None) -> None:
        lines = self.lines
        width = sum(side is not None for side in sides) + 2 * any(side in self.matrices for side in sides) + 1
        table = lines.table(lines.count("the number of entries"), width, f"an entry here has {width} numbers")
        values, given, places = table[:, -1], iter(table.T), []
        for side, scalars, matrices in zip(sides, ("CON", "VAR"), ("PSDCON", "PSDVAR")):
            if side is None:
                places.append(np.full(len(table), self._size(scalars) + self._size(matrices)))
            elif side == scalars:
                places.append(lines.index(next(given), _NOUNS[side], 0, self._size(side) - 1))
            else:
                own = self.matrices[side]
                k = lines.index(next(given), _NOUNS[side], 0, len(own.order) - 1)
                at = own.place(
                    k, *(lines.index(table[:, c], "row or column", 0, own.order[k] - 1) for c in (-3, -2))
                )
                # An entry off the diagonal stands for both triangles.
                values = values * (own.factor[at] if side == "PSDCON" else 1 + (own.i != own.j)[at])
                places.append(self._size(scalars) + at)
        lines.require_distinct(places[0] << 32 | places[1], "this entry is given twice")
        self.entries.append((values, *places))

    def _bounds(self, key: str, matrices: str) -> tuple[Floats, Floats]:
        domains = [*self.domains[key], _Domain("F", self._size(matrices))]
        ends = np.array(
            [_LINEAR.get(kind, (0.0, np.inf) if key == "CON" else _LINEAR["F"]) for kind, *_ in domains]
        )
        lower, upper = np.repeat(ends, [own.size for own in domains], axis=0).T
        return lower.copy(), upper.copy()

    def _cones(self, key: str, matrices: str) -> tuple[Ints, Ints, Floats, sp.coo_array, Floats]:
        """List the cones' kinds, orders and exponents, the map from all lines into them, and the lines'
        factors in `svec`.
        """
        domains, own = self.domains[key], self.matrices[matrices]
        kinds = np.array([_CONES.get(domain.kind, -1) for domain in domains], np.int64)
        sizes = np.array([domain.size for domain in domains], np.int64)
        alphas = np.array([domain.alpha for domain in domains])
        source, factor = np.arange(sizes.sum() + own.size), np.ones(sizes.sum() + own.size)
        # Each dual cone is a linear image of its primal one.
        for domain, start in zip(domains, (np.cumsum(sizes) - sizes).tolist()):
            if domain.kind == "EXP*":
                source[start + 1 : start + 3], factor[start : start + 3] = (
                    (start + 2, start + 1),
                    (math.e, -1, -1),
                )
            elif domain.kind == "POW*":
                factor[start : start + 2] = 1 / domain.alpha, 1 / (1 - domain.alpha)
        at = np.flatnonzero(np.append(np.repeat(kinds >= 0, sizes), np.ones(own.size, bool)))
        return (
            np.append(kinds[kinds >= 0], np.full(len(own.order), PSD)),
            np.append(
                np.where(kinds == PSD, np.sqrt(2 * sizes), sizes).astype(np.int64)[kinds >= 0], own.order
            ),
            np.append(alphas[kinds >= 0], np.zeros(len(own.order))),
            sp.coo_array((factor[at], (np.arange(len(at)), source[at])), (len(at), len(source))),
            np.append(np.ones(sizes.sum()), own.factor),
        )

    def model(self, name: str) -> FlatModel:
        rows = [f"c{i}" for i in range(self._size("CON"))] + self.matrices["PSDCON"].names("Y", 0)
        columns = [f"x{j}" for j in range(self._size("VAR"))] + self.matrices["PSDVAR"].names("X", 0)
        m, n = len(rows), len(columns)
        whole = assembled(self.entries, (m + 1, n + 1))
        b, cost = -whole[:m, [n]].toarray()[:, 0], whole[[m], :n].toarray()[0]
        (low, high), (lower, upper) = self._bounds("CON", "PSDCON"), self._bounds("VAR", "PSDVAR")
        low[self._size("CON") :] = 0.0
        model = plain_model(name, "CBF", whole[:m, :n], low + b, high + b, self.sense * cost, columns, rows)
        program = replace(
            model.program, lower=lower, upper=upper, integer=np.isin(np.arange(n), self.integers)
        )
        builder = ModelBuilder(replace(model, program=program, sense=self.sense, constant=self.constant))
        kinds, orders, alphas, into, factor = self._cones("CON", "PSDCON")
        start = builder.add_cones(kinds, orders, into @ program.A, into.tocsr() @ b, alphas=alphas)
        builder.stands_for(into.col, start + into.row, into.data / factor[into.col])
        kinds, orders, alphas, into, factor = self._cones("VAR", "PSDVAR")
        builder.add_cones(
            kinds, orders, into @ sp.diags_array(factor), np.zeros(into.shape[0]), alphas=alphas
        )
        return builder.build()


def read_cbf(source: Source, name: str) -> FlatModel:
    """Scalar columns are x0, x1, … and rows c0, c1, …. Entries of matrices are X0[1,2] and Y0[1,2]."""
    return _CbfReader(source).model(name)
