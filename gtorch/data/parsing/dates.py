"""Dates as people write them, and their years, months and weeks. A date is held as days since 1970."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from gtorch.arraytypes import Floats
from gtorch.data.parsing import cells
from gtorch.diagnostics import warn
from gtorch.io.table import DATE_ORDER, Table
from gtorch.io.text import clean_cells

EPOCH = date(1970, 1, 1)
EXCEL_EPOCH = date(1899, 12, 30)
# Only numbers between these, which are in 1954 and 2119, are taken for Excel's serial dates.
FIRST_EXCEL_DAY = 20_000
LAST_EXCEL_DAY = 80_000
EXCEL_SERIAL = r"\d{5}(\.\d*)?"

TIME = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
IN_FIGURES = re.compile(rf"(\d{{1,4}}) ?[-/.年] ?(\d{{1,2}}) ?[-/.月] ?(\d{{1,4}})[.日]?{TIME}")  # 30/06/2024
COMPACT = re.compile(rf"((?:19|20)\d\d)(\d\d)(\d\d){TIME}")  # 20240630
MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
DAY = r"\d{1,2}(?:st|nd|rd|th)?"
IN_WORDS = re.compile(  # Sun, 30 Jun 2024; June 30, 2024; 2024-Jun-30
    rf"((?:[A-Za-z]{{3,9}},? )?(?:{DAY}[-/. ]*{MONTH}[-/., ]*\d{{2,4}}|{MONTH}[-/. ]*{DAY}[-/., ]+\d{{2,4}})"
    rf"|\d{{4}}[-/. ]*{MONTH}[-/. ]*{DAY})(?::\d\d.*|{TIME})"
)
MONTHS = ["january", "february", "march", "april", "may", "june"]
MONTHS += ["july", "august", "september", "october", "november", "december"]
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}

# Whether a column holds dates is judged from its first cells, so that a long table costs no more than a short one.
PROBE_ROWS = 1000
PROBE_CELLS = 200  # that are not blank


def _epidemiological_year_and_week(day: date) -> tuple[int, int]:
    from epiweeks import Week

    return Week.fromdate(day).weektuple()


# ISO weeks begin on Monday. Epidemiological (MMWR) weeks begin on Sunday. Each kind of week has its kind of year.
PARTS: dict[str, Callable[[date], int]] = {
    "year": lambda day: day.year,
    "month": lambda day: day.month,
    "week": lambda day: day.isocalendar().week,
    "isoweek": lambda day: day.isocalendar().week,
    "isoyear": lambda day: day.isocalendar().year,
    "epiweek": lambda day: _epidemiological_year_and_week(day)[1],
    "epiyear": lambda day: _epidemiological_year_and_week(day)[0],
}


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column is of a date type, or is text that mostly reads as dates."""
    if is_datetime64_any_dtype(column):
        return True
    if is_numeric_dtype(column):
        return False
    texts = clean_cells(column.iloc[:PROBE_ROWS].dropna().iloc[:PROBE_CELLS]).dropna().tolist()
    n_dates = sum(bool(IN_FIGURES.fullmatch(text) or IN_WORDS.fullmatch(text)) for text in texts)
    return n_dates > len(texts) / 2


def as_date(days: float) -> date:
    return EPOCH + timedelta(days=int(days))


def part_of(days: Floats, part: str) -> Floats:
    """Return one of the `PARTS` of each date, or NaN where there is no date."""
    codes, distinct_days = pd.factorize(days)
    parts = [PARTS[part](as_date(day)) for day in distinct_days]
    return np.array([*parts, np.nan], float)[codes]


def parse(text: str, order: str | None = None) -> date | None:
    """Return the day that is written, whatever the time or time zone. `order` is for a date that leaves it open.

    Without an order, figures begin with the year, and a date such as 15-Jun-24 begins with the day.
    """
    in_figures = IN_FIGURES.fullmatch(text) or COMPACT.fullmatch(text)
    if in_figures:
        return _from_figures(in_figures.groups(), order or "ymd")
    in_words = IN_WORDS.fullmatch(text)
    if in_words:
        return _from_words(in_words[1], order)
    if re.fullmatch(EXCEL_SERIAL, text) and FIRST_EXCEL_DAY < float(text) < LAST_EXCEL_DAY:
        return EXCEL_EPOCH + timedelta(days=int(float(text)))
    return None


def _from_figures(figures: tuple[str, ...], order: str) -> date | None:
    """Return the date that three figures make in this order, if any. Four digits at the start are always the year."""
    figure_for = dict(zip("ymd" if len(figures[0]) == 4 else order, figures, strict=True))
    year_format = "%Y" if len(figure_for["y"]) == 4 else "%y"
    try:
        year = datetime.strptime(figure_for["y"], year_format).year
        return date(year, int(figure_for["m"]), int(figure_for["d"]))
    except ValueError:
        return None


