"""A report's charts, as SVG."""

from html import escape

import numpy as np

from dba_cli.formats.errors import printable
from dba_cli.formats.varying import Floats
from dba_cli.reporters.report.sections import Section, in_words

WIDTH, HEIGHT, LEFT, RIGHT, TOP = 720, 180, 84, 60, 14
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#555555", "#b8a900")
MOST_POINTS = 1_000  # A longer series is drawn by the means of runs.


def text(words: str) -> str:
    return escape(printable(words))


def _label(x: float, y: float, words: str, anchor: str = "middle") -> str:
    style = f'text-anchor="{anchor}" font-size="12" fill="currentColor"'
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{text(words)}</text>'


def _histogram(section: Section) -> list[str]:
    low, high, share = np.array(section.rows, float).T
    step, parts = (WIDTH - LEFT - RIGHT) / len(share), []
    for k, height in enumerate((HEIGHT - 20) * share / share.max()):
        x = LEFT + k * step
        parts.append(
            f'<rect x="{x + 1:.1f}" y="{HEIGHT - height:.1f}" width="{step - 2:.1f}" height="{height:.1f}" '
            f'fill="{COLOURS[0]}"/>'
        )
        if share[k]:
            parts.append(_label(x + step / 2, HEIGHT - height - 5, f"{share[k]:.1%}"))
        if k % 2 == 0:
            parts.append(_label(x, HEIGHT + 18, in_words(low[k])))
    return [*parts, _label(WIDTH - RIGHT, HEIGHT + 18, in_words(high[-1]))]


def _ticks(low: float, high: float) -> Floats:
    """Choose a few round numbers that span a range."""
    rough = (high - low) / 4 or abs(high) / 4 or 1.0
    unit = 10 ** np.floor(np.log10(rough))
    step = unit * min(factor for factor in (1, 2, 5, 10) if factor * unit >= rough * (1 - 1e-9))
    first = np.floor(low / step + 1e-6)
    return np.asarray(step * np.arange(first, max(np.ceil(high / step - 1e-6), first + 1) + 1))


def _curves(section: Section) -> list[str]:
    labels, table = [str(row[0]) for row in section.rows], np.array([row[1:] for row in section.rows], float)
    if not np.isfinite(table).any():
        return []
    starts = np.arange(0, len(table), -(-len(table) // MOST_POINTS))
    table = np.add.reduceat(table, starts) / np.diff(starts, append=len(table))[:, None]
    ticks, xs = _ticks(np.nanmin(table), np.nanmax(table)), np.linspace(LEFT, WIDTH - RIGHT, len(table))

    def heights(values: Floats) -> Floats:
        return np.asarray(HEIGHT - (HEIGHT - TOP) * (values - ticks[0]) / (ticks[-1] - ticks[0]))

    def points(x: Floats, values: Floats) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, heights(values)) if np.isfinite(b))

    parts = [
        f'<path d="M{LEFT} {y:.1f}H{WIDTH - RIGHT}" stroke="#e1e5ea"/>'
        + _label(LEFT - 8, y + 4, in_words(tick), "end")
        for tick, y in zip(ticks, heights(ticks))
    ]
    labels = [label.removesuffix(":00") if label.count(":") == 2 else label for label in labels]
    room = max(2, 80 // (max(map(len, labels)) + 3))
    parts += [
        _label(xs[k], HEIGHT + 18, labels[starts[k]])
        for k in range(0, len(xs), -(-(len(xs) - 1) // room) or 1)
    ]
    for k in (0, 1) if section.chart == "fan" else ():
        outline = points(np.append(xs, xs[::-1]), np.append(table[:, k], table[::-1, -1 - k]))
        parts.append(f'<polygon points="{outline}" fill="{COLOURS[0]}" opacity=".22"/>')
    lines = table.T[2:3] if section.chart == "fan" else table.T
    return parts + [
        f'<polyline points="{points(xs, own)}" fill="none" stroke="{colour}" stroke-width="1.5"/>'
        for own, colour in zip(lines, COLOURS)
    ]


def chart(section: Section) -> str:
    parts = _histogram(section) if section.chart == "histogram" else _curves(section)
    names = section.headings[1:] if section.chart == "lines" and len(section.headings) > 2 else ()
    legend = " ".join(
        f'<span><b style="color: {colour}">━</b>&nbsp;{text(name)}</span>'
        for name, colour in zip(names, COLOURS)
    )
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT + 26}" width="{WIDTH}" height="{HEIGHT + 26}" role="img" '
        f'aria-label="{text(section.title)}. {text(section.note)}">{"".join(parts)}</svg>'
        f'<p class="legend">{legend}</p>\n'
    )
