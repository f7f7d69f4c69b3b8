"""Untidy tables give what the tidy one gives, or a message that names the option which mends them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from torch.distributions import Bernoulli

import gtorch
from cases import ACCURACY, DATA, PERFECT, close, people, pooled, run, tables
from gtorch import GtorchError, GtorchWarning, PooledData
from gtorch.errors import held_warnings
from gtorch_protocols import Dilution

POOLS = pd.read_csv(DATA / "field" / "dates.csv").assign(site=["North", "south"] * 100, x=np.sin(np.arange(200)))
DAYS = pd.to_datetime(POOLS["collected"])
PEOPLE = people(n=90)


def same(data, expected):
    for found, right in zip(data.to_frames(), expected.to_frames(), strict=True):
        pd.testing.assert_frame_equal(
            found.filter(regex="^(x1|test|result)$"), right.filter(regex="^(x1|test|result)$"), check_dtype=False
        )


def estimate(data, **options):
    return gtorch.prevalence(data, **PERFECT, **options)["estimate"].values


class WholeBlock(gtorch.Protocol):
    def log_likelihood(self, statuses, tests):
        return Bernoulli(probs=0.03 + 0.92 * statuses.amax(-1, keepdim=True)).log_prob(tests.result).sum(-1)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "bs(x, df=4) + center(x):site + poly(z, 2)"},
        {"covariates": ["x", "gappy"], "missing": "own-risk"},
        {"covariates": ["x", "gappy"], "missing": "drop-blocks"},
        {"protocol": Dilution(0.1, estimate=False), "offset": "z"},
        {"protocol": WholeBlock()},
        {"se": gtorch.Estimate(95, of=100), "link": "probit", "solver": "adam-newton"},
    ],
)
def test_a_row_per_pool_gives_the_fit_of_a_row_per_person(options):
    frame = POOLS.assign(size=1 + POOLS["size"] % 7, z=np.cos(POOLS.index), gappy=POOLS["x"].shift(9) ** 2)
    data = PooledData.from_pools(frame)
    found, right = (
        gtorch.fit(own, **{"covariates": ["x", "site"], "lam": [3, 0.5], **ACCURACY, **options})
        for own in (data, PooledData.from_tests(*data.to_frames()))
    )
    close(found.path["bic"], right.path["bic"], 1e-7)
    close(found.posterior(), right.posterior(), 1e-7)
    methods = ["hybrid", "shen", "split"]
    close(
        found.infer(methods, covariance="sandwich")["upper"],
        right.infer(methods, covariance="sandwich")["upper"],
        1e-5,
        1e-5,
    )


def test_a_total_of_specimens_gives_the_closed_form_with_the_average_size():
    frame = pd.DataFrame({"site": ["a", "b"], "pools": [200, 7], "positives": [30, 2], "n": [4910, 70]})
    with pytest.warns(GtorchWarning, match="taken to be equally large"):
        data = PooledData.from_counts(frame, total="n")
    close(estimate(data, by="site"), [1 - 0.85 ** (200 / 4910), 1 - (5 / 7) ** 0.1], rtol=1e-9)
    close(gtorch.fit(data, "site", lam=0, **PERFECT).predict(frame)[0], estimate(data, by="site"), rtol=1e-7)
    assert data.n_people == len(data.to_frames()[0]) == 4980
    with pytest.raises(GtorchError, match="each pool's own size"):
        gtorch.prevalence(data, protocol=Dilution(), **PERFECT)


@pytest.mark.parametrize(
    "columns",
    [
        {"size": [25], "pools": [200], "result": [30]},
        {"size": [25, 50], "n": [200, 100], "result": [30, 0]},
        {"size": [25, 50], "No. pools": [200, 100], "result": [1, 2]},
    ],
)
def test_counts_never_draw_the_advice_to_name_a_positive_value(columns):
    with pytest.raises(GtorchError, match="--positives result") as caught:
        PooledData.from_pools(pd.DataFrame(columns))
    assert "--positive)" not in str(caught.value)


@pytest.mark.parametrize(
    "pair",
    [
        ("neg.", "POS."),
        ("Negative", "Confirmed"),
        ("-ve", "+ve"),
        ("N", "P"),
        ("absent", "present"),
        ("négatif", "positif"),
    ],
)
def test_more_words_for_results_are_understood(pair):
    same(PooledData.from_pools(POOLS.assign(result=np.array(pair)[POOLS["result"]])), PooledData.from_pools(POOLS))


@pytest.mark.parametrize(
    ("code", "given"),
    [(0, 0), (45, "45"), (55.55, 55.55), (41, ">=40"), (-1, "<0"), (None, "blank"), ("No Ct", 0), ("--", "--")],
)
def test_a_code_for_not_detected_makes_readings_positive_or_negative(code, given):
    frame = POOLS.assign(result=(30 + POOLS["x"]).astype(object).where(POOLS["result"] == 1, code))
    same(PooledData.from_pools(frame, not_detected=given), PooledData.from_pools(POOLS))
    if code != "No Ct":
        with held_warnings() as said:
            try:
                PooledData.from_pools(frame, readings=True)
            except GtorchError as error:
                said.append(str(error))
        assert "--not-detected" in said[0]


def test_a_second_code_is_not_taken_for_a_reading():
    frame = POOLS.assign(result=np.where(POOLS["result"], 30 + POOLS["x"], np.resize([0, 45, 45], 200)))
    with pytest.raises(GtorchError, match="exactly 45"):
        PooledData.from_pools(frame, not_detected=0)


@pytest.mark.parametrize(("undecided", "value"), [("drop", np.nan), ("positive", 1), ("negative", 0)])
def test_an_undecided_result_is_the_users_decision(undecided, value):
    marked, decided = (
        POOLS.assign(result=POOLS["result"].astype(object).mask(POOLS.index < 9, own)) for own in ("Equivocal", value)
    )
    same(PooledData.from_pools(marked, undecided=undecided), PooledData.from_pools(decided.dropna()))
    with pytest.raises(GtorchError, match="--undecided"):
        PooledData.from_pools(marked)


def test_a_pending_pool_of_people_is_left_out_whole():
    gone = PEOPLE["pool"] == PEOPLE.loc[PEOPLE["result"] == 0, "pool"].iloc[0]
    with pytest.warns(GtorchWarning, match="Left out 1 test pending or untested"):
        data = pooled(PEOPLE.assign(result=PEOPLE["result"].astype(object).mask(gone, "Not tested")))
    same(data, pooled(PEOPLE[~gone]))
    assert "1 test pending" in str(gtorch.fit(data, lam=0, **ACCURACY).summary())


@pytest.mark.parametrize("merged", [["pool"], ["pool", "result"]])
def test_exported_merged_cells_are_asked_about(merged):
    frame = PEOPLE.assign(**{name: PEOPLE[name].where(PEOPLE.index % 3 == 0) for name in merged})
    with pytest.raises(GtorchError, match="row 1, column 'pool': the id is missing.*--blank-pool above"):
        pooled(frame)
    same(PooledData.from_people(frame, pool="pool", retest="retest", blank_pool="above"), pooled(PEOPLE))


@pytest.mark.parametrize("filler", [0, -9, "n.d."])
def test_a_filler_for_no_retest_is_not_a_test(filler):
    frame = PEOPLE.assign(retest=PEOPLE["retest"].astype(object).fillna(filler))
    same(PooledData.from_people(frame, pool="pool", retest="retest", not_retested=filler), pooled(PEOPLE))


def test_retests_under_any_name_are_noticed():
    with pytest.warns(GtorchWarning, match="--retest second"):
        PooledData.from_people(PEOPLE.rename(columns={"retest": "second"}), pool="pool")


COUNTS = pd.DataFrame(
    {"site": list("aabbb"), "size": [5, 10, 5, 10, 25], "pools": [9, 8, 7, 6, 5], "positives": [0, 1, 1, 2, 3]}
)


@pytest.mark.parametrize(
    "rows",
    [
        {4.5: ["Total", None, 35, 7]},
        {4.5: [None, None, 35, 7]},
        {4.5: ["Yhteensä", None, 35, 7]},
        {-1: ["-", "-", "-", "-"]},
        {-1: ["a", "(ticks)", "[n]", None]},
        {4.5: ["All sites", None, 35, 7]},
        {4.5: [None, "TOTAL:", 34, 6]},
        {-1: ["Overall", None, 35, 7]},
        {1.5: ["a Total", None, 17, 1], 4.5: ["b Total", None, 18, 6], 5: ["Grand Total", None, 35, 7]},
        {-1: [None, "specimens", "count", "count"]},
    ],
)
def test_totals_and_units_are_left_out_wherever_they_stand(rows):
    frame = pd.concat([COUNTS, pd.DataFrame.from_dict(rows, "index", columns=COUNTS.columns)]).sort_index()
    with pytest.warns(GtorchWarning, match="for (totals|the columns' units)"):
        same(PooledData.from_counts(frame), PooledData.from_counts(COUNTS))


def test_control_wells_are_noticed_until_they_are_left_out():
    frame = POOLS.assign(site=POOLS["site"].mask(POOLS.index % 50 == 0, "Pos. control"))
    with pytest.warns(GtorchWarning, match="--where 'site!=Pos. control'"):
        PooledData.from_pools(frame)
    with held_warnings() as said:
        PooledData.from_pools(frame, where="site!=Pos. control")
    assert said == ["Left out 4 rows outside the conditions given."]


def test_a_label_with_total_in_it_is_data():
    frame = POOLS.assign(extraction=np.resize(["DNA", "DNA", "DNA", "Total RNA"], 200))
    assert PooledData.from_pools(frame).n_tests == 200


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("site=north", POOLS["site"] == "North"),
        (["SITE != North", "size>=20"], (POOLS["site"] == "south") & (POOLS["size"] >= 20)),
        ("size=10,11.0", POOLS["size"].isin([10, 11])),
        ("collected<2022-08-01", DAYS < "2022-08-01"),
        ("month(collected)=6,9", DAYS.dt.month.isin([6, 9])),
    ],
)
def test_a_condition_keeps_the_rows_that_meet_it(where, kept):
    same(PooledData.from_pools(POOLS, where=where), PooledData.from_pools(POOLS[kept]))


def test_a_condition_may_not_split_a_pool_or_name_what_is_not_there():
    frame, tests = tables("dorfman")
    for make in (
        lambda where: PooledData.from_people(PEOPLE, pool="pool", where=where),
        lambda where: PooledData.from_tests(frame, tests, where=where),
    ):
        with pytest.raises(GtorchError, match="keep only some of the people"):
            make("x1>0")
    assert (
        PooledData.from_tests(frame, tests, where="assay!=retest").n_tests
        == tests["test"][tests["assay"] != "retest"].nunique()
    )
    with pytest.raises(GtorchError, match="no value 'nort' .* Did you mean 'North'"):
        PooledData.from_pools(POOLS, where="site=nort")
    with pytest.warns(GtorchWarning, match="no value 'contol'"):
        PooledData.from_pools(POOLS, where="site!=contol")


SPELLINGS = [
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


@pytest.mark.parametrize(
    "column",
    [
        *map(DAYS.dt.strftime, SPELLINGS),
        DAYS,
        DAYS.dt.date,
        DAYS.dt.tz_localize("Asia/Tokyo"),
        (DAYS - pd.Timestamp("1899-12-30")).dt.days,
    ],
    ids=lambda column: str(column[0]),
)
def test_a_date_is_the_same_however_it_is_written(column):
    found = gtorch.prevalence(
        PooledData.from_pools(POOLS.assign(collected=column)), ["year(collected)", "week(collected)"], **PERFECT
    )
    right = POOLS.groupby([DAYS.dt.year, DAYS.dt.isocalendar()["week"]])["size"].sum()
    assert dict(zip(found["group"].values, found["n_people"].values, strict=True)) == {
        f"{year}, {week}": n for (year, week), n in right.items()
    }


def test_a_date_that_could_be_either_way_round_is_asked_about(tmp_path):
    (tmp_path / "a.csv").write_text("day,size,result\n01/02/2024,5,0\n03/02/2024,5,1\n")
    with pytest.raises(GtorchError, match="row 2, column 'day': '01/02/2024' could have.*--dates"):
        estimate(PooledData.from_pools(gtorch.read_table(tmp_path / "a.csv")), by="month(day)")
    data = PooledData.from_pools(gtorch.read_table(tmp_path / "a.csv", dates="mdy"))
    assert gtorch.prevalence(data, "month(day)", **PERFECT)["month(day)"].values.tolist() == [1, 3]


def test_iso_and_epidemiological_weeks_turn_on_their_own_days():
    frame = pd.DataFrame({"day": ["2021-01-02", "2021-01-03", "2021-01-04"], "result": 0})
    by = ["day", "isoyear(day)", "week(day)", "epiyear(day)", "epiweek(day)"]
    found = gtorch.prevalence(PooledData.from_pools(frame, size=5), by, **PERFECT)["group"].values
    assert [own[12:] for own in found] == ["2020, 53, 2020, 53", "2020, 53, 2021, 1", "2021, 1, 2021, 1"]


def test_a_trend_and_a_month_predict_from_a_saved_fit_as_numbers_would(tmp_path):
    numbers = POOLS.assign(days=(DAYS - DAYS.min()).dt.days, month=DAYS.dt.month)
    right = gtorch.fit(PooledData.from_pools(numbers), "days + C(month)", lam=0, **PERFECT)
    gtorch.fit(PooledData.from_pools(POOLS), "collected + C(month(collected))", lam=0, **PERFECT).save(
        tmp_path / "f.nc"
    )
    for loaded in (gtorch.load(tmp_path / "f.nc"), gtorch.load(DATA / "fit_version_2.nc")):
        close(loaded.predict(POOLS[150:].assign(collected=DAYS.dt.date)), right.predict(numbers[150:]), 1e-9)


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_rs_files_give_the_table(compression, tmp_path):
    pools, other = (frame.astype({"site": "category"}).filter(["site", "size", "result"]) for frame in (POOLS, COUNTS))
    rdata.write_rds(tmp_path / "a.rds", pools, compression=compression)
    rdata.write_rda(tmp_path / "a.RData", {"n": 3, "other": other, "pools": pools}, compression=compression)
    for frame in (gtorch.read_table(tmp_path / "a.rds"), gtorch.read_table(tmp_path / "a.RData", sheet="pools")):
        same(PooledData.from_pools(frame), PooledData.from_pools(POOLS))


def test_rs_dates_times_factors_and_missing_values_are_kept():
    """R wrote this file."""
    frame = gtorch.read_table(DATA / "field" / "types.rds")
    assert frame["day"].iloc[0].date() == frame["time"].iloc[0].date() == datetime.date(2024, 6, 30)
    assert frame.iloc[1].isna().all() and frame["site"].cat.categories.tolist() == ["west", "east"]


def test_a_merged_title_stays_a_title_and_the_sheet_with_the_columns_is_found(tmp_path, capsys):
    book = openpyxl.Workbook()
    for row in [["trap", "lat"], [1, 40.1], [2, 40.2]]:
        book.active.append(row)
    sheet = book.create_sheet("Pools")
    for row in [["BlockStructure"], ["site", "size", "result"], ["a", 10, 1], [None, 10, 0], ["b", 10, 0]]:
        sheet.append(row)
    sheet.merge_cells("A1:C1")
    sheet.merge_cells("A3:A4")
    book.save(tmp_path / "a.xlsx")
    _, output, errors = run(
        capsys, "prevalence", tmp_path / "a.xlsx", "--size", "size", "--by", "site", "--se", 1, "--sp", 1
    )
    assert f" {100 * (1 - 0.5**0.1):.2f} (" in output and "sheet 'Pools'" in errors
    with pytest.raises(GtorchError, match="may be on the sheet 'Pools'"):
        PooledData.from_pools(gtorch.read_table(tmp_path / "a.xlsx"))
