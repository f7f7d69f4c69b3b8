"""A threshold's plan has the α and the power of the test that its analysis runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gtorch
from cases import ACCURACY, close
from gtorch import planning
from gtorch.diagnostics import collect_diagnostics
from gtorch_protocols import Dilution, Dorfman, MasterPool

PERFECT = {"se": 1, "sp": 1}


def pool_positive(prevalence, size, se, sp):
    return se - (se + sp - 1) * (1 - prevalence) ** size


def exact_test(n_pools, null_share, alternative_share, alpha=0.05):
    """Return which counts succeed, and each count's probability under the two hypotheses, by listing them all."""
    counts = np.arange(n_pools + 1)
    null = stats.binom.pmf(counts, n_pools, null_share)
    p_values = null.cumsum() if alternative_share < null_share else null[::-1].cumsum()[::-1]
    return p_values <= alpha, null, stats.binom.pmf(counts, n_pools, alternative_share)


def text_of(plan):
    return " ".join(str(planning.summary(plan)).split())


@pytest.mark.parametrize(
    ("size", "prevalence", "threshold", "accuracy"),
    [(40, 0.0003, 0.003, PERFECT), (25, 0.005, 0.01, ACCURACY), (8, 0.06, 0.02, ACCURACY), (1, 0.9, 0.7, PERFECT)],
)
def test_master_pools_are_planned_for_the_exact_test(size, prevalence, threshold, accuracy):
    plan = planning.sample_size(MasterPool(size), prevalence=prevalence, threshold=threshold, **accuracy)
    shares = [pool_positive(value, size, **accuracy) for value in (threshold, prevalence)]
    n_pools = plan["n_pools"].item()
    succeeds, null, alternative = exact_test(n_pools, *shares)
    close(plan["real_alpha"], null[succeeds].sum(), 1e-10)
    close(plan["power"], alternative[succeeds].sum(), 1e-10)

    powers = {}
    for n in range(1, 2 * n_pools):
        succeeds_with_n, _, probabilities = exact_test(n, *shares)
        powers[n] = probabilities[succeeds_with_n].sum()
    assert plan["n"] == size * min(n for n in powers if powers[n] >= 0.8)
    assert plan["n_stable"] == size * (1 + max(n for n in powers if powers[n] < 0.8))

    counts = np.arange(n_pools + 1)
    outcomes = pd.DataFrame({"outcome": counts, "size": size, "pools": n_pools, "positives": counts})
    with collect_diagnostics():
        analysed = gtorch.prevalence(gtorch.PooledData.from_counts(outcomes), by="outcome", level=0.9, **accuracy)
    direction = np.sign(prevalence - threshold)
    assert (succeeds == (direction * (counts - plan["critical_pools"].item()) >= 0)).all()
    assert (succeeds == (direction * (analysed["estimate"] - plan["critical"]) > 0)).all()
    by_interval = analysed["lower"] > threshold if direction > 0 else analysed["upper"] < threshold
    close(plan["profile_alpha"], null[by_interval.values].sum(), 1e-10)
    close(plan["profile_power"], alternative[by_interval.values].sum(), 1e-10)


def test_the_summary_gives_the_count_and_says_if_the_interval_is_more_liberal():
    text = text_of(planning.power(MasterPool(25), 3300, prevalence=0.005, threshold=0.01, se=0.95, sp=0.98))
    assert "at most 21 of 132 pools are positive" in text
    assert "upper limit of gtorch.prevalence(data, level=0.9) is more liberal" in text


def test_a_two_sided_test_has_two_exact_tails():
    plan = planning.power(MasterPool(5), 400, prevalence=0.07, threshold=0.05, sides=2, **PERFECT)
    share = pool_positive(0.05, 5, **PERFECT)
    below, null, _ = exact_test(80, share, 0, alpha=0.025)
    above, _, alternative = exact_test(80, share, pool_positive(0.07, 5, **PERFECT), alpha=0.025)
    close(plan["real_alpha"], null[below | above].sum(), 1e-10)
    close(plan["power"], alternative[below | above].sum(), 1e-10)


def test_diluted_master_pools_have_an_exact_test_too():
    options = {"schedule": MasterPool(10), "prevalence": 0.01, "threshold": 0.03, **ACCURACY}
    plan = planning.sample_size(Dilution(0.2), **options)
    assert plan.attrs["method"] == "exact"
    assert plan["n"] > planning.sample_size(MasterPool(10), **options)["n"]


