"""Deciding what a column is (numbers, a factor, or no covariate at all), and reading it as such."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype, is_timedelta64_dtype

from gtorch.arraytypes import Floats
from gtorch.data import cells
from gtorch.data.limits import MAX_LEVELS
from gtorch.errors import GtorchError, listed, warn
from gtorch.names import fold
from gtorch.reading.table import Table
from gtorch.reading.text import NUMBER, tidy

MAX_UNNAMED_LEVELS = 30
DATE = r"(?:\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3,9})[-/.]\d{1,4}|\d{1,2}:\d\d|\d{1,2} ?[A-Za-z]{3,9} ?\d{4}).*"
ID_WORDS = frozenset(["id", "ids", "identifier", "barcode", "accession", "mrn", "uuid", "seqn", "unnamed"])
ID_NAMES = re.compile(
    r"(pool|group|person|patient|subject|sample|specimen|record|row|index|test|lab)(n|no|nr|num|number|id)?"
)
DATE_WORDS = frozenset(["date", "dob", "datetime", "timestamp", "birthdate"])

Column: TypeAlias = Floats | pd.Categorical


def factor(table: Table, name: str, levels: Sequence[str] | None = None) -> pd.Categorical:
    """A column as a factor. The first level is the reference. Given `levels`, no other may occur."""
    column = cells.column_of(table, name)
    codes, found = cells.labels(column)
    if levels is None:
        if len(found) > MAX_LEVELS:
            raise GtorchError(
                f"Column {name!r} of {table.title} has {len(found):,} different values, too many for a "
                f"factor (the limit is {MAX_LEVELS:,}). Is it an id or free text?"
            )
        levels = found
        if isinstance(column.dtype, pd.CategoricalDtype):
            order = {fold(level): place for place, level in enumerate(tidy(pd.Series(column.cat.categories)))}
            levels = sorted(found, key=lambda level: order[fold(level)])
        elif all(re.fullmatch(NUMBER, level) for level in found):
            levels = sorted(found, key=float)
    place = {fold(level): index for index, level in enumerate(levels)}
    for code, level in enumerate(found):
        if fold(level) not in place:
            problem = f"{level!r} is not one of the levels in the fit: {listed(levels)}."
            raise table.error(int(np.argmax(codes == code)), name, problem)
    recode = np.array([*(place[fold(level)] for level in found), -1])
    return pd.Categorical.from_codes(recode[codes], list(levels))


def numeric(table: Table, name: str) -> Floats:
    values = cells.numbers(table, name)
    if np.isinf(values).any():
        raise table.error(int(np.argmax(np.isinf(values))), name, "the covariate is infinite.")
    return values


def read(table: Table, name: str) -> Column:
    """A column as numbers if it mostly holds numbers, else as a factor."""
    if is_numeric_dtype(table.dtypes[table.name(name)]):
        return numeric(table, name)
    column = cells.column_of(table, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return factor(table, name)
    if _holds_dates(column):
        raise GtorchError(
            f"Column {name!r} of {table.title} holds dates or times. Turn it into a number, such as a year "
            "or a count of days, to use it as a covariate."
        )
    values, words = cells.as_numbers(column)
    # Numbers with a comma, a unit or a sign such as "<5" must not turn a measurement into a factor.
    marked = tidy(column[words]).str.fullmatch(r"[<>$€£]? ?-?[0-9][0-9,.' ]* ?[%€]?").sum()
    if words.any() and (~np.isnan(values)).sum() + marked >= words.sum() - marked:
        row = int(np.argmax(words))
        raise table.error(
            row,
            name,
            f"{str(column.iloc[row])!r} is not a number, in a column of numbers ({words.sum():,} such cells). "
            "Correct it, or use C(...) in a formula if the column is a factor.",
        )
    return factor(table, name) if words.any() else numeric(table, name)


def _holds_dates(column: pd.Series) -> bool:
    if is_datetime64_any_dtype(column) or is_timedelta64_dtype(column):
        return True
    sample = tidy(column.dropna().iloc[:200]).dropna()
    return len(sample) > 0 and sample.str.fullmatch(DATE).mean() > 0.5


def _not_a_covariate(name: str, column: pd.Series) -> str | None:
    """What the column seems to be, if using it unasked would be a mistake."""
    words = re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower())
    if pd.isna(column.array).all():
        return "empty"
    if DATE_WORDS.intersection(words) or (not is_numeric_dtype(column) and _holds_dates(column)):
        return "dates"
    values, is_word = cells.as_numbers(column)
    values = values[~np.isnan(values)]
    if len(values) > is_word.sum() and (values[:100] != np.round(values[:100])).any():
        return None
    distinct = column.nunique()
    if distinct > 2 and (ID_WORDS.intersection(words) or ID_NAMES.fullmatch("".join(words))):
        return "ids"
    if len(values) > is_word.sum():
        dense = np.ptp(values) < 2 * len(values)
        if distinct == len(column) >= 20 and (dense or not is_numeric_dtype(column) or (np.diff(values) > 0).all()):
            return "ids"
        return "dates" if values.min() >= 19000101 and values.max() <= 21001231 else None
    codes, levels = cells.labels(column)
    if len(levels) > min(MAX_UNNAMED_LEVELS, max(5, (codes >= 0).sum() / 3)):
        return "ids or free text"
    return "free text" if {"note", "notes", "comment", "comments", "remarks"}.intersection(words) else None


def usable(table: Table) -> list[str]:
    """The columns to use when none are named. The others are left out with a notice."""
    verdicts = {name: _not_a_covariate(name, table.frame[name]) for name in table.frame.columns}
    left = [f"{name!r} ({verdict})" for name, verdict in verdicts.items() if verdict]
    if left:
        warn(f"Not used as covariates: {', '.join(left)}. Name the covariates to choose for yourself.")
    return [name for name, verdict in verdicts.items() if not verdict]
