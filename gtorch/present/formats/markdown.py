"""A Markdown table. Text stays text: nothing becomes emphasis, a link or HTML."""

from pathlib import Path

from gtorch.errors import printable
from gtorch.present.display import DisplayTable
from gtorch.present.terms import for_publication

ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "\\`*_[]|"},
        # Not every dialect lets a backslash escape these.
        **{character: f"&#{ord(character)};" for character in "$~@"},
        "&": "&amp;",
        "<": "&lt;",
        ">": "&gt;",
    }
)


def write(table: DisplayTable, path: Path) -> None:
    """Write a table rounded for a paper, with its footnote below."""
    rounded = for_publication(table)
    alignments = "".join(":---|" if is_label else "---:|" for is_label in rounded.label_columns())
    lines = [_row(rounded.headings), f"|{alignments}", *(_row(cells) for cells in rounded.rows)]
    if rounded.footnote:
        lines += ["", rounded.footnote]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _row(cells: list[str]) -> str:
    return "| " + " | ".join(_escape(cell) for cell in cells) + " |"


def _escape(cell: str) -> str:
    escaped = printable(cell).translate(ESCAPES)
    return escaped.replace("://", "&#58;//")  # a bare address would become a link
