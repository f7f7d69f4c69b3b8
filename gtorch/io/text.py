"""The text of a cell: what counts as blank, as a number, or as a spreadsheet's error."""

import re
import unicodedata

import pandas as pd

FEW = 200
BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", ".")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian forms of ASCII
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula that was saved without its value
# Excel's and LibreOffice's. "#N/A" is not among them: people write it on purpose, for a missing value.
ERROR = r"#(?:[A-Z][A-Z/0_]+[!?]|GETTING_DATA|##+)|Err:[0-9]{3}"


def tidy_cell(cell: object) -> str | None:
    """As `tidy`. On a few cells, Python is far quicker than a vectorised call."""
    if not isinstance(cell, str):
        return None
    text = re.sub(r"[ \t\n\f\r]+", " ", cell.strip())
    text = text if text.isascii() else unicodedata.normalize("NFC", text).translate(FULL_WIDTH)
    text = re.sub(r"^(-?[0-9]+)\.0+$", r"\1", text)
    return None if text.lower() in BLANKS else text


def tidy(column: pd.Series) -> pd.Series:
    """The cells as trimmed text, with blanks missing, and a spreadsheet's 12.0 as 12."""
    if len(column) <= FEW:
        return pd.Series([tidy_cell(cell) for cell in column.astype("str").tolist()], column.index, "str")
    text = column.astype("str").str.strip().str.replace(r"\s+", " ", regex=True)
    if not text.str.isascii().all():
        text = text.str.normalize("NFC").str.translate(FULL_WIDTH)
    text = text.str.replace(r"^(-?[0-9]+)\.0+$", r"\1", regex=True)
    return text.mask(text.str.lower().isin(BLANKS))
