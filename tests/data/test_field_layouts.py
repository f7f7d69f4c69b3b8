"""Untidy tables give what the tidy one gives, or a message that names the option which mends them."""

import numpy as np
import pandas as pd
import pytest
from torch.distributions import Bernoulli

import gtorch
from cases import ACCURACY, DATA, PERFECT, close, people, pooled, tables
from gtorch import GtorchError, GtorchWarning, PooledData
from gtorch.diagnostics import collect_diagnostics
from gtorch_protocols import Dilution

POOLS = pd.read_csv(DATA / "field" / "dates.csv").assign(site=["North", "south"] * 100, x=np.sin(np.arange(200)))
DAYS = pd.to_datetime(POOLS["collected"])
PEOPLE = people(n=90)
COUNTS = pd.DataFrame(
    {"site": list("aabbb"), "size": [5, 10, 5, 10, 25], "pools": [9, 8, 7, 6, 5], "positives": [0, 1, 1, 2, 3]}
)


def assert_same_tests(data, expected):
    compared = "^(x1|test|result)$"
    for frame, expected_frame in zip(data.to_frames(), expected.to_frames(), strict=True):
        pd.testing.assert_frame_equal(
            frame.filter(regex=compared), expected_frame.filter(regex=compared), check_dtype=False
        )


def with_results(results):
    return POOLS.assign(result=results)


class WholeBlock(gtorch.Protocol):
    """A master pool, written as a likelihood of the whole block so that no closed form applies."""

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
def test_a_row_per_pool_gives_the_fit_of_a_row_per_individual(options):
    frame = POOLS.assign(size=1 + POOLS["size"] % 7, z=np.cos(POOLS.index), gappy=POOLS["x"].shift(9) ** 2)
    data = PooledData.from_pools(frame)
    settings = {"covariates": ["x", "site"], "lam": [3, 0.5], **ACCURACY, **options}
    by_pool = gtorch.fit(data, **settings)
    by_individual = gtorch.fit(PooledData.from_tests(*data.to_frames()), **settings)
    close(by_pool.path["bic"], by_individual.path["bic"], 1e-7)
    close(by_pool.posterior(), by_individual.posterior(), 1e-7)
    methods = ["hybrid", "shen", "split"]
    upper = by_pool.infer(methods, covariance="sandwich")["upper"]
    expected_upper = by_individual.infer(methods, covariance="sandwich")["upper"]
    assert np.isfinite(upper).any()
    close(upper, expected_upper, 1e-5, 1e-5, equal_nan=True)  # a term that was not selected has no interval


def test_a_total_of_specimens_gives_the_closed_form_with_the_average_size():
    frame = pd.DataFrame({"site": ["a", "b"], "pools": [200, 7], "positives": [30, 2], "n": [4910, 70]})
    with pytest.warns(GtorchWarning, match="taken to be equally large"):
        data = PooledData.from_counts(frame, total="n")
    estimate = gtorch.prevalence(data, by="site", **PERFECT)["estimate"].values
    close(estimate, [1 - 0.85 ** (200 / 4910), 1 - (5 / 7) ** 0.1], rtol=1e-9)
    close(gtorch.fit(data, "site", lam=0, **PERFECT).predict(frame)[0], estimate, rtol=1e-7)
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
    ("negative", "positive"),
    [
        ("neg.", "POS."),
        ("Negative", "Confirmed"),
        ("-ve", "+ve"),
        ("N", "P"),
        ("absent", "present"),
        ("négatif", "positif"),
    ],
)
def test_more_words_for_results_are_understood(negative, positive):
    frame = with_results(np.where(POOLS["result"], positive, negative))
    assert_same_tests(PooledData.from_pools(frame), PooledData.from_pools(POOLS))


def first_complaint(frame, **options):
    """Return the first warning that reading a table of pools gives, or else its error."""
    with collect_diagnostics() as complaints:
        try:
            PooledData.from_pools(frame, **options)
        except GtorchError as error:
            complaints.append(error)
    return str(complaints[0])


@pytest.mark.parametrize(
    ("written", "not_detected"),
    [(0, 0), (45, "45"), (55.55, 55.55), (41, ">=40"), (-1, "<0"), (None, "blank"), ("No Ct", 0), ("--", "--")],
)
def test_a_code_for_not_detected_makes_readings_positive_or_negative(written, not_detected):
    frame = with_results((30 + POOLS["x"]).astype(object).where(POOLS["result"] == 1, written))
    assert_same_tests(PooledData.from_pools(frame, not_detected=not_detected), PooledData.from_pools(POOLS))
    if written != "No Ct":  # which is understood without being named
        assert "--not-detected" in first_complaint(frame, readings=True)


def test_a_second_code_is_not_taken_for_a_reading():
    frame = with_results(np.where(POOLS["result"], 30 + POOLS["x"], np.resize([0, 45, 45], 200)))
    with pytest.raises(GtorchError, match="exactly 45"):
        PooledData.from_pools(frame, not_detected=0)


