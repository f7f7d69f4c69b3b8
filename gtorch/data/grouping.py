"""The groups that `by` makes, from columns or from parts of dates such as `week(date)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from gtorch.arraytypes import Floats, Integers
from gtorch.data.parsing import covariates, dates
from gtorch.data.parsing.cells import MAX_EXACT_INTEGER
from gtorch.data.records import distinct_rows
from gtorch.diagnostics import collect_diagnostics, warn
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table

By = str | Sequence[str] | None

MISSING = "(missing)"  # the label of a blank cell
YEAR_OF_PART = {"month": "year", "week": "isoyear", "isoweek": "isoyear", "epiweek": "epiyear"}


@dataclass(frozen=True)
class Groups:
    """The groups of rows that share their values of every `by` variable.

    Attributes
    ----------
    code
        `(row,)`: each row's group.
    labels
        `(group,)`: each group's name, such as "north, 2024".
    texts, values
        For each variable, `(group,)`: its level as text, and as a number or date where it is one.
    """

    code: Integers
    labels: NDArray[np.object_]
    texts: dict[str, NDArray[np.object_]]
    values: dict[str, NDArray[Any]]

    def __len__(self) -> int:
        return len(self.labels)

    def coords(self, taken: Sequence[str]) -> dict[str, Any]:
        """Return the coordinates of a dataset by `group`. A variable whose name is `taken` gets `by_` before it."""
        coordinates: dict[str, Any] = {"group": self.labels}
        for variable, values in self.values.items():
            name = f"by_{variable}" if variable in (*taken, "group") else variable
            coordinates[name.replace("/", "∕")] = ("group", values)  # netCDF allows no slash in a name
        return coordinates


@dataclass(frozen=True)
class _Levels:
    """One variable's levels. `codes` is by row. `texts` and `values` end with a blank's, which the code -1 picks."""

    codes: Integers
    texts: list[str]
    values: NDArray[Any]


def names_in(by: By) -> list[str]:
    """Return the variables that `by` names."""
    if by is None:
        return []
    return [by] if isinstance(by, str) else list(by)


def group_by(table: Table, by: By) -> Groups:
    """Return the groups that occur in the table, in order. Without `by` there is one, named "all"."""
    variables = list(dict.fromkeys(dates.split_call(table, name) for name in names_in(by)))
    if not variables:
        return Groups(code=np.zeros(len(table), np.int64), labels=np.array(["all"], object), texts={}, values={})

    levels_by_variable = {}
    for part, column in variables:
        if part:
            levels_by_variable[f"{part}({column})"] = _date_part_levels(table, column, part)
        else:
            levels_by_variable[column] = _column_levels(table, column)
    first_row, code = distinct_rows([levels.codes for levels in levels_by_variable.values()])

    texts = {}
    values = {}
    for name, levels in levels_by_variable.items():
        level_of_group = levels.codes[first_row]
        texts[name] = np.array(levels.texts, object)[level_of_group]
        values[name] = _as_integers_if_whole(levels.values[level_of_group])
    for part, column in variables:
        if part in YEAR_OF_PART:
            _warn_of_merged_years(dates.read(table, column), part, column, code)
    labels = [", ".join(group_texts) for group_texts in zip(*texts.values(), strict=True)]
    return Groups(code=code, labels=np.array(labels, object), texts=texts, values=values)


def _date_part_levels(table: Table, name: str, part: str) -> _Levels:
    codes, numbers = pd.factorize(dates.part_of(dates.read(table, name), part), sort=True)
    texts = [f"{number:.0f}" for number in numbers]
    return _Levels(codes, [*texts, MISSING], np.append(numbers, np.nan))


def _column_levels(table: Table, name: str) -> _Levels:
    """Return a column's levels, whose values are numbers, dates or else text."""
    factor = covariates.factor(table, name, limit=len(table))
    codes = factor.codes.astype(np.int64)
    texts = list(factor.categories)
    column = table[name]
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        return _Levels(codes, [*texts, MISSING], np.array([*texts, np.nan], float))
    if dates.holds_dates(column):
        try:
            with collect_diagnostics():  # how the dates are read decides only the groups' order
                return _in_date_order(codes, texts, dates.read(table, name))
        except GtorchError:
            pass  # dates that cannot be read are still labels
    return _Levels(codes, [*texts, MISSING], np.array([*texts, MISSING], object))


def _in_date_order(codes: Integers, texts: list[str], days: Floats) -> _Levels:
    """Return levels that are dates from the earliest to the latest. `codes` and `days` are by row."""
    day_of_level = np.full(len(texts) + 1, np.nan)
    day_of_level[codes] = days
    order = np.argsort(day_of_level, kind="stable")  # the blank, being NaN, stays last
    return _Levels(
        codes=np.where(codes < 0, -1, np.argsort(order)[codes]),
        texts=[*(texts[level] for level in order[:-1]), MISSING],
        values=pd.to_datetime(day_of_level[order], unit="D").to_numpy(),
    )


def _as_integers_if_whole(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "f" and (values == np.round(values)).all() and np.abs(values).max() < MAX_EXACT_INTEGER:
        return values.astype(np.int64)
    return values


def _warn_of_merged_years(days: Floats, part: str, name: str, code: Integers) -> None:
    """Warn if a group holds the same week or month of different years. `days` and `code` are by row."""
    years = dates.part_of(days, YEAR_OF_PART[part])
    years_by_group = pd.Series(years).groupby(code)
    is_mixed = (years_by_group.max() > years_by_group.min()).to_numpy()
    if is_mixed.any():
        mixed_years = [f"{year:.0f}" for year in np.unique(years[is_mixed[code]])]
        unquoted = listed(mixed_years, 3).replace("'", "")
        warn(
            "merged_years",
            f"A group of {part}({name}) mixes the years {unquoted}.",
            f"To keep them apart, group by {YEAR_OF_PART[part]}({name}) too.",
        )
