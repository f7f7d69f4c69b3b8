"""Conditions on rows, as in `species=pipiens,restuans` or `year(date)>=2020`."""

import csv
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.parsing import cells, dates
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed, unknown
from gtorch.io.table import DATE_ORDER, Table
from gtorch.io.text import NUMBER, clean_cells
from gtorch.names import normalise_name

Where = str | Sequence[str] | None

ORDERINGS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
CONDITION = re.compile(
    r"\s*(?:`(?P<quoted>[^`]*)`|(?P<bare>.+?))\s*(?P<sign>!=|>=|<=|==|=|>|<)(?P<value>.*)", re.DOTALL
)
# A date that begins with its year, or names its month, can be read in only one way.
UNAMBIGUOUS_DATE = re.compile(r"\d{4}\D|.*[A-Za-z]")
DECIMAL = re.compile(r"-?\d{0,15}\.\d+")


@dataclass(frozen=True)
class Condition:
    """A comparison of a column, or of a part of its dates, with values.

    With = or != there may be several `values`, of which an empty one stands for a blank cell.
    """

    subject: str
    sign: str
    values: list[str]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = CONDITION.fullmatch(str(text))
        if not match or (match["sign"] in ORDERINGS and not match["value"].strip()):
            raise GtorchError(f"A condition is written as in site=north,south or 'year(date)>=2020'; got {text!r}.")
        if match["sign"] in ORDERINGS:
            values = [match["value"].strip()]
        else:
            rows = csv.reader(match["value"].splitlines(), skipinitialspace=True)
            values = [value.strip() for row in rows for value in row] or [""]
        return cls(match["quoted"] or match["bare"], match["sign"], values)

    def __str__(self) -> str:
        return f"{self.subject}{self.sign}{','.join(self.values)}"

    def is_about(self, table: Table) -> bool:
        """Return whether the table has the column that the condition names."""
        inside_brackets = self.subject.partition("(")[2].strip("`() ")
        return bool(table.find(self.subject) or table.find(inside_brackets))

    def holds(self, table: Table) -> Flags:
        """Flag the rows that meet the condition."""
        part, name = dates.split_call(table, self.subject)
        if part:
            return self._compare(dates.part_of(dates.read(table, name), part), self._as_numbers())
        if dates.holds_dates(table[name]):
            order = table.frame.attrs.get(DATE_ORDER)
            return self._compare(dates.read(table, name), [self._as_day(value, order) for value in self.values])
        if self.sign in ORDERINGS:
            return self._compare(cells.numbers(table, name), self._as_numbers())
        is_listed = self._has_listed_label(table, name)
        return ~is_listed if self.sign == "!=" else is_listed

    def _has_listed_label(self, table: Table, name: str) -> Flags:
        """Flag the rows that hold one of the values. A value that no row holds is probably misspelt."""
        codes, texts = cells.distinct(cells.id_column(table, name))
        keys = [_comparison_key(text) for text in texts]
        is_listed = np.zeros(len(texts), bool)
        for value, tidied in zip(self.values, clean_cells(pd.Series(self.values)), strict=True):
            wanted_key = _comparison_key(tidied)
            matches = np.array([key == wanted_key for key in keys])
            if value and not matches.any():
                error = unknown("value", value, texts.dropna(), f" in column {name!r} of {table.title}")
                if self.sign != "!=" and len(self.values) == 1:
                    raise error
                warn("unknown_condition_value", str(error))
            is_listed |= matches
        return is_listed[codes]

    def _compare(self, column: Floats, values: list[float]) -> Flags:
        if self.sign in ORDERINGS:
            return ORDERINGS[self.sign](column, values[0])
        is_listed = np.isin(column, values)
        if np.isnan(values).any():
            is_listed |= np.isnan(column)
        return ~is_listed if self.sign == "!=" else is_listed

    def _as_numbers(self) -> list[float]:
        for text in self.values:
            if text and not re.fullmatch(NUMBER, text):
                raise GtorchError(f"{self.subject} can be compared with a number, not with {text!r}.")
        return [float(text) if text else np.nan for text in self.values]

    def _as_day(self, text: str, order: str | None) -> float:
        """Return a date as days since 1970, or NaN for a blank."""
        if not text:
            return np.nan
        day = dates.parse(text, order) if UNAMBIGUOUS_DATE.match(text) else None
        if day is None:
            raise GtorchError(
                f"{self.subject} can be compared with a date such as 2024-06-30, not with {text!r}. For a year, use "
                f"year({self.subject})."
            )
        return (day - dates.EPOCH).days


def _comparison_key(cell: object) -> str | float:
    """Return what decides whether two cells are equal: letter case does not count, and 1.50 is 1.5."""
    text = "" if pd.isna(cell) else normalise_name(cell)
    return float(text) if DECIMAL.fullmatch(text) else text


def parse_all(where: Where) -> list[Condition]:
    """Return the conditions of a `where` argument."""
    if not isinstance(where, str):
        return [Condition.parse(text) for text in where or ()]
    return [Condition.parse(where)]


def rows_where(table: Table, conditions: Sequence[Condition]) -> Flags:
    """Flag the rows that meet every condition. Each condition sees only the rows that those before it have kept."""
    is_kept = np.ones(len(table), bool)
    for condition in conditions:
        remaining = table if is_kept.all() else table.take(is_kept)
        is_kept[is_kept] = condition.holds(remaining)
        if not is_kept.any():
            raise GtorchError(f"No row of {table.title} meets {listed(conditions)}.")
    return is_kept
