"""`gtorch.prevalence_difference`, against PooledInfRate and independent calculations."""

import pytest
from scipy import optimize, stats

import gtorch
from cases import ACCURACY, PERFECT, close, people, pooled
from prevalences.prevalence_cases import REFERENCE, dorfman_loglik, estimate_and_limits, reference_counts


@pytest.mark.parametrize("case", REFERENCE["difference"]["cases"], ids=lambda case: case["second"])
def test_a_difference_equals_the_reference(case):
    data = reference_counts(case["first"], case["second"])

    def figures(**options):
        result = gtorch.prevalence_difference(data, "case", reference=case["second"], **PERFECT, **options)
        return estimate_and_limits(result)

    expected = case["independent"]
    close(figures(), [expected["mle_difference"], *expected["lr"]], 1e-7)
    close(figures(estimator="firth")[0], case["peer"]["firth_difference"], 1e-7)
    if "score" in expected:
        close(figures(interval="score")[1:], expected["score"], 1e-7)
        close(figures(interval="skew")[1:], case["peer"]["skew"], 1e-4)


def test_with_retests_a_difference_inverts_the_profile_likelihood():
    frame = people()
    frame["site"] = frame["pool"] % 2
    estimate, lower, upper = estimate_and_limits(gtorch.prevalence_difference(pooled(frame), "site", **ACCURACY))
    first = dorfman_loglik(frame[frame["site"] == 0])
    second = dorfman_loglik(frame[frame["site"] == 1])

    def profile(difference):
        bounds = (max(0, -difference) + 1e-4, 0.5)
        return -optimize.minimize_scalar(lambda p: -first(p + difference) - second(p), bounds=bounds).fun

    drops = [profile(estimate) - profile(limit) for limit in (lower, upper)]
    close(drops, [stats.chi2.ppf(0.95, 1) / 2] * 2, 1e-5)
