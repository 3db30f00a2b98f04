"""A report as HTML, with its style and its chart inside it, and without scripts."""

from dba_cli.reporters.report.charts import chart, text
from dba_cli.reporters.report.sections import Cell, Content, shown

MOST_ROWS, ROWS_IN_A_NOTEBOOK, MOST_SECTIONS = 100, 12, 60
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 46rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin: 2rem 0 .2rem }
p { color: #55606e; margin: .2rem 0 .6rem } p.note { color: #7a4b00; background: #fff6e0; padding: .4rem .7rem }
table { border-collapse: collapse; min-width: 22rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #e1e5ea; overflow-wrap: anywhere }
svg { max-width: 100%; height: auto } .legend span { margin-right: 1rem; font-size: .85rem }
dl { display: grid; grid-template-columns: 1fr 1fr; gap: .7rem } dl div { background: #eef4fa; padding: .7rem .9rem }
dt { font-weight: 600; color: #0b4f7c } dd { margin: .2rem 0 0; overflow-wrap: anywhere }
@media (max-width: 36rem) { dl { grid-template-columns: 1fr } table { min-width: 0 } }
@media print { body { margin: 0 } section, dl div { break-inside: avoid } dl div { border: 1px solid #b9c7d6 } }
"""


def _table(headings: tuple[str, ...], rows: list, most: int) -> str:
    sides = (
        ["left" if isinstance(cell, str) else "right" for cell in rows[0]] if headings else ["left", "right"]
    )

    def line(tag: str, cells: tuple[Cell, ...]) -> str:
        own = (
            f'<{tag} style="text-align: {side}">{text(shown(cell))}</{tag}>'
            for side, cell in zip(sides, cells)
        )
        return f"<tr>{''.join(own)}</tr>\n"

    more = f"<p>… and {len(rows) - most:,} more; the workbook has them all.</p>" if len(rows) > most else ""
    body = "".join(line("td", row) for row in rows[:most])
    return f"<table>\n{line('th', headings) if headings else ''}{body}</table>{more}\n"


def fragment(content: Content, most: int = ROWS_IN_A_NOTEBOOK) -> str:
    answers = "".join(
        f"<div><dt>{text(question)}</dt><dd>{text(answer)}</dd></div>" for question, answer in content.answers
    )
    parts = [f"<h1>{text(content.title)}</h1>\n<dl>{answers}</dl>\n"]
    parts += [f'<p class="note">{text(note)}</p>\n' for note in content.notes]
    sections = [section for section in content.sections if section.only_in != "workbook"]
    for section in sections[:MOST_SECTIONS]:
        body = chart(section) if section.chart else _table(section.headings, section.rows, most)
        parts.append(
            f"<section><h2>{text(section.title)}</h2>\n<p>{text(section.note)}</p>\n{body}</section>"
        )
    if len(sections) > MOST_SECTIONS:
        parts.append(
            f"<p>{len(sections) - MOST_SECTIONS:,} more tables are left out; the workbook has all values.</p>"
        )
    credits = "".join(f"<p>{text(line)}</p>" for line in content.credits)
    parts.append(
        f"<section><h2>The solver's figures</h2>\n{_table((), content.facts, len(content.facts))}{credits}</section>"
    )
    return "".join(parts)


def document(content: Content) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{text(content.title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{fragment(content, MOST_ROWS)}</body>\n</html>\n"
    )
