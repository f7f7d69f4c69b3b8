"""Tables and lines for a terminal. A user's text is shown, never obeyed."""

import textwrap

from rich.cells import cell_len

from gtorch.errors import printable

WIDTH = 100


def table(title: str, headings: list[str], rows: list[list[str]], footnote: str, labels: int) -> str:
    """The first `labels` columns are set to the left. rich's own tables take seconds for a few thousand rows."""
    cells = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        return "  ".join(
            cell + gaps[place] if place < labels else gaps[place] + cell for place, cell in enumerate(row)
        ).rstrip()

    body = [line(cells[0]), "─" * (sum(widths) + 2 * len(widths) - 2), *map(line, cells[1:])] if rows else []
    return "\n".join([printable(title), *body, *textwrap.wrap(printable(footnote), WIDTH)])


def hanging(label: str, text: str) -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
    )
