"""A Markdown table. Text stays text: nothing becomes emphasis, a link or HTML."""

from pathlib import Path

from gtorch.errors import printable
from gtorch.present.model import Table
from gtorch.present.terms import for_reading

ESCAPES = str.maketrans(
    {mark: f"\\{mark}" for mark in "\\`*_[]|"}
    | {mark: f"&#{ord(mark)};" for mark in "$~@"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(printable(cell).translate(ESCAPES).replace('://', '&#58;//') for cell in cells)} |"


def write(table: Table, path: Path) -> None:
    shown = for_reading(table)
    rule = "|" + ":---|" * shown.labels + "---:|" * (len(shown.headings) - shown.labels)
    lines = [_line(shown.headings), rule, *map(_line, shown.rows), *["", shown.footnote] * bool(shown.footnote)]
    path.write_text("\n".join([*lines, ""]), encoding="utf-8")
