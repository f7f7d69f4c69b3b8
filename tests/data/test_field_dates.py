"""Dates are read however they are written, and give the right years, months and weeks."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import DATA, PERFECT, close
from gtorch import GtorchError, PooledData

POOLS = pd.read_csv(DATA / "field" / "dates.csv").assign(site=["North", "south"] * 100, x=np.sin(np.arange(200)))
DAYS = pd.to_datetime(POOLS["collected"])
FORMATS = [
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d-%b-%y",
    "%B %d, %Y",
    "%d%b%Y",
    "%m/%d/%y 11:30 PM",
    "%Y-%m-%dT23:30:00-05:00",
    "%a, %d %b %Y",
]
EXCEL_SERIALS = (DAYS - pd.Timestamp("1899-12-30")).dt.days


@pytest.mark.parametrize(
    "column",
    [*map(DAYS.dt.strftime, FORMATS), DAYS, DAYS.dt.date, DAYS.dt.tz_localize("Asia/Tokyo"), EXCEL_SERIALS],
    ids=lambda column: str(column[0]),
)
def test_a_date_is_the_same_however_it_is_written(column):
    data = PooledData.from_pools(POOLS.assign(collected=column))
    weekly = gtorch.prevalence(data, ["year(collected)", "week(collected)"], **PERFECT)
    specimens = dict(zip(weekly["group"].values, weekly["n_people"].values, strict=True))
    expected = POOLS.groupby([DAYS.dt.year, DAYS.dt.isocalendar()["week"]])["size"].sum()
    assert specimens == {f"{year}, {week}": count for (year, week), count in expected.items()}


def test_a_date_that_could_be_either_way_round_is_asked_about(tmp_path):
    path = tmp_path / "pools.csv"
    path.write_text("day,size,result\n01/02/2024,5,0\n03/02/2024,5,1\n")
    with pytest.raises(GtorchError, match="row 2, column 'day': '01/02/2024' could have.*--dates"):
        gtorch.prevalence(PooledData.from_pools(gtorch.read_table(path)), "month(day)", **PERFECT)
    data = PooledData.from_pools(gtorch.read_table(path, dates="mdy"))
    assert gtorch.prevalence(data, "month(day)", **PERFECT)["month(day)"].values.tolist() == [1, 3]


def test_iso_weeks_begin_on_monday_and_epidemiological_weeks_on_sunday():
    frame = pd.DataFrame({"day": ["2021-01-02", "2021-01-03", "2021-01-04"], "result": 0})
    by = ["day", "isoyear(day)", "week(day)", "epiyear(day)", "epiweek(day)"]
    labels = gtorch.prevalence(PooledData.from_pools(frame, size=5), by, **PERFECT)["group"].values
    assert labels.tolist() == [
        "2021-01-02, 2020, 53, 2020, 53",
        "2021-01-03, 2020, 53, 2021, 1",
        "2021-01-04, 2021, 1, 2021, 1",
    ]


def test_a_trend_and_a_month_predict_from_a_saved_fit_as_numbers_would(tmp_path):
    as_numbers = POOLS.assign(days=(DAYS - DAYS.min()).dt.days, month=DAYS.dt.month)
    fit_to_numbers = gtorch.fit(PooledData.from_pools(as_numbers), "days + C(month)", lam=0, **PERFECT)
    fit_to_dates = gtorch.fit(PooledData.from_pools(POOLS), "collected + C(month(collected))", lam=0, **PERFECT)
    fit_to_dates.save(tmp_path / "fit.nc")
    new_pools = POOLS[150:].assign(collected=DAYS.dt.date)
    for path in (tmp_path / "fit.nc", DATA / "fit_version_2.nc"):
        close(gtorch.load(path).predict(new_pools), fit_to_numbers.predict(as_numbers[150:]), 1e-9)