@pytest.mark.parametrize(("undecided", "value"), [("drop", np.nan), ("positive", 1), ("negative", 0)])
def test_an_undecided_result_is_the_users_decision(undecided, value):
    results = POOLS["result"].astype(object)
    equivocal = with_results(results.mask(POOLS.index < 9, "Equivocal"))
    decided = with_results(results.mask(POOLS.index < 9, value)).dropna()
    assert_same_tests(PooledData.from_pools(equivocal, undecided=undecided), PooledData.from_pools(decided))
    with pytest.raises(GtorchError, match="--undecided"):
        PooledData.from_pools(equivocal)


def test_a_pending_pool_of_individuals_is_left_out_whole():
    first_negative_pool = PEOPLE.loc[PEOPLE["result"] == 0, "pool"].iloc[0]
    is_pending = PEOPLE["pool"] == first_negative_pool
    with pytest.warns(GtorchWarning, match="Left out 1 test pending or untested"):
        data = pooled(PEOPLE.assign(result=PEOPLE["result"].astype(object).mask(is_pending, "Not tested")))
    assert_same_tests(data, pooled(PEOPLE[~is_pending]))
    assert "1 test pending" in str(gtorch.fit(data, lam=0, **ACCURACY).summary())


@pytest.mark.parametrize("merged_columns", [["pool"], ["pool", "result"]])
def test_exported_merged_cells_are_asked_about(merged_columns):
    is_first_in_pool = PEOPLE.index % 3 == 0
    frame = PEOPLE.assign(**{name: PEOPLE[name].where(is_first_in_pool) for name in merged_columns})
    with pytest.raises(GtorchError, match="row 1, column 'pool': the id is missing.*--blank-pool above"):
        pooled(frame)
    assert_same_tests(PooledData.from_people(frame, pool="pool", retest="retest", blank_pool="above"), pooled(PEOPLE))


@pytest.mark.parametrize("filler", [0, -9, "n.d."])
def test_a_filler_for_no_retest_is_not_a_test(filler):
    frame = PEOPLE.assign(retest=PEOPLE["retest"].astype(object).fillna(filler))
    assert_same_tests(PooledData.from_people(frame, pool="pool", retest="retest", not_retested=filler), pooled(PEOPLE))


def test_retests_under_any_name_are_noticed():
    with pytest.warns(GtorchWarning, match="--retest second"):
        PooledData.from_people(PEOPLE.rename(columns={"retest": "second"}), pool="pool")


@pytest.mark.parametrize(
    "rows_by_position",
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
def test_totals_and_units_are_left_out_wherever_they_stand(rows_by_position):
    extra_rows = pd.DataFrame.from_dict(rows_by_position, "index", columns=COUNTS.columns)
    frame = pd.concat([COUNTS, extra_rows]).sort_index()
    with pytest.warns(GtorchWarning, match="for (totals|the columns' units)"):
        assert_same_tests(PooledData.from_counts(frame), PooledData.from_counts(COUNTS))


def test_a_label_with_total_in_it_is_data():
    frame = POOLS.assign(extraction=np.resize(["DNA", "DNA", "DNA", "Total RNA"], 200))
    assert PooledData.from_pools(frame).n_tests == 200


def test_control_wells_are_noticed_until_they_are_left_out():
    frame = POOLS.assign(site=POOLS["site"].mask(POOLS.index % 50 == 0, "Pos. control"))
    with pytest.warns(GtorchWarning, match="--where 'site!=Pos. control'"):
        PooledData.from_pools(frame)
    with collect_diagnostics() as diagnostics:
        PooledData.from_pools(frame, where="site!=Pos. control")
    assert list(map(str, diagnostics)) == ["Left out 4 rows outside the conditions given (site!=Pos. control)."]


@pytest.mark.parametrize(
    ("where", "is_kept"),
    [
        ("site=north", POOLS["site"] == "North"),
        (["SITE != North", "size>=20"], (POOLS["site"] == "south") & (POOLS["size"] >= 20)),
        ("size=10,11.0", POOLS["size"].isin([10, 11])),
        ("collected<2022-08-01", DAYS < "2022-08-01"),
        ("month(collected)=6,9", DAYS.dt.month.isin([6, 9])),
    ],
)
def test_a_condition_keeps_the_rows_that_meet_it(where, is_kept):
    assert_same_tests(PooledData.from_pools(POOLS, where=where), PooledData.from_pools(POOLS[is_kept]))


def test_a_condition_may_not_split_a_pool():
    with pytest.raises(GtorchError, match="keep only some of the people"):
        PooledData.from_people(PEOPLE, pool="pool", where="x1>0")
    with pytest.raises(GtorchError, match="keep only some of the people"):
        PooledData.from_tests(*tables("dorfman"), where="x1>0")


def test_a_condition_may_pick_among_the_tests():
    individuals, tests = tables("dorfman")
    n_pools = tests.loc[tests["assay"] != "retest", "test"].nunique()
    assert PooledData.from_tests(individuals, tests, where="assay!=retest").n_tests == n_pools


def test_a_misspelt_value_in_a_condition_is_noticed():
    with pytest.raises(GtorchError, match="no value 'nort' .* Did you mean 'North'"):
        PooledData.from_pools(POOLS, where="site=nort")
    with pytest.warns(GtorchWarning, match="no value 'contol'"):
        PooledData.from_pools(POOLS, where="site!=contol")
