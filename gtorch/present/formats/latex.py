"""A LaTeX `tabular`, for the package booktabs. Text stays text: nothing becomes a command."""

from pathlib import Path

from gtorch.errors import printable
from gtorch.present.model import Table
from gtorch.present.terms import for_reading

ESCAPES = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*"}  # or the end of the row before would take them as its own
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "λ": r"$\lambda$", "∞": r"$\infty$", "–": "--"}
)


def _line(cells: list[str]) -> str:
    return " & ".join(printable(cell).translate(ESCAPES) for cell in cells) + r" \\"


def write(table: Table, path: Path) -> None:
    shown = for_reading(table)
    columns = "l" * shown.labels + "r" * (len(shown.headings) - shown.labels)
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        _line(shown.headings),
        r"\midrule",
        *map(_line, shown.rows),
    ]
    note = ["", rf"{{\footnotesize {shown.footnote.translate(ESCAPES)}}}"] * bool(shown.footnote)
    path.write_text("\n".join([*lines, r"\bottomrule", r"\end{tabular}", *note, ""]), encoding="utf-8")
