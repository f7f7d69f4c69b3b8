"""The words in which results are written, and what they plainly mean."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from gtorch.arraytypes import Floats
from gtorch.data.parsing import cells
from gtorch.names import normalise_name

# These are matched against a cell's `word_of`.
POSITIVE = re.compile(
    r"1|\+|\+ve|p|y|t|pos|positi(ve|v|f|vo|va|ef)|yes|true|reactive|detected|confirmed(positive)?|present|infected"
)
NEGATIVE = re.compile(
    r"0|-|-ve|n|f|neg|n[eé]gati(ve|v|f|vo|va|ef)|no|false|(non|not)reactive|(not|un|non|none)detected"
    r"|confirmednegative|absent|(un|not)infected"
)
NOT_DETECTED = re.compile(r"undet(ermined)?|nd|noc[tq]|noamp(lification)?|belowlod|<lod")
UNTESTED = re.compile(r"(results?)?pending(results?)?|(un|not|notyet)tested|nt|not(done|run)|awaiting.*|inprogress|tbd")
UNDECIDED = re.compile(
    "inconclusive|invalid|indeterminate|equivocal|insufficient|pending|error|fail|unknown|borderline|inhibit"
    "|presumptive|suspect|doubtful|noresult"
)
NOT_A_RESULT = -1  # from `guess`


def word_of(text: str) -> str:
    """Return a result without its letter case, spaces, brackets and full stop."""
    word = normalise_name(text).replace("−", "-").replace("–", "-")
    if re.search("[a-z]", word) and word != "-ve":
        return re.sub(r"[ _.()-]", "", word)
    return word.strip("()")


def plain_meaning(word: str) -> float:
    """Return 1 for a word that says positive, 0 for one that says negative, and otherwise `NOT_A_RESULT`."""
    if POSITIVE.fullmatch(word):
        return 1.0
    return 0.0 if NEGATIVE.fullmatch(word) else NOT_A_RESULT


def guess(column: pd.Series) -> Floats:
    """Return 1 or 0 where a cell is plainly one of them, NaN where it is blank, and -1 elsewhere. It never fails."""
    if is_numeric_dtype(column):
        values, _ = cells.as_numbers(column)
        return np.where(cells.is_binary_or_blank(values), values, NOT_A_RESULT)
    codes, texts = cells.distinct(column)
    words = ["" if pd.isna(text) else word_of(text) for text in texts]
    meanings = [plain_meaning(word) if word else np.nan for word in words]
    return np.array(meanings, float)[codes]
