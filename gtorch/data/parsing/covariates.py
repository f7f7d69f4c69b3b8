"""Reading a covariate's column as numbers or as a factor."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_timedelta64_dtype

from gtorch.arraytypes import Floats
from gtorch.data.limits import MAX_LEVELS
from gtorch.data.parsing import cells
from gtorch.data.parsing.dates import PROBE_CELLS
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table
from gtorch.io.text import NUMBER, clean_cells
from gtorch.names import normalise_name

Column: TypeAlias = Floats | pd.Categorical

TIME_OF_DAY = r"\d{1,2}:\d\d.*"
DECORATED_NUMBER = r"[<>$€£]? ?-?[0-9][0-9,.' ]* ?[%€]?"  # such as <5, 1,200 or 12%


def factor(table: Table, name: str, levels: Sequence[str] | None = None, limit: int = MAX_LEVELS) -> pd.Categorical:
    """Return a column as a factor, whose first level is the reference. If `levels` are given, no other may occur."""
    column = cells.id_column(table, name)
    codes, observed = cells.labels(column)
    if levels is None:
        if len(observed) > limit:
            raise GtorchError(
                f"Column {name!r} of {table.title} has {len(observed):,} different values, too many for a "
                f"factor (the limit is {limit:,}). Is it an id or free text?"
            )
        levels = _in_natural_order(observed, column)
    index_of_level = {normalise_name(level): index for index, level in enumerate(levels)}
    for code, level in enumerate(observed):
        if normalise_name(level) not in index_of_level:
            problem = f"{level!r} is not one of the levels in the fit: {listed(levels)}."
            raise table.error(int(np.argmax(codes == code)), name, problem)
    new_code = np.array([*(index_of_level[normalise_name(level)] for level in observed), -1])  # a blank stays -1
    return pd.Categorical.from_codes(new_code[codes], list(levels))


def _in_natural_order(levels: list[str], column: pd.Series) -> list[str]:
    """Return levels in a categorical column's order, or by value if all are numbers, or else as they are."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        rank = {
            normalise_name(level): index for index, level in enumerate(clean_cells(pd.Series(column.cat.categories)))
        }
        return sorted(levels, key=lambda level: rank[normalise_name(level)])
    if all(re.fullmatch(NUMBER, level) for level in levels):
        return sorted(levels, key=float)
    return levels


def numeric(table: Table, name: str) -> Floats:
    """Return a column that must hold finite numbers or blanks."""
    values = cells.numbers(table, name)
    if np.isinf(values).any():
        raise table.error(int(np.argmax(np.isinf(values))), name, "the covariate is infinite.")
    return values


def read(table: Table, name: str) -> Column:
    """Return a column as numbers if it mostly holds numbers, and else as a factor. A duration becomes days."""
    if table.plain_numbers(name) is not None or is_numeric_dtype(table.dtypes[table.name(name)]):
        return numeric(table, name)
    column = cells.column_of(table, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return factor(table, name)
    if is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan)
    if clean_cells(column.iloc[:PROBE_CELLS]).str.fullmatch(TIME_OF_DAY).mean() > 0.5:
        raise GtorchError(
            f"Column {name!r} of {table.title} holds times of day. Turn it into a number, such as the hour."
        )
    values, is_word = cells.as_numbers(column)
    if not is_word.any():
        return numeric(table, name)
    # Numbers with a comma, a unit or a sign must not turn a measurement into a factor.
    n_decorated = clean_cells(column[is_word]).str.fullmatch(DECORATED_NUMBER).sum()
    n_numbers = (~np.isnan(values)).sum() + n_decorated
    n_labels = is_word.sum() - n_decorated
    if n_numbers >= n_labels:
        row = int(np.argmax(is_word))
        raise table.error(
            row,
            name,
            f"{str(column.iloc[row])!r} is not a number, in a column of numbers ({is_word.sum():,} such cells). "
            "Correct it, or use C(...) in a formula if the column is a factor.",
        )
    return factor(table, name)
