"""Dates as people write them, and their years, months and weeks."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from gtorch.arraytypes import Floats
from gtorch.data.parsing import cells
from gtorch.errors import warn
from gtorch.io.table import DATE_ORDER, Table
from gtorch.io.text import tidy

EPOCH, EXCEL_EPOCH = date(1970, 1, 1), date(1899, 12, 30)
EXCEL_DAYS = (20_000, 80_000)  # 1954 to 2119
TIME = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
IN_FIGURES = re.compile(rf"(\d{{1,4}}) ?[-/.年] ?(\d{{1,2}}) ?[-/.月] ?(\d{{1,4}})[.日]?{TIME}")
COMPACT = re.compile(rf"((?:19|20)\d\d)(\d\d)(\d\d){TIME}")
MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
DAY = r"\d{1,2}(?:st|nd|rd|th)?"
IN_WORDS = re.compile(
    rf"((?:[A-Za-z]{{3,9}},? )?(?:{DAY}[-/. ]*{MONTH}[-/., ]*\d{{2,4}}|{MONTH}[-/. ]*{DAY}[-/., ]+\d{{2,4}})"
    rf"|\d{{4}}[-/. ]*{MONTH}[-/. ]*{DAY})(?::\d\d.*|{TIME})"
)
ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


def _epidemiological(day: date) -> tuple[int, int]:
    from epiweeks import Week

    return Week.fromdate(day).weektuple()


# ISO weeks begin on Monday. Epidemiological (MMWR) weeks begin on Sunday. Each kind has its own year.
PARTS: dict[str, Callable[[date], int]] = {
    "year": lambda day: day.year,
    "month": lambda day: day.month,
    "week": lambda day: day.isocalendar().week,
    "isoweek": lambda day: day.isocalendar().week,
    "isoyear": lambda day: day.isocalendar().year,
    "epiweek": lambda day: _epidemiological(day)[1],
    "epiyear": lambda day: _epidemiological(day)[0],
}


def holds_dates(column: pd.Series) -> bool:
    if is_datetime64_any_dtype(column) or is_numeric_dtype(column):
        return is_datetime64_any_dtype(column)
    sample = tidy(column.iloc[:1000].dropna().iloc[:200]).dropna().tolist()
    return 2 * sum(bool(IN_FIGURES.fullmatch(text) or IN_WORDS.fullmatch(text)) for text in sample) > len(sample)


def as_date(days: float) -> date:
    return EPOCH + timedelta(days=int(days))


def part_of(days: Floats, part: str) -> Floats:
    codes, distinct = pd.factorize(days)
    return np.array([*(PARTS[part](as_date(own)) for own in distinct), np.nan], float)[codes]


def _arranged(figures: tuple[str, ...], order: str) -> date | None:
    named = dict(zip("ymd" if len(figures[0]) == 4 else order, figures, strict=True))
    with suppress(ValueError):
        year = datetime.strptime(named["y"], "%Y" if len(named["y"]) == 4 else "%y").year
        return date(year, int(named["m"]), int(named["d"]))
    return None


def parse(text: str, order: str = "ymd") -> date | None:
    """The day that is written, whatever the time or the time zone. `order` is for figures that leave it open."""
    if found := IN_FIGURES.fullmatch(text) or COMPACT.fullmatch(text):
        return _arranged(found.groups(), order)
    if found := IN_WORDS.fullmatch(text):
        from dateutil import parser

        with suppress(ValueError, OverflowError):
            return parser.parse(re.sub(r"(?<=\d)(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", found[1]), dayfirst=True).date()
    if re.fullmatch(r"\d{5}(\.\d*)?", text) and EXCEL_DAYS[0] < float(text) < EXCEL_DAYS[1]:
        return EXCEL_EPOCH + timedelta(days=int(float(text)))
    return None


def _order(table: Table, name: str, written: list[str]) -> str:
    """The order that the user gave, or else the only one in which the column can be read."""
    open_ = {text: found.groups() for text in written if (found := IN_FIGURES.fullmatch(text)) and len(found[1]) < 4}
    if (given := table.frame.attrs.get(DATE_ORDER)) or not open_:
        return given or "ymd"
    read = {order: [_arranged(figures, order) for figures in open_.values()] for order in ("dmy", "mdy")}
    order = min(read, key=lambda own: read[own].count(None))
    dotted = all(re.match(r"\d+\.", text) for text in open_)  # nobody puts the month first with dots
    if None not in read["dmy"] + read["mdy"] and read["dmy"] != read["mdy"] and not dotted:
        text = next(text for text, one, other in zip(open_, *read.values(), strict=True) if one != other)
        raise table.error(
            int(np.argmax((tidy(table[name]) == text).to_numpy())),
            name,
            f"{text!r} could have the day or the month first, and no other date settles it. Say which with "
            "read_table's dates='dmy' or 'mdy' (--dates).",
        )
    if all(len(figures[2]) < 4 for figures in open_.values()):
        warn(
            f"The dates in column {name!r}, such as {next(iter(open_))!r}, were read as {ORDERS[order]}. If that is "
            "wrong, give read_table's dates= (--dates)."
        )
    return order


def read(table: Table, name: str) -> Floats:
    """Days since 1970, with NaN where blank."""
    column = cells.column_of(table, name)
    if is_datetime64_any_dtype(column):
        days = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        return np.where(np.isnat(days), np.nan, days.astype(np.int64))
    codes, text = cells.distinct(column)
    written = text.dropna()
    order, found = _order(table, name, written.tolist()), np.full(len(text), np.nan)
    for code, cell in written.items():
        if (day := parse(cell, order)) is None:
            how = f" in the order {ORDERS[order]}" if IN_FIGURES.fullmatch(cell) else ", such as 2024-06-30"
            raise table.error(int(np.argmax(codes == code)), name, f"{cell!r} is not a date{how}.")
        found[code] = (day - EPOCH).days
    if written.str.fullmatch(r"\d{5}(\.\d*)?").any():
        warn(f"The numbers in column {name!r} were read as Excel's dates, from {as_date(np.nanmin(found))} on.")
    return found[codes]


def split_call(table: Table, text: str) -> tuple[str | None, str]:
    """`week(date)` as "week" and the column's name. A column's own name has no part."""
    call = None if table.find(text) else re.fullmatch(r"\s*(\w+)\s*\(\s*`?(.*?)`?\s*\)\s*", str(text))
    if call and call[1].lower() in PARTS:
        return call[1].lower(), table.name(call[2])
    return None, table.name(text)
