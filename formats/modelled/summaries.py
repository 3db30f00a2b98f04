"""Rows of totals or averages among the scenarios of a table. They are known by their numbers and by their labels."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dba_cli.formats.varying import Floats, Mask

MOST = 8  # such rows at the foot of a table
CLOSE = 1e-5  # relative: a summary may be printed with six digits
CONVINCING = 5  # numbers that go into a summary; with fewer, a scenario fits too often by chance
_STATISTICS = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sums?|summe|somme|gesamt|counts?|anzahl|n|std|st\.? ?dev\w*|sd"
    r"|standard deviation|var(iance)?|sumproduct)\W*(\(.*\))?|[Σ∑Ø⌀]",
    re.IGNORECASE,
)
# These may name a scenario too, as in "low, high, average".
_LEVELS = re.compile(
    r"(totals?|sums?|all|(weighted )?(average|avg|mean)|mittel(wert)?|durchschnitt|moyenne|expect\w+|median"
    r"|min(imum)?|max(imum)?|range|mode)\b",
    re.IGNORECASE,
)


class Summary(NamedTuple):
    row: int
    kind: str
    certain: bool  # if not, it may be a scenario as well


def _statistics(rows: Floats, weight: int | None, labelled: bool) -> Iterator[tuple[str, Floats]]:
    yield "total", rows.sum(axis=0)
    yield "mean", rows.mean(axis=0)
    if weight is not None and (total := rows[:, weight].sum()) > 0:
        expected = rows[:, weight] @ rows / total
        expected[weight] = total
        yield "expected value", expected
    if labelled:  # Any scenario may be the least or the greatest, so these need a label that stands out.
        yield from (("minimum", rows.min(axis=0)), ("maximum", rows.max(axis=0)))
        yield from (("median", np.median(rows, axis=0)), ("count", np.full(rows.shape[1], len(rows))))
        for lost in (0, 1):
            yield from (("deviation", rows.std(axis=0, ddof=lost)), ("variance", rows.var(axis=0, ddof=lost)))


def _fits(row: Floats, expected: Floats, rounded: bool) -> Mask:
    """Compare each column. A summary that is `rounded` may be right only to its last printed digit."""
    places = np.arange(7)[:, None]
    whole = np.abs(row * 10.0**places - np.round(row * 10.0**places)) < 1e-7
    slack = rounded * 0.5 * 10.0 ** -np.where(whole.any(axis=0), whole.argmax(axis=0), 7)
    return np.asarray(np.abs(row - expected) <= CLOSE * np.abs(expected) + slack)


def _pattern(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _judged(
    numbers: Floats, k: int, others: slice, labels: Sequence[str], weight: int | None
) -> Summary | None:
    row, rows, label = numbers[k], numbers[others], labels[k] if labels else ""
    if len(rows) < 2 or not np.isfinite(rows).all() or np.isinf(row).any():
        return None
    if weight is not None and row[weight] > 0:
        with_it, without = (abs(rows[:, weight].sum() + own - 1) for own in (row[weight], 0.0))
        if with_it < min(without, 1e-3):
            return None  # The probabilities need it.
    patterns = {_pattern(other) for other in labels[others][-100:]}
    if label and _pattern(label) in patterns:
        return None  # It continues a series, such as 2021, 2022, 2023.
    statistic, level = bool(_STATISTICS.fullmatch(label)) and patterns != set(), bool(_LEVELS.match(label))
    statistic &= len(label) > 1 or not label.isalpha() or all(len(own) != 1 or own == "0" for own in patterns)
    breaks_series = bool(label) and len(patterns) == 1 and patterns != {""}
    marked = statistic or level or (bool(labels) and not label and "" not in patterns)

    given, varying = ~np.isnan(row), (rows != rows[0]).any(axis=0)
    agrees, shown, kind = np.zeros(len(row), bool), -1, ""
    for name, expected in _statistics(rows, weight, statistic or level or breaks_series):
        own = _fits(row, expected, marked) & given
        agrees |= own  # A foot may add up some columns and average others.
        if (count := int((own & varying).sum())) > shown:
            shown, kind = count, name
    if not agrees[given].all() or not (shown or (marked and not given.all())):
        # The numbers of a summary may be out of date, or follow a formula that is not known here.
        return Summary(k, "summary", False) if statistic or (level and breaks_series) else None
    weighted = weight is not None and abs(rows[:, weight].sum() - 1) < 1e-3
    plausible = kind != "total" and (len(rows) == 2 or kind in ("minimum", "maximum", "median"))
    if weighted or statistic or not given.all() or (marked and not plausible):
        return Summary(k, kind, True)
    convincing = shown * len(rows) >= CONVINCING and (kind == "total" or not label)
    return Summary(k, kind, False) if marked or breaks_series or convincing else None


@np.errstate(all="ignore")
def summaries(numbers: Floats, labels: Sequence[str], weight: int | None) -> list[Summary]:
    """Find those at the foot, or in the first row. An empty cell is NaN, and `weight` is the probabilities' column."""
    count, labels = len(numbers), labels if any(labels) else ()
    for body in range(max(count - MOST, 2), count):
        found = []
        for k in range(body, count):
            if not (own := _judged(numbers, k, slice(body), labels, weight)):
                break
            found.append(own)
        else:
            # Below a row that surely is a summary, the others are too.
            sure = [own.row for own in found if own.certain]
            if sure and not labels:
                found = found[sure[0] - body :]
            return [
                own._replace(certain=bool(sure) and (own.row >= sure[0] or own.kind != "summary"))
                for own in found
            ]
    first = _judged(numbers, 0, slice(1, None), labels, weight)
    return [first] if first and (first.kind == "total" or (labels and first.certain)) else []
