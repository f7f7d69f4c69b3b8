"""A LaTeX `tabular`, for the package booktabs. Text stays text: nothing becomes a command."""

from pathlib import Path

from gtorch.errors import printable
from gtorch.present.display import DisplayTable
from gtorch.present.terms import for_publication

ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # Without braces, the line break that ends the previous row would read these as its arguments.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "λ": r"$\lambda$",
        "∞": r"$\infty$",
        "–": "--",
    }
)


def write(table: DisplayTable, path: Path) -> None:
    """Write a table rounded for a paper, with its footnote below."""
    rounded = for_publication(table)
    alignments = "".join("l" if is_label else "r" for is_label in rounded.label_columns())
    lines = [
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\toprule",
        _row(rounded.headings),
        r"\midrule",
        *(_row(cells) for cells in rounded.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    if rounded.footnote:
        lines += ["", rf"{{\footnotesize {rounded.footnote.translate(ESCAPES)}}}"]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _row(cells: list[str]) -> str:
    return " & ".join(printable(cell).translate(ESCAPES) for cell in cells) + r" \\"
