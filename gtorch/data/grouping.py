"""The groups that `by` makes: columns, or parts of dates such as `week(date)`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from gtorch.arraytypes import Floats, Integers
from gtorch.data.parsing import covariates, dates
from gtorch.data.records import distinct_rows
from gtorch.errors import GtorchError, held_warnings, listed, warn
from gtorch.io.table import Table

By = str | Sequence[str] | None
MISSING = "(missing)"
YEARS = {"month": "year", "week": "isoyear", "isoweek": "isoyear", "epiweek": "epiyear"}


@dataclass(frozen=True)
class Grouping:
    """`code` is by row. `labels`, and each `by`'s `texts` and `values`, are by group."""

    code: Integers
    labels: NDArray[np.object_]
    texts: dict[str, NDArray[np.object_]]
    values: dict[str, NDArray[Any]]

    def __len__(self) -> int:
        return len(self.labels)

    def coords(self, taken: Sequence[str]) -> dict[str, Any]:
        """For a dataset by `group` whose variables are `taken`. A `by` with one of those names gets `by_` before it."""
        own = {f"by_{name}" if name in (*taken, "group") else name: values for name, values in self.values.items()}
        return {"group": self.labels, **{name.replace("/", "∕"): ("group", values) for name, values in own.items()}}


def names_in(by: By) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(by)


def _levels(table: Table, part: str | None, name: str) -> tuple[Integers, list[str], NDArray[Any]]:
    """Each row's level (-1 where blank), and each level's text and value, with one more value for a blank."""
    if part:
        codes, numbers = pd.factorize(dates.part_of(dates.read(table, name), part), sort=True)
        return codes, [f"{own:.0f}" for own in numbers], np.append(numbers, np.nan)
    factor, column = covariates.factor(table, name, limit=len(table)), table[name]
    codes, texts = factor.codes.astype(np.int64), list(factor.categories)
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        return codes, texts, np.array([*texts, np.nan], float)
    if dates.holds_dates(column):
        with suppress(GtorchError), held_warnings():  # dates that cannot be read are still labels
            days = np.full(len(texts) + 1, np.nan)
            days[codes] = dates.read(table, name)
            order = np.argsort(days, kind="stable")
            codes = np.where(codes < 0, -1, np.argsort(order)[codes])
            return codes, [texts[own] for own in order[:-1]], pd.to_datetime(days[order], unit="D").to_numpy()
    return codes, texts, np.array([*texts, MISSING], object)


def group_by(table: Table, by: By) -> Grouping:
    if not (parts := list(dict.fromkeys(dates.split_call(table, name) for name in names_in(by)))):
        return Grouping(np.zeros(len(table), np.int64), np.array(["all"], object), {}, {})
    levels = {f"{part}({name})" if part else name: _levels(table, part, name) for part, name in parts}
    first, code = distinct_rows([codes for codes, _, _ in levels.values()])
    texts = {name: np.array([*own, MISSING], object)[codes[first]] for name, (codes, own, _) in levels.items()}
    values = {name: _whole_if_possible(own[codes[first]]) for name, (codes, _, own) in levels.items()}
    for part, name in parts:
        if part in YEARS:
            _warn_of_merged_years(dates.read(table, name), part, name, code)
    return Grouping(
        code, np.array([", ".join(own) for own in zip(*texts.values(), strict=True)], object), texts, values
    )


def _whole_if_possible(values: NDArray[Any]) -> NDArray[Any]:
    whole = values.dtype.kind == "f" and (values == np.round(values)).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values


def _warn_of_merged_years(days: Floats, part: str, name: str, code: Integers) -> None:
    years = dates.part_of(days, YEARS[part])
    by_group = pd.Series(years).groupby(code)
    if (merged := (by_group.max() > by_group.min()).to_numpy()).any():
        some = listed((f"{own:.0f}" for own in np.unique(years[merged[code]])), 3).replace("'", "")
        warn(
            f"A group of {part}({name}) mixes the years {some}. To keep them apart, group by {YEARS[part]}({name}) too."
        )
