"""A fit's prevalence and its estimated Se and Sp, where a parameter is at the edge of its range."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gtorch
from gtorch.diagnostics import collect_diagnostics, from_attributes

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

DROP = stats.chi2.ppf(0.95, 1) / 2


def intercept_only(positives, pools, size, **accuracy):
    counts = pd.DataFrame({"size": [size], "pools": [pools], "positives": [positives]})
    return gtorch.fit(gtorch.PooledData.from_counts(counts), [], lam=0, **accuracy).at(0)


def codes(result):
    return {diagnostic.code for diagnostic in from_attributes(result.attrs)}


def profile_drop(prevalence, positives, correct, of):
    """By brute force over Sp, for 300 pools of 20 with an Se of 0.95."""
    sp = np.linspace(0.7, 1, 60001)
    chance = 0.95 - (sp - 0.05) * (1 - prevalence) ** 20
    loglik = stats.binom.logpmf(positives, 300, chance) + stats.binom.logpmf(correct, of, sp)
    return (
        stats.binom.logpmf(positives, 300, positives / 300)
        + stats.binom.logpmf(correct, of, correct / of)
        - loglik.max()
    )


@pytest.mark.parametrize("level", [0.9, 0.95])
def test_a_perfect_validation_sample_has_the_binomial_profile_limit(level):
    sp = intercept_only(45, 300, 20, se=0.95, sp=gtorch.Estimate(25, of=25)).protocol_parameters(level=level)
    assert sp["lower"].item() == pytest.approx(np.exp(-stats.chi2.ppf(level, 1) / 50), abs=1e-4)
    assert sp["upper"].item() == 1


@pytest.mark.parametrize(("correct", "of"), [(25, 25), (49, 50)])
def test_the_prevalence_allows_for_a_specificity_at_or_near_one(correct, of):
    prevalence = intercept_only(60, 300, 20, se=0.95, sp=gtorch.Estimate(correct, of=of)).prevalence()
    for limit in ("lower", "upper"):
        assert profile_drop(prevalence[limit].item(), 60, correct, of) == pytest.approx(DROP, abs=2e-3)


def test_the_lower_limit_is_zero_if_false_positives_could_explain_all():
    assert profile_drop(0, 12, 20, 20) < DROP
    assert intercept_only(12, 300, 20, se=0.95, sp=gtorch.Estimate(20, of=20)).prevalence()["lower"].item() == 0


@pytest.fixture(scope="module")
def two_groups():
    counts = pd.DataFrame({"exposed": [0, 1], "size": 10, "pools": 200, "positives": [40, 90]})
    data = gtorch.PooledData.from_counts(counts)
    return gtorch.fit(data, "exposed", lam=0, se=1, sp=gtorch.Estimate(20, of=20)).at(0)


@pytest.mark.parametrize("method", ["naive", "score", "hybrid", "polyhedral", "split"])
def test_coefficients_say_that_they_take_a_specificity_of_one_as_known(two_groups, method):
    assert "boundary" in codes(two_groups.infer(method))


def test_predictions_say_so_too(two_groups):
    assert "boundary" in codes(two_groups.predict_interval(pd.DataFrame({"exposed": [1]})))


def test_a_risk_ratio_allows_for_a_specificity_of_one(two_groups):
    def loglik(parameters, ratio):
        risk, sp = parameters
        chance = 1 - sp * (1 - risk * np.array([1, ratio])) ** 10
        return stats.binom.logpmf([40, 90], 200, chance).sum() + 20 * np.log(sp)

    upper = two_groups.adjusted("exposed")["risk_ratio_upper"].values[1]
    best = optimize.minimize(
        lambda point: -loglik(point, upper), [0.012, 0.95], method="Nelder-Mead", bounds=[(1e-4, 0.05), (0.7, 1)]
    )
    assert stats.binom.logpmf([40, 90], 200, [0.2, 0.45]).sum() + best.fun == pytest.approx(DROP, abs=5e-3)


def test_saturated_pools_get_a_caution_and_a_profile_interval():
    chosen = intercept_only(186, 200, 10, se=0.95, sp=0.98)
    prevalence = chosen.prevalence()
    assert "saturated_pools" in codes(prevalence) & codes(chosen.infer("naive"))
    assert prevalence["upper"].item() == pytest.approx(1, abs=1e-4)  # Se alone explains 14 negatives in 200
    chance = 0.95 - 0.93 * (1 - prevalence["lower"].item()) ** 10
    assert stats.binom.logpmf(186, 200, 0.93) - stats.binom.logpmf(186, 200, chance) == pytest.approx(DROP, abs=1e-3)


@pytest.mark.parametrize(("positives", "pools", "size"), [(150, 200, 10), (1880, 2000, 10), (95, 100, 1)])
def test_enough_negatives_or_no_pooling_need_no_caution(positives, pools, size):
    assert not codes(intercept_only(positives, pools, size, se=1, sp=1).prevalence())


@pytest.mark.parametrize("positives", [0, 50])
@pytest.mark.parametrize("accuracy", [1, 0.95, gtorch.Estimate(30, of=30)])
def test_no_positives_and_all_positive_get_no_interval(positives, accuracy):
    with collect_diagnostics(), pytest.raises(gtorch.GtorchError):
        intercept_only(positives, 50, 5, se=accuracy, sp=accuracy).prevalence()
