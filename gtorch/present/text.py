"""Tables and paragraphs for a terminal. Control characters in a user's text are shown, never obeyed."""

import textwrap

from rich.cells import cell_len

from gtorch.errors import printable

LINE_WIDTH = 100
COLUMN_GAP = "  "


def aligned_lines(headings: list[str], rows: list[list[str]], n_label_columns: int, dash: str) -> list[str]:
    """Return the lines of a table: its headings, a rule and its rows. Labels are aligned left, and numbers right.

    The rule is drawn with `dash`. The layout is done here because rich's tables take seconds for thousands of rows.
    """
    printable_rows = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*printable_rows, strict=True)]
    heading_line, *row_lines = [_aligned_line(row, widths, n_label_columns) for row in printable_rows]
    rule = dash * (sum(widths) + len(COLUMN_GAP) * (len(widths) - 1))
    return [heading_line, rule, *row_lines]


def _aligned_line(cells: list[str], widths: list[int], n_label_columns: int) -> str:
    padded = []
    for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
        padding = " " * (width - cell_len(cell))  # str.ljust would miscount wide characters
        padded.append(cell + padding if column < n_label_columns else padding + cell)
    return COLUMN_GAP.join(padded).rstrip()


def wrapped_lines(text: str) -> list[str]:
    """Return text broken into lines. Empty text has none."""
    return textwrap.wrap(printable(text), LINE_WIDTH)


def paragraph(text: str, label: str = "") -> str:
    """Return wrapped text that hangs from a label."""
    indent = " " * len(label)
    return textwrap.fill(
        printable(text), LINE_WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )
