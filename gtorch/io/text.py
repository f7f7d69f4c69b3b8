"""The text of a cell: what counts as blank, as a number, or as a spreadsheet's error."""

import re
import unicodedata

import pandas as pd

# On up to this many cells, a Python loop is used: a vectorised pandas call has a high fixed cost.
FEW = 200
# The spellings of a missing value, in lower case.
BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", ".")
# The translation of the East Asian full-width forms of ASCII's characters, such as ７, to ASCII.
FULL_WIDTH_TO_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# A spreadsheet writes the id 12 as 12.0.
WHOLE_NUMBER_WITH_ZEROS = r"^(-?[0-9]+)\.0+$"
# A whole number that has lost its last digits: as Excel abridges one of 12 digits or more, or as a float of 17 prints.
ABRIDGED_NUMBER = r"-?[0-9](?:(?:\.[0-9]{1,5})?E\+1[1-4]|(?:\.[0-9]+)?(?:E\+15|[eE]\+(?:1[6-9]|[2-9][0-9])))"
# What gtorch puts in a cell whose formula was saved without its value.
UNCALCULATED = "#UNCALCULATED!"
# Excel's and LibreOffice's errors. "#N/A" is not among them: users write it on purpose, for a missing value.
ERROR = r"#(?:[A-Z][A-Z/0_]+[!?]|GETTING_DATA|##+)|Err:[0-9]{3}"


def clean_cell(cell: object) -> str | None:
    """Return one cell as `clean_cells` would, with None for a blank or for anything but text."""
    if not isinstance(cell, str):
        return None
    text = re.sub(r"[ \t\n\f\r]+", " ", cell.strip())
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(FULL_WIDTH_TO_ASCII)
    text = re.sub(WHOLE_NUMBER_WITH_ZEROS, r"\1", text)
    return None if text.lower() in BLANKS else text


def clean_cells(column: pd.Series) -> pd.Series:
    """Return the cells as trimmed, normalised text, with blanks missing, and 12.0 as 12."""
    text = column.astype("str")
    if len(text) <= FEW:
        return pd.Series([clean_cell(cell) for cell in text.tolist()], index=column.index, dtype="str")
    text = text.str.strip().str.replace(r"\s+", " ", regex=True)
    if not text.str.isascii().all():
        text = text.str.normalize("NFC").str.translate(FULL_WIDTH_TO_ASCII)
    text = text.str.replace(WHOLE_NUMBER_WITH_ZEROS, r"\1", regex=True)
    return text.mask(text.str.lower().isin(BLANKS))
