"""Reading a column as numbers or as a factor."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_timedelta64_dtype

from gtorch.arraytypes import Floats
from gtorch.data.limits import MAX_LEVELS
from gtorch.data.parsing import cells
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table
from gtorch.io.text import NUMBER, tidy
from gtorch.names import fold

Column: TypeAlias = Floats | pd.Categorical


def factor(table: Table, name: str, levels: Sequence[str] | None = None, limit: int = MAX_LEVELS) -> pd.Categorical:
    """A column as a factor. The first level is the reference. Given `levels`, no other may occur."""
    column = cells.column_of(table, name)
    codes, found = cells.labels(column)
    if levels is None:
        if len(found) > limit:
            raise GtorchError(
                f"Column {name!r} of {table.title} has {len(found):,} different values, too many for a "
                f"factor (the limit is {limit:,}). Is it an id or free text?"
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
    if table.plain_numbers(name) is not None or is_numeric_dtype(table.dtypes[table.name(name)]):
        return numeric(table, name)
    column = cells.column_of(table, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return factor(table, name)
    if is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan)
    if tidy(column.iloc[:200]).str.fullmatch(r"\d{1,2}:\d\d.*").mean() > 0.5:
        raise GtorchError(
            f"Column {name!r} of {table.title} holds times of day. Turn it into a number, such as the hour."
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
