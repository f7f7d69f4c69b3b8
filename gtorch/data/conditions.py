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
from gtorch.errors import GtorchError, listed, unknown, warn
from gtorch.io.table import Table
from gtorch.io.text import NUMBER, tidy
from gtorch.names import fold

Where = str | Sequence[str] | None
ORDERINGS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


@dataclass(frozen=True)
class Condition:
    """With = or != there may be several `values`, of which an empty one stands for a blank cell."""

    subject: str
    sign: str
    values: list[str]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        found = re.fullmatch(r"\s*(?:`([^`]*)`|(.+?))\s*(!=|>=|<=|==|=|>|<)(.*)", str(text), re.DOTALL)
        if not found or (found[3] in ORDERINGS and not found[4].strip()):
            raise GtorchError(f"A condition is written as in site=north,south or 'year(date)>=2020'; got {text!r}.")
        rows = csv.reader(found[4].splitlines(), skipinitialspace=True)
        values = [value.strip() for row in rows for value in row] or [""]
        return cls(found[1] or found[2], found[3], [found[4].strip()] if found[3] in ORDERINGS else values)

    def is_about(self, table: Table) -> bool:
        return bool(table.find(self.subject) or table.find(self.subject.partition("(")[2].strip("`() ")))

    def holds(self, table: Table) -> Flags:
        part, name = dates.split_call(table, self.subject)
        if part:
            return self._compare(dates.part_of(dates.read(table, name), part), [*map(self._number, self.values)])
        if dates.holds_dates(table[name]):
            return self._compare(dates.read(table, name), [*map(self._day, self.values)])
        if self.sign in ORDERINGS:
            return self._compare(cells.numbers(table, name), [*map(self._number, self.values)])
        codes, text = cells.distinct(table[name])
        keys, found = [_key(cell) for cell in text], np.zeros(len(text), bool)
        for value, wanted in zip(self.values, tidy(pd.Series(self.values)), strict=True):
            same = np.array([key == _key(wanted) for key in keys])
            if value and not same.any():
                error = unknown("value", value, text.dropna(), f" in column {name!r} of {table.title}")
                if self.sign != "!=" and len(self.values) == 1:
                    raise error
                warn(str(error))
            found |= same
        return found[codes] ^ (self.sign == "!=")

    def _compare(self, column: Floats, values: list[float]) -> Flags:
        if self.sign in ORDERINGS:
            return ORDERINGS[self.sign](column, values[0])
        return (np.isin(column, values) | (np.isnan(column) & np.isnan(values).any())) ^ (self.sign == "!=")

    def _number(self, text: str) -> float:
        if text and not re.fullmatch(NUMBER, text):
            raise GtorchError(f"{self.subject} can be compared with a number, not with {text!r}.")
        return float(text or "nan")

    def _day(self, text: str) -> float:
        day = dates.parse(text) if re.match(r"\d{4}\D|.*[A-Za-z]", text) else None
        if text and day is None:
            raise GtorchError(
                f"{self.subject} can be compared with a date such as 2024-06-30, not with {text!r}. For a year, use "
                f"year({self.subject})."
            )
        return np.nan if day is None else (day - dates.EPOCH).days


def _key(cell: object) -> str | float:
    text = "" if pd.isna(cell) else fold(cell)
    return float(text) if re.fullmatch(r"-?\d{0,15}\.\d+", text) else text


def parse_all(where: Where) -> list[Condition]:
    return [Condition.parse(text) for text in ([where] if isinstance(where, str) else where or ())]


def rows_where(table: Table, conditions: Sequence[Condition]) -> Flags:
    """The rows that meet every condition. Each sees only the rows that those before it have kept."""
    kept = np.ones(len(table), bool)
    for condition in conditions:
        kept[kept] = condition.holds(table if kept.all() else table.take(kept))
        if not kept.any():
            texts = listed(f"{own.subject}{own.sign}{','.join(own.values)}" for own in conditions)
            raise GtorchError(f"No row of {table.title} meets {texts}.")
    return kept