def _from_words(text: str, order: str | None) -> date | None:
    """Return the date that a month's name and two figures make, if any. A weekday must be that date's.

    The order matters only in a date such as 24-Mar-05, where nothing else shows which figure is the year.
    """
    first, second = re.findall(r"\d+", text)
    without_ordinals, n_ordinals = re.subn(r"(?<=\d)(?:st|nd|rd|th)", "", text)
    *weekday_words, month_word = re.findall("[a-z]+", without_ordinals.lower())
    months = [number for number, name in enumerate(MONTHS, 1) if name.startswith(month_word)]
    if not months:
        return None
    month_is_between = re.search(r"\d\D*[A-Za-z]\D*\d", without_ordinals)
    is_open = month_is_between and not n_ordinals and len(second) <= 2
    day = _from_figures((first, str(months[0]), second), "ymd" if is_open and order == "ymd" else "dmy")
    if day is None or not all(WEEKDAYS[day.weekday()].startswith(word) for word in weekday_words):
        return None
    return day


def _warn_if_year_could_be_first(name: str, texts: list[str]) -> None:
    """Warn if the dates with a month's name, which are read with the day first, all make sense with the year first."""
    in_words = [text for text in texts if IN_WORDS.fullmatch(text)]
    if not all(parse(text, "ymd") and parse(text, "dmy") for text in in_words):
        return
    ambiguous = [text for text in in_words if parse(text, "ymd") != parse(text, "dmy")]
    if ambiguous:
        _warn_of_assumed_order(name, ambiguous[0], "dmy")


def _warn_of_assumed_order(name: str, example: str, order: str) -> None:
    warn(
        "date_order_assumed",
        f"The dates in column {name!r}, such as {example!r}, were read as {ORDERS[order]}.",
        "If that is wrong, give read_table's dates= (--dates).",
    )


def _expected_form(text: str, order: str | None) -> str:
    """Return the end of the sentence which says that a text is not a date."""
    if IN_FIGURES.fullmatch(text):
        return f" in the order {ORDERS[order or 'ymd']}."
    if order is None and parse(text, "ymd"):
        return " with the day first. If the year is first, give read_table's dates='ymd' (--dates)."
    return ", such as 2024-06-30."


def _order_of_figures(table: Table, name: str, texts: list[str]) -> str | None:
    """Return the order that the user gave, or else the only one in which the column can be read, if it needs one."""
    stated_order = table.frame.attrs.get(DATE_ORDER)
    if stated_order:
        return stated_order
    ambiguous = {}  # the figures of each date that does not begin with its year
    for text in texts:
        match = IN_FIGURES.fullmatch(text)
        if match and len(match[1]) < 4:
            ambiguous[text] = match.groups()
    if not ambiguous:
        _warn_if_year_could_be_first(name, texts)
        return None

    day_first = [_from_figures(figures, "dmy") for figures in ambiguous.values()]
    month_first = [_from_figures(figures, "mdy") for figures in ambiguous.values()]
    are_dotted = all(re.match(r"\d+\.", text) for text in ambiguous)  # with dots, the day comes first
    if None not in day_first + month_first and not are_dotted:
        for text, one_reading, other_reading in zip(ambiguous, day_first, month_first, strict=True):
            if one_reading != other_reading:
                raise table.error(
                    int(np.argmax((clean_cells(table[name]) == text).to_numpy())),
                    name,
                    f"{text!r} could have the day or the month first, and no other date settles it. Say which with "
                    "read_table's dates='dmy' or 'mdy' (--dates).",
                )
    order = "dmy" if day_first.count(None) <= month_first.count(None) else "mdy"
    if all(len(figures[2]) < 4 for figures in ambiguous.values()):  # a two-digit year might also come first
        _warn_of_assumed_order(name, next(iter(ambiguous)), order)
    return order


def read(table: Table, name: str) -> Floats:
    """Return a column of dates as days since 1970, with NaN where it is blank."""
    column = cells.column_of(table, name)
    if is_datetime64_any_dtype(column):
        local_days = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        return np.where(np.isnat(local_days), np.nan, local_days.astype(np.int64))
    codes, texts = cells.distinct(column)
    written = texts.dropna()
    order = _order_of_figures(table, name, written.tolist())
    days = np.full(len(texts), np.nan)
    for code, text in written.items():
        day = parse(text, order)
        if day is None:
            problem = f"{text!r} is not a date{_expected_form(text, order)}"
            raise table.error(int(np.argmax(codes == code)), name, problem)
        days[code] = (day - EPOCH).days
    if written.str.fullmatch(EXCEL_SERIAL).any():
        warn(
            "excel_dates",
            f"The numbers in column {name!r} were read as Excel's dates, from {as_date(np.nanmin(days))} on.",
        )
    return days[codes]


def split_call(table: Table, text: str) -> tuple[str | None, str]:
    """Split `week(date)` into the part, "week", and the column's name. A bare column's part is None."""
    if not table.find(text):
        call = re.fullmatch(r"\s*(?P<part>\w+)\s*\(\s*`?(?P<column>.*?)`?\s*\)\s*", str(text))
        if call and call["part"].lower() in PARTS:
            return call["part"].lower(), table.name(call["column"])
    return None, table.name(text)
