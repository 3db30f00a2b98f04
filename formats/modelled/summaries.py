"""Rows of totals or averages among the scenarios of a table. They are known by their numbers and by their labels."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dba_cli.formats.varying import Floats, Mask

MOST = 6  # such rows at the foot of a table
CLOSE = 1e-5  # relative: a summary may be printed with six digits
CONVINCING = 5  # numbers that go into a summary; with fewer, it may be a scenario that fits by chance
_WORDS = re.compile(
    r"(totals?|sums?|summe|gesamt|all|average|avg|mean|mittel(wert)?|moyenne|expect\w+|median|min(imum)?|max(imum)?"
    r"|std|st\.? ?dev|standard deviation)\b|[Σ∑Ø⌀]",
    re.IGNORECASE,
)


class Summary(NamedTuple):
    row: int
    kind: str
    certain: bool  # if not, it stays a scenario


def _statistics(rows: Floats, weight: int | None, named: bool) -> Iterator[tuple[str, Floats]]:
    yield "total", rows.sum(axis=0)
    yield "mean", rows.mean(axis=0)
    if weight is not None and (total := rows[:, weight].sum()) > 0:
        expected = rows[:, weight] @ rows / total
        expected[weight] = total
        yield "expected value", expected
    if named:  # any scenario may be the least or the greatest
        yield from (("minimum", rows.min(axis=0)), ("maximum", rows.max(axis=0)))
        yield from (("median", np.median(rows, axis=0)), ("deviation", rows.std(axis=0)))
        yield "deviation", rows.std(axis=0, ddof=1)


def _fits(row: Floats, expected: Floats, rounded: bool) -> Mask:
    """For each column. A summary that is `rounded` may be right only to its last printed digit."""
    places = np.arange(7)[:, None]
    whole = np.abs(row * 10.0**places - np.round(row * 10.0**places)) < 1e-7
    slack = rounded * 0.5 * 10.0 ** -np.where(whole.any(axis=0), whole.argmax(axis=0), 7)
    return np.asarray(np.abs(row - expected) <= CLOSE * np.abs(expected) + slack)


def _judged(numbers: Floats, k: int, others: slice, label: str | None, weight: int | None) -> Summary | None:
    """`label` is None if the other rows have none either."""
    row, rows = numbers[k], numbers[others]
    given, named = ~np.isnan(row), label is not None and bool(_WORDS.match(label))
    if len(rows) < 2 or not np.isfinite(rows).all() or np.isinf(row).any():
        return None
    if weight is not None and row[weight] > 0:
        with_it, without = (abs(rows[:, weight].sum() + own - 1) for own in (row[weight], 0.0))
        if with_it < min(without, 1e-3):
            return None  # the probabilities need it
    marked, varying = named or label == "", (rows != rows[0]).any(axis=0)
    agrees = np.zeros(len(row), bool)
    kinds: list[tuple[int, int, int, str]] = []
    for kind, expected in _statistics(rows, weight, named):
        own = _fits(row, expected, marked) & given
        kinds += [(int((own & varying).sum()), int(own.sum()), -len(kinds), kind)]
        agrees |= own  # a foot may add up some columns and average others
    shown, _, _, kind = max(kinds)
    if not agrees[given].all() or not (shown or (marked and not given.all())):
        return None
    weighted = weight is not None and abs(rows[:, weight].sum() - 1) < 1e-3
    # The last of "low, high, average" or of "mean, min, max" may well be a scenario.
    plausible = kind != "total" and (len(rows) == 2 or kind in ("minimum", "maximum", "median"))
    certain = weighted or not given.all() or (marked and not plausible)
    return Summary(k, kind, certain or (kind == "total" and shown * len(rows) >= CONVINCING))


@np.errstate(all="ignore")
def summaries(numbers: Floats, labels: Sequence[str], weight: int | None) -> list[Summary]:
    """Those at the foot, or in the first row. An empty cell is NaN, and `weight` is the column of probabilities."""
    count, labelled = len(numbers), any(labels)

    def judged(k: int, others: slice) -> Summary | None:
        return _judged(numbers, k, others, labels[k] if labelled else None, weight)

    for body in range(max(count - MOST, 2), count):
        found = []
        for k in range(body, count):
            if not (own := judged(k, slice(body))):
                break
            found.append(own)
        else:
            return [own._replace(certain=any(other.certain for other in found)) for own in found]
    first = judged(0, slice(1, None))
    marked = labelled and (not labels[0] or _WORDS.match(labels[0]))
    return [first] if first and (first.kind == "total" or (marked and first.certain)) else []
