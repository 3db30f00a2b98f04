"""A grid as LaTeX."""

import re
import unicodedata
from itertools import groupby

from dba_cli.reporters.grid import AS_DIGIT, AS_POINT, Grid, Heading

PAGE_ROWS = 45

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "`": "{`}",
    "†": r"\makebox[0.5em][l]{$^\dagger$}", "‡": r"\makebox[0.5em][l]{$^\ddagger$}",
    AS_DIGIT: r"\phantom{0}", AS_POINT: r"\phantom{.}", "₀": "$_0$", "ᵢ": "$_i$", "ß": r"\ss{}", "ø": r"\o{}",
}  # fmt: skip
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}


def latex_text(text: str) -> str:
    """Text that any TeX engine sets as it is. A character that needs a special font shows its code point."""
    out = []
    for character in unicodedata.normalize("NFC", text):
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character in _LATEX or character.isascii():
            out.append(_LATEX.get(character, character))
        elif base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            out.append(f"\\{_ACCENTS[marks[0]]}{{{base}}}")
        else:
            out.append(f"(U+{ord(character):04X})")
    return re.sub("-(?=-)", "-{}", "".join(out))


def _cell(heading: Heading, text: str) -> str:
    if text == "-":
        return "--"
    if not heading.numeric:
        return latex_text(text)
    return r"\,$|$\,".join(re.sub("^-", "$-$", latex_text(part)) for part in text.split("|"))


def _head(headings: list[Heading]) -> list[str]:
    titles = " & ".join(heading.latex for heading in headings) + r" \\"
    if not any(heading.group for heading in headings):
        return [titles]
    spans, rules, start = [], "", 1
    for group, members in groupby(heading.group for heading in headings):
        width = len(list(members))
        stacked = r"\\".join(map(latex_text, re.split(r" (?=--|\()", group)))
        spans.append(rf"\multicolumn{{{width}}}{{c}}{{\shortstack{{{stacked}}}}}")
        rules += rf"\cmidrule(lr){{{start}-{start + width - 1}}}" if group else ""
        start += width
    return [" & ".join(spans) + r" \\", rules, titles]


def latex(grid: Grid) -> str:
    """A float for each page, since a table that runs over pages cannot be scaled to the width of the text."""
    caption = latex_text(" ".join([grid.caption, *grid.notes]))
    out = [
        r"% Needs \usepackage{booktabs,graphicx}. Without graphicx, a wide table reaches into the margins."
    ]
    for start in range(0, max(len(grid.lines), 1), PAGE_ROWS):
        label = rf"\label{{table:{grid.name}}}"
        out += [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{Table~\ref{{table:{grid.name}}}, continued.}}"
            if start
            else rf"\caption{{{caption}}}{label}",
            r"\medskip\ifdefined\resizebox\scriptsize\else\tiny\fi\setlength{\tabcolsep}{2pt}",
            rf"\sbox0{{\begin{{tabular}}{{@{{}}{''.join('r' if h.numeric else 'l' for h in grid.headings)}@{{}}}}",
            r"\toprule",
            *_head(grid.headings),
            r"\midrule",
            *(
                " & ".join(map(_cell, grid.headings, line)) + r" \\"
                for line in grid.aligned()[start : start + PAGE_ROWS]
            ),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\ifdefined\resizebox\resizebox{\ifdim\wd0>\linewidth\linewidth\else\width\fi}{!}{\usebox0}%",
            r"\else\makebox[\linewidth]{\usebox0}\fi",
            r"\end{table}",
        ]
    return "\n".join(out) + "\n"
