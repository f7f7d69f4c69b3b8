"""What the cells of a column mean: ids, labels, numbers and test results.

Each distinct value is read once, so a million rows cost little more than their few spellings.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import listed, warn
from gtorch.names import fold
from gtorch.reading.table import Table
from gtorch.reading.text import ERROR, NUMBER, tidy

POSITIVE = frozenset(["1", "pos", "positive", "+", "yes", "true", "reactive", "detected"])
NEGATIVE = frozenset(
    ["0", "neg", "negative", "-", "no", "false", "nonreactive", "notreactive", "notdetected", "undetected"]
)
UNDECIDED = re.compile(
    "inconclusive|invalid|indeterminate|equivocal|insufficient|pending|error|fail|unknown|borderline"
)
NOT_DETECTED = frozenset(["undetermined", "undet", "nd", "noct", "nocq"]) | (NEGATIVE - {"0", "-"})


def _distinct(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Codes into the tidied distinct values. The last value stands for a missing cell."""
    codes, values = pd.factorize(column)
    text = pd.concat([tidy(pd.Series(values)), pd.Series([None], dtype="str")], ignore_index=True)
    return np.where(codes < 0, len(values), codes), text


def column_of(table: Table, name: Hashable) -> pd.Series:
    """A column that is about to be used, and so may hold no spreadsheet's error."""
    column = table[name]
    if not is_numeric_dtype(column):
        distinct = pd.Series(column.unique())
        errors = distinct[distinct.astype("str").str.strip().str.fullmatch(ERROR).to_numpy(bool, na_value=False)]
        if len(errors):
            rows = column.isin(errors).to_numpy()
            raise table.error(
                int(np.argmax(rows)),
                name,
                f"{errors.iloc[0]!r} is a spreadsheet's error, not a value ({rows.sum():,} such cells). Mend or "
                "recalculate the formula, or clear the cell.",
            )
    return column


def labels(column: pd.Series) -> tuple[Integers, list[str]]:
    """Codes (-1 where blank) and levels, with each level under its commonest spelling."""
    codes, text = _distinct(column)
    folded, _ = pd.factorize(text.str.casefold(), sort=True)
    spellings = pd.DataFrame({"level": folded, "text": text, "count": np.bincount(codes, minlength=len(text))})
    ranked = spellings[folded >= 0].groupby(["level", "text"], as_index=False)["count"].sum()
    best = ranked.sort_values(["level", "count"], ascending=[True, False], kind="stable").drop_duplicates("level")
    return folded[codes], best["text"].tolist()


def ids(table: Table, name: Hashable, *, ignore_case: bool = True) -> tuple[Integers, pd.Index]:
    """Codes and distinct ids, in order of first appearance. Every row must have one."""
    column = column_of(table, name)
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        codes, distinct = pd.factorize(column)
        if (codes >= 0).all() and np.abs(distinct).max() < 2**53 and (distinct == np.round(distinct)).all():
            distinct = distinct.astype("int64")
    else:
        first, text = _distinct(column)
        keys = text.str.lower() if ignore_case else text
        second, _ = pd.factorize(keys)
        codes, distinct = second[first], pd.Index(text[keys.notna() & ~keys.duplicated()])
        if len(distinct) < text.nunique():
            merged = text[keys.duplicated() & ~text.duplicated()].dropna()
            warn(f"Ids in column {name!r} that differ only in letter case were read as one: {listed(merged, 3)}.")
    if (codes < 0).any():
        raise table.error(int(np.argmax(codes < 0)), name, "the id is missing.")
    return codes.astype(np.int64), distinct


