"""Replication reports as one self-contained HTML page."""

import base64
from collections.abc import Sequence
from html import escape

from eulerjax.report.cells import Cell, Figure, Report, Table, tally

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff }
p { max-width: 52rem }
h2 { font-size: 1.15rem; margin-top: 2.5rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; text-align: right; border-bottom: 1px solid #ddd; vertical-align: top }
th[scope=row] { text-align: left; font-weight: normal }
td, th[scope=row] { white-space: nowrap }
thead th { border-bottom: 2px solid #444 }
td small { color: #595959; font-size: inherit }
.differs { background: #fde0dc; font-weight: bold }
.not-comparable { background: #f2f2f2; font-style: italic }
.note { font-size: 14px; margin: .5rem 0 }
img { max-width: 100% }
"""
_KEY = (
    "Our number comes first and the paper's follows in brackets. A star marks a cell that differs, and "
    "italics one that is not comparable. Point at a cell for its tolerance or note."
)


def to_html(reports: Sequence[Report]) -> str:
    """The page, with all text escaped and the figures embedded."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>eulerjax replication</title><style>{_STYLE}</style></head><body>",
    ]
    for report in reports:
        parts.append(f"<h1>{escape(report.title)}</h1>")
        parts += [f"<p>{escape(paragraph)}</p>" for paragraph in [*report.summary, _KEY]]
        parts += [_table(table) for table in report.tables]
        parts += [_figure(figure) for figure in report.figures]
    return "\n".join([*parts, "</body></html>\n"])


def _table(table: Table) -> str:
    head = "".join(f'<th scope="col">{escape(column)}</th>' for column in table.columns)
    rows = [
        f'<tr><th scope="row">{escape(row)}</th>{"".join(map(_cell, cells))}</tr>'
        for row, cells in table.rows.items()
    ]
    notes = [f"Cells: {tally(table.cells)}."] if table.has_paper else []
    notes += [*(f"* {miss}" for miss in table.misses), *table.notes]
    return "\n".join(
        [
            f"<h2>{escape(table.name)}. {escape(table.title)}</h2>",
            f'<div class="scroll"><table><thead><tr><td></td>{head}</tr></thead><tbody>',
            *rows,
            "</tbody></table></div>",
            *(f'<p class="note">{escape(note)}</p>' for note in notes),
        ]
    )


def _cell(cell: Cell | None) -> str:
    if cell is None:
        return "<td></td>"
    text = cell.show(cell.ours) + ("*" if cell.verdict == "differs" else "")
    if cell.paper is not None:
        text += f" <small>[{cell.show(cell.paper)}]</small>"
    hint = cell.note if cell.tolerance is None else f"Tolerance {cell.show(cell.tolerance)}. {cell.note}"
    style = cell.verdict.replace(" ", "-") if cell.paper is not None else ""
    return f'<td class="{style}" title="{escape(hint.strip())}">{text}</td>'


def _figure(figure: Figure) -> str:
    source = "data:image/png;base64," + base64.b64encode(figure.png).decode("ascii")
    name = escape(figure.name)
    return f'<h2>{name}</h2>\n<img alt="{name}" src="{source}">\n<p class="note">{escape(figure.caption)}</p>'
