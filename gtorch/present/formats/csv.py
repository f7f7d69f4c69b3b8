"""A tidy CSV file that is safe to open in a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd

from gtorch.present.model import Table

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and (cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS))
        else cell
    )


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    text = {name: frame[name].map(_as_text) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    safe = frame.assign(**text).rename(columns=_as_text)
    # Without the byte-order mark, Excel misreads letters outside ASCII; with it, some other readers stumble.
    content = safe.to_csv(index=False, lineterminator="\r\n")
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


def write(table: Table, path: Path) -> None:
    write_csv(table.records(), path)
