"""The text of a cell: what counts as blank, as a number, or as a spreadsheet's error."""

import pandas as pd

BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", ".")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian forms of ASCII
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula that was saved without its value
# Excel's and LibreOffice's. "#N/A" is not among them: people write it on purpose, for a missing value.
ERROR = r"#(?:[A-Z][A-Z/0_]+[!?]|GETTING_DATA|##+)|Err:[0-9]{3}"


def tidy(column: pd.Series) -> pd.Series:
    """The cells as trimmed text, with blanks missing, and a spreadsheet's 12.0 as 12."""
    text = column.astype("str").str.strip().str.replace(r"\s+", " ", regex=True)
    if not text.str.isascii().all():
        text = text.str.normalize("NFC").str.translate(FULL_WIDTH)
    text = text.str.replace(r"^(-?[0-9]+)\.0+$", r"\1", regex=True)
    return text.mask(text.str.lower().isin(BLANKS))
