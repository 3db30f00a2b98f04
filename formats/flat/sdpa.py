"""SDPA's sparse format: minimise ⟨c, x⟩ with Σ xᵢ Fᵢ − F₀ positive semidefinite, for block-diagonal matrices."""

import re
from dataclasses import replace

import numpy as np

from dba_cli.formats.cone_kinds import PSD
from dba_cli.formats.flat.builder import ModelBuilder, plain_model, sparse
from dba_cli.formats.flat.numbers import NumberLines, Triangles
from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.varying import Mask

_COMMENTS = re.compile(r'(?:[ \t]*(?:["*][^\n]*)?\n)*+')
_HEAD = re.compile(
    r"\s*(\d+)[ \t]*(?:[=A-Za-z][^\n]*)?\n\s*(\d+)[ \t]*(?:[=A-Za-z][^\n]*)?\n"
    r"\s*([-+\d \t,(){}]+)(?:[=A-Za-z][^\n]*)?\n([^\n]*)\n+([^\n]*)"
)
_REMARK = re.compile(r'[=*"][^\n]*')
_WORDS_AFTER_A_COUNT = re.compile(r"(?<=[\d \t])[ \t]+[A-Za-z][^\n]*")
_SECTION = re.compile(r"\*[ \t]*(INTEGER|RANK1)\*?")  # SCIP-SDP keeps these in comments
_PUNCTUATION = str.maketrans(",(){}", "     ")


def looks_like_sdpa(text: str) -> bool:
    """Two lone counts, as many sizes as the second says, the costs, and then an entry of five numbers."""
    head = _HEAD.match(text, _COMMENTS.match(text).end())  # type: ignore[union-attr]
    counts = head and [len(head[k].translate(_PUNCTUATION).split()) for k in (3, 4, 5)]
    return bool(head and counts == [int(head[2]), int(head[1]), 5])


def _integers(source: Source, n: int) -> Mask:
    """Find the columns that an *INTEGER section lists, each in a line such as *3."""
    integer, section = np.zeros(n, bool), ""
    for number, line in enumerate(map(str.strip, source.lines()), source.first_line):
        if heading := _SECTION.fullmatch(line):
            section = heading[1]
        elif section and (entry := re.fullmatch(r"\*\s*(\d{1,9})", line)):
            if section == "RANK1":
                raise source.error(
                    number, "a constraint on the rank is not convex", "Remove the *RANK1 section."
                )
            if not 1 <= int(entry[1]) <= n:
                raise source.error(
                    number, f"there is no variable {entry[1]}: they are numbered from 1 to {n}"
                )
            integer[int(entry[1]) - 1] = True
    return integer


def read_sdpa(source: Source, name: str) -> FlatModel:
    """The columns are x1, x2, …, and the dual of the row Y2[1,3] is that entry of the second dual block."""
    skipped = _COMMENTS.match(source.text)[0]  # type: ignore[index]
    text = "\n" * skipped.count("\n") + source.text[len(skipped) :].translate(_PUNCTUATION)
    text = _REMARK.sub("", text)
    head = re.match(r"(?:\s*\S[^\n]*){0,3}", text)[0]  # type: ignore[index]
    lines = NumberLines(source, _WORDS_AFTER_A_COUNT.sub("", head) + text[len(head) :])
    n, count = (lines.count(what) for what in ("the number of variables", "the number of blocks"))
    sizes = lines.run(count, "the sizes of the blocks")
    lines.require(
        (sizes == sizes.round()) & (sizes != 0), "the size of a block must be an integer, and not 0"
    )
    cost, orders, diagonal = lines.run(n, "the costs"), np.abs(sizes), sizes <= 1
    lines.require_room(np.where(diagonal, orders, orders**2 / 2).sum())
    blocks = Triangles(orders.astype(np.int64), diagonal)
    table = lines.table(None, 5, "an entry has a matrix, a block, a row, a column and a value")
    matrix, block = lines.index(table[:, 0], "matrix", 0, n), lines.index(table[:, 1], "block", 1, count) - 1
    i, j = (lines.index(table[:, k], "row or column", 1, blocks.order[block]) - 1 for k in (2, 3))
    lines.require(~diagonal[block] | (i == j), "this entry lies off the diagonal of a diagonal block")
    row = blocks.place(block, i, j)
    lines.require_distinct(row * (n + 1) + matrix, "this entry is given twice; list only one triangle")
    F = sparse(table[:, 4] * blocks.factor[row], row, matrix, (blocks.size, n + 1))
    b, names = F[:, [0]].toarray()[:, 0], [f"x{k}" for k in range(1, n + 1)]
    model = plain_model(name, "SDPA", F[:, 1:], b, np.full(len(b), np.inf), cost, names, blocks.names("Y", 1))
    model = replace(model, program=replace(model.program, integer=_integers(source, n)))
    builder, rows = ModelBuilder(model), np.flatnonzero(~diagonal[blocks.owner])
    builder.put_in_cones(
        rows, np.full(np.count_nonzero(~diagonal), PSD), blocks.order[~diagonal], 1 / blocks.factor[rows]
    )
    return builder.build()
