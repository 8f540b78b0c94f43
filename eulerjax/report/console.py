"""A replication report as plain text. Lines of numbers are never wrapped or cut to fit a terminal."""

import textwrap

from eulerjax.report.cells import Cell, Report, Table, tally

_MARKS = {"agrees": " ", "differs": "*", "not comparable": "~"}


def to_text(report: Report) -> str:
    """The tables, then the summary, which thus stays on the screen."""
    blocks = [f"{report.title}\n{'=' * len(report.title)}"]
    blocks += [_table(table) for table in report.tables]
    blocks += [_wrap(paragraph) for paragraph in report.summary]
    return "\n\n".join(blocks)


def _table(table: Table) -> str:
    paired = table.has_paper
    grid = [["", "", *(f"{column} " for column in table.columns)]]
    for row, cells in table.rows.items():
        if paired:
            grid.append([row, "paper", *(f"{c.show(c.paper)} " if c else "" for c in cells)])
            grid.append(["", "ours", *(_marked(c) if c else "" for c in cells)])
        else:
            grid.append([row, "", *(f"{c.show(c.ours)} " if c else "" for c in cells)])
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = [_wrap(f"{table.name}. {table.title}")]
    for label, *entries in grid:
        padded = (entry.rjust(width) for entry, width in zip(entries, widths[1:], strict=True))
        lines.append(" ".join([label.ljust(widths[0]), *padded]).rstrip())
    if paired:
        lines.append(f"Cells: {tally(table.cells)} (* differs, ~ not comparable).")
    lines += [_wrap(f"* {miss}") for miss in table.misses]
    lines += [_wrap(note) for note in table.notes]
    return "\n".join(lines)


def _marked(cell: Cell) -> str:
    return cell.show(cell.ours) + (" " if cell.paper is None else _MARKS[cell.verdict])


def _wrap(text: str) -> str:
    return textwrap.fill(text, width=100)