def test_too_few_pools_have_no_power():
    plan = planning.power(MasterPool(10), 100, prevalence=0.001, threshold=0.01, **PERFECT)  # 0.99¹⁰⁰ > α
    assert plan["power"] == 0
    assert "no result can show that" in text_of(plan)


def test_a_half_width_and_a_power_are_both_met():
    plan = planning.sample_size(MasterPool(25), prevalence=0.005, threshold=0.01, half_width=0.0026, **ACCURACY)
    assert plan["power"] >= 0.8
    assert plan["half_width"] <= 0.0026


def test_retests_with_perfect_tests_have_the_arcsine_power():
    plan = planning.power(Dorfman(5), 2000, prevalence=0.02, threshold=0.01, **PERFECT)
    distance = 2 * (np.arcsin(np.sqrt(0.02)) - np.arcsin(np.sqrt(0.01)))
    close(plan["power"], stats.norm.cdf(distance * np.sqrt(2000) - stats.norm.isf(0.05)), 1e-6)


@pytest.mark.parametrize(("n", "codes"), [(500, ["few_expected_positives"]), (2000, [])])
def test_few_positives_get_a_warning(n, codes):
    with collect_diagnostics() as diagnostics:
        planning.power(Dorfman(5), n, prevalence=0.02, threshold=0.01, **ACCURACY)
    assert [diagnostic.code for diagnostic in diagnostics] == codes


def test_a_clustered_half_width_uses_students_t():
    options = {"prevalence": 0.02, "pools": 20, "correlation": 0.005, **PERFECT}
    plan = planning.sample_size(MasterPool(10), half_width=0.02, **options)
    n_clusters = int(plan["clusters"])
    close(plan["half_width"], stats.t.isf(0.025, n_clusters - 1) * plan["sd"], 1e-12)
    assert plan["half_width"] <= 0.02 < planning.power(MasterPool(10), 200 * (n_clusters - 1), **options)["half_width"]


def test_one_cluster_has_no_power():
    plan = planning.power(MasterPool(10), 50, prevalence=0.02, threshold=0.2, pools=5, correlation=0.01, **PERFECT)
    assert plan["power"] == 0


def share_of_successes(result, plan):
    threshold = plan.attrs["threshold"]
    is_above = plan.attrs["prevalence"] > threshold
    return (result["lower"] > threshold if is_above else result["upper"] < threshold).mean().item()


def assert_within_simulation_error(simulated, stated, n_surveys):
    close(simulated, stated, 3 * np.sqrt(stated * (1 - stated) / n_surveys) + 0.01)


def simulated_success(protocol, plan, prevalence, n_surveys):
    surveys = pd.DataFrame({"survey": np.arange(n_surveys).repeat(int(plan["n"]))})
    data = gtorch.simulate(protocol, [special.logit(prevalence), 0], covariates=surveys, **ACCURACY)
    with collect_diagnostics():
        return share_of_successes(gtorch.prevalence(data, by="survey", level=0.9, **ACCURACY), plan)


def simulated_clustered_success(plan, mean, size, pools, correlation, n_surveys):
    rng = np.random.default_rng(0)
    n_sites = n_surveys * int(plan["clusters"])
    prevalences = rng.beta(mean * (1 / correlation - 1), (1 - mean) * (1 / correlation - 1), n_sites)
    sites = pd.DataFrame({"site": np.arange(n_sites), "size": size, "pools": pools})
    sites["survey"] = sites["site"] % n_surveys
    sites["positives"] = rng.binomial(pools, pool_positive(prevalences, size, **ACCURACY))
    with collect_diagnostics():
        data = gtorch.PooledData.from_counts(sites)
        return share_of_successes(gtorch.prevalence(data, by="survey", cluster="site", level=0.9, **ACCURACY), plan)


@pytest.mark.slow
def test_a_survey_with_retests_has_its_alpha_and_power():
    plan = planning.sample_size(Dorfman(5), prevalence=0.05, threshold=0.1, **ACCURACY)
    assert_within_simulation_error(simulated_success(Dorfman(5), plan, 0.05, 500), plan["power"].item(), 500)
    assert_within_simulation_error(simulated_success(Dorfman(5), plan, 0.1, 500), 0.05, 500)


@pytest.mark.slow
def test_a_survey_of_few_clusters_has_its_power():
    clusters = {"pools": 15, "correlation": 0.005}
    plan = planning.sample_size(MasterPool(10), prevalence=0.02, threshold=0.06, form="beta", **clusters, **ACCURACY)
    simulated = simulated_clustered_success(plan, 0.02, size=10, **clusters, n_surveys=200)
    assert_within_simulation_error(simulated, plan["power"].item(), 200)
