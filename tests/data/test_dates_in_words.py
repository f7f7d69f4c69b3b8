"""Dates with a month's name follow the same rules as dates in figures."""

import warnings
from datetime import date

import pandas as pd
import pytest

from gtorch import GtorchError, GtorchWarning
from gtorch.data.parsing import dates
from gtorch.io.table import Table


@pytest.mark.parametrize(
    ("text", "order", "expected"),
    [
        ("24-Mar-05", "ymd", date(2024, 3, 5)),
        ("24-Mar-05", "dmy", date(2005, 3, 24)),
        ("24-Mar-05", "mdy", date(2005, 3, 24)),
        ("24-Mar-05", None, date(2005, 3, 24)),
        ("24th March 05", "ymd", date(2005, 3, 24)),
        ("Mar 24, 05", "ymd", date(2005, 3, 24)),
        ("March 24th, 2005", None, date(2005, 3, 24)),
        ("24 Mar 2005", "ymd", date(2005, 3, 24)),
        ("2024-Mar-05", "dmy", date(2024, 3, 5)),
        ("30JUN2024:10:15:00", None, date(2024, 6, 30)),
        ("Sun, 1 Sept. 2024 10:15", None, date(2024, 9, 1)),
        ("1st August 2024", None, date(2024, 8, 1)),
    ],
)
def test_the_order_decides_only_what_the_date_leaves_open(text, order, expected):
    assert dates.parse(text, order) == expected


def test_two_digit_years_run_from_1969_to_2068():
    for year in range(1969, 2069):
        assert dates.parse(f"15-Jun-{year % 100:02}", "dmy") == date(year, 6, 15)
        assert dates.parse(f"15/06/{year % 100:02}", "dmy") == date(year, 6, 15)


@pytest.mark.parametrize(
    "text", ["32-Jan-24", "Jan 32, 24", "29 Feb 2023", "00-Jan-24", "1 Jan 202", "3 Marker 24", "Mon, 30 Jun 2024"]
)
def test_an_impossible_date_is_not_guessed(text):
    assert dates.parse(text, "dmy") is None


def read(*texts):
    return dates.read(Table.of(pd.DataFrame({"day": texts})), "day")


def test_a_year_that_could_be_first_gets_a_warning_or_advice():
    with pytest.warns(GtorchWarning, match="were read as day, month, year"):
        read("24-Mar-05", "24-Mar-06")
    with pytest.raises(GtorchError, match="dates='ymd'"):
        read("74-Mar-05")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read("24-Mar-05", "24-Mar-98")
        read("24 March 2005")