def look_up(wanted: pd.Index, known: pd.Index) -> Integers:
    """Where each id stands among `known`, or -1. `007` finds 7, and `a1` finds `A1`, if nothing else could."""
    if is_numeric_dtype(wanted) and is_numeric_dtype(known):
        return known.get_indexer(wanted)
    asked, held = tidy(pd.Series(wanted)), tidy(pd.Series(known))
    found = pd.Index(held).get_indexer(pd.Index(asked))
    if (found < 0).any():
        asked, held = (side.str.lower().str.replace(r"^0+([0-9]+)$", r"\1", regex=True) for side in (asked, held))
        held = held[~held.duplicated(keep=False)]
        loose = np.append(held.index, -1)[pd.Index(held).get_indexer(pd.Index(asked))]
        found = np.where(found < 0, loose, found)
    return found


def as_numbers(column: pd.Series) -> tuple[Floats, Flags]:
    """The cells as numbers (NaN where blank), and which cells hold something else."""
    if is_numeric_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(column), dtype=bool)
    codes, text = _distinct(column)
    is_number = text.str.fullmatch(f"{NUMBER}|[+-]?(?i:inf|infinity)").to_numpy(dtype=bool, na_value=False)
    values = text.where(is_number).astype("float64").to_numpy()
    return values[codes], (text.notna().to_numpy() & ~is_number)[codes]


def numbers(table: Table, name: Hashable) -> Floats:
    """A column that must hold numbers or blanks."""
    values, words = as_numbers(column_of(table, name))
    if words.any():
        row = int(np.argmax(words))
        raise table.error(row, name, f"{str(table[name].iloc[row])!r} is not a number.")
    return values


def _word(text: str) -> str:
    word = fold(text).replace("−", "-").replace("–", "-")
    return re.sub(r"[ _-]", "", word) if re.search("[a-z]", word) else word


def results(table: Table, name: Hashable, positive: Any = None) -> Floats:
    """Binary results as 1, 0, or NaN where blank.

    With `positive`, the column may hold that value and one other, which is taken as negative.
    """
    if positive is None and is_numeric_dtype(table[name]):
        plain, _ = as_numbers(table[name])
        if ((plain == 0) | (plain == 1) | np.isnan(plain)).all():
            return plain
    codes, text = _distinct(column_of(table, name))
    chosen = None if positive is None else _word(str(tidy(pd.Series([positive])).iloc[0]))
    values = np.full(len(text), np.nan)
    other: str | None = None
    for code, cell in text.dropna().items():
        word = _word(cell)
        problem = None
        if UNDECIDED.search(word):
            problem = "is neither positive nor negative. Replace it with the repeat test's result, or remove that test."
        elif chosen is None:
            values[code] = word in POSITIVE
            if word not in POSITIVE | NEGATIVE:
                problem = (
                    "is not a binary result. Use 0/1, pos/neg, yes/no and the like, or say which value is "
                    "positive (positive=, --positive). For continuous readings use readings=True (--readings)."
                )
        elif word == chosen:
            values[code] = 1.0
        elif word in POSITIVE and not word.isdigit():
            problem = f"reads as positive, but the positive value was given as {str(positive)!r}."
        elif other in (None, word):
            other, values[code] = word, 0.0
        else:
            problem = f"is a third kind of result, beside the positive {str(positive)!r} and {other!r}."
        if problem:
            raise table.error(int(np.argmax(codes == code)), name, f"{cell!r} {problem}")
    return values[codes]


def readings(table: Table, name: Hashable) -> Floats:
    """Continuous readings: NaN where blank, and infinity where nothing was detected."""
    values, words = as_numbers(column_of(table, name))
    if not words.any():
        return values
    codes, text = _distinct(table[name])
    undetected = np.zeros(len(text), dtype=bool)
    for code in np.unique(codes[words]):
        cell = text.iloc[code]
        if _word(cell) not in NOT_DETECTED:
            raise table.error(
                int(np.argmax(codes == code)),
                name,
                f"{cell!r} is not a reading. Write a number (the detection limit itself for a reading "
                "beyond it), or 'undetermined' or 'not detected'.",
            )
        undetected[code] = True
    return np.where(undetected[codes], np.inf, values)
