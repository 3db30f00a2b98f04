"""A report as HTML, with its style and its chart inside it, and without scripts."""

from html import escape

from dba_cli.formats.errors import printable
from dba_cli.reporters.report.content import Cell, Content, Section, shown

MOST_ROWS, ROWS_IN_A_NOTEBOOK = 500, 12
WIDTH, HEIGHT, MARGIN = 640, 200, 40  # of the chart
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 46rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin: 2rem 0 .2rem }
p { color: #55606e; margin: .2rem 0 .6rem } p.note { color: #7a4b00; background: #fff6e0; padding: .4rem .7rem }
table { border-collapse: collapse; min-width: 22rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #e1e5ea; overflow-wrap: anywhere }
svg { max-width: 100%; height: auto }
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _table(headings: tuple[str, ...], rows: list, most: int) -> str:
    sides = (
        ["left" if isinstance(cell, str) else "right" for cell in rows[0]] if headings else ["left", "right"]
    )

    def line(tag: str, cells: tuple[Cell, ...]) -> str:
        own = (
            f'<{tag} style="text-align: {side}">{_text(shown(cell))}</{tag}>'
            for side, cell in zip(sides, cells)
        )
        return f"<tr>{''.join(own)}</tr>\n"

    more = f"<p>… and {len(rows) - most:,} more; the workbook has them all.</p>" * (len(rows) > most)
    body = "".join(line("td", row) for row in rows[:most])
    return f"<table>\n{line('th', headings) * bool(headings)}{body}</table>{more}\n"


def _chart(section: Section) -> str:
    bars = [(float(low or 0), float(high or 0), float(share or 0)) for low, high, share in section.rows]
    step, tallest = (WIDTH - 2 * MARGIN) / len(bars), max(share for *_, share in bars)

    def label(x: float, y: float, text: str) -> str:
        return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="middle" font-size="12" fill="currentColor">{text}</text>'

    parts = []
    for k, (low, high, share) in enumerate(bars):
        x, height = MARGIN + k * step, (HEIGHT - 20) * share / tallest
        parts.append(
            f'<rect x="{x + 1:.1f}" y="{HEIGHT - height:.1f}" width="{step - 2:.1f}" height="{height:.1f}" '
            f'fill="#3b6ea8"><title>{shown(low)} to {shown(high)}</title></rect>'
        )
        parts += [label(x + step / 2, HEIGHT - height - 5, f"{share:.1%}")] * (share > 0)
        parts += [label(x, HEIGHT + 18, shown(low))] * (k % 2 == 0)
    parts.append(label(WIDTH - MARGIN, HEIGHT + 18, shown(bars[-1][1])))
    parts.append(f'<path d="M{MARGIN} {HEIGHT}H{WIDTH - MARGIN}" stroke="currentColor"/>')
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT + 26}" width="{WIDTH}" height="{HEIGHT + 26}" role="img" '
        f'aria-label="{_text(section.note)}">{"".join(parts)}</svg>\n'
    )


def fragment(content: Content, most: int = ROWS_IN_A_NOTEBOOK) -> str:
    parts = [f"<h1>{_text(content.title)}</h1>\n", _table((), content.facts, len(content.facts))]
    parts += [f'<p class="note">{_text(note)}</p>\n' for note in content.notes]
    for section in content.sections:
        parts.append(f"<h2>{_text(section.title)}</h2>\n<p>{_text(section.note)}</p>\n")
        parts.append(_chart(section) if section.chart else _table(section.headings, section.rows, most))
    return "".join(parts)


def document(content: Content) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_text(content.title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{fragment(content, MOST_ROWS)}</body>\n</html>\n"
    )
