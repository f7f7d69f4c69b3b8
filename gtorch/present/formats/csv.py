"""A tidy CSV file that is safe to open in a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd

from gtorch.present.display import DisplayTable

# A spreadsheet runs a cell that starts with one of these as a formula, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write(table: DisplayTable, path: Path) -> None:
    """Write a table's records, with every digit."""
    write_csv(table.records(), path)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a data frame without its index, so that no heading or cell is taken for a formula."""
    text_columns = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    escaped = frame.assign(**{name: frame[name].map(_escape_formula) for name in text_columns})
    content = escaped.rename(columns=_escape_formula).to_csv(index=False, lineterminator="\r\n")
    # Without the byte-order mark, Excel misreads letters outside ASCII; with it, some other readers stumble.
    encoding = "utf-8" if content.isascii() else "utf-8-sig"
    path.write_text(content, encoding=encoding, newline="")


def _escape_formula(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    looks_like_formula = cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if looks_like_formula else cell
