"""`gtorch.prevalence`, against PooledInfRate and independent calculations."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gtorch
from cases import ACCURACY, DATA, PERFECT, close, people, pooled
from gtorch import GtorchError, GtorchWarning, PooledData
from gtorch_protocols import Dilution, MasterPool
from prevalences.prevalence_cases import CASES, REFERENCE, dorfman_loglik, estimate_and_limits, reference_counts


def assert_figures(data, expected_by_method, **options):
    """Check each estimator and interval that the reference names. It calls the profile interval "lr"."""
    for method, expected in expected_by_method.items():
        if method in ("mle", "firth", "mir"):
            close(gtorch.prevalence(data, estimator=method, **options)["estimate"], [expected], rtol=1e-6)
        else:
            result = gtorch.prevalence(data, interval=method.replace("lr", "profile"), **options)
            close([result["lower"].item(), result["upper"].item()], expected, rtol=1e-6)


def profile_by_scipy(loglik, level=0.95):
    """The estimate and profile limits of a likelihood with one peak inside (0, 1)."""
    best = optimize.minimize_scalar(lambda p: -loglik(p), bounds=(1e-6, 0.9), options={"xatol": 1e-10})
    cutoff = -best.fun - stats.chi2.ppf(level, 1) / 2
    lower = optimize.brentq(lambda p: loglik(p) - cutoff, 1e-9, best.x)
    upper = optimize.brentq(lambda p: loglik(p) - cutoff, best.x, 0.99)
    return [best.x, lower, upper]


@pytest.mark.parametrize("name", CASES)
def test_each_estimator_and_interval_equals_the_reference(name):
    expected = {method: figure for method, figure in CASES[name]["peer"].items() if figure not in (None, [None, None])}
    expected |= CASES[name].get("independent_where_different", {})
    if expected.pop("exact_upper_one_sided", None):
        expected["lr"] = expected["skew"] = [0, expected.pop("exact_upper_two_sided")]
    assert_figures(reference_counts(name), expected, **PERFECT)


@pytest.mark.parametrize("protocol", [None, MasterPool()], ids=["default", "named"])
@pytest.mark.parametrize("case", REFERENCE["imperfect_test"]["cases"], ids=lambda case: case["case"])
def test_with_imperfect_tests_too(case, protocol):
    assert_figures(reference_counts(case["case"]), case["independent"], se=case["se"], sp=case["sp"], protocol=protocol)


def test_five_thousand_groups_equal_the_reference():
    expected = REFERENCE["many_groups"]
    data = PooledData.from_pools(pd.read_csv(DATA / "surveillance_groups.csv"))
    table = gtorch.prevalence(data, "group", estimator="firth", interval="skew", **PERFECT).to_dataframe()
    figures = ["estimate", "lower", "upper"]

    has_both_results = (table["n_positive_pools"] > 0) & (table["caution"] == "")
    assert (len(table), has_both_results.sum(), (table["caution"] != "").sum()) == (5000, 2991, 19)
    sums = table.loc[has_both_results, figures].sum()
    close(sums, expected["independent_sums_of_firth_lower_upper_over_mixed_groups"], rtol=1e-6)

    for group, peer in enumerate(expected["peer_firth_lower_upper_groups_1_to_8"], 1):
        with_no_positives = [0, 0, 1 - 0.025 ** (1 / table["n_people"][str(group)])]
        close(table.loc[str(group), figures], peer if peer[0] else with_no_positives, rtol=1e-6)

    peer_faults = expected["peer_faults"]
    hard_groups = [str(group) for group in peer_faults["group"]]
    close(table["upper"][hard_groups], peer_faults["independent_upper"], rtol=1e-6)
    profile_upper = gtorch.prevalence(data, "group", **PERFECT)["upper"].sel(group=hard_groups)
    close(profile_upper, peer_faults["independent_lr_upper"], rtol=1e-6)


@pytest.mark.parametrize("design", REFERENCE["coverage"]["designs"], ids=lambda design: str(design["size"]))
def test_the_default_interval_covers_as_pooledinfrates_profile_does(design):
    outcomes = np.array(list(itertools.product(*(range(n_pools + 1) for n_pools in design["pools"]))))
    rows = []
    for number, positives in enumerate(outcomes):
        rows += [(number, *counts) for counts in zip(design["size"], design["pools"], positives, strict=True)]
    data = PooledData.from_counts(pd.DataFrame(rows, columns=["outcome", "size", "pools", "positives"]))
    result = gtorch.prevalence(data, "outcome", **PERFECT)

    truth = np.r_[REFERENCE["coverage"]["prevalence"], np.geomspace(0.001, 0.02, 400)][:, None]
    pool_positive = 1 - (1 - truth[..., None]) ** np.array(design["size"])
    chance_of_outcome = stats.binom.pmf(outcomes, design["pools"], pool_positive).prod(-1)
    covers = (result["lower"].values <= truth) & (truth <= result["upper"].values)
    coverage = (chance_of_outcome * covers).sum(-1)
    close(coverage[:5], design["peer_lr"]["coverage"], 1.5e-4)
    assert coverage[5:].min() > 0.89


def test_with_retests_each_of_hundreds_of_groups_equals_brute_force():
    frame = people(n=18000)
    frame["site"] = frame["pool"] // 20
    result = gtorch.prevalence(pooled(frame), "site", **ACCURACY)
    assert result.sizes["group"] == 300
    assert (result["n_pools"] == 20).all()
    for site in (0, 150, 299):
        expected = profile_by_scipy(dorfman_loglik(frame[frame["site"] == site]))
        close(estimate_and_limits(result.isel(group=site)), expected, 1e-7)


def test_groups_that_share_pools_leave_the_others_as_they_were():
    frame = people(n=7560)
    frame["site"] = frame["pool"] // 12
    frame.loc[0, "site"] = 1  # sites 0 and 1 now share a pool

    def upper_limits(rows):
        return gtorch.prevalence(pooled(rows), "site", **ACCURACY)["upper"]

    together = upper_limits(frame)
    close(together[2:], upper_limits(frame[frame["site"] > 1]), 1e-9)
    close(together[:2], upper_limits(frame[frame["site"] < 2]), 1e-9)


def test_dilution_on_a_row_per_pool_equals_the_binomial_sum():
    case = CASES["unequal_sizes"]
    n_positive = np.arange(51)

    def pool_positive(size, prevalence):
        given_count = np.where(n_positive, 0.95 * (n_positive / size) ** 0.1, 0.03)
        return stats.binom.pmf(n_positive, size, prevalence) @ given_count

    def loglik(prevalence):
        chances = [pool_positive(size, prevalence) for size in case["size"]]
        return stats.binom.logpmf(case["positive"], case["pools"], chances).sum()

    result = gtorch.prevalence(reference_counts("unequal_sizes"), protocol=Dilution(0.1), **ACCURACY)
    close(estimate_and_limits(result), profile_by_scipy(loglik), 1e-7)


def test_the_minimum_infection_rate_is_corrected_for_test_error_and_scaled():
    result = gtorch.prevalence(reference_counts("equal_sizes"), estimator="mir", per=1000, **ACCURACY)
    close(result["estimate"], [1000 * (7 - 50 * 0.03) / 0.92 / 500], rtol=1e-12)
    with pytest.warns(GtorchWarning, match="minimum infection rate is below"):
        gtorch.prevalence(reference_counts("all_but_one_positive"), estimator="mir", **PERFECT)


@pytest.mark.parametrize("interval", ["profile", "score", "skew"])
@pytest.mark.parametrize(("seed", "se", "sp"), [(0, 1, 1), (1, 0.9, 0.99), (2, 0.99, 0.9)])
def test_intervals_hold_their_estimate_and_nest(interval, seed, se, sp):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": rng.integers(0, 150, 1500), "size": rng.integers(1, 100, 1500)})
    uniform = rng.random(1500)
    site_prevalence = 10 ** rng.uniform(-4, -1, 150)
    truly_positive = uniform > (1 - site_prevalence[frame["site"]]) ** frame["size"]
    frame["result"] = rng.random(1500) < np.where(truly_positive, se, 1 - sp)
    data = PooledData.from_pools(frame)

    wide = gtorch.prevalence(data, "site", se=se, sp=sp, interval=interval, level=0.95)
    narrow = gtorch.prevalence(data, "site", se=se, sp=sp, interval=interval, level=0.8)
    assert (wide["lower"] <= narrow["lower"] + 1e-9).all()
    assert (narrow["upper"] <= wide["upper"] + 1e-9).all()
    assert (wide["lower"] <= wide["estimate"]).all()
    assert (wide["estimate"] <= wide["upper"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: gtorch.prevalence(data, estimator="firth", **ACCURACY), "estimator='firth' can be used only if"),
        (lambda data: gtorch.prevalence(data, "odd", interval="skew", **ACCURACY), "interval='skew' can be used only"),
        (lambda data: gtorch.prevalence(data, "trio", se=gtorch.Estimate(9, 10), sp=0.9), "201 groups share an"),
        (lambda data: gtorch.prevalence_difference(data, "odd", **ACCURACY), "groups that share no pool"),
        (lambda data: gtorch.vector_index(data, "odd", **ACCURACY), "needs a row for each pool"),
        (lambda data: gtorch.prevalence(data, per=0, **ACCURACY), "per must be"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(call, message):
    row = np.arange(603)
    data = pooled(people(n=603).assign(odd=row % 2, trio=row // 3))
    with pytest.raises(GtorchError, match=message):
        call(data)


def regression(data, **accuracy):
    return gtorch.fit(data, "x", lam=0, **accuracy)


@pytest.mark.parametrize("analyse", [gtorch.prevalence, regression])
def test_a_row_per_pool_costs_one_row(analyse):
    frame = pd.DataFrame({"x": np.linspace(0, 1, 1000), "result": np.arange(1000) % 3 == 0})
    analyse(PooledData.from_pools(frame, size=2), **PERFECT)  # so that imports are not measured
    tracemalloc.start()
    analyse(PooledData.from_pools(frame, size=10_000), **PERFECT)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 10_000_000  # under a byte a specimen
