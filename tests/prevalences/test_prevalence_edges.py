"""Prevalences at the edges: none or all positive, counts that Se and Sp rule out, and perfect validation samples."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import gtorch
from cases import close
from gtorch import Estimate, GtorchWarning, PooledData
from gtorch.data.checks.accuracy import lower_tail
from gtorch.diagnostics import from_attributes

ACCURACY = {"se": 0.95, "sp": 0.98}
CUT_OFF = stats.chi2.ppf(0.95, 1) / 2


def counts(size, pools, positives):
    table = pd.DataFrame({"size": size, "pools": pools, "positives": np.atleast_1d(positives)})
    return PooledData.from_counts(table.assign(number=range(len(table))))


def is_warned(result):
    return "impossible_accuracy" in [diagnostic.code for diagnostic in from_attributes(result.attrs)]


def loglik(prevalence, size, pools, positives, se=0.95, sp=0.98):
    return stats.binom.logpmf(positives, pools, se - (se + sp - 1) * (1 - prevalence) ** size)


@pytest.mark.parametrize("interval", ["score", "skew"])
@pytest.mark.parametrize("positives", [2, 3])
def test_with_too_few_positives_the_upper_limit_is_the_profiles(interval, positives):
    data = (50, 400, positives)
    upper = optimize.brentq(lambda p: loglik(0, *data) - loglik(p, *data) - CUT_OFF, 0, 0.1, xtol=1e-16)
    close(gtorch.prevalence(counts(*data), interval=interval, **ACCURACY)["upper"], [upper], rtol=1e-7)


@pytest.mark.parametrize("interval", ["score", "skew"])
def test_with_too_many_positives_the_lower_limit_is_the_profiles(interval):
    data = (50, 400, 398)
    lower = optimize.brentq(lambda p: loglik(1, *data) - loglik(p, *data) - CUT_OFF, 0.01, 0.9, xtol=1e-14)
    result = gtorch.prevalence(counts(*data), interval=interval, **ACCURACY)
    close(result["lower"], [lower], rtol=1e-7)
    assert result["upper"].item() == 1
    assert "sensitivity must be higher" in result.attrs["warnings"]


def test_the_tail_is_that_of_brute_force():
    chances = np.array([0.1, 0.1, 0.3, 0.02, 0.3, 0.0, 0.45])
    outcomes = np.array(list(itertools.product([0, 1], repeat=len(chances))))
    probability = np.where(outcomes, chances, 1 - chances).prod(1)
    for count in range(5):
        close(lower_tail(count, chances), probability[outcomes.sum(1) <= count].sum(), rtol=1e-12)


def test_the_warning_starts_where_the_binomial_tail_is_one_in_a_thousand():
    fewest_plausible = int(stats.binom.ppf(0.001, 2000, 0.02))
    assert not is_warned(gtorch.prevalence(counts(50, 2000, fewest_plausible), **ACCURACY))
    assert is_warned(gtorch.prevalence(counts(50, 2000, fewest_plausible - 1), **ACCURACY))


def test_one_group_can_contradict_the_specificity_and_so_can_many_together():
    with pytest.warns(GtorchWarning, match="In '1', only 5 of 2,000"):
        gtorch.prevalence(counts(50, 2000, [300, 5, 40]), "number", **ACCURACY)
    with pytest.warns(GtorchWarning, match="Only 0 of 2,000"):
        gtorch.prevalence(counts(50, 20, [0] * 100), "number", **ACCURACY)


def test_a_thousand_groups_without_infection_raise_no_alarm():
    false_positives = np.random.default_rng(0).binomial(200, 0.1, 1000)
    assert not is_warned(gtorch.prevalence(counts(5, 200, false_positives), "number", se=0.95, sp=0.9))


def retested_pools():
    """Of 300 pools of two, one is positive."""
    pool = np.repeat(np.arange(300), 2)
    table = pd.DataFrame({"pool": pool, "result": pool == 0, "retest": [1, 0, *[None] * 598]})
    return PooledData.from_people(table.assign(x=np.cos(np.arange(600))), pool="pool", retest="retest")


def test_retests_do_not_count_and_an_estimated_specificity_is_not_checked():
    with pytest.warns(GtorchWarning, match="Only 1 of 300 first-stage"):
        gtorch.prevalence(retested_pools(), se=0.95, sp=0.95)
    assert not is_warned(gtorch.prevalence(retested_pools(), se=0.95, sp=Estimate(95, of=100)))


@pytest.mark.parametrize(("estimated", "positives"), [("sp", 12), ("sp", 0), ("se", 60), ("se", 100)])
def test_a_perfect_validation_sample_leaves_the_accuracy_uncertain(estimated, positives):
    accuracies = 1 - np.append(0, np.geomspace(1e-7, 0.45, 20_000))

    def profile(prevalence):
        by_accuracy = loglik(prevalence, 10, 100, positives, **{"se": 1, "sp": 1, estimated: accuracies})
        return (by_accuracy + special.xlogy(20, accuracies)).max()

    mle = 1 - (1 - positives / 100) ** (1 / 10)

    def limit(edge):
        def excess(prevalence):
            return profile(mle) - profile(prevalence) - CUT_OFF

        return round(edge) if excess(edge) <= 0 else optimize.brentq(excess, edge, mle)

    accuracy = {"se": 1, "sp": 1, estimated: Estimate(20, of=20)}
    result = gtorch.prevalence(counts(10, 100, positives), **accuracy)
    upper = limit(1 - 1e-9) if positives else 1 - 0.025 ** (1 / 1000)
    actual = [result[name].item() for name in ("estimate", "lower", "upper")]
    close(actual, [mle, limit(1e-12), upper], rtol=1e-3, atol=1e-7)


def test_a_fit_warns_too_and_a_prevalence_carries_the_caution():
    with pytest.warns(GtorchWarning, match="Only 1 of 300 first-stage"):
        gtorch.fit(retested_pools(), "x", lam=0, se=0.95, sp=0.95)
    result = gtorch.prevalence(counts(50, 2000, [300, 5]), "number", **ACCURACY)
    assert result["caution"].values.tolist() == ["", "impossible_accuracy"]
